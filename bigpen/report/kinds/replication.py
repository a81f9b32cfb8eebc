"""The page of a replication."""

from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath

from bigpen.report import embedded, methods
from bigpen.report.discovery_plots import MOST_REPLICATED, replication
from bigpen.report.kinds.kind import WIDE, Content, Kind, Picture
from bigpen.report.source import Source
from bigpen.report.wording import counted

_COLUMNS = {
    "discovery": ("#", "whole"),
    "lead_variant": ("Lead variant", "text"),
    "chrom": ("Chr", "text"),
    "effect": ("Effect", "text"),
    "variant": ("Tested", "text"),
    "r": ("r", "share"),
    "beta": ("Beta", "real"),
    "se": ("SE", "real"),
    "p": ("p", "real"),
    "p_adjusted": ("p (Holm)", "real"),
    "replicated": ("Replicates", "text"),
    "note": ("Note", "text"),
}


def _methods(source: Source) -> Iterator[str]:
    yield from methods.data(source)
    yield (
        "Each discovery's pattern of weights over the traits was frozen, the second study's standardised "
        "traits were projected on it, and that one score was regressed on the lead variant or a proxy "
        "(Loughnan et al. 2022). P-values are one-sided, and adjusted over the tested discoveries by "
        "Holm's method."
    )


def _content(source: Source, _meshes: Sequence[str | Path]) -> Content:
    table = source.result.table("replication")
    counts = source.run["counts"]
    n_tested = counts["tested"]
    paragraphs = [
        f"The discoveries are those in the folder {PurePath(source.run['result']).name}. One replicates if "
        "its effect has the same direction here, with a one-sided p-value of at most 0.05 after Holm's "
        "adjustment."
    ]
    if n_tested < len(table):
        paragraphs.append(f"{len(table) - n_tested:,} more could not be tested; the table says why.")
    pictures = {}
    if n_tested:
        pictures["replication"] = Picture(replication, WIDE, 1.0 + 0.22 * min(n_tested, MOST_REPLICATED))
    shown = table[: embedded.MOST_ROWS]
    shown = shown.assign(
        replicated=shown["replicated"].map({True: "yes", False: "no"}).where(shown["p"].notna(), "")
    )
    tested = counted(n_tested, "tested discovery", "tested discoveries")
    return Content(
        f"{counts['replicated']:,} of {tested} replicate{'s' * (counts['replicated'] == 1)}",
        paragraphs,
        list(_methods(source)),
        pictures,
        {"table": embedded.table(shown, _COLUMNS)},
        len(table),
    )


REPLICATION = Kind("replication", "replication.html", _content)
