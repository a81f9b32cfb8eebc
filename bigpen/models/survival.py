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
from bigpen.models.arguments import one_per_sample
from bigpen.stats.effects import orthonormal_basis

# The start of a sample that was followed from the outset, and so is at risk even at time 0.
_FROM_OUTSET = -np.inf
# Directions with a smaller singular value, among columns of unit length, are rounding error.
_RANK_TOLERANCE = 1e-8
# Signs of separation: a curvature this flat, or a Newton step this long on the predictor's scale.
_FLAT_CURVATURE = 1e-6
_LONG_STEP = 0.1


@dataclass(frozen=True)
class Outcome:
    """Right-censored times. Each sample is at risk in (start, time]."""

    time: Array
    event: Array  # True for an event, False for censoring
    start: Array | None = None  # None if no sample enters late

    def __getitem__(self, samples: Array) -> "Outcome":
        return Outcome(
            self.time[samples], self.event[samples], None if self.start is None else self.start[samples]
        )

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


def _columns(y: Any) -> dict[str, Any]:
    """The `time`, the `event` and any `start` of y, whatever the case of their names."""
    fields = getattr(getattr(y, "dtype", None), "names", None)
    names = list(fields or (y if isinstance(y, pd.DataFrame | Mapping) else ()))
    lowered = [str(name).lower() for name in names]
    if lowered.count("time") == lowered.count("event") == 1:
        require(lowered.count("start") < 2, "y has two columns named start.")
        return {name: y[names[lowered.index(name)]] for name in ("time", "event", "start") if name in lowered}
    if fields and len(fields) == 2 and y.dtype[0].kind == "b":
        return {"time": y[fields[1]], "event": y[fields[0]]}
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


def _late_starts(start: Array, time: Array) -> Array | None:
    """`Outcome.start`, from y's column."""
    require(len(start) == len(time), f"y has {len(time)} times and {len(start)} starts.")
    wrong = np.flatnonzero((start != 0) & ((start < 0) | (start >= time)))
    if len(wrong):
        raise InputError(
            f"y's start is {start[wrong[0]]:g} at row {wrong[0]}, where its time is {time[wrong[0]]:g}. A "
            "sample is at risk from start to time, on one clock, so start must lie from 0 to before time."
        )
    return np.where(start > 0, start, _FROM_OUTSET) if start.any() else None


def as_outcome(y: Any, n_samples: int | None = None, *, late_entry: bool = False) -> Outcome:
    """Times from 0 up, and events coded 0/1 or False/True. No other coding is guessed at.

    A `start` above 0 is refused unless the model allows `late_entry`.
    """
    columns = {name: _numbers(name, values) for name, values in _columns(y).items()}
    time = columns["time"]
    event = columns["event"]
    require(len(time) == len(event) > 0, f"y has {len(time)} times and {len(event)} event codes.")
    require(n_samples in (None, len(time)), f"X has {n_samples} samples, and y has {len(time)}.")
    require(time.min() >= 0, f"y's time is {time.min():g} at row {time.argmin()}. Times cannot be negative.")
    codes = np.unique(event)
    require(
        np.isin(codes, (0, 1)).all(),
        f"y's event holds the codes {', '.join(f'{code:g}' for code in codes[:6])}, and must be 1 for "
        f"an event and 0 for censoring. Say which is the event, as in event = (status == {codes[-1]:g}).",
    )
    if "start" not in columns:
        return Outcome(time, event == 1)
    require(
        late_entry or not columns["start"].any(),
        "y has a start column, and this model needs every sample followed from time 0. Use GroupCox, which "
        "allows delayed entry; or drop the column if it means something else.",
    )
    return Outcome(time, event == 1, _late_starts(columns["start"], time))


def label_codes(name: str, labels: Any, n_samples: int, known: list[Any] | None) -> tuple[list[Any], Array]:
    """The distinct labels, sorted unless they are `known`, and each sample's index among them.

    One label stands for all samples.
    """
    values = np.asarray(labels, dtype=object)
    values = np.full(n_samples, values) if values.ndim == 0 else values
    require(values.shape == (n_samples,), f"X has {n_samples} samples, and {name} has shape {values.shape}.")
    names = pd.factorize(values, sort=True)[1].tolist() if known is None else known
    codes = pd.Index(names, dtype=object).get_indexer(pd.Index(values, dtype=object))
    require(
        codes.min() >= 0,
        f"{name} is {values[codes.argmin()]!r} at row {codes.argmin()}, not one of {names[:8]}.",
    )
    return names, codes


def one_offset(offset: Array | None, n_samples: int) -> Array:
    """One offset for each sample; 0 where none is given."""
    return np.zeros(n_samples) if offset is None else one_per_sample("offset", offset, n_samples)


def kaplan_meier_weights(outcome: Outcome, counts: Array | None = None) -> Array:
    """Each sample's part of the Kaplan–Meier jump at its time. Tied events precede censorings."""
    counts = np.ones(len(outcome.time)) if counts is None else counts
    stage = np.unique(outcome.time, return_inverse=True)[1]
    at_risk = np.cumsum(np.bincount(stage, counts)[::-1])[::-1]
    at_risk = np.where(at_risk > 0, at_risk, 1)
    surviving = np.cumprod(1 - np.bincount(stage, counts * outcome.event) / at_risk)
    return (np.r_[1, surviving[:-1]] / at_risk)[stage] * counts * outcome.event


def concordance(
    outcome: Outcome, risk: Array, strata: Array | None = None, weights: Array | None = None
) -> float:
    """Harrell's C, over the pairs that were at risk together within one stratum."""
    strata = np.zeros(len(risk), np.int64) if strata is None else strata
    weights = np.ones(len(risk)) if weights is None else weights
    start = np.full(len(risk), _FROM_OUTSET) if outcome.start is None else outcome.start
    order = np.lexsort((outcome.event, -outcome.time, strata))
    tally = np.zeros(2)
    for members in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        own = outcome[members]
        rank = np.unique(risk[members], return_inverse=True)[1]
        by_start = np.argsort(-start[members])
        tally += concordant_pairs(own.time, own.event, rank, weights[members], start[members], by_start)
    require(tally[1] > 0, "Concordance needs an event that another sample outlives, and y has none.")
    return float(tally[0] / tally[1])


def unpenalized_basis(columns: Array) -> Array:
    """Orthonormal rows that span those of `columns`, whatever their units."""
    norms = np.linalg.norm(columns, axis=1, keepdims=True)
    return orthonormal_basis(columns / np.where(norms > 0, norms, 1), _RANK_TOLERANCE)


def warn_if_separated(basis: Array, residual: Array, hessian: Callable[[Array], Array]) -> bool:
    """Whether the likelihood has no maximum over the unpenalized columns that `basis` spans.

    The gradient fades as coefficients run to infinity, but so does the curvature, and Newton steps stay long.
    """
    if not len(basis):
        return False
    curvature, axes = np.linalg.eigh(hessian(basis))
    separated = curvature[0] * basis.shape[1] < _FLAT_CURVATURE
    if not separated:
        newton_step = axes @ (axes.T @ (basis @ residual) / curvature)
        separated = np.abs(newton_step @ basis).max() > _LONG_STEP
    if separated:
        warnings.warn(
            "The unpenalized terms separate the outcomes perfectly, or nearly so: some coefficients run to "
            "infinity and mean nothing. Penalize or remove those terms.",
            DataWarning,
            stacklevel=4,
        )
    return bool(separated)
