"""`bigpen predict`: a saved fit applied to new samples' files."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigpen.arrays import Array
from bigpen.engine.progress import messages
from bigpen.errors import require
from bigpen.jobs.fit.adapters import ADAPTERS
from bigpen.jobs.fit.coding import Coding
from bigpen.jobs.fit.inputs import Inputs, as_numbers
from bigpen.jobs.fit.matching import from_study, from_table
from bigpen.jobs.fit.relations import read_kinship_table
from bigpen.jobs.fit.sheet import Sheet
from bigpen.jobs.fit.sources import StudySource, TableSource
from bigpen.jobs.fit.visits import Visits, new_scans
from bigpen.models.mixed.relatedness import align
from bigpen.models.saved import model_name, read_fit
from bigpen.notes import log, warn
from bigpen.options.analysis import Analysis
from bigpen.storage.result import write_tsv
from bigpen.storage.study import Study


def _new_data(
    inputs: Inputs, recipe: Mapping[str, Any], coding: Coding, needed: Array, scratch: Path
) -> tuple[Sheet, Any]:
    from_images = recipe["source"] == "images"
    require(
        from_images == bool(inputs.images),
        f"The fit was made {'from' if from_images else 'without'} --images. Give the new samples likewise.",
    )
    if inputs.images:
        visits = Visits(inputs, recipe["starts"])
        coding.drop_uncoded(visits.sheet)
        return visits.sheet, new_scans(
            visits, recipe, np.isin(np.arange(len(recipe["kept"])), needed), scratch
        )
    if inputs.study:
        genotypes = StudySource(inputs, Study(inputs.study), Analysis())
        coding.drop_uncoded(genotypes.sheet)
        return genotypes.sheet, from_study(genotypes.study, genotypes.sheet, recipe, needed)
    table = TableSource(inputs, scratch, recipe["predictors"])
    coding.drop_uncoded(table.sheet)
    return table.sheet, from_table(table, recipe, needed, allow_gaps=bool(coding.cohort))


def _predictions(path: Path, inputs: Inputs, times: str | None, scratch: Path) -> pd.DataFrame:
    fit, recipe = read_fit(path)
    require(
        recipe,
        f"{path} was saved from Python, so it does not say how files become its predictors. "
        "Load it with bigpen.load_fit and call predict.",
    )
    model = model_name(fit)
    coding = Coding(**recipe["coding"])
    require(not times or model == "cox", f"--times is for a cox fit, and {path} is a {model} fit.")
    require(
        not inputs.kinship or model == "mixed", f"--kinship is for a mixed fit, and {path} is a {model} fit."
    )
    adapter = ADAPTERS[model]
    sheet, X = _new_data(inputs, recipe, coding, adapter.needed_columns(fit, inputs), scratch)
    if recipe["ancestry_pcs"]:
        warn("The fit has --ancestry-pcs. The new samples are given the training samples' mean ancestry.")
    arguments = coding.arguments(sheet, np.zeros((recipe["ancestry_pcs"], len(sheet))))
    if times:
        arguments["times"] = list(dict.fromkeys(as_numbers("times", times)))
    if inputs.kinship:
        new = (np.array(sheet.ids.tolist()), len(sheet))
        training = (fit.sample_ids_, len(fit.sample_ids_))
        arguments["kinship"] = align(read_kinship_table(inputs.kinship, inputs.sample_column), new, training)
    vars(fit).pop("feature_names_in_", None)  # X is matched by name already, and has none of its own.
    table = pd.DataFrame(adapter.predict(fit, X, arguments, recipe["outcomes"]))
    table.insert(0, "sample", sheet.ids.tolist(), allow_duplicates=True)
    return table


def predict_files(options: Mapping[str, Any]) -> None:
    """Run `bigpen predict`. `options` holds every option of that command, by its name in Python."""
    inputs = Inputs.from_options(options)
    out = options["out"]
    require(
        out.parent.is_dir() and not out.is_dir(), f"--out {out} must name a file in a folder that exists."
    )
    require(
        options["overwrite"] or not out.exists(), f"{out} exists. Choose another name, or add --overwrite."
    )
    with messages(options["quiet"]), tempfile.TemporaryDirectory(prefix=".bigpen-", dir=out.parent) as folder:
        table = _predictions(options["fit"], inputs, options["times"], Path(folder))
        write_tsv(Path(folder) / "predictions.tsv", table)
        (Path(folder) / "predictions.tsv").replace(out)
        log.info("Predictions for %s samples are in %s.", f"{len(table):,}", out)
