"""Judge the calibrated preset's loci, and describe those that are discoveries."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bigpen.arrays import Array
from bigpen.data.labels import Labels
from bigpen.data.ledger import Ledger
from bigpen.engine.scratch import Saved, joined
from bigpen.jobs.gwas.calibrate import Null
from bigpen.jobs.gwas.credible import credible_tables, weigh_variants
from bigpen.jobs.gwas.maps import map_discoveries
from bigpen.jobs.gwas.preset import Search
from bigpen.jobs.gwas.scales import Reduced
from bigpen.jobs.gwas.screen import Screened
from bigpen.jobs.gwas.tables import locus_columns
from bigpen.jobs.gwas.variant_table import write_variants
from bigpen.jobs.run import Tables
from bigpen.options.selection import Selection
from bigpen.stats.error_rates import n_reaching
from bigpen.stats.tails import SMALLEST_P
from bigpen.storage.scales import REGION_SCALE, SCALES, TRAIT_SCALE

_CURVE_POINTS = 100
# The curve of the null reaches down to this many expected loci.
_RAREST_NULL = 0.003


@dataclass(frozen=True)
class Judged:
    """LOCUS records with their error rates."""

    loci: Array
    minus_log10_p: Array
    p_fwer: Array
    q_value: Array
    passes: Array

    @classmethod
    def of(cls, loci: Array, discoveries: Array, null: Null, selection: Selection) -> "Judged":
        strengths = loci["strength"]
        p_fwer = np.maximum(null.curve.p_fwer(strengths), SMALLEST_P)
        q_value = np.maximum(null.curve.q_values(discoveries["strength"], strengths), SMALLEST_P)
        passes = p_fwer <= selection.fwer if selection.fwer is not None else q_value <= selection.fdr
        return cls(loci, null.minus_log10_p(strengths), p_fwer, q_value, passes)

    def take(self, rows: Array) -> "Judged":
        return Judged(**{name: values[rows] for name, values in vars(self).items()})


def scale_names(loci: Array, reduced: Reduced) -> Array:
    """The component of a region with one trait is that trait."""
    is_lone_trait = (loci["scale"] == REGION_SCALE) & (reduced.regions.n_traits[loci["region"]] == 1)
    return np.array(SCALES, object)[np.where(is_lone_trait, TRAIT_SCALE, loci["scale"])]


def _discovery_table(
    labels: Labels, reduced: Reduced, found: Judged, findings: Array, of_finding: Array
) -> pd.DataFrame:
    """`of_finding` gives the row in `found` of each of the LOCUS records `findings`."""
    regions: list[dict[str, None]] = [{} for _ in found.loci]
    for row, name in zip(of_finding, labels.regions[findings["region"]], strict=True):
        regions[row][name] = None
    leads = found.loci["lead"]
    alleles = labels.variant_columns(leads)
    return pd.DataFrame(
        {
            "discovery": np.arange(1, len(leads) + 1),
            **locus_columns(labels, found.loci, (leads, leads + 1)),
            "p": 10**-found.minus_log10_p,
            "p_fwer": found.p_fwer,
            "q_value": found.q_value,
            "scale": scale_names(found.loci, reduced),
            "regions": np.array([",".join(names) for names in regions], object),
            "minus_log10_p": found.minus_log10_p,
            "effect_allele": alleles["effect_allele"],
            "other_allele": alleles["other_allele"],
            "eaf": labels.variants["frequency"][leads],
        }
    )


@dataclass(frozen=True)
class Discovered:
    """What the preset adds to the findings."""

    search: Search
    reduced: Reduced
    screened: list[Saved[Screened]]
    null: Null
    discoveries: Judged  # passing or not
    findings: Array  # LOCUS records
    of_finding: Array  # each one's row among the discoveries that pass


def record_nearest(search: Search, reduced: Reduced, discoveries: Judged, ledger: Ledger) -> None:
    """If nothing passes, put the strongest locus on record."""
    if len(discoveries.loci) and not discoveries.passes.any():
        nearest = discoveries.take(np.arange(1))
        table = _discovery_table(Labels(search.dataset), reduced, nearest, nearest.loci[:0], np.arange(0))
        ledger.state(nearest=table.drop(columns=["discovery", "regions"]).to_dict("records")[0])


def _null_curve(found: Discovered) -> pd.DataFrame:
    """How many loci reach each p-value: in the data, and by the null's curve."""
    curve = found.null.curve
    lowest = curve.strengths.min(initial=curve.anchor)
    strengths = np.linspace(lowest, max(curve.strength_at(_RAREST_NULL), lowest + 1), _CURVE_POINTS)
    columns = {
        "minus_log10_p": found.null.minus_log10_p(strengths),
        "observed": n_reaching(np.sort(found.discoveries.loci["strength"]), strengths),
        "expected": curve.expected(strengths),
    }
    return pd.DataFrame(columns)


def describe(found: Discovered, labels: Labels, folder: Path) -> Tables:
    """Write the variants' p-values and the discoveries' maps into `folder`, and return the further tables."""
    search = found.search
    passing = found.discoveries.take(found.discoveries.passes)
    loci = passing.loci
    table = _discovery_table(labels, found.reduced, passing, found.findings, found.of_finding)
    with search.scratch.stage("variants"):
        tests = write_variants(search, joined(found.screened, "best"), found.null, folder)
    with search.scratch.stage("discoveries"):
        weighed = weigh_variants(search, found.reduced.responses, loci)
        mapped = map_discoveries(search, found.reduced, loci, weighed, table, labels, folder)
    return {
        "discoveries": table,
        **credible_tables(labels, weighed, search.method),
        **mapped,
        "variant_tests": tests,
        "null_curve": _null_curve(found),
        "samples": pd.DataFrame({"sample": labels.text("sample_id", search.dataset.variants.samples)}),
    }
