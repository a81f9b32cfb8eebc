"""Reduce a tile of variant × trait products to the few numbers that the scan keeps."""

import numpy as np

from bigpen.arrays import Array
from bigpen.kernels.jit import kernel

_STRETCH = 128


@kernel
def _tally(
    ratios: Array, limits: Array, counts: Array, trait_best: Array, hits: Array, keep: int
) -> tuple[np.int32, int]:
    """Count, and mark in `hits`, one variant's ratios. Returns the largest and the number of hits.

    All values are the bits of non-negative floats: these order as integers, whose maxima vectorise.
    """
    largest, n_hits, rare = np.int32(0), 0, min(limits[3], keep)
    first, second, third = limits[0], limits[1], limits[2]
    for start in range(0, len(ratios), _STRETCH):
        stretch, best = ratios[start : start + _STRETCH], trait_best[start : start + _STRETCH]
        peak = n_first = n_second = n_third = np.int32(0)
        for i in range(len(stretch)):
            value = stretch[i]
            peak, best[i] = max(peak, value), max(best[i], value)
            n_first = np.int32(n_first + (value >= first))
            n_second = np.int32(n_second + (value >= second))
            n_third = np.int32(n_third + (value >= third))
        largest = max(largest, peak)
        counts[0], counts[1], counts[2] = counts[0] + n_first, counts[1] + n_second, counts[2] + n_third
        if peak >= rare:
            for i in range(len(stretch)):
                if stretch[i] >= rare:
                    level = 3
                    while level < len(limits) and stretch[i] >= limits[level]:
                        counts[level] += 1
                        level += 1
                    hits[n_hits] = start + i
                    n_hits += stretch[i] >= keep
    return largest, n_hits


@kernel
def reduce_pairs(
    products: Array,
    main_scale: Array,
    inverse_grams: Array,
    limits: Array,
    keep: Array,
    counts: Array,
    variant_best: Array,
    trait_best: Array,
    marked: Array,
) -> int:
    """Turn products with unit-length traits (effects × variants × traits) into t²/df, and reduce those.

    The main effect is tested alone, and each interaction beside all other effects. Per effect, `counts`
    gains the tests that reach each of `limits` (ascending), the two bests take their maxima, and `marked`
    receives the flat index of each test that reaches `keep`. Returns the number marked.
    """
    n_effects, n_variants, n_traits = products.shape
    slopes = np.empty((n_effects, n_traits), np.float32)
    ratios, unexplained = np.empty(n_traits, np.float32), np.empty(n_traits, np.float32)
    bits, hits = ratios.view(np.int32), np.empty(n_traits, np.int64)
    one, tiny, n_marked = np.float32(1), np.float32(1e-7), 0
    for variant in range(n_variants):
        for effect in range(n_effects):
            if effect == 0:
                if main_scale[variant] == 0:
                    break
                scale = main_scale[variant]
                for i in range(n_traits):
                    share = products[0, variant, i] * products[0, variant, i] * scale
                    ratios[i] = share / (one - share if one - share > tiny else tiny)
            else:
                if inverse_grams[variant, 0, 0] == 0:
                    break
                if effect == 1:
                    unexplained[:] = one
                    for a in range(n_effects):
                        slopes[a] = 0
                        for b in range(n_effects):
                            weight = inverse_grams[variant, a, b]
                            for i in range(n_traits):
                                slopes[a, i] += weight * products[b, variant, i]
                        for i in range(n_traits):
                            unexplained[i] -= slopes[a, i] * products[a, variant, i]
                scale = one / inverse_grams[variant, effect, effect]
                for i in range(n_traits):
                    left = unexplained[i] if unexplained[i] > tiny else tiny
                    ratios[i] = slopes[effect, i] * slopes[effect, i] * scale / left
            largest, n_hits = _tally(
                bits, limits[effect], counts[effect], trait_best[effect], hits, keep[effect]
            )
            variant_best[effect, variant] = max(variant_best[effect, variant], largest)
            for hit in range(n_hits):
                marked[n_marked + hit] = (effect * n_variants + variant) * n_traits + hits[hit]
            n_marked += n_hits
    return n_marked
