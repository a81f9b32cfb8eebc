"""Choose the tests of the calibrated preset, and put them all on one scale of strength.

A test's *strength* is −ln p, less the logarithm of how many tests share one variant's error at its scale.
"""

from dataclasses import dataclass

import numpy as np

from bigpen.arrays import Array
from bigpen.data.components import Reduction, Regions, Whole, reduce_regions, reduce_study
from bigpen.data.dataset import Dataset
from bigpen.data.ledger import Ledger
from bigpen.engine.scratch import Saved, Scratch
from bigpen.jobs.gwas.method import Method, whole_depths
from bigpen.jobs.gwas.panels import (
    Panel,
    Responses,
    prepare_responses,
    region_panels,
    trait_panels,
    whole_panels,
)
from bigpen.options.selection import Selection
from bigpen.stats.tails import minus_log_p, statistic_at
from bigpen.storage.scales import GENE_SCALE, REGION_SCALE, SCALES


@dataclass(frozen=True)
class Reduced:
    """The traits as the tests see them."""

    regions: Regions
    widths: Array  # the components that each region is tested on
    whole: Saved[Whole] | None
    responses: Responses
    n_damped: int = 0  # see `Reduction`


def region_sizes(dataset: Dataset) -> Array:
    return np.array([len(traits) for traits in dataset.study.region_traits])


def most_components(dataset: Dataset, method: Method) -> int:
    return max(1, dataset.cohort.degrees_of_freedom // method.freedom_per_component)


def even_share(sizes: Array, total: int) -> int:
    """The least k for which taking up to k from each of `sizes` gives `total`, or all that there is."""
    ascending = np.sort(sizes)
    taken_before = np.cumsum(ascending) - ascending
    shares = np.ceil((total - taken_before) / np.arange(len(sizes), 0, -1))
    return int(min(shares.max(), ascending[-1]))


def kept_components(sizes: Array, width: int, n_whole: int, method: Method) -> int:
    """The most that a region keeps: the `width` that it is tested on, or more for the whole study's sake.

    An effect that is spread thinly over all regions leads in none of them.
    """
    n_sources = min(method.sources_per_whole_component * n_whole, method.most_whole_sources)
    return int(min(max(width, min(n_whole, even_share(sizes, n_sources))), sizes.max()))


def _parcels_per_region(dataset: Dataset, method: Method) -> int:
    is_large = dataset.n_variants * len(dataset.cohort) > method.large_genotype_cells
    is_scan = "trait_voxel" in dataset.study
    total = method.most_parcels_of_large_scans if is_scan and is_large else method.most_parcels
    return max(method.fewest_region_parcels, even_share(region_sizes(dataset), total))


def reduce_at_every_scale(
    scratch: Scratch, dataset: Dataset, transform: str, selection: Selection, method: Method, ledger: Ledger
) -> Reduced:
    """Steps 1 and 2: ranks, parcels, the regions' and the study's components, and equal leverage."""
    sizes = region_sizes(dataset)
    most = most_components(dataset, method)
    width = min(selection.components, most)
    n_whole = min(most, method.most_whole_components)
    kept = kept_components(sizes, width, n_whole, method)
    n_damped = method.damped_components if "trait_voxel" in dataset.study else 0
    reduction = Reduction(transform, kept, selection.seed, _parcels_per_region(dataset, method), n_damped)
    regions = reduce_regions(scratch, dataset, reduction, ledger)
    widths = np.minimum(regions.n_components, width)
    panels = trait_panels(regions) + region_panels(regions, widths, method.shallow_depths)

    # A lone region's own tests cover its leading components.
    covered = int(widths.max()) if np.count_nonzero(widths) == 1 else 0
    whole = None
    depths: list[int] = []
    if regions.n_components.sum() > covered:
        whole = reduce_study(scratch, dataset, regions, n_whole, selection.seed)
        depths = whole_depths(len(whole.field("eigenvalues")), covered)
    ledger.state(whole_depths=depths)
    ledger.count(parcels=regions.n_parcels.sum())
    responses = prepare_responses(
        scratch, dataset, panels + whole_panels(depths), regions, whole, robust=True
    )
    return Reduced(regions, widths, whole, responses, n_damped)


@dataclass(frozen=True)
class Strengths:
    """Turns statistics into strengths and back. A block of `size` variants meets `depth` responses."""

    costs: Array  # by scale: ln(tests for each variant / share of the error)
    freedom: int
    floor: float  # weaker tests are not kept

    @classmethod
    def of_study(cls, dataset: Dataset, panels: list[Panel], n_genes: int, method: Method) -> "Strengths":
        n_tests = np.zeros(len(SCALES))
        for panel in panels:
            n_tests[panel.scale] += len(panel) * len(panel.depths)
        n_tests[GENE_SCALE] = n_tests[REGION_SCALE] * n_genes / dataset.n_variants
        shares = np.array([method.trait_share, method.region_share, method.gene_share, method.whole_share])
        shares /= shares[n_tests > 0].sum()
        screened_p = np.clip(method.screened_null_variants / dataset.n_variants, *method.screened_p)
        costs = np.log(np.where(n_tests > 0, n_tests / shares, np.inf))
        return cls(costs, dataset.cohort.degrees_of_freedom, float(-np.log(screened_p)))

    def of(
        self, statistic: Array | float, scale: Array | int, size: Array | int, depth: Array | int
    ) -> Array:
        return minus_log_p(statistic, size, depth, self.freedom) - self.costs[scale]

    def statistic_at(
        self, strength: float, scale: Array | int, size: Array | int, depth: Array | int
    ) -> Array:
        return statistic_at(np.maximum(0, strength + self.costs[scale]), size, depth, self.freedom)
