"""What bigpen raises and warns."""

import math
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the file, the place and the remedy."""


class DataWarning(UserWarning):
    """The data are usable, but something in them may mislead."""


def require(condition: object, message: str) -> None:
    """Raise InputError with `message` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def check_number(name: str, value: Any, low: float, high: float = math.inf, *, whole: bool = False) -> None:
    """Require a finite number within [low, high]."""
    limits = f"between {low} and {high}" if high < math.inf else f"of at least {low}"
    require(
        isinstance(value, Integral if whole else Real)
        and math.isfinite(value)
        and low <= float(value) <= high,
        f"{name} must be a {'whole ' if whole else ''}number {limits}, not {value!r}.",
    )
