"""What the models with an exposure share: coefficients laid out as (exposure, main effects, interactions)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bigpen.arrays import Array
from bigpen.models.linear import multiply
from bigpen.solver.designs import MatrixDesign


def effect_names(names: Sequence[Any]) -> list[Any]:
    return ["exposure", *names, *(f"{name}:exposure" for name in names)]


def column_names(estimator: Any) -> list[str]:
    """The names of a fitted estimator's columns; x0, x1, ... if they had none."""
    default = (f"x{column}" for column in range(estimator.n_features_in_))
    return list(getattr(estimator, "feature_names_in_", default))


def predict_effects(
    design: MatrixDesign,
    coef: Array | sparse.sparray,
    center: Array,
    exposure: Array,
    samples: Array | slice = slice(None),
) -> Array:
    """βE + (X − center)·θ + E∘(X − center)·τ at `samples`, for each row (β, θ, τ) of `coef`."""
    by_column, n_columns, level = sparse.csc_array(coef), design.shape[1], exposure[samples]
    both = sparse.vstack([by_column[:, 1 : 1 + n_columns], by_column[:, 1 + n_columns :]], format="csr")
    main, interaction = np.split(multiply(design, both, samples) - (both @ center)[:, None], 2)
    return main + (by_column[:, [0]].toarray() + interaction) * level
