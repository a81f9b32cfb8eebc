"""Count concordant pairs in n log n time."""

import numpy as np

from bigpen.arrays import Array
from bigpen.kernels.jit import kernel


@kernel
def _count_below(tree: Array, rank: int) -> int:
    total = 0
    while rank > 0:
        total += tree[rank]
        rank -= rank & -rank
    return total


@kernel
def concordant_pairs(time: Array, event: Array, rank: Array) -> tuple[float, float]:
    """The pairs in which the earlier event has the higher risk `rank` (ties count half), and all pairs.

    Samples come latest first, and at one time the censored come before the events.
    """
    tree = np.zeros(len(rank) + 1, np.int64)  # a Fenwick tree of the ranks that outlived this sample
    concordant, pairs, entered = 0.0, 0.0, 0
    for i in range(len(rank)):
        if not event[i]:
            continue
        while time[entered] > time[i] or not event[entered]:
            node = rank[entered] + 1
            while node < len(tree):
                tree[node] += 1
                node += node & -node
            entered += 1
        concordant += (_count_below(tree, rank[i]) + _count_below(tree, rank[i] + 1)) / 2
        pairs += entered
    return concordant, pairs
