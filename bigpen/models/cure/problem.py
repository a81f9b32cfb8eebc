"""The discrete-time cure model bound to its data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from bigpen.arrays import Array
from bigpen.errors import require
from bigpen.models.cure.loss import CureLoss
from bigpen.models.linear import PathSettings, multiply
from bigpen.models.survival import Outcome, unpenalized_basis, warn_if_separated
from bigpen.models.views import take_rows
from bigpen.selection.problem import Assembling, FittedPath
from bigpen.solver.composed_designs import BlockDiagonalDesign
from bigpen.solver.designs import Design, MatrixDesign, StandardizedDesign
from bigpen.solver.losses import Loss, with_offset
from bigpen.solver.path import Solution, Solver, alpha_grid, stack
from bigpen.solver.penalties import Penalty

_UNPENALIZED_TOL = 1e-8


@dataclass(frozen=True)
class CureData:
    """The predictors of some samples."""

    baseline: MatrixDesign  # samples × incidence features
    scans: MatrixDesign  # a row for each sample, or for each sample and closed interval
    covariates: Array
    offset: Array  # samples × 2: known parts of the logit and of the log hazard

    def scan_rows(self, sample: Array, interval: Array) -> Array:
        per_sample = self.scans.shape[0] // self.baseline.shape[0]
        return sample * per_sample + np.minimum(interval, per_sample - 1)

    def predictors(self, coef: Array, free_coef: Array) -> tuple[Array, Array]:
        """Logits (fits × samples) and log hazards (fits × samples × intervals).

        A row of `free_coef` is the incidence intercept, the covariates' coefficients for incidence and for
        latency, and the intervals' log baseline hazards.
        """
        n_samples, split = self.baseline.shape
        k = self.covariates.shape[1]
        intercept, for_incidence, for_latency, levels = np.split(free_coef, [1, 1 + k, 1 + 2 * k], axis=1)
        logit = multiply(self.baseline, coef[:, :split]) + intercept + for_incidence @ self.covariates.T
        shift = multiply(self.scans, coef[:, split:])
        shift = shift[:, self.scan_rows(np.arange(n_samples)[:, None], np.arange(levels.shape[1]))]
        constant = for_latency @ self.covariates.T + self.offset[:, 1]
        return logit + self.offset[:, 0], shift + constant[:, :, None] + levels[:, None]


class Periods:
    """The intervals in which the counted samples were at risk.

    Only the `fitted` intervals have a hazard to estimate. It is zero in those without an event, and
    infinite from the `last` one with an event, so whoever is censored there is cured.
    """

    def __init__(self, event: Array, interval: Array, counts: Array, fitted: Array, last: int) -> None:
        self.samples = np.flatnonzero(counts)
        self.fitted = fitted
        self.last = last
        event = event[self.samples]
        interval = interval[self.samples]
        cured = ~event & (interval >= last)
        owner, position = np.nonzero((fitted <= interval[:, None]) & ~cured[:, None])
        self.sample = self.samples[owner]
        self.interval = fitted[position]
        failed = event[owner] & (self.interval == interval[owner])
        self.loss = CureLoss(event, cured, owner, failed, counts[self.samples])

    def stacked(self, logit: Array, log_hazard: Array) -> Array:
        """One fit's predictor, as the loss takes it."""
        return np.r_[logit[self.samples], log_hazard[self.sample, self.interval]][None]


def mean_losses(
    data: CureData, event: Array, interval: Array, coef: Array, free_coef: Array, weights: Array
) -> Array:
    """Each fit's mean −log likelihood, under these `weights` of the samples.

    An event in an interval where the fits saw none is impossible under all of them, and is left out.
    """
    levels = free_coef[0, 1 + 2 * data.covariates.shape[1] :]
    fitted = np.flatnonzero(np.isfinite(levels))
    last = int(np.argmax(levels == np.inf))
    weights = weights * (~event | np.isin(interval, [*fitted, last]))
    if not weights.any():
        return np.zeros(len(free_coef))
    periods = Periods(event, interval, weights, fitted, last)
    return np.array(
        [
            periods.loss.value(periods.stacked(*fit))
            for fit in zip(*data.predictors(coef, free_coef), strict=True)
        ]
    )


@dataclass(frozen=True)
class _Stacked:
    """Incidence rows above latency rows, as the solver sees them."""

    periods: Periods
    parts: tuple[StandardizedDesign, StandardizedDesign]
    free: Array
    loss: Loss  # with the offset

    @property
    def design(self) -> BlockDiagonalDesign:
        return BlockDiagonalDesign(self.parts)


@dataclass
class CureProblem(Assembling[_Stacked]):
    """A grid point is (alpha_incidence, alpha_latency); `coef` holds incidence and then latency.

    The features that a point selects are refitted alone, under each part's `relax` times its penalty.
    """

    data: CureData
    outcome: Outcome
    interval: Array  # in which each sample's time falls
    sample_weight: Array
    n_intervals: int
    alphas: tuple[float | None, float | None]
    l1_ratio: float
    l1_weights: Array
    settings: PathSettings
    relax: tuple[float, float]

    # Each stretch starts from the empty fit. The loss is not convex, so it may find other local minima than
    # the whole path does, but only the folds' scores rest on those.
    stops_early = True

    @property
    def strata(self) -> Array:
        # Thin strata would lose their events to rounding in half-samples, so the intervals are left out.
        return self.outcome.event

    @property
    def coef_shape(self) -> tuple[int, ...]:
        return (len(self.l1_weights),)

    @property
    def n_units(self) -> int:
        return len(self.l1_weights)

    def _assemble(self, counts: Array | None) -> _Stacked:
        counts = self.sample_weight if counts is None else self.sample_weight * counts
        data = self.data
        event = self.outcome.event
        self.outcome.require_events(counts)
        eventful = np.unique(self.interval[event & (counts > 0)])
        require(
            len(eventful) > 1,
            "A fold or resample has events in one interval only, and the cure model needs two.",
        )
        periods = Periods(event, self.interval, counts, eventful[:-1], int(eventful[-1]))
        incidence, latency = (
            StandardizedDesign(take_rows(design, rows), counts[owners], scale=self.settings.standardize)
            for design, rows, owners in (
                (data.baseline, periods.samples, periods.samples),
                (data.scans, data.scan_rows(periods.sample, periods.interval), periods.sample),
            )
        )
        above = np.c_[np.ones(len(periods.samples)), data.covariates[periods.samples]]
        below = np.c_[data.covariates[periods.sample], periods.interval[:, None] == periods.fitted]
        offset = np.r_[data.offset[periods.samples, 0], data.offset[periods.sample, 1]]
        loss = with_offset(periods.loss, offset if offset.any() else None)
        return _Stacked(periods, (incidence, latency), block_diag(above, below), loss)

    def _per_column(self, incidence: float, latency: float) -> Array:
        return np.repeat([incidence, latency], [self.data.baseline.shape[1], self.data.scans.shape[1]])

    def _solver(
        self, stacked: _Stacked, share: Array, start: Solution | None = None, only: Array | None = None
    ) -> Solver:
        """A solver with the penalty alpha · `share` on the two parts, over all features or `only` some."""
        design: Design = stacked.design
        strength = self._per_column(*share)
        weights = self.l1_weights
        if only is not None:
            design = MatrixDesign(design.columns(only).T)
            strength = strength[only]
            weights = weights[only]
        removed = np.isinf(strength) | np.isinf(weights)
        strength = np.where(removed, 0, strength)
        l1 = np.where(removed, np.inf, self.l1_ratio * strength * np.where(removed, 0, weights))
        penalty = Penalty.build((1, len(l1)), l1=l1, ridge=(1 - self.l1_ratio) * strength)
        tol = self.settings.tol if share.any() else min(self.settings.tol, _UNPENALIZED_TOL)
        return Solver(
            design,
            stacked.loss,
            penalty,
            stacked.free,
            tol=tol,
            max_iter=self.settings.max_iter,
            start=start,
        )

    def grid(self) -> Array:
        """The penalties that are not fixed fall together, each from where its part is empty."""
        settings = self.settings
        sides = []
        for alpha, share in zip(self.alphas, ([1, np.inf], [np.inf, 1]), strict=True):
            if alpha is None:
                largest = self._solver(self._whole, np.array(share)).alpha_max()
                sides.append(alpha_grid(largest, settings.n_alphas, settings.alpha_min_ratio))
            else:
                sides.append(np.array([float(alpha)]))
        return np.column_stack(np.broadcast_arrays(*sides))

    def _solutions(self, stacked: _Stacked, grid: Array) -> Iterator[Solution]:
        strongest = grid.max(axis=1)
        shares = grid / np.where(strongest > 0, strongest, 1)[:, None]
        if np.allclose(shares, shares[0], rtol=1e-12, atol=0):
            solver = self._solver(stacked, shares[0])
            # The loss is not convex, so the start matters: take the fit without penalized features.
            solver.alpha_max()
            yield from solver.solutions(strongest)
            return
        solution = None
        for share, alpha in zip(shares, strongest, strict=True):
            solution = self._solver(stacked, share, solution).solve(alpha)
            yield solution

    def _relaxed(self, stacked: _Stacked, selection: Solution, alphas: Array) -> Solution:
        """The features of `selection` alone, refitted under weaker penalties (Meinshausen 2007)."""
        selected = selection.entries
        weaker = alphas * self.relax
        if not len(selected) or not weaker.any():
            return selection
        start = replace(selection, entries=np.arange(len(selected)))
        refit = self._solver(stacked, weaker / weaker.max(), start, selected).solve(weaker.max())
        converged = refit.certificate.converged and selection.certificate.converged
        certificate = replace(refit.certificate, converged=converged)
        return replace(refit, entries=selected[refit.entries], certificate=certificate)

    def fit(self, grid: Array, counts: Array | None = None) -> FittedPath:
        # A single number at each point serves both parts.
        grid = np.broadcast_to(grid.reshape(len(grid), -1), (len(grid), 2))
        stacked = self._whole if counts is None else self._assemble(counts)
        for name, alphas, part in zip(("incidence", "latency"), grid.T, stacked.parts, strict=True):
            require(
                alphas.all() or part.shape[1] < part.shape[0],
                f"There is no unpenalized fit of {part.shape[1]} {name} features to {part.shape[0]} rows. "
                f"Give a positive alpha_{name}.",
            )
        path = list(self._solutions(stacked, grid))
        if min(self.relax) < 1:
            path = [self._relaxed(stacked, fit, alphas) for fit, alphas in zip(path, grid, strict=True)]
        coef = stack(path, (1, len(self.l1_weights)))
        coef.data *= np.concatenate([part.inverse_scale for part in stacked.parts])[coef.indices]
        split = self.data.baseline.shape[1]
        n_shared = 1 + 2 * self.data.covariates.shape[1]
        solved = np.array([solution.free_coef[0] for solution in path])
        solved[:, 0] -= coef[:, :split] @ stacked.parts[0].mean
        levels = np.full((len(path), self.n_intervals), -np.inf)
        levels[:, stacked.periods.last :] = np.inf
        levels[:, stacked.periods.fitted] = (
            solved[:, n_shared:] - (coef[:, split:] @ stacked.parts[1].mean)[:, None]
        )
        return FittedPath(grid, coef, np.c_[solved[:, :n_shared], levels], [fit.certificate for fit in path])

    def held_out_loss(self, path: FittedPath, held_out: Array) -> Array:
        weights = self.sample_weight * held_out
        return mean_losses(self.data, self.outcome.event, self.interval, path.coef, path.free_coef, weights)

    def is_separated(self, path: FittedPath, point: int) -> bool:
        """Warns if so."""
        stacked = self._whole
        loss = stacked.periods.loss
        logit, log_hazard = self.data.predictors(path.coef[[point]], path.free_coef[[point]])
        residual, curvature = loss.derivatives(stacked.periods.stacked(logit[0], log_hazard[0]))
        free = (self._per_column(*path.grid[point]) == 0) | ((self.l1_weights == 0) & (self.l1_ratio == 1))
        columns = stacked.design.columns(np.flatnonzero(free & np.isfinite(self.l1_weights)))
        basis = unpenalized_basis(np.r_[stacked.free.T, columns])
        return warn_if_separated(basis, residual[0], lambda rows: (rows * curvature) @ rows.T)
