"""The first stages of every analysis: filters, ancestry and the cohort."""

from dataclasses import replace

import numpy as np

from bigpen.data.ancestry import ancestry_components
from bigpen.data.close_pairs import look_for_relatives
from bigpen.data.cohort import Cohort, build_cohort
from bigpen.data.dataset import Dataset
from bigpen.data.heritability import check_close_relatives
from bigpen.data.ledger import Ledger
from bigpen.data.relatives import Memory, relate, with_models
from bigpen.data.variants import filter_genotypes
from bigpen.engine.budget import Needs
from bigpen.engine.scratch import Scratch
from bigpen.notes import log
from bigpen.options.analysis import Analysis
from bigpen.storage.study import Study

_CLIENT_BYTES_PER_VARIANT = 130
_CLIENT_BYTES_PER_TRAIT = 150
# Reading holds a chunk's blocks, a frame made of them, and its decoded values beside the last chunk's.
_CHUNKS_IN_READING = 4
_MOST_HELD_OUT_GAPS = 0.5


def reading_bytes(study: Study) -> int:
    dosage = study.array("call_dosage")
    chunk_bytes = int(np.prod(dosage.chunks)) * dosage.dtype.itemsize
    return _CHUNKS_IN_READING * chunk_bytes


def with_preparation(needs: Needs, study: Study, related: Memory) -> Needs:
    """A job's own `needs`, plus what reading and describing the study takes."""
    tables = _CLIENT_BYTES_PER_VARIANT * study.n_variants + _CLIENT_BYTES_PER_TRAIT * study.n_traits
    task = max(needs.task + related.held, related.task) + reading_bytes(study)
    return Needs(task=task, client=max(needs.client, related.client) + tables)


def prepare(
    scratch: Scratch,
    study: Study,
    analysis: Analysis,
    cohort: Cohort,
    ledger: Ledger,
    *,
    is_split: bool = False,
) -> Dataset:
    """The dataset of the variants that pass, and of `cohort` less the samples that fail.

    With `is_split`, it lacks the null models for relatives, which `hold_out` makes for its two parts.
    """
    task_bytes = scratch.engine.task_bytes - reading_bytes(study) - Memory.of(analysis, cohort).held
    with scratch.stage("quality"):
        variants = filter_genotypes(scratch, study, analysis, np.sort(cohort.samples), task_bytes, ledger)
    ancestry = None
    if analysis.ancestry_pcs:
        with scratch.stage("ancestry"):
            ancestry = ancestry_components(scratch, study, variants, analysis.ancestry_pcs)
    cohort = build_cohort(study, analysis, variants.samples, ancestry)

    names = cohort.effect_names.tolist()
    n_imputed = len(variants) * len(cohort) - variants.read()["n_called"].sum(dtype=np.int64)
    log.info(
        "Analysing %s samples and %s variants (%s missing genotypes set to the mean). Effects: %s.",
        *(f"{count:,}" for count in (len(cohort), len(variants), n_imputed)),
        ", ".join(names),
    )
    ledger.state(effects=names, reference_level=str(cohort.reference) or None)
    if cohort.reference and analysis.reference is None:
        log.info("The reference level is %s, the first in order; --reference changes it.", cohort.reference)
    saved = scratch.keep("cohort", cohort)
    dataset = Dataset(study, variants, saved, analysis.max_trait_missing or 0.0, task_bytes)
    with scratch.stage("relatives"):
        if not analysis.has_relatives:
            look_for_relatives(scratch, study, variants, ledger)
            return dataset
        dataset = relate(scratch, dataset, analysis, ledger)
    if is_split:
        return dataset
    dataset = with_models(scratch, "decompose", dataset)
    check_close_relatives(scratch, dataset, ledger)
    return dataset


def hold_out(scratch: Scratch, dataset: Dataset, fraction: float, seed: int) -> tuple[Dataset, Dataset]:
    """The dataset of the samples for selection, and that of the held-out `fraction`."""

    def part(name: str, cohort: Cohort) -> Dataset:
        saved = scratch.keep(f"cohort-{name}", cohort)
        return with_models(scratch, f"decompose-{name}", replace(dataset, saved_cohort=saved))

    chosen, held_out = dataset.cohort.split(fraction, seed)
    # Chance may put more than its share of a trait's gaps among the held-out samples.
    allowed = _MOST_HELD_OUT_GAPS if dataset.max_trait_missing else 0.0
    return part("selection", chosen), replace(part("holdout", held_out), max_trait_missing=allowed)
