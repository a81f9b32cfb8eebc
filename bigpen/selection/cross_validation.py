"""Choose a point of a path by cross-validation."""

from dataclasses import dataclass

import numpy as np

from bigpen.arrays import Array
from bigpen.engine.tasks import Engine
from bigpen.selection.problem import Problem
from bigpen.solver.path import warn_unconverged


@dataclass(frozen=True)
class CrossValidation:
    losses: Array  # folds × points; infinite where a fold's path ended early
    n_unconverged: int

    @property
    def mean(self) -> Array:
        return self.losses.mean(axis=0)

    def best(self, one_standard_error: bool = False) -> int:
        """The point of least loss, or the first within one standard error of it."""
        lowest = int(np.argmin(self.mean))
        if not one_standard_error:
            return lowest
        error = self.losses[:, lowest].std(ddof=1) / np.sqrt(len(self.losses))
        return int(np.argmax(self.mean <= self.mean[lowest] + error))


def _score_fold(shared: tuple[Problem, Array, Array], fold: int) -> tuple[Array, int]:
    problem, grid, folds = shared
    path = problem.fit(grid, (folds != fold).astype(float))
    losses = np.full(len(grid), np.inf)
    losses[: len(path.grid)] = problem.held_out_loss(path, folds == fold)
    return losses, path.n_unconverged


def cross_validate(problem: Problem, grid: Array, folds: Array, engine: Engine) -> CrossValidation:
    """Held-out losses along `grid`, one task for each label in `folds`."""
    outcomes = engine.map("folds", _score_fold, (problem, grid, folds), np.unique(folds).tolist())
    n_unconverged = sum(count for _, count in outcomes)
    warn_unconverged(n_unconverged, "in cross-validation")
    return CrossValidation(np.array([losses for losses, _ in outcomes]), n_unconverged)
