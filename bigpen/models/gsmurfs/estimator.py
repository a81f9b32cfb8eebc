"""Group-sparse multitask regression and feature selection (Wang et al. 2012)."""

from typing import Any, Self

import numpy as np

from bigpen.arrays import Array
from bigpen.errors import check_number, require
from bigpen.models.arguments import as_design, as_groups, as_sample_weight, per_sample
from bigpen.models.base import LinearRegressor
from bigpen.models.gsmurfs.problem import TwoPenaltyProblem, two_penalties
from bigpen.models.labels import column_labels
from bigpen.solver.designs import MatrixDesign
from bigpen.solver.working_set import MAX_ITER, TOL

# With neither penalty given, the rows' shares of the total that cross-validation compares.
_ROW_SHARES = (0.5, 0.1, 0.9)


def linkage_blocks(design: MatrixDesign, threshold: float) -> Array:
    """A label for each column: it joins its left neighbour's block if their r² reaches `threshold`."""
    linked = np.empty(design.shape[1], bool)
    last = np.zeros((1, design.shape[0]))
    for span, tile in design.tiles():
        centred = np.r_[last, (tile - tile.mean(axis=1, keepdims=True)) * (np.ptp(tile, axis=1) > 0)[:, None]]
        squares = np.einsum("ji,ji->j", centred, centred)
        products = np.einsum("ji,ji->j", centred[1:], centred[:-1])
        linked[span] = (products != 0) & (products**2 >= threshold * squares[1:] * squares[:-1])
        last = centred[-1:]
    return np.cumsum(~linked) - 1


class GSMuRFS(LinearRegressor):
    """Regression of many traits that selects whole groups of variants, and variants within them.

    With `coef_` = Bᵀ of shape (traits, predictors), it minimises

        ‖Y − XB‖²/2n + alpha_group · Σ_g ‖B_g·‖_F + alpha_row · Σ_j ‖B_j·‖₂.

    Parameters
    ----------
    alpha_group, alpha_row : float, optional
        The penalties on groups and on single predictors. Each that is None is tuned by cross-validation.
    groups : array-like, mapping or "ld", optional
        A label per column, a mapping from name to columns, or "ld" for runs of neighbouring columns whose r²
        reaches `ld_threshold`. By default each column is a group.
    ld_threshold : float, default 0.2
        With groups="ld", the r² at which a column joins its left neighbour's group.
    fit_intercept : bool, default True
        Whether each trait has an unpenalized intercept.
    standardize : bool, default True
        Penalize the columns as if each had variance 1. Coefficients return in the units of X.
    criterion : {"cv", "cvmin", "cv1se"}, default "cv"
        "cvmin" takes the least cross-validated error. So does "cv", unless that is no clear gain over
        selecting nothing. "cv1se" takes the sparsest fit within one standard error of the least.
    cv : int, array-like, splitter or iterable, default 5
        The number of folds, each sample's fold, a scikit-learn splitter, or (train, test) pairs.
    n_alphas : int, default 50
        The penalties on the path. A large path stops once its cross-validated error has turned.
    alpha_min_ratio : float, default 0.05
        The path's last penalty over its first.
    tol : float, default 1e-5
        The largest violation of the optimality conditions, as a share of the penalty.
    max_iter : int, default 10000
        The most epochs for one penalty. A fit that stops short warns.
    random_state : int or None, default 0
        Seeds the folds.

    Attributes
    ----------
    coef_ : numpy.ndarray of shape (traits, predictors)
        Bᵀ in the units of X; of shape (predictors,) for a one-dimensional y.
    intercept_ : float or numpy.ndarray of shape (traits,)
        Each trait's intercept.
    covariate_coef_ : numpy.ndarray of shape (traits, covariates)
        The coefficients of `covariate_names_`, with the same leading shape as `coef_`.
    trait_names_ : list or None
        The columns of y, if it was a DataFrame.
    alpha_group_, alpha_row_ : float
        The chosen penalties.
    importance_ : numpy.ndarray of shape (predictors,)
        Each predictor's absolute weights, summed over traits.
    ranking_ : numpy.ndarray
        The selected predictors' indices, most important first.
    group_names_, group_columns_ : list
        Each group's name, and its columns.

    Notes
    -----
    `path_` and the other attributes that all estimators have are described in `PathEstimator`.

    References
    ----------
    Wang et al. (2012), section 3. Their γ is 2n times the alpha.

    Examples
    --------
    >>> import numpy as np
    >>> from bigpen import GSMuRFS
    >>> random = np.random.default_rng(0)
    >>> X = random.binomial(2, 0.3, (150, 20))
    >>> Y = 2 * X[:, [2]] - X[:, [3]] + random.normal(size=(150, 4))
    >>> GSMuRFS(0.2, 0.3, groups=np.arange(20) // 5).fit(X, Y).ranking_[:2]
    array([2, 3])
    """

    _grid_names = ("alpha_group", "alpha_row")

    def __init__(
        self,
        alpha_group: float | None = None,
        alpha_row: float | None = None,
        *,
        groups: Any = None,
        ld_threshold: float = 0.2,
        fit_intercept: bool = True,
        standardize: bool = True,
        criterion: str = "cv",
        cv: Any = 5,
        n_alphas: int = 50,
        alpha_min_ratio: float = 0.05,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        random_state: Any = 0,
    ) -> None:
        self.alpha_group = alpha_group
        self.alpha_row = alpha_row
        self.groups = groups
        self.ld_threshold = ld_threshold
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.criterion = criterion
        self.cv = cv
        self.n_alphas = n_alphas
        self.alpha_min_ratio = alpha_min_ratio
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def _check_parameters(self) -> None:
        super()._check_parameters()
        for name in self._grid_names:
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 0)
        check_number("ld_threshold", self.ld_threshold, 0, 1)

    def _problems(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        controls: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> list[TwoPenaltyProblem]:
        X, y, covariates, controls, sample_weight, offset = self._match(
            X,
            reset=True,
            y=y,
            covariates=covariates,
            controls=controls,
            sample_weight=sample_weight,
            offset=offset,
        )
        self.trait_names_ = column_labels(y)
        design = as_design(self, X, reset=True)
        n_samples, n_columns = design.shape
        traits = per_sample("y", y, n_samples)
        known = self._trait_offsets(offset, traits.shape, reset=True)
        traits = traits if known is None else traits - known
        free = self._covariates(covariates, n_samples, reset=True)
        if controls is not None:
            controls = per_sample("controls", controls, n_samples)
            is_mask = controls.ndim == 1 and np.isin(controls, (0, 1)).all()
            require(is_mask, "controls must be True or False for each sample.")
            require(free.size, "controls chooses the samples that fit the covariates, and there are none.")
        by_linkage = isinstance(self.groups, str) and self.groups == "ld"
        labels = linkage_blocks(design, self.ld_threshold) if by_linkage else self.groups
        self.group_names_, groups = as_groups(
            "groups", labels, n_columns, getattr(self, "feature_names_in_", None)
        )
        self.group_columns_ = np.split(groups.member, groups.start[1:-1]) if len(groups) else []

        given = (self.alpha_group, self.alpha_row)
        directions = np.array([[alpha is None for alpha in given]], float)
        if directions.all():
            # Noise gives a group about √size times the score of one row.
            typical = np.sqrt(groups.sizes.mean()) if len(groups) else 0.0
            shares = _ROW_SHARES if typical > 1 else _ROW_SHARES[:1]
            directions = np.array([[typical * (1 - share), share] for share in shares])
        return [
            TwoPenaltyProblem(
                design,
                traits,
                two_penalties((traits.size // n_samples, n_columns), groups, *direction),
                free,
                as_sample_weight(sample_weight, n_samples),
                bool(self.fit_intercept),
                self._path_settings(None),
                np.zeros(n_samples) if controls is None else controls,
                groups=groups,
                fixed=np.array([alpha or 0.0 for alpha in given], float),
                direction=direction,
                controls=controls,
            )
            for direction in directions
        ]

    def _problem(self, X: Any, y: Any, **fit_params: Any) -> TwoPenaltyProblem:
        return self._problems(X, y, **fit_params)[0]

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        covariates: Any = None,
        controls: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        client: Any = None,
    ) -> Self:
        """Fit the model. Labelled inputs are matched to the samples of X by label.

        Parameters
        ----------
        X : array-like of shape (samples, predictors)
            NumPy, pandas, SciPy sparse, or a chunked xarray, Dask or Zarr array, which stays on disk.
        y : array-like of shape (samples,) or (samples, traits)
            The traits, in comparable units.
        covariates : array-like, DataFrame or names of columns of X, optional
            Unpenalized columns. Text becomes indicators.
        controls : array-like of bool, optional
            The samples that alone set the covariates' weights, such as the healthy ones.
        sample_weight : array-like of shape (samples,), optional
            Each sample's weight in the loss.
        offset : array-like of shape (samples,) or (samples, traits), optional
            A known part of the linear predictor.
        client : dask.distributed.Client, optional
            Runs each fold as a task.

        Returns
        -------
        self
        """
        _, path, point = self._tune(self._problems(X, y, covariates, controls, sample_weight, offset), client)
        self._keep_free_coef(path.free_coef[point])
        self.importance_ = np.abs(np.atleast_2d(self.coef_)).sum(axis=0)
        self.ranking_ = np.argsort(-self.importance_, kind="stable")[: np.count_nonzero(self.importance_)]
        return self
