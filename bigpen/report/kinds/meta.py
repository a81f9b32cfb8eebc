"""The page of a meta-analysis."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from bigpen.report import discovery_views, embedded
from bigpen.report.check_plots import qq
from bigpen.report.genome_plots import manhattan
from bigpen.report.kinds.discoveries import discovery_table, opening
from bigpen.report.kinds.kind import HALF, WIDE, Content, Kind, Picture
from bigpen.report.source import Source
from bigpen.report.wording import NO_PROOF, counted, rate_words


def _methods(source: Source, rate: str) -> Iterator[str]:
    counts = source.run["counts"]
    yield (
        f"Summary statistics of {counted(source.n_rows('sites'), 'site')} "
        f"({counted(counts['samples'], 'sample')}, {counted(counts['variants'], 'variant')}) on shared "
        f"loadings were pooled by inverse variance with bigpen {source.run['versions']['bigpen']}. Variants "
        "were matched by position and alleles."
    )
    yield source.run["threshold"]["method"]
    yield f"We report loci {rate}. Heterogeneity is Cochran's Q of the sites' effects on a locus's pattern."


def _content(source: Source, _meshes: Sequence[str | Path]) -> Content:
    rate, meaning = rate_words({"fwer": source.run["threshold"]["fwer"]})
    headline, paragraphs = opening(source, rate)
    n_rows = len(source.discoveries)
    further = {
        "n_sites": ("Sites", "whole"),
        "i_squared": ("I²", "share"),
        "heterogeneity_p": ("p (het.)", "real"),
    }
    forests = discovery_views.forests(source, slice(0, min(n_rows, embedded.MOST_FIGURES)))
    figures = (
        {
            "forest": list(
                zip(own.names, embedded.rounded(own.beta), embedded.rounded(own.margin), strict=True)
            )
        }
        for own in forests
    )
    return Content(
        f"{headline}, in {counted(source.n_rows('sites'), 'site')}",
        [*(paragraphs or [NO_PROOF]), meaning],
        list(_methods(source, rate)),
        {"manhattan": Picture(manhattan, WIDE, 3.2), "qq": Picture(qq, HALF, 3.4)},
        {"table": discovery_table(source, further), "card": "pooled", **embedded.figures(figures)},
        n_rows,
        {"sites": source.result.table("sites").set_index("site")},
    )


META = Kind("forest", "meta.html", _content)
