"""Paths for least squares whose interactions with an exposure obey heredity.

The predictor is not linear in the coefficients, so the pool holds whole terms, with block steps of their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from bigpen.arrays import Array, offsets, ranges
from bigpen.kernels.heredity import Terms, descend_with_heredity, objective, term_grams
from bigpen.solver.designs import Design
from bigpen.solver.penalties import Groups
from bigpen.solver.pool import MARGIN, Attempt, PooledSolver, widened
from bigpen.solver.working_set import Certificate

_SPARE_TERMS = 100
_MAX_ROUNDS = 200


@dataclass(frozen=True)
class HeredityFit:
    """The fit at one alpha. `main` and `interaction` go with `columns`, and `gamma` with `terms`."""

    exposure: float
    terms: Array
    gamma: Array
    columns: Array
    main: Array
    interaction: Array
    free_coef: Array
    certificate: Certificate


class HereditySolver(PooledSolver[HeredityFit]):
    """Minimises ‖y − free·c − βE − Σ Ψθ − Σ (E∘Ψ)τ‖²/2n + alpha · weights·(|β|, each ‖θ‖, each |γ|).

    Ψ is a term's columns of `design`, and τ is γβθ, or γ(β + θ) if `weak`. Each fit starts from the last.
    """

    _widest_batch = 8

    def __init__(
        self,
        design: Design,
        terms: Groups,
        y: Array,
        exposure: Array,
        free: Array,
        sample_weight: Array,
        weights: Array,
        *,
        weak: bool,
        tol: float,
        max_iter: int,
    ) -> None:
        self.design, self.terms, self.weights, self.weak = design, terms, weights, weak
        self.tol, self.max_iter = tol, max_iter
        self._rows = np.flatnonzero(sample_weight)
        self._root = np.sqrt(sample_weight[self._rows] / sample_weight.sum())
        self._y, self._exposure = y[self._rows] * self._root, exposure[self._rows]
        weighted = free[self._rows] * self._root[:, None]
        norms = np.linalg.norm(weighted, axis=0)
        self._basis = orth(weighted / np.where(norms > 0, norms, 1), rcond=1e-10)
        self._to_free = np.linalg.pinv(self._basis.T @ weighted)
        self._pool, self._coef = np.empty(0, np.int64), np.zeros(1)
        self._start = np.zeros(1, np.int64)
        self._earlier: Array | None = None  # the fit before the last, if the pool has not changed since
        self._load(np.flatnonzero(self._split(weights)[1] == 0))
        self._residual = self._data.y.copy()
        self._spread = float(np.linalg.norm(self._residual)) or 1.0
        self._solve(np.where(weights > 0, np.inf, 0.0), self._spread, min(tol, 1e-10))
        self._score = self._scores([(self._coef, self._residual)])[0]

    def _split(self, per_term: Array) -> tuple[Array, Array, Array]:
        """The parts of a vector that belong to β, to each θ and to each γ."""
        middle = (len(per_term) + 1) // 2
        return per_term[:1], per_term[1:middle], per_term[middle:]

    def _load(self, pool: Array) -> None:
        """Hold the terms `pool`, which include all that are not zero, with the free columns projected out."""
        start = offsets(self.terms.sizes[pool])
        old, new = np.flatnonzero(np.isin(self._pool, pool)), np.flatnonzero(np.isin(pool, self._pool))
        coef = np.zeros(1 + start[-1] + len(pool))
        source = np.r_[-1, ranges(self._start[old], self._start[old + 1]), self._start[-1] + old]
        coef[1 + np.r_[-1, ranges(start[new], start[new + 1]), start[-1] + new]] = self._coef[1 + source]
        self._pool, self._start, self._coef = pool, start, coef
        self._columns = self.terms.member[ranges(self.terms.start[pool], self.terms.start[pool + 1])]

        stacked = np.empty((2 + 2 * start[-1], len(self._rows)))
        y, exposure, main, interaction = np.split(stacked, [1, 2, 2 + start[-1]])
        y[:], exposure[:] = self._y, self._exposure * self._root
        np.multiply(self.design.columns(self._columns).take(self._rows, axis=1), self._root, out=main)
        np.multiply(main, self._exposure, out=interaction)
        before, self._loadings = np.einsum("ji,ji->j", stacked, stacked), stacked @ self._basis
        stacked -= self._loadings @ self._basis.T
        # What projection leaves of a column within the free ones' span is rounding error.
        stacked[np.einsum("ji,ji->j", stacked, stacked) <= 1e-20 * before] = 0
        self._data = Terms(y, exposure, main, interaction, start, self.weak)
        self._grams = term_grams(self._data)

    def _unpack(self) -> tuple[float, Array, Array]:
        return self._coef[0], self._coef[1 : 1 + self._start[-1]], self._coef[1 + self._start[-1] :]

    def _sum(self, per_column: Array) -> Array:
        return np.add.reduceat(per_column, self._start[:-1])

    def _sizes(self) -> Array:
        beta, theta, gamma = self._unpack()
        return np.concatenate([[abs(beta)], np.sqrt(self._sum(theta**2)), np.abs(gamma)])

    def _awake(self) -> Array:
        _, main, interaction = self._split(self._sizes())
        return main + interaction > 0

    def _pooled(self, per_term: Array) -> Array:
        return np.concatenate([per_term[:1], per_term[1:].reshape(2, -1)[:, self._pool].ravel()])

    def _violations(self, radius: Array) -> Array:
        """How far β, each θ and each γ of the pool are from stationarity, on the gradient's scale."""
        (beta, theta, gamma), residual, data = self._unpack(), self._residual[0], self._data
        widths, crossed, sizes = np.diff(self._start), data.interaction @ residual, self._sizes()
        factor = np.repeat(gamma, widths) * crossed
        by_beta = data.exposure[0] @ residual + (factor.sum() if self.weak else factor @ theta)
        by_theta = data.main @ residual + factor * (1 if self.weak else beta)
        by_gamma = self._sum(crossed * (beta + theta if self.weak else beta * theta))
        on_beta, on_theta, on_gamma = self._split(
            np.divide(radius, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        )
        by_theta = np.sqrt(self._sum((by_theta - np.repeat(on_theta, widths) * theta) ** 2))
        gaps = np.abs(np.concatenate([by_beta - on_beta * beta, by_theta, by_gamma - on_gamma * gamma]))
        return np.maximum(gaps - np.where(sizes > 0, 0, radius), 0)

    def _solve(self, radius: Array, scale: float, tol: float) -> Certificate:
        radius, epochs, tolerance = self._pooled(radius), 0, np.inf
        for step in range(_MAX_ROUNDS + 1):
            violations = self._violations(radius)
            worst = float(violations.max())
            if worst <= tol * scale or epochs >= self.max_iter or step == _MAX_ROUNDS:
                break
            _, main, interaction = self._split(violations)
            chosen = np.flatnonzero(self._awake() | (main + interaction > 0))
            # Solve loosely while the chosen terms may still change.
            tolerance = min(tolerance / 2, max(0.003 * worst, 0.2 * tol * scale))
            state = self._coef, radius, self._residual
            epochs += descend_with_heredity(
                self._data, *self._grams, chosen, *state, tolerance, self.max_iter - epochs
            )
        sizes = self._sizes()
        value = float(np.sum(self._residual**2) / 2 + radius[sizes > 0] @ sizes[sizes > 0])
        return Certificate(value, worst / scale, np.nan, epochs, worst <= tol * scale)

    def _scores(self, states: list[tuple[Array, Array]]) -> Array:
        """For each (coef, residual), the alpha below which each term, if it is zero, would wake."""
        weighted = np.concatenate([residual for _, residual in states]) * self._root
        whole = np.zeros(((1 + self.weak) * len(weighted), self.design.shape[0]))
        whole[:, self._rows] = np.r_[weighted, weighted * self._exposure] if self.weak else weighted
        products, starts = self.design.correlate(whole)[:, self.terms.member], self.terms.start[:-1]
        _, main, interaction = self._split(np.maximum(self.weights, 1e-100))
        scores = np.sqrt(np.add.reduceat(products[: len(weighted)].astype(float) ** 2, starts, axis=1)) / main
        if not self.weak:
            return scores
        crossed = np.add.reduceat(products[len(weighted) :], starts, axis=1) * [
            coef[:1] for coef, _ in states
        ]
        return np.maximum(scores, np.abs(crossed) / interaction)

    def _renew_pool(self, alpha: float, keep_all: bool) -> bool:
        held = self._pool if keep_all else self._pool[self._awake()]
        self._load(widened(held, np.where(self._score > alpha / 2, self._score, 0), _SPARE_TERMS))
        self._renewed_at, self._earlier = (self._coef.copy(), self._residual.copy()), None
        return len(self._pool) == len(self.terms)

    def alpha_max(self) -> float:
        """The smallest alpha at which every penalized coefficient is zero. Ask before the first fit."""
        self._renew_pool(0.0, keep_all=True)
        weights = self._pooled(self.weights)
        slopes = self._violations(np.zeros(len(weights)))
        return float((slopes[weights > 0] / weights[weights > 0]).max(initial=0)) * (1 + 1e-9)

    def _extrapolate(self, earlier: Array, radius: Array) -> None:
        """Carry on along the path's last step, if that lowers the objective."""
        ahead = np.where(self._coef != 0, 2 * self._coef - earlier, 0)
        residual, awake = np.empty_like(self._residual), np.flatnonzero(self._awake())
        here = objective(self._data, awake, self._coef, radius, self._residual)
        if objective(self._data, awake, ahead, radius, residual) < here:
            self._coef, self._residual = ahead, residual

    def _attempt(self, alpha: float) -> Attempt[HeredityFit]:
        radius = np.multiply(alpha, self.weights, out=self.weights.copy(), where=np.isfinite(self.weights))
        earlier, self._earlier = self._earlier, self._coef.copy()
        if earlier is not None:
            self._extrapolate(earlier, self._pooled(radius))
        certificate = self._solve(
            radius, max(alpha, 1e-6 * self._spread) if alpha else self._spread, self.tol
        )
        (beta, theta, gamma), widths, awake = self._unpack(), np.diff(self._start), self._awake()
        tau = np.repeat(gamma, widths) * (beta + theta if self.weak else beta * theta)
        free_coef = self._to_free @ (np.concatenate([[1, -beta], -theta, -tau]) @ self._loadings)
        used = np.repeat(awake, widths)
        columns = self._columns[used], theta[used], tau[used]
        fit = HeredityFit(float(beta), self._pool[awake], gamma[awake], *columns, free_coef, certificate)
        return Attempt(alpha, fit, self._coef.copy(), self._residual.copy())

    def _accept(self, attempts: Sequence[Attempt[HeredityFit]]) -> int:
        states = [(attempt.coef, attempt.residual) for attempt in attempts]
        scores, alphas = self._scores(states), np.array([attempt.alpha for attempt in attempts])
        outside = np.delete(scores, self._pool, axis=1).max(axis=1, initial=0)
        accepted = int(np.argmax(np.r_[outside > alphas * (1 - MARGIN), True]))
        # Going back to the last accepted fit keeps a local minimum from depending on the pool.
        self._coef, self._residual = [self._renewed_at, *states][accepted]
        self._score = scores[min(accepted, len(attempts) - 1)]
        return accepted
