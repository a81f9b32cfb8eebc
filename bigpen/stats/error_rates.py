"""Study-wide error rates from permuted samples.

A *strength* is −ln p, less the logarithm of the number of tests that share a variant's error. So in theory
the number of null loci above a strength falls by a factor e with each unit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtrc

from bigpen.arrays import Array, ceil_div

TAIL_LOCI = 100  # the strongest null loci, to which the tail is fitted
_FEWEST_FOR_SLOPE = 10
_THEORY_SLOPE = 1.0
_POOR_SLOPE = 0.75
# The fit is checked where it expects these numbers of the permutations' loci.
_CHECKED_COUNTS = np.array([10, 3, 1, 0.3, 0.1, 0.01, 0.001])
_POOR_CHANCE = 0.003

# A null pass this cheap covers the whole genome; a dearer one covers a part for each permutation.
_CHEAP_OPERATIONS = 1e11
_MOST_PARTS = 5
_FEWEST_GENOMES = 4
# The tail's error comes from the number of its loci, so half as many genomes cost little power.
_DEAR_GENOME_OPERATIONS = 5e11
_DEAR_FACTOR = 2

STRENGTH_BINS = np.linspace(-16, 24, 801)
_FEWEST_COUNTED_VARIANTS = 200
_FADING_STRENGTH = 7.0


def genome_parts(n_permutations: int, operations_each: float, *, counts_loci: bool) -> int:
    """Into how many interleaved parts the genome is cut, of which each permutation covers one.

    A null that `counts_loci` has hundreds in each genome, so it needs fewer genomes than one of windows.
    """
    wanted = ceil_div(n_permutations * operations_each, _CHEAP_OPERATIONS)
    factor = _DEAR_FACTOR if counts_loci and operations_each > _DEAR_GENOME_OPERATIONS else 1
    return int(max(1, min(wanted, factor * _MOST_PARTS, factor * n_permutations // _FEWEST_GENOMES)))


def minus_log_chance(strength: Array) -> Array:
    """−ln of the chance of any event, where exp(−strength) are expected."""
    # From here on the chance equals the expected count, which may be too small for a float.
    bounded = np.minimum(strength, 30)
    return -np.log(-np.expm1(-np.exp(-bounded))) + (strength - bounded)


def expected_at(fwer: float) -> float:
    """The expected number of null loci at which the chance of any is `fwer`."""
    return float(-np.log1p(-min(fwer, 1 - 1e-12)))


def n_reaching(ascending: Array, levels: Array | float) -> Array:
    """How many of the sorted values are at least each level."""
    return len(ascending) - np.searchsorted(ascending, levels)


@dataclass(frozen=True)
class NullCurve:
    """How many loci a study without effects is expected to have above each strength."""

    strengths: Array  # of the permutations' loci, ascending
    n_genomes: float  # how many whole studies the permutations add up to
    anchor: float  # below this the loci are counted, and above it the tail is exponential
    n_above: int  # the loci above the anchor
    slope: float
    fits: bool  # whether the strongest loci agree with the tail

    @classmethod
    def fit(cls, strengths: Array, n_genomes: float, floor: float, n_tail: int = TAIL_LOCI) -> "NullCurve":
        """From all null loci above `floor`. The slope is the likeliest that is no steeper than theory's."""
        strengths = np.sort(strengths)
        anchor = float(strengths[-n_tail - 1]) if len(strengths) > n_tail else floor
        excess = strengths[strengths > anchor] - anchor
        slope = _THEORY_SLOPE
        if len(excess) >= _FEWEST_FOR_SLOPE:
            slope = min(slope, (len(excess) - 1) / float(excess.sum()))
        n_above = max(1, len(excess))
        levels = anchor + np.log(n_above / _CHECKED_COUNTS) / slope
        seen = n_reaching(strengths, levels)
        chances = np.where(seen > 0, pdtrc(np.maximum(seen - 1, 0), _CHECKED_COUNTS), 1)
        fits = slope >= _POOR_SLOPE and chances[n_above > _CHECKED_COUNTS].min() >= _POOR_CHANCE
        return cls(strengths, n_genomes, anchor, n_above, slope, bool(fits))

    def expected(self, strengths: Array) -> Array:
        """The expected number of null loci that reach each of `strengths`."""
        counted = n_reaching(self.strengths, strengths)
        fitted = self.n_above * np.exp(-self.slope * np.maximum(0, strengths - self.anchor))
        # A tail that does not fit never overrules the counts.
        trusted = (strengths > self.anchor) & self.fits
        return np.where(trusted, fitted, np.maximum(counted, fitted)) / self.n_genomes

    def log_expected(self, strengths: Array) -> Array:
        """The logarithm of `expected`, also where that is too small for a float."""
        far = np.maximum(0, strengths - self.strengths.max(initial=self.anchor) - 1)
        return np.log(self.expected(strengths - far)) - self.slope * far

    def p_fwer(self, strengths: Array) -> Array:
        """The chance that a study without effects has a locus as strong."""
        return -np.expm1(-self.expected(strengths))

    def strength_at(self, expected: float) -> float:
        """The lowest strength above which no more than `expected` null loci are expected."""
        allowed = expected * self.n_genomes
        fitted = self.anchor + np.log(self.n_above / allowed) / self.slope
        if allowed >= len(self.strengths) or (self.fits and allowed < self.n_above):
            return float(fitted)
        counted = np.nextafter(self.strengths[-int(allowed) - 1], np.inf)
        return float(max(counted, fitted) if allowed < self.n_above else counted)

    def threshold(self, fwer: float) -> float:
        """The strength whose p_fwer is `fwer`."""
        return self.strength_at(expected_at(fwer))

    def q_values(self, discoveries: Array, strengths: Array) -> Array:
        """For each of `strengths`, the lowest false discovery rate of a list of `discoveries` with it."""
        levels = np.unique(np.r_[discoveries, strengths])
        rates = self.expected(levels) / np.maximum(1, n_reaching(np.sort(discoveries), levels))
        return np.minimum(1, np.minimum.accumulate(rates))[np.searchsorted(levels, strengths)]


def count_strengths(strengths: Array) -> Array:
    """How many lie in each of STRENGTH_BINS, from its edge to the next; the outer bins take the rest."""
    step = STRENGTH_BINS[1] - STRENGTH_BINS[0]
    bins = np.clip((strengths - STRENGTH_BINS[0]) / step, 0, len(STRENGTH_BINS) - 1)
    return np.bincount(bins.astype(np.int64), minlength=len(STRENGTH_BINS))


def variant_minus_log_p(null_counts: Array, strengths: Array) -> Array:
    """−ln of the chance that one null variant's best test reaches each of `strengths`.

    `null_counts` is from `count_strengths` on the permutations. As far as those reach, they give the chance.
    Beyond, it returns to Bonferroni's e^−strength, or stays above that if the counts are.
    """
    reaching = np.cumsum(null_counts[::-1])[::-1]
    n_counted = np.count_nonzero(reaching >= _FEWEST_COUNTED_VARIANTS)
    if n_counted < 2:
        return minus_log_chance(strengths)
    edges = STRENGTH_BINS[:n_counted]
    counted = np.log(reaching[0] / reaching[:n_counted])
    gain = counted[-1] - edges[-1]
    beyond = strengths - edges[-1]
    fading = np.clip(1 - beyond / max(_FADING_STRENGTH, 2 * gain), 0, 1) if gain > 0 else 1
    return np.where(beyond > 0, strengths + gain * fading, np.interp(strengths, edges, counted))


def ranked_error_rates(
    observed: Array, null: Array, permutation: Array, n_permutations: int
) -> tuple[Array, Array]:
    """p_fwer and q_value of any statistic, from its ranks among whole permutations (numbered from 0)."""
    if n_permutations == 0:
        return np.full(len(observed), np.nan), np.full(len(observed), np.nan)
    maxima = np.full(n_permutations, -np.inf)
    np.maximum.at(maxima, permutation, null)
    p_fwer = (1 + n_reaching(np.sort(maxima), observed)) / (1 + n_permutations)
    # The added 1 keeps the estimate of false findings from being zero, as it does in p_fwer.
    expected_false = (1 + n_reaching(np.sort(null), observed)) / (1 + n_permutations)
    rates = expected_false / n_reaching(np.sort(observed), observed)
    weakest_first = np.argsort(observed, kind="stable")
    q_value = np.empty(len(observed))
    q_value[weakest_first] = np.minimum.accumulate(rates[weakest_first])
    return p_fwer, np.minimum(q_value, 1)


def holm(p: Array) -> Array:
    """p-values adjusted over those that are not NaN (Holm 1979)."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted
