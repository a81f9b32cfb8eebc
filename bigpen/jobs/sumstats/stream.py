"""The pass over the genotypes, in which each task writes its own bands of the store."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigpen.arrays import Array, spans
from bigpen.data.dataset import Dataset
from bigpen.data.tiles import Reducer, Side, Tile, make_side, stream_products, tile_bytes
from bigpen.engine.checkpoints import Rows
from bigpen.engine.scratch import Scratch, Stacked, joined
from bigpen.jobs.sumstats.columns import Columns
from bigpen.stats.pooling import estimators, mix_effects, precisions
from bigpen.stats.sketch import DRAWS
from bigpen.storage.stores import write
from bigpen.storage.study import Study
from bigpen.storage.sumstats import SCORE_STEP, band_height, create_banded, round_to_step

# The effect of a variant that only one sample carries is that sample's traits.
FEWEST_MINOR_ALLELES = 3
_SIDE_COLUMNS = 384
_TASK_OPERATIONS = 2e12
_MOST_TASK_BANDS = 4
_LARGEST_SCORE = 2**15 - 1

_Key = tuple[str, int]  # an array of the store, and the first of some columns


@dataclass(frozen=True)
class _Streaming:
    dataset: Dataset
    path: Path
    sources: dict[str, list[Stacked]]  # by array and part
    spreads: Array  # parts × components
    random_traits: Rows | None


@dataclass(frozen=True)
class Streamed:
    is_estimated: Array  # variants × effects
    is_private: Array


class _Band(Reducer[_Key]):
    """Fills the arrays of a band of variants, and writes them."""

    def __init__(self, shared: _Streaming, variants: slice) -> None:
        self._shared = shared
        self._variants = variants
        n_effects = len(shared.dataset.cohort.effects)
        height = variants.stop - variants.start
        self.grams = np.empty((height, n_effects, n_effects), np.float32)
        self._arrays = {"beta": np.empty((n_effects, height, shared.spreads.shape[1]), np.float32)}
        if shared.random_traits is not None:
            self._arrays["score"] = np.empty((n_effects, height, len(shared.sources["score"][0])), np.int16)
            self._arrays["sketch"] = np.empty((1, height, DRAWS), np.int16)
        table = shared.dataset.variants.read(variants)
        n_minor = 2 * table["n_called"] * np.minimum(table["frequency"], 1 - table["frequency"])
        self.is_private = np.rint(n_minor) < FEWEST_MINOR_ALLELES
        self.sides: list[tuple[_Key, Side]] = []
        self.spread = shared.spreads[0]

    def begin(self, tile: Tile) -> Iterable[tuple[_Key, Side]]:
        self._rows = slice(tile.own.start - self._variants.start, tile.own.stop - self._variants.start)
        grams = self.grams[self._rows]
        grams[:] = tile.grams
        grams[self.is_private[self._rows]] = 0
        if grams.shape[1] > 1:
            # Interactions are fitted together, so one that has too few minor alleles takes the others along.
            is_barred = ~tile.genotypes.testable().all(axis=1)
            grams[is_barred, 1:] = 0
            grams[is_barred, :, 1:] = 0
        precision = precisions(grams.astype(float))
        self._se = (1 / np.where(precision > 0, precision, np.nan)).astype(np.float32)[:, :, None]
        self._to_beta = estimators(grams.astype(float))
        root_freedom = np.sqrt(self._shared.dataset.cohort.degrees_of_freedom)
        self._to_score = self._to_beta * precision.T[:, :, None] * (root_freedom / SCORE_STEP)
        return self.sides

    def take(self, key: _Key, products: Array) -> None:
        name, start = key
        columns = slice(start, start + products.shape[2])
        target = self._arrays[name]
        if name == "beta":
            values = round_to_step(mix_effects(self._to_beta, products), self._se * self.spread[columns])
        else:
            values = mix_effects(self._to_score, products)[: len(target)]
            np.clip(np.rint(values, out=values), -_LARGEST_SCORE, _LARGEST_SCORE, out=values)
        target[:, self._rows, columns] = values

    def write(self) -> None:
        path = self._shared.path
        write(path, "gram", (0, self._variants), self.grams)
        write(path, "beta", (0, slice(None), self._variants), self._arrays["beta"])
        if "score" in self._arrays:
            write(path, "score", (slice(None), self._variants), self._arrays["score"])
            write(path, "sketch", self._variants, self._arrays["sketch"][0])


def _sides(shared: _Streaming, part: int) -> list[tuple[_Key, Side]]:
    """Estimates get 16 bits. For scores 8 are enough: they move z by about 0.01."""
    effects = shared.dataset.cohort.effects
    sides = [
        (
            (name, span.start),
            make_side(source[part].take(np.arange(span.start, span.stop)), effects, fine=name == "beta"),
        )
        for name, source in shared.sources.items()
        for span in spans(len(source[part]), _SIDE_COLUMNS)
    ]
    if shared.random_traits is not None:
        sides.append((("sketch", 0), make_side(shared.random_traits.read(0, DRAWS), effects, fine=False)))
    return sides


def _stream(shared: _Streaming, bands: list[slice]) -> Streamed:
    dataset = shared.dataset
    sides: dict[int, list[tuple[_Key, Side]]] = {}
    is_estimated = []
    is_private = []
    for variants in bands:
        band = _Band(shared, variants)
        for part, run in enumerate(dataset.parts):
            own = slice(max(run.start, variants.start), min(run.stop, variants.stop))
            if own.start < own.stop:
                if part not in sides:
                    sides = {part: _sides(shared, part)}
                band.sides = sides[part]
                band.spread = shared.spreads[part]
                stream_products(dataset, own, band)
        band.write()
        is_estimated.append(precisions(band.grams.astype(float)).T > 0)
        is_private.append(band.is_private)
    return Streamed(np.concatenate(is_estimated), np.concatenate(is_private))


def streaming_bytes(study: Study, n_effects: int, n_components: int, n_columns: int) -> int:
    """The memory of a task: its sides, a tile, and a band with the copy that is being compressed."""
    sides = min(n_effects, 2) * study.n_samples * (2 * n_components + n_columns + DRAWS + 8 * _SIDE_COLUMNS)
    band = n_effects * band_height(n_components + n_columns) * (4 * n_components + 2 * (n_columns + DRAWS))
    return sides + tile_bytes(study) + 2 * band


def write_statistics(
    scratch: Scratch,
    dataset: Dataset,
    path: Path,
    columns: Columns,
    spreads: Array,
    random_traits: Rows | None,
) -> Streamed:
    """Write beta and gram and, if there are `random_traits`, score and sketch."""
    n_effects = len(dataset.cohort.effects)
    sources = {"beta": columns.estimands} | ({"score": columns.responses} if columns.responses else {})
    sizes = {
        "sites": 1,
        "effects": n_effects,
        "terms": n_effects,
        "variants": dataset.n_variants,
        "draws": DRAWS,
    }
    sizes |= {"components": spreads.shape[1], "columns": len(columns.is_present)}
    n_columns = sizes["components"] + sizes["columns"]
    height = band_height(n_columns)
    # Creating the arrays again would empty the bands of an earlier attempt.
    if not (scratch.folder / "statistics").exists():
        for name in ("gram", *sources, *["sketch"] * (random_traits is not None)):
            create_banded(path, name, sizes, height)
    bands = spans(dataset.n_variants, height)
    count = int(
        np.clip(_TASK_OPERATIONS // (2 * height * n_columns * len(dataset.cohort)), 1, _MOST_TASK_BANDS)
    )
    shared = _Streaming(dataset, path, sources, spreads, random_traits)
    saved = scratch.run(
        "statistics", _stream, shared, [bands[span] for span in spans(len(bands), count)], Streamed
    )
    return Streamed(joined(saved, "is_estimated"), joined(saved, "is_private"))
