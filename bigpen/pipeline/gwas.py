"""The main job: a brain-wide GWAS, from a study to findings."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bigpen.engine.budget import Needs, require_disk
from bigpen.engine.checkpoints import load
from bigpen.engine.cluster import Resources
from bigpen.engine.folder import Run, open_run
from bigpen.engine.progress import messages
from bigpen.errors import require
from bigpen.io.notes import log
from bigpen.io.result import Result, open_result
from bigpen.io.study import Study, as_study
from bigpen.pipeline import finemap, loci, published
from bigpen.pipeline.cohort import choose_cohort
from bigpen.pipeline.finemap import FineMapping, fine_map
from bigpen.pipeline.genes import MOST_COMPONENTS, MOST_VARIANTS
from bigpen.pipeline.gwas_tables import fine_mapping_tables, selection_tables, write_maps
from bigpen.pipeline.labels import Labels
from bigpen.pipeline.ledger import Ledger
from bigpen.pipeline.outputs import publish_result
from bigpen.pipeline.prepare import prepared
from bigpen.pipeline.published import chromosome_bytes
from bigpen.pipeline.screen import screening_bytes
from bigpen.pipeline.select import select_loci
from bigpen.pipeline.settings import Analysis, Selection, as_record

# Dosages, adjusted columns and exact values of one locus, for each variant and sample.
_LOCUS_BYTES = 26
_CLIENT_BYTES_PER_CANDIDATE = 300


def _estimate_needs(study: Study, selection: Selection) -> tuple[Needs, int]:
    """The least memory, and about how much disk the checkpoints take."""
    n_samples, itemsize = study.n_samples, study.array("call_dosage").dtype.itemsize
    n_regions, tuning = len(study.region_traits), selection.tuning
    width = min(selection.components, max(map(len, study.region_traits)))
    n_units = n_regions * (selection.permutations + 1)
    n_candidates = n_units * (tuning.variant_candidates + tuning.gene_candidates)
    task = (
        max(screening_bytes(n_samples, itemsize), _LOCUS_BYTES * MOST_VARIANTS * n_samples)
        + 60 * n_candidates
    )
    if selection.is_published:
        sizes = np.minimum(
            study.read("gene_stop_variant") - study.read("gene_first_variant"), MOST_COMPONENTS
        )
        task = max(
            task, chromosome_bytes(n_samples, int(np.bincount(study.read("gene_contig"), sizes).max()))
        )
    client = 8 * n_regions * width * n_samples + _CLIENT_BYTES_PER_CANDIDATE * n_candidates
    gathered = min(study.n_variants, 30 * n_candidates) * n_samples * itemsize
    screened = (study.n_variants // 2048 + 1) * n_candidates * 40
    return Needs(task, client), 4 * n_units * width * n_samples + gathered + screened


def _method_constants(study: Study) -> dict[str, Any]:
    """What no flag sets, and the report's methods paragraph states."""
    return {
        "flank": study.attrs["flank"],
        "gene_components": MOST_COMPONENTS,
        "linked_r2": loci.LINKED_R2,
        "linked_bases": loci.LINKED_BASES,
        "published_threshold": published.FREQUENCY_THRESHOLD,
        "lasso_over_group": published.LASSO_OVER_GROUP,
        "fine_mapping_threshold": finemap.FREQUENCY_THRESHOLD,
        "fine_mapping_penalty": finemap.PENALTY,
        "proxy_r2": finemap.PROXY_R2,
    }


def _run(run: Run, study: Study, analysis: Analysis, selection: Selection, resources: Resources) -> None:
    needs, disk = _estimate_needs(study, selection)
    require_disk(run.folder, disk - sum(path.stat().st_size for path in run.work.glob("*/*.npz")))
    ledger = Ledger(study, facts={"method": _method_constants(study)})
    with prepared(run, ledger, analysis, choose_cohort(ledger, analysis), resources, needs) as (engine, job):
        holdout = job
        if selection.holdout:
            chosen, held_out = job.cohort.split(selection.holdout, selection.seed)
            job, holdout = job.with_cohort("selection", chosen), job.with_cohort("holdout", held_out)
            ledger.counts["held_out_samples"] = len(held_out)
        selected = select_loci(run, engine, job, selection, ledger)
        with run.stage("fine-map"):
            shared = FineMapping(job, holdout, selected.responses, selection.is_published)
            paths = engine.checkpointed(
                run.work / "fine-map", fine_map, shared, list(selected.loci[selected.passes])
            )
            labels = Labels(job)
            tables = selection_tables(labels, selected, selection)
            findings = tables["findings"]
            tables |= fine_mapping_tables(labels, findings, paths)
            if labels.has_voxels:
                shutil.rmtree(run.staging / "maps", ignore_errors=True)
                names = (
                    findings[["finding", "region", "effect", "lead_variant"]].astype(str).to_numpy().tolist()
                )
                engine.map(
                    "maps", write_maps, (study, run.staging / "maps"), list(zip(paths, names, strict=True))
                )
    ledger.counts["unconverged_fits"] += sum(
        int(load(path, "n_unconverged")["n_unconverged"]) for path in paths
    )
    if ledger.counts["unconverged_fits"]:
        ledger.warn(
            f"{ledger.counts['unconverged_fits']:,} resampled fit(s) did not converge, and count as is."
        )
    if selection.fwer is None and selection.fdr is None:
        ledger.warnings.append(
            "The published preset's error rate is uncalibrated: noise can pass its fixed threshold."
        )
        log.info("%s", ledger.warnings[-1])
    ledger.counts.update(findings=len(findings), associations=len(tables["associations"]))
    publish_result(run, ledger, tables, ("findings", "associations"))
    log.info(
        "%d finding(s) and %d association(s) are in %s.",
        len(findings),
        len(tables["associations"]),
        run.folder,
    )


def gwas(
    study: Any,
    out: str | Path,
    *,
    adjust: str | Sequence[str] = (),
    interact: str | None = None,
    reference: str | None = None,
    ancestry_pcs: int = 0,
    preset: str = "calibrated",
    resampling: str = "bootstrap",
    resamples: int = 100,
    permutations: int | None = None,
    fwer: float | None = None,
    fdr: float | None = None,
    holdout: float | None = None,
    components: int | None = None,
    seed: int = 0,
    maf: float = 0.01,
    max_missing: float = 0.05,
    hwe: float = 1e-6,
    max_sample_missing: float = 1.0,
    chromosomes: str | Sequence[str] = (),
    keep: str | Path | None = None,
    remove: str | Path | None = None,
    allow_heavy_filtering: bool = False,
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: str | Path | None = None,
    client: Any = None,
    quiet: bool = False,
    overwrite: bool = False,
) -> Result:
    """Find the loci that act on each region, then the traits and variants behind each finding.

    `study` is a path or what `open_study` returned; the keywords are the flags of `bigpen gwas`. The
    calibrated preset defaults to 20 permutations, 12 components and `fwer=0.05`. Calling it again resumes.
    """
    analysis = Analysis.from_arguments(locals())
    plan = {"resampling": resampling, "resamples": resamples, "holdout": holdout or 0.0, "seed": seed}
    selection = Selection.with_defaults(preset, permutations, components, fwer, fdr, **plan)
    source = as_study(study)
    require(
        "gene_id" in source or not selection.is_published,
        f"--preset published tests genes, and {source.path} has none. Ingest it again with --genes.",
    )
    data = [source.record["fingerprint"], analysis.file_stamps()]
    with (
        messages(quiet),
        open_run(out, "gwas", as_record(analysis, selection), data, overwrite=overwrite) as run,
    ):
        if not run.finished:
            _run(run, source, analysis, selection, Resources(workers, memory, scheduler, client, quiet))
    return open_result(out)
