"""The tables of a meta-analysis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bigpen.arrays import Array
from bigpen.data.alleles import VariantList
from bigpen.jobs.meta.genes import Genes
from bigpen.jobs.meta.loci import Loci
from bigpen.jobs.run import Tables
from bigpen.stats.error_rates import minus_log_chance
from bigpen.stats.pooling import Pooled
from bigpen.stats.tails import SMALLEST_P
from bigpen.storage.scales import GENE_SCALE, REGION_SCALE, SCALES, TRAIT_SCALE
from bigpen.storage.sumstats import Summary


@dataclass(frozen=True)
class Labels:
    """What turns a hit's numbers into names."""

    first_site: Summary
    sites: Sequence[str]
    variants: VariantList
    genes: Genes
    n_called: Array  # sites × variants
    frequency: Array


def _scale_and_trait(site: Summary, hits: Array) -> tuple[list[str], list[str]]:
    """Each hit's scale, and its trait if it has just one. The component of a lone trait is that trait."""
    basis = site.basis
    names = site.read("trait_id")
    scales = []
    traits = []
    for hit in hits:
        scale = GENE_SCALE if hit["gene"] >= 0 else basis.test_scale[hit["test"]]
        own = np.empty(0, np.int64)
        if scale in (TRAIT_SCALE, REGION_SCALE):
            members = basis.members(basis.test_region[hit["test"]])
            own = basis.member_trait[members][basis.member_parcel[members] == basis.test_parcel[hit["test"]]]
        scales.append(SCALES[TRAIT_SCALE if len(own) else scale])
        traits.append(str(names[own[0]]) if len(own) == 1 else "")
    return scales, traits


def _where(labels: Labels, loci: Loci, best: Array) -> pd.DataFrame:
    """Each locus's extent, genes and regions."""
    site = labels.first_site
    region_names = site.read("region_id").astype(object)
    rows = []
    for lead in best:
        hits = loci.hits[(loci.lead == lead["variant"]) & (loci.hits["effect"] == lead["effect"])]
        positions = labels.variants.position[np.r_[hits["first"], hits["last"]]]
        chrom = labels.variants.chrom[lead["variant"]]
        genes = labels.genes.near(chrom, labels.variants.position[lead["variant"]], site.attrs["flank"])
        tested = labels.genes.table["gene"].to_numpy()[hits["gene"][hits["gene"] >= 0]]
        regions = site.basis.test_region[hits["test"]]
        listed = (
            ",".join(dict.fromkeys(own)) for own in ([*genes, *tested], region_names[regions[regions >= 0]])
        )
        rows.append((positions.min(), positions.max(), *listed))
    return pd.DataFrame(rows, columns=["start", "end", "genes", "regions"]).astype({"start": int, "end": int})


def discovery_tables(labels: Labels, loci: Loci) -> Tables:
    """The discoveries, strongest first, and each site's part in each."""
    is_lead = loci.hits["variant"] == loci.lead
    best = loci.hits[is_lead]
    best = best[~pd.DataFrame({name: best[name] for name in ("variant", "effect")}).duplicated().to_numpy()]
    order = np.argsort(-best["evidence"], kind="stable")
    best = best[order]
    beta = loci.beta[order].T
    se = loci.se[order].T
    pooled = Pooled.of(beta, se)
    lead = best["variant"]
    variants = labels.variants.take(lead)
    n = labels.n_called[:, lead] * np.isfinite(beta)
    where = _where(labels, loci, best)
    scales, traits = _scale_and_trait(labels.first_site, best)
    numbers = np.arange(1, len(best) + 1)
    rates = np.exp(-best["evidence"]) / numbers
    signs = np.where(np.isnan(beta), "?", np.where(beta < 0, "-", "+"))
    discoveries = {
        "discovery": numbers,
        "effect": labels.first_site.read("effect_id").astype(object)[best["effect"]],
        "chrom": variants.chrom,
        "start": where["start"],
        "end": where["end"],
        "lead_variant": variants.name,
        "lead_pos": variants.position,
        "genes": where["genes"],
        "p": np.exp(-minus_log_chance(best["strength"])),
        "p_fwer": np.maximum(np.exp(-minus_log_chance(best["evidence"])), SMALLEST_P),
        "q_value": np.clip(np.minimum.accumulate(rates[::-1])[::-1], SMALLEST_P, 1),
        "scale": np.array(scales, object),
        "regions": where["regions"],
        "minus_log10_p": minus_log_chance(best["strength"]) / np.log(10),
        "effect_allele": variants.effect_allele,
        "other_allele": variants.other_allele,
        "eaf": np.nansum(n * labels.frequency[:, lead], axis=0) / n.sum(axis=0),
        "trait": np.array(traits, object),
        "n": n.sum(axis=0),
        "n_sites": pooled.n_sites,
        "beta": pooled.beta,
        "se": pooled.se,
        # In brackets, or a spreadsheet would take it for a formula.
        "direction": np.array([f"({''.join(own)})" for own in signs.T], object),
        "heterogeneity_q": pooled.q,
        "heterogeneity_p": pooled.heterogeneity_p(),
        "i_squared": pooled.i_squared(),
    }
    discovery, site = np.nonzero(np.isfinite(beta.T))
    forest = {
        "discovery": discovery + 1,
        "site": np.array(labels.sites, object)[site],
        "n": n[site, discovery],
        "eaf": labels.frequency[site, lead[discovery]],
        "beta": beta[site, discovery],
        "se": se[site, discovery],
        "weight": (pooled.se[discovery] / se[site, discovery]) ** 2,
    }
    return {"discoveries": pd.DataFrame(discoveries), "forest": pd.DataFrame(forest)}


def variant_tables(labels: Labels, strength: Array) -> Tables:
    """Each tested variant's p-value, from `strength` (variants × effects), and the chromosomes' lengths."""
    variants = labels.variants
    row, effect = np.nonzero(~np.isnan(strength))
    tests = {
        "variant": variants.name[row],
        "effect": labels.first_site.read("effect_id").astype(object)[effect],
        "chrom": variants.chrom[row],
        "pos": variants.position[row],
        "p": np.maximum(np.exp(-minus_log_chance(strength[row, effect])), SMALLEST_P),
    }
    last = np.flatnonzero(np.r_[variants.chrom[1:] != variants.chrom[:-1], True])
    contigs = {"chrom": variants.chrom[last], "length": variants.position[last]}
    return {"best_by_variant": pd.DataFrame(tests), "contigs": pd.DataFrame(contigs)}
