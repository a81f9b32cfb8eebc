"""What a discovery's figures show. Matplotlib and the page's script both draw from these."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigpen.arrays import Array
from bigpen.report.finding_views import MOST_TRAITS, BrainMap, Locus, TraitEffects, locus_view, z_scores
from bigpen.report.slices import Brain, voxel_indices
from bigpen.report.source import Source
from bigpen.report.style import NORMAL_95, short
from bigpen.report.surface import Cortex

QUANTILES = ("q05", "q25", "median", "q75", "q95")
# So that a few noisy voxels do not wash out a map.
_COLOURED_PERCENTILE = 99.5


@dataclass(frozen=True)
class Boxes:
    """A trait's spread among the samples of each genotype, within each level of an interaction."""

    trait: str
    levels: list[str]
    genotypes: list[str]
    counts: Array
    quantiles: Array  # boxes × QUANTILES; NaN for a group too small to show


@dataclass(frozen=True)
class Forest:
    """Each site's effect, and last the pooled one."""

    names: list[str]
    beta: Array
    margin: Array


class EffectViews:
    """Each discovery's effect on all traits, in the form that suits the study."""

    def __init__(self, source: Source, meshes: Sequence[str | Path] = ()) -> None:
        self._source = source
        self._cortex = Cortex(source, meshes) if meshes else None
        self._brain = Brain(source) if source.has_voxels else None
        if self._brain is not None:
            self._voxels = voxel_indices(source.columns("traits", *"ijk"))
        elif self._cortex is None:
            self._names = source.column("traits", "trait")

    def of(self, discoveries: slice) -> list[BrainMap | TraitEffects]:
        """For a range of discoveries, which is counted from 0."""
        maps = (self._source.array(f"map_{name}", discoveries) for name in ("beta", "se", "pattern"))
        return [self._view(*own) for own in zip(*maps, strict=True)]

    def _view(self, beta: Array, se: Array, pattern: Array) -> BrainMap | TraitEffects:
        z = z_scores(beta, se)
        known = np.flatnonzero(np.isfinite(z))
        limit = float(np.percentile(np.abs(beta[known]), _COLOURED_PERCENTILE)) if len(known) else 0.0
        if self._cortex is not None:
            return BrainMap(self._cortex.views(beta), limit or 1.0)
        if self._brain is not None and len(known):
            peak = int(np.argmax(np.abs(z[known]) * (pattern[known] != 0)))
            return BrainMap(self._brain.slices(self._voxels[known], beta[known], peak), limit or 1.0)
        rows = known[np.argsort(-np.abs(z[known]), kind="stable")[:MOST_TRAITS]]
        names = [short(self._names[row], 24) for row in rows]
        return TraitEffects(names, z[rows], np.full(len(rows), NORMAL_95), pattern[rows] != 0)


def discovery_loci(source: Source, discoveries: slice) -> list[Locus]:
    variants = source.by_owner(
        "discovery_variants", ("variant", "pos", "minus_log10_p_nominal", "r"), discoveries
    )
    genes = source.by_owner("discovery_genes", ("gene", "start", "end"), discoveries)
    sets = source.by_owner("credible_sets", ("variant",), discoveries)
    leads = source.discoveries["lead_pos"][discoveries]
    return [
        locus_view(
            own["pos"],
            own["minus_log10_p_nominal"],
            own["r"] ** 2,
            own_genes,
            lead,
            credible=np.flatnonzero(np.isin(own["variant"], credible["variant"])),
        )
        for own, own_genes, credible, lead in zip(variants, genes, sets, leads, strict=True)
    ]


def boxes(source: Source, discoveries: slice) -> list[Boxes]:
    views = []
    for groups in source.by_owner("by_genotype", ("trait", "level", "dosage", "n", *QUANTILES), discoveries):
        trait = short(groups["trait"][0], 24) if len(groups["trait"]) else ""
        levels = [short(level, 12) for level in groups["level"]]
        quantiles = np.column_stack([groups[name] for name in QUANTILES])
        views.append(Boxes(trait, levels, list(map(str, groups["dosage"])), groups["n"], quantiles))
    return views


def forests(source: Source, discoveries: slice) -> list[Forest]:
    pooled = source.discoveries[discoveries]
    sites = source.by_owner("forest", ("site", "beta", "se"), discoveries)
    return [
        Forest(
            [*(short(name, 24) for name in own["site"]), "Pooled"],
            np.r_[own["beta"], beta],
            NORMAL_95 * np.r_[own["se"], se],
        )
        for own, beta, se in zip(sites, pooled["beta"], pooled["se"], strict=True)
    ]
