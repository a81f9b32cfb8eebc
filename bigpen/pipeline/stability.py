"""Step 2 of the calibrated preset: resampled fits on each unit's candidates, counted by locus."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from bigpen.arrays import Array, offsets, ranges, spans
from bigpen.engine.checkpoints import Arrays, Rows, load_joined
from bigpen.engine.tasks import Engine
from bigpen.pipeline.job import Genotypes, Job
from bigpen.pipeline.loci import LOCUS, link_blocks, summarise_loci
from bigpen.pipeline.screen import Candidates, Screening
from bigpen.solver.effects import Effects, inverse_root
from bigpen.solver.resampled import BlockDesign, fit_resamples

_TASK_SAMPLE_FITS = 4_000_000
_LOWEST_NULL_BEST = 0.5


@dataclass(frozen=True)
class _Shared:
    screening: Screening
    null_best: float
    screen_folder: Path
    gather_folder: Path


def resample_weights(job: Job, span: slice) -> Array:
    """Weights that sum to the number of samples, so that scores keep their scale."""
    counts = job.rows("resamples").read(span.start, span.stop).astype(np.float32)
    return counts * (counts.shape[1] / counts.sum(axis=1, keepdims=True))


def count_selections(
    job: Job, design: BlockDesign, response: Array, l1: Array, radius: Array, bytes_per_fit: int
) -> tuple[Array, int]:
    """Which blocks each resample selects (resamples × blocks), and how many fits did not converge."""
    n_resamples = job.rows("resamples").shape[0]
    selected, n_unconverged = np.zeros((n_resamples, len(radius)), bool), 0
    batch = max(1, job.task_bytes // (3 * (bytes_per_fit + 20 * response.size)))
    for span in spans(n_resamples, min(batch, 128)):
        fits = fit_resamples(design, response, resample_weights(job, span), l1, radius)
        selected[span.start + fits.fit, fits.block] = True
        n_unconverged += fits.n_unconverged
    return selected, n_unconverged


def variant_norms(columns: Array, response: Array) -> Array:
    """The norm of each adjusted column's scores, rounded so that identical variants tie."""
    scale = inverse_root(np.einsum("ij,ij->i", columns, columns, dtype=float))
    return np.round(np.linalg.norm(np.einsum("ij,kj->ik", columns, response), axis=1) * scale, 4)


def _gather(job: Job, variants: Array) -> Arrays:
    table = job.variants.read(variants[0], variants[-1] + 1)[variants - variants[0]]
    return {"stored": job.dosage_reader.read(table["index"]), "variants": table}


def _fit_unit(
    shared: _Shared, unit: int, blocks: Array, rows: Array, response: Array, open_rows: Callable[..., Rows]
) -> tuple[Array, int]:
    job, scale = shared.screening.job, shared.screening.scale
    effects, sizes = job.cohort.effects, blocks["size"].astype(np.int64)
    start = offsets(sizes)
    columns, lead_dosages = (
        np.empty((count, len(job.cohort)), np.float32) for count in (start[-1], len(blocks))
    )
    leads, lead_norms, lead_variants = blocks["first"].copy(), np.empty(len(blocks)), []
    for index, ((_, n_variants, effect, size, loading, task), row) in enumerate(
        zip(blocks.tolist(), rows, strict=True)
    ):
        stored = open_rows(shared.gather_folder, task, "stored").read(row, row + n_variants)
        loadings = open_rows(shared.screen_folder, task, "loadings").read(
            loading, loading + size * n_variants
        )
        loadings = loadings.reshape(size, n_variants)
        dosages = Genotypes(stored, effects).centred()
        adjusted = effects.columns(dosages, effect)
        columns[start[index] : start[index + 1]] = loadings @ adjusted
        # Variants that the guards barred have no loading.
        norms = variant_norms(adjusted, response) * loadings.any(axis=0)
        best = int(np.argmax(norms))
        leads[index] += best
        lead_norms[index], lead_dosages[index] = norms[best], dosages[best]
        lead_variants.append(
            open_rows(shared.gather_folder, task, "variants").read(row + best, row + best + 1)
        )

    freedom, is_gene = sizes * len(response), blocks["n_variants"] > 1
    squares = np.add.reduceat(
        (np.einsum("ij,kj->ik", columns, response).astype(float) ** 2).sum(axis=1), start[:-1]
    )
    scores = scale.score(np.sqrt(squares), freedom, is_gene)
    as_given = Effects(effects.multipliers[:1], np.array([0, len(job.cohort)]), effects.basis[:0])
    design = BlockDesign(columns, as_given, start[:-1], sizes, np.zeros_like(sizes))
    l1, radius = scale.penalties(freedom, is_gene, shared.null_best, shared.screening.tuning)
    selected, n_unconverged = count_selections(job, design, response, l1, radius, 0)
    locus = link_blocks(blocks, np.concatenate(lead_variants), lead_dosages)
    return summarise_loci(unit, blocks, locus, scores, leads, lead_norms, selected), n_unconverged


def _fit_units(shared: _Shared, units: slice) -> Arrays:
    job, responses = shared.screening.job, shared.screening.responses
    open_rows = cache(lambda folder, task, name: Rows(folder / f"{task}.npz", name))
    all_blocks, all_rows = (
        job.rows(name).read(units.start, units.stop) for name in ("candidates", "gathered")
    )
    loci, n_unconverged = [np.empty(0, LOCUS)], 0
    for unit, blocks, rows, response in zip(
        range(units.start, units.stop), all_blocks, all_rows, responses.read(units), strict=True
    ):
        used = np.flatnonzero(blocks["size"])
        if len(used):
            used = used[np.lexsort([blocks[name][used] for name in ("effect", "n_variants", "first")])]
            response = response[: responses.n_components[unit % responses.n_regions]]
            found, failed = _fit_unit(shared, unit, blocks[used], rows[used], response, open_rows)
            loci.append(found)
            n_unconverged += failed
    return {"loci": np.concatenate(loci), "n_unconverged": np.array([n_unconverged])}


def null_best_score(candidates: Candidates, n_replicates: int) -> float:
    """The median, over the permutations, of the study's best score. It sets the penalty."""
    best = candidates.scores.reshape(n_replicates, -1)[1:].max(axis=1)
    return round(max(_LOWEST_NULL_BEST, float(np.median(best))), 2)


def select_stably(engine: Engine, screening: Screening, candidates: Candidates, null_best: float) -> Arrays:
    """Every unit's loci, and the counts of fits that did not converge."""
    job, blocks = screening.job, candidates.blocks.copy()
    # Candidates lie all over the store, so one more pass gathers them where tasks can read single rows.
    rows, tasks = np.zeros(blocks.shape, np.int64), []
    for task in range(len(candidates.paths)):
        own = (blocks["task"] == task) & (blocks["size"] > 0)
        first = blocks["first"][own]
        needed = (
            np.unique(ranges(first, first + blocks["n_variants"][own]))
            if len(first)
            else np.zeros(1, np.int64)
        )
        rows[own] = np.searchsorted(needed, first)
        tasks.append(needed)
    job.save("candidates", rows=blocks)
    job.save("gathered", rows=rows)
    shared = _Shared(screening, null_best, candidates.paths[0].parent, job.work / "gather")
    engine.checkpointed(shared.gather_folder, _gather, job, tasks)
    size = int(np.clip(_TASK_SAMPLE_FITS // (len(job.cohort) * job.rows("resamples").shape[0]), 1, 50))
    return load_joined(
        engine.checkpointed(job.work / "stability", _fit_units, shared, spans(len(blocks), size))
    )
