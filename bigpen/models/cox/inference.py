"""Degrees of freedom, bias and standard errors of a penalized Cox fit (Liu 2010, §2.6 and §4.3)."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bigpen.arrays import Array
from bigpen.errors import DataWarning
from bigpen.models.cox.problem import CoxPath, CoxProblem
from bigpen.models.survival import unpenalized_basis, warn_if_separated
from bigpen.solver.composed_designs import copies


class ActiveSet:
    """One point of a path, over the coefficients that are not zero there and then the covariates."""

    def __init__(self, problem: CoxProblem, path: CoxPath, point: int, columns: Array) -> None:
        """`columns` holds the term of each active copy, as copies × samples."""
        row = path.copy_coef[[point]]
        self.loss = problem.loss()
        self.group = problem.group[row.indices]
        self.coef = row.data
        self.term = problem.source[row.indices]
        self.sample_weight = problem.sample_weight
        spread = problem.covariates.std(axis=0)
        covariate_scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        self.inverse_scale = np.r_[path.inverse_scale[self.term], covariate_scale]
        self.columns = np.r_[columns, problem.covariates.T] * self.inverse_scale[:, None]
        self.columns -= self.columns.mean(axis=1, keepdims=True)
        self.predictor = np.r_[self.coef, path.free_coef[point] * spread] @ self.columns
        self.residual = self.loss.derivatives(self.predictor[None])[0][0]
        self.unpenalized = np.r_[path.grid[point] * problem.weights[self.group] == 0, spread >= 0]
        self.hessian = self.loss.hessian(self.predictor, self.columns)

    def _objective_hessian(self) -> Array:
        hessian = self.hessian.copy()
        gradient = self.columns @ self.residual
        for group in np.unique(self.group[~self.unpenalized[: len(self.group)]]):
            members = np.flatnonzero(self.group == group)
            norm = np.linalg.norm(self.coef[members])
            direction = self.coef[members] / norm
            # At the optimum the gradient's length is the group's whole penalty factor, adaptive or not.
            curvature = np.linalg.norm(gradient[members]) / norm
            hessian[np.ix_(members, members)] += curvature * (
                np.eye(len(members)) - np.outer(direction, direction)
            )
        return hessian

    def degrees_of_freedom(self) -> float:
        if not len(self.hessian):
            return 0.0
        curved = self._objective_hessian()
        # A direction in which both matrices vanish then counts for nothing.
        curved[np.diag_indices_from(curved)] += 1e-10 * np.where(np.diag(curved) > 0, np.diag(curved), 1)
        return float(np.trace(np.linalg.solve(curved, self.hessian)))

    def _within_strata(self, columns: Array) -> Array:
        """What the likelihood sees of `columns`: their spread in each stratum, among the samples at risk."""
        at_risk = self.loss.weights > 0
        _, first, stratum = np.unique(self.loss.stratum[at_risk], return_index=True, return_inverse=True)
        values = columns[:, at_risk]
        # Differences from one member are exactly zero where a column is constant within a stratum.
        values = values - values[:, first[stratum]]
        means = values @ copies(stratum, len(first)).T / np.bincount(stratum)
        centred = np.zeros_like(columns)
        centred[:, at_risk] = values - means[:, stratum]
        return centred

    def is_separated(self) -> bool:
        """Warns if so, and also if the unpenalized terms are collinear."""
        columns = self.columns[self.unpenalized]
        basis = unpenalized_basis(self._within_strata(columns))
        if len(basis) < len(columns):
            warnings.warn(
                f"The {len(columns)} unpenalized terms span only {len(basis)} dimension(s), so their own "
                "coefficients and errors mean nothing. Remove columns that are redundant, or constant "
                "in each stratum.",
                DataWarning,
                stacklevel=3,
            )
        return warn_if_separated(basis, self.residual, partial(self.loss.hessian, self.predictor))

    def errors(self) -> tuple[Array, Array]:
        """Per distinct term and covariate: bias, plain and robust error; and the sandwich covariance."""
        inverse, full_rank = _inverse(self.hessian)
        if not full_rank:
            inverse = _inverse(self._objective_hessian())[0]
        terms, local = np.unique(self.term, return_inverse=True)
        local = np.r_[local, len(terms) + np.arange(len(self.columns) - len(local))]
        to_input = copies(local, local.max(initial=-1) + 1) @ sparse.diags_array(self.inverse_scale)
        bread = to_input @ inverse / self.loss.total
        residuals = self.loss.score_residuals(self.predictor, self.columns)
        shares = self.sample_weight / self.loss.total
        influence = (residuals - np.outer(shares, residuals.sum(axis=0))) @ bread.T
        covariance = influence.T @ influence
        variance = np.maximum(((bread @ self.hessian) * bread).sum(axis=1) * self.loss.total, 0)
        bias = -bread @ residuals.sum(axis=0)
        return np.c_[bias, np.sqrt(variance), np.sqrt(np.diag(covariance))], covariance


def _inverse(matrix: Array) -> tuple[Array, bool]:
    """A symmetric matrix's generalized inverse, whatever its rows' units, and whether it has full rank."""
    if not len(matrix):
        return matrix, True
    root = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    values, vectors = linalg.eigh(matrix / np.outer(root, root))
    kept = values > 1e-10
    vectors = vectors[:, kept] / root[:, None]
    return (vectors / values[kept]) @ vectors.T, bool(kept.all())


def active_sets(problem: CoxProblem, path: CoxPath, points: Array) -> Iterator[ActiveSet]:
    """Each point's active set, from one read of the terms in use."""
    used = np.unique(problem.source[path.copy_coef[points].indices])
    columns = problem.design.columns(used)
    for point in points:
        rows = np.searchsorted(used, problem.source[path.copy_coef[[point]].indices])
        yield ActiveSet(problem, path, point, columns[rows])


def information(problem: CoxProblem, path: CoxPath, most: float = np.inf) -> pd.DataFrame:
    """`df`, `aic` and `bic` along a path; NaN where a fit has more than `most` coefficients."""
    n_samples = np.count_nonzero(problem.sample_weight)
    points = np.flatnonzero(np.diff(path.copy_coef.indptr) <= most)
    df, deviance = np.full((2, len(path.grid)), np.nan)
    for point, fit in zip(points, active_sets(problem, path, points), strict=True):
        df[point] = fit.degrees_of_freedom()
        deviance[point] = 2 * fit.loss.value(fit.predictor[None])
    aic, bic = (deviance + price * df / n_samples for price in (2, np.log(n_samples)))
    return pd.DataFrame({"df": df, "aic": aic, "bic": bic})
