"""Phrases that several kinds of page share."""

from collections.abc import Sequence
from typing import Any

from bigpen.stats.tails import SMALLEST_P

NO_PROOF = "This does not show that there is no effect: one may be too small for this many samples."
SCALE_WORDS = {
    "trait": "on single traits",
    "region": "on a region",
    "gene": "as a gene on a region",
    "whole": "over the whole study",
}


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listed(names: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def effect_words(name: str) -> str:
    return "main effect" if name == "main" else f"interaction with {name}"


def place_words(locus: Any) -> str:
    """Where a row of a table of loci lies."""
    gene = f", near {locus['genes'].split(',')[0]}" if locus["genes"] else ""
    return f"{locus['lead_variant']} on chromosome {locus['chrom']}{gene}"


def p_words(p: float) -> str:
    """With its sign of equality, as a p-value too small for a float has none."""
    return f"= {p:.2g}" if p > SMALLEST_P else f"< {SMALLEST_P}"


def rate_words(settings: dict[str, Any]) -> tuple[str, str]:
    """The name of the run's error rate, for a headline, and what it means."""
    if settings.get("fdr") is not None:
        return (
            f"at a false discovery rate of {settings['fdr']:g}",
            f"On average, up to {100 * settings['fdr']:g}% of what is listed is false.",
        )
    return (
        f"at a family-wise error rate of {settings['fwer']:g}",
        f"With no true effect, at most {100 * settings['fwer']:g}% of studies like this would report "
        "anything, provided that relatives and population structure are dealt with.",
    )
