"""Figures along the genome."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bigpen.arrays import Array
from bigpen.report.heights import stream_heights
from bigpen.report.model_plots.axes import new_axes
from bigpen.report.source import Source, minus_log10
from bigpen.report.style import (
    ACCENT,
    EFFECT_STYLES,
    GREYS,
    LINEAR_HEIGHT,
    add_legend,
    compress_high_values,
    plain_axes,
    short,
)
from bigpen.storage.result import Result

MOST_REGIONS = 30
MOST_CHROMOSOMES = 30
_CELLS_ACROSS = 700
_HEIGHT_STEP = 0.07
_FREQUENCY_STEP = 0.004
_FEW_POINTS = 100
_PASSING = "#3d4652"
_MOST_VECTOR_POINTS = 1500
_MOST_LABELS = 12


class _Genome:
    """The chromosomes along an axis from 0 to 1."""

    def __init__(self, source: Source, ax: Axes) -> None:
        names, lengths = source.columns("contigs", "chrom", "length").values()
        self.names = names.tolist()
        gap = max(1.0, lengths.sum() * 0.1 / max(20, len(lengths)))
        edges = np.r_[0, np.cumsum(lengths + gap)]
        self._starts = (edges[:-1] + gap / 2) / edges[-1]
        self._base = 1 / edges[-1]
        ticks = {}
        free = -1.0
        for name, centre in zip(self.names, (edges[:-1] + edges[1:]) / 2 / edges[-1], strict=True):
            half = 0.006 * len(short(name, 10)) + 0.004
            if centre - half >= free:
                ticks[centre] = short(name, 10)
                free = centre + half
        ax.set_xticks(list(ticks), list(ticks.values()), parse_math=False)
        ax.tick_params(axis="x", length=0)
        ax.set(xlim=(-0.005, 1.005), xlabel="Chromosome")

    def place(self, contig: Array, position: Array) -> Array:
        return position * self._base + self._starts[contig]


def _distinct(x: Array, y: Array, step: float) -> Array:
    """The rows of the points that do not hide each other, where `step` is the least visible height."""
    heights = np.where(y > LINEAR_HEIGHT, LINEAR_HEIGHT * (1 + np.log(np.maximum(y, 1) / LINEAR_HEIGHT)), y)
    up = (heights / step).astype(np.int32)
    cells = np.full((_CELLS_ACROSS, up.max(initial=0) + 1), -1, np.int32)
    cells[(x * (_CELLS_ACROSS - 1)).astype(np.int32), up] = np.arange(len(x))
    return cells[cells >= 0]


def _scatter(ax: Axes, x: Array, y: Array, step: float, **style: Any) -> None:
    kept = _distinct(x, y, step)
    ax.scatter(x[kept], y[kept], linewidths=0, rasterized=len(kept) > _MOST_VECTOR_POINTS, **style)


def _scatter_effects(ax: Axes, source: Source, x: Array, y: Array, effect: Array, step: float) -> None:
    area = 34 if len(x) < _FEW_POINTS else 16
    for number, name in enumerate(source.effects):
        colour, marker = EFFECT_STYLES[number % len(EFFECT_STYLES)]
        own = effect == number
        if own.any():
            _scatter(
                ax, x[own], y[own], step, s=area, color=colour, marker=marker, label=short(name), zorder=3
            )


def _name_loci(ax: Axes, x: Array, y: Array, loci: pd.DataFrame) -> None:
    """The nearest gene, or the lead variant, of the strongest loci that have room for it."""
    shares = (ax.transScale + ax.transLimits).transform(np.c_[x, y])[:, 1]
    taken: list[tuple[float, float, float]] = []
    for row in range(min(len(loci), _FEW_POINTS)):
        name = short(loci["genes"].iloc[row].split(",")[0] or loci["lead_variant"].iloc[row], 14)
        half = 0.0045 * len(name) + 0.002
        place = min(max(x[row], half), 1 - half)
        above = shares - shares[row]
        hides_points = ((np.abs(x - place) < half) & (above > 0.015) & (above < 0.09)).any()
        is_free = all(abs(place - at) > half + room or abs(shares[row] - up) > 0.07 for at, up, room in taken)
        if is_free and not hides_points and len(taken) < _MOST_LABELS:
            offset: dict[str, Any] = {"xytext": (0, 5), "textcoords": "offset points", "ha": "center"}
            text = ax.annotate(name, (place, y[row]), size="small", parse_math=False, **offset)
            # In a crowded genome, a name lies over other loci's points.
            text.set_bbox({"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5})
            taken.append((place, shares[row], half))


def _draw_lines(ax: Axes, lines: dict[str, float]) -> None:
    for (name, height), dashes, colour in zip(lines.items(), ("--", ":"), (ACCENT, "black"), strict=False):
        ax.axhline(height, color=colour, linestyle=dashes, linewidth=1, label=name)


def _frequencies(source: Source, genome: _Genome, ax: Axes) -> None:
    contig = source.codes("loci", "chrom", genome.names)
    x = genome.place(contig, source.column("loci", "lead_pos"))
    y, passes = source.columns("loci", "frequency", "passes").values()
    ax.set(ylim=(-0.015, 1.12), yticks=np.linspace(0, 1, 6), ylabel="Selection frequency")
    for parity, grey in enumerate(GREYS):
        own = ~passes & (contig % 2 == parity)
        _scatter(ax, x[own], y[own], _FREQUENCY_STEP, s=11, color=grey)
    effect = source.codes("loci", "effect", source.effects)
    _scatter_effects(ax, source, x[passes], y[passes], effect[passes], _FREQUENCY_STEP)
    _draw_lines(ax, {} if source.threshold is None else {"threshold": source.threshold})
    _name_loci(ax, x[passes], y[passes], source.findings)


def _variants(source: Source, genome: _Genome, ax: Axes, threshold: float) -> tuple[Array, Array, Array]:
    """Draw the variants under `threshold`, and return the place, height and effect of the others."""
    grey = []
    passing = []
    for tests in stream_heights(source):
        x = genome.place(tests.contig, tests.position)
        passes = tests.height >= threshold
        passing.append(np.c_[x[passes], tests.height[passes], tests.effect[passes]])
        kept = np.flatnonzero(~passes)[_distinct(x[~passes], tests.height[~passes], _HEIGHT_STEP)]
        grey.append(np.c_[x[kept], tests.height[kept], tests.contig[kept] % 2])
    x, y, parity = np.concatenate([np.empty((0, 3)), *grey]).T
    for own, colour in enumerate(GREYS):
        _scatter(ax, x[parity == own], y[parity == own], _HEIGHT_STEP, s=7, color=colour)
    x, y, effect = np.concatenate([np.empty((0, 3)), *passing]).T
    return x, y, effect


def _pairs(source: Source, genome: _Genome, ax: Axes) -> None:
    p_max = source.settings["p_max"]
    lines = {f"p = {p_max:g}": float(minus_log10(p_max))}
    if source.p_threshold is None:
        lines["Bonferroni"] = float(minus_log10(source.bonferroni))
    else:
        lines["study-wide"] = source.p_threshold
    x, y, effect = _variants(source, genome, ax, float(minus_log10(p_max)))
    _scatter_effects(ax, source, x, y, effect, _HEIGHT_STEP)
    _draw_lines(ax, lines)
    compress_high_values(ax, max(y.max(initial=1), *lines.values()))
    ax.set(ylabel="−log₁₀ of the smallest p")


def _discoveries(source: Source, genome: _Genome, ax: Axes) -> None:
    threshold = source.p_threshold or 0.0
    x, y, _ = _variants(source, genome, ax, threshold)
    # Not coloured by effect: a main effect shows in every level too, and only discoveries tell them apart.
    _scatter(ax, x, y, _HEIGHT_STEP, s=7, color=_PASSING)
    found = source.discoveries
    places = genome.place(source.codes("discoveries", "chrom", genome.names), found["lead_pos"].to_numpy())
    heights = found["minus_log10_p"].to_numpy()
    _scatter_effects(
        ax, source, places, heights, source.codes("discoveries", "effect", source.effects), _HEIGHT_STEP
    )
    _draw_lines(ax, {"study-wide": threshold})
    compress_high_values(ax, max(y.max(initial=1), heights.max(initial=1), threshold))
    ax.set(ylabel="−log₁₀ p")
    _name_loci(ax, places, heights, found)


# By the first of these tables that a result has.
_MANHATTANS = {"discoveries": _discoveries, "loci": _frequencies, "pairs": _pairs}


def manhattan(result: Result | str | Path, ax: Axes | None = None) -> Axes:
    """Each variant's p-value along the genome, with the study-wide threshold.

    The published preset, and results of the first release, show each locus's selection frequency.

    Parameters
    ----------
    result : Result or path
        Of `gwas`, `scan` or `meta`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Examples
    --------
    >>> bigpen.plot.manhattan("results")  # doctest: +SKIP
    """
    source = Source(result)
    source.require_table("contigs", "manhattan")
    ax = plain_axes(ax)
    draw = next(own for table, own in _MANHATTANS.items() if source.has(table))
    draw(source, _Genome(source, ax), ax)
    add_legend(ax)
    return ax


def region_overview(result: Result | str | Path, ax: Axes | None = None) -> Axes:
    """Each region's best locus on each chromosome, and the number of findings there.

    Shows the 30 regions, and the 30 chromosomes, with the strongest loci.

    Parameters
    ----------
    result : Result or path
        Of `gwas`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Examples
    --------
    >>> bigpen.plot.region_overview("results")  # doctest: +SKIP
    """
    source = Source(result)
    source.require_table("loci", "region_overview")
    ax = new_axes(ax)
    measure = "frequency"
    title = "Highest frequency"
    darkest = 1.0
    if source.p_threshold is not None:
        measure = "minus_log10_p"
        title = "−log₁₀ p"
        darkest = 2 * source.p_threshold
    loci = source.columns("loci", "region", "chrom", measure, "passes")
    # The loci come strongest first, and so do these names.
    regions, strongest = (pd.unique(loci[name].astype(object)) for name in ("region", "chrom"))
    contigs = pd.Index(source.column("contigs", "chrom").tolist())
    if len(contigs) > MOST_CHROMOSOMES:
        contigs = contigs[contigs.isin(strongest[:MOST_CHROMOSOMES])]
    regions = pd.Index(regions[:MOST_REGIONS])
    row = regions.get_indexer(loci["region"].tolist())
    column = contigs.get_indexer(loci["chrom"].tolist())
    shown = (row >= 0) & (column >= 0)
    highest = np.zeros((max(1, len(regions)), max(1, len(contigs))))
    n_findings = np.zeros(highest.shape, int)
    np.maximum.at(highest, (row[shown], column[shown]), loci[measure][shown])
    np.add.at(n_findings, (row[shown], column[shown]), loci["passes"][shown])
    image = ax.imshow(highest, cmap="Blues", vmin=0, vmax=darkest, aspect="auto", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label=title, fraction=0.03, pad=0.02)
    for down, across in np.argwhere(n_findings):
        colour = "white" if highest[down, across] > 0.55 * darkest else "black"
        ax.text(
            across, down, n_findings[down, across], ha="center", va="center", color=colour, in_layout=False
        )
    names = [short(name, 12) for name in contigs]
    ax.set_xticks(range(len(names)), names, parse_math=False, rotation=90 * (len("".join(names)) > 60))
    ax.set_yticks(range(len(regions)), [short(name, 38) for name in regions], parse_math=False)
    ax.tick_params(length=0)
    ax.set(xlabel="Chromosome", ylabel="Region")
    return ax
