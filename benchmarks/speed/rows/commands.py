"""Whole commands at `adni` size on two workers, start-up and output included. Each runs once."""

from collections.abc import Iterator

import pandas as pd

import bigpen
from benchmarks import peers
from benchmarks.adni import measure, print_recovery, product_seconds
from benchmarks.large import HOME, adni_study, product_rate
from benchmarks.speed.harness import Bench, Comparison, Timing

SCAN_CHROMOSOME = "1"
PLINK_TRAITS = 400


def _against_products(title, measured, rate, target):
    products = Timing(
        f"its products at {rate / 1e9:.0f} GFLOP/s a core", [product_seconds(measured.record, rate)]
    )
    return Comparison(title, Timing("bigpen", [measured.seconds], measured.peak_bytes), [products], target)


def gwas(_bench: Bench) -> Iterator[Comparison]:
    adni_study()
    rate, measured = product_rate(), measure("gwas")
    measured.print_stages()
    print_recovery(HOME / "adni", HOME / "adni-gwas")
    yield _against_products("Default gwas, adni size, three effects", measured, rate, 0.1)


def _plink(bench: Bench, n_traits: int) -> Timing:
    """plink2 fits one trait after another, so its time on a few is scaled to all."""
    study = bigpen.open_study(adni_study())
    ids = pd.DataFrame(
        {"#FID": study["sample_id"].values.tolist(), "IID": study["sample_id"].values.tolist()}
    )
    traits = pd.DataFrame(study["trait_value"][:PLINK_TRAITS].values.T).add_prefix("t")
    covariates = pd.get_dummies(
        pd.read_csv(HOME / "adni/covariates.tsv", sep="\t").drop(columns="sample"), drop_first=True, dtype=int
    )
    for name, table in (("traits", traits), ("covariates", covariates)):
        ids.join(table).to_csv(bench.folder / name, sep="\t", index=False)
    command = [
        peers.plink2(),
        "--bfile",
        HOME / "adni/genotypes",
        "--chr",
        SCAN_CHROMOSOME,
        "--threads",
        2,
        "--memory",
        4000,
    ]
    command += [
        "--pheno",
        bench.folder / "traits",
        "--covar",
        bench.folder / "covariates",
        "--covar-variance-standardize",
    ]
    command += ["--glm", "hide-covar", "--pfilter", 1e-8, "--silent", "--out", bench.folder / "plink"]
    timing = bench.time_command("plink2", command, repeats=1, threads=2)
    timing.note = f"{timing.seconds[0]:.1f} s for {PLINK_TRAITS} traits, scaled to {n_traits:,}"
    timing.seconds = [timing.seconds[0] * n_traits / PLINK_TRAITS]
    return timing


def scan(bench: Bench) -> Iterator[Comparison]:
    adni_study()
    rate, measured = product_rate(), measure("scan", "--chromosomes", SCAN_CHROMOSOME)
    title = f"scan of {measured.record['counts']['tests']:.2g} pairs"
    comparison = _against_products(f"{title}, against the product rate", measured, rate, 0.7)
    yield comparison
    try:
        plink = _plink(bench, measured.record["counts"]["traits"])
    except peers.PeerUnavailable as reason:
        plink = Timing("plink2", note=str(reason))
    yield Comparison(f"{title}, against plink2 --glm", comparison.ours, [plink], 15)


ROWS = {"gwas": gwas, "scan": scan}
