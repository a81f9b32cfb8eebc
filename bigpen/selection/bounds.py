"""Bounds on the expected number of false selections under complementary half-samples."""

import math

from bigpen.errors import require


def advised_selection(n_candidates: int) -> float:
    """√(0.8·p): how many a fit may select, for one false selection at a frequency of 0.9."""
    return math.sqrt(0.8 * n_candidates)


def meinshausen_buhlmann(threshold: float, mean_selected: float, n_candidates: int) -> float:
    """Theorem 1 of Meinshausen and Bühlmann (2010)."""
    require(0.5 < threshold <= 1, f"The bound needs a threshold above 0.5 and at most 1, not {threshold}.")
    return mean_selected**2 / ((2 * threshold - 1) * n_candidates)


def shah_samworth(threshold: float, mean_selected: float, n_candidates: int, n_pairs: int) -> float:
    """The bound of Shah and Samworth (2013) for unimodal simultaneous selection frequencies."""
    share = mean_selected / n_candidates
    step = 1 / (2 * n_pairs)
    require(
        share <= 1 / math.sqrt(3),
        f"The bound needs fits that select under 57% of the candidates, not {share:.0%}.",
    )
    # Frequencies are multiples of `step`, so this threshold selects the same set.
    level = math.ceil(threshold / step - 1e-9) * step
    lowest = max(0.5 + step, min(0.5 + share**2, 0.5 + step + 0.75 * share**2))
    require(
        lowest + 1e-9 < level <= 1 + 1e-9,
        f"The bound needs a threshold above {lowest:.3f} and at most 1, not {threshold}.",
    )
    factor = 1 / (2 * (2 * level - 1 - step)) if level <= 0.75 else 4 * (1 - level + step) / (1 + 2 * step)
    return factor * mean_selected**2 / n_candidates
