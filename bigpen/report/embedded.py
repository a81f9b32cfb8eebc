"""The data that the page's script lists and draws, in few bytes."""

from base64 import b64encode
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from bigpen.arrays import Array
from bigpen.report import finding_views
from bigpen.report.finding_views import BrainMap, Locus, TraitEffects
from bigpen.report.slices import Brain
from bigpen.report.source import Source
from bigpen.report.style import ANATOMY, LINKAGE, SIGNED

MOST_ROWS = 20_000
MOST_FIGURES = 3_000
_BATCH_ROWS = 2**19
_BATCH_FINDINGS = 500


def _rounded(values: Any) -> list[float | None]:
    """Four significant digits, and None for what JSON cannot hold."""
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in np.asarray(values).tolist()]


def _table(frame: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> list[dict[str, Any]]:
    """`columns` gives each one's heading, and its kind: text, whole, share or real."""
    return [
        {
            "name": name,
            "title": title,
            "kind": kind,
            "values": _rounded(frame[name]) if kind in ("share", "real") else frame[name].tolist(),
        }
        for name, (title, kind) in columns.items()
    ]


def findings_table(source: Source) -> list[dict[str, Any]]:
    findings = source.findings.assign(associations=np.diff(source.bounds("associations")))[:MOST_ROWS]
    columns = {
        "finding": ("#", "whole"),
        "region": ("Region", "text"),
        "effect": ("Effect", "text"),
        "chrom": ("Chr", "text"),
        "lead_pos": ("Position", "whole"),
        "lead_variant": ("Lead variant", "text"),
    }
    if len(source.run["effects"]) == 1:
        del columns["effect"]
    if (findings["genes"] != "").any():
        findings, columns["genes"] = (
            findings.assign(genes=findings["genes"].str.replace(",", ", ")),
            ("Genes", "text"),
        )
    columns["frequency"] = ("Frequency", "share")
    if source.settings["permutations"]:
        columns |= {"p_fwer": ("p (FWER)", "real"), "q_value": ("q", "real")}
    return _table(findings, {**columns, "associations": ("Associations", "whole")})


def pairs_table(source: Source) -> tuple[list[dict[str, Any]], int]:
    """A scan's best pair for each variant and effect, and how many such rows there are in all."""
    p = source.column("pairs", "p")
    variant, effect = (
        pd.factorize(source.column("pairs", name).astype(object))[0] for name in ("variant", "effect")
    )
    order = np.argsort(p, kind="stable")
    key = (variant * len(source.run["effects"]) + effect)[order]
    _, first, n_traits = np.unique(key, return_index=True, return_counts=True)
    shown = np.argsort(first)[:MOST_ROWS]
    columns = {
        "variant": ("Variant", "text"),
        "chrom": ("Chr", "text"),
        "pos": ("Position", "whole"),
        "effect": ("Effect", "text"),
        "trait": ("Best trait", "text"),
        "effect_allele": ("Allele", "text"),
        "beta": ("Beta", "real"),
        "se": ("SE", "real"),
        "p": ("p", "real"),
    }
    best = {name: source.column("pairs", name)[order[first[shown]]].tolist() for name in columns}
    frame = pd.DataFrame({**best, "traits": n_traits[shown]})
    return _table(frame, {**columns, "traits": ("Traits", "whole")}), len(first)


def _levels(shares: Array) -> str:
    """A byte for each value: 0 for NaN, and 1 to 255 for 0 to 1."""
    return b64encode(np.nan_to_num(1.5 + 254 * shares).astype(np.uint8).tobytes()).decode()


def _locus(view: Locus) -> dict[str, Any]:
    top = 1.08 * max(1.0, float(view.height.max()))
    low, high = view.limits
    return {
        "limits": view.limits,
        "top": round(top, 3),
        "x": np.rint((view.position - low) * 1000 / (high - low)).astype(int).tolist(),
        "y": _levels(view.height / top),
        "r2": _levels(view.r2),
        "lead": view.lead,
        "genes": view.genes,
        "nGenes": view.n_genes,
    }


def _traits(view: TraitEffects) -> list[Any]:
    return list(
        zip(view.names, _rounded(view.beta), _rounded(view.margin), view.selected.tolist(), strict=True)
    )


def _brain(view: BrainMap, planes: dict[str, int]) -> dict[str, Any]:
    """Findings share the anatomy, which collects in `planes`; each keeps only the box around its region."""
    slices = []
    for part in view.slices:
        rows, columns = np.nonzero(np.isfinite(part.values))
        top, left = (int(values.min()) if len(values) else 0 for values in (rows, columns))
        box = part.values[top : rows.max(initial=0) + 1, left : columns.max(initial=0) + 1]
        slices.append(
            {
                "title": part.title,
                "sides": part.sides,
                "size": np.round(part.size, 2).tolist(),
                "width": part.anatomy.shape[1],
                "plane": planes.setdefault(_levels(part.anatomy), len(planes)),
                "box": [left, top, box.shape[1]],
                "values": _levels(0.5 + box / (2 * view.limit)),
            }
        )
    return {"slices": slices, "limit": view.limit}


def _batches(bounds: Array) -> Iterator[slice]:
    """Ranges of findings whose rows fit in memory together."""
    start, count = 0, min(MOST_FIGURES, len(bounds) - 1)
    while start < count:
        stop = min(int(np.searchsorted(bounds, bounds[start] + _BATCH_ROWS)), start + _BATCH_FINDINGS, count)
        yield slice(start, stop)
        start = stop


def finding_figures(source: Source) -> dict[str, Any]:
    """What the script needs to draw the strongest findings."""
    brain = Brain(source) if source.has_voxels and len(source.findings) else None
    figures: list[dict[str, Any]] = []
    planes: dict[str, int] = {}
    for batch in _batches(source.bounds("effects")):
        if brain is None:
            own = [{"traits": _traits(view)} for view in finding_views.trait_effects(source, batch)]
        else:
            own = [_brain(view, planes) for view in finding_views.effect_maps(source, brain, batch)]
        frequencies = source.by_finding("effects", ("frequency",), batch)
        for figure, locus, effects in zip(own, finding_views.loci(source, batch), frequencies, strict=True):
            selected = effects["frequency"] >= source.run["method"]["fine_mapping_threshold"]
            figures.append(
                {**figure, "locus": _locus(locus), "selected": [int(selected.sum()), len(selected)]}
            )
    maps = {"signed": colormaps[SIGNED], "linkage": colormaps[LINKAGE], "anatomy": ANATOMY}
    palettes = {
        name: b64encode(bytes(4) + colours(np.linspace(0, 1, 255), bytes=True).tobytes()).decode()
        for name, colours in maps.items()
    }
    return {"figures": figures, "planes": list(planes), "palettes": palettes}
