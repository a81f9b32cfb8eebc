"""Solve at one alpha over columns held in memory: working sets around proximal Newton steps."""

from dataclasses import dataclass

import numpy as np

from bigpen.arrays import Array
from bigpen.kernels.descent import descend
from bigpen.solver.losses import Loss, SquaredLoss
from bigpen.solver.penalties import Penalty

TOL = 1e-5
MAX_ITER = 10_000
_FIRST_BLOCKS = 30
_MAX_STEPS = 500
# Blocks this close to waking join the working set, which saves a round when they do.
_NEAR = 0.98


@dataclass(frozen=True)
class Certificate:
    """How near a fit is to its optimum."""

    objective: float
    kkt_residual: float  # the largest violation of the optimality conditions, as a share of alpha
    duality_gap: float  # NaN where no gap is cheap
    n_iter: int  # epochs of coordinate descent
    converged: bool


class WorkingProblem:
    """loss(free_coef @ free + coef @ columns) + alpha · penalty, and its current iterate.

    `columns` holds the design's columns `indices` (ascending), which cover those of the penalty.
    `free` holds the unpenalized columns. `coef` has one value per position of the penalty.
    """

    def __init__(
        self,
        columns: Array,
        indices: Array,
        loss: Loss,
        penalty: Penalty,
        free: Array,
        coef: Array,
        free_coef: Array,
    ) -> None:
        self.columns, self.loss, self.penalty, self.free = columns, loss, penalty, free
        self.coef, self.free_coef = coef, free_coef
        self.row = np.searchsorted(indices, penalty.column)
        self.predictor = free_coef @ free + self._combine(coef)
        self._projector: tuple[Array, Array, Array] | None = None
        self._differentiate()
        # The shortest coordinate step makes the proximal residual a cautious measure of optimality.
        self.stiffness = (
            float(np.einsum("ji,ji,i->j", columns, columns, self.curvature).max(initial=0)) or 1.0
        )

    def _combine(self, values: Array) -> Array:
        moved = np.flatnonzero(values)
        rows, local = np.unique(self.row[moved], return_inverse=True)
        dense = np.zeros((self.loss.shape[0], len(rows)))
        dense[self.penalty.trait[moved], local] = values[moved]
        return dense @ self.columns[rows]

    def _differentiate(self) -> None:
        self.residual, self.curvature = self.loss.derivatives(self.predictor)
        self.gradient = (self.residual @ self.columns.T)[self.penalty.trait, self.row]

    def pull(self, alpha: float) -> Array:
        """Where a gradient step would take each coefficient, on the gradient's scale."""
        return self.gradient + (self.stiffness - alpha * self.penalty.blocks.ridge) * self.coef

    def objective(self, alpha: float) -> float:
        return self.loss.value(self.predictor) + alpha * self.penalty.value(self.coef)

    def _free_projector(self) -> tuple[Array, Array, Array]:
        """√curvature, an orthonormal basis of the weighted free columns, and the map back to their units."""
        if self._projector is None or not isinstance(self.loss, SquaredLoss):
            root = np.sqrt(self.curvature)
            weighted = self.free * root
            norms = np.linalg.norm(weighted, axis=1, keepdims=True)
            norms[norms == 0] = 1
            left, singular, basis = np.linalg.svd(weighted / norms, full_matrices=False)
            rank = singular > 1e-10
            self._projector = root, basis[rank], (left[:, rank] / singular[rank] / norms).T
        return self._projector

    def _violation(self, alpha: float) -> float:
        shrunk, _ = self.penalty.shrink(self.pull(alpha), alpha)
        root, basis, _ = self._free_projector()
        along_free = np.abs(_divide(self.residual, root) @ basis.T).max(initial=0) * np.sqrt(self.stiffness)
        return float(max(np.abs(shrunk - self.stiffness * self.coef).max(initial=0), along_free))

    def _choose(self, alpha: float) -> Array:
        """The non-zero positions, and the best of those that would leave zero."""
        _, score = self.penalty.shrink(self.pull(alpha), _NEAR * alpha)
        chosen = self.coef != 0
        if not len(chosen):
            return chosen
        starts = self.penalty.blocks.start[:-1]
        awake = np.logical_or.reduceat(chosen, starts)
        waiting = np.maximum.reduceat(score, starts)[~awake]
        room = max(_FIRST_BLOCKS, int(awake.sum()))
        cutoff = np.partition(waiting, -room)[-room] if len(waiting) > room else 0.0
        in_awake_block = np.repeat(awake, np.diff(self.penalty.blocks.start))
        return chosen | ((score > 0) & (in_awake_block | (score >= cutoff)))

    def _newton_step(self, alpha: float, tolerance: float, max_epochs: int) -> int:
        """Minimise the quadratic model over a working set, with the free columns projected out."""
        part, source = self.penalty.restrict(self._choose(alpha))
        rows, local = np.unique(self.row[source], return_inverse=True)
        root, basis, to_free = self._free_projector()
        columns = self.columns[rows] * root
        loadings = columns @ basis.T
        before = np.einsum("ji,ji->j", columns, columns)
        columns -= loadings @ basis
        # What projection leaves of a column within the free ones' span is rounding error.
        columns[np.einsum("ji,ji->j", columns, columns) <= 1e-20 * before] = 0
        target = _divide(self.residual, root)
        along_free = target @ basis.T
        target -= along_free @ basis
        coef = self.coef[source]
        epochs = descend(columns, target, coef, local, part.trait, part.blocks, alpha, tolerance, max_epochs)

        change = np.zeros((len(target), len(rows)))
        change[part.trait, local] = coef - self.coef[source]
        free_change = (along_free - change @ loadings) @ to_free
        proposal = np.zeros_like(self.coef)
        proposal[source] = coef
        self._advance(alpha, proposal, free_change, free_change @ self.free + change @ self.columns[rows])
        return epochs

    def _advance(self, alpha: float, proposal: Array, free_change: Array, predictor_change: Array) -> None:
        length, coef = 1.0, proposal
        if not isinstance(self.loss, SquaredLoss):
            ceiling = self.objective(alpha)
            ceiling += 1e-14 * abs(ceiling)
            for _ in range(50):
                value = self.loss.value(self.predictor + length * predictor_change)
                if value + alpha * self.penalty.value(coef) <= ceiling:
                    break
                length /= 2
                coef = self.coef + length * (proposal - self.coef)
        self.coef, self.free_coef = coef, self.free_coef + length * free_change
        self.predictor = self.predictor + length * predictor_change
        self._differentiate()

    def _duality_gap(self, alpha: float) -> float:
        blocks = self.penalty.blocks
        costly = self.penalty.unpenalized.any() or blocks.ridge.any() or blocks.overlapping.any()
        if costly or alpha == 0 or not isinstance(self.loss, SquaredLoss):
            return np.nan
        feasible = alpha / self.penalty.dual_norm(self.gradient, alpha)
        slack = alpha * self.penalty.value(self.coef) - feasible * self.gradient @ self.coef
        return max(0.0, float((1 - feasible) ** 2 * self.loss.value(self.predictor) + slack))

    def solve(self, alpha: float, tol: float = TOL, max_iter: int = MAX_ITER) -> Certificate:
        """Move the iterate to the optimum at `alpha`."""
        # Without a penalty, the null gradient's greatest possible size sets the scale.
        spread = np.linalg.norm(_divide(self.residual, np.sqrt(self.curvature))) * np.sqrt(self.stiffness)
        scale = max(alpha, 1e-6 * float(spread)) if alpha else float(spread)
        scale = scale or 1.0
        epochs, tolerance = 0, np.inf
        for step in range(_MAX_STEPS + 1):
            violation = self._violation(alpha)
            # An exact first step on the free columns is what makes the duality gap valid.
            settled = violation <= tol * scale and (step > 0 or not len(self.free))
            if settled or epochs >= max_iter or step == _MAX_STEPS:
                break
            # Solve loosely while the working set or the quadratic model may still change.
            tolerance = max(min(0.03 * violation, tolerance / 2), 0.03 * tol * scale)
            epochs += self._newton_step(alpha, tolerance, max_iter - epochs)
        residual = violation / scale
        return Certificate(self.objective(alpha), residual, self._duality_gap(alpha), epochs, residual <= tol)


def _divide(residual: Array, root: Array) -> Array:
    return np.divide(residual, root, out=np.zeros_like(residual), where=root > 0)
