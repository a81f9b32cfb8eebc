"""The tables of a scan."""

import numpy as np
import pandas as pd

from bigpen.arrays import Array
from bigpen.data.labels import Labels
from bigpen.jobs.run import Tables
from bigpen.jobs.scan.marks import QUANTILES
from bigpen.jobs.scan.stretch import Scanned
from bigpen.stats.error_rates import NullCurve
from bigpen.stats.tails import SMALLEST_P


def _pairs(labels: Labels, pairs: Array, null: NullCurve | None) -> pd.DataFrame:
    pairs = pairs[np.lexsort([pairs[name] for name in ("variant", "effect", "trait")])]
    columns = {
        "trait": labels.text("trait_id", pairs["trait"]),
        "effect": labels.effects[pairs["effect"]],
        **labels.variant_columns(pairs["variant"]),
        **{name: pairs[name] for name in ("beta", "se", "p")},
        **labels.millimetres(pairs["trait"]),
    }
    if null is not None:
        columns["p_fwer"] = null.p_fwer(-np.log(np.maximum(pairs["p"], SMALLEST_P)))
    return pd.DataFrame(columns)


def scan_tables(labels: Labels, found: Scanned, n_tests: Array, null: NullCurve | None) -> Tables:
    """`n_tests` has the number of each effect's tests."""
    trait, effect = np.nonzero(np.isfinite(found.trait_best.T))
    by_trait = {
        "trait": labels.text("trait_id", trait),
        "effect": labels.effects[effect],
        "p": found.trait_best[effect, trait],
        **labels.grid_columns(trait),
    }
    variant, effect = np.nonzero(np.isfinite(found.variant_best.T))
    by_variant = {
        "variant": labels.variant_id(variant),
        "effect": labels.effects[effect],
        "chrom": labels.chrom(variant),
        "pos": labels.position(variant),
        "p": found.variant_best[effect, variant],
    }
    quantiles = {
        "effect": np.repeat(labels.effects, len(QUANTILES)),
        "p": np.tile(QUANTILES, len(n_tests)),
        "count": found.counts.ravel(),
        "n_tests": np.repeat(n_tests, len(QUANTILES)),
    }
    return {
        "pairs": _pairs(labels, found.pairs, null),
        "best_by_trait": pd.DataFrame(by_trait),
        "best_by_variant": pd.DataFrame(by_variant),
        "quantiles": pd.DataFrame(quantiles),
        "contigs": labels.contig_table(),
    }
