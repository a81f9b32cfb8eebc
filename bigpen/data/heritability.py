"""How much of the traits' variance kinship explains, and how much a shared family."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigpen.arrays import Array, spans
from bigpen.data.components import Regions
from bigpen.data.dataset import Dataset
from bigpen.data.gram import evenly_spaced
from bigpen.data.kinship import Relationships, mixed_model
from bigpen.data.ledger import Ledger
from bigpen.data.traits import read_traits
from bigpen.engine.scratch import Scratch, joined
from bigpen.stats.covariance import variance_parts
from bigpen.stats.families import same_group
from bigpen.stats.null_model import Residuals

_SAMPLED_TRAITS = 256
_TILE_CELLS = 2**21
_TASK_REGIONS = 64
_WARNED_INFLATION = 1.05
_WARNED_ERRORS = 2


@dataclass(frozen=True)
class _Mix:
    kinship_weight: Array


@dataclass(frozen=True)
class _Leftover:
    """The factor on a test's variance, and its standard error."""

    inflation: Array
    error: Array


def _trait_tiles(dataset: Dataset) -> Iterator[Array]:
    """Some traits from all regions, ranked and of unit length."""
    model = dataset.cohort.model
    traits = evenly_spaced(np.unique(np.concatenate(dataset.study.region_traits)), _SAMPLED_TRAITS)
    for span in spans(len(traits), max(1, _TILE_CELLS // len(dataset.cohort))):
        yield model.transform(read_traits(dataset, traits[span]).residuals, "ranks").unit_rows()


def _kinship_weights(variances: Array) -> Array:
    """The kinship's part of what it and the families explain, from their variances (… × 2)."""
    total = variances.sum(axis=-1)
    return np.divide(variances[..., 0], total, out=np.full(total.shape, 0.5), where=total > 0)


def _mix(dataset: Dataset, relationships: Relationships) -> _Mix:
    cohort = dataset.cohort
    variances = variance_parts(relationships.matrices(cohort), cohort.effects.basis, _trait_tiles(dataset))
    return _Mix(_kinship_weights(variances.sum(axis=0)))


def kinship_weight(scratch: Scratch, dataset: Dataset, relationships: Relationships) -> float:
    """The kinship's part of the one mix with the families that serves all traits."""
    (saved,) = scratch.run("mix", _mix, dataset, [relationships], _Mix)
    return round(float(saved.load().kinship_weight), 2)


def _leftover_inflation(dataset: Dataset, part: int) -> _Leftover:
    """A test's variance grows by what relatives share in both the variant and the whitened trait."""
    assert dataset.relationships is not None
    cohort = dataset.cohort
    first, second = same_group(cohort.families).nonzero()
    is_pair = first != second
    first = first[is_pair]
    second = second[is_pair]
    kinship: Any = dataset.relationships.matrices(cohort)[0]
    of_pairs = kinship[first, second].astype(float)
    del kinship
    model = dataset.model(part)
    excesses = []
    likenesses = []
    for tile in _trait_tiles(dataset):
        whitened = model.single_traits(Residuals(tile[tile.any(axis=1)])).blocks[:, 0]
        excesses += [of_pairs @ (trait[first] * trait[second]) for trait in whitened]
        likenesses += ((whitened @ whitened.T) ** 2).sum(axis=1).tolist()
    n_traits = max(1, len(excesses))
    # Traits that are alike do not average their errors away.
    error = np.sqrt(2 * (of_pairs @ of_pairs) * sum(likenesses)) / (len(cohort) * n_traits)
    return _Leftover(np.array(1 + sum(excesses) / n_traits), error)


def check_close_relatives(scratch: Scratch, dataset: Dataset, ledger: Ledger) -> None:
    """Warn if close relatives are more alike than a whole matrix, fitted to all pairs, allows."""
    about = dataset.relationships.about if dataset.relationships else {}
    if about.get("form") != "dense" or about["family"] or not about["families"]:
        return
    (saved,) = scratch.run("leftover", _leftover_inflation, dataset, [0], _Leftover)
    leftover = saved.load()
    if leftover.inflation >= max(_WARNED_INFLATION, 1 + _WARNED_ERRORS * float(leftover.error)):
        ledger.warn(
            "Close relatives are more alike than --kinship explains, which may inflate the tests up to "
            f"{leftover.inflation:.2f} times. Add --family with their homes or litters, or give --kinship a "
            "file of close pairs."
        )


@dataclass(frozen=True)
class _Heritable:
    """For each region: the share of its variance that the model's K explains."""

    share: Array
    error: Array
    kinship_weight: Array


def _heritability(shared: tuple[Dataset, Regions], numbers: Array) -> _Heritable:
    dataset, regions = shared
    relationships = dataset.relationships
    assert relationships is not None
    cohort = dataset.cohort
    components = regions.components()

    def weighted(number: int) -> Array:
        rows = np.arange(*regions.first_component[number : number + 2])
        return components.take(rows) * np.sqrt(regions.eigenvalues[rows, None]).astype(np.float32)

    weights = np.full(len(numbers), relationships.kinship_weight)
    if relationships.about["kinship"] and relationships.about["family"]:
        variances = variance_parts(
            relationships.matrices(cohort), cohort.effects.basis, map(weighted, numbers)
        )
        weights = _kinship_weights(variances)
    fullest = min(dataset.related_parts, key=lambda part: part.n_left_out)
    covariance = mixed_model(cohort, fullest.decomposed).covariance
    shares, errors = np.array([covariance.pooled_share(weighted(number)) for number in numbers]).T
    return _Heritable(shares, errors, weights)


def state_heritability(scratch: Scratch, dataset: Dataset, regions: Regions, ledger: Ledger) -> None:
    """Record how much of each region's components is explained by kinship, and how much by family."""
    if dataset.relationships is None:
        return
    about = dataset.relationships.about
    numbers = np.flatnonzero(regions.n_components)
    tasks = [numbers[span] for span in spans(len(numbers), _TASK_REGIONS)]
    saved = scratch.run("heritability", _heritability, (dataset, regions), tasks, _Heritable)
    share, error, weight = (joined(saved, name) for name in ("share", "error", "kinship_weight"))

    def cell(value: float, is_modelled: Any) -> float | None:
        return round(float(value), 4) if is_modelled and np.isfinite(value) else None

    by_region = {
        name: {
            "heritability": cell(share[row] * weight[row], about["kinship"]),
            "family_share": cell(share[row] * (1 - weight[row]), about["family"]),
            "se": cell(error[row], True),
        }
        for row, name in enumerate(dataset.study.read("region_id", numbers).tolist())
    }
    ledger.state(relatives=about | {"heritability": by_region})
