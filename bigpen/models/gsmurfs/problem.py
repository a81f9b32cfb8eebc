"""The least-squares problem with a penalty on groups and one on rows."""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from bigpen.arrays import Array
from bigpen.errors import require
from bigpen.models.linear import LinearProblem, on_input_scale
from bigpen.selection.problem import FittedPath
from bigpen.solver.losses import SquaredLoss
from bigpen.solver.path import Solution
from bigpen.solver.penalties import Groups, Penalty


@dataclass(kw_only=True)
class TwoPenaltyProblem(LinearProblem):
    """A grid point is (alpha_group, alpha_row): `fixed`, plus `direction` times the path's own alpha."""

    groups: Groups
    fixed: Array
    direction: Array
    controls: Array | None

    def _covariate_weights(self, weights: Array) -> Array:
        """Each trait's least-squares weights (traits × covariates) among the controls."""
        root = np.sqrt(weights * self.controls)[:, None]
        free = root * np.c_[np.ones(len(root)), self.covariates]
        solution, _, rank, _ = np.linalg.lstsq(free, root * self.y.reshape(len(root), -1))
        require(
            rank == free.shape[1],
            f"The covariates are collinear or constant among the {np.count_nonzero(root)} controls of the "
            "sample, a fold or a resample. Drop a covariate, or mark more controls.",
        )
        return solution[1:].T

    def _adjusted(self, weights: Array) -> tuple[SquaredLoss, Array, Array]:
        """The loss, the free columns left to fit, and the covariate weights already taken out of the loss."""
        if self.controls is None:
            return SquaredLoss(self.y, weights), self.free, np.empty((self.penalty.shape[0], 0))
        known = self._covariate_weights(weights)
        adjusted = self.y.reshape(len(weights), -1) - self.covariates @ known.T
        return SquaredLoss(adjusted, weights), self.free[:, :1], known

    def grid(self) -> Array:
        if not self.direction.any():
            return self.fixed[None]
        loss, free, _ = self._adjusted(self.sample_weight)
        solver = self.settings.solver(self.standardized(self.sample_weight), loss, self.penalty, free)
        return self.fixed + np.outer(self.settings.grid(solver.alpha_max), self.direction)

    def fit(self, grid: Array, counts: Array | None = None) -> FittedPath:
        require(grid.shape[1:] == (2,), "For GSMuRFS, alphas must be (alpha_group, alpha_row) pairs.")
        weights = self.sample_weight if counts is None else self.sample_weight * counts
        design = self.standardized(weights)
        loss, free, known = self._adjusted(weights)
        totals = grid.sum(axis=1)
        shares = np.divide(grid[:, 1], totals, out=np.ones(len(grid)), where=totals > 0)
        path: list[Solution] = []
        # Points in one proportion share a penalty, and so share their passes over X.
        for _, run in groupby(range(len(grid)), key=lambda point: f"{shares[point]:.11e}"):
            points = list(run)
            penalty = two_penalties(self.penalty.shape, self.groups, 1 - shares[points[0]], shares[points[0]])
            solver = self.settings.solver(design, loss, penalty, free, path[-1] if path else None)
            path += solver.path(totals[points])
        fitted = on_input_scale(design, grid, path)
        known = np.broadcast_to(known, (len(grid), *known.shape))
        return replace(fitted, free_coef=np.concatenate([fitted.free_coef, known], axis=2))


def two_penalties(shape: tuple[int, int], groups: Groups, group_weight: float, row_weight: float) -> Penalty:
    """On traits × columns: the norms of `groups` of columns, and of each column, across all traits."""
    n_traits, n_columns = shape
    both = (groups + Groups.from_codes(np.arange(n_columns))).across(np.arange(n_traits), n_columns)
    weights = np.repeat([group_weight, row_weight], [len(groups), n_columns])
    return Penalty.build(shape, groups=both, weights=weights)
