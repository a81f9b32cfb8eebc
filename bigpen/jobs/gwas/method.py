"""Every constant that decides a result of `gwas` and that no flag sets. docs/statistics.md gives reasons."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigpen.data import carried
from bigpen.data.genes import MOST_COMPONENTS, MOST_VARIANTS
from bigpen.data.genotypes import SMALLEST_ALLELE_COUNT
from bigpen.stats import components, error_rates, loci, null_model, transforms
from bigpen.stats.error_rates import TAIL_LOCI

_LONGEST_RECORDED = 20


def _constants_of_statistics() -> dict[str, Any]:
    """Those that the shared statistics keep beside their code, as "module.name"."""
    return {
        f"{module.__name__.rpartition('.')[2]}.{name.strip('_').lower()}": np.asarray(value).tolist()
        for module in (carried, components, error_rates, loci, null_model, transforms)
        for name, value in vars(module).items()
        if name.isupper()
        and isinstance(value, int | float | np.ndarray)
        and np.size(value) <= _LONGEST_RECORDED
    }


@dataclass(frozen=True)
class Method:
    """The record reaches a run's fingerprint, and its run.json as "method"."""

    flank: int  # of genes, in bases; ingest sets it

    # Each scale's share of the study's error. Those that a study lacks go to the others.
    trait_share: float = 0.3
    region_share: float = 0.35
    gene_share: float = 0.1
    whole_share: float = 0.25

    # Single traits are tested up to a number in all; beyond it, as many parcels are.
    most_parcels: int = 4096
    most_parcels_of_large_scans: int = 1024
    large_genotype_cells: int = 50_000_000
    fewest_region_parcels: int = 12
    damped_components: int = 5  # of its region, in each voxel or parcel of a scan
    shallow_depths: tuple[int, ...] = (1, 5)  # a region's leading components that are also tested alone
    most_whole_components: int = 512
    # The whole study's components come from this many times as many of the regions', up to a number.
    sources_per_whole_component: int = 4
    most_whole_sources: int = 1024
    whole_depth_divisors: tuple[int, ...] = (16, 4, 1)
    # Components that fill the residual space would be the same under every permutation.
    freedom_per_component: int = 4
    gene_components: int = MOST_COMPONENTS
    gene_variants: int = MOST_VARIANTS
    gene_variance_share: float = 0.9
    interaction_allele_count: int = SMALLEST_ALLELE_COUNT

    # The screen keeps what about this many null variants reach, within these corrected p-values.
    screened_null_variants: int = 200
    screened_p: tuple[float, float] = (1e-3, 0.05)
    tail_loci: int = TAIL_LOCI
    # While the tail fits poorly, the permutations are multiplied, up to a cost in operations.
    permutation_growth: int = 4
    most_permutation_rounds: int = 3
    most_operations_for_last_round: float = 1e13

    linked_r2: float = 0.2
    # A stronger locus is conditioned on if degrees of freedom × r² reaches this.
    partner_chi_square: float = 10.0
    # A locus gets a frequency if it passes, or if no more null loci than this are expected above it.
    resampled_null_loci: float = 10.0
    loci_per_fit: int = 32
    other_loci_per_fit: int = 16

    fine_mapping_threshold: float = 0.8
    # In standard errors: a variant alone reaches the threshold for a trait at |z| of about 3.3.
    fine_mapping_penalty: float = 2.5
    fine_mapping_variants: int = 500
    fine_mapping_margin: int = 25
    # A variant votes if its test of the region has this p-value, or its test of some trait this |z|.
    voting_p: float = 1e-3
    voting_z: float = 4.0
    most_voters: int = 16
    proxy_r2: float = 0.95

    credible_level: float = 0.95
    credible_r2: float = 0.1
    credible_margin: int = 100
    credible_variants: int = 2000

    # The published preset (Li 2014).
    published_threshold: float = 0.75
    lasso_over_group: float = 10
    published_blocks_per_fit: int = 20
    published_gene_share: float = 0.3  # sets only the unit of its scores

    statistics: dict[str, Any] = field(default_factory=_constants_of_statistics)


def whole_depths(n_components: int, covered: int) -> list[int]:
    """How many of the whole study's components are tested together, beyond `covered` by a lone region."""
    depths = {n_components // divisor for divisor in Method.whole_depth_divisors}
    return sorted(depth for depth in depths if depth > covered)
