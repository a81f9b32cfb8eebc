"""Finite-sample p-values of a block of variants against a block of responses.

Both blocks are orthonormal. The statistic is the sum of their squared products: R² for one variant, and
Pillai's trace for several. For one variant its null is exactly a beta distribution; for several, the beta
is Pillai's (1955) approximation.
"""

import numpy as np
from scipy.special import betaincc, betainccinv, betaln

from bigpen.arrays import Array

SMALLEST_P = 1e-300  # what a table shows for any smaller p-value
UNDERFLOW = 1e-280  # below this, a tail is computed as its logarithm
_FRACTION_TERMS = 40
_LARGEST_SHARE = 1 - 1e-7  # single precision cannot tell a larger one from 1


def _shapes(size: Array | int, depth: Array | int, freedom: Array | int) -> tuple[Array, Array, Array]:
    """The statistic's largest value, and the two shapes of the beta distribution of its share of that."""
    smaller = np.minimum(size, depth)
    larger = np.maximum(size, depth)
    return smaller, smaller * larger / 2, smaller * np.maximum(1, freedom - larger) / 2


def _log_lower_tail(a: Array, b: Array, x: Array) -> Array:
    """ln I_x(a, b) far below the mean, where its continued fraction needs few terms."""
    fraction = np.ones_like(x)
    for m in range(_FRACTION_TERMS, 0, -1):
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        fraction = 1 + even / (1 + odd / fraction)
    fraction = 1 - (a + b) * x / (a + 1) / fraction
    return a * np.log(x) + b * np.log1p(-x) - np.log(a) - betaln(a, b) - np.log(fraction)


def minus_log_p(
    statistic: Array | float, size: Array | int, depth: Array | int, freedom: Array | int
) -> Array:
    """−ln p for blocks of `size` variants and `depth` responses, also where p is too small for a float."""
    largest, a, b = _shapes(size, depth, freedom)
    share = np.clip(np.asarray(statistic, float) / largest, 0, _LARGEST_SHARE)
    p = betaincc(a, b, share)
    logs = np.asarray(-np.log(np.maximum(p, UNDERFLOW)))
    is_far = p < UNDERFLOW
    if is_far.any():
        a, b, share = np.broadcast_arrays(a, b, share)
        logs[is_far] = -_log_lower_tail(b[is_far], a[is_far], 1 - share[is_far])
    return logs


def statistic_at(
    minus_log: Array | float, size: Array | int, depth: Array | int, freedom: Array | int
) -> Array:
    """The inverse of `minus_log_p`."""
    largest, a, b = _shapes(size, depth, freedom)
    return largest * betainccinv(a, b, np.clip(np.exp(-np.asarray(minus_log)), UNDERFLOW, 1))
