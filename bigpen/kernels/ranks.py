"""Replace values by the scores of their ranks."""

import numpy as np

from bigpen.arrays import Array
from bigpen.kernels.jit import kernel

_DIGIT_BITS = 8
_N_DIGITS = 32 // _DIGIT_BITS
_SIGN = np.uint64(2**31)
_ALL_BITS = np.uint64(2**32 - 1)


@kernel
def _digit(tagged: np.uint64, place: int) -> np.uint64:
    """One digit of the key in the upper half of `tagged`, from the least significant."""
    return tagged >> np.uint64(32 + _DIGIT_BITS * place) & np.uint64(2**_DIGIT_BITS - 1)


@kernel
def ascending_order(bits: Array) -> Array:
    """The argsort of each row of float32 values, given as their uint32 `bits`. None may be NaN.

    It is a radix sort, which at a cohort's size is several times as fast as NumPy's argsort.
    """
    n_rows, n_samples = bits.shape
    order = np.empty((n_rows, n_samples), np.uint32)
    tagged = np.empty((2, n_samples), np.uint64)
    starts = np.empty((_N_DIGITS, 2**_DIGIT_BITS), np.uint32)
    for row in range(n_rows):
        for sample in range(n_samples):
            # So flipped, the integers are in the floats' order.
            key = np.uint64(bits[row, sample])
            key ^= _ALL_BITS if key & _SIGN else _SIGN
            tagged[0, sample] = key << np.uint64(32) | np.uint64(sample)
        starts[:] = 0
        for sample in range(n_samples):
            for place in range(_N_DIGITS):
                starts[place, _digit(tagged[0, sample], place)] += 1
        for place in range(_N_DIGITS):
            total = 0
            for digit in range(2**_DIGIT_BITS):
                count = starts[place, digit]
                starts[place, digit] = total
                total += count
            source = tagged[place % 2]
            target = tagged[1 - place % 2]
            for sample in range(n_samples):
                value = source[sample]
                start = starts[place, _digit(value, place)]
                target[start] = value
                starts[place, _digit(value, place)] = start + 1
        for rank in range(n_samples):
            order[row, rank] = tagged[_N_DIGITS % 2, rank] & _ALL_BITS
    return order


@kernel
def assign_scores(values: Array, order: Array, scores: Array, tolerance: Array, out: Array) -> None:
    """Give the k-th smallest value of each row `scores[k]`; tied values share the mean of theirs.

    `values`, `order` (its argsort) and `out` are rows × samples. Only the first len(scores) places of
    `order` are used. Values of a row tie if they are within its `tolerance` of the first of them.
    """
    ascending = np.empty(len(scores), values.dtype)
    for row in range(len(values)):
        for rank in range(len(scores)):
            ascending[rank] = values[row, order[row, rank]]
            out[row, order[row, rank]] = scores[rank]
        tie_stop = 0
        for first in range(len(scores) - 1):
            highest = ascending[first] + tolerance[row]
            if ascending[first + 1] > highest or first < tie_stop:
                continue
            total = 0.0
            tie_stop = first
            while tie_stop < len(scores) and ascending[tie_stop] <= highest:
                total += scores[tie_stop]
                tie_stop += 1
            for rank in range(first, tie_stop):
                out[row, order[row, rank]] = total / (tie_stop - first)
