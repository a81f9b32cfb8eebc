"""Reduce tiles of genotype × component products to each region's best blocks.

Products are effects × variants × (components × regions), so that regions are the contiguous axis.
"""

import numpy as np

from bigpen.arrays import Array
from bigpen.kernels.jit import kernel

NULL_MEDIAN = 0.45493642311957283  # of a chi-square variable with one degree of freedom


@kernel
def _offer(scores: Array, labels: Array, bins: Array, score: float, label: int, in_bin: int) -> float:
    """Enter a block among a region's best, at most one to a bin. Returns the score needed from now on."""
    slot = int(np.argmin(scores))
    for other in range(len(scores)):
        if bins[other] == in_bin:
            slot = other
    # The margin makes the first of identical variants win, however their products were rounded.
    if score > scores[slot] + 1e-5:
        scores[slot], labels[slot], bins[slot] = score, label, in_bin
    return scores.min()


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
    for region in range(n_regions):
        floor[region] = scores[region].min()
    squares, best = np.empty(n_regions, np.float32), np.empty(n_regions, np.float32)
    projected = np.empty((centre.shape[1], n_columns), np.float32)
    summed = np.empty(n_columns, np.float32)
    by_component = summed.reshape(n_columns // n_regions, n_regions)
    for block in range(len(first_row)):
        k, rows = size[block], products[effect[block], first_row[block] : first_row[block] + n_rows[block]]
        scale = np.float32(1)
        if n_rows[block] == 1:
            scale = abs(loadings[loading_start[block]])
        else:
            weights = loadings[loading_start[block] : loading_start[block] + k * n_rows[block]]
            rows = np.dot(weights.reshape(k, n_rows[block]), rows, projected[:k])
        # Summing over the block first keeps the loops long.
        for column in range(n_columns):
            summed[column] = rows[0, column] * rows[0, column]
        for row in range(1, k):
            for column in range(n_columns):
                summed[column] += rows[row, column] * rows[row, column]
        for region in range(n_regions):
            squares[region], best[region] = 0, -np.inf
        for level in range(len(depths)):
            for component in range(depths[level - 1] if level else 0, depths[level]):
                for region in range(n_regions):
                    squares[region] += by_component[np.uint64(component), region]
            for region in range(n_regions):
                norm, at = scale * np.sqrt(squares[region]), np.uint64(k)
                score = (norm - centre[level, at, region]) / width[level, at, region]
                best[region] = score if score > best[region] else best[region]
        n_above = 0
        for region in range(n_regions):
            n_above += best[region] > floor[region]
        if n_above:
            for region in range(n_regions):
                if best[region] > floor[region]:
                    floor[region] = _offer(
                        scores[region],
                        labels[region],
                        bins[region],
                        best[region],
                        label[block],
                        in_bin[block],
                    )


@kernel
def count_above_median(products: Array, scale: Array, counts: Array) -> None:
    """Add, for each column, how many scaled products exceed the null median in square."""
    for variant in range(len(scale)):
        limit = np.float32(NULL_MEDIAN / scale[variant] ** 2)
        for column in range(len(counts)):
            counts[column] += products[variant, column] * products[variant, column] > limit
