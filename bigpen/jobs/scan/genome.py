"""Cut the scan into tasks, and join their outcomes."""

from itertools import product

import numpy as np

from bigpen.arrays import Array, ceil_div, spans
from bigpen.data.dataset import Dataset
from bigpen.data.ledger import Ledger
from bigpen.data.tiles import stretches, tile_height
from bigpen.data.traits import TRAIT
from bigpen.engine.scratch import Scratch
from bigpen.jobs.scan.marks import QUANTILES
from bigpen.jobs.scan.stretch import EXTREME, Scanned, Scanning, panel_traits, scan_stretch
from bigpen.options.selection import Pairs
from bigpen.stats.error_rates import TAIL_LOCI, NullCurve, genome_parts

_TASK_TRAIT_CELLS = 2**24
_FEWEST_TASK_PANELS = 8
# Each task prepares its traits again, so tasks are long unless that would leave too few of them.
_TASK_OPERATIONS = 4e12
_FEWEST_TASKS = 32
_TASK_TILES = (16, 128)
_SMALL_OPERATIONS = 1e11
_NULL_WINDOWS = 50
# The tail is fitted to no more than one window in so many, since a window holds one locus at most.
_WINDOWS_PER_TAIL_LOCUS = 6


def plan_scan(dataset: Dataset, transform: str, pairs: Pairs) -> Scanning:
    operations = 2.0 * dataset.n_variants * len(dataset.cohort) * dataset.study.n_traits
    return Scanning(
        dataset,
        transform,
        pairs.p_max,
        is_small=operations <= _SMALL_OPERATIONS,
        n_permutations=pairs.permutations,
        seed=pairs.seed,
        window=ceil_div(dataset.n_variants, _NULL_WINDOWS),
        n_parts=genome_parts(pairs.permutations, operations, counts_loci=False),
    )


def scan_genome(scratch: Scratch, scanning: Scanning) -> Scanned:
    """The outcome for all traits and variants."""
    dataset = scanning.dataset
    n_traits = dataset.study.n_traits
    n_samples = len(dataset.cohort)
    n_effects = len(dataset.cohort.effects)
    panel = panel_traits(n_samples)
    width = min(n_traits, panel * max(_FEWEST_TASK_PANELS, _TASK_TRAIT_CELLS // (panel * n_samples)))
    operations = min(_TASK_OPERATIONS, 2 * n_samples * n_traits * dataset.n_variants / _FEWEST_TASKS)
    n_tiles = int(np.clip(operations // (2 * n_samples * width * tile_height(n_samples)), *_TASK_TILES))
    tasks = list(product(spans(n_traits, width), stretches(dataset, n_tiles)))

    counts = np.zeros((n_effects, len(QUANTILES)), np.int64)
    trait_best = np.full((n_effects, n_traits), np.inf)
    variant_best = np.full((n_effects, dataset.n_variants), np.inf)
    about = np.empty(n_traits, TRAIT)
    extremes = np.empty(n_traits, EXTREME)
    n_missing = np.zeros(n_samples, np.int64)
    pairs = []
    null = []
    for (traits, stretch), saved in zip(
        tasks, scratch.run("scan", scan_stretch, scanning, tasks, Scanned), strict=True
    ):
        part = saved.load()
        counts += part.counts
        trait_best[:, traits] = np.minimum(trait_best[:, traits], part.trait_best)
        variant_best[:, stretch.variants] = np.minimum(variant_best[:, stretch.variants], part.variant_best)
        pairs.append(part.pairs)
        null.append(part.null)
        if stretch.variants.start == 0:
            about[traits] = part.about
            extremes[traits] = part.extremes
            n_missing += part.n_missing
    return Scanned(
        np.concatenate(pairs),
        counts,
        trait_best,
        variant_best,
        about,
        extremes,
        n_missing,
        np.concatenate(null),
    )


def null_curve(scanning: Scanning, null: Array, ledger: Ledger) -> NullCurve:
    """From NULL_BEST records. Its strengths are −ln p."""
    n_windows = ceil_div(scanning.dataset.n_variants, scanning.window)
    keys, place = np.unique(null["replicate"] * n_windows + null["window"], return_inverse=True)
    heights = np.zeros(len(keys))
    np.maximum.at(heights, place, null["minus_log_p"])
    n_tail = min(TAIL_LOCI, len(keys) // _WINDOWS_PER_TAIL_LOCUS)
    curve = NullCurve.fit(heights, len(keys) / n_windows, float(heights.min()), n_tail)
    if not curve.fits:
        ledger.remind(
            "The null's tail is not exponential, so study-wide p-values rest on the counted permutations, "
            "and the smallest are rough. More --permutations, or --transform ranks, sharpen them."
        )
    ledger.state(threshold_minus_log10_p=curve.threshold(0.05) / np.log(10))
    return curve
