"""Products of centred dosages with columns, in integers: the same bits on every processor.

Samples are sorted by level, and level l spans `bounds[l]:bounds[l + 1]`; one level is `[0, n_samples]`.
docs/products.md gives the layouts and the bounds.
"""

import math
import os
from dataclasses import dataclass
from functools import cache

import numpy as np

from bigpen.arrays import Array, aligned_empty, ceil_div, offsets
from bigpen.errors import InputError, require
from bigpen.kernels import rounding
from bigpen.kernels.instructions import PATHS, available_paths
from bigpen.kernels.integer_product import product_kernel, short_kernel
from bigpen.kernels.product_loops import LINE, ROW_LENGTH
from bigpen.kernels.rounding import (
    ERROR_UNITS,
    FINE_STEPS,
    GROUP,
    LARGEST_BYTE,
    LARGEST_WORD,
    MISSING,
    STRIP,
    TILE_ROWS,
)

PATH_VARIABLE = "BIGPEN_PRODUCT"
# Hoeffding's bound: a dithered product is out by more steps with chance 2 exp(−2 × 4.5²) = 5e-18.
HOEFFDING_STEPS = 4.5
# Larger calls go into words: 16-bit sums of them would have to be widened too often.
LARGEST_BYTE_CALL = 16
# Groups in a run. A run of bytes suits the first-level cache; one of words fits its sum in 32 bits.
BYTE_RUN = 256
WORD_RUN = (2**31 - 1) // (GROUP * LARGEST_WORD * LARGEST_BYTE)
# The sum of a variant's calls, at most 254 each, has to fit in 32 bits.
MAX_SAMPLES = 2**24
# Up to this many samples, products of diploid calls are centred in single precision.
SHORT_SAMPLES = 2048
# Variants whose sums are held at once. Few keep the sums in the first-level cache; many are needed
# when the columns, which each block of variants reads again, no longer fit in the second.
FEW_ROWS = 1 * TILE_ROWS
MANY_ROWS = 8 * TILE_ROWS
CACHED_COLUMN_BYTES = 400_000


@dataclass(frozen=True)
class Rounded:
    """Columns rounded to bytes by `round_columns`. The layout is the same on every processor."""

    packed: Array  # int8: planes × strips × groups × 16 columns × 4 samples
    bounds: Array  # of the levels
    step: Array  # n_columns: the value of one unit of the last plane
    sums: Array  # n_levels × n_columns: in steps, over all samples and then over each later level
    error: Array  # n_columns: the rounding's share of `rounding_error`
    length: Array  # n_columns: the Euclidean length of the rounded column

    def __post_init__(self) -> None:
        # Columns that straddle cache lines slow every product by up to a quarter.
        if self.packed.ctypes.data % LINE or not self.packed.flags.c_contiguous:
            packed = aligned_empty(self.packed.shape, np.int8)
            packed[...] = self.packed
            object.__setattr__(self, "packed", packed)

    def __len__(self) -> int:
        return len(self.step)


def round_columns(
    columns: Array, bounds: Array, *, fine: bool, dither: np.random.Generator | None = None
) -> Rounded:
    """Round each of n_columns × n_samples to 127 steps on either side of zero.

    `fine` adds a second plane with steps 254 times smaller, and doubles the cost of a product. With
    `dither`, the last plane is rounded up or down at random, without bias; one number is drawn from it.
    """
    columns = np.ascontiguousarray(columns, np.float32 if columns.dtype == np.float32 else np.float64)
    bounds, groups = _levels(bounds, columns)
    n_columns = len(columns)
    n_planes = 2 if fine else 1
    largest = np.maximum(columns.max(axis=1, initial=0), -columns.min(axis=1, initial=0)).astype(np.float64)
    require(np.isfinite(largest).all(), "A column to be multiplied by dosages holds NaN or infinity.")

    n_strips = ceil_div(n_columns, STRIP)
    digits = np.zeros((n_planes, n_strips * STRIP, GROUP * groups[-1]), np.int8)
    sums = np.zeros((len(bounds) - 1, n_columns))
    squares = np.zeros((2, n_columns))
    draws = np.zeros(ceil_div(bounds[-1], 2), np.uint64)
    seed = -1 if dither is None else int(dither.integers(2**63))
    rounding.pack_columns(
        columns, largest, bounds, groups, seed, draws.view(np.int32), draws, digits, sums, squares
    )
    sums[0] = sums.sum(axis=0)
    packed = aligned_empty((n_planes, n_strips, groups[-1], STRIP, GROUP), np.int8)
    lanes = digits.view(np.int32).reshape(n_planes, n_strips, STRIP, groups[-1])
    packed.view(np.int32)[..., 0] = lanes.swapaxes(2, 3)

    step = largest / (LARGEST_BYTE * (FINE_STEPS if fine else 1))
    length = step * np.sqrt(squares[0])
    error = step * np.sqrt(squares[1]) / ERROR_UNITS
    if dither is not None:
        error = np.minimum(error, HOEFFDING_STEPS * step)
    return Rounded(packed, bounds, step, sums, error, length)


@dataclass(frozen=True)
class Dosages:
    """A tile of variants laid out for `multiply`."""

    packed: Array  # uint8 calls or int16 words: padded variants × padded samples, zero where missing
    bounds: Array  # of the levels, in samples
    runs: Array  # the bounds, in groups, of the short runs that the levels are cut into
    level_runs: Array  # the bounds of the levels, in runs
    means: Array  # n_variants: the mean dosage of the called samples, or zero if there are none
    centres: Array  # n_variants: the same, of the packed values
    scales: Array  # n_variants: the dosage that one packed unit stands for
    gaps: Array  # the padded positions of the missing calls, by variant and run
    gap_starts: Array  # where each variant's runs start in `gaps`
    period: int  # groups of calls whose products a 16-bit sum can hold
    fits_int32: bool  # whether a 32-bit sum can hold the products of all samples
    is_short: bool  # whether these are diploid calls of at most SHORT_SAMPLES
    error: float  # the largest length of a variant's rounding errors, over that of its centred dosages

    def __len__(self) -> int:
        return len(self.means)

    @classmethod
    def of(cls, stored: Array, bounds: Array) -> "Dosages":
        """From variants × samples: uint8 with 255 for a missing call, or float32 with NaN."""
        require(
            stored.dtype in (np.uint8, np.float32), f"Dosages must be uint8 or float32, not {stored.dtype}."
        )
        stored = np.ascontiguousarray(stored)
        bounds, groups = _levels(bounds, stored)
        n_variants, n_samples = stored.shape
        n_gaps = np.zeros(n_variants, np.int64)
        # A tile may start at any variant. Rows an odd number of cache lines apart do not evict each other.
        shape = n_variants + TILE_ROWS - 1, LINE * (ceil_div(GROUP * groups[-1], LINE) | 1)

        if stored.dtype == np.uint8:
            packed = np.zeros(shape, np.uint8)
            sums = np.zeros(n_variants, np.int64)
            largest = rounding.pack_calls(stored, bounds, groups, packed, sums, n_gaps)
            if largest > LARGEST_BYTE_CALL:
                return cls.of(np.where(stored == MISSING, np.float32("nan"), stored), bounds)
            means = sums / np.maximum(n_samples - n_gaps, 1)
            centres = means
            scales = np.ones(n_variants)
            # Each group adds two products to a 16-bit sum.
            period = (2**15 - 1) // (2 * max(largest, 1) * LARGEST_BYTE)
            fits_int32 = n_samples * largest * LARGEST_BYTE < 2**31
            is_short = largest <= 2 and n_samples <= SHORT_SAMPLES
            run_groups = BYTE_RUN
            error = 0.0
        else:
            packed = np.zeros(shape, np.int16)
            summary = np.zeros((4, n_variants))
            rounding.pack_fractions(stored, bounds, groups, packed, n_gaps, summary)
            means, centres, scales, errors = summary
            require(np.isfinite(means).all(), "A dosage is infinite.")
            period = 0
            fits_int32 = False
            is_short = False
            run_groups = WORD_RUN
            error = float(errors.max(initial=0.0))

        runs_in_level = ceil_div(np.diff(groups), run_groups)
        level_runs = offsets(runs_in_level)
        level = np.repeat(np.arange(len(runs_in_level)), runs_in_level)
        groups_before = run_groups * (np.arange(len(level)) - level_runs[level])
        runs = np.append(groups[level] + groups_before, groups[-1])
        gaps = np.empty(n_gaps.sum(), np.int32)
        gaps_in_run = np.zeros((n_variants, len(level)), np.int64)
        if len(gaps):
            is_missing = stored == MISSING if stored.dtype == np.uint8 else np.isnan(stored)
            run_bounds = np.append(bounds[level] + GROUP * groups_before, n_samples)
            rounding.list_gaps(np.flatnonzero(is_missing), run_bounds, runs, gaps, gaps_in_run)
        gap_starts = offsets(gaps_in_run.ravel())
        return cls(
            packed,
            bounds,
            runs,
            level_runs,
            means,
            centres,
            scales,
            gaps,
            gap_starts,
            period,
            fits_int32,
            is_short,
            error,
        )


def multiply(dosages: Dosages, rounded: Rounded, out: Array, rows: slice = slice(None)) -> None:
    """Fill `out` with the products of the consecutive variants `rows` and the columns.

    `out` is C-contiguous float32, n_levels × n_rows × n_columns. `out[0]` is the sum over all samples, and
    `out[l]` that over level l alone. Dosages are centred by their mean over all samples, and a missing
    call counts as that mean.
    """
    # The kernel works on bare addresses, so everything that it relies on is checked here.
    start, stop, stride = rows.indices(len(dosages))
    shape = len(dosages.bounds) - 1, max(stop - start, 0), len(rounded)
    if stride != 1:
        raise InputError("The rows of a product must be consecutive.")
    if dosages.bounds.tobytes() != rounded.bounds.tobytes():
        raise InputError("The dosages and the columns have different levels or numbers of samples.")
    if out.shape != shape or out.dtype != np.float32 or not (out.flags.c_contiguous and out.flags.writeable):
        raise InputError(
            f"The output of this product must be writable, C-contiguous float32 of shape {shape}."
        )
    block_rows = FEW_ROWS if rounded.packed.nbytes <= CACHED_COLUMN_BYTES else MANY_ROWS
    work = np.empty((3, block_rows + 1, ROW_LENGTH))
    if dosages.is_short:
        column_sums = np.zeros((shape[0], len(rounded) + STRIP), np.int32)
        column_sums[:, : len(rounded)] = rounded.sums
        short_kernel(chosen_path())(
            dosages.packed,
            dosages.runs,
            dosages.level_runs,
            dosages.period,
            dosages.centres,
            dosages.gaps,
            dosages.gap_starts,
            rounded.packed,
            column_sums,
            rounded.step.astype(np.float32),
            start,
            work,
            out,
        )
        return
    product_kernel(chosen_path())(
        dosages.packed,
        dosages.runs,
        dosages.level_runs,
        dosages.period,
        dosages.fits_int32,
        dosages.centres,
        dosages.scales,
        dosages.gaps,
        dosages.gap_starts,
        rounded.packed,
        rounded.sums,
        rounded.step,
        start,
        work,
        out,
    )


def rounding_error(dosages: Dosages, rounded: Rounded) -> Array:
    """For each column, a bound on a product's error per unit length of the centred dosage (float32).

    It holds for every variant of the tile and every level of `out`, with the length taken over all samples.
    Without dither it is certain (Cauchy–Schwarz). With dither it fails with a chance under 1e-17 a product
    (Hoeffding 1963), for any dosages that were chosen without seeing the rounding.
    """
    # The result is rounded to float32, and so is this bound.
    slack = float(np.finfo(np.float32).eps)
    relative = dosages.error + slack
    if dosages.is_short:
        # Centring rounds four times, by slack / 2 of mean × column sum ≤ 2 √n × the column's length, and
        # calls that vary have a length of at least √½. Scaling rounds the result three times more.
        relative += slack * (4 * math.sqrt(2 * dosages.bounds[-1]) + 2)
    bound = rounded.error + relative * rounded.length
    return (bound * (1 + slack)).astype(np.float32)


def chosen_path() -> str:
    """The instructions that `multiply` uses in this process: "vnni", "avx2" or "portable"."""
    return _checked_path(os.environ.get(PATH_VARIABLE, ""))


@cache
def _checked_path(forced: str) -> str:
    available = available_paths()
    if forced:
        require(forced in PATHS, f"{PATH_VARIABLE} must be one of {', '.join(PATHS)}, not {forced!r}.")
        require(
            forced in available,
            f"{PATH_VARIABLE}={forced} needs instructions that this processor lacks, or that numba was "
            f"told not to use. Unset it, or choose from {', '.join(available)}.",
        )
    return forced or available[0]


def _levels(bounds: Array, values: Array) -> tuple[Array, Array]:
    """The bounds of the levels in samples, and in groups. An empty level gets one group of padding."""
    bounds = np.array(bounds, np.int64)
    require(values.ndim == 2, f"Each side of a product must have two dimensions, not {values.ndim}.")
    n_samples = values.shape[1]
    require(n_samples <= MAX_SAMPLES, f"A product takes at most {MAX_SAMPLES:,} samples, not {n_samples:,}.")
    sizes = np.diff(bounds)
    require(
        len(sizes) and bounds[0] == 0 and bounds[-1] == n_samples and sizes.min() >= 0,
        f"The bounds of the levels must rise from 0 to the number of samples, {n_samples}.",
    )
    return bounds, offsets(np.maximum(ceil_div(sizes, GROUP), 1))
