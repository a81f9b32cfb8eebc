"""The page of a scan."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigpen.report import embedded, methods
from bigpen.report.check_plots import qq
from bigpen.report.finding_plots import brain_slices
from bigpen.report.genome_plots import manhattan
from bigpen.report.kinds.kind import HALF, WIDE, Content, Kind, Picture
from bigpen.report.source import Source
from bigpen.report.wording import counted, effect_words, p_words


def _chance(source: Source) -> str:
    p_max = source.settings["p_max"]
    n_tests = source.run["counts"]["tests"]
    expected = n_tests * p_max
    limit = source.bonferroni
    basis = "Bonferroni"
    if source.p_threshold is not None:
        limit = 10**-source.p_threshold
        basis = "by permutation"
    text = (
        f"These p-values are not corrected for the {counted(n_tests, 'test')}: chance alone would give about "
        f"{expected:{',.0f' if expected >= 10 else '.2g'}} pairs with p ≤ {p_max:g}. A family-wise error "
        f"rate of 0.05 needs p ≤ {limit:.2g} ({basis}), "
    )
    if limit > p_max:
        return text + "so this scan's limit is stricter than it need be."
    return (
        text
        + f"which is met by {counted(int(np.count_nonzero(source.column('pairs', 'p') <= limit)), 'pair')}."
    )


def _opening(source: Source) -> tuple[str, list[str]]:
    n_pairs = source.n_rows("pairs")
    table = "pairs" if n_pairs else "best_by_variant"
    p = source.column(table, "p")
    paragraphs = []
    if len(p):
        row = int(np.argmin(p))
        names = ("variant", "chrom", "effect", *(["trait"] if n_pairs else []))
        best = {
            name: values[0]
            for name, values in source.columns(table, *names, rows=slice(row, row + 1)).items()
        }
        trait = f" with trait {best['trait']}" if n_pairs else ""
        paragraphs.append(
            f"The {'strongest is' if n_pairs else 'nearest was'} {best['variant']} on chromosome "
            f"{best['chrom']}{trait} ({effect_words(best['effect'])}), at p {p_words(p[row])}."
        )
    pairs = counted(n_pairs, "trait–variant pair") if n_pairs else "No trait–variant pair"
    headline = f"{pairs} {'have' if n_pairs > 1 else 'has'} p ≤ {source.settings['p_max']:g}"
    return headline, [*paragraphs, _chance(source)]


def _methods(source: Source) -> Iterator[str]:
    yield from methods.data(source)
    yield (
        f"Each trait was regressed on each variant's allele dosage by least squares "
        f"({counted(source.run['counts']['tests'], 'two-sided t-test')}), and pairs with p ≤ "
        f"{source.settings['p_max']:g} were kept."
    )
    if source.settings["permutations"]:
        yield f"Study-wide p-values came from {counted(source.settings['permutations'], 'permutation')}."
    else:
        yield "No further correction was made for multiple testing."
    yield f"The genomic inflation factor of the main effects was {source.run['inflation']:.2f}."


def _table(source: Source) -> tuple[list[dict[str, Any]], int]:
    """The best pair of each variant and effect, and how many such rows there are in all."""
    variant = pd.factorize(source.column("pairs", "variant").astype(object))[0]
    effect = source.codes("pairs", "effect", source.effects)
    order = np.argsort(source.column("pairs", "p"), kind="stable")
    key = (variant * len(source.effects) + effect)[order]
    _, first, n_traits = np.unique(key, return_index=True, return_counts=True)
    shown = np.argsort(first)[: embedded.MOST_ROWS]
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
    if source.settings["permutations"]:
        columns["p_fwer"] = "p (FWER)", "real"
    best = {name: source.column("pairs", name)[order[first[shown]]].tolist() for name in columns}
    frame = pd.DataFrame({**best, "traits": n_traits[shown]})
    return embedded.table(frame, {**columns, "traits": ("Traits", "whole")}), len(first)


def _content(source: Source, _meshes: Sequence[str | Path]) -> Content:
    pictures = {"manhattan": Picture(manhattan, WIDE, 3.2), "qq": Picture(qq, HALF, 3.4)}
    if source.has_voxels:
        pictures["brain"] = Picture(brain_slices, WIDE, 2.9)
    table, n_rows = _table(source)
    return Content(*_opening(source), list(_methods(source)), pictures, {"table": table}, n_rows)


SCAN = Kind("pairs", "scan.html", _content)
