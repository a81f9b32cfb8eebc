"""Step 6: for each finding, a resampled lasso of its region's traits on its locus's variants."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from bigpen.arrays import Array, spans
from bigpen.data.dataset import Dataset
from bigpen.data.ledger import Ledger
from bigpen.data.traits import read_traits
from bigpen.engine.scratch import joined
from bigpen.jobs.gwas.method import Method
from bigpen.jobs.gwas.panels import Responses
from bigpen.jobs.gwas.preset import Search, Voting
from bigpen.jobs.gwas.resamples import Resamples
from bigpen.jobs.gwas.windows import best_deviate, r_squared_by_depth, window
from bigpen.kernels.shared_gram import lasso_by_trait
from bigpen.stats.effects import inverse_root
from bigpen.stats.estimates import ESTIMATE, FittedTraits
from bigpen.stats.loci import unit_rows

# "finding" counts from 0, "trait" is an index into the study, and variants are rows of the variant table.
PAIR = np.dtype([("finding", "i8"), ("trait", "i8"), ("variant", "i8"), ("frequency", "f8"), *ESTIMATE.descr])
NEIGHBOUR = np.dtype(
    [("finding", "i8"), ("variant", "i8"), ("representative", "i8"), ("p", "f8"), ("r2", "f8")]
)

_TOL = 1e-4
_MAX_EPOCHS = 100_000
_TILE_CELLS = 2**21
# Each tile of traits weighs the variants again, so it must not be narrow.
_TILE_TRAITS = (256, 4096)
_MOST_WEIGHTED_ROWS = 512
# In samples × traits, summed over a task's findings. A finding costs at least `_FINDING_CELLS`.
_TASK_CELLS = (2**20, 2**29)
_FINDING_CELLS = 2**16
_WANTED_TASKS = 16
# Dosages, adjusted columns and exact values of one locus, for each variant and sample.
LOCUS_BYTES_PER_CELL = 26
# Residuals in double precision, and their scaled copy.
_TRAIT_BYTES_PER_CELL = 12


@dataclass(frozen=True)
class FineMapped:
    """Each array is sorted by finding."""

    associations: Array  # PAIR records that the lasso selects
    effects: Array  # PAIR records of each lead with every trait of its region
    neighbours: Array  # NEIGHBOUR records; a variant that may not vote has the representative -1
    n_unconverged: Array


@dataclass(frozen=True)
class _Mapping:
    dataset: Dataset
    estimation: Dataset
    transform: str
    responses: Responses
    resamples: Resamples
    voting: Voting
    method: Method


def resampled_lassos(
    columns: Array, traits: Array, weights: Array, penalty: float
) -> Iterator[tuple[Array, int]]:
    """For each row w of `weights`, the B that minimises Σ w·(traits − X·B)²/2 + penalty·‖B‖₁.

    Each is traits × columns, and comes with the number of traits that did not converge.
    """
    n_rows = np.clip(4 * _TILE_CELLS // columns.shape[1], 1, _MOST_WEIGHTED_ROWS)
    for span in spans(len(weights), max(1, n_rows // len(columns))):
        weighted = (weights[span, None, :] * columns).reshape(-1, columns.shape[1])
        grams = (weighted @ columns.T).reshape(-1, len(columns), len(columns))
        scores = (weighted @ traits.T).reshape(len(grams), len(columns), len(traits))
        for gram, own in zip(grams, scores, strict=True):
            yield lasso_by_trait(gram, np.ascontiguousarray(own.T), penalty, _TOL, _MAX_EPOCHS)


@dataclass(frozen=True)
class _TraitTile:
    indices: Array  # of the usable traits
    selecting: Array  # their transformed residuals, at unit length, and among relatives whitened
    estimating: FittedTraits


class _RegionTraits:
    """A region's traits under one null model, read once if they fit in memory."""

    def __init__(self, shared: _Mapping, region: int, part: int) -> None:
        self._shared = shared
        self._members = shared.dataset.study.region_traits[region]
        self.key = region, part
        n_samples = len(shared.dataset.cohort)
        self._spans = spans(len(self._members), int(np.clip(_TILE_CELLS // n_samples, *_TILE_TRAITS)))
        n_bytes = _TRAIT_BYTES_PER_CELL * len(self._members) * len(shared.dataset.variants.samples)
        self._fits = n_bytes <= shared.dataset.task_bytes // 3
        self._kept: list[_TraitTile] = []

    def _read(self, span: slice) -> _TraitTile:
        shared = self._shared
        part = self.key[1]
        traits = read_traits(shared.dataset, self._members[span])
        indices = self._members[span][traits.is_usable]
        residuals = traits.residuals.take(traits.is_usable)
        model = shared.dataset.model(part)
        selecting = model.single_traits(model.transform(residuals, shared.transform)).blocks[:, 0]
        if shared.estimation.saved_cohort != shared.dataset.saved_cohort:
            # The traits were chosen on the samples for selection; a gap among the others loses none.
            residuals = read_traits(shared.estimation, indices).residuals
        return _TraitTile(indices, selecting, shared.estimation.model(part).fit(residuals))

    def __iter__(self) -> Iterator[_TraitTile]:
        for number, span in enumerate(self._spans):
            tile = self._kept[number] if number < len(self._kept) else self._read(span)
            if self._fits and number == len(self._kept):
                self._kept.append(tile)
            yield tile


def _representatives(r2: Array, order: Array, threshold: float) -> Array:
    """Each variant's representative: the first near-identical one in `order`; -1 if not in it."""
    representative = np.full(len(r2), -1)
    waiting = np.isin(np.arange(len(r2)), order)
    for variant in order:
        if waiting[variant]:
            group = waiting & (r2[variant] >= threshold)
            group[variant] = True
            representative[group] = variant
            waiting[group] = False
    return representative


class _Locus:
    """One finding's variants."""

    def __init__(self, shared: _Mapping, number: int, locus: np.void) -> None:
        dataset = shared.dataset
        self._shared = shared
        self._number = number
        self.effect = int(locus["effect"])
        self._rows = window(dataset, locus, shared.voting.margin, shared.method.fine_mapping_variants)
        self._lead = int(locus["lead"]) - self._rows.start
        genotypes = dataset.genotypes(self._rows)
        dosages = genotypes.centred()
        effects = dataset.cohort.effects
        squares = effects.cross_products(dosages)[0][:, self.effect, self.effect]
        self._columns = (
            effects.columns(dosages, self.effect) * inverse_root(squares).astype(np.float32)[:, None]
        )
        usable = squares > 0
        if shared.voting.is_screened:
            usable &= genotypes.testable()[:, self.effect]
        usable[self._lead] = True

        depths = shared.responses.depths_of(locus["unit"])
        responses = shared.responses.read(int(dataset.part_of(locus["lead"])), locus["unit"])
        chi_squares = dataset.cohort.degrees_of_freedom * r_squared_by_depth(self._columns, responses, depths)
        chi_squares *= usable[:, None]
        dosages = unit_rows(dosages)
        r2 = (dosages @ dosages.T) ** 2
        order = np.lexsort([-best_deviate(chi_squares, depths), np.arange(len(r2)) != self._lead])
        representative = _representatives(r2, order[usable[order]], shared.voting.proxy_r2)
        self._candidates = order[representative[order] == order]

        self.neighbours = np.zeros(len(r2), NEIGHBOUR)
        self.neighbours["finding"] = number
        self.neighbours["variant"] = np.arange(self._rows.start, self._rows.stop)
        self.neighbours["representative"] = np.where(
            representative >= 0, self._rows.start + representative, -1
        )
        self.neighbours["p"] = np.minimum(1, len(depths) * chdtrc(depths, chi_squares).min(axis=1))
        self.neighbours["r2"] = r2[self._lead]
        is_held_out = shared.estimation.saved_cohort != dataset.saved_cohort
        self._estimating = shared.estimation.genotypes(self._rows) if is_held_out else genotypes

    def _voters(self, traits: Array) -> Array:
        """The ascending rows of the variants that the lasso of these unit-variance traits chooses from."""
        method = self._shared.method
        voters = self._candidates
        if self._shared.voting.is_screened:
            largest_z = np.abs(self._columns[voters] @ traits.T).max(axis=1, initial=0)
            shows = (self.neighbours["p"][voters] <= method.voting_p) | (largest_z >= method.voting_z)
            voters = voters[shows | (voters == self._lead)][: method.most_voters]
        return np.sort(voters)

    def _pairs(self, tile: _TraitTile, variants: Array, traits: Array, frequency: Array) -> Array:
        """PAIR records of `variants`, in one model, with `traits`. `frequency` is traits × variants."""
        estimates = tile.estimating.jointly(
            self._estimating.centred(variants, dtype=np.float64), self.effect, traits
        )
        pairs = np.zeros(estimates.shape, PAIR)
        pairs["finding"] = self._number
        pairs["trait"] = tile.indices[traits]
        pairs["variant"] = self._rows.start + variants[:, None]
        pairs["frequency"] = frequency.T
        for name in ESTIMATE.names or ():
            pairs[name] = estimates[name]
        return pairs.ravel()

    def map(self, tile: _TraitTile, weights: Array) -> tuple[list[Array], Array, int]:
        """The tile's associations, the lead's effects on it, and the number of fits that did not converge."""
        method = self._shared.method
        # Unit variance among the samples that the effect acts on, as patients may vary more than controls.
        emphasis = (self._shared.dataset.cohort.multipliers[self.effect] ** 2).astype(np.float32)
        traits = tile.selecting * inverse_root(tile.selecting**2 @ emphasis / emphasis.sum())[:, None]
        voters = self._voters(traits)
        counts = np.zeros((len(traits), len(voters)), np.uint16)
        n_unconverged = 0
        for coef, failed in resampled_lassos(
            self._columns[voters], traits, weights, method.fine_mapping_penalty
        ):
            counts += coef != 0
            n_unconverged += failed
        frequency = counts / len(weights)

        is_lead = voters == self._lead
        effects = self._pairs(tile, voters[is_lead], np.arange(len(traits)), frequency[:, is_lead])
        is_selected = frequency >= method.fine_mapping_threshold
        with_any = np.flatnonzero(is_selected.any(axis=1))
        patterns, pattern_of = np.unique(is_selected[with_any], axis=0, return_inverse=True)
        associations = []
        for number, chosen in enumerate(patterns):
            rows = with_any[pattern_of.ravel() == number]
            associations.append(self._pairs(tile, voters[chosen], rows, frequency[np.ix_(rows, chosen)]))
        return associations, effects, n_unconverged


def _fine_map(shared: _Mapping, task: tuple[Array, Array]) -> FineMapped:
    weights = shared.resamples.weights(slice(0, len(shared.resamples)))
    associations = [np.empty(0, PAIR)]
    effects = [np.empty(0, PAIR)]
    neighbours = [np.empty(0, NEIGHBOUR)]
    n_unconverged = 0
    traits = None
    for number, record in zip(*task, strict=True):
        key = int(record["region"]), int(shared.dataset.part_of(record["lead"]))
        if traits is None or traits.key != key:
            traits = _RegionTraits(shared, *key)
        locus = _Locus(shared, number, record)
        neighbours.append(locus.neighbours)
        for tile in (own for own in traits if len(own.indices)):
            selected, of_lead, failed = locus.map(tile, weights)
            associations += selected
            effects.append(of_lead)
            n_unconverged += failed
    return FineMapped(
        np.concatenate(associations),
        np.concatenate(effects),
        np.concatenate(neighbours),
        np.array([n_unconverged]),
    )


def fine_map(
    search: Search, responses: Responses, voting: Voting, findings: Array, ledger: Ledger
) -> FineMapped:
    """The variants and traits behind each of the LOCUS records `findings`."""
    dataset = search.dataset
    # A region's findings go together, so that its traits are read once.
    order = np.lexsort([findings["lead"], findings["region"]])
    cells = np.array([len(traits) for traits in dataset.study.region_traits])[findings["region"][order]]
    cost = np.maximum(cells * len(dataset.cohort), _FINDING_CELLS)
    task_cells = np.clip(cost.sum() // _WANTED_TASKS, *_TASK_CELLS)
    groups = np.split(order, np.flatnonzero(np.diff(np.cumsum(cost) // task_cells)) + 1)
    shared = _Mapping(
        dataset, search.estimation, search.transform, responses, search.resamples, voting, search.method
    )
    saved = search.scratch.run(
        "fine-map", _fine_map, shared, [(own, findings[own]) for own in groups], FineMapped
    )

    associations = joined(saved, "associations")
    effects = joined(saved, "effects")
    neighbours = joined(saved, "neighbours")
    n_unconverged = joined(saved, "n_unconverged")
    ledger.count(unconverged_fits=n_unconverged.sum())
    return FineMapped(
        associations[np.lexsort([associations[name] for name in ("variant", "trait", "finding")])],
        effects[np.argsort(effects["finding"], kind="stable")],
        neighbours[np.argsort(neighbours["finding"], kind="stable")],
        n_unconverged,
    )
