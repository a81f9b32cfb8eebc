"""Designs: the big matrix, seen only through products and a few of its columns."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from bigpen.arrays import Array, spans
from bigpen.errors import InputError

TILE_BYTES = 32 * 2**20


class Design(Protocol):
    """A samples × columns matrix X. Arrays that go in and out have samples on their last axis."""

    shape: tuple[int, int]

    def correlate(self, residuals: Array) -> Array:
        """residuals @ X. Single precision will do: the solver checks close calls on `columns`."""
        ...

    def columns(self, indices: Array) -> Array:
        """X[:, indices].T as a fresh C-ordered float64 array."""
        ...


class MatrixDesign:
    """A NumPy array, or a chunked xarray, Dask or Zarr array that is read a tile of columns at a time.

    With `impute`, NaN stands for the column's mean, as missing genotypes do; otherwise it is an error.
    """

    def __init__(self, matrix: Any, *, impute: bool = False, tile_bytes: int = TILE_BYTES) -> None:
        self.matrix, self.impute = matrix, impute
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.in_memory = isinstance(matrix, np.ndarray) and not isinstance(matrix, np.memmap)
        self.width = max(1, tile_bytes // (8 * max(1, self.shape[0])))

    def _read(self, columns: slice | Array) -> Array:
        values = self.matrix[:, columns]
        if hasattr(values, "compute"):
            # Tasks are the one level of parallelism.
            values = values.compute(scheduler="synchronous")
        tile = np.array(np.asarray(values).T, dtype=float, order="C")
        if not np.isfinite(tile.sum()):
            bad = np.isinf(tile) if self.impute else ~np.isfinite(tile)
            if bad.any():
                column, sample = np.argwhere(bad)[0]
                raise InputError(
                    f"X contains NaN or infinity at row {sample}, column "
                    f"{np.arange(self.shape[1])[columns][column]}. Fill or remove such values first."
                )
            missing = np.isnan(tile)
            means = np.nansum(tile, axis=1) / np.maximum(1, (~missing).sum(axis=1))
            tile = np.where(missing, means[:, None], tile)
        return tile

    def tiles(self) -> Iterator[tuple[slice, Array]]:
        """Each tile's columns, and its values as columns × samples."""
        for span in spans(self.shape[1], self.width):
            yield span, self._read(span)

    def correlate(self, residuals: Array) -> Array:
        products = np.empty((len(residuals), self.shape[1]))
        for span, tile in self.tiles():
            products[:, span] = residuals @ tile.T
        return products

    def columns(self, indices: Array) -> Array:
        if self.in_memory:
            return self._read(indices)
        values = np.empty((len(indices), self.shape[0]))
        tile_of = indices // self.width
        for tile in np.unique(tile_of):
            wanted = np.flatnonzero(tile_of == tile)
            first, last = indices[wanted].min(), indices[wanted].max()
            values[wanted] = self._read(slice(int(first), int(last) + 1))[indices[wanted] - first]
        return values


class StandardizedDesign:
    """(X − mean) / scale under sample weights, never stored. A column that is constant there is zero."""

    def __init__(
        self, raw: MatrixDesign, weights: Array | None = None, *, center: bool = True, scale: bool = True
    ) -> None:
        self.raw, self.shape = raw, raw.shape
        share = np.full(raw.shape[0], 1 / raw.shape[0]) if weights is None else weights / weights.sum()
        self.mean, spread = np.zeros(raw.shape[1]), np.empty(raw.shape[1])
        for span, tile in raw.tiles():
            if center:
                self.mean[span] = tile @ share
                tile -= self.mean[span, None]
            spread[span] = np.sqrt(np.square(tile, out=tile) @ share)
        varies = spread > 1e-12 * np.abs(self.mean)
        self.inverse_scale = np.divide(1.0, spread if scale else 1.0, out=np.zeros_like(spread), where=varies)

    @cached_property
    def _single(self) -> Array:
        single = np.empty(self.shape[::-1], np.float32)
        for span, tile in self.raw.tiles():
            single[span] = self._standardize(tile, span)
        return single

    def _standardize(self, values: Array, columns: slice | Array) -> Array:
        values -= self.mean[columns, None]
        values *= self.inverse_scale[columns, None]
        return values

    def correlate(self, residuals: Array) -> Array:
        if self.raw.in_memory:
            return residuals.astype(np.float32) @ self._single.T
        products = self.raw.correlate(residuals)
        products -= np.outer(residuals.sum(axis=1), self.mean)
        products *= self.inverse_scale
        return products

    def columns(self, indices: Array) -> Array:
        return self._standardize(self.raw.columns(indices), indices)
