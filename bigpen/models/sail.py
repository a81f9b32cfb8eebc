"""Sparse additive interaction learning (Bhatnagar 2018, chapter 3)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from bigpen.arrays import Array, offsets
from bigpen.errors import check_number, require
from bigpen.models.arguments import (
    as_covariates,
    as_covering_groups,
    as_design,
    as_weights,
    check_choice,
    one_per_sample,
)
from bigpen.models.base import LinearRegressor
from bigpen.models.interactions import column_names, effect_names, predict_effects
from bigpen.models.linear import PathSettings
from bigpen.models.terms import Terms, expand_all
from bigpen.selection.problem import Assembling, FittedPath
from bigpen.solver.designs import MatrixDesign, StandardizedDesign
from bigpen.solver.heredity import HeredityFit, HereditySolver
from bigpen.solver.penalties import Groups
from bigpen.solver.working_set import MAX_ITER, TOL

# About the standard deviation of the paper's simulated traits, which an `interaction_ratio` of 0.5 suits.
_TRAIT_SPREAD = 5.0

_Assembly = tuple[StandardizedDesign, StandardizedDesign, HereditySolver]  # columns, exposure and solver


@dataclass(frozen=True)
class _SailPath(FittedPath):
    center: Array
    exposure_center: float
    fits: list[HeredityFit]  # on the scale that is penalized


@dataclass
class _SailProblem(Assembling[_Assembly]):
    design: MatrixDesign
    terms: Groups
    y: Array
    exposure: Array
    free: Array
    weights: Array  # for the exposure, each main effect and each interaction, times `interaction_ratio`
    weak: bool
    scale_columns: bool
    settings: PathSettings
    pilot_alpha: float | None = None  # where the fit that sets adaptive weights is made

    @property
    def strata(self) -> Array:
        return self.exposure if len(np.unique(self.exposure)) == 2 else np.zeros(len(self.y))

    @property
    def coef_shape(self) -> tuple[int, ...]:
        return (1 + 2 * self.design.shape[1],)

    @property
    def n_units(self) -> int:
        return len(self.weights)

    def sizes(self, fit: HeredityFit) -> Array:
        """|β|, each ‖θ‖ and each ‖τ‖."""
        squares = np.zeros((2, self.design.shape[1]))
        squares[:, fit.columns] = fit.main**2, fit.interaction**2
        by_term = np.add.reduceat(squares[:, self.terms.member], self.terms.start[:-1], axis=1)
        return np.r_[abs(fit.exposure), np.sqrt(by_term).ravel()]

    def _descend(self, solver: HereditySolver, grid: Array) -> list[HeredityFit]:
        """The fits on `grid`, reached from the top of the path: a local minimum depends on the approach."""
        above = replace(self.settings, alpha=None).grid(solver.alpha_max)
        above = above[above > grid[0] * (1 + 1e-9)]
        return list(solver.solutions(np.r_[above, grid]))[len(above) :]

    def _unit_free_weights(self, counts: Array) -> Array:
        """γ does not grow with the trait as β and θ do, so its weights must make up the difference."""
        root = np.sqrt(counts / counts.sum())
        free, y = self.free * root[:, None], self.y * root
        unit = np.linalg.norm(y - free @ np.linalg.lstsq(free, y)[0]) / _TRAIT_SPREAD or 1.0
        return self.weights * np.repeat(
            [1, unit if self.weak else unit**2], [1 + len(self.terms), len(self.terms)]
        )

    def _assemble(self, counts: Array | None) -> _Assembly:
        settings, counts = self.settings, np.ones(len(self.y)) if counts is None else counts
        design = StandardizedDesign(self.design, counts, scale=self.scale_columns)
        exposure = StandardizedDesign(
            MatrixDesign(self.exposure[:, None]), counts, scale=settings.standardize
        )
        data = design, self.terms, self.y, exposure.columns(np.array([0]))[0], self.free, counts

        def solver(weights: Array) -> HereditySolver:
            return HereditySolver(
                *data, weights, weak=self.weak, tol=settings.tol, max_iter=settings.max_iter
            )

        weights = self._unit_free_weights(counts) if settings.standardize else self.weights
        if self.pilot_alpha is not None:
            # The pilot sees only these samples, or held-out ones would have a say in the weights.
            sizes = self.sizes(self._descend(solver(weights), np.array([self.pilot_alpha]))[0])
            weights = np.divide(weights, sizes, out=np.where(weights > 0, np.inf, 0.0), where=sizes > 0)
        return design, exposure, solver(weights)

    def grid(self) -> Array:
        return self.settings.grid(lambda: self._whole[2].alpha_max())

    def fit(self, grid: Array, counts: Array | None = None) -> _SailPath:
        design, exposure, solver = self._take(counts)
        fits, unit = self._descend(solver, grid), exposure.inverse_scale[0]
        entries = [np.r_[0, 1 + fit.columns, 1 + design.shape[1] + fit.columns] for fit in fits]
        values = np.concatenate([np.r_[fit.exposure, fit.main, fit.interaction] for fit in fits])
        flat = np.concatenate(entries)
        values *= np.r_[unit, design.inverse_scale, unit * design.inverse_scale][flat]
        coef = sparse.csr_array(
            (values, flat, offsets(list(map(len, entries)))), shape=(len(fits), *self.coef_shape)
        )
        coef.eliminate_zeros()
        coef.sort_indices()
        free_coef = np.array([[fit.free_coef] for fit in fits])
        certificates = [fit.certificate for fit in fits]
        return _SailPath(grid, coef, free_coef, certificates, design.mean, float(exposure.mean[0]), fits)

    def held_out_loss(self, path: Any, held_out: Array) -> Array:
        exposure = self.exposure - path.exposure_center
        fitted = predict_effects(self.design, path.coef, path.center, exposure, held_out)
        fitted += path.free_coef[:, 0] @ self.free[held_out].T
        return np.mean((self.y[held_out] - fitted) ** 2, axis=1) / 2


class Sail(LinearRegressor):
    """An additive model whose terms may interact with one exposure E, under heredity.

    With Ψ_j the centred basis of term j, E centred, and a = `interaction_ratio`, it seeks a local minimum of

        ‖y − β₀ − β_E E − Σ Ψ_j θ_j − Σ (E∘Ψ_j) τ_j‖²/2n
            + alpha · [(1 − a)(w_E |β_E| + Σ w_j ‖θ_j‖₂) + a Σ w_jE |γ_j|],

    where τ_j is γ_j β_E θ_j under strong heredity and γ_j (β_E + θ_j) under weak heredity.

    Parameters
    ----------
    alpha : the penalty's strength. None fits a path and picks by `criterion`, "cv" or "cv1se".
    basis : "bspline" gives each column `degree` + `n_knots` splines; "linear" takes the columns as they are.
    groups : the term of each column, as labels or a mapping. With "linear", this is a basis of your own.
    adaptive : divide the weights by the effects' sizes in a first, cross-validated fit.
    weights : w_E, each w_j and each w_jE, in the order of `effects_` or as a mapping from its names.
    standardize : scale the exposure and linear columns to unit variance, and the w_jE so that the trait's
        units do not change what is selected.

    Attributes
    ----------
    coef_, coef_names_ : β_E, every θ and every τ, with basis columns in the order of X.
    effects_ : a row for the exposure, each main effect and each interaction, with its norm as penalized.
    gamma_ : each term's γ, as penalized.
    """

    _many_traits = False

    def __init__(
        self,
        alpha: float | None = None,
        *,
        interaction_ratio: float = 0.5,
        heredity: str = "strong",
        basis: str = "bspline",
        degree: int = 5,
        n_knots: int = 0,
        groups: Any = None,
        adaptive: bool = False,
        weights: Any = None,
        standardize: bool = True,
        criterion: str = "cv",
        cv: Any = 5,
        n_alphas: int = 100,
        alpha_min_ratio: float = 0.01,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        random_state: Any = 0,
    ) -> None:
        self.alpha = alpha
        self.interaction_ratio = interaction_ratio
        self.heredity = heredity
        self.basis = basis
        self.degree = degree
        self.n_knots = n_knots
        self.groups = groups
        self.adaptive = adaptive
        self.weights = weights
        self.standardize = standardize
        self.criterion = criterion
        self.cv = cv
        self.n_alphas = n_alphas
        self.alpha_min_ratio = alpha_min_ratio
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def _terms(self, n_columns: int) -> Groups:
        names = column_names(self)
        self.term_names_, terms = as_covering_groups("groups", self.groups, n_columns, names)
        shared = np.flatnonzero(np.bincount(terms.member) > 1)
        require(
            not len(shared), f"groups puts column {shared[:1].tolist()} in two terms. Terms cannot overlap."
        )
        self.column_terms_ = np.repeat(np.arange(len(terms)), terms.sizes)[np.argsort(terms.member)]
        n_basis = self.degree + self.n_knots if self.basis == "bspline" else 1
        suffixes = [f"_{k + 1}" for k in range(n_basis)] if self.basis == "bspline" else [""]
        self.coef_names_ = effect_names([name + suffix for name in names for suffix in suffixes])
        return Groups.from_codes(np.repeat(self.column_terms_, n_basis))

    def _problem(
        self, X: Any, y: Any, exposure: Any = None, covariates: Any = None, client: Any = None
    ) -> _SailProblem:
        settings, ratio = self._path_settings(self.alpha), self.interaction_ratio
        check_number("interaction_ratio", ratio, 0.001, 0.999)
        check_choice("heredity", self.heredity, ("strong", "weak"))
        check_choice("basis", self.basis, ("bspline", "linear"))
        check_number("degree", self.degree, 1, whole=True)
        check_number("n_knots", self.n_knots, 0, whole=True)
        raw = as_design(self, X, reset=True)
        n_samples, n_columns = raw.shape
        trait = one_per_sample("y", y, n_samples)
        require(exposure is not None, "Sail needs exposure=, with a number for each sample.")
        level = one_per_sample("exposure", exposure, n_samples)
        require(np.ptp(level) > 0, f"exposure is {level[0]:g} in all {n_samples} sample(s), and must vary.")
        free = np.c_[np.ones(n_samples), as_covariates(covariates, n_samples)]
        terms = self._terms(n_columns)
        shares = np.repeat([1 - ratio, ratio], [1 + len(terms), len(terms)])
        weights = as_weights("weights", self.weights, np.ones(len(shares)), effect_names(self.term_names_))
        is_spline = self.basis == "bspline"
        n_basis = self.degree + self.n_knots
        self.basis_ = Terms.fit(raw, np.arange(n_columns), n_basis, self.degree).basis if is_spline else None
        self.exposure_range_ = np.array([level.min(), level.max()])
        self.column_range_ = (
            np.concatenate([np.c_[tile.min(axis=1), tile.max(axis=1)] for _, tile in raw.tiles()])
            if self.basis_ is None
            else self.basis_.knots[:, [0, -1]]
        )
        problem = _SailProblem(
            expand_all(raw, self.basis_),
            terms,
            trait,
            level,
            free,
            shares * weights,
            weak=self.heredity == "weak",
            scale_columns=settings.standardize and not is_spline,
            settings=settings,
        )
        if not self.adaptive:
            return problem
        _, path, point = self._tune([replace(problem, settings=replace(settings, alpha=None))], client)
        return replace(problem, pilot_alpha=float(path.grid[point]))

    def fit(
        self, X: Any, y: Any, *, exposure: Any = None, covariates: Any = None, client: Any = None
    ) -> Self:
        """Fit; `covariates` are not penalized. With a Dask `client`, each fold is a task."""
        problem = self._problem(X, y, exposure, covariates, client)
        path: Any
        _, path, point = self._tune([problem], client)
        self._keep_free_coef(path.free_coef[point])
        self.center_, self.exposure_center_ = path.center, path.exposure_center
        chosen = path.fits[point]
        self.gamma_ = np.zeros(len(problem.terms))
        self.gamma_[chosen.terms] = chosen.gamma
        sizes = problem.sizes(chosen)
        self.effects_ = pd.DataFrame(
            {"effect": list(map(str, effect_names(self.term_names_))), "norm": sizes, "selected": sizes > 0}
        )
        return self

    def predict(self, X: Any, covariates: Any = None, *, exposure: Any = None) -> Array:
        """Predicted traits. Beyond a column's training range, its splines stay at their end values."""
        check_is_fitted(self)
        design = expand_all(as_design(self, X, reset=False), self.basis_)
        require(exposure is not None, "Sail needs exposure=, with a number for each sample.")
        level = one_per_sample("exposure", exposure, design.shape[0]) - self.exposure_center_
        free = as_covariates(covariates, design.shape[0], len(self.covariate_coef_))
        effects = predict_effects(design, self.coef_[None], self.center_, level)[0]
        return effects + free @ self.covariate_coef_ + self.intercept_
