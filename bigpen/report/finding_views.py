"""What a finding's figures show. Matplotlib and the page's script both draw from these."""

from dataclasses import dataclass

import numpy as np

from bigpen.arrays import Array
from bigpen.report.slices import Brain, Slice, voxel_indices
from bigpen.report.source import Columns, Source, minus_log10
from bigpen.report.style import NORMAL_95, short

GENE_LANES = 4
MOST_TRAITS = 15
_MOST_GENES = 16
_LETTER_WIDTH = 0.017  # as a share of the locus's width


@dataclass(frozen=True)
class Locus:
    """The variants around a finding, and the genes nearest to its lead."""

    limits: tuple[int, int]
    position: Array
    height: Array  # −log10 p
    r2: Array
    lead: int
    genes: list[tuple[str, int, int, int, int]]  # name, start, end, where its name is centred, lane
    n_genes: int  # within the limits, drawn or not
    credible: Array  # the indices of the credible set, if there is one


@dataclass(frozen=True)
class TraitEffects:
    """The lead variant's effect on the traits where it is clearest, clearest first."""

    names: list[str]
    beta: Array
    margin: Array  # half of the nominal 95 % interval
    selected: Array


@dataclass(frozen=True)
class BrainMap:
    """Slices through the clearest voxel, and the end of their colour scale."""

    slices: list[Slice]
    limit: float


def _place_genes(
    genes: Columns, low: int, high: int, lead: int
) -> tuple[list[tuple[str, int, int, int, int]], int]:
    inside = np.flatnonzero((genes["end"] >= low) & (genes["start"] <= high))
    distance = np.maximum(genes["start"] - lead, lead - genes["end"])[inside]
    lanes: list[list[tuple[float, float]]] = [[] for _ in range(GENE_LANES)]
    placed = []
    for gene in inside[np.argsort(distance, kind="stable")[:_MOST_GENES]]:
        name = short(genes["gene"][gene], 16)
        start = max(low, int(genes["start"][gene]))
        end = min(high, int(genes["end"][gene]))
        half = (len(name) + 1) * _LETTER_WIDTH * (high - low) / 2
        centre = min(max((start + end) / 2, low + half), high - half)
        left = min(start, centre - half)
        right = max(end, centre + half)
        for lane, taken in enumerate(lanes):
            if all(right < other_left or other_right < left for other_left, other_right in taken):
                taken.append((left, right))
                placed.append((name, start, end, round(centre), lane))
                break
    return placed, len(inside)


def locus_view(
    position: Array, height: Array, r2: Array, genes: Columns, lead_position: int, credible: Array
) -> Locus:
    position = position.astype(np.int64)
    r2 = r2.clip(0, 1)
    margin = max(1, int(np.ptp(position)) // 30)
    limits = max(0, int(position.min()) - margin), int(position.max()) + margin
    lead = int(np.argmax(np.where(position == lead_position, r2, -1)))
    return Locus(limits, position, height, r2, lead, *_place_genes(genes, *limits, lead_position), credible)


def loci(source: Source, findings: slice) -> list[Locus]:
    variants = source.by_owner("locus_variants", ("pos", "p_nominal", "r2"), findings)
    genes = source.by_owner("locus_genes", ("gene", "start", "end"), findings)
    return [
        locus_view(
            own["pos"], minus_log10(own["p_nominal"]), own["r2"], own_genes, lead, np.empty(0, np.int64)
        )
        for own, own_genes, lead in zip(variants, genes, source.findings["lead_pos"][findings], strict=True)
    ]


def z_scores(beta: Array, se: Array) -> Array:
    """Not finite where the data determine none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return beta / se


def _clarity(effects: Columns) -> Array:
    """|t|, or -1 where the data determine none."""
    return np.nan_to_num(np.abs(z_scores(effects["beta"], effects["se"])), nan=-1)


def trait_effects(source: Source, findings: slice) -> list[TraitEffects]:
    views = []
    for effects in source.by_owner("effects", ("trait", "beta", "se", "frequency"), findings):
        clarity = _clarity(effects)
        rows = np.argsort(-clarity, kind="stable")[: min(MOST_TRAITS, np.count_nonzero(clarity >= 0))]
        selected = effects["frequency"][rows] >= source.run["method"]["fine_mapping_threshold"]
        names = [short(name, 20) for name in effects["trait"][rows]]
        views.append(TraitEffects(names, effects["beta"][rows], NORMAL_95 * effects["se"][rows], selected))
    return views


def _brain_map(brain: Brain, voxels: Array, values: Array, clarity: Array) -> BrainMap:
    limit = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    return BrainMap(brain.slices(voxels, values, int(np.argmax(clarity))), limit)


def effect_maps(source: Source, brain: Brain, findings: slice) -> list[BrainMap]:
    return [
        _brain_map(brain, voxel_indices(effects), effects["beta"], _clarity(effects))
        for effects in source.by_owner("effects", (*"ijk", "beta", "se"), findings)
    ]


def scan_map(source: Source, brain: Brain) -> BrainMap:
    """Each voxel's smallest p-value, over all variants and effects."""
    best = source.columns("best_by_trait", *"ijk", "p")
    # Where a voxel is assigned once for each effect, the last assignment stays.
    order = np.argsort(-best["p"], kind="stable")
    height = minus_log10(best["p"][order])
    return _brain_map(brain, voxel_indices(best)[order], height, height)
