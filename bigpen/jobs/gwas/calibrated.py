"""The calibrated preset: tests at four scales, with one error rate from permutations."""

from functools import partial

import numpy as np

from bigpen.data.components import reduction_bytes
from bigpen.data.genes import gene_spans
from bigpen.data.genotypes import Gathered
from bigpen.data.ledger import Ledger
from bigpen.data.tiles import tile_bytes
from bigpen.engine.budget import Needs
from bigpen.engine.scratch import Saved, joined, summed
from bigpen.jobs.gwas.calibrate import calibrate
from bigpen.jobs.gwas.discoveries import Discovered, Judged, describe, record_nearest, scale_names
from bigpen.jobs.gwas.hits import with_fields
from bigpen.jobs.gwas.inflation import MedianCounts, judge_inflation
from bigpen.jobs.gwas.loci import LOCUS, independent_loci, join_discoveries
from bigpen.jobs.gwas.maps import mapping_bytes
from bigpen.jobs.gwas.method import Method
from bigpen.jobs.gwas.panels import NO_REGION, panel_bytes, round_sides
from bigpen.jobs.gwas.preset import Search, Selected, Voting
from bigpen.jobs.gwas.scales import Reduced, Strengths, kept_components, reduce_at_every_scale
from bigpen.jobs.gwas.screen import Screened, Screening, genome_operations, screen
from bigpen.jobs.gwas.stability import selection_frequencies
from bigpen.options.analysis import DEFAULT_TRAIT_MISSING
from bigpen.options.selection import DEFAULT_FWER, Selection
from bigpen.stats.error_rates import genome_parts
from bigpen.storage.scales import GENE_SCALE
from bigpen.storage.study import Study

_CLIENT_BYTES_PER_VARIANT = 120
_DISK_BYTES_PER_VARIANT = 100
_MOST_PANEL_COLUMNS = 512


def _screen_genome(
    search: Search, reduced: Reduced, ledger: Ledger
) -> tuple[Screening, list[Saved[Screened]]]:
    scratch = search.scratch
    dataset = search.dataset
    selection = search.selection
    genes = gene_spans(dataset, fewest_variants=2)
    ledger.count(gene_blocks=len(genes))
    ledger.state(screened_columns=reduced.responses.n_columns)
    screening = Screening(
        dataset,
        reduced.responses,
        Strengths.of_study(dataset, reduced.responses.panels, len(genes), search.method),
        scratch.keep_rows("genes", genes),
        search.method,
        genome_parts(selection.permutations, genome_operations(dataset, reduced.responses), counts_loci=True),
    )
    with scratch.stage("permute"):
        replicates = range(selection.permutations + 1)
        sides = round_sides(scratch, "permute", dataset, reduced.responses, replicates, selection.seed)
    with scratch.stage("screen"):
        return screening, screen(scratch, "screen", screening, sides)


class Calibrated:
    transform = "ranks"
    max_trait_missing = DEFAULT_TRAIT_MISSING

    def voting(self, method: Method) -> Voting:
        return Voting(method.fine_mapping_margin, method.proxy_r2, is_screened=True)

    def check(self, study: Study) -> None:
        """Any study will do."""

    def needs(self, study: Study, selection: Selection, method: Method) -> tuple[Needs, int]:
        n_samples = study.n_samples
        sizes = np.array([len(traits) for traits in study.region_traits])
        n_components = int(np.minimum(sizes, selection.components).sum())
        n_whole = int(
            min(method.most_whole_components, n_samples // method.freedom_per_component, sizes.sum())
        )
        kept = kept_components(sizes, selection.components, n_whole, method)
        n_parcels = min(sizes.sum(), max(method.most_parcels, method.fewest_region_parcels * len(sizes)))
        n_columns = int(n_parcels + n_components + 2 * n_whole)
        task = max(
            tile_bytes(study, beyond=method.gene_variants),
            reduction_bytes(int(sizes.max()), n_samples, kept),
            reduction_bytes(max(int(np.minimum(sizes, kept).sum()), n_whole), n_samples, n_whole),
            panel_bytes(n_samples, min(n_columns, _MOST_PANEL_COLUMNS)),
            mapping_bytes(study),
        )
        # Three copies in single precision, and a byte for each plane of each replicate.
        disk = (
            n_columns * n_samples * (14 + selection.permutations) + _DISK_BYTES_PER_VARIANT * study.n_variants
        )
        return Needs(task, _CLIENT_BYTES_PER_VARIANT * study.n_variants), disk

    def select(self, search: Search, ledger: Ledger) -> Selected:
        scratch = search.scratch
        selection = search.selection
        with scratch.stage("reduce"):
            reduced = reduce_at_every_scale(
                scratch, search.dataset, search.transform, selection, search.method, ledger
            )
        screening, screened = _screen_genome(search, reduced, ledger)
        with scratch.stage("calibrate"):
            null = calibrate(scratch, screening, screened, selection, ledger)
            counts = MedianCounts(summed(screened, "above_median"), summed(screened, "n_tested"))
            inflation = judge_inflation(search.dataset, reduced.responses, counts, ledger)
        curve = null.curve
        threshold = curve.threshold(selection.fwer or DEFAULT_FWER)
        gathered = Gathered.of(screened, joined(screened, "variants"))
        with scratch.stage("loci"):
            loci = independent_loci(scratch, screening, joined(screened, "hits"), gathered, threshold)
        all_discoveries, joined_to = join_discoveries(loci)
        discoveries = Judged.of(all_discoveries, all_discoveries, null, selection)
        has_region = loci["region"] != NO_REGION
        judged = Judged.of(loci[has_region], all_discoveries, null, selection)
        loci = judged.loci
        joined_to = joined_to[has_region]

        # A strength that one null locus is expected to reach scores 1.
        unit = max(curve.strength_at(1.0), screening.strengths.floor)
        with scratch.stage("stability"):
            wanted = judged.passes | (curve.expected(loci["strength"]) <= search.method.resampled_null_loci)
            boundary = max(curve.threshold(0.5), screening.strengths.floor)
            loci["frequency"] = selection_frequencies(
                scratch, screening, gathered, search.resamples, loci, wanted, boundary, ledger
            )

        passing = discoveries.take(discoveries.passes)
        if selection.fdr is not None:
            threshold = float(passing.loci["strength"].min(initial=threshold))
        record_nearest(search, reduced, discoveries, ledger)
        ledger.count(discoveries=len(passing.loci))
        ledger.state(threshold_minus_log10_p=float(null.minus_log10_p(np.array([threshold]))[0]))
        numbers = np.cumsum(discoveries.passes) * discoveries.passes
        of_finding = numbers[joined_to[judged.passes]] - 1
        null_loci = with_fields(null.loci, LOCUS)
        null_loci["frequency"] = np.nan
        is_gene = loci["scale"] == GENE_SCALE
        return Selected(
            reduced,
            inflation,
            loci,
            judged.p_fwer,
            judged.q_value,
            score=loci["strength"] / unit,
            passes=judged.passes,
            gene_ranges=(
                np.where(is_gene, loci["first"], loci["lead"]),
                np.where(is_gene, loci["stop"], loci["lead"] + 1),
            ),
            null=null_loci,
            null_score=null_loci["strength"] / unit,
            columns={
                "p": 10**-judged.minus_log10_p,
                "scale": scale_names(loci, reduced),
                "discovery": numbers[joined_to],
                "minus_log10_p": judged.minus_log10_p,
            },
            null_columns={
                "scale": scale_names(null_loci, reduced),
                "minus_log10_p": null.minus_log10_p(null_loci["strength"]),
            },
            describe=partial(
                describe,
                Discovered(search, reduced, screened, null, discoveries, loci[judged.passes], of_finding),
            ),
        )
