"""Join a unit's blocks into loci, so that neighbours in LD do not split their votes."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from bigpen.arrays import Array

LINKED_R2 = 0.2
LINKED_BASES = 2_000_000

# `lead`, `first` and `stop` are rows of the variant table; `count` is of the resamples that select the locus.
LOCUS = np.dtype(
    [
        ("unit", "i8"),
        ("effect", "i2"),
        ("lead", "i8"),
        ("first", "i8"),
        ("stop", "i8"),
        ("count", "i4"),
        ("score", "f8"),
    ]
)


def link_blocks(blocks: Array, lead_variants: Array, lead_dosages: Array) -> Array:
    """A locus number for each block.

    Two blocks of one effect are linked if they share a variant, or if their best variants lie near each
    other and are in LD. `lead_variants` holds those variants' table rows, `lead_dosages` their centred values.
    """
    products = lead_dosages.astype(float) @ lead_dosages.T
    in_ld = products**2 >= LINKED_R2 * np.outer(np.diagonal(products), np.diagonal(products))
    contig, position, first = lead_variants["contig"], lead_variants["position"], blocks["first"]
    near = (contig == contig[:, None]) & (np.abs(position - position[:, None]) <= LINKED_BASES)
    before_end = first < (first + blocks["n_variants"])[:, None]
    linked = (blocks["effect"] == blocks["effect"][:, None]) & (in_ld & near | before_end & before_end.T)
    return connected_components(linked, directed=False)[1]


def summarise_loci(
    unit: int, blocks: Array, locus: Array, scores: Array, leads: Array, lead_norms: Array, selected: Array
) -> Array:
    """A LOCUS record for each locus. `selected` is resamples × blocks."""
    records = []
    for number in range(locus.max() + 1):
        members = np.flatnonzero(locus == number)
        best = members[np.argmax(lead_norms[members])]
        # The extent covers the blocks that were ever selected, and those that lead.
        spanning = blocks[
            [best, members[np.argmax(scores[members])], *members[selected[:, members].any(axis=0)]]
        ]
        extent = spanning["first"].min(), (spanning["first"] + spanning["n_variants"]).max()
        count = selected[:, members].any(axis=1).sum()
        records.append((unit, blocks["effect"][best], leads[best], *extent, count, scores[members].max()))
    return np.array(records, LOCUS)
