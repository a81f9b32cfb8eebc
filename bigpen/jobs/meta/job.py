"""From several sites' summary statistics to pooled effects and discoveries."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigpen.arrays import Array
from bigpen.engine.budget import Needs, describe, require_disk
from bigpen.engine.cluster import open_engine
from bigpen.engine.folder import Run, open_run
from bigpen.engine.progress import messages
from bigpen.engine.scratch import Saved, Scratch, joined, summed
from bigpen.jobs.meta.consortium import PLACE, Consortium
from bigpen.jobs.meta.genes import Genes, screen_genes
from bigpen.jobs.meta.loci import find_loci
from bigpen.jobs.meta.screen import Screened, screen
from bigpen.jobs.meta.sites import align, open_sites, site_names
from bigpen.jobs.meta.store import Naming, site_columns, write_pooled_store
from bigpen.jobs.meta.tables import Labels, discovery_tables, variant_tables
from bigpen.jobs.meta.threshold import METHOD, Kinds, Threshold, set_threshold
from bigpen.jobs.run import Tables, publish_tables
from bigpen.notes import kept_warnings, log, warn
from bigpen.options.declare import as_files, takes_options
from bigpen.options.running import Running
from bigpen.options.sharing import Pooling
from bigpen.stats.error_rates import minus_log_chance
from bigpen.stats.inflation import INFLATION_MARGIN, chance_inflation, inflation
from bigpen.storage.result import Result, open_result
from bigpen.storage.sumstats import STORE, Summary, band_height

_BYTES_PER_BAND_CELL = 20
_DISK_BYTES_PER_BETA = 2.1
_CLIENT_BYTES_PER_VARIANT = 450
_OVERLAP_CORRELATION = 0.1
_OVERLAP_ERRORS = 4


def _check_sites(screened: list[Saved[Screened]], counts: pd.DataFrame, independent_share: float) -> Array:
    """Warn of sites that are inflated or seem to share samples, and return each one's inflation."""
    names = counts["site"].tolist()
    n_pairs = summed(screened, "n_pairs")[0]
    inflations = inflation(1 - summed(screened, "n_large")[0] / np.maximum(np.diagonal(n_pairs), 1))
    for name, value, n_variants in zip(names, inflations, counts["variants"], strict=True):
        if value > INFLATION_MARGIN * chance_inflation(int(n_variants * independent_share)):
            warn(
                f"The scores of {name} are inflated ({value:.2f}). Unless true effects span the genome, run "
                "`sumstats` there with --ancestry-pcs or --kinship: the threshold does not allow for it."
            )
    # From how often two sites' z-scores have the same sign, which a few strong loci hardly change.
    correlations = np.sin(np.pi / 2 * summed(screened, "n_alike")[0] / np.maximum(n_pairs, 1))
    n_independent = np.minimum(n_pairs, counts["variants"].min()) * independent_share
    limits = _OVERLAP_CORRELATION + _OVERLAP_ERRORS / np.sqrt(np.maximum(n_independent, 1))
    for first, other in zip(*np.nonzero(np.triu(correlations > limits, 1)), strict=True):
        warn(
            f"The scores of {names[first]} and {names[other]} are correlated across the genome "
            f"({correlations[first, other]:.2f}). If they share samples, the p-values are too small."
        )
    return np.round(inflations, 3)


def _needs(run: Run, sites: Sequence[Summary]) -> tuple[Needs, int]:
    """The memory, and the variants of a band. Refuses a store that the disk cannot hold."""
    first = sites[0]
    n_variants = [site.n_variants for site in sites]
    size = (
        _DISK_BYTES_PER_BETA * first.n_effects * first.n_components * (sum(n_variants) + 2 * max(n_variants))
    )
    log.info("The pooled store will take about %s.", describe(size))
    require_disk(
        run.folder, size - sum(path.stat().st_size for path in run.work.rglob("*") if path.is_file())
    )
    n_columns = first.basis.n_columns
    height = band_height(n_columns + first.n_components)
    basis_bytes = 3 * first.basis.loading.nbytes
    task = _BYTES_PER_BAND_CELL * height * (n_columns + 512 * first.n_effects) + basis_bytes
    return Needs(task, _CLIENT_BYTES_PER_VARIANT * sum(n_variants) + basis_bytes), height


def _threshold_record(threshold: Threshold, fwer: float) -> dict[str, Any]:
    n_effective = threshold.effective_variants()
    p = float(np.exp(-minus_log_chance(np.array(threshold.least_evidence + np.log(n_effective)))))
    log.info(
        "A discovery needs p below about %.2g, from %s effective variants. %s",
        p,
        f"{n_effective:,.0f}",
        METHOD,
    )
    return {"method": METHOD, "fwer": fwer, "p": p, "effective_variants": round(n_effective)}


def _pool(
    run: Run, sites: list[Summary], build: str | None, fwer: float, running: Running
) -> tuple[Tables, dict[str, Any]]:
    """Write the store, and return the tables and the details of run.json."""
    names = site_names(sites)
    needs, height = _needs(run, sites)
    with open_engine(running, needs, [run.work, *(site.path for site in sites)]) as engine:
        scratch = Scratch(run.work, engine, run.stage)
        with run.stage("align"):
            aligned = align(sites, names)
            places = np.empty(aligned.rows.shape, PLACE)
            places["row"] = aligned.rows
            places["sign"] = aligned.signs
            consortium = Consortium(tuple(sites), scratch.keep_rows("places", places))
            columns = site_columns(consortium)
            genes = Genes.of(sites)
        with run.stage("pool"):
            naming = Naming(names, aligned.variants, build, columns)
            write_pooled_store(scratch, run.staging / STORE, consortium, naming, height)
        with run.stage("screen"):
            kinds = Kinds.of(consortium.basis, consortium.n_effects, len(genes.rows) > 0)
            threshold = set_threshold(scratch, consortium, kinds, fwer)
            screened = screen(scratch, consortium, threshold, height)
            hits = np.r_[
                joined(screened, "hits"), screen_genes(scratch, consortium, genes, threshold, height)
            ]
        with run.stage("loci"):
            loci = find_loci(scratch, consortium, threshold, hits, aligned.variants)

    labels = Labels(sites[0], names, aligned.variants, genes, columns["n_called"], columns["frequency"])
    tables = discovery_tables(labels, loci) | variant_tables(labels, joined(screened, "strength"))
    by_site = aligned.counts.copy()
    by_site.insert(1, "samples", [int(site.read("site_n", 0)) for site in sites])
    by_site["inflation"] = _check_sites(
        screened, by_site, threshold.effective_variants() / consortium.n_variants
    )
    counts = {
        "sites": len(sites),
        "samples": by_site["samples"].sum(),
        "variants": consortium.n_variants,
        "variants_at_every_site": np.count_nonzero(aligned.signs.all(axis=1)),
        "traits": len(consortium.basis.trait_scale),
        "regions": consortium.basis.n_regions,
        "genes": len(genes.rows),
        "discoveries": len(tables["discoveries"]),
    }
    lost = aligned.excluded.groupby(["kind", "reason"]).size().reset_index(name="count")
    details = {
        "build": build,
        "effects": sites[0].read("effect_id").tolist(),
        "counts": counts,
        "threshold": _threshold_record(threshold, fwer),
        "excluded": lost.to_dict("records"),
    }
    return tables | {"sites": by_site, "excluded": aligned.excluded}, details


@takes_options()
def meta(folders: Sequence[str | Path], out: str | Path, *, pooling: Pooling, running: Running) -> Result:
    """Pool several sites' summary statistics by inverse variance, and test them at the scales of `gwas`.

    Parameters
    ----------
    folders : list of path
        What `sumstats` wrote at each site, all with the same basis.
    out : path
        The folder for the results, which `export` also reads. The same call resumes there.

    Returns
    -------
    Result
        Its `discoveries` have their heterogeneity; the table "forest" has each site's part in them.

    Examples
    --------
    >>> result = bigpen.meta(["site-a", "site-b"], "pooled")  # doctest: +SKIP
    >>> result.discoveries[["lead_variant", "p_fwer", "heterogeneity_p"]]  # doctest: +SKIP
    """
    sites, build = open_sites(as_files(folders))
    settings = {"sites": [str(site.folder) for site in sites], **asdict(pooling)}
    data = [site.record["fingerprint"] for site in sites]
    with messages(running.quiet), open_run(out, "meta", settings, data, overwrite=running.overwrite) as run:
        if not run.finished:
            with kept_warnings() as warnings:
                tables, details = _pool(run, sites, build, pooling.fwer, running)
            as_text = "discoveries", "forest", "sites", "excluded"
            publish_tables(run, tables, as_text, {}, details | {"warnings": warnings})
            log.info("The results are in %s (discoveries: %d).", run.folder, len(tables["discoveries"]))
    return open_result(out)
