"""From a result and a second study to replication.tsv."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigpen.arrays import Array
from bigpen.data.alleles import VariantList, require_same_build
from bigpen.data.cohort import Cohort, choose_cohort
from bigpen.data.ledger import Ledger
from bigpen.engine.budget import Needs
from bigpen.engine.folder import Run
from bigpen.errors import require
from bigpen.jobs.replicate import overlap
from bigpen.jobs.replicate.proxies import choose_variants
from bigpen.jobs.replicate.scores import LEAST_HELD, TEST, Tested, estimate_patterns, score_bytes
from bigpen.jobs.run import opened, prepared, publish_result
from bigpen.notes import log, some
from bigpen.options.analysis import Analysis
from bigpen.options.declare import takes_options
from bigpen.options.running import Running
from bigpen.options.selection import DEFAULT_FWER
from bigpen.options.sharing import Replication
from bigpen.stats.error_rates import holm
from bigpen.storage.maps import require_same_space
from bigpen.storage.result import Result, open_result, open_store
from bigpen.storage.study import Study, as_study

_CLIENT_BYTES_PER_VARIANT = 400


def _open_discoveries(result: str | Path | Result) -> Result:
    found = result if isinstance(result, Result) else open_result(result)
    kind = found.run["kind"]
    require(kind == "gwas", f"{found.path} holds a {kind} result. Give the folder that `bigpen gwas` wrote.")
    require(
        "discoveries" in found.table_names,
        f"{found.path} has no patterns to replicate: it is from the published preset or from bigpen 0.1. Run "
        "`bigpen gwas` again with the calibrated preset.",
    )
    return found


def _place_traits(result: Result, study: Study) -> Array:
    """Each of the result's traits in the study, or -1."""
    require_same_build({str(result.path): result.run.get("build"), str(study.path): study.build})
    require_same_space(
        {str(result.path): open_store(result.path, "gwas").attrs, str(study.path): study.attrs}
    )
    names = result.table("traits")["trait"]
    own = study.read("trait_id").astype(object)
    places = pd.Index(own).get_indexer(names)
    require(
        (places >= 0).any(),
        f"{study.path} has none of the traits of {result.path}: {some(own)} against {some(names)}.",
    )
    return places


def _place_effects(result: Result, cohort: Cohort, ledger: Ledger) -> Array:
    """Each discovery's effect among the cohort's, or -1."""
    wanted = result.discoveries["effect"]
    effects = pd.Index(cohort.effect_names).get_indexer(wanted)
    reference = result.run["reference_level"] or ""
    require(
        not (effects > 0).any() or reference == str(cohort.reference),
        f"The interactions of {result.path} are against the level {reference}, and these would be against "
        f"{cohort.reference}. Give --reference {reference}.",
    )
    if (effects < 0).any():
        flags = f"--interact {result.run['settings']['interact']}"
        if reference:
            flags += f" --reference {reference}"
        ledger.warn(f"Discoveries of {some(wanted[effects < 0].unique())} are not tested. They need {flags}.")
    return effects


def _table(
    result: Result, chosen: pd.DataFrame, variants: VariantList, tests: Array, tested: Tested
) -> pd.DataFrame:
    rows = tests["discovery"]
    used = variants.take(tests["variant"])
    sign = chosen["sign"].to_numpy()[rows]
    beta = sign * tested.estimates["beta"]
    found = {
        "variant": used.name,
        "pos": used.position,
        "effect_allele": np.where(sign > 0, used.effect_allele, used.other_allele),
        "other_allele": np.where(sign > 0, used.other_allele, used.effect_allele),
        "r": chosen["r"].to_numpy()[rows],
        "n": tested.n,
        "beta": beta,
        "se": tested.estimates["se"],
        "p": np.where(beta > 0, tested.estimates["p"] / 2, 1 - tested.estimates["p"] / 2),
    }
    table = result.discoveries[["discovery", "effect", "chrom", "lead_variant"]].join(
        pd.DataFrame(found, index=rows)
    )
    for name in ("variant", "effect_allele", "other_allele"):
        table[name] = table[name].astype(object).fillna("")
    table["p_adjusted"] = holm(table["p"].to_numpy())
    table["replicated"] = table["p_adjusted"] <= DEFAULT_FWER
    table["pattern_held"] = pd.Series(tested.held.round(6), index=rows)
    causes = {
        "the study's model lacks this effect": (chosen["row"] >= 0) & (table["variant"] == ""),
        "the study lacks most of the pattern's traits": table["pattern_held"] < LEAST_HELD,
        "the effect cannot be estimated in these samples": (chosen["row"] >= 0) & table["p"].isna(),
    }
    notes = np.select(
        list(causes.values()), [f"not tested: {cause}" for cause in causes], chosen["note"].to_numpy(str)
    )
    return table.assign(note=notes.astype(object))


def _run(
    run: Run, result: Result, study: Study, analysis: Analysis, replication: Replication, running: Running
) -> None:
    places = _place_traits(result, study)
    ledger = Ledger(study)
    ledger.state(result=str(result.path))
    cohort = choose_cohort(study, analysis, ledger)
    effects = _place_effects(result, cohort, ledger)
    first_counts = result.run["counts"]
    client_bytes = (
        _CLIENT_BYTES_PER_VARIANT * (study.n_variants + first_counts["variants"]) + overlap.BLOCK_BYTES
    )
    client_bytes += overlap.BYTES_PER_SAMPLE * (study.n_samples + first_counts["samples"])
    needs = Needs(score_bytes(study.n_samples, len(places)), client_bytes)
    with prepared(run, study, analysis, cohort, running, needs, ledger) as (scratch, dataset):
        passed = dataset.variants.read()
        variants = VariantList.read(study, passed["frequency"], passed["index"])
        chosen = choose_variants(result, variants, str(study.path), replication.proxy_r2)
        with run.stage("overlap"):
            overlap.check_overlap(result, dataset, variants, replication.allow_overlap, ledger)
        rows = np.flatnonzero((chosen["row"] >= 0) & (effects >= 0))
        tests = np.empty(len(rows), TEST)
        tests["discovery"] = rows
        tests["variant"] = chosen["row"].to_numpy()[rows]
        tests["effect"] = effects[rows]
        with run.stage("patterns"):
            tested = estimate_patterns(scratch, dataset, result.path, places, tests, str(analysis.transform))
    table = _table(result, chosen, variants, tests, tested)
    n_tested = table["p"].notna().sum()
    n_replicated = table["replicated"].sum()
    n_proxies = table["note"].str.startswith("a proxy").sum()
    ledger.count(discoveries=len(table), tested=n_tested, proxies=n_proxies, replicated=n_replicated)
    publish_result(run, study, ledger, {"replication": table}, ["replication"])
    log.info(
        "Of %d discoveries, %d were tested and %d replicate. See %s.",
        len(table),
        n_tested,
        n_replicated,
        run.folder,
    )


@takes_options()
def replicate(
    result: str | Path | Result,
    study: Any,
    out: str | Path,
    *,
    analysis: Analysis,
    replication: Replication,
    running: Running,
) -> Result:
    """Test each discovery of `gwas` in a second study, on the one pattern of traits that it found.

    Parameters
    ----------
    result : path or Result
        What `gwas` wrote or returned, with the calibrated preset.
    study : path or xarray.Dataset
        The second study: other samples, with the same traits. `transform` defaults to the result's.
    out : path
        The folder for the results. The same call resumes there.

    Returns
    -------
    Result
        Its table "replication" has each discovery's effect and one-sided p-value.

    Examples
    --------
    >>> found = bigpen.replicate("results", "second.zarr", "replicated", adjust="age")  # doctest: +SKIP
    >>> found.table("replication")[["lead_variant", "variant", "beta", "p"]]  # doctest: +SKIP
    """
    discovered = _open_discoveries(result)
    second = as_study(study)
    analysis = analysis.with_defaults(transform=discovered.run["settings"]["transform"])
    with opened(
        out, "replicate", second, analysis, replication, running, discovered.run["fingerprint"]
    ) as run:
        if not run.finished:
            _run(run, discovered, second, analysis, replication, running)
    return open_result(out)
