"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_RUNNING = "Where it runs"
Workers = Annotated[
    int | None,
    Option(
        help="Local worker processes (default: one per core, as memory allows).", rich_help_panel=_RUNNING
    ),
]
Memory = Annotated[
    str | None,
    Option(
        help="Budget for the whole local run, such as 4GB; with --scheduler, for each worker.",
        rich_help_panel=_RUNNING,
    ),
]
Scheduler = Annotated[
    str | None,
    Option(help="Address or scheduler file of a Dask cluster to run on.", rich_help_panel=_RUNNING),
]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.", rich_help_panel=_RUNNING)]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace what bigpen wrote there before.", rich_help_panel=_RUNNING)
]
StudyPath = Annotated[Path, Argument(metavar="STUDY", help="A study written by `bigpen ingest`.")]
Out = Annotated[Path, Option(help="Folder for the results. Run the same command again to resume.")]
Seed = Annotated[int, Option(help="Seed of every random draw.")]
