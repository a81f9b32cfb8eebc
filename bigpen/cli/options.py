"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyPath = Annotated[Path, Argument(metavar="STUDY", help="A study written by `bigpen ingest`.")]
Out = Annotated[Path, Option(help="Folder for the results. Run the same command again to resume.")]
Seed = Annotated[int, Option(help="Seed of every random draw.")]
