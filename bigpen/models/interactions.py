"""What the models with an exposure share: coefficients laid out as (exposure, main effects, interactions)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bigpen.arrays import Array
from bigpen.errors import require
from bigpen.models.linear import multiply
from bigpen.solver.designs import MatrixDesign


def effect_names(names: Sequence[Any]) -> list[Any]:
    return ["exposure", *names, *(f"{name}:exposure" for name in names)]


def column_names(estimator: Any) -> list[str]:
    """The names of a fitted estimator's columns; x0, x1, ... if they had none."""
    default = (f"x{column}" for column in range(estimator.n_features_in_))
    return list(getattr(estimator, "feature_names_in_", default))


def two_levels(name: str, values: Any, n_samples: int, levels: Array | None = None) -> tuple[Array, Array]:
    """Each sample's level as 0 or 1, and the two levels, sorted. `levels` are those of the fit."""
    require(values is not None, f"The model needs {name}, with one of two levels for each sample.")
    given = np.asarray(values)
    require(given.size == n_samples, f"X has {n_samples} samples, and {name} has shape {given.shape}.")
    codes, found = pd.factorize(given.ravel(), sort=True)
    require(codes.min() >= 0, f"{name} is missing at row {codes.argmin()}. Drop or fill that sample.")
    if levels is None:
        require(
            len(found) == 2,
            f"{name} must have two levels, and has {len(found)} in {n_samples} sample(s): "
            f"{found[:4].tolist()}.",
        )
        return codes.astype(float), np.array(found.tolist())
    unknown = [level for level in found.tolist() if level not in levels.tolist()]
    require(not unknown, f"{name} holds {unknown[:3]}, and the model was fitted on {levels.tolist()}.")
    return (given.ravel() == levels[1]).astype(float), levels


def predict_effects(
    design: MatrixDesign,
    coef: Array | sparse.sparray,
    center: Array,
    exposure: Array,
    samples: Array | slice = slice(None),
) -> Array:
    """βE + (X − center)·θ + E∘(X − center)·τ at `samples`, for each row (β, θ, τ) of `coef`."""
    by_column = sparse.csc_array(coef)
    n_columns = design.shape[1]
    level = exposure[samples]
    both = sparse.vstack([by_column[:, 1 : 1 + n_columns], by_column[:, 1 + n_columns :]], format="csr")
    main, interaction = np.split(multiply(design, both, samples) - (both @ center)[:, None], 2)
    return main + (by_column[:, [0]].toarray() + interaction) * level
