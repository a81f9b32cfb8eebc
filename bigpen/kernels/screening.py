"""Reduce tiles of genotype × component products to each region's best blocks.

Products are effects × variants × (components × regions), so that regions are the contiguous axis.
"""

import numpy as np

from bigpen.arrays import Array
from bigpen.kernels.jit import kernel

NULL_MEDIAN = 0.45493642311957283  # of a chi-square variable with one degree of freedom
_ROUNDING = 0.9999  # keeps a limit under the exact one


@kernel
def _offer(
    scores: Array, labels: Array, bins: Array, region: int, score: np.float32, label: int, in_bin: int
) -> float:
    """Enter a block among a region's best, at most one to a bin. Returns the score needed from now on."""
    slot, lowest = 0, scores[region, 0]
    for other in range(scores.shape[1]):
        if bins[region, other] == in_bin:
            slot = other
            break
        if scores[region, other] < lowest:
            slot, lowest = other, scores[region, other]
    # The margin makes the first of identical variants win, however their products were rounded.
    if score > scores[region, slot] + 1e-5:
        scores[region, slot], labels[region, slot], bins[region, slot] = score, label, in_bin
    lowest = scores[region, 0]
    for other in range(scores.shape[1]):
        lowest = scores[region, other] if scores[region, other] < lowest else lowest
    return lowest


@kernel
def _set_limits(
    limits: Array, widest: int, region: int, floor: float, depths: Array, centre: Array, width: Array
) -> None:
    """Turn the score that a region's blocks must beat into sums of squares, which need no root to test."""
    for level in range(len(depths)):
        for size in range(1, widest + 1):
            norm = centre[level, size, region] + floor * width[level, size, region]
            column = (depths[level] - 1) * centre.shape[2] + region
            limits[size, column] = _ROUNDING * norm * norm if norm > 0 else 0


@kernel
def _squared_components(weights: Array, rows: Array, squares: Array, work: Array) -> None:
    """Each column's sum of squares in weights @ rows.

    Three components by four rows at a time: for so few components that is twice as fast as BLAS.
    """
    size, n_rows = weights.shape
    zero, first, second, third = np.float32(0), work[0], work[1], work[2]

    def four(component: int, row: int) -> tuple[np.float32, ...]:
        inside = component < size
        return (
            weights[component, row] if inside else zero,
            weights[component, row + 1] if inside and row + 1 < n_rows else zero,
            weights[component, row + 2] if inside and row + 2 < n_rows else zero,
            weights[component, row + 3] if inside and row + 3 < n_rows else zero,
        )

    for i in range(len(squares)):
        squares[i] = first[i] = second[i] = third[i] = zero
    for component in range(0, size, 3):
        for row in range(0, n_rows, 4):
            a0, a1, a2, a3 = four(component, row)
            b0, b1, b2, b3 = four(component + 1, row)
            c0, c1, c2, c3 = four(component + 2, row)
            last = n_rows - 1
            r0, r1, r2, r3 = (
                rows[row],
                rows[min(row + 1, last)],
                rows[min(row + 2, last)],
                rows[min(row + 3, last)],
            )
            for i in range(len(squares)):
                x0, x1, x2, x3 = r0[i], r1[i], r2[i], r3[i]
                first[i] += a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
                second[i] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
                third[i] += c0 * x0 + c1 * x1 + c2 * x2 + c3 * x3
        for i in range(len(squares)):
            squares[i] += first[i] * first[i] + second[i] * second[i] + third[i] * third[i]
            first[i] = second[i] = third[i] = zero


@kernel
def keep_best(
    products: Array,
    first_row: Array,
    n_rows: Array,
    effect: Array,
    loading_start: Array,
    loadings: Array,
    size: Array,
    label: Array,
    in_bin: Array,
    depths: Array,
    centre: Array,
    width: Array,
    scores: Array,
    labels: Array,
    bins: Array,
) -> None:
    """Score blocks for every region, and keep each region's best in `scores`, `labels` and `bins`.

    A block's components are `size` × `n_rows` loadings on consecutive rows of its effect's products.
    Over each of `depths` leading response components it scores (norm − centre) / width, with both looked
    up by depth, size and region, and its best score counts.
    """
    n_regions, n_columns = len(scores), products.shape[2]
    floor = np.empty(n_regions, np.float32)
    # By a block's size, the sum of squares that it must reach at a depth for a closer look.
    limits = np.full((centre.shape[1], n_columns), np.inf, np.float32)
    widest = size.max() if len(size) else 0
    for region in range(n_regions):
        floor[region] = scores[region].min()
        _set_limits(limits, widest, region, floor[region], depths, centre, width)
    squares, work = np.empty(n_columns, np.float32), np.empty((3, n_columns), np.float32)
    # Running sums over components: `through` is `before`, one component on.
    sums = np.zeros(n_regions + n_columns, np.float32)
    before, through = sums[:n_columns], sums[n_regions:]
    for block in range(len(first_row)):
        k, own, row = np.uint64(size[block]), np.uint64(effect[block]), np.uint64(first_row[block])
        start = loading_start[block]
        if n_rows[block] == 1:
            for column in range(n_columns):
                squares[column] = (loadings[start] * products[own, row, column]) ** 2
        else:
            weights = loadings[start : start + size[block] * n_rows[block]].reshape(size[block], -1)
            _squared_components(weights, products[own, row:][: n_rows[block]], squares, work)
        n_above = np.int32(0)
        for column in range(n_columns):
            total = before[column] + squares[column]
            through[column] = total
            n_above = np.int32(n_above + (total >= limits[k, column]))
        for level in range(len(depths) if n_above else 0):
            for region in range(n_regions):
                place = np.uint64((depths[level] - 1) * n_regions + region)
                if through[place] >= limits[k, place]:
                    best = np.float32(-np.inf)
                    for at in range(len(depths)):
                        norm = np.sqrt(through[(depths[at] - 1) * n_regions + region])
                        score = (norm - centre[at, k, region]) / width[at, k, region]
                        best = score if score > best else best
                    if best > floor[region]:
                        floor[region] = _offer(
                            scores, labels, bins, region, best, label[block], in_bin[block]
                        )
                        _set_limits(limits, widest, region, floor[region], depths, centre, width)


@kernel
def count_above_median(products: Array, scale: Array, counts: Array) -> None:
    """Add, for each column, how many scaled products exceed the null median in square."""
    for variant in range(len(scale)):
        limit = np.float32(NULL_MEDIAN / scale[variant] ** 2)
        for column in range(len(counts)):
            counts[column] += products[variant, column] * products[variant, column] > limit
