"""Colours and labels that the figures and the page share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from bigpen.report.model_plots.axes import new_axes

LINEAR_HEIGHT = 15
NORMAL_95 = 1.96  # standard errors on each side of a 95 % interval
ACCENT = "#b3261e"
BLUE = "#1f5f9e"
GREYS = ("#7d8794", "#b4bcc6")
# The main effect first. Told apart by shape too, for print and for colour-blind readers.
EFFECT_STYLES = ((BLUE, "o"), ("#d55e00", "^"), ("#00875f", "s"), ("#a4508b", "D"), ("#8a6d00", "v"))
# Colour maps of an effect, of a −log10 p-value, and of r² with the lead variant.
SIGNED = "RdBu_r"
UNSIGNED = "YlOrRd"
LINKAGE = "YlGnBu"
ANATOMY = LinearSegmentedColormap.from_list("anatomy", ["#8c9198", "#c9ccd1"])


def plain_axes(ax: Axes | None) -> Axes:
    ax = new_axes(ax)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def short(name: object, width: int = 32) -> str:
    """A name as one printable line of at most `width` characters."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return text if len(text) <= width else text[: width - 1] + "…"


def add_legend(ax: Axes) -> None:
    """A legend above the axes, in which no name is read as a formula."""
    handles = [
        item for item in (*ax.collections, *ax.lines) if not str(item.get_label()).startswith("_child")
    ]
    labels = [f" {item.get_label()}" for item in handles]  # Matplotlib hides labels that start with "_".
    if handles:
        place: dict[str, Any] = {
            "loc": "lower left",
            "bbox_to_anchor": (0, 1),
            "ncols": 5 if ax.bbox.width > 5 * ax.figure.dpi else 3,
        }
        legend = ax.legend(handles, labels, frameon=False, handletextpad=0.2, columnspacing=1.2, **place)
        for text in legend.get_texts():
            text.set_parse_math(False)


def position_unit(last: int) -> tuple[float, str]:
    """What to divide positions by, and its name for an axis. Small ones have no known unit."""
    return (1e6, " (Mb)") if last >= 100_000 else (1.0, "")


def compress_high_values(ax: Axes, top: float) -> None:
    """A y axis of −log10 p up to `top`, logarithmic above if a few values would flatten the rest."""
    if top > 2 * LINEAR_HEIGHT:
        ax.set_yscale("symlog", linthresh=LINEAR_HEIGHT, linscale=1.5)
        ticks = np.r_[np.arange(0, LINEAR_HEIGHT + 1, 5), np.outer(10.0 ** np.arange(1, 5), [3, 10]).ravel()]
        ax.set_yticks(ticks, [f"{tick:,.0f}" for tick in ticks])
        ax.minorticks_off()
        top *= 1.25
    ax.set_ylim(0, 1.1 * top)
