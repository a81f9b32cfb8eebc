"""`bigpen gwas` and `bigpen scan`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import bigpen
from bigpen.cli.options import Memory, Out, Overwrite, Quiet, Scheduler, Seed, StudyPath, Workers

_MODEL, _SELECTION, _FILTERS = "Model", "Selection", "Filters"

Adjust = Annotated[
    str,
    Option(metavar="A,B", help="Covariates to adjust for. Text columns are factors.", rich_help_panel=_MODEL),
]
Interact = Annotated[
    str | None,
    Option(
        metavar="COLUMN",
        help="Also test interactions with this covariate, and adjust for it.",
        rich_help_panel=_MODEL,
    ),
]
Reference = Annotated[
    str | None,
    Option(
        metavar="LEVEL",
        help="Reference level of --interact (default: the first in order).",
        rich_help_panel=_MODEL,
    ),
]
AncestryPcs = Annotated[
    int,
    Option(
        metavar="K",
        help="Adjust for this many principal components of the genotypes.",
        rich_help_panel=_MODEL,
    ),
]
Maf = Annotated[
    float, Option(help="Lowest minor allele frequency; 0 turns it off.", rich_help_panel=_FILTERS)
]
MaxMissing = Annotated[
    float, Option(help="Largest share of missing calls for a variant.", rich_help_panel=_FILTERS)
]
Hwe = Annotated[
    float, Option(help="Lowest Hardy–Weinberg p-value; 0 turns it off.", rich_help_panel=_FILTERS)
]
MaxSampleMissing = Annotated[
    float, Option(help="Largest share of missing calls for a sample.", rich_help_panel=_FILTERS)
]
Chromosomes = Annotated[
    str, Option(metavar="1,2,X", help="Analyse only these chromosomes.", rich_help_panel=_FILTERS)
]
Keep = Annotated[
    Path | None, Option(help="Analyse only the samples listed in this file.", rich_help_panel=_FILTERS)
]
Remove = Annotated[
    Path | None, Option(help="Leave out the samples listed in this file.", rich_help_panel=_FILTERS)
]
AllowHeavyFiltering = Annotated[
    bool,
    Option(
        "--allow-heavy-filtering",
        help="Go on when a filter removes over half of the data.",
        rich_help_panel=_FILTERS,
    ),
]


def gwas(
    study: StudyPath,
    out: Out,
    adjust: Adjust = "",
    interact: Interact = None,
    reference: Reference = None,
    ancestry_pcs: AncestryPcs = 0,
    preset: Annotated[
        str,
        Option(
            metavar="calibrated|published",
            help="calibrated controls the error by permutation; published, from Li (2014), does not.",
            rich_help_panel=_SELECTION,
        ),
    ] = "calibrated",
    resampling: Annotated[
        str, Option(metavar="bootstrap|halves", help="How resamples are drawn.", rich_help_panel=_SELECTION)
    ] = "bootstrap",
    resamples: Annotated[
        int, Option(help="Resamples behind each selection frequency.", rich_help_panel=_SELECTION)
    ] = 100,
    permutations: Annotated[
        int | None,
        Option(
            help="Permutations that set the threshold (default: 20; published: none).",
            rich_help_panel=_SELECTION,
        ),
    ] = None,
    fwer: Annotated[
        float | None,
        Option(help="Accepted chance of any false finding (default: 0.05).", rich_help_panel=_SELECTION),
    ] = None,
    fdr: Annotated[
        float | None,
        Option(help="Accepted share of false findings, in place of --fwer.", rich_help_panel=_SELECTION),
    ] = None,
    holdout: Annotated[
        float | None,
        Option(
            metavar="FRACTION",
            help="Keep this share of samples out of selection, to estimate effects with valid p-values.",
            rich_help_panel=_SELECTION,
        ),
    ] = None,
    components: Annotated[
        int | None,
        Option(
            help="Principal components of each region (default: 12; published: 5).",
            rich_help_panel=_SELECTION,
        ),
    ] = None,
    seed: Seed = 0,
    maf: Maf = 0.01,
    max_missing: MaxMissing = 0.05,
    hwe: Hwe = 1e-6,
    max_sample_missing: MaxSampleMissing = 1.0,
    chromosomes: Chromosomes = "",
    keep: Keep = None,
    remove: Remove = None,
    allow_heavy_filtering: AllowHeavyFiltering = False,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
    overwrite: Overwrite = False,
) -> None:
    """Find the loci that act on each region, then the traits and variants behind them."""
    bigpen.gwas(**locals())


def scan(
    study: StudyPath,
    out: Out,
    p_max: Annotated[float, Option(help="Keep the pairs whose p-value is at most this.")] = 1e-8,
    adjust: Adjust = "",
    interact: Interact = None,
    reference: Reference = None,
    ancestry_pcs: AncestryPcs = 0,
    maf: Maf = 0.01,
    max_missing: MaxMissing = 0.05,
    hwe: Hwe = 1e-6,
    max_sample_missing: MaxSampleMissing = 1.0,
    chromosomes: Chromosomes = "",
    keep: Keep = None,
    remove: Remove = None,
    allow_heavy_filtering: AllowHeavyFiltering = False,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
    overwrite: Overwrite = False,
) -> None:
    """Test every trait against every variant by least squares."""
    bigpen.scan(**locals())
