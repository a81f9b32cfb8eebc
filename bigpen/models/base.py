"""What the estimators share: checking settings, tuning along a path, and linear prediction."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from bigpen.arrays import Array
from bigpen.engine.tasks import as_engine
from bigpen.errors import check_number, require
from bigpen.models.arguments import as_covariates, as_design, check_choice
from bigpen.models.linear import PathSettings, multiply
from bigpen.selection.cross_validation import cross_validate
from bigpen.selection.problem import FittedPath, Problem
from bigpen.selection.resampling import as_seed, fold_labels
from bigpen.solver.path import warn_unconverged

CROSS_VALIDATION = ("cv", "cv1se")


class PathEstimator(BaseEstimator):
    """An estimator that fits a path and keeps one point of it.

    A subclass defines `_problem(X, y, **fit_params)`, which `stability_selection` calls too. Tuning sets:

    - `alpha_`: the chosen penalty
    - `path_`: a DataFrame with a row per penalty tried, with its criterion, that criterion's standard
      error over folds, and its certificate
    - `coef_path_`: the flattened coefficients at each, as a sparse array
    - `n_iter_`, `converged_`: for the chosen fit; `n_unconverged_` counts path and folds too
    """

    _criteria: tuple[str, ...] = CROSS_VALIDATION
    # The names of a grid point's values, in `path_` and as fitted attributes.
    _grid_names: tuple[str, ...] = ("alpha",)

    criterion: str
    cv: Any
    n_alphas: int
    alpha_min_ratio: float
    standardize: bool
    tol: float
    max_iter: int
    random_state: Any

    def _path_settings(self, alpha: float | None) -> PathSettings:
        """The shared parameters, checked."""
        if alpha is not None:
            check_number("alpha", alpha, 0)
        check_choice("criterion", self.criterion, self._criteria)
        check_number("n_alphas", self.n_alphas, 2, whole=True)
        check_number("alpha_min_ratio", self.alpha_min_ratio, 1e-12, 1)
        check_number("tol", self.tol, 1e-15, 1)
        check_number("max_iter", self.max_iter, 1, whole=True)
        return PathSettings(
            alpha, self.n_alphas, self.alpha_min_ratio, bool(self.standardize), self.tol, self.max_iter
        )

    def _folds(self, strata: Array) -> Array:
        """`cv` is a number of folds, or each sample's fold."""
        if np.ndim(self.cv) == 0:
            check_number("cv", self.cv, 2, whole=True)
            return fold_labels(self.cv, strata, as_seed(self.random_state))
        folds, labels = pd.factorize(np.asarray(self.cv).ravel(), sort=True)
        require(
            len(folds) == len(strata) and len(labels) > 1 and folds.min() >= 0,
            f"cv must be a number of folds, or a fold label for each of the {len(strata)} samples.",
        )
        return folds

    def _information(self, problem: Any, path: FittedPath) -> Array:
        """The value of a criterion other than cross-validation at each point; the lowest wins."""
        raise NotImplementedError

    def _tune(self, problems: Sequence[Problem], client: Any) -> tuple[int, FittedPath, int]:
        """Fit each problem's path. Returns which problem won, its path, and the chosen point."""
        fits, n_unconverged, folds = [], 0, None
        for problem in problems:
            path = problem.fit(problem.grid())
            warn_unconverged(path.n_unconverged, "on the whole sample")
            n_unconverged += path.n_unconverged
            scores, errors = np.full((2, len(path.grid)), np.nan)
            point = 0
            if self.criterion not in CROSS_VALIDATION:
                scores = self._information(problem, path)
                point = int(np.nanargmin(scores))
            elif len(path.grid) > 1 or len(problems) > 1:
                folds = self._folds(problem.strata) if folds is None else folds
                validation = cross_validate(problem, path.grid, folds, as_engine(client))
                scores, point = validation.mean, validation.best(self.criterion == "cv1se")
                reached = validation.losses[:, np.isfinite(scores)]
                errors[np.isfinite(scores)] = reached.std(axis=0, ddof=1) / np.sqrt(len(reached))
                n_unconverged += validation.n_unconverged
            fits.append((path, scores, errors, point))
        winner = int(np.argmin([scores.min() for _, scores, _, _ in fits]))
        path, scores, errors, point = fits[winner]

        grid = dict(zip(self._grid_names, path.grid.reshape(len(path.grid), -1).T, strict=True))
        for name, values in grid.items():
            setattr(self, f"{name}_", float(values[point]))
        sizes = np.diff(path.coef.indptr)
        summary = pd.DataFrame({**grid, "n_nonzero": sizes, "criterion": scores, "criterion_se": errors})
        self.path_ = summary.join(pd.DataFrame(map(asdict, path.certificates)))
        self.coef_path_ = path.coef
        self.coef_ = path.coef[[point]].toarray().reshape(problems[winner].coef_shape)
        self.n_iter_, self.converged_ = (
            max(1, path.certificates[point].n_iter),
            path.certificates[point].converged,
        )
        self.n_unconverged_ = n_unconverged
        return winner, path, point


class LinearRegressor(RegressorMixin, PathEstimator):
    """A regression of one or many traits, with `coef_`, `intercept_` and `covariate_coef_`."""

    _many_traits = True

    def _keep_free_coef(self, free_coef: Array) -> None:
        free_coef = free_coef if self.coef_.ndim == 2 else free_coef[0]
        self.intercept_, self.covariate_coef_ = free_coef.T[0], free_coef[..., 1:]

    def predict(self, X: Any, covariates: Any = None) -> Array:
        """Predicted traits, shaped like the `y` that was fitted."""
        check_is_fitted(self)
        design = as_design(self, X, reset=False)
        free = as_covariates(covariates, design.shape[0], self.covariate_coef_.shape[-1])
        genetic = multiply(design, np.atleast_2d(self.coef_)).T
        return genetic.reshape(-1, *self.coef_.shape[:-1]) + free @ self.covariate_coef_.T + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None, **predict_params: Any) -> float:
        """R², averaged over traits. Further keywords go to `predict`."""
        from sklearn.metrics import r2_score  # Slow to import, and most fits never score.

        return float(r2_score(y, self.predict(X, **predict_params), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._many_traits
        return tags
