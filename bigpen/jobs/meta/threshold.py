"""From a test's p-value to the number of loci as strong that a consortium without effects would have."""

from dataclasses import dataclass

import numpy as np

from bigpen.arrays import Array, spans
from bigpen.engine.scratch import Scratch, joined
from bigpen.jobs.gwas.method import Method
from bigpen.jobs.meta.consortium import Consortium
from bigpen.stats.draws import stream
from bigpen.stats.error_rates import expected_at
from bigpen.stats.sketch import independent_share
from bigpen.storage.scales import GENE_SCALE, SCALES
from bigpen.storage.sumstats import Basis

METHOD = (
    "Each scale has a fixed share of the error, which its tests divide equally (Bonferroni). Variants count "
    "by their effective number, estimated from the sites' pooled linkage. No permutation is used, so the "
    "threshold rests on the tests' beta tails, and on sites that share no sample."
)
_TRIALS = 512
_MOST_BANDS = 16
_BAND_VARIANTS = 4096
# Of −ln p, around the level at which one null variant in the genome is expected.
_LEVELS = np.array([0.0, 5, 10, 20, 60])


@dataclass(frozen=True)
class Kinds:
    """Tests of one scale and depth are of one kind, and share a threshold."""

    of_test: Array
    depth: Array
    log_share: Array  # of the whole error, for one test and effect
    gene_share: float  # of all genes together

    @classmethod
    def of(cls, basis: Basis, n_effects: int, has_genes: bool) -> "Kinds":
        n_tests = np.bincount(basis.test_scale, minlength=len(SCALES))
        n_tests[GENE_SCALE] = has_genes
        shares = np.array([getattr(Method, f"{name}_share") for name in SCALES]) * (n_tests > 0)
        shares /= shares.sum()
        kinds, of_test = np.unique(np.c_[basis.test_scale, basis.test_depth], axis=0, return_inverse=True)
        scale, depth = kinds.T
        return cls(
            of_test, depth, np.log(shares[scale] / n_tests[scale] / n_effects), float(shares[GENE_SCALE])
        )


@dataclass(frozen=True)
class Threshold:
    """*Evidence* is −ln of the expected number of null loci; p_fwer is 1 − exp(−that number)."""

    kinds: Kinds
    levels: Array  # of −ln p
    log_variants: Array  # kinds × levels: the logarithm of the effective number of variants
    least_evidence: float

    def evidence(self, kind: int, minus_log_p: Array) -> Array:
        variants = np.interp(minus_log_p, self.levels, self.log_variants[kind])
        return minus_log_p + self.kinds.log_share[kind] - variants

    def minus_log_p(self, kind: int) -> float:
        """What a test of this kind must reach."""
        level = float(self.levels[1])
        # The effective number changes so slowly with the level that a few rounds settle it.
        for _ in range(8):
            level += self.least_evidence - float(self.evidence(kind, np.array(level)))
        return level

    def effective_variants(self) -> float:
        """For the shallowest tests, at their threshold."""
        kind = int(np.argmin(self.kinds.depth))
        return float(np.exp(self.minus_log_p(kind) + self.kinds.log_share[kind] - self.least_evidence))


@dataclass(frozen=True)
class _Trials:
    shares: Array  # 1 × kinds × levels
    n_variants: Array  # that some site could test


def _try_band(shared: tuple[Consortium, Array, Array, int], band: slice) -> _Trials:
    consortium, depths, levels, n_trials = shared
    sketches = consortium.at(band).sketches()
    sketches = sketches[sketches.any(axis=1)]
    shares = np.ones((len(depths), len(levels)))
    if len(sketches):
        distinct, of_kind = np.unique(depths, return_inverse=True)
        shares = independent_share(sketches, distinct, levels, n_trials, stream(0, "linkage", band.start))[
            of_kind
        ]
    return _Trials(shares[None], np.array([len(sketches)]))


def set_threshold(scratch: Scratch, consortium: Consortium, kinds: Kinds, fwer: float) -> Threshold:
    """From the linkage within some evenly spaced bands of variants."""
    bands = spans(consortium.n_variants, _BAND_VARIANTS)
    bands = [
        bands[number] for number in np.unique(np.linspace(0, len(bands) - 1, _MOST_BANDS).round()).astype(int)
    ]
    levels = np.log(consortium.n_variants + 1) + _LEVELS
    shared = consortium, kinds.depth, levels, max(_TRIALS // len(bands), _TRIALS // 4)
    trials = scratch.run("linkage", _try_band, shared, bands, _Trials)
    share = np.average(joined(trials, "shares"), axis=0, weights=joined(trials, "n_variants") + 1e-9)
    least_evidence = -np.log(expected_at(fwer))
    return Threshold(kinds, levels, np.log(consortium.n_variants * share), float(least_evidence))
