"""The page of results that rank loci by selection frequency: the published preset's, and format 1's."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bigpen.arrays import Array
from bigpen.report import embedded, finding_views, methods
from bigpen.report.check_plots import observed_against_null, variance_explained
from bigpen.report.finding_views import BrainMap, TraitEffects
from bigpen.report.genome_plots import MOST_REGIONS, manhattan, region_overview
from bigpen.report.kinds.kind import HALF, WIDE, Content, Kind, Picture
from bigpen.report.methods import Record
from bigpen.report.slices import Brain
from bigpen.report.source import Source
from bigpen.report.wording import NO_PROOF, counted, effect_words, listed, place_words, rate_words

_BATCH_ROWS = 2**19
_BATCH_FINDINGS = 500


def _describe(locus: Any, source: Source) -> str:
    rates = ""
    if source.settings["permutations"]:
        is_fdr = source.settings["fdr"] is not None
        rates = f" (q = {locus['q_value']:.2g})" if is_fdr else f" (study-wide p = {locus['p_fwer']:.2g})"
    return (
        f"{place_words(locus)}, in region {locus['region']} ({effect_words(locus['effect'])}). It was "
        f"selected in {locus['frequency']:.0%} of the resamples{rates}."
    )


def _error_rate(settings: Record) -> tuple[str, str]:
    """Its name for the headline, and what it means."""
    if settings["fdr"] is not None or settings["fwer"] is not None:
        name, meaning = rate_words(settings)
        return name, (
            f"{meaning} The threshold comes from {counted(settings['permutations'], 'permutation')} of the "
            f"samples, so no study-wide p can be under {1 / (1 + settings['permutations']):.2g}."
        )
    remedy = "No permutations were run, so there are no study-wide p-values; the default preset gives them."
    if settings["permutations"]:
        remedy = "Judge each by its study-wide p, or give --fwer or --fdr."
    return "at an uncalibrated threshold", (
        "The published preset uses a fixed threshold, and the chance that its findings are false is not "
        f"controlled. {remedy}"
    )


def _nearest_miss(source: Source) -> list[str]:
    names = ("region", "effect", "chrom", "lead_variant", "genes", "frequency", "p_fwer", "q_value")
    best = source.columns("loci", *names, rows=slice(0, 1))
    if not len(best["region"]) or best["frequency"][0] == 0:
        return ["No locus was selected in any resample."]
    text = f"The nearest was {_describe({name: values[0] for name, values in best.items()}, source)}"
    if source.threshold is not None:
        text += f" The threshold was {source.threshold:.0%}."
    return [text, NO_PROOF]


def _opening(source: Source) -> tuple[str, list[str]]:
    findings = source.findings
    rate, meaning = _error_rate(source.settings)
    if not len(findings):
        return f"Nothing was found {rate}", [*_nearest_miss(source), meaning]
    effects = findings["effect"].value_counts()
    kinds = [
        counted(effects[name], "main effect")
        if name == "main"
        else f"{counted(effects[name], 'interaction')} with {name}"
        for name in source.effects
        if name in effects
    ]
    regions = f"{findings['region'].nunique():,} of {counted(source.run['counts']['regions'], 'region')}"
    which = f": {listed(kinds)}" if source.settings["interact"] else ""
    found = f"Loci passed in {regions}{which}. The strongest is {_describe(findings.iloc[0], source)}"
    return f"{counted(len(findings), 'finding')} {rate}", [found, meaning]


def _published(settings: Record, method: Record) -> Iterator[str]:
    yield (
        f"Following Li (2014), each gene (its variants ± {method['flank'] / 1000:g} kb) was reduced to at "
        f"most {method['gene_components']} principal components, and a multivariate sparse group lasso of "
        f"each region on the genes of each chromosome was fitted to {methods.resamples(settings)}, with a "
        f"fixed lasso penalty {method['lasso_over_group']:g} times the group penalty."
    )


def _first_calibrated(settings: Record, method: Record, n_genes: int) -> Iterator[str]:
    """The calibrated preset of format 1, which kept a fixed number of candidates."""
    tuning = settings["tuning"]
    if settings["interact"]:
        yield (
            f"The components were scaled to equal variance across strata of {settings['interact']}, and "
            "variants with too few minor alleles were not tested for interaction."
        )
    genes = ""
    if n_genes:
        genes = (
            f" and {tuning['gene_candidates']} genes (each as up to {method['gene_components']} principal "
            f"components of its variants ± {method['flank'] / 1000:g} kb)"
        )
    yield (
        f"A genome-wide screen kept up to {tuning['variant_candidates']} variants{genes} as each region's "
        "candidates."
    )
    yield (
        f"A multivariate {'sparse ' if tuning['l1_ratio'] else ''}group lasso of the region's components on "
        f"its candidates was fitted to {methods.resamples(settings)}, with a penalty set from permuted data."
    )
    if shallow := [str(depth) for depth in tuning["shallow_depths"] if depth < settings["components"]]:
        yield (
            f"The screen and the fits also used the leading components alone ({listed(shallow, 'or')} of "
            "them), and a selection at any of these depths counted."
        )
    yield (
        f"Candidates that shared a variant, or whose best variants had r² ≥ {method['linked_r2']:g} within "
        f"{method['linked_bases'] / 1e6:g} Mb, formed a locus, whose selection frequency is the share of "
        "resamples that selected any of them."
    )
    if settings["interact"]:
        yield "A locus that added nothing to a stronger effect of another kind at its place was dropped."


def _error_control(settings: Record, method: Record) -> Iterator[str]:
    if settings["permutations"]:
        within = f" within strata of {settings['interact']}" if settings["interact"] else ""
        yield (
            f"The whole selection was repeated on {counted(settings['permutations'], 'permutation')} of "
            f"the adjusted components{within}, which gave each locus a study-wide p-value and a q-value; "
            "ties in frequency were broken by the whole-sample score."
        )
    if settings["fdr"] is not None:
        yield f"We report loci at a false discovery rate of {settings['fdr']:g}."
    elif settings["fwer"] is not None:
        yield f"We report loci at a family-wise error rate of {settings['fwer']:g}."
    else:
        yield (
            f"We report genes selected in at least {method['published_threshold']:.0%} of the resamples; "
            "this threshold does not control any error rate."
        )


def _selection(source: Source) -> Iterator[str]:
    settings = source.settings
    method = source.run["method"]
    most = int(source.column("regions", "n_components").max())
    kept = f"at most {most} principal components" if most > 1 else "one principal component"
    yield f"Each region's adjusted, standardised traits were reduced to {kept}."
    if settings["preset"] == "published":
        yield from _published(settings, method)
    else:
        yield from _first_calibrated(settings, method, source.run["counts"]["gene_blocks"])
    yield from _error_control(settings, method)


def _table(source: Source) -> list[dict[str, Any]]:
    findings = source.findings.assign(associations=np.diff(source.bounds("associations")))[
        : embedded.MOST_ROWS
    ]
    columns = {"finding": ("#", "whole"), "region": ("Region", "text")}
    if len(source.effects) > 1:
        columns["effect"] = "Effect", "text"
    columns |= {
        "chrom": ("Chr", "text"),
        "lead_pos": ("Position", "whole"),
        "lead_variant": ("Lead variant", "text"),
    }
    if (findings["genes"] != "").any():
        findings = findings.assign(genes=findings["genes"].str.replace(",", ", "))
        columns["genes"] = "Genes", "text"
    columns["frequency"] = "Frequency", "share"
    if source.settings["permutations"]:
        columns |= {"p_fwer": ("p (FWER)", "real"), "q_value": ("q", "real")}
    return embedded.table(findings, {**columns, "associations": ("Associations", "whole")})


def _batches(bounds: Array) -> Iterator[slice]:
    """Ranges of findings whose rows fit in memory together."""
    start = 0
    while start < len(bounds) - 1:
        fitting = int(np.searchsorted(bounds, bounds[start] + _BATCH_ROWS))
        stop = min(fitting, start + _BATCH_FINDINGS, len(bounds) - 1)
        yield slice(start, stop)
        start = stop


def _figures(source: Source) -> Iterator[dict[str, Any]]:
    brain = Brain(source) if source.has_voxels and len(source.findings) else None
    for batch in _batches(source.bounds("effects")):
        views: Sequence[BrainMap | TraitEffects]
        views = (
            finding_views.trait_effects(source, batch)
            if brain is None
            else finding_views.effect_maps(source, brain, batch)
        )
        frequencies = source.by_owner("effects", ("frequency",), batch)
        for view, locus, effects in zip(views, finding_views.loci(source, batch), frequencies, strict=True):
            selected = effects["frequency"] >= source.run["method"]["fine_mapping_threshold"]
            yield {
                "effect": view,
                "locus": embedded.locus(locus),
                "selected": [int(selected.sum()), len(selected)],
            }


def region_pictures(source: Source) -> dict[str, Picture]:
    """The figures of any `gwas` that are about regions, where they have something to show."""
    regions = source.columns("regions", "n_traits", "n_components")
    n_regions = len(set(source.column("loci", "region").tolist()))
    pictures = {}
    if n_regions > 1:
        pictures["overview"] = Picture(region_overview, WIDE, 1.3 + 0.17 * min(n_regions, MOST_REGIONS))
    if (regions["n_traits"] > regions["n_components"]).any():
        pictures["variance"] = Picture(variance_explained, HALF, 3.4)
    return pictures


def _content(source: Source, _meshes: Sequence[str | Path]) -> Content:
    pictures = {"manhattan": Picture(manhattan, WIDE, 3.2), **region_pictures(source)}
    if source.settings["permutations"]:
        pictures["null"] = Picture(observed_against_null, HALF, 3.4)
    sentences = [
        *methods.data(source),
        *methods.holdout(source),
        *_selection(source),
        *methods.fine_mapping(source),
    ]
    data = {"table": _table(source), "card": "finding", **embedded.figures(_figures(source))}
    return Content(
        *_opening(source), sentences, pictures, data, len(source.findings), {"threshold": source.threshold}
    )


FINDINGS = Kind("findings", "findings.html", _content)
