"""Kinship for the mixed model: given and aligned by sample id, or computed from genotypes out of core."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bigpen.arrays import Array, spans
from bigpen.errors import require
from bigpen.models.arguments import per_sample
from bigpen.models.labels import counts_rows, sample_index
from bigpen.models.mixed.loss import Spectrum
from bigpen.notes import log
from bigpen.solver.designs import MatrixDesign

# Entries rounded to three decimals move an eigenvalue by less than this times √n.
_ROUNDING = 1e-3
# As shares of the mean diagonal: an eigenvalue this far below zero is the arithmetic's error, and one
# further than this is no flaw of an estimator, but a sign that the matrix is no kinship.
_NEGLIGIBLE = 1e-5
_MOST_NEGATIVE = 0.2


def _standardized_tiles(design: MatrixDesign, variants: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each tile, the variants that vary, their means and spreads, and their standardised values."""
    for span in spans(len(variants), design.width):
        tile = design.columns(variants[span])
        mean = tile.mean(axis=1)
        tile -= mean[:, None]
        spread = np.sqrt(np.einsum("ji,ji->j", tile, tile) / design.shape[0])
        varies = spread > 1e-12 * np.abs(mean)
        tile = tile if varies.all() else tile[varies]
        tile /= spread[varies, None]
        yield variants[span][varies], mean[varies], spread[varies], tile


def kinship_matrix(design: MatrixDesign, variants: Array) -> Array:
    """ZZᵀ/p, in one pass, where Z holds those `variants` that vary, standardised."""
    total = np.zeros((design.shape[0], design.shape[0]))
    n_used = 0
    for used, _, _, tile in _standardized_tiles(design, variants):
        single = tile.astype(np.float32)
        total += single.T @ single
        n_used += len(used)
    return total / max(1, n_used)


def polygenic_effects(design: MatrixDesign, variants: Array, kinship_coef: Array) -> tuple[Array, float]:
    """Effects u and an offset c for which X·u + c = ZZᵀ/p · kinship_coef, for new samples too."""
    effects = np.zeros(design.shape[1])
    offset = 0.0
    n_used = 0
    for used, mean, spread, tile in _standardized_tiles(design, variants):
        effects[used] = tile @ kinship_coef / spread
        offset -= float(effects[used] @ mean)
        n_used += len(used)
    return effects / max(1, n_used), offset / max(1, n_used)


@dataclass(frozen=True)
class DenseKinship:
    """A samples × samples matrix."""

    matrix: Array

    def spectrum(self, weights: Array) -> Spectrum:
        """Among the samples of positive weight."""
        rows = weights > 0
        root = np.sqrt(weights[rows])
        scaled = self.matrix[np.ix_(rows, rows)]
        scaled *= root
        scaled *= root[:, None]
        values, vectors = linalg.eigh(scaled, overwrite_a=True, driver="evd")
        diagonal = np.abs(np.diag(self.matrix)).mean() * weights.max()
        require(
            values[0] >= -max(_MOST_NEGATIVE, _ROUNDING * np.sqrt(len(rows))) * diagonal,
            f"kinship is not positive semi-definite: its eigenvalues run from {values[0]:.3g} to "
            f"{values[-1]:.3g}, which is more than rounding or missing genotypes explain. Compute it from "
            "imputed genotypes, or leave it out to have it computed from X.",
        )
        values[(values < 0) & (values > -_NEGLIGIBLE * diagonal)] = 0
        return Spectrum(rows, root, vectors, values)

    def times(self, coef: Array) -> Array:
        return coef @ self.matrix


@dataclass(frozen=True)
class LowRankKinship:
    """factorᵀ · factor, for a factor with fewer rows than there are samples."""

    factor: Array

    def spectrum(self, weights: Array) -> Spectrum:
        """Among the samples of positive weight."""
        rows = weights > 0
        root = np.sqrt(weights[rows])
        _, singular, vectors = np.linalg.svd(self.factor[:, rows] * root, full_matrices=False)
        return Spectrum(rows, root, vectors.T, singular**2)

    def times(self, coef: Array) -> Array:
        return coef @ self.factor.T @ self.factor


def computed_kinship(design: MatrixDesign, variants: Array) -> DenseKinship | LowRankKinship:
    """ZZᵀ/p, kept as its factor if there are fewer variants than samples."""
    if len(variants) >= design.shape[0]:
        return DenseKinship(kinship_matrix(design, variants))
    factor = np.concatenate([tile for *_, tile in _standardized_tiles(design, variants)])
    return LowRankKinship(factor / np.sqrt(max(1, len(factor))))


def _labels(index: Any) -> Array | None:
    """An index as text, unless it only counts rows."""
    is_labelled = isinstance(index, pd.Index) and not counts_rows(index)
    return np.array([str(label) for label in index], dtype=str) if is_labelled else None


def sample_ids(*tables: Any) -> Array | None:
    """The ids that the first labelled one of some pandas or xarray objects gives its samples."""
    for table in tables:
        ids = _labels(sample_index(table))
        if ids is not None:
            return ids
    return None


def _positions(labels: Array | None, length: int, ids: Array | None, n_samples: int, axis: str) -> Array:
    """Where each sample lies along one axis of the kinship."""
    if labels is not None and ids is None:
        counted = np.arange(n_samples).astype(str)
        if np.isin(counted, labels).all():
            ids = counted
        else:
            log.warning("kinship has sample ids and the data have none, so its %s are taken in order", axis)
    if labels is None or ids is None:
        require(
            length == n_samples,
            f"kinship has {length} {axis} for {n_samples} samples. To match by id, give kinship as a "
            "DataFrame, and X or y with the same ids as its index.",
        )
        return np.arange(n_samples)
    for owner, index in (("kinship", pd.Index(labels)), ("the data", pd.Index(ids))):
        require(index.is_unique, f"Sample {index[index.duplicated()][:1].tolist()} is twice in {owner}.")
    found = pd.Index(labels).get_indexer(pd.Index(ids))
    require(
        found.min() >= 0,
        f"{(found < 0).sum()} of {n_samples} samples, such as {ids[found < 0][:3].tolist()}, are not among "
        f"the {axis} of kinship, which begin {labels[:3].tolist()}. Drop them, or use the same ids in both.",
    )
    return found


def align(kinship: Any, rows: tuple[Array | None, int], columns: tuple[Array | None, int]) -> Array:
    """The part of `kinship` for two sets of samples, each given as (ids or None, number)."""
    require(np.ndim(kinship) == 2, "kinship must be a matrix with samples on both axes.")
    n_rows, n_columns = np.shape(kinship)
    row_labels = _labels(getattr(kinship, "index", None))
    column_labels = _labels(getattr(kinship, "columns", None))
    if row_labels is None and n_rows == n_columns and rows is columns:
        row_labels = column_labels
    wanted = np.ix_(
        _positions(row_labels, n_rows, *rows, "rows"),
        _positions(column_labels, n_columns, *columns, "columns"),
    )
    return per_sample("kinship", np.asarray(kinship)[wanted], rows[1])


def given_kinship(kinship: Any, ids: Array | None, n_samples: int) -> DenseKinship:
    """A user's kinship, in the order of the samples and checked for symmetry."""
    samples = ids, n_samples
    matrix = align(kinship, samples, samples)
    gaps = np.abs(matrix - matrix.T)
    row, column = divmod(int(gaps.argmax()), n_samples)
    require(
        gaps[row, column] <= _ROUNDING * np.abs(np.diag(matrix)).mean(),
        f"kinship is not symmetric: it has {matrix[row, column]:.4g} for samples {row} and {column}, and "
        f"{matrix[column, row]:.4g} the other way round. Fill both triangles.",
    )
    return DenseKinship((matrix + matrix.T) / 2)
