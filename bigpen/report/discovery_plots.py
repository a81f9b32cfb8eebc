"""Figures of one discovery, and of the replication of all."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from bigpen.report import discovery_views
from bigpen.report.finding_plots import draw_intervals, draw_locus, draw_slices
from bigpen.report.finding_views import BrainMap
from bigpen.report.source import Source
from bigpen.report.style import ACCENT, BLUE, GREYS, NORMAL_95, SIGNED, plain_axes, short
from bigpen.storage.result import Result

MOST_REPLICATED = 30


def discovery_map(
    result: Result | str | Path, discovery: int = 1, meshes: Sequence[str | Path] = (), ax: Axes | None = None
) -> Axes:
    """A discovery's effect over the whole study: in slices, on the cortex, or on its 15 clearest traits.

    Parameters
    ----------
    result : Result or path
        Of the calibrated `gwas`.
    discovery : int
        Its number in discoveries.tsv.
    meshes : sequence of paths
        For a surface study, the meshes to draw on, such as lh.inflated and rh.inflated.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Examples
    --------
    >>> bigpen.plot.discovery_map("results", 2)  # doctest: +SKIP
    """
    source = Source(result)
    source.require_table("traits", "discovery_map")
    (view,) = discovery_views.EffectViews(source, meshes).of(source.one("discovery", discovery))
    if isinstance(view, BrainMap):
        return draw_slices(view, SIGNED, -view.limit, "Effect per allele", ax)
    return draw_intervals(view.names, view.beta, view.margin, view.selected, "Effect, in standard errors", ax)


def discovery_locus(result: Result | str | Path, discovery: int = 1, ax: Axes | None = None) -> Axes:
    """The variants around a discovery in the test that found it, with rings on its credible set, and genes.

    Parameters
    ----------
    result : Result or path
        Of the calibrated `gwas`.
    discovery : int
        Its number in discoveries.tsv.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Examples
    --------
    >>> bigpen.plot.discovery_locus("results", 2)  # doctest: +SKIP
    """
    source = Source(result)
    source.require_table("discovery_variants", "discovery_locus")
    (view,) = discovery_views.discovery_loci(source, source.one("discovery", discovery))
    return draw_locus(view, source.discoveries["chrom"][discovery - 1], ax)


def trait_by_genotype(result: Result | str | Path, discovery: int = 1, ax: Axes | None = None) -> Axes:
    """A discovery's clearest trait, adjusted for the covariates, by the copies of the lead's effect allele.

    Boxes hold the middle half of the samples, and whiskers nine in ten. A group of under five has no box.

    Parameters
    ----------
    result : Result or path
        Of the calibrated `gwas`.
    discovery : int
        Its number in discoveries.tsv.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Examples
    --------
    >>> bigpen.plot.trait_by_genotype("results", 2)  # doctest: +SKIP
    """
    source = Source(result)
    source.require_table("by_genotype", "trait_by_genotype")
    (view,) = discovery_views.boxes(source, source.one("discovery", discovery))
    ax = plain_axes(ax)
    places = np.arange(len(view.counts))
    lowest, lower, median, upper, highest = view.quantiles.T
    ax.vlines(places, lowest, highest, color=GREYS[0])
    ax.vlines(places, lower, upper, color=BLUE, linewidth=14)
    ax.scatter(places, median, marker="_", color="white", s=190, zorder=3)
    groups = zip(view.genotypes, view.counts, view.levels, strict=True)
    ax.set_xticks(
        places,
        [f"{copies}\n({count:,})\n{level}".strip() for copies, count, level in groups],
        parse_math=False,
    )
    lead = source.discoveries.iloc[discovery - 1]
    ax.set_xlabel(
        f"Copies of {short(lead['effect_allele'], 8)} at {short(lead['lead_variant'])} (samples)",
        parse_math=False,
    )
    ax.set_ylabel(f"{'Voxel ' * source.has_voxels}{view.trait}, adjusted", parse_math=False)
    ax.set_xlim(-0.6, len(places) - 0.4)
    return ax


def forest(result: Result | str | Path, discovery: int = 1, ax: Axes | None = None) -> Axes:
    """Each site's effect on a discovery's pattern, and the pooled one, with 95 % intervals.

    Parameters
    ----------
    result : Result or path
        Of `meta`.
    discovery : int
        Its number in discoveries.tsv.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Examples
    --------
    >>> bigpen.plot.forest("pooled", 1)  # doctest: +SKIP
    """
    source = Source(result)
    source.require_table("forest", "forest")
    (view,) = discovery_views.forests(source, source.one("discovery", discovery))
    is_pooled = np.arange(len(view.names)) == len(view.names) - 1
    return draw_intervals(
        view.names, view.beta, view.margin, is_pooled, "Effect per allele, in standard deviations", ax
    )


def replication(result: Result | str | Path, ax: Axes | None = None) -> Axes:
    """The second study's effect on the patterns of the first 30 tested discoveries, with 95 % intervals.

    Those that replicate are blue.

    Parameters
    ----------
    result : Result or path
        Of `replicate`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Examples
    --------
    >>> bigpen.plot.replication("replicated")  # doctest: +SKIP
    """
    source = Source(result)
    source.require_table("replication", "replication")
    table = source.result.table("replication").dropna(subset="beta")[:MOST_REPLICATED]
    names = [f"{row.discovery}. {short(row.lead_variant, 20)}" for row in table.itertuples()]
    margin = NORMAL_95 * table["se"].to_numpy()
    title = "Effect per allele on the pattern (above 0 agrees)"
    ax = draw_intervals(
        names, table["beta"].to_numpy(), margin, table["replicated"].to_numpy(bool), title, ax
    )
    ax.lines[0].set_color(ACCENT)
    return ax
