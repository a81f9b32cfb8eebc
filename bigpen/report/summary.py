"""The report's opening: what was found and at what error rate, or how near the best came."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigpen.report.source import Source
from bigpen.report.style import counted, listed


@dataclass(frozen=True)
class Summary:
    headline: str
    paragraphs: list[str]


def _effect(name: str) -> str:
    return "main effect" if name == "main" else f"interaction with {name}"


def _describe(locus: Any, source: Source) -> str:
    gene = f", near {locus['genes'].split(',')[0]}" if locus["genes"] else ""
    rates = ""
    if source.settings["permutations"]:
        is_fdr = source.settings["fdr"] is not None
        rates = f" (q = {locus['q_value']:.2g})" if is_fdr else f" (study-wide p = {locus['p_fwer']:.2g})"
    return (
        f"{locus['lead_variant']} on chromosome {locus['chrom']}{gene}, in region {locus['region']} "
        f"({_effect(locus['effect'])}). It was selected in {locus['frequency']:.0%} of the resamples{rates}."
    )


def _error_rate(settings: dict[str, Any]) -> tuple[str, str]:
    """Its name for the headline, and what it means."""
    permutations = counted(settings["permutations"], "permutation")
    if settings["fdr"] is not None:
        return (
            f"at a false discovery rate of {settings['fdr']:g}",
            f"On average, up to {100 * settings['fdr']:g}% of such findings are false, as estimated from "
            f"{permutations} of the samples.",
        )
    if settings["fwer"] is not None:
        return (
            f"at a family-wise error rate of {settings['fwer']:g}",
            f"With no true effect, at most {100 * settings['fwer']:g}% of studies like this would report "
            "anything, provided that relatives and population structure are dealt with. The threshold comes "
            f"from {permutations} of the samples, so no study-wide p can be under "
            f"{1 / (1 + settings['permutations']):.2g}.",
        )
    remedy = (
        "Judge each by its study-wide p, or give --fwer or --fdr."
        if settings["permutations"]
        else "No permutations were run, so there are no study-wide p-values; the default preset gives them."
    )
    return (
        "at an uncalibrated threshold",
        f"The published preset uses a fixed threshold, and the chance that its findings are false is not "
        f"controlled. {remedy}",
    )


def _nearest_miss(source: Source) -> list[str]:
    names = ("region", "effect", "chrom", "lead_variant", "genes", "frequency", "p_fwer", "q_value")
    best = source.columns("loci", *names, rows=slice(0, 1))
    if not len(best["region"]) or best["frequency"][0] == 0:
        return ["No locus was selected in any resample."]
    text = f"The nearest was {_describe({name: values[0] for name, values in best.items()}, source)}"
    if source.threshold is not None:
        text += f" The threshold was {source.threshold:.0%}."
    return [text, "This does not show that there is no effect: one may be too small for this many samples."]


def _gwas(source: Source) -> Summary:
    findings, (rate, meaning) = source.findings, _error_rate(source.settings)
    if not len(findings):
        return Summary(f"Nothing was found {rate}", [*_nearest_miss(source), meaning])
    effects = findings["effect"].value_counts()
    kinds = [
        counted(effects[name], "main effect")
        if name == "main"
        else f"{counted(effects[name], 'interaction')} with {name}"
        for name in source.run["effects"]
        if name in effects
    ]
    regions = f"{findings['region'].nunique():,} of {counted(source.run['counts']['regions'], 'region')}"
    which = f": {listed(kinds)}" if source.settings["interact"] else ""
    found = f"Loci passed in {regions}{which}. The strongest is {_describe(findings.iloc[0], source)}"
    return Summary(f"{counted(len(findings), 'finding')} {rate}", [found, meaning])


def _scan(source: Source) -> Summary:
    p, p_max, n_tests = source.column("pairs", "p"), source.settings["p_max"], source.run["counts"]["tests"]
    expected = n_tests * p_max
    chance = (
        f"These p-values are not corrected for the {counted(n_tests, 'test')}: chance alone would give about "
        f"{expected:{',.0f' if expected >= 10 else '.2g'}} pairs with p ≤ {p_max:g}. "
    )
    chance += f"A family-wise error rate of 0.05 needs p ≤ {source.bonferroni:.2g} (Bonferroni), "
    if source.bonferroni <= p_max:
        chance += f"which is met by {counted(int(np.count_nonzero(p <= source.bonferroni)), 'pair')}."
    else:
        chance += "so this scan's limit is stricter than it need be."
    table = "pairs" if len(p) else "best_by_variant"
    smallest = p if len(p) else source.column(table, "p")
    paragraphs = [chance]
    if len(smallest):
        row = int(np.argmin(smallest))
        names = ("variant", "chrom", "effect", *(["trait"] if len(p) else []))
        best = {
            name: values[0]
            for name, values in source.columns(table, *names, rows=slice(row, row + 1)).items()
        }
        trait = f" with trait {best['trait']}" if len(p) else ""
        size = f"p = {smallest[row]:.2g}" if smallest[row] else "p < 1e-300"
        paragraphs.insert(
            0,
            f"The {'strongest is' if len(p) else 'nearest was'} {best['variant']} on chromosome "
            f"{best['chrom']}{trait} ({_effect(best['effect'])}), at {size}.",
        )
    pairs = counted(len(p), "trait–variant pair") if len(p) else "No trait–variant pair"
    return Summary(f"{pairs} {'have' if len(p) > 1 else 'has'} p ≤ {p_max:g}", paragraphs)


def summarise(source: Source) -> Summary:
    return _scan(source) if source.is_scan else _gwas(source)
