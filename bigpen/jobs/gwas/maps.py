"""Each discovery's effect on every trait: in the result's store, and as a map for images."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bigpen.arrays import Array, spans
from bigpen.data.dataset import Dataset
from bigpen.data.genotypes import Genotypes
from bigpen.data.labels import Labels
from bigpen.data.traits import read_traits
from bigpen.engine.checkpoints import Rows
from bigpen.jobs.gwas.credible import Weighed
from bigpen.jobs.gwas.patterns import Patterns
from bigpen.jobs.gwas.preset import Search
from bigpen.jobs.gwas.scales import Reduced
from bigpen.jobs.run import Tables
from bigpen.storage import stores
from bigpen.storage.maps import safe_name, write_trait_maps
from bigpen.storage.result import MAPS, STORE
from bigpen.storage.study import MISSING_CALL, Study

_QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
# The samples of one level of the interacting factor that carry one genotype of a discovery's lead.
GROUP = np.dtype(
    [
        ("discovery", "i8"),
        ("trait", "i8"),
        ("level", "i8"),
        ("dosage", "i8"),
        ("n", "i8"),
        *((name, "f8") for name in _QUANTILES),
    ]
)
# Fewer samples' quantiles would give away their own values.
_FEWEST_FOR_QUANTILES = 5
_TILE_CELLS = 2**21
# Each tile of traits prepares every lead again, so it must not be narrow.
_TILE_TRAITS = (256, 4096)
# A tile as it is read, centred and adjusted.
_TRAIT_BYTES_PER_CELL = 22
_TASK_TILES = 8
_BLOCK_CELLS = 2**21
_MOST_BLOCK_DISCOVERIES = 64


@dataclass(frozen=True)
class _Mapping:
    estimation: Dataset
    reduced: Reduced
    loci: Array
    stored: Rows  # the leads' dosages
    directions: Rows
    names: list[str]  # of the maps' files
    folder: Path
    blocks: list[slice]  # of discoveries


@dataclass(frozen=True)
class _Effects:
    """Discoveries × some traits."""

    beta: Array
    se: Array


def _tile_traits(n_samples: int) -> int:
    return int(np.clip(_TILE_CELLS // n_samples, *_TILE_TRAITS))


def mapping_bytes(study: Study) -> int:
    """The memory that a tile of traits takes while the discoveries' effects on it are estimated."""
    return _TRAIT_BYTES_PER_CELL * min(study.n_traits, _tile_traits(study.n_samples)) * study.n_samples


def _estimate(shared: _Mapping, traits: slice) -> _Effects:
    dataset = shared.estimation
    loci = shared.loci
    found = _Effects(*np.empty((2, len(loci), traits.stop - traits.start), np.float32))
    parts = dataset.part_of(loci["lead"])
    for tile in spans(traits.stop - traits.start, _tile_traits(len(dataset.cohort))):
        residuals = read_traits(dataset, traits.start + np.arange(tile.start, tile.stop)).residuals
        for part in np.unique(parts):
            fitted = dataset.model(part).fit(residuals)
            for block in shared.blocks:
                genotypes = Genotypes(shared.stored.read(block.start, block.stop), dataset.cohort.effects)
                for effect in np.unique(loci["effect"][block][parts[block] == part]):
                    rows = np.flatnonzero((loci["effect"][block] == effect) & (parts[block] == part))
                    beta, se = fitted.across(genotypes.centred(rows, dtype=np.float64), effect)
                    found.beta[block.start + rows, tile] = beta
                    found.se[block.start + rows, tile] = se
    return found


def _by_genotype(
    dataset: Dataset, number: int, locus: np.void, trait: int, stored: Array
) -> list[tuple[float, ...]]:
    """GROUP rows of a trait, adjusted for the covariates. A main effect has one level."""
    traits = read_traits(dataset, np.array([trait]))
    values = traits.residuals.values[0] + traits.about["mean"][0]
    is_known = stored < MISSING_CALL
    if traits.residuals.gaps is not None:
        is_known &= ~traits.residuals.gaps[0]
    levels = dataset.cohort.level * (locus["effect"] > 0)
    rows = []
    for level in np.unique(levels[is_known]):
        for dosage in np.unique(np.rint(stored[is_known])):
            own = values[is_known & (levels == level) & (np.rint(stored) == dosage)]
            quantiles = np.full(len(_QUANTILES), np.nan)
            if len(own) >= _FEWEST_FOR_QUANTILES:
                quantiles = np.quantile(own, list(_QUANTILES.values()))
            rows.append((number + 1, trait, level, dosage, len(own), *quantiles))
    return rows


def _write(shared: tuple[_Mapping, list[Rows], list[Rows]], block: slice) -> Array:
    """Store a block of discoveries, write their maps, and return their GROUP records."""
    mapping, betas, errors = shared
    study = mapping.estimation.study
    beta = np.hstack([part.read(block.start, block.stop) for part in betas])
    se = np.hstack([part.read(block.start, block.stop) for part in errors])
    directions = mapping.directions.read(block.start, block.stop)
    stored = mapping.stored.read(block.start, block.stop)
    patterns = Patterns(study, mapping.reduced)
    pattern = np.empty_like(beta)
    groups = []
    for row, number in enumerate(range(block.start, block.stop)):
        locus = mapping.loci[number]
        pattern[row] = patterns.of(locus["unit"], directions[row, : locus["depth"]])
        known = np.flatnonzero(se[row] > 0)
        z = beta[row, known] / se[row, known]
        write_trait_maps(
            study, mapping.folder, mapping.names[number], known, {"beta": beta[row, known], "z": z}
        )
        if len(known):
            clearest = known[np.argmax(np.abs(z) * (pattern[row, known] != 0))]
            groups += _by_genotype(mapping.estimation, number, locus, clearest, stored[row])
    for name, values in zip(MAPS, (beta, se, pattern), strict=True):
        stores.write(mapping.folder / STORE, name, block, values)
    return np.array(groups, GROUP)


def map_discoveries(
    search: Search,
    reduced: Reduced,
    loci: Array,
    weighed: Weighed,
    table: pd.DataFrame,
    labels: Labels,
    folder: Path,
) -> Tables:
    """Write the arrays of MAPS and the image files into `folder`. `table` names the LOCUS records `loci`."""
    scratch = search.scratch
    dataset = search.estimation
    n_traits = dataset.study.n_traits
    height = int(np.clip(_BLOCK_CELLS // n_traits, 1, _MOST_BLOCK_DISCOVERIES))
    for name, variable in MAPS.items():
        stores.create_array(
            folder / STORE, name, variable, (len(loci), n_traits), (height, n_traits), np.float32
        )
    groups = np.empty(0, GROUP)
    if len(loci):
        words = table[["discovery", "effect", "lead_variant"]].astype(str).to_numpy()
        shared = _Mapping(
            dataset,
            reduced,
            loci,
            scratch.keep_rows("leads", weighed.stored),
            scratch.keep_rows("directions", weighed.directions),
            ["discovery_" + "_".join(map(safe_name, own)) for own in words],
            folder,
            spans(len(loci), height),
        )
        tile_traits = _tile_traits(len(dataset.cohort))
        width = tile_traits * int(np.clip(8 * _BLOCK_CELLS // (len(loci) * tile_traits), 1, _TASK_TILES))
        saved = scratch.run("effects", _estimate, shared, spans(n_traits, width), _Effects)
        estimates = [part.rows("beta") for part in saved], [part.rows("se") for part in saved]
        groups = np.concatenate(
            scratch.engine.map("discovery-maps", _write, (shared, *estimates), shared.blocks)
        )

    levels = np.r_[[str(dataset.cohort.reference)], [name.partition(":")[2] for name in labels.effects[1:]]]
    by_genotype = pd.DataFrame(groups)
    by_genotype["trait"] = labels.text("trait_id", groups["trait"])
    is_main = loci["effect"][groups["discovery"] - 1] == 0
    by_genotype["level"] = np.where(is_main, "", levels[groups["level"]]).astype(object)
    traits = pd.DataFrame({"trait": labels.text("trait_id"), **labels.grid_columns(slice(None))})
    return {"traits": traits, "by_genotype": by_genotype}
