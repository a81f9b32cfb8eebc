"""Step 3: one pass over the genome, which tests every variant and gene at every scale."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bigpen.arrays import Array
from bigpen.data.carried import CarriedCovariates
from bigpen.data.dataset import Dataset
from bigpen.data.genes import MOST_COMPONENTS, GeneBlocks
from bigpen.data.tiles import (
    Reducer,
    Side,
    Stretch,
    Tile,
    stream_products,
    stretches,
    tile_bytes,
    tile_height,
)
from bigpen.engine.checkpoints import Rows
from bigpen.engine.scratch import Saved, Scratch
from bigpen.jobs.gwas.hits import HIT, TEST, clump_tests, with_fields
from bigpen.jobs.gwas.inflation import MedianCounter
from bigpen.jobs.gwas.method import Method
from bigpen.jobs.gwas.panels import Responses, Sides
from bigpen.jobs.gwas.scales import Strengths
from bigpen.kernels import scores
from bigpen.stats.effects import inverse_root
from bigpen.stats.error_rates import STRENGTH_BINS, count_strengths
from bigpen.storage.scales import GENE_SCALE, REGION_SCALE

_TASK_OPERATIONS = 4e11
_MOST_TASK_TILES = 16
_FEWEST_TASKS = 20
# Of the memory that a tile leaves, this share keeps sides from one tile to the next.
_HELD_SHARE = 0.9
_KNOTS = 1024
# Single precision must not lose a test at the floor.
_LIMIT_MARGIN = 1 - 1e-4


@dataclass(frozen=True)
class _Family:
    """What the panels of one scale and shape share."""

    scale: int
    depths: Array
    limits: Array  # the R² at the floor, for each depth
    gene_limits: Array  # sizes × depths
    steps: Array  # between the knots in R, for each depth
    knots: Array  # depths × _KNOTS strengths

    @classmethod
    def of(cls, scale: int, depths: Array, strengths: Strengths) -> "_Family":
        limits = strengths.statistic_at(strengths.floor, scale, 1, depths)
        sizes = np.maximum(1, np.arange(MOST_COMPONENTS + 1))[:, None]
        gene_limits = strengths.statistic_at(strengths.floor, GENE_SCALE, sizes, depths)
        steps = np.sqrt(strengths.statistic_at(STRENGTH_BINS[-1], scale, 1, depths)) / (_KNOTS - 1)
        knots = strengths.of((steps[:, None] * np.arange(_KNOTS)) ** 2, scale, 1, depths[:, None])
        return cls(
            scale,
            depths,
            (_LIMIT_MARGIN * limits).astype(np.float32),
            (_LIMIT_MARGIN * gene_limits).astype(np.float32),
            steps,
            knots,
        )


@dataclass(frozen=True)
class Screening:
    """What every pass over the genome shares."""

    dataset: Dataset
    responses: Responses
    strengths: Strengths
    genes: Rows  # the sorted (first, stop) of each gene block
    method: Method
    n_parts: int  # each permutation meets one in so many stretches


@dataclass(frozen=True)
class Screened:
    """One stretch's outcome."""

    hits: Array  # HIT records
    null: Array  # TEST records: the strongest of each permuted clump
    variants: Array  # the hits' leads and tags
    stored: Array  # their dosages
    best: Array  # variants × effects: the observed strength of each one's best test; NaN if it had none
    null_counts: Array  # the same under permutation, by `count_strengths`
    n_null_variants: Array  # summed over the permutations
    above_median: Array
    n_tested: Array


class _Screen(Reducer[tuple[int, int]]):
    """The reducer. A side's key is its replicate and panel."""

    def __init__(
        self, screening: Screening, sides: Sides, families: list[_Family], number: int, part: int
    ) -> None:
        self._screening = screening
        self._sides = sides
        self._families = families
        self._part = part
        self._genes = screening.genes.read(0, screening.genes.shape[0])
        self.replicates = [
            replicate
            for replicate in sides.replicates
            if replicate == 0 or (replicate + number) % screening.n_parts == 0
        ]
        self._carried = {
            replicate: CarriedCovariates(screening.dataset.cohort, sides.seed, replicate)
            for replicate in self.replicates
            if replicate
        }
        for_tile = tile_bytes(screening.dataset.study, beyond=screening.method.gene_variants)
        self._spare_bytes = _HELD_SHARE * (screening.dataset.task_bytes - for_tile)
        self._held: dict[tuple[int, int], Side] = {}
        n_counted = len(sides.replicates) if 0 in sides.replicates else 0
        self.counter = MedianCounter(screening.responses, n_counted, screening.strengths.freedom)
        self._rows = np.empty((0, scores.HIT_FIELDS), np.int64)
        self._values = np.empty(0, np.float32)

        n_effects = len(screening.dataset.cohort.effects)
        self.hits = [np.empty(0, HIT)]
        self.null = [np.empty(0, TEST)]
        self.variants = [np.empty(0, np.int64)]
        self.stored = [np.empty((0, len(screening.dataset.cohort)), screening.dataset.dosage_reader.dtype)]
        self.best = [np.empty((0, n_effects), np.float32)]
        self.null_counts = np.zeros(len(STRENGTH_BINS), np.int64)

    def _genes_in(self, own: slice) -> Array:
        first, stop = np.searchsorted(self._genes[:, 0], [own.start, own.stop])
        return self._genes[first:stop]

    def reach(self, own: slice) -> int:
        return int(self._genes_in(own)[:, 1].max(initial=own.stop))

    def n_rows(self, tile: Tile, key: tuple[int, int]) -> int:
        """Only genes reach past a tile's own variants, and they meet the regions alone."""
        _, panel = key
        return len(tile.genotypes) if self._families[panel].scale == REGION_SCALE else tile.n_own

    def begin(self, tile: Tile) -> Iterator[tuple[tuple[int, int], Side]]:
        lengths = inverse_root(np.einsum("vee->ve", tile.grams)) * tile.genotypes.testable()
        scale = np.ascontiguousarray(lengths.T, np.float32)
        self._inverse_squares = scale**2
        observed = np.ascontiguousarray(self._inverse_squares[:, : tile.n_own])
        spans = self._genes_in(tile.own) - tile.own.start
        self._blocks = GeneBlocks.of(tile, spans, scale, self._screening.method.gene_variance_share)
        # For each product: its key, whether it is of genes, and the kernel's rows and statistics.
        self._passed: list[tuple[int, int, bool, Array, Array]] = []
        for replicate in self.replicates:
            self._own_inverse_squares = observed
            if replicate:
                self._own_inverse_squares = observed * self._carried[replicate].gains(tile, observed)
            self._best = {
                id(own): (own, np.zeros((len(own.depths), *observed.shape), np.float32))
                for own in self._families
            }
            for panel in range(len(self._families)):
                yield (replicate, panel), self._side(replicate, panel)
            self._keep_best(replicate)

    def _side(self, replicate: int, panel: int) -> Side:
        if (replicate, panel) in self._held:
            return self._held[replicate, panel]
        side = self._sides.read(self._part, panel, replicate)
        n_bytes = sum(own.packed.nbytes for own in side)
        if n_bytes <= self._spare_bytes:
            self._spare_bytes -= n_bytes
            self._held[replicate, panel] = side
        return side

    def take(self, key: tuple[int, int], products: Array) -> None:
        replicate, panel = key
        family = self._families[panel]
        blocks = self._blocks
        most = max(products.size, len(blocks.sizes) * products.shape[2])
        if len(self._values) < most:
            self._rows = np.empty((most, scores.HIT_FIELDS), np.int64)
            self._values = np.empty(most, np.float32)
        out = self._rows, self._values
        best = self._best[id(family)][1]
        count = scores.score_variants(
            products, self._own_inverse_squares, family.depths, family.limits, best, *out
        )
        self._note(key, False, count)
        self.counter.take(replicate, panel, products[0], self._own_inverse_squares[0])
        if family.scale == REGION_SCALE and len(blocks.sizes):
            described = blocks.spans, blocks.effects, blocks.sizes, blocks.tags, blocks.whitening
            count = scores.score_genes(
                products, self._inverse_squares, *described, family.depths, family.gene_limits, *out
            )
            self._note(key, True, count)

    def _note(self, key: tuple[int, int], of_genes: bool, count: int) -> None:
        if count:
            self._passed.append((*key, of_genes, self._rows[:count].copy(), self._values[:count].copy()))

    def _keep_best(self, replicate: int) -> None:
        """Turn each variant's best R² in every family into its one best strength."""
        is_tested = self._own_inverse_squares > 0
        strengths = np.full(is_tested.size, -np.inf)
        for family, best in self._best.values():
            for level, r_squared in enumerate(best.reshape(len(best), -1)):
                scores.raise_strengths(r_squared, family.knots[level], family.steps[level], strengths)
        if replicate:
            self.null_counts += count_strengths(strengths[is_tested.ravel()])
            return
        is_far = np.isposinf(strengths)
        strengths[is_far] = -np.inf
        for family, best in self._best.values() if is_far.any() else ():
            r_squared = best.reshape(len(best), -1)[:, is_far]
            exact = self._screening.strengths.of(r_squared, family.scale, 1, family.depths[:, None])
            strengths[is_far] = np.maximum(strengths[is_far], exact.max(axis=0))
        self.best.append(np.where(is_tested, strengths.reshape(is_tested.shape), np.nan).T.astype(np.float32))

    def _tests(self, first_variant: int) -> Array:
        """What passed in this tile, as TEST records."""
        responses = self._screening.responses
        replicates, panels, of_genes, parts, statistics = zip(*self._passed, strict=True)
        counts = [len(part) for part in parts]
        rows = np.concatenate(parts)
        panel = np.repeat(panels, counts)
        is_gene = np.repeat(of_genes, counts)
        gene = rows[is_gene, scores.HIT_BLOCK]

        tests = np.zeros(len(rows), TEST)
        tests["replicate"] = np.repeat(replicates, counts)
        tests["unit"] = responses.first_unit[panel] + rows[:, scores.HIT_UNIT]
        tests["region"] = responses.unit_regions[tests["unit"]]
        tests["depth"] = np.concatenate(
            [
                self._families[own].depths[part[:, scores.HIT_LEVEL]]
                for own, part in zip(panels, parts, strict=True)
            ]
        )
        tests["scale"] = np.where(is_gene, GENE_SCALE, np.array([own.scale for own in self._families])[panel])
        tests["effect"] = rows[:, scores.HIT_EFFECT]
        tests["lead"] = first_variant + rows[:, scores.HIT_LEAD]
        tests["block"] = rows[:, scores.HIT_BLOCK]
        tests["first"] = tests["lead"]
        tests["stop"] = tests["lead"] + 1
        tests["size"] = 1
        tests["first"][is_gene] = first_variant + self._blocks.spans[gene, 0]
        tests["stop"][is_gene] = first_variant + self._blocks.spans[gene, 1]
        tests["size"][is_gene] = self._blocks.sizes[gene]
        strengths = self._screening.strengths
        tests["strength"] = strengths.of(
            np.concatenate(statistics), tests["scale"], tests["size"], tests["depth"]
        )
        return tests

    def end(self, tile: Tile) -> None:
        if not self._passed:
            return
        heads = clump_tests(tile, self._tests(tile.own.start), self._screening.method.linked_r2)
        self.null.append(heads[heads["replicate"] > 0])
        hits = with_fields(heads[heads["replicate"] == 0], HIT)
        hits["tags"] = hits["lead"][:, None]
        for index in np.flatnonzero(hits["scale"] == GENE_SCALE):
            size = hits["size"][index]
            hits["tags"][index, :size] = tile.own.start + self._blocks.tags[hits["block"][index], :size]
        needed = np.union1d(hits["lead"], hits["tags"])
        self.hits.append(hits)
        self.variants.append(needed)
        self.stored.append(tile.genotypes.stored[needed - tile.own.start])


def _screen(shared: tuple[Screening, Sides, list[_Family]], task: tuple[int, Stretch]) -> Screened:
    screening, sides, families = shared
    number, stretch = task
    screen = _Screen(screening, sides, families, number, stretch.part)
    stream_products(screening.dataset, stretch.variants, screen)
    n_variants = stretch.variants.stop - stretch.variants.start
    return Screened(
        hits=np.concatenate(screen.hits),
        null=np.concatenate(screen.null),
        variants=np.concatenate(screen.variants),
        stored=np.concatenate(screen.stored),
        best=np.concatenate(screen.best),
        null_counts=screen.null_counts,
        n_null_variants=np.array(n_variants * np.count_nonzero(screen.replicates)),
        above_median=screen.counter.counts.above,
        n_tested=screen.counter.counts.tested,
    )


def genome_operations(dataset: Dataset, responses: Responses) -> float:
    """The multiplications and additions of one replicate over the whole genome."""
    return 2.0 * dataset.n_variants * len(dataset.cohort) * responses.n_columns


def screen(scratch: Scratch, name: str, screening: Screening, sides: Sides) -> list[Saved[Screened]]:
    """Test the replicates of `sides`, in the stage `name`. The outcomes are in the genome's order."""
    dataset = screening.dataset
    shapes = [(panel.scale, panel.depths) for panel in screening.responses.panels]
    by_shape = {shape: _Family.of(shape[0], np.array(shape[1]), screening.strengths) for shape in set(shapes)}
    n_tiles = dataset.n_variants / tile_height(len(dataset.cohort))
    tile_operations = genome_operations(dataset, screening.responses) / n_tiles
    per_task = min(n_tiles / _FEWEST_TASKS, max(_MOST_TASK_TILES / 2, _TASK_OPERATIONS / tile_operations))
    tasks = list(enumerate(stretches(dataset, int(np.clip(per_task, 1, _MOST_TASK_TILES)))))
    return scratch.run(
        name, _screen, (screening, sides, [by_shape[shape] for shape in shapes]), tasks, Screened
    )
