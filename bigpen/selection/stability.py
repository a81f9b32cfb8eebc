"""Stability selection for any of the estimators."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bigpen.arrays import Array
from bigpen.engine.tasks import as_engine
from bigpen.errors import require
from bigpen.selection.bounds import advised_selection, meinshausen_buhlmann, shah_samworth
from bigpen.selection.problem import Problem, as_grid
from bigpen.selection.resampling import as_seed, check_plan, resample_counts
from bigpen.solver.path import warn_unconverged

_PATH_POINTS = 15


@dataclass(frozen=True)
class Stability:
    """How often each coefficient was selected. Arrays have the shape of the estimator's `coef_`.

    Attributes
    ----------
    alphas : numpy.ndarray
        The penalties that each resample was fitted at.
    path : numpy.ndarray
        The frequencies at each of `alphas`, along a first axis.
    mean_selected : float
        How many coefficients a resample selects anywhere on the path.
    resampling : str
        How the resamples were drawn.
    n_resamples, n_unconverged : int
        The number of resamples, and of fits that stopped short of the tolerance.
    """

    alphas: Array
    path: Array
    mean_selected: float
    resampling: str
    n_resamples: int
    n_unconverged: int
    _last_coefs: sparse.csr_array

    @property
    def frequency(self) -> Array:
        """Each coefficient's highest frequency along the path."""
        return self.path.max(axis=0)

    def selected(self, threshold: float = 0.75) -> Array:
        """Whether each coefficient is stable.

        Parameters
        ----------
        threshold : float, default 0.75
            The least frequency that counts.
        """
        return self.frequency >= threshold

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Bootstrap percentiles of the penalized coefficients at the last alpha, shrinkage included.

        Parameters
        ----------
        level : float, default 0.95
            The share of resamples between the lower and the upper end.
        """
        require(self.resampling == "bootstrap", 'Percentile intervals need resampling="bootstrap".')
        require(0 < level < 1, f"level must lie between 0 and 1, not {level}.")
        ends = np.zeros((2, self._last_coefs.shape[1]))
        used = np.unique(self._last_coefs.indices)
        ends[:, used] = np.quantile(
            self._last_coefs[:, used].toarray(), [(1 - level) / 2, (1 + level) / 2], axis=0
        )
        return ends[0].reshape(self.path.shape[1:]), ends[1].reshape(self.path.shape[1:])

    def error_bound(self, threshold: float = 0.75, method: str = "meinshausen-buhlmann") -> float:
        """A bound on the expected number of false selections among `selected(threshold)`.

        Parameters
        ----------
        threshold : float, default 0.75
            The least frequency that counts.
        method : {"meinshausen-buhlmann", "shah-samworth"}
            Neither holds for the bootstrap, nor if the columns were screened on the same samples.
        """
        require(self.resampling == "halves", 'The error bounds hold only for resampling="halves".')
        n_candidates = self.path[0].size
        if method == "shah-samworth":
            return shah_samworth(threshold, self.mean_selected, n_candidates, self.n_resamples // 2)
        require(
            method == "meinshausen-buhlmann",
            f"method must be meinshausen-buhlmann or shah-samworth: {method!r}.",
        )
        return meinshausen_buhlmann(threshold, self.mean_selected, n_candidates)


def _fit_resample(shared: tuple[Problem, Array], counts: Array) -> tuple[sparse.csr_array, int]:
    problem, grid = shared
    path = problem.fit(grid, counts.astype(float))
    # A path that ended early keeps its last fit.
    return path.coef[np.minimum(np.arange(len(grid)), len(path.grid) - 1)], path.n_unconverged


def _sparse_end(problem: Problem) -> Array:
    """The grid down to where a fit selects √(0.8·p) of p units, as Meinshausen and Bühlmann advise."""
    grid = problem.grid()
    if len(grid) == 1:
        return grid
    sizes = np.diff(problem.fit(grid).coef.indptr)
    coefficients_per_unit = np.prod(problem.coef_shape) / problem.n_units
    too_many = np.flatnonzero(sizes > advised_selection(problem.n_units) * coefficients_per_unit)
    last = max(1, too_many[0] - 1) if len(too_many) else len(sizes) - 1
    return grid[np.unique(np.linspace(0, last, _PATH_POINTS).round().astype(int))]


def stability_selection(
    estimator: Any,
    X: Any,
    y: Any,
    resampling: str = "halves",
    n_resamples: int = 100,
    random_state: Any = 0,
    client: Any = None,
    *,
    alphas: Any = None,
    **fit_params: Any,
) -> Stability:
    """Fit `estimator` on many resamples, and count how often each coefficient is not zero.

    Parameters
    ----------
    estimator : one of bigpen's estimators
        Fitted or not. It stays as it is.
    X, y : array-like
        As for the estimator's `fit`.
    resampling : {"halves", "bootstrap"}, default "halves"
        Complementary halves give error bounds, and the bootstrap gives intervals.
    n_resamples : int, default 100
        Even, for halves.
    random_state : int or None, default 0
        Seeds the resamples.
    client : dask.distributed.Client, optional
        Runs each resample as a task.
    alphas : array-like, optional
        The penalties. By default the estimator's own `alpha`, or else the sparse end of its path.
    **fit_params : dict
        The other data that the estimator's `fit` takes, such as `covariates`.

    Returns
    -------
    Stability
        With `frequency`, `selected(threshold)`, `error_bound(threshold)` and `interval(level)`.

    References
    ----------
    Meinshausen and Bühlmann (2010); Shah and Samworth (2013).

    Examples
    --------
    >>> import numpy as np
    >>> import bigpen
    >>> random = np.random.default_rng(0)
    >>> X = random.normal(size=(100, 30))
    >>> y = X[:, 0] - X[:, 1] + random.normal(size=100)
    >>> stable = bigpen.stability_selection(bigpen.MultiSparseGroupLasso(0.4), X, y, n_resamples=20)
    >>> np.flatnonzero(stable.selected(0.9))
    array([0, 1])
    """
    from sklearn.base import clone  # Workers that only count selections do without it.

    require(hasattr(estimator, "_problem"), f"{type(estimator).__name__} is not one of bigpen's estimators.")
    check_plan(resampling, n_resamples)
    problem: Problem = clone(estimator)._problem(X, y, **fit_params)
    grid = _sparse_end(problem) if alphas is None else as_grid(alphas)
    counts = resample_counts(resampling, n_resamples, problem.strata, as_seed(random_state))
    outcomes = as_engine(client).map("resamples", _fit_resample, (problem, grid), list(counts))
    n_unconverged = sum(count for _, count in outcomes)
    warn_unconverged(n_unconverged, "in resamples")
    coefs = [coef for coef, _ in outcomes]
    tally = np.zeros(coefs[0].shape, np.int32)
    for coef in coefs:
        tally[coef.nonzero()] += 1
    return Stability(
        alphas=grid,
        path=(tally / n_resamples).reshape(len(grid), *problem.coef_shape),
        mean_selected=float(np.mean([len(np.unique(coef.nonzero()[1])) for coef in coefs])),
        resampling=resampling,
        n_resamples=n_resamples,
        n_unconverged=n_unconverged,
        _last_coefs=sparse.vstack([coef[[-1]] for coef in coefs], format="csr"),
    )
