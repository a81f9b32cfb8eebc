"""`bigpen fit MODEL`. Each function below only declares options; `_command` joins them into a command."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from bigpen.catalog import MODELS
from bigpen.cli import fit_models
from bigpen.cli import fit_options as shared
from bigpen.cli.declared import with_flags
from bigpen.cli.fit_options import DATA, TUNING, option, switch
from bigpen.cli.options import Out, Seed
from bigpen.options.analysis import Ancestry, VariantFilters
from bigpen.options.running import Running

fit = typer.Typer(
    no_args_is_help=True, help="Fit a sparse regression or survival model to a study or to tables."
)


def _data_options(
    study: shared.Study = None,
    *,
    out: Out,
    predictors: shared.Predictors = None,
    impute: Annotated[
        bool, switch(DATA, "--impute", "Set gaps in --predictors to the column's mean.")
    ] = False,
    outcomes: Annotated[Path | None, option(DATA, "A table with the outcome's columns.")] = None,
    covariates: shared.Covariates = None,
    adjust: Annotated[
        str, option(DATA, "Covariates, which are not penalized (default: the rest of --covariates).", "A,B")
    ] = "",
    factors: Annotated[str, option(DATA, "Covariates whose numbers are codes for levels.", "A,B")] = "",
    sample_column: shared.SampleColumn = None,
    keep: shared.Keep = None,
    remove: shared.Remove = None,
) -> None: ...


@with_flags(Ancestry, VariantFilters, Running)
def _run_options(
    folds: Annotated[int, option(TUNING, "Folds of cross-validation.")] = 5,
    n_alphas: Annotated[
        int | None, option(TUNING, "Penalties on the path (default: 15 to 100, by model).")
    ] = None,
    alpha_min_ratio: Annotated[
        float | None, option(TUNING, "The path's last penalty over its first (default: 0.01 to 0.05).")
    ] = None,
    standardize: Annotated[bool, option(TUNING, "Penalize the predictors as if each had variance 1.")] = True,
    stability: Annotated[
        int,
        option(TUNING, "Also count how often each coefficient is selected in N resamples, such as 100.", "N"),
    ] = 0,
    resampling: Annotated[
        str, option(TUNING, "How those resamples are drawn.", "halves|bootstrap")
    ] = "halves",
    seed: Seed = 0,
) -> None: ...


def _command(model: Callable[..., None]) -> Callable[..., None]:
    def command(**options: Any) -> None:
        from bigpen.jobs.fit.job import fit_files

        fit_files(model.__name__, options)

    parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for part in (_data_options, model, _run_options)
        for parameter in inspect.signature(part).parameters.values()
    ]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


for _name in MODELS:
    _model = getattr(fit_models, _name)
    fit.command(_name, help=_model.__doc__, no_args_is_help=True)(_command(_model))


@with_flags(Running, only=("quiet", "overwrite"))
def predict(
    fit: Annotated[
        Path, typer.Argument(metavar="FIT", help="A folder from `bigpen fit`, or its model.bigpen.")
    ],
    study: shared.Study = None,
    *,
    out: Annotated[Path, typer.Option(help="The table to write, with a row for each sample.")],
    predictors: shared.Predictors = None,
    images: shared.Images = None,
    impute: Annotated[
        bool,
        switch(DATA, "--impute", "Set gaps, and absent or mismatched predictors, to their training mean."),
    ] = False,
    covariates: shared.Covariates = None,
    kinship: Annotated[
        Path | None, option(DATA, "For mixed: a table of new samples (rows) × training samples (columns).")
    ] = None,
    sample_column: shared.SampleColumn = None,
    keep: shared.Keep = None,
    remove: shared.Remove = None,
    times: Annotated[
        str | None, typer.Option(metavar="1,5,10", help="For cox: also give the chance of outliving these.")
    ] = None,
    **running: Any,
) -> None:
    """Apply a saved fit to new samples. Columns are matched by name, and variants by id and alleles."""
    options = dict(locals())
    options |= options.pop("running")
    from bigpen.jobs.fit.predict import predict_files

    predict_files(options)
