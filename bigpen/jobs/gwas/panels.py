"""What variants are tested against: blocks of responses at each scale, as observed and permuted.

A *unit* is one block: a trait or parcel, a region's components, or the study's. A *panel* is some units of
one shape, which meet a tile of variants in one product. Replicate 0 is the observed one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from bigpen.arrays import Array, offsets, spans
from bigpen.data.components import Regions, Whole, component_rows
from bigpen.data.dataset import Dataset
from bigpen.data.tiles import Side, make_side
from bigpen.engine.checkpoints import Rows
from bigpen.engine.scratch import Saved, Scratch, Stacked
from bigpen.stats.null_model import Exchangeable
from bigpen.stats.products import Rounded
from bigpen.storage.scales import REGION_SCALE, TRAIT_SCALE, WHOLE_SCALE

NO_REGION = -1

# So that a tile's products stay in the processor's cache until they are scored.
_PANEL_COLUMNS = 384
_TASK_CELLS = 2**26
# Equalising leverage holds this many single-precision copies of a panel.
_PANEL_COPIES = 6


@dataclass(frozen=True)
class Panel:
    scale: int
    depths: tuple[int, ...]  # the numbers of a unit's leading dimensions that are tested together, ascending
    regions: Array  # of each unit
    rows: Array  # units × dimensions: where each lies among the parcels, or the components of its scale

    def __len__(self) -> int:
        return len(self.regions)


def _cut(scale: int, depths: Sequence[int], regions: Array, rows: Array) -> list[Panel]:
    units = spans(len(regions), max(1, _PANEL_COLUMNS // depths[-1]))
    return [Panel(scale, tuple(depths), regions[span], rows[span]) for span in units]


def trait_panels(regions: Regions) -> list[Panel]:
    region_of = np.repeat(np.arange(len(regions.n_parcels)), regions.n_parcels)
    return _cut(TRAIT_SCALE, [1], region_of, np.arange(len(region_of))[:, None])


def region_panels(regions: Regions, widths: Array, shallow_depths: Sequence[int]) -> list[Panel]:
    """`widths` has the number of components that each region is tested on."""
    panels = []
    for width in np.unique(widths[widths > 0]).tolist():
        chosen = np.flatnonzero(widths == width)
        depths = [*(depth for depth in shallow_depths if depth < width), width]
        panels += _cut(REGION_SCALE, depths, chosen, component_rows(regions, chosen, width))
    return panels


def whole_panels(depths: Sequence[int]) -> list[Panel]:
    """A panel for each depth, since a sample's leverage differs from one to the next."""
    return [Panel(WHOLE_SCALE, (depth,), np.array([NO_REGION]), np.arange(depth)[None]) for depth in depths]


def panel_bytes(n_samples: int, most_dimensions: int) -> int:
    """The memory that preparing the widest panel takes."""
    return 4 * _PANEL_COPIES * n_samples * most_dimensions + min(
        2 * _TASK_CELLS, 100 * n_samples * most_dimensions
    )


@dataclass(frozen=True)
class _Observed:
    values: Array  # units × dimensions × samples


@dataclass(frozen=True)
class Responses:
    """The panels under the null model of each part of the genome. Lists run over parts, then panels."""

    panels: list[Panel]
    exchangeable: list[Saved[Exchangeable]]
    observed: list[Rows]

    @cached_property
    def first_unit(self) -> Array:
        """Each panel's first unit, and the number of units."""
        return offsets([len(panel) for panel in self.panels])

    @cached_property
    def unit_regions(self) -> Array:
        return np.concatenate([panel.regions for panel in self.panels])

    @property
    def n_columns(self) -> int:
        return sum(panel.rows.size for panel in self.panels)

    def locate(self, unit: int) -> tuple[int, int]:
        """The number of a unit's panel, and its place there."""
        number = int(np.searchsorted(self.first_unit, unit, side="right")) - 1
        return number, int(unit - self.first_unit[number])

    def depths_of(self, unit: int) -> Array:
        return np.array(self.panels[self.locate(unit)[0]].depths)

    def read(self, part: int, unit: int) -> Array:
        """A unit's observed responses, as dimensions × samples."""
        number, place = self.locate(unit)
        return self.observed[part * len(self.panels) + number].read(place, place + 1)[0]


@dataclass(frozen=True)
class _Equalising:
    dataset: Dataset
    sources: dict[int, Stacked]  # by scale
    robust: bool


def _equalise(shared: _Equalising, task: tuple[int, Panel]) -> Exchangeable:
    part, panel = task
    blocks = shared.sources[panel.scale].take(panel.rows.ravel()).reshape(*panel.rows.shape, -1)
    return shared.dataset.model(part).exchangeable(blocks, robust=shared.robust)


def _observe(dataset: Dataset, task: tuple[int, Saved[Exchangeable]]) -> _Observed:
    part, saved = task
    return _Observed(dataset.model(part).responses(saved.load(), 0, 0))


def prepare_responses(
    scratch: Scratch,
    dataset: Dataset,
    panels: list[Panel],
    regions: Regions,
    whole: Saved[Whole] | None,
    *,
    robust: bool,
) -> Responses:
    """The panels' responses. See `NullModel.exchangeable` for `robust`."""
    sources = {TRAIT_SCALE: regions.parcels(), REGION_SCALE: regions.components()}
    if whole is not None:
        sources[WHOLE_SCALE] = Stacked([whole], "components")
    tasks = [(part, panel) for part in range(len(dataset.parts)) for panel in panels]
    shared = _Equalising(dataset, sources, robust)
    exchangeable = scratch.run("equalise", _equalise, shared, tasks, Exchangeable)
    ready = [(part, saved) for (part, _), saved in zip(tasks, exchangeable, strict=True)]
    observed = scratch.run("observe", _observe, dataset, ready, _Observed)
    return Responses(panels, exchangeable, [saved.rows("values") for saved in observed])


@dataclass(frozen=True)
class _Rounding:
    part: int
    panel: int
    replicates: range


def _round(shared: tuple[Dataset, Responses, int], task: _Rounding) -> Rounded:
    """The task's sides, with each field stacked along a new first axis."""
    dataset, responses, seed = shared
    prepared = responses.exchangeable[task.part * len(responses.panels) + task.panel].load()
    sets: list[Rounded] = []
    replicated = dataset.model(task.part).replicated(prepared, seed, task.replicates)
    for replicate, blocks in zip(task.replicates, replicated, strict=True):
        columns = blocks.transpose(1, 0, 2).reshape(-1, blocks.shape[2])
        # A permutation is only a draw from the null, which coarse rounding does not change.
        sets += make_side(columns, dataset.cohort.effects, fine=replicate == 0)
    return Rounded(
        **{each.name: np.stack([vars(own)[each.name] for own in sets]) for each in fields(Rounded)}
    )


@dataclass(frozen=True)
class Sides:
    """The panels of some replicates, rounded for the integer product and left on disk."""

    replicates: list[int]
    seed: int
    # By part, panel and replicate: a handle on each field, and the rows there.
    places: dict[tuple[int, int, int], tuple[dict[str, Rows], range]]

    def read(self, part: int, panel: int, replicate: int) -> Side:
        handles, rows = self.places[part, panel, replicate]
        return [Rounded(**{name: own.read(row, row + 1)[0] for name, own in handles.items()}) for row in rows]


def round_sides(
    scratch: Scratch, name: str, dataset: Dataset, responses: Responses, replicates: range, seed: int
) -> Sides:
    """The sides of these replicates, from the stage `name`."""
    n_samples = len(dataset.cohort)
    permuted = range(max(1, replicates.start), replicates.stop)
    tasks = []
    for part in range(len(dataset.parts)):
        for number, panel in enumerate(responses.panels):
            runs = [
                permuted[span]
                for span in spans(len(permuted), max(1, _TASK_CELLS // (panel.rows.size * n_samples)))
            ]
            tasks += [_Rounding(part, number, run) for run in [range(1)] * (0 in replicates) + runs]
    saved = scratch.run(name, _round, (dataset, responses, seed), tasks, Rounded)

    n_sets = 1 + dataset.cohort.effects.is_numeric
    places = {}
    for task, record in zip(tasks, saved, strict=True):
        handles = {each.name: record.rows(each.name) for each in fields(Rounded)}
        for place, replicate in enumerate(task.replicates):
            places[task.part, task.panel, replicate] = handles, range(place * n_sets, (place + 1) * n_sets)
    return Sides(list(replicates), seed, places)
