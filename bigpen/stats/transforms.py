"""What is done to traits and components so that no sample or group dominates a test."""

import numpy as np
from scipy.special import chdtri, ndtri

from bigpen.arrays import Array
from bigpen.kernels.ranks import ascending_order, assign_scores
from bigpen.stats.draws import strata_members
from bigpen.stats.effects import Effects, inverse_root

SMALLEST_GROUP = 10  # a smaller one has no variance of its own
# Removing covariates rounds equal values apart, by less than this share of their spread.
_TIE_SHARE = 1e-7
_FEWEST_EQUALISED_DIMENSIONS = 10
_LEVERAGE_ROUNDS = 6
# In fewer dimensions, only the samples beyond this upper quantile of a normal sample's length shrink.
_SHRUNK_SHARE = 0.05
# A sample that the covariates explain has only rounding error left, which must not be blown up.
_SHORTEST_SHARE = 0.01


def rank_normalise(values: Array, gaps: Array | None = None) -> Array:
    """Each row (rows × samples) as the normal scores of its ranks, in single precision; 0 at its `gaps`."""
    n_samples = values.shape[1]
    keys = values.astype(np.float32, order="C")
    tolerance = _TIE_SHARE * np.sqrt(np.einsum("ij,ij->i", keys, keys) / n_samples)
    n_observed = np.full(len(values), n_samples)
    if gaps is not None:
        keys[gaps] = np.inf
        n_observed -= gaps.sum(axis=1)
    order = ascending_order(keys.view(np.uint32))
    normal = np.zeros(values.shape, np.float32)
    for count in np.unique(n_observed):
        scores = ndtri((np.arange(count) + 0.5) / max(1, count))
        rows = np.flatnonzero(n_observed == count)
        if len(rows) == len(values):
            assign_scores(keys, order, scores, tolerance, normal)
        else:
            part = normal[rows]
            assign_scores(keys[rows], order[rows], scores, tolerance[rows], part)
            normal[rows] = part
    return normal


def kurtosis(values: Array, gaps: Array | None = None) -> Array:
    """Of each centred row (rows × samples), which is 0 at its `gaps`: 3 if normal, and 0 for a zero row."""
    squares = values * values
    n_observed = values.shape[1] if gaps is None else values.shape[1] - gaps.sum(axis=1)
    return n_observed * np.einsum("ij,ij->i", squares, squares) * inverse_root(squares.sum(axis=1)) ** 4


def equalise_variance(values: Array, groups: Array, gaps: Array | None = None) -> None:
    """Scale each row (… × samples), in place, to the same mean square in every group of samples."""

    def spread(samples: Array | slice) -> Array:
        part = values[..., samples]
        count = part.shape[-1] if gaps is None else np.maximum(1, (~gaps[..., samples]).sum(axis=-1))
        return np.sqrt(np.einsum("...i,...i->...", part, part) / count)[..., None]

    overall = spread(slice(None))
    for members in strata_members(groups):
        if SMALLEST_GROUP <= len(members) < len(groups):
            own = spread(members)
            has_own = own > 1e-3 * overall
            if gaps is not None:
                has_own &= (~gaps[..., members]).sum(axis=-1, keepdims=True) >= SMALLEST_GROUP
            values[..., members] *= np.divide(overall, own, np.ones_like(own), where=has_own)


def orthonormalise(blocks: Array) -> Array:
    """The orthonormal rows nearest to each block's (blocks × rows × samples). Zero rows stay zero."""
    sizes, axes = np.linalg.eigh((blocks @ blocks.transpose(0, 2, 1)).astype(float))
    is_real = sizes > np.maximum(1e-8, 100 * np.finfo(blocks.dtype).eps * sizes[:, -1:])
    scale = np.sqrt(np.divide(1, sizes, np.zeros_like(sizes), where=is_real))
    inverse_roots = (axes * scale[:, None, :]) @ axes.transpose(0, 2, 1)
    return inverse_roots.astype(blocks.dtype) @ blocks


def equalise_leverage(blocks: Array, effects: Effects) -> Array:
    """Orthonormal blocks (blocks × dimensions × samples) in which every sample counts alike (Tyler 1987).

    In under ten dimensions equal lengths would cost power, so only the longest samples are shortened.
    """
    _, n_dimensions, n_samples = blocks.shape
    if n_dimensions == 1:
        return blocks
    if n_dimensions >= _FEWEST_EQUALISED_DIMENSIONS:
        untouched = _SHORTEST_SHARE * n_dimensions / n_samples
    else:
        untouched = chdtri(n_dimensions, _SHRUNK_SHARE) / n_samples
    for _ in range(_LEVERAGE_ROUNDS):
        leverage = np.einsum("bdi,bdi->bi", blocks, blocks)
        weights = np.sqrt(untouched / np.maximum(leverage, untouched)).astype(blocks.dtype)
        blocks = orthonormalise(effects.adjust(blocks * weights[:, None, :]))
    return blocks
