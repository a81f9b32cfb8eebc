"""`bigpen demo` and `bigpen simulate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bigpen.cli.declared import with_flags
from bigpen.cli.options import Seed
from bigpen.options.running import Resources, Running


@with_flags(Running)
def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to write it all.")] = Path("bigpen-demo"),
    seed: Seed = 0,
    **options: Any,
) -> None:
    """Simulate two sites, discover at one, replicate at the other, and compare with what was planted."""
    from bigpen.jobs.demo import run_demo

    overwrite = options.pop("overwrite")
    outcome = run_demo(folder, Resources(**options), seed, overwrite)
    planted = outcome.planted
    found = planted["discovery"].notna()
    words = {True: "yes", False: "no"}
    shown = planted.assign(
        region=planted["region"].replace("", "(all)"),
        found=found.map(words),
        replicated=planted["replicated"].map(words),
    )
    columns = [
        "region",
        "effect",
        "chrom",
        "gene",
        "extent",
        "found",
        "scale",
        "lead_variant",
        "p_fwer",
        "replicated",
    ]
    print(shown[columns].to_string(index=False, na_rep="", float_format="%.1e"))
    others = len(outcome.result.discoveries) - planted["discovery"].nunique()
    print(
        f"\nFound {found.sum()} of {len(planted)} planted signals in simulated data, and {others} other "
        f"discover{'y' if others == 1 else 'ies'}; {planted['replicated'].eq(True).sum()} of the planted "
        "ones replicate at the second site."
    )
    print(f"Report: {outcome.result.path / 'report.html'}")
    print(f"Replication: {outcome.replication.path / 'report.html'}")


@with_flags(Running, only=("quiet", "overwrite"))
def simulate(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write the files.")],
    size: Annotated[
        str, Option(metavar="tiny|demo|adni|biobank|population", help="The size of the study.")
    ] = "demo",
    signals: Annotated[int | None, Option(help="Signals to plant (default: 2 to 300, by size).")] = None,
    seed: Seed = 0,
    genotypes: Annotated[Path | None, Option(help="Real genotypes, in place of simulated ones.")] = None,
    atlas: Annotated[Path | None, Option(help="A real atlas, in place of a simulated one.")] = None,
    genes: Annotated[Path | None, Option(help="Real genes, in place of simulated ones.")] = None,
    **options: Any,
) -> None:
    """Write a simulated study with planted signals, as files for `bigpen ingest`."""
    from bigpen.simulate import write_study

    write_study(
        folder,
        size=size,
        signals=signals,
        seed=seed,
        genotypes=genotypes,
        atlas=atlas,
        genes=genes,
        **options,
    )
