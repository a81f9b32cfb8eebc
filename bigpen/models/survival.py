"""What the survival models share: the outcome, Kaplan–Meier weights, concordance and common guards."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bigpen.arrays import Array
from bigpen.errors import DataWarning, InputError, require
from bigpen.kernels.concordance import concordant_pairs


@dataclass(frozen=True)
class Outcome:
    """Right-censored times."""

    time: Array
    event: Array  # True for an event, False for censoring

    def __getitem__(self, samples: Array) -> "Outcome":
        return Outcome(self.time[samples], self.event[samples])

    def require_events(self, counts: Array | None = None) -> None:
        require(self.event.any(), "y holds no events: every sample is censored, so there is nothing to fit.")
        require(
            counts is None or counts[self.event].any(),
            f"A fold or resample is left with none of the {self.event.sum()} event(s) to fit. "
            "Spread the events over the folds, or give the penalty instead of tuning it.",
        )

    def require_positive_event_times(self) -> None:
        at_zero = np.flatnonzero(self.event & (self.time == 0))
        require(
            not len(at_zero),
            f"y has {len(at_zero)} event(s) at time 0, in rows {at_zero[:5].tolist()}, and this model needs "
            "events after time 0. Give them a small positive time, or remove them.",
        )


def _time_and_event(y: Any) -> tuple[Any, Any]:
    fields = getattr(getattr(y, "dtype", None), "names", None)
    names = list(fields or (y if isinstance(y, pd.DataFrame | Mapping) else ()))
    lowered = [str(name).lower() for name in names]
    if lowered.count("time") == lowered.count("event") == 1:
        return y[names[lowered.index("time")]], y[names[lowered.index("event")]]
    if fields and len(fields) == 2 and y.dtype[0].kind == "b":
        return y[fields[1]], y[fields[0]]
    found = f"has columns {names[:6]}" if names else f"is a {type(y).__name__} without column names"
    raise InputError(
        f"y must be a table with columns time and event, or scikit-survival's array; it {found}."
    )


def _numbers(name: str, values: Any) -> Array:
    require(
        np.ndim(values) == 1 and pd.Series(values).dtype.kind not in "mM",
        f"y's {name} must be one plain number for each sample.",
    )
    given = pd.Series(values)
    numbers = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(numbers).all():
        row = int(np.argmin(np.isfinite(numbers)))
        raise InputError(
            f"y's {name} is {given.iloc[row]} at row {row}. Give a number, or remove the sample."
        )
    return numbers


def as_outcome(y: Any, n_samples: int | None = None) -> Outcome:
    """Times from 0 up, and events coded 0/1 or False/True. No other coding is guessed at."""
    time, event = map(_numbers, ("time", "event"), _time_and_event(y))
    require(len(time) == len(event) > 0, f"y has {len(time)} times and {len(event)} event codes.")
    require(n_samples in (None, len(time)), f"X has {n_samples} samples, and y has {len(time)}.")
    require(time.min() >= 0, f"y's time is {time.min():g} at row {time.argmin()}. Times cannot be negative.")
    codes = np.unique(event)
    require(
        np.isin(codes, (0, 1)).all(),
        f"y's event holds the codes {', '.join(f'{code:g}' for code in codes[:6])}, and must be 1 for "
        f"an event and 0 for censoring. Say which is the event, as in event = (status == {codes[-1]:g}).",
    )
    return Outcome(time, event == 1)


def kaplan_meier_weights(outcome: Outcome, counts: Array | None = None) -> Array:
    """Each sample's part of the Kaplan–Meier jump at its time. Tied events precede censorings."""
    counts = np.ones(len(outcome.time)) if counts is None else counts
    stage = np.unique(outcome.time, return_inverse=True)[1]
    at_risk = np.maximum(np.cumsum(np.bincount(stage, counts)[::-1])[::-1], 1)
    surviving = np.cumprod(1 - np.bincount(stage, counts * outcome.event) / at_risk)
    return (np.r_[1, surviving[:-1]] / at_risk)[stage] * counts * outcome.event


def concordance(outcome: Outcome, risk: Array, strata: Array | None = None) -> float:
    """Harrell's C, over the pairs that lie within one stratum."""
    strata = np.zeros(len(risk)) if strata is None else strata
    order, tally = np.lexsort((outcome.event, -outcome.time)), np.zeros(2)
    for stratum in np.unique(strata):
        members = order[strata[order] == stratum]
        rank = np.unique(risk[members], return_inverse=True)[1]
        tally += concordant_pairs(outcome.time[members], outcome.event[members], rank)
    require(tally[1], "Concordance needs an event that another sample outlives, and y has none.")
    return float(tally[0] / tally[1])


def orthonormal_basis(columns: Array) -> Array:
    """Orthonormal rows that span those of `columns`."""
    norms = np.linalg.norm(columns, axis=1, keepdims=True)
    _, singular, basis = np.linalg.svd(columns / np.where(norms > 0, norms, 1), full_matrices=False)
    return basis[singular > 1e-8]


def warn_if_separated(basis: Array, residual: Array, hessian: Callable[[Array], Array]) -> bool:
    """Whether the likelihood has no maximum over the unpenalized columns that `basis` spans.

    The gradient fades as coefficients run to infinity, but so does the curvature, and Newton steps stay long.
    """
    if not len(basis):
        return False
    curvature, axes = np.linalg.eigh(hessian(basis))
    flat = curvature[0] * basis.shape[1] < 1e-6
    separated = flat or np.abs((axes @ (axes.T @ (basis @ residual) / curvature)) @ basis).max() > 0.1
    if separated:
        warnings.warn(
            "The unpenalized terms separate the outcomes perfectly, or nearly so: some coefficients run to "
            "infinity and mean nothing. Penalize or remove those terms.",
            DataWarning,
            stacklevel=4,
        )
    return bool(separated)
