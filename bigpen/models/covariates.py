"""Covariates as numbers: text becomes indicators, and new data are coded as the fitted data were."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from bigpen.arrays import Array
from bigpen.errors import InputError, require
from bigpen.models.arguments import per_sample
from bigpen.notes import some

# For each column that was fitted, in order: the levels of text, the first being the reference, or None.
Levels = list[list[Any] | None]


def _as_table(covariates: Any) -> pd.DataFrame:
    if isinstance(covariates, pd.DataFrame | pd.Series | pd.Categorical | dict):
        return pd.DataFrame(covariates)
    values = np.asarray(covariates)
    require(
        values.ndim in (1, 2),
        f"covariates must be a table, or name columns of a DataFrame X, and is {covariates!r:.60}.",
    )
    return pd.DataFrame(values if values.dtype.kind in "biuf" else np.asarray(covariates, dtype=object))


def _find_levels(name: str, column: pd.Series) -> list[Any] | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    if column.dtype.kind != "O":
        return None
    present = column.dropna()
    is_text = pd.to_numeric(present, errors="coerce").isna()
    if not is_text.any():
        return None
    require(
        is_text.all(),
        f"The covariate {name} mixes numbers with text such as {some(present[is_text].unique())}. Make it "
        'all numbers, or .astype("category") if each value is a level.',
    )
    levels = sorted(present.unique(), key=str)
    require(
        len(levels) < len(column),
        f"The covariate {name} has another value for every sample. If it holds ids, make it the index.",
    )
    return levels


def _indicators(name: str, column: pd.Series, levels: list[Any]) -> Array:
    missing = column.isna().to_numpy()
    require(not missing.any(), f"The covariate {name} is missing at row {missing.argmax()}.")
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(column, dtype=object))
    require(
        codes.min() >= 0,
        f"The covariate {name} holds {some(column[codes < 0].unique())}, and was fitted with {some(levels)}.",
    )
    return (codes[:, None] == np.arange(1, len(levels))).astype(float)


def code_covariates(
    covariates: Any, n_samples: int, levels: Levels | None = None
) -> tuple[Array, list[str], Levels]:
    """Covariates as samples × terms, the terms' names, and each column's levels, found unless given."""
    table = pd.DataFrame(index=range(n_samples)) if covariates is None else _as_table(covariates)
    require(len(table) == n_samples, f"X has {n_samples} samples, and covariates has {len(table)}.")
    if levels is not None and len(levels) != table.shape[1]:
        message = f"The model was fitted with {len(levels)} covariate(s), and {table.shape[1]} were given."
        if covariates is None:
            message += (
                " Inside scikit-learn's cross-validation, put them in X and name them, as in "
                'covariates=["age"], or call sklearn.set_config(enable_metadata_routing=True).'
            )
        raise InputError(message)
    is_counted = table.columns.equals(pd.RangeIndex(table.shape[1]))
    blocks = [np.empty((n_samples, 0))]
    names: list[str] = []
    found: Levels = []
    for position, (label, column) in enumerate(table.items()):
        name = f"covariate{position}" if is_counted else str(label)
        own = _find_levels(name, column) if levels is None else levels[position]
        found.append(own)
        if own is None:
            blocks.append(per_sample("covariates", column, n_samples)[:, None])
            names.append(name)
        else:
            blocks.append(_indicators(name, column, own))
            names += [f"{name}[{level}]" for level in own[1:]]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    require(not repeated, f"covariates has two columns named {some(repeated)}.")
    return np.hstack(blocks), names, found
