"""The sentences that several kinds of methods paragraph share, from what a run recorded."""

from collections.abc import Iterator
from typing import Any

from bigpen.report.source import Source
from bigpen.report.wording import counted, listed

Record = dict[str, Any]


def data(source: Source) -> Iterator[str]:
    """The samples, the filters and the null model."""
    run = source.run
    settings = source.settings
    counts = run["counts"]
    traits = "the discoveries' patterns"
    if "traits" in counts:
        traits = counted(counts["traits"], "voxel" if source.has_voxels else "trait")
    regions = f" in {counted(counts['regions'], 'region')}" if "regions" in counts else ""
    where = f" (chromosomes: {', '.join(settings['chromosomes'])})" if settings["chromosomes"] else ""
    yield (
        f"We analysed {traits}{regions} and {counted(counts['variants'], 'variant')}{where} in "
        f"{counted(counts['samples'], 'sample')} with bigpen {run['versions']['bigpen']}."
    )
    if settings["max_sample_missing"] < 1:
        yield f"Samples with over {100 * settings['max_sample_missing']:g}% missing calls were removed."
    rules = ["no variation"]
    if settings["max_missing"] < 1:
        rules.append(f"over {100 * settings['max_missing']:g}% missing calls")
    if settings["maf"]:
        rules.append(f"a minor allele frequency under {settings['maf']:g}")
    if settings["hwe"]:
        rules.append(f"a Hardy–Weinberg p-value under {settings['hwe']:g} (diploid autosomal variants)")
    if settings["min_info"]:
        rules.append(f"an imputation quality under {settings['min_info']:g}")
    imputed = ", and missing genotypes were set to the variant's mean" if counts["genotypes_imputed"] else ""
    yield f"Variants with {listed(rules, 'or')} were removed{imputed}."
    covariates = list(dict.fromkeys(filter(None, [*settings["adjust"], settings["interact"]])))
    if settings["ancestry_pcs"]:
        covariates.append(f"{counted(settings['ancestry_pcs'], 'principal component')} of the genotypes")
    yield f"All models were adjusted for {listed(covariates)}." if covariates else "No covariates were used."
    if settings["site"]:
        yield f"Each trait's mean and variance were equalised across the sites of {settings['site']}."
    related = ["genetic relatedness"] * bool(settings.get("kinship"))
    related += [f"shared {settings['family']}"] if settings.get("family") else []
    if related:
        yield f"A linear mixed model allowed for {listed(related)}."
    if settings["transform"] == "ranks":
        yield "For testing, residuals were rank-normalised and adjusted again (Sofer et al. 2019)."
    if settings["interact"]:
        reference = f" (reference level {run['reference_level']})" if run["reference_level"] else ""
        yield f"We tested main effects and interactions with {settings['interact']}{reference}."


def resamples(settings: Record) -> str:
    kind = "bootstrap samples" if settings["resampling"] == "bootstrap" else "complementary half-samples"
    strata = f" stratified by {settings['interact']}" if settings["interact"] else ""
    return f"{settings['resamples']:,} {kind}{strata}"


def holdout(source: Source) -> Iterator[str]:
    counts = source.run["counts"]
    if held_out := counts.get("held_out_samples"):
        yield (
            f"A random {held_out:,} samples were held out for estimation, and selection used the other "
            f"{counts['samples'] - held_out:,}."
        )


def fine_mapping(source: Source) -> Iterator[str]:
    method = source.run["method"]
    counts = source.run["counts"]
    if counts["findings"]:
        proxies = f", counting variants with r² ≥ {method['proxy_r2']:g} as one"
        yield (
            f"Each finding was fine-mapped by a lasso of each of the region's traits on the locus's variants "
            f"(penalty {method['fine_mapping_penalty']:g} standard errors) in the same resamples"
            f"{proxies * (source.settings['preset'] != 'published')}; pairs selected in at least "
            f"{method['fine_mapping_threshold']:.0%} of them were kept."
        )
        yield "Their effects were estimated by least squares " + (
            "in the held-out samples."
            if counts.get("held_out_samples")
            else "in the same samples, so their p-values are nominal and their sizes may be overstated."
        )
    yield f"The random seed was {source.settings['seed']}."
