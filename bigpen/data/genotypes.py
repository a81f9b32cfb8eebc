"""Dosages in memory, and copies of scattered variants that tasks can read without the study."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigpen.arrays import Array
from bigpen.engine.scratch import Saved, Stacked
from bigpen.kernels.genotypes import call_totals, centre
from bigpen.stats.effects import Effects, inverse_root
from bigpen.stats.loci import unit_rows
from bigpen.storage.study import MISSING_CALL

SMALLEST_ALLELE_COUNT = 10
# Of a variant's sum of squares; if the covariates leave less, that is rounding error.
_ROUNDING_SHARE = 1e-5


class Genotypes:
    """Stored dosages (variants × samples), decoded on demand: centred, with missing ones at the mean."""

    def __init__(self, stored: Array, effects: Effects) -> None:
        self.stored = stored
        self._effects = effects
        called, total, *_, self._n_twos = call_totals(stored, 0, stored.shape[1])
        self._means = total / np.maximum(called, 1)

    def __len__(self) -> int:
        return len(self.stored)

    def centred(
        self, rows: slice | Array = slice(None), samples: slice = slice(None), dtype: Any = np.float32
    ) -> Array:
        start, stop, _ = samples.indices(self.stored.shape[1])
        means = self._means[rows]
        values = np.empty((len(means), stop - start), dtype)
        centre(self.stored[rows], means, start, values)
        return values

    def centred_at(self, rows: slice, samples: Array) -> Array:
        """The same in single precision, for scattered samples."""
        stored = self.stored[rows].take(samples, axis=1)
        values = np.empty(stored.shape, np.float32)
        centre(stored, self._means[rows], 0, values)
        return values

    def pieces(self, rows: slice = slice(None), dtype: Any = np.float32) -> Iterator[Array]:
        """The centred values on each of the effects' segments of samples."""
        return (self.centred(rows, samples, dtype) for _, samples in self._effects.segments)

    def columns(self, effect: int, rows: slice | Array = slice(None)) -> Array:
        """One effect's columns (variants × samples), adjusted for the covariates and of unit length."""
        return unit_rows(self._effects.columns(self.centred(rows), effect))

    def correlations(self, rows: Array, others: Array) -> Array:
        """Of some variants with others, once the covariates are taken from both."""
        both, places = np.unique(np.r_[rows, others], return_inverse=True)
        left, right = np.split(places, [len(rows)])
        basis = self._effects.basis.astype(np.float32)
        products = np.zeros((len(rows), len(others)), np.float32)
        squares = np.zeros(len(both))
        on_basis = np.zeros((len(both), len(basis)), np.float32)
        stored = Genotypes(self.stored[both], self._effects)
        for (_, samples), piece in zip(self._effects.segments, stored.pieces(), strict=True):
            products += piece[left] @ piece[right].T
            squares += np.einsum("vi,vi->v", piece, piece)
            on_basis += piece @ basis[:, samples].T
        products -= on_basis[left] @ on_basis[right].T
        adjusted = squares - np.einsum("vb,vb->v", on_basis, on_basis)
        scale = inverse_root(adjusted * (adjusted > _ROUNDING_SHARE * squares)).astype(np.float32)
        return np.clip(products * scale[left, None] * scale[right], -1, 1)

    def testable(self) -> Array:
        """Variants × effects: an interaction needs enough minor alleles both in its level and outside it."""
        effects = self._effects
        testable = np.ones((len(self), len(effects)), bool)
        if len(effects) == 1:
            return testable
        ends = zip(effects.bounds[:-1], effects.bounds[1:], strict=True)
        by_level = np.array([call_totals(self.stored, start, stop)[:2] for start, stop in ends])
        ploidy = np.full(len(self), 2)
        without_twos = self.stored[self._n_twos == 0]
        ploidy[self._n_twos == 0] = 1 + np.any((without_twos > 1) & (without_twos < MISSING_CALL), axis=1)

        def minor_alleles(called: Array, total: Array) -> Array:
            return np.minimum(total, ploidy * called - total)

        overall = by_level.sum(axis=0)
        if effects.is_numeric:
            testable[:, 1] = minor_alleles(*overall) >= 2 * SMALLEST_ALLELE_COUNT
        for level in range(1, len(by_level)):
            fewest = np.minimum(minor_alleles(*by_level[level]), minor_alleles(*(overall - by_level[level])))
            testable[:, level] = fewest >= SMALLEST_ALLELE_COUNT
        return testable


@dataclass(frozen=True)
class Gathered:
    """The stored dosages of some variants, which an earlier pass copied out of the study."""

    variants: Array  # ascending rows of the variant table
    places: Array  # where each lies in `stored`
    stored: Stacked

    @classmethod
    def of(cls, parts: Sequence[Saved[Any]], variants: Array) -> "Gathered":
        """From records with a field `stored`. `variants` names their rows, end to end; -1 skips one."""
        distinct, places = np.unique(variants, return_index=True)
        return cls(distinct[distinct >= 0], places[distinct >= 0], Stacked(parts, "stored"))

    def read(self, variants: Array) -> Array:
        return self.stored.take(self.places[np.searchsorted(self.variants, variants)])
