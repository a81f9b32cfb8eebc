"""Stream variants past some traits, and mark the pairs that deserve an exact look."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from bigpen.arrays import Array
from bigpen.data.carried import CarriedCovariates
from bigpen.data.cohort import Cohort
from bigpen.data.tiles import Reducer, Side, Tile
from bigpen.jobs.scan.related import Rescaler
from bigpen.kernels.pairs import mark_pairs
from bigpen.stats.effects import inverse_root
from bigpen.stats.estimates import invert_grams
from bigpen.stats.products import Rounded, rounding_error

# A pair, with the largest correlation that it may have. Its variant and trait count within the task.
MARK = np.dtype([("effect", "i4"), ("variant", "i4"), ("trait", "i4"), ("ceiling", "f4")])
# The pairs under each of these are counted: the commoner from the rounded products, and the rest exactly.
QUANTILES = np.r_[0.5, 0.1, 0.01, 10 ** -np.arange(4, 20.5, 0.5)]
_FEWEST_COMMON = 3
_SINGLE_PRECISION_ERROR = 2e-6


def residual_freedom(cohort: Cohort) -> Array:
    """Residual degrees of freedom of each effect's t-test."""
    n_effects = len(cohort.effects)
    return cohort.degrees_of_freedom - np.where(np.arange(n_effects) == 0, 1, n_effects)


def correlation_at(p: Array, freedom: Array) -> Array:
    """The partial correlation whose t-test gives the two-sided `p`."""
    with np.errstate(divide="ignore"):
        return 1 / np.sqrt(1 + freedom / np.minimum(stdtrit(freedom, p / 2) ** 2, 1e3 * freedom))


@dataclass(frozen=True)
class TraitPanel:
    """Consecutive traits, ready for the product."""

    traits: slice
    side: Side
    is_usable: Array


def _coarsest(sets: Sequence[Rounded]) -> Rounded:
    """A stand-in whose `rounding_error` covers every column of `sets`."""
    error = np.array([max(own.error.max() for own in sets)])
    return replace(sets[0], error=error, length=np.array([max(own.length.max() for own in sets)]))


class _Variants:
    """What turns a tile's products into partial correlations, and bounds their rounding errors."""

    def __init__(self, tile: Tile) -> None:
        self.main_scale = inverse_root(tile.grams[:, 0, 0]).astype(np.float32)
        inverse = invert_grams(tile.grams) if len(tile.effects) > 1 else np.zeros_like(tile.grams)
        self.inverse_grams = inverse.astype(np.float32)
        # Errors are per unit length of the centred dosages, of which the covariates may take most.
        on_basis = np.einsum("vab,vcb->vac", tile.on_basis, tile.on_basis)
        centred = np.sqrt(tile.grams[:, 0, 0] + on_basis[:, 0, 0])
        self._main_gain = centred * self.main_scale
        # Each effect's error, through the inverse of the effects' Gram matrix.
        self._gains = centred * np.sqrt(np.einsum("vee->ev", inverse))
        self._joint_gain = np.sqrt(1 + np.einsum("vab,vab->v", inverse, on_basis))

    def errors(self, tile: Tile, side: Side) -> Array:
        """2 × variants: the most that rounding moves a main effect's correlation, and an interaction's."""
        bounds = np.array([rounding_error(tile.dosages, own).max() for own in side]) + _SINGLE_PRECISION_ERROR
        if len(side) > 1:
            joint = bounds @ self._gains
        else:
            # All levels meet the same rounded trait, so any sum of their columns is just one more column.
            of_dosages = (tile.dosages.error + _SINGLE_PRECISION_ERROR) * self._gains.sum(axis=0)
            joint = bounds[0] * self._joint_gain + of_dosages
        return np.array([bounds[0] * self._main_gain, joint], np.float32)


class Marker(Reducer[int]):
    """The reducer. It keeps the pairs that may have p ≤ `rare_p`, or be their variant's or trait's best."""

    def __init__(
        self,
        cohort: Cohort,
        panels: Sequence[TraitPanel],
        variants: slice,
        rescaler: Rescaler | None,
        rare_p: float,
        slack: float,
        carried: CarriedCovariates | None = None,
    ) -> None:
        """`carried` comes with permuted panels, whose rounded products are taken at their word."""
        self._carried = carried
        n_effects = len(cohort.effects)
        self._panels = panels
        self._rescaler = rescaler
        self._first = variants.start
        self._slack = slack
        freedom = residual_freedom(cohort)[:, None]
        n_common = max(_FEWEST_COMMON, np.count_nonzero(rare_p < QUANTILES) if rare_p else 0)
        self._levels = correlation_at(np.r_[QUANTILES[:n_common], rare_p], freedom).astype(np.float32)
        self.counts = np.zeros((n_effects, n_common), np.int64)  # of the first QUANTILES
        self._coarsest = [_coarsest(sets) for sets in zip(*(panel.side for panel in panels), strict=True)]
        # The correlation that the best pair surely reaches. That of a variant is -1 until it is tested.
        self.variant_floor = np.full((n_effects, variants.stop - variants.start), -1, np.float32)
        self._trait_floors = [
            np.tile(np.where(own.is_usable, 0, np.inf).astype(np.float32), (n_effects, 1)) for own in panels
        ]
        self._rows = np.empty((0, 3), np.int32)
        self._ceilings = np.empty(0, np.float32)
        self._marks = [np.empty(0, MARK)]

    def begin(self, tile: Tile) -> Iterator[tuple[int, Side]]:
        self._variants = _Variants(tile)
        self._own = slice(tile.own.start - self._first, tile.own.stop - self._first)
        self._floor = self.variant_floor[:, self._own].copy()
        self._slacks = np.full(tile.n_own, self._slack, np.float32)
        if self._carried:
            self._errors = np.zeros((2, tile.n_own), np.float32)
            main_scale = self._variants.main_scale
            main_scale *= np.sqrt(self._carried.gains(tile, main_scale[None] ** 2)[0])
        else:
            self._errors = self._variants.errors(tile, self._coarsest)
        if self._rescaler:
            self._errors = self._errors * self._rescaler.begin(tile)
        self._fresh: list[tuple[Array, Array]] = []
        return ((number, panel.side) for number, panel in enumerate(self._panels))

    def take(self, key: int, products: Array) -> None:
        panel = self._panels[key]
        if self._rescaler:
            self._rescaler.rescale(products, panel.traits)
        if len(self._ceilings) < products.size:
            self._rows = np.empty((products.size, 3), np.int32)
            self._ceilings = np.empty(products.size, np.float32)
        count = mark_pairs(
            products,
            self._variants.main_scale,
            self._variants.inverse_grams,
            self._errors,
            self._slacks,
            self._levels,
            self.counts,
            self._floor,
            self._trait_floors[key],
            self._rows,
            self._ceilings,
        )
        self._fresh.append((self._rows[:count].copy(), self._ceilings[:count].copy()))

    def end(self, _tile: Tile) -> None:
        self.variant_floor[:, self._own] = self._floor
        rows, ceilings = zip(*self._fresh, strict=True)
        first_traits = np.repeat([panel.traits.start for panel in self._panels], [len(own) for own in rows])
        effect, variant, trait = np.concatenate(rows).T
        marks = np.empty(len(effect), MARK)
        marks["effect"] = effect
        marks["variant"] = variant + self._own.start
        marks["trait"] = trait + first_traits
        marks["ceiling"] = np.concatenate(ceilings)
        self._marks.append(self._still_standing(marks))

    def _still_standing(self, marks: Array) -> Array:
        """The marks that the floors have not overtaken."""
        effect = marks["effect"]
        of_trait = np.hstack(self._trait_floors)[effect, marks["trait"]]
        needed = np.minimum(
            np.minimum(of_trait, self.variant_floor[effect, marks["variant"]]), self._levels[effect, -1]
        )
        return marks[(marks["ceiling"] >= needed) & np.isfinite(of_trait)]

    def marks(self) -> Array:
        """MARK records, a tile of variants after another."""
        return self._still_standing(np.concatenate(self._marks))
