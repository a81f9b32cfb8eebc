"""Assemble report.html: one file that needs nothing else."""

import hashlib
import io
import warnings
from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path, PurePath

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from bigpen.engine.budget import describe
from bigpen.errors import require
from bigpen.report import embedded
from bigpen.report.discovery_plots import MOST_REPLICATED
from bigpen.report.genome_plots import MOST_CHROMOSOMES, MOST_REGIONS
from bigpen.report.kinds.discoveries import DISCOVERIES
from bigpen.report.kinds.findings import FINDINGS
from bigpen.report.kinds.kind import Picture
from bigpen.report.kinds.meta import META
from bigpen.report.kinds.replication import REPLICATION
from bigpen.report.kinds.scan import SCAN
from bigpen.report.source import Source
from bigpen.report.wording import counted, listed
from bigpen.storage.record import atomic_file
from bigpen.storage.result import Result

REPORT = "report.html"
# Text stays text, so the browser supplies letters that matplotlib's font lacks. The salt makes files repeat.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "bigpen", "font.size": 9, "axes.linewidth": 0.6}
_KINDS = (REPLICATION, META, DISCOVERIES, FINDINGS, SCAN)
_MOST_LISTED = 25


def _asset(name: str) -> str:
    return (files("bigpen.report") / "assets" / name).read_text(encoding="utf-8")


def _image(picture: Picture, result: Result) -> str:
    """A figure as the address of an image, in which nothing can run."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((picture.width, picture.height), dpi=150, layout="constrained")
        svg = io.BytesIO()
        picture.draw(result, ax=figure.subplots())
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{b64encode(svg.getvalue()).decode()}"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _digest(text: str) -> str:
    return f"sha256-{b64encode(hashlib.sha256(text.encode()).digest()).decode()}"


def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(
        duration=_duration, size=describe, digest=_digest, counted=counted, listed=listed, comma="{:,}".format
    )
    return environment


def write_report(result: Result, meshes: Sequence[str | Path] = ()) -> Path:
    """Write the page into the result's folder, whole or not at all. `meshes` are those of a surface study."""
    source = Source(result)
    kind = next(kind for kind in _KINDS if source.has(kind.table))
    require(
        not meshes or kind is DISCOVERIES,
        f"--mesh shows the discoveries of gwas, and {result.path} has none.",
    )
    content = kind.content(source, meshes)
    template = _templates().get_template(kind.template)
    page = template.generate(
        **content.facts,
        content=content,
        images={name: _image(picture, result) for name, picture in content.pictures.items()},
        n_rows=content.n_rows,
        n_figures=len(content.data.get("figures", ())),
        run=source.run,
        settings=source.settings,
        counts=source.run["counts"],
        study=PurePath(source.run.get("study", "")).name,
        trait="voxel" if source.has_voxels else "trait",
        is_imaging=any(name.startswith("image_") for name in source.attrs),
        most={
            "rows": embedded.MOST_ROWS,
            "regions": MOST_REGIONS,
            "chromosomes": MOST_CHROMOSOMES,
            "replicated": MOST_REPLICATED,
            "listed": _MOST_LISTED,
        },
        style=_asset("page.css"),
        script="".join(map(_asset, ("figures.js", "cards.js", "table.js"))),
    )
    with atomic_file(result.path / REPORT) as file:
        file.writelines(piece.encode(errors="replace") for piece in page)
    return result.path / REPORT
