"""The array type and the index helpers that every layer shares."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_CACHE_LINE = 64


def ceil_div(numerator: Any, denominator: Any) -> Any:
    """The quotient of whole numbers, rounded up."""
    return -(-numerator // denominator)


def spans(length: int, size: int) -> list[slice]:
    """Cut range(length) into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def offsets(sizes: Any) -> Array:
    """Where each of several consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def ranges(starts: Array, stops: Array) -> Array:
    """The integers of each range [start, stop), one range after another."""
    sizes = stops - starts
    return np.repeat(starts - offsets(sizes)[:-1], sizes) + np.arange(sizes.sum())


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """An empty array that starts on a cache line, which the integer product reads and fills sooner."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(n_bytes + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)
