"""Main and interaction effects of columns, computed without building interaction columns."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigpen.arrays import Array, spans

SEGMENT_SAMPLES = 8192


@dataclass(frozen=True)
class Effects:
    """Effect e of a column x is x · multipliers[e], less its projection on `basis`.

    Effect 0 is the main effect. For a factor, samples are sorted by level, level l spans
    bounds[l]:bounds[l + 1], and effect l > 0 is its indicator. For a number, there is one level.
    """

    multipliers: Array  # effects × samples
    bounds: Array
    basis: Array  # orthonormal rows that span the covariates

    def __len__(self) -> int:
        return len(self.multipliers)

    @property
    def is_numeric(self) -> bool:
        return len(self) > len(self.bounds) - 1

    @cached_property
    def segments(self) -> list[tuple[int, slice]]:
        """The tiles over samples: each one's level and span."""
        return [
            (level, slice(int(first + span.start), int(first + span.stop)))
            for level, (first, size) in enumerate(zip(self.bounds, np.diff(self.bounds), strict=False))
            for span in spans(size, SEGMENT_SAMPLES)
        ]

    def adjust(self, rows: Array) -> Array:
        """`rows` less their projection on the covariates."""
        basis = self.basis.astype(rows.dtype, copy=False)
        fitted = (rows @ basis.T) @ basis
        return np.subtract(rows, fitted, out=fitted)

    def columns(self, rows: Array, effect: int | Array) -> Array:
        """The adjusted columns of one effect, or of an effect for each row."""
        return self.adjust(rows * self.multipliers.astype(rows.dtype)[effect] if np.any(effect) else rows)

    def products(self, pieces: Iterable[Array], right: Array, out: Array | None = None) -> Array:
        """(rows · multipliers[e]) @ right.T for every effect, from one product per level.

        `pieces` yields the rows' values on each of `segments`, or is the rows themselves.
        """
        started = set()
        for (level, span), piece in zip(self.segments, self._cut(pieces), strict=True):
            if out is None:
                out = np.empty((len(self), len(piece), len(right)), piece.dtype)
            sides = {level: right[:, span]}
            if self.is_numeric:
                sides[1] = right[:, span] * self.multipliers[1, span].astype(right.dtype)
            for slot, side in sides.items():
                if slot in started:
                    out[slot] += piece @ side.T
                else:
                    np.matmul(piece, side.T, out=out[slot])
                    started.add(slot)
        assert out is not None
        for level in range(1, len(self.bounds) - 1):
            out[0] += out[level]
        return out

    def cross_products(self, pieces: Iterable[Array]) -> tuple[Array, Array]:
        """Each row's Gram matrix over its adjusted effects, and their loadings on the basis, in float64."""
        raw = loadings = np.zeros(1)
        for (_, span), piece in zip(self.segments, self._cut(pieces), strict=True):
            own_raw, own_loadings = self._in_segment(piece.astype(float, copy=False), span)
            raw = raw + own_raw
            loadings = loadings + own_loadings
        grams = raw - loadings @ loadings.transpose(0, 2, 1)
        # An effect that the covariates explain is left with rounding error only.
        alive = np.einsum("vee->ve", grams) > 1e-8 * np.einsum("vee->ve", raw)
        return grams * alive[:, :, None] * alive[:, None, :], loadings

    def _in_segment(self, piece: Array, span: slice) -> tuple[Array, Array]:
        """One segment's share of the Gram matrices before adjusting, and of the loadings."""
        basis = self.basis[:, span]
        if self.is_numeric:
            multipliers = self.multipliers[:, span]
            pairs = (multipliers[:, None] * multipliers).reshape(len(self) ** 2, -1)
            raw = (np.square(piece) @ pairs.T).reshape(-1, len(self), len(self))
            return raw, np.stack([piece @ (basis * row).T for row in multipliers], axis=1)
        # Within a level each multiplier is a constant, so one product serves every effect.
        constants = self.multipliers[:, span.start]
        raw = np.vecdot(piece, piece)[:, None, None] * np.outer(constants, constants)
        return raw, constants[:, None] * (piece @ basis.T)[:, None]

    def _cut(self, pieces: Iterable[Array]) -> Iterable[Array]:
        return (pieces[:, span] for _, span in self.segments) if isinstance(pieces, np.ndarray) else pieces


def inverse_root(squares: Array) -> Array:
    """1/√squares, and 0 where a column has no length."""
    return np.divide(1, np.sqrt(np.maximum(squares, 0)), out=np.zeros_like(squares), where=squares > 0)


def orthonormal_basis(rows: Array, tolerance: float = 1e-9) -> Array:
    """Orthonormal rows that span `rows` (rows × samples), less directions shorter than `tolerance`."""
    lengths = np.linalg.norm(rows, axis=1)
    is_real = lengths > tolerance * lengths.max(initial=0)
    _, singular, basis = np.linalg.svd(rows[is_real] / lengths[is_real, None], full_matrices=False)
    return basis[singular > tolerance]
