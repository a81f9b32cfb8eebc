"""Each sample's components and parcels under a basis. These stay in the run's scratch space."""

from dataclasses import dataclass

import numpy as np

from bigpen.arrays import Array, spans
from bigpen.data.dataset import Dataset
from bigpen.data.traits import CONSTANT, TRAIT, read_traits
from bigpen.engine.checkpoints import Rows
from bigpen.engine.scratch import Saved, Scratch
from bigpen.stats.effects import inverse_root
from bigpen.stats.null_model import Residuals
from bigpen.storage.sumstats import Basis

_TASK_CELLS = 2**23
_TILE_CELLS = 2**19
_FEWEST_TILE_TRAITS = 64


@dataclass(frozen=True)
class Projected:
    """Some consecutive regions, end to end."""

    regions: Array
    components: Array  # components × samples
    parcels: Array  # parcels × samples, as normal scores
    members: Array  # TRAIT records
    spread: Array  # each member's standard deviation, once adjusted and transformed
    held: Array  # each member's
    n_missing: Array  # for each sample


@dataclass(frozen=True)
class _Projecting:
    dataset: Dataset
    basis: Saved[Basis]
    traits: Rows
    transform: str


def _project_region(shared: _Projecting, basis: Basis, places: Array, region: int) -> Projected:
    dataset = shared.dataset
    model = dataset.cohort.model
    freedom = model.degrees_of_freedom
    n_samples = len(dataset.cohort)
    traits = basis.member_trait[basis.members(region)]
    parcel = basis.member_parcel[basis.members(region)]
    loadings = basis.loadings(region)
    components = np.zeros((loadings.shape[1], n_samples))
    parcels = np.zeros((parcel.max() + 1, n_samples), np.float32)
    members = np.zeros(len(traits), TRAIT)
    members["index"] = places[traits]
    members["status"] = CONSTANT
    spread = np.zeros(len(traits))
    squares = np.zeros(len(traits))
    n_missing = np.zeros(n_samples, np.int64)

    present = np.flatnonzero(places[traits] >= 0)
    for tile in spans(len(present), max(_FEWEST_TILE_TRAITS, _TILE_CELLS // n_samples)):
        rows = present[tile]
        read = read_traits(dataset, places[traits[rows]])
        members[rows] = read.about
        n_missing += read.n_missing
        values = model.transform(read.residuals, shared.transform).values
        own_squares = np.einsum("ti,ti->t", values, values)
        observed = np.maximum(freedom - read.about["n_gaps"], 1)
        spread[rows] = np.sqrt(own_squares / observed)
        scale = basis.trait_scale[traits[rows]]
        # Zeros at its gaps would shrink a trait's effects, which this undoes.
        factor = inverse_root(np.where(np.isnan(scale), spread[rows], scale) ** 2) * freedom / observed
        squares[rows] = own_squares * factor**2
        components += (loadings[rows].T * factor) @ values
        if len(parcels):
            distinct, local = np.unique(parcel[rows], return_inverse=True)
            parcels[distinct] += ((local == np.arange(len(distinct))[:, None]) * factor) @ values

    held = ((loadings @ (components @ components.T)) * loadings).sum(axis=1) * inverse_root(squares) ** 2
    if len(parcels):
        parcels = model.transform(Residuals(parcels), "ranks").values
    return Projected(
        np.array([region]), components.astype(np.float32), parcels, members, spread, held, n_missing[None]
    )


def _project(shared: _Projecting, regions: Array) -> Projected:
    basis = shared.basis.load()
    places = shared.traits.read(0, shared.traits.shape[0])
    parts = [vars(_project_region(shared, basis, places, region)) for region in regions]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Projected(**arrays | {"n_missing": arrays["n_missing"].sum(axis=0)})


def project(
    scratch: Scratch, dataset: Dataset, basis: Saved[Basis], traits: Array, transform: str
) -> list[Saved[Projected]]:
    """`traits` has the study's index of each trait of the basis, or -1 for one that counts as constant."""
    sizes = np.bincount(basis.field("member_region"))
    task_of = np.cumsum(sizes) * len(dataset.cohort) // _TASK_CELLS
    tasks = np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(task_of)) + 1)
    shared = _Projecting(dataset, basis, scratch.keep_rows("places", traits), transform)
    return scratch.run("project", _project, shared, tasks, Projected)
