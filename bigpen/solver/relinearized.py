"""Coordinate descent on a loss that is not quadratic: its gradient is renewed every few epochs.

A curvature that merely bounds the Hessian, as Cox's does, makes each exact solve of the quadratic model a
small gain. Short descents are cheaper, and Anderson acceleration over them recovers the missing curvature.
"""

import numpy as np
from scipy.linalg import lapack

from bigpen.arrays import Array
from bigpen.kernels.descent import block_grams, run_epochs
from bigpen.solver.losses import Loss
from bigpen.solver.penalties import Penalty
from bigpen.solver.quadratic import Quadratic

_DEPTH = 8
_MAX_ROUNDS = 40
# A round descends over about this many values, which takes as long as renewing the gradient.
_ROUND_VALUES = 300_000
_ROUND_EPOCHS = 50


class _Anderson:
    """Mixes the latest results of a fixed-point map so that their moves cancel."""

    def __init__(self, n_values: int, n_moved: int) -> None:
        self.results = np.empty((_DEPTH, n_values))
        self.moves = np.empty((_DEPTH, n_moved))
        self.count = 0

    def mix(self, result: Array, move: Array) -> Array:
        self.results[self.count % _DEPTH] = result
        self.moves[self.count % _DEPTH] = move
        self.count += 1
        moves = self.moves[: self.count]
        gram = moves @ moves.T
        gram.flat[:: len(gram) + 1] *= 1 + 1e-10
        _, weights, failed = lapack.dposv(gram, np.ones(len(gram)))
        if failed or self.count == 1 or not 0 < weights.sum() < np.inf:
            return result
        return weights / weights.sum() @ self.results[: self.count]


def descend_loss(
    loss: Loss,
    model: Quadratic,
    penalty: Penalty,
    row: Array,
    start: tuple[Array, Array, Array],
    alpha: float,
    tolerance: float,
    max_epochs: int,
) -> tuple[Array, Array, int]:
    """From `start` = (coef, predictor, residual), the new coef, the move along model.basis, and the epochs.

    The result lowers the objective or, if the first round already overshoots, points the way down.
    """
    coef, predictor, residual = start
    grams = block_grams(model.columns, row, penalty.blocks)
    per_round = int(np.clip(_ROUND_VALUES // max(1, len(coef) * predictor.shape[1]), 1, _ROUND_EPOCHS))
    shape = predictor.shape
    n_coef = len(coef)
    n_fitted = n_coef + predictor.size

    def objective(state: Array) -> float:
        return loss.value(state[n_coef:n_fitted].reshape(shape)) + alpha * penalty.value(state[:n_coef])

    state = np.concatenate([coef, predictor.ravel(), np.zeros(shape[0] * len(model.basis))])
    anderson = _Anderson(len(state), predictor.size)
    lowest = objective(state)
    fixed = row, penalty.trait, penalty.blocks, grams, alpha, tolerance
    epochs = 0
    for _ in range(_MAX_ROUNDS):
        target, along_free = model.split(residual)
        result = state.copy()
        move = residual * model.inverse_root
        allowed = min(per_round, max_epochs - epochs)
        used, first_step = run_epochs(model.columns, target, result[:n_coef], *fixed, allowed)
        move -= target
        result[n_coef:n_fitted] += (move * model.inverse_root).ravel()
        result[n_fitted:] += along_free.ravel()
        epochs += used
        if first_step <= tolerance or epochs >= max_epochs:
            break
        ceiling = lowest + 1e-14 * abs(lowest)
        state = anderson.mix(result, move.ravel())
        lowest = objective(state)
        if not lowest <= ceiling and state is not result:
            state = result
            lowest = objective(result)
            anderson.count = 0
        if not lowest <= ceiling:
            break
        residual, curvature = loss.derivatives(state[n_coef:n_fitted].reshape(shape))
        if not model.holds_for(curvature):
            break
    return result[:n_coef], result[n_fitted:].reshape(shape[0], -1), epochs
