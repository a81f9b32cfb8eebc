"""Count, in the pass over the genome, how inflated each region's tests are."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from bigpen.arrays import Array
from bigpen.data.dataset import Dataset
from bigpen.data.inflation import check_inflation
from bigpen.data.ledger import Ledger
from bigpen.data.tiles import Reducer, Side, Stretch, Tile, stream_products, stretches
from bigpen.engine.scratch import Scratch, summed
from bigpen.jobs.gwas.panels import Responses, Sides, round_sides
from bigpen.kernels.scores import count_above
from bigpen.stats.effects import inverse_root
from bigpen.stats.inflation import NULL_MEDIAN, chance_inflation, inflation
from bigpen.storage.scales import REGION_SCALE

_DIAGNOSED_REGIONS = 3
_TASK_TILES = 16


@dataclass(frozen=True)
class MedianCounts:
    """By replicate, how many main effects exceed the null's median."""

    above: Array  # replicates × the columns of all region panels
    tested: Array  # replicates


class MedianCounter:
    """Fills `MedianCounts` from tiles of products."""

    def __init__(self, responses: Responses, n_replicates: int, freedom: int) -> None:
        self._columns = _region_columns(responses)
        self._limit = NULL_MEDIAN / freedom
        n_columns = max(span.stop for span in self._columns.values())
        self.counts = MedianCounts(
            np.zeros((n_replicates, n_columns), np.int32), np.zeros(n_replicates, np.int64)
        )

    def take(self, replicate: int, panel: int, products: Array, inverse_squares: Array) -> None:
        """Both arrays are of the main effect. Replicates past the counted ones are ignored."""
        if panel in self._columns and replicate < len(self.counts.tested):
            span = self._columns[panel]
            count_above(products, inverse_squares, self._limit, self.counts.above[replicate, span])
            if span.start == 0:
                self.counts.tested[replicate] += np.count_nonzero(inverse_squares)


def _region_columns(responses: Responses) -> dict[int, slice]:
    columns = {}
    start = 0
    for number, panel in enumerate(responses.panels):
        if panel.scale == REGION_SCALE:
            columns[number] = slice(start, start + panel.rows.size)
            start += panel.rows.size
    return columns


class _Counting(Reducer[tuple[int, int]]):
    """The reducer of a pass that does nothing else."""

    def __init__(self, counter: MedianCounter, sides: Sides, part: int, n_panels: int) -> None:
        self._counter = counter
        self._sides = sides
        self._part = part
        self._n_panels = n_panels

    def begin(self, tile: Tile) -> Iterator[tuple[tuple[int, int], Side]]:
        self._inverse_squares = (inverse_root(tile.grams[:, 0, 0]) ** 2).astype(np.float32)
        for replicate, panel in product(self._sides.replicates, range(self._n_panels)):
            yield (replicate, panel), self._sides.read(self._part, panel, replicate)

    def take(self, key: tuple[int, int], products: Array) -> None:
        self._counter.take(*key, products[0], self._inverse_squares)


def _count(shared: tuple[Dataset, Responses, Sides], stretch: Stretch) -> MedianCounts:
    dataset, responses, sides = shared
    counter = MedianCounter(responses, len(sides.replicates), dataset.cohort.degrees_of_freedom)
    stream_products(dataset, stretch.variants, _Counting(counter, sides, stretch.part, len(responses.panels)))
    return counter.counts


def count_over_genome(
    scratch: Scratch, dataset: Dataset, responses: Responses, n_permutations: int, seed: int
) -> MedianCounts:
    """The counts of the data and of each permutation, for a preset that has no screen of its own."""
    sides = round_sides(scratch, "permute", dataset, responses, range(n_permutations + 1), seed)
    tasks = stretches(dataset, _TASK_TILES)
    saved = scratch.run("screen", _count, (dataset, responses, sides), tasks, MedianCounts)
    return MedianCounts(summed(saved, "above"), summed(saved, "tested"))


def judge_inflation(dataset: Dataset, responses: Responses, counts: MedianCounts, ledger: Ledger) -> Array:
    """Warn if it is beyond chance. Returns that of each region's most inflated component, or NaN."""
    by_column = inflation(counts.above / np.maximum(1, counts.tested)[:, None])
    by_region = np.full(len(dataset.study.region_traits), np.nan)
    worst = {}
    for number, span in _region_columns(responses).items():
        panel = responses.panels[number]
        own = by_column[0, span].reshape(-1, len(panel))
        by_region[panel.regions] = own.max(axis=0)
        for place, region in enumerate(panel.regions.tolist()):
            worst[region] = responses.first_unit[number] + place, own[:, place].argmax()

    # A permutation that covers a part of the genome strays further than a whole one would.
    coverage = counts.tested[1:] / max(1, counts.tested[0])
    permuted = 1 + (by_column[1:].max(axis=1) - 1) * np.sqrt(coverage)
    by_chance = permuted.max(initial=chance_inflation(dataset.n_variants))
    highest = np.argsort(-by_region, kind="stable")[: min(_DIAGNOSED_REGIONS, len(worst))]

    def inflated_components() -> Array:
        return np.array(
            [responses.read(0, worst[region][0])[worst[region][1]] for region in highest.tolist()]
        )

    where = f"in the region {dataset.study.read('region_id')[highest[0]]}"
    check_inflation(
        dataset, float(by_region[highest[0]]), float(by_chance), where, inflated_components, ledger
    )
    return by_region
