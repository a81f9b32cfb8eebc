"""Where a plot is drawn."""

from matplotlib.axes import Axes


def new_axes(ax: Axes | None) -> Axes:
    """`ax`, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # Chooses a backend, which callers with their own axes do without.

    return pyplot.subplots(layout="constrained")[1]
