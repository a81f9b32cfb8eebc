"""The page of the calibrated preset."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bigpen.arrays import spans
from bigpen.report import discovery_views, embedded, methods
from bigpen.report.check_plots import observed_against_null, qq
from bigpen.report.genome_plots import manhattan
from bigpen.report.kinds.findings import region_pictures
from bigpen.report.kinds.kind import HALF, WIDE, Content, Kind, Picture
from bigpen.report.source import Source
from bigpen.report.wording import (
    NO_PROOF,
    SCALE_WORDS,
    counted,
    effect_words,
    listed,
    p_words,
    place_words,
    rate_words,
)

_BATCH_CELLS = 2**21
_BATCH_DISCOVERIES = 256
_LISTED_FINDINGS = 8
_LISTED_VARIANTS = 6


def opening(source: Source, rate: str) -> tuple[str, list[str]]:
    """The headline and the first paragraphs of any table of discoveries."""
    found = source.discoveries
    if not len(found):
        return f"Nothing was found {rate}", []
    best = found.iloc[0]
    scales = found["scale"].value_counts()
    spread = [f"{words} ({scales[scale]:,})" for scale, words in SCALE_WORDS.items() if scale in scales]
    clearest = (
        f"They show most clearly {listed(spread)}."
        if len(scales) > 1
        else f"{'All show' if len(found) > 1 else 'It shows'} most clearly {SCALE_WORDS[best['scale']]}."
    )
    text = (
        f"The strongest is {place_words(best)} ({effect_words(best['effect'])}), with p {p_words(best['p'])} "
        f"and a study-wide p {p_words(best['p_fwer'])}. {clearest}"
    )
    n_diffuse = np.count_nonzero(found["regions"] == "")
    if n_diffuse:
        text += f" {n_diffuse:,} passed in no single region."
    return f"{counted(len(found), 'discovery', 'discoveries')} {rate}", [text]


def _nearest_miss(source: Source) -> list[str]:
    nearest = source.run.get("nearest")
    if not nearest:
        return [NO_PROOF]
    return [
        f"The nearest was {place_words(nearest)} ({effect_words(nearest['effect'])}, tested "
        f"{SCALE_WORDS[nearest['scale']]}), with a study-wide p {p_words(nearest['p_fwer'])}.",
        NO_PROOF,
    ]


def _selection(source: Source) -> Iterator[str]:
    run = source.run
    settings = source.settings
    method = run["method"]
    counts = run["counts"]
    traits = "voxel" if source.has_voxels else "trait"
    most = int(source.column("regions", "n_components").max())
    depths = [str(depth) for depth in method["shallow_depths"] if depth < most]
    scales = []
    if counts["parcels"]:
        is_single = counts["parcels"] >= np.sum(
            source.column("regions", "n_traits") * (source.column("regions", "n_traits") > 1)
        )
        scales.append(f"single {traits}s" if is_single else f"the means of {counts['parcels']:,} parcels")
    scales.append(f"each region's first {listed([*depths, str(most)])} principal component{'s' * (most > 1)}")
    if run["whole_depths"]:
        scales.append(
            f"the first {listed(list(map(str, run['whole_depths'])))} components of the whole study"
        )
    yield (
        f"Every variant was tested against {'; '.join(scales)}. In tests of several components, samples were "
        "reweighted to equal leverage (Tyler 1987)."
    )
    if counts["gene_blocks"]:
        yield (
            f"Each gene (its variants ± {method['flank'] / 1000:g} kb, as up to {method['gene_components']} "
            "tagging variants) was also tested against each region."
        )
    if settings["interact"]:
        yield (
            f"The responses were scaled to equal variance across strata of {settings['interact']}, and "
            "variants with too few minor alleles were not tested for interaction."
        )
    within = listed([name for name in (settings["interact"], settings["site"]) if name])
    yield (
        f"The expected number of null loci above each level was counted on "
        f"{counted(run['null']['permutations'], 'permutation')} of the samples"
        f"{f' within strata of {within}' if within else ''}, together covering the genome "
        f"{run['null']['genomes']:.3g} times, with an exponential tail beyond the counts. It gave each "
        "locus a study-wide p-value and a q-value."
    )
    yield (
        f"Variants with r² ≥ {method['linked_r2']:g} formed one locus, and each locus was tested again "
        f"beside stronger ones in linkage with it. We report loci {rate_words(settings)[0]}."
    )
    if counts["discoveries"]:
        yield f"Credible sets ({method['credible_level']:.0%}) assume one causal variant at a locus."
    if counts["findings"]:
        yield (
            "A locus's frequency in a region is the share of "
            f"{methods.resamples(settings)} in which a multivariate group lasso selected it."
        )


def discovery_table(source: Source, further: dict[str, tuple[str, str]]) -> list[dict[str, Any]]:
    """The page's table of any discoveries, with `further` columns (see `embedded.table`)."""
    found = source.discoveries[: embedded.MOST_ROWS]
    found = found.assign(**{name: found[name].str.replace(",", ", ") for name in ("genes", "regions")})
    columns = {
        "discovery": ("#", "whole"),
        "lead_variant": ("Lead variant", "text"),
        "chrom": ("Chr", "text"),
    }
    columns["lead_pos"] = "Position", "whole"
    if len(source.effects) > 1:
        columns["effect"] = "Effect", "text"
    if (found["genes"] != "").any():
        columns["genes"] = "Genes", "text"
    columns |= {"minus_log10_p": ("p", "power"), "p_fwer": ("p (FWER)", "real"), "q_value": ("q", "real")}
    return embedded.table(
        found, {**columns, "scale": ("Scale", "text"), "regions": ("Regions", "text"), **further}
    )


def _figures(source: Source, meshes: Sequence[str | Path]) -> Iterator[dict[str, Any]]:
    found = source.discoveries
    effects = discovery_views.EffectViews(source, meshes)
    findings = source.findings.assign(associations=np.diff(source.bounds("associations")))
    by_discovery = findings.groupby("discovery").indices
    shown = (
        findings[["finding", "region", "scale", "p_fwer", "frequency", "associations"]].to_numpy().tolist()
    )
    size = int(np.clip(_BATCH_CELLS // source.n_rows("traits"), 1, _BATCH_DISCOVERIES))
    for batch in spans(len(found), size):
        views = zip(
            range(batch.start, batch.stop),
            effects.of(batch),
            discovery_views.discovery_loci(source, batch),
            discovery_views.boxes(source, batch),
            source.by_owner("credible_sets", ("variant", "probability"), batch),
            strict=True,
        )
        for row, effect, locus, boxes, credible in views:
            own = by_discovery.get(row + 1, [])
            likeliest = (
                credible["variant"].tolist(),
                embedded.rounded(credible["probability"][:_LISTED_VARIANTS]),
            )
            yield {
                "effect": effect,
                "locus": embedded.locus(locus),
                "boxes": embedded.boxes(boxes),
                "allele": found["effect_allele"][row],
                "credible": [len(credible["variant"]), list(zip(*likeliest, strict=False))],
                "findings": [len(own), [shown[index] for index in own[:_LISTED_FINDINGS]]],
            }


def _content(source: Source, meshes: Sequence[str | Path]) -> Content:
    rate, meaning = rate_words(source.settings)
    headline, paragraphs = opening(source, rate)
    pictures = {
        "manhattan": Picture(manhattan, WIDE, 3.2),
        "qq": Picture(qq, HALF, 3.4),
        "null": Picture(observed_against_null, HALF, 3.4),
        **region_pictures(source),
    }
    sentences = [
        *methods.data(source),
        *methods.holdout(source),
        *_selection(source),
        *methods.fine_mapping(source),
    ]
    data = {
        "table": discovery_table(source, {}),
        "card": "discovery",
        **embedded.figures(_figures(source, meshes)),
    }
    facts = {"lacks_mesh": "image_surface" in source.attrs and not meshes}
    paragraphs = [*(paragraphs or _nearest_miss(source)), meaning]
    return Content(headline, paragraphs, sentences, pictures, data, len(source.discoveries), facts)


DISCOVERIES = Kind("discoveries", "discoveries.html", _content)
