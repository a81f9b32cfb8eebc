"""Read chosen rows and samples of a study's large arrays, a chunk at a time."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bigpen.arrays import Array
from bigpen.kernels.gather import copy_rows, gather_rows
from bigpen.storage.chunks import ChunkRows, is_framed
from bigpen.storage.stores import Store


@dataclass(frozen=True)
class _Piece:
    """The wanted samples that lie in one column of chunks."""

    column: int
    picked: Array  # where they lie in a chunk's rows
    positions: Array  # and where in the output's
    is_run: bool  # whether both are consecutive


class RowReader:
    """Rows of a variants × samples or traits × samples array, with the samples in a given order."""

    def __init__(self, store: Store, name: str, samples: Array) -> None:
        self._store = store
        self._name = name
        self._array = store.array(name)
        self._is_framed = is_framed(self._array)
        self._height, self._width = self._array.chunks
        self.dtype = self._array.dtype
        self.n_samples = len(samples)
        self._require_within(samples, axis=1)
        self._pieces = []
        columns, picked = np.divmod(samples, self._width)
        order = np.argsort(columns, kind="stable").astype(np.uint32)
        distinct, firsts = np.unique(columns[order], return_index=True)
        for column, positions in zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False):
            own = picked[positions].astype(np.uint32)
            is_run = bool((np.diff(own) == 1).all() and (np.diff(positions) == 1).all())
            self._pieces.append(_Piece(column, own, positions, is_run))

    def read(self, rows: Array) -> Array:
        """Rows × samples, as they are stored."""
        self._require_within(rows, axis=0)
        out = np.empty((len(rows), self.n_samples), self.dtype)
        bands, local = np.divmod(rows.astype(np.int64), self._height)
        for band in np.unique(bands).tolist():
            wanted = np.flatnonzero(bands == band)
            in_band = ChunkRows(local[wanted], (self._height, self._width), self.dtype)
            for piece in self._pieces:
                values, starts = self._decode(band, piece.column, in_band)
                if piece.is_run:
                    position = int(piece.positions[0])
                    copy_rows(values, starts + int(piece.picked[0]), out, wanted, position, len(piece.picked))
                else:
                    gather_rows(values, starts, piece.picked, out, wanted, piece.positions)
        return out

    def _require_within(self, indices: Array, axis: int) -> None:
        """The kernels check no index."""
        length = self._array.shape[axis]
        if len(indices) and not 0 <= indices.min() <= indices.max() < length:
            raise IndexError(f"Axis {axis} of {self._name} runs from 0 to {length - 1}.")

    def _decode(self, band: int, column: int, wanted: ChunkRows) -> tuple[Array, Array]:
        """Flat values that hold the `wanted` rows of one chunk, and where each of these starts in them."""
        if self._is_framed:
            key = self._array.metadata.encode_chunk_key((band, column))
            with suppress(OSError, ValueError, RuntimeError):
                return wanted.decode(self._store.path / self._name / key)
        # The store reads any other layout, and says what is wrong with a chunk that is lost or damaged.
        top = band * self._height
        left = column * self._width
        chunk = self._store.read(
            self._name, (slice(top, top + self._height), slice(left, left + self._width))
        )
        return chunk.ravel(), wanted.rows * chunk.shape[1]
