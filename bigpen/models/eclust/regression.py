"""Regression on summaries of clusters, with the clusters found anew for every fold and resample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from bigpen.arrays import Array
from bigpen.errors import require
from bigpen.models.eclust.mars import Hinges, select_hinges
from bigpen.models.eclust.networks import exposure_clusters, overall_clusters
from bigpen.models.linear import LinearProblem, PathSettings
from bigpen.selection.bounds import advised_selection
from bigpen.selection.problem import FittedPath
from bigpen.solver.designs import MatrixDesign
from bigpen.solver.losses import LogisticLoss, Loss, SquaredLoss
from bigpen.solver.penalties import Penalty
from bigpen.solver.working_set import Certificate
from bigpen.stats.draws import stream

# Keeps a logistic fit on MARS terms finite when they separate the classes.
_LOGISTIC_RIDGE = 1e-4
# A group with more than this share of the columns is X itself, and its summary would select all of X.
_LARGEST_SHARE = 0.95


@dataclass(frozen=True)
class Summaries:
    """Summary k of a sample x is loadings[k] · (x − center)."""

    names: list[str]
    labels: dict[str, Array]  # each column's cluster, by each way of clustering; empty if there is none
    loadings: sparse.csr_array
    center: Array

    def transform(self, columns: Array) -> Array:
        """Summaries × samples, from columns × samples."""
        return self.loadings @ (columns - self.center[:, None])


def _worth_summarizing(clusters: Array) -> Array:
    """The labels that get a summary. The leftovers, labelled 0, get one only beside a cluster."""
    labels, sizes = np.unique(clusters, return_counts=True)
    labels = labels[sizes <= _LARGEST_SHARE * len(clusters)]
    return labels if labels.any() else labels[:0]


@dataclass(frozen=True)
class Reduction:
    """How columns become summaries."""

    approach: str
    similarity: str
    summary: str
    min_size: int
    standardize: bool

    def _loadings(self, centred: Array, weights: Array) -> Array:
        """Each member's part in one cluster's summary, from members × samples."""
        weighted = centred * np.sqrt(weights / weights.sum())
        spread = np.linalg.norm(weighted, axis=1) if self.standardize else np.ones(len(centred))
        if self.summary == "mean":
            return 1 / len(centred) / spread
        axis = np.linalg.svd(weighted / spread[:, None], full_matrices=False)[0][:, 0]
        return axis * np.copysign(1, axis.sum()) / spread

    def summarize(self, columns: Array, exposed: Array, weights: Array) -> Summaries:
        """From columns × samples, whether each sample is exposed, and its positive weight."""
        center = np.average(columns, axis=1, weights=weights)
        varies = np.ptp(columns, axis=1) > 0
        if self.approach == "separate":
            return Summaries([], {}, sparse.diags_array(varies.astype(float), format="csr"), center)
        require(varies.any(), "Every column of X is constant in the sample, a fold or a resample.")
        labels = {"overall": overall_clusters(columns, self.similarity, self.min_size, weights)}
        if self.approach == "eclust":
            labels["change"] = exposure_clusters(columns, exposed, self.similarity, self.min_size, weights)
        names = []
        rows = []
        for kind, clusters in labels.items():
            for cluster in _worth_summarizing(clusters[varies]):
                members = np.flatnonzero((clusters == cluster) & varies)
                row = np.zeros(len(columns))
                row[members] = self._loadings(columns[members] - center[members, None], weights)
                names.append(f"{kind}_{cluster}")
                rows.append(row)
        return Summaries(names, labels, sparse.csr_array(np.reshape(rows, (len(rows), len(columns)))), center)


@dataclass(frozen=True)
class MarsFit:
    """Terms in the summaries and, as a last variable, the exposure."""

    hinges: Hinges
    coef: Array
    free_coef: Array


def predict_mars(bags: list[MarsFit], variables: Array, free: Array, offset: Array, binary: bool) -> Array:
    """The linear predictor of the bags' mean prediction."""
    each = offset + np.array(
        [bag.coef @ bag.hinges.evaluate(variables) + free @ bag.free_coef for bag in bags]
    )
    return logit(np.clip(expit(each).mean(axis=0), 1e-15, 1 - 1e-15)) if binary else each.mean(axis=0)


@dataclass(frozen=True)
class ClusterPath(FittedPath):
    """`coef` is points × (exposure, centred columns, their products)."""

    summaries: Summaries
    models: Any  # for each point, the summaries' coefficients (a sparse row) or a list of MarsFit


@dataclass
class ClusterProblem:
    """The lasso or elastic net on (exposure, summaries, their products).

    A path's coefficients are those that this implies for (exposure, centred columns, their products).
    """

    columns: Array  # columns × samples
    y: Array
    exposure: Array  # 0 or 1
    free: Array  # samples × (intercept, then covariates)
    sample_weight: Array
    offset: Array
    binary: bool
    reduction: Reduction
    interactions: bool
    l1_ratio: float
    settings: PathSettings

    @property
    def strata(self) -> Array:
        return self.exposure + 2 * self.y * self.binary

    @property
    def coef_shape(self) -> tuple[int, ...]:
        return (1 + 2 * len(self.columns),)

    @property
    def n_units(self) -> int:
        return 1 + (1 + self.interactions) * self._whole.loadings.shape[0]

    @cached_property
    def _whole(self) -> Summaries:
        return self._summarize(self._rows(None))

    def _rows(self, counts: Array | None) -> Array:
        """The samples of positive weight, each repeated by its count."""
        times = (self.sample_weight > 0) * (1 if counts is None else counts.astype(int))
        return np.repeat(np.arange(len(self.y)), times)

    def _summarize(self, rows: Array) -> Summaries:
        exposed = self.exposure[rows] == 1
        require(0 < exposed.sum() < len(rows), "A fold or resample holds only one level of the exposure.")
        return self.reduction.summarize(self.columns[:, rows], exposed, self.sample_weight[rows])

    def _prepare(self, counts: Array | None) -> tuple[Array, Summaries, Array]:
        """The samples' rows, their own clusters, and their summaries (summaries × rows)."""
        rows = self._rows(counts)
        # Where the whole sample has no cluster, only the exposure is left to tune.
        is_empty = not self._whole.loadings.shape[0]
        summaries = self._whole if counts is None or is_empty else self._summarize(rows)
        return rows, summaries, summaries.transform(self.columns[:, rows])

    def _loss(self, y: Array, weights: Array) -> Loss:
        return LogisticLoss(y, weights) if self.binary else SquaredLoss(y, weights)

    def _linear(self, features: Array, rows: Array, penalty: Penalty) -> LinearProblem:
        """The regression on `features` (each × rows)."""
        return LinearProblem(
            design=MatrixDesign(features.T),
            y=self.y[rows],
            penalty=penalty,
            covariates=self.free[rows, 1:],
            sample_weight=self.sample_weight[rows],
            fit_intercept=True,
            settings=self.settings,
            strata=np.ones(len(rows)),
            make_loss=self._loss,
            offset=self.offset[rows] if self.offset.any() else None,
        )

    def _penalized(self, counts: Array | None) -> tuple[Summaries, LinearProblem]:
        rows, summaries, values = self._prepare(counts)
        features = np.vstack([self.exposure[rows], values, values * self.exposure[rows] * self.interactions])
        penalty = Penalty.build((1, len(features)), l1=self.l1_ratio, ridge=1 - self.l1_ratio)
        return summaries, self._linear(features, rows, penalty)

    def grid(self) -> Array:
        return self._penalized(None)[1].grid()

    def at_sparse_end(self) -> "ClusterProblem":
        """This problem at the last alpha that selects at most √(0.8·k) of its k features."""
        regression = self._penalized(None)[1]
        path = regression.fit(regression.grid())
        too_many = np.r_[np.diff(path.coef.indptr) > advised_selection(self.n_units), True]
        alpha = path.grid[min(max(1, int(too_many.argmax()) - 1), len(path.grid) - 1)]
        return replace(self, settings=replace(self.settings, alpha=float(alpha)))

    @staticmethod
    def _by_column(coef: sparse.csr_array, loadings: sparse.csr_array) -> sparse.csr_array:
        """From coefficients of (exposure, summaries, products) to those of (exposure, columns, products)."""
        spread = sparse.block_diag([sparse.eye_array(1), loadings, loadings], format="csr")
        return sparse.csr_array(coef @ spread)

    def fit(self, grid: Array, counts: Array | None = None) -> ClusterPath:
        summaries, regression = self._penalized(counts)
        path = regression.fit(grid)
        coef = self._by_column(path.coef, summaries.loadings)
        return ClusterPath(grid, coef, path.free_coef, path.certificates, summaries, path.coef)

    def _predict(self, path: ClusterPath, values: Array, samples: Array) -> Array:
        """Points × samples, from the summaries of the samples in a mask."""
        exposure = self.exposure[samples]
        fitted = path.models @ np.vstack([exposure, values, values * exposure])
        return fitted + path.free_coef[:, 0] @ self.free[samples].T + self.offset[samples]

    def held_out_loss(self, path: FittedPath, held_out: Array) -> Array:
        path = cast(ClusterPath, path)
        if not self.sample_weight[held_out].any():
            return np.zeros(len(path.grid))
        values = path.summaries.transform(self.columns[:, held_out])
        loss = self._loss(self.y[held_out], self.sample_weight[held_out])
        return np.array([loss.value(predictor[None]) for predictor in self._predict(path, values, held_out)])


@dataclass
class MarsProblem(ClusterProblem):
    """MARS on the summaries and the exposure. A grid point is a degree.

    A path's coefficients only mark the columns behind the terms, as main effects or with the exposure.
    """

    degrees: tuple[int, ...]
    n_bags: int
    seed: int

    def grid(self) -> Array:
        return np.array(self.degrees, float)

    def at_sparse_end(self) -> "MarsProblem":
        return replace(self, degrees=self.degrees[-1:])

    def _select_hinges(self, variables: Array, rows: Array, degree: int) -> Hinges:
        """By least squares. An offset on the logit scale has no size there, so it stands as a covariate."""
        y = self.y[rows]
        free = self.free[rows]
        if not self.binary:
            y = y - self.offset[rows]
        elif self.offset.any():
            free = np.c_[free, self.offset[rows]]
        return select_hinges(variables, y, free, degree, self.sample_weight[rows])

    def _fit_bag(self, variables: Array, rows: Array, degree: int) -> tuple[MarsFit, Certificate]:
        hinges = self._select_hinges(variables, rows, degree)
        terms = hinges.evaluate(variables)
        # Neighbouring hinges are nearly collinear, so fit on uncorrelated mixtures of them.
        vectors, spread, _ = np.linalg.svd(terms - terms.mean(axis=1, keepdims=True), full_matrices=False)
        mixing = vectors * (np.sqrt(len(rows)) / spread) if len(terms) else np.empty((0, 1))
        penalty = Penalty.build((1, mixing.shape[1]), ridge=1.0)
        path = self._linear(mixing.T @ terms, rows, penalty).fit(np.array([_LOGISTIC_RIDGE * self.binary]))
        return MarsFit(hinges, mixing @ path.coef.toarray()[0], path.free_coef[0, 0]), path.certificates[0]

    def fit(self, grid: Array, counts: Array | None = None) -> ClusterPath:
        require(np.isin(grid, (1, 2)).all(), 'With model="mars", alphas are degrees: 1 or 2.')
        rows, summaries, values = self._prepare(counts)
        variables = np.vstack([values, self.exposure[rows]])
        draws = [
            stream(self.seed, "bags", bag).integers(len(rows), size=len(rows)) for bag in range(self.n_bags)
        ]
        models = []
        certificates = []
        for degree in grid:
            fits = [
                self._fit_bag(variables[:, drawn], rows[drawn], int(degree))
                for drawn in draws or [np.arange(len(rows))]
            ]
            models.append([bag for bag, _ in fits])
            certificates.append(max((found for _, found in fits), key=lambda found: found.kkt_residual))
        used = np.array([_used_effects(bags, len(values)) for bags in models])
        coef = self._by_column(sparse.csr_array(used), abs(summaries.loadings)).sign()
        return ClusterPath(grid, coef, np.empty((len(grid), 0)), certificates, summaries, models)

    def _predict(self, path: ClusterPath, values: Array, samples: Array) -> Array:
        variables = np.vstack([values, self.exposure[samples]])
        free = self.free[samples]
        offset = self.offset[samples]
        return np.array([predict_mars(bags, variables, free, offset, self.binary) for bags in path.models])


def _used_effects(bags: list[MarsFit], n_summaries: int) -> Array:
    """1 for each of (exposure, summaries, their products) that is behind a term of any bag."""
    used = np.zeros(1 + 2 * n_summaries)
    for bag in bags:
        is_exposure = bag.hinges.variable == n_summaries
        crossed = np.isin(bag.hinges.term, bag.hinges.term[is_exposure])
        used[np.where(is_exposure, 0, 1 + bag.hinges.variable + n_summaries * crossed)] = 1
    return used
