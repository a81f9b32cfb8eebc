"""The one frame that fits any model to files."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from bigpen.engine.budget import Needs, share_locally
from bigpen.engine.folder import Run, open_run
from bigpen.engine.progress import messages
from bigpen.engine.tasks import Engine
from bigpen.errors import check_number, require
from bigpen.jobs.fit.adapter import Adapter, Data
from bigpen.jobs.fit.adapters import checked_adapter
from bigpen.jobs.fit.coding import Coding, covariate_names, drop_incomplete
from bigpen.jobs.fit.inputs import Inputs, flag
from bigpen.jobs.fit.matrices import IN_MEMORY_BYTES, StoredColumns
from bigpen.jobs.fit.outputs import chosen_values, write_outputs
from bigpen.jobs.fit.relations import read_kinship_table, ungrouped
from bigpen.jobs.fit.sheet import Sheet
from bigpen.jobs.fit.sources import Predictors, Source, StudySource, TableSource
from bigpen.jobs.fit.visits import ScanSource, scan_stamps
from bigpen.models.saved import ESTIMATORS, FILE_NAME, write_fit
from bigpen.notes import log, quoted
from bigpen.options.analysis import Analysis, Ancestry, VariantFilters
from bigpen.options.declare import declared
from bigpen.options.running import Resources
from bigpen.readers.tables.regions import by_index, index_sets
from bigpen.selection.resampling import check_plan
from bigpen.selection.stability import stability_selection
from bigpen.solver.designs import TILE_BYTES
from bigpen.storage.study import Study

_RUNNING = ("out", "workers", "memory", "scheduler", "quiet", "overwrite")
_FILTERS = [each.name for group in (Ancestry, VariantFilters) for each in declared(group)]
# Up to this many samples × coefficients, a fit ends before a cluster would have started.
_SMALL_FIT = 2 * 10**6
_TILE_COPIES = 6
_HELD_COLUMNS = 2000
_BYTES_PER_COEFFICIENT = 400
_BYTES_PER_NAME = 900


def _task_bytes(adapter: Adapter, source: Source, n_sets: int) -> int:
    """What one fit holds: tiles, the columns near selection, and vectors as long as the coefficients."""
    n_rows, n_columns = source.shape()
    n_terms = n_columns * adapter.terms_per_column()
    return (
        _TILE_COPIES * min(8 * n_rows * n_terms, TILE_BYTES)
        + 24 * n_rows * (min(n_terms, _HELD_COLUMNS) + 4 * n_sets)
        + _BYTES_PER_COEFFICIENT * n_terms * n_sets
        + adapter.own_bytes(len(source.sheet), n_columns)
    )


def _plan(resources: Resources, source: Source, task: int, n_sets: int) -> tuple[Resources, Needs]:
    """Where to run. This process fits the whole sample, so beside a cluster it needs what a task does."""
    n_rows, n_columns = source.shape()
    names = _BYTES_PER_NAME * n_columns
    is_small = resources.workers is None and n_rows * n_columns * n_sets <= _SMALL_FIT
    if resources.scheduler is None and (is_small or resources.workers == 1):
        _, task_bytes = share_locally(resources.memory, 1, Needs(task, names))
        resources = replace(resources, client=Engine(None, task_bytes, resources.quiet))
    return resources, Needs(task, task + names)


def _source(inputs: Inputs, analysis: Analysis, adapter: Adapter, scratch: Path) -> Source:
    if inputs.study:
        return StudySource(inputs, Study(inputs.study), analysis)
    if inputs.images:
        return ScanSource(inputs, adapter.parameters.get("intervals"))
    return TableSource(inputs, scratch)


def _groups(adapter: Adapter, sheet: Sheet, predictors: Predictors) -> Mapping[str, Any]:
    given = sheet.inputs.groups
    if isinstance(given, Path):
        return index_sets(given, predictors.about["predictor"].tolist(), sheet.counts, "predictor", "group")
    return predictors.genes if given is None and adapter.groups_by_gene else {}


def _group_parameters(adapter: Adapter, sheet: Sheet, data: Data, outcome: Any) -> dict[str, Any]:
    inputs = sheet.inputs
    parameters = {}
    if inputs.groups == "ld":
        return {"groups": "ld"}
    if adapter.group_parameter:
        alone = ungrouped(data.groups, data.names)
        if data.groups:
            sheet.counts.update(groups=len(data.groups), predictors_in_no_group=len(alone))
            log.info("%s groups; %s predictors are in none.", f"{len(data.groups):,}", f"{len(alone):,}")
        # A matrix on disk has no names, so its lone columns are named here.
        if data.groups or isinstance(data.X, StoredColumns):
            parameters[adapter.group_parameter] = {**data.groups, **alone}
    if adapter.group_parameter == "x_groups" and (inputs.trait_groups or inputs.regions):
        if inputs.trait_groups:
            groups = index_sets(inputs.trait_groups, data.outcomes, sheet.counts, "trait", "trait_group")
        else:
            groups = by_index(outcome.regions, data.outcomes)
        parameters["y_groups"] = {**groups, **ungrouped(groups, data.outcomes)}
    return parameters


def _matrix(adapter: Adapter, sheet: Sheet, predictors: Predictors, spare_bytes: int) -> Any:
    X = predictors.X
    if not isinstance(X, StoredColumns):
        return X
    if 8 * X.shape[0] * X.shape[1] <= IN_MEMORY_BYTES or adapter.loads_whole(X.shape[1]):
        return X.loaded(sheet.ids, predictors.about["predictor"])
    return replace(X, spare_bytes=spare_bytes)


@contextmanager
def _recorded_warnings() -> Iterator[list[str]]:
    """The text of each warning, which is shown as usual too."""
    texts = []
    show = warnings.showwarning

    def record(message: Any, *arguments: Any, **keywords: Any) -> None:
        texts.append(str(message))
        show(message, *arguments, **keywords)

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield texts


def _fit(
    run: Run, model: str, adapter: Adapter, inputs: Inputs, analysis: Analysis, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Stage the products, and return what run.json says of them."""
    kind = ESTIMATORS[model]
    with run.stage("read"):
        source = _source(inputs, analysis, adapter, run.work)
        sheet = source.sheet
        covariates = covariate_names(sheet)
        drop_incomplete(sheet, covariates)
        outcome = adapter.outcome(sheet, covariates)
        if isinstance(source, TableSource):
            source.set_aside([*covariates, *inputs.roles, *outcome.names])
        kinship = (
            {"kinship": read_kinship_table(inputs.kinship, inputs.sample_column)} if inputs.kinship else {}
        )
    n_sets = adapter.n_coefficient_sets(sheet, outcome.names)
    task = _task_bytes(adapter, source, n_sets)
    resources = Resources(options["workers"], options["memory"], options["scheduler"], None, options["quiet"])

    with source.opened(run, *_plan(resources, source, task, n_sets)) as (engine, predictors):
        coding = Coding.learn(sheet, covariates)
        y = outcome.read()
        # Half of what is spare goes to each worker, which leaves as much for this process.
        X = _matrix(adapter, sheet, predictors, max(0, engine.task_bytes - task) // 2)
        arguments = coding.arguments(sheet, predictors.ancestry) | kinship
        groups = _groups(adapter, sheet, predictors)
        data = Data(sheet.ids, X, y, arguments, predictors.about, outcome.names, groups)
        parameters = adapter.parameters_for(data) | _group_parameters(adapter, sheet, data, outcome)
        fit = kind(**parameters | predictors.parameters)
        engine = replace(engine, saved_in=run.work)
        sheet.counts.update(samples=len(sheet), predictors=len(data.about))
        log.info(
            "Fitting %s to %s samples and %s predictors.", model, f"{len(sheet):,}", f"{len(data.about):,}"
        )
        with run.stage("fit"):
            fit.fit(X, y, **arguments, client=engine)
        stability = None
        if options["stability"]:
            with run.stage("stability"):
                plan = options["resampling"], options["stability"], options["seed"]
                stability = stability_selection(fit, X, y, *plan, engine, **arguments)

    with run.stage("write"):
        if isinstance(X, StoredColumns):
            adapter.adopt_names(fit, data.names)
        details = write_outputs(run.staging, adapter, fit, data, sheet, stability, predictors.recipe)
        recipe = {"predictors": data.names, "outcomes": data.outcomes, "ancestry_pcs": analysis.ancestry_pcs}
        write_fit(run.staging / FILE_NAME, fit, {**recipe, "coding": asdict(coding), **predictors.recipe})
    chosen = chosen_values(fit)
    shown = ", ".join(f"{name} {value:.4g}" for name, value in chosen.items())
    log.info("Selected %s predictor(s), at %s.", f"{sheet.counts['selected_predictors']:,}", shown)
    if getattr(fit, "family", None) == "binomial":
        details["classes"] = fit.classes_.tolist()
        log.info("The coefficients are log odds of %s against %s.", *map(quoted, fit.classes_[::-1]))
    return {"counts": sheet.counts, "chosen": chosen, "levels": coding.levels, **details}


def fit_files(model: str, options: Mapping[str, Any]) -> None:
    """Run `bigpen fit MODEL`. `options` holds every option of that command, by its name in Python."""
    inputs = Inputs.from_options(options)
    analysis = Analysis(**{name: options[name] for name in _FILTERS})
    for name in _FILTERS:
        is_default = getattr(analysis, name) == getattr(Analysis(), name)
        is_harmless = is_default or name == "allow_heavy_filtering"
        require(inputs.study or is_harmless, f"{flag(name)} applies to a STUDY, and none is given.")
    require(
        inputs.predictors or not inputs.impute,
        "--impute applies to --predictors; genotypes are always imputed.",
    )
    require(inputs.groups != "ld" or model == "gsmurfs", "--groups ld is for gsmurfs. Give a file, or none.")
    check_number("--seed", options["seed"], 0, whole=True)
    check_number("--folds", options["folds"], 2, whole=True)
    if options["stability"]:
        check_plan(options["resampling"], options["stability"])
    adapter = checked_adapter(model, inputs, options)

    settings = {name: value for name, value in options.items() if name not in _RUNNING}
    settings = {"estimator": model, **settings, "study": inputs.study, **inputs.files()}
    if inputs.more_covariates:
        settings["covariates"] = [inputs.covariates, *inputs.more_covariates]
    stamps = [
        inputs.study and Study(inputs.study).record["fingerprint"],
        inputs.stamps(),
        scan_stamps(inputs),
    ]
    with (
        messages(options["quiet"]),
        open_run(options["out"], "fit", settings, stamps, overwrite=options["overwrite"]) as run,
    ):
        if not run.finished:
            with _recorded_warnings() as texts:
                details = _fit(run, model, adapter, inputs, analysis, options)
            run.publish({**details, "warnings": texts})
            log.info("The results are in %s.", options["out"])
