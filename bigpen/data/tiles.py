"""The one loop that streams the products of variants and traits past a reducer."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from bigpen.arrays import Array, aligned_empty, spans
from bigpen.data.dataset import Dataset
from bigpen.data.genotypes import Genotypes
from bigpen.stats.effects import SEGMENT_SAMPLES, Effects
from bigpen.stats.products import Dosages, Rounded, multiply, round_columns
from bigpen.storage.study import Study

_TILE_CELLS = 2**25
_MOST_TILE_VARIANTS = 1024
_FEWEST_TILE_VARIANTS = 64
# So many dosages stay in the processor's cache in double precision.
_CACHED_CELLS = 2**17
# A segment of a tile in single and double precision.
_SEGMENT_BYTES_PER_CELL = 12

Key = TypeVar("Key", bound=Hashable)
# The trait side of a product. It is one set of columns, and for a numeric interaction a second: the same
# times that covariate. Columns must be free of the covariates, so that the genotypes need not be.
Side = Sequence[Rounded]


def make_side(
    columns: Array, effects: Effects, *, fine: bool, dither: np.random.Generator | None = None
) -> Side:
    """The side for `columns` (columns × samples); see `round_columns` for the keywords."""
    weighted = [columns * effects.multipliers[1].astype(columns.dtype)] if effects.is_numeric else []
    return [round_columns(each, effects.bounds, fine=fine, dither=dither) for each in (columns, *weighted)]


def tile_height(n_samples: int) -> int:
    """The variants of a tile: a power of two, as in the store's chunks. It does not depend on the budget."""
    fitting = int(np.clip(_TILE_CELLS // n_samples, _FEWEST_TILE_VARIANTS, _MOST_TILE_VARIANTS))
    return 1 << (fitting.bit_length() - 1)


def tile_bytes(study: Study, beyond: int = 0) -> int:
    """The memory of a tile that reaches so many variants `beyond` its own."""
    height = min(study.n_variants, tile_height(study.n_samples) + beyond)
    # The stored dosages as they are read, and their bytes for the product.
    whole = (2 * study.array("call_dosage").dtype.itemsize + 1) * study.n_samples
    return int(height * (whole + _SEGMENT_BYTES_PER_CELL * min(study.n_samples, SEGMENT_SAMPLES)))


@dataclass(frozen=True)
class Stretch:
    """Consecutive variants of one part of the genome: what one task streams."""

    part: int
    variants: slice


def stretches(dataset: Dataset, n_tiles: int) -> list[Stretch]:
    """The genome cut into stretches of up to `n_tiles` tiles."""
    length = n_tiles * tile_height(len(dataset.cohort))
    return [
        Stretch(number, slice(part.start + span.start, part.start + span.stop))
        for number, part in enumerate(dataset.parts)
        for span in spans(part.stop - part.start, length)
    ]


class Tile:
    """Some consecutive variants, ready to be multiplied. Its genotypes may reach past its `own` variants."""

    def __init__(self, dataset: Dataset, own: slice, stop: int) -> None:
        self.own = own
        self.n_own = own.stop - own.start
        # Neighbouring tiles have consecutive numbers.
        self.number = own.start // tile_height(len(dataset.cohort))
        self.effects = dataset.cohort.effects
        self.genotypes: Genotypes = dataset.genotypes(slice(own.start, stop))

    @cached_property
    def dosages(self) -> Dosages:
        return Dosages.of(self.genotypes.stored, self.effects.bounds)

    @cached_property
    def _cross_products(self) -> tuple[Array, Array]:
        height = max(1, _CACHED_CELLS // min(self.genotypes.stored.shape[1], SEGMENT_SAMPLES))
        parts = [
            self.effects.cross_products(self.genotypes.pieces(rows, np.float64))
            for rows in spans(len(self.genotypes), height)
        ]
        grams, on_basis = zip(*parts, strict=True)
        return np.concatenate(grams), np.concatenate(on_basis)

    @property
    def grams(self) -> Array:
        """Of each variant's adjusted effects, as variants × effects × effects."""
        return self._cross_products[0]

    @property
    def on_basis(self) -> Array:
        """What adjusting takes from each, as variants × effects × covariates."""
        return self._cross_products[1]

    def multiply(self, side: Side, out: Array) -> None:
        """Fill `out` (effects × the first variants × columns) with the centred effects times a side."""
        for rounded, part in zip(side, np.split(out, len(side)) if len(side) > 1 else [out], strict=True):
            multiply(self.dosages, rounded, part, slice(out.shape[1]))


class Reducer(ABC, Generic[Key]):
    """Keeps what it needs of each product. It is told of one tile at a time, in order."""

    def reach(self, own: slice) -> int:
        """One past the last variant that the tile of these variants must hold."""
        return int(own.stop)

    def n_rows(self, tile: Tile, _key: Key, /) -> int:
        """How many of the tile's variants meet the side with this key."""
        return tile.n_own

    @abstractmethod
    def begin(self, tile: Tile) -> Iterable[tuple[Key, Side]]:
        """The sides by which to multiply this tile, each with a key by which to know it again."""

    @abstractmethod
    def take(self, key: Key, products: Array) -> None:
        """Reduce the products of the centred effects with a side: effects × variants × columns.

        They are overwritten as soon as this returns.
        """

    def end(self, tile: Tile, /) -> None:
        """Called once all of a tile's products are taken."""


def stream_products(dataset: Dataset, variants: slice, reducer: Reducer[Key]) -> None:
    """Multiply `variants`, a tile at a time, by the reducer's sides."""
    buffer = np.empty(0, np.float32)
    for span in spans(variants.stop - variants.start, tile_height(len(dataset.cohort))):
        own = slice(variants.start + span.start, variants.start + span.stop)
        tile = Tile(dataset, own, reducer.reach(own))
        for key, side in reducer.begin(tile):
            shape = len(tile.effects), reducer.n_rows(tile, key), len(side[0])
            size = shape[0] * shape[1] * shape[2]
            if len(buffer) < size:
                buffer = aligned_empty((size + size // 4,), np.float32)
            products = buffer[:size].reshape(shape)
            tile.multiply(side, products)
            reducer.take(key, products)
        reducer.end(tile)
