"""The basis: which components and tests stand for the traits. One site makes it, and the others borrow it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bigpen.arrays import Array, offsets
from bigpen.data.components import Reduction, Regions, reduce_regions, reduce_study
from bigpen.data.dataset import Dataset
from bigpen.data.ledger import Ledger
from bigpen.data.traits import USABLE
from bigpen.engine.scratch import Scratch
from bigpen.errors import require
from bigpen.jobs.gwas.method import Method, whole_depths
from bigpen.jobs.gwas.scales import even_share
from bigpen.notes import some
from bigpen.stats.effects import inverse_root
from bigpen.storage.scales import REGION_SCALE, TRAIT_SCALE, WHOLE_SCALE
from bigpen.storage.study import Study
from bigpen.storage.sumstats import Basis, Summary

REGION_DEPTH = 12  # the components on which a region is tested, and the fewest that one of scans keeps
_COMPONENTS_IN_ALL = 256
_PARCELS_IN_ALL = 512
_FEWEST_PARCELS = 8
# The loadings of a region of tabled traits are square, up to this size.
_MOST_DIMENSIONS = 4096
# A consortium is larger than its first site, so tests may be deeper than in that site's own `gwas`.
_DEEPEST_SHARE = 2 / 3
_MOST_LOST_VOXELS = 0.05


@dataclass(frozen=True)
class Layout:
    """How large a study's own basis may be. It follows from the regions' sizes, so it is known at once."""

    is_tabled: bool
    components_each: int  # the most of a region
    parcels_each: int
    n_components: int
    n_columns: int

    @classmethod
    def of(cls, study: Study, is_tabled: bool, components: int | None) -> "Layout":
        sizes = np.array([len(traits) for traits in study.region_traits])
        each = components or max(REGION_DEPTH, even_share(sizes, _COMPONENTS_IN_ALL))
        parcels = max(_FEWEST_PARCELS, even_share(sizes, _PARCELS_IN_ALL))
        if is_tabled:
            each = _MOST_DIMENSIONS
            parcels = sizes.max()
        kept = np.minimum(sizes, each if is_tabled else min(each, study.n_samples))
        n_whole = min(kept.sum(), Method.most_whole_components, study.n_samples)
        n_columns = np.minimum(kept, REGION_DEPTH).sum() + np.minimum(sizes, parcels)[sizes > 1].sum()
        n_columns += sum(n_whole // divisor for divisor in Method.whole_depth_divisors)
        return cls(is_tabled, int(kept.max()), int(parcels), int(kept.sum()), int(n_columns))


@dataclass(frozen=True)
class Fitted:
    """A basis, and where its traits are in this study."""

    basis: Basis  # a new one has NaN for trait_scale, until the traits are projected
    traits: Array  # for each of its traits, the study's index or -1
    names: dict[str, Array]  # the store's trait_id, region_id and trait_voxel


def _orthonormal(loadings: Array, *, complete: bool) -> Array:
    """The columns without their rounding errors. `complete` adds the directions in which nothing varied."""
    axes, triangle = np.linalg.qr(loadings.astype(float), "complete" if complete else "reduced")
    axes[:, : loadings.shape[1]] *= np.sign(np.diagonal(triangle))
    return axes


def _tests(n_parcels: Array, widths: Array, of_whole: list[int]) -> dict[str, Array]:
    """Regions first, then parcels, then the whole study."""
    blocks = [
        (REGION_SCALE, region, -1, [*(depth for depth in Method.shallow_depths if depth < width), width])
        for region, width in enumerate(widths)
    ]
    blocks += [
        (TRAIT_SCALE, region, parcel, [1])
        for region, count in enumerate(n_parcels)
        for parcel in range(count)
    ]
    blocks += [(WHOLE_SCALE, -1, -1, [depth]) for depth in of_whole]
    starts = offsets([depths[-1] for *_, depths in blocks])
    rows = [
        (*about, start, depth)
        for (*about, depths), start in zip(blocks, starts, strict=False)
        for depth in depths
    ]
    names = "test_scale", "test_region", "test_parcel", "test_column", "test_depth"
    return dict(zip(names, np.array(rows, np.int32).T, strict=True))


def _whole_loadings(
    scratch: Scratch, dataset: Dataset, regions: Regions, places: Array, n_components: int
) -> Array:
    """Wholes × components. `places` has the column of each of the regions' components."""
    most = int(min(Method.most_whole_components, _DEEPEST_SHARE * dataset.cohort.degrees_of_freedom))
    weights = reduce_study(scratch, dataset, regions, max(1, most), 0).field("weights")
    loadings = np.zeros((len(weights), n_components), np.float32)
    loadings[:, places] = weights * inverse_root(regions.eigenvalues)
    return loadings


def make_basis(scratch: Scratch, dataset: Dataset, layout: Layout, transform: str, ledger: Ledger) -> Fitted:
    """From the study's own principal components. Unusable traits and regions have no part in it."""
    study = dataset.study
    most = min(layout.components_each, len(dataset.cohort))
    reduction = Reduction(transform, most, 0, 0 if layout.is_tabled else layout.parcels_each)
    regions = reduce_regions(scratch, dataset, reduction, ledger)
    members = regions.members("members")
    is_usable = members["status"] == USABLE
    kept = np.flatnonzero(regions.n_components)
    sizes = regions.n_traits[kept]
    n_real = regions.n_components[kept]
    is_square = layout.is_tabled & (sizes <= _MOST_DIMENSIONS)
    first_member = offsets(sizes)
    first_component = offsets(np.where(is_square, sizes, n_real))

    found = regions.members("loadings")[is_usable]
    loading = np.zeros((len(found), np.diff(first_component).max()), np.float32)
    for region, count in enumerate(n_real):
        rows = slice(*first_member[region : region + 2])
        axes = _orthonormal(found[rows, :count], complete=is_square[region])
        loading[rows, : axes.shape[1]] = axes
    real = np.concatenate(
        [first + np.arange(count) for first, count in zip(first_component, n_real, strict=False)]
    )
    variance = np.zeros(first_component[-1])
    variance[real] = regions.eigenvalues

    member_region = np.repeat(np.arange(len(kept), dtype=np.int32), sizes)
    parcel = regions.members("parcel")[is_usable]
    if layout.is_tabled:
        parcel = np.where(sizes[member_region] > 1, np.arange(len(found)) - first_member[member_region], -1)
    deepest = max(1, int(_DEEPEST_SHARE * dataset.cohort.degrees_of_freedom))
    widths = np.minimum(n_real, min(REGION_DEPTH, deepest))
    whole = _whole_loadings(scratch, dataset, regions, real, len(variance))
    # A lone region's own tests cover its leading components.
    covered = widths[0] if len(kept) == 1 else 0
    depths = whole_depths(len(whole), covered)

    traits, member_trait = np.unique(members["index"][is_usable], return_inverse=True)
    basis = Basis(
        trait_scale=np.full(len(traits), np.nan),
        member_region=member_region,
        member_trait=member_trait,
        member_parcel=parcel.astype(np.int32),
        loading=loading,
        component_region=np.repeat(np.arange(len(kept), dtype=np.int32), np.diff(first_component)),
        component_variance=variance,
        whole_loading=whole,
        **_tests(np.maximum.reduceat(parcel, first_member[:-1]) + 1, widths, depths),
    )
    names = {name: study.read(name)[traits] for name in ("trait_id", "trait_voxel") if name in study}
    return Fitted(basis, traits, {**names, "region_id": study.read("region_id")[kept]})


def require_traits(fitted: Fitted, is_lost: Array, is_tabled: bool, cause: str) -> None:
    """Refuse a site without some traits of the basis (a mask), unless they are a few of a region's voxels."""
    basis = fitted.basis
    shares = np.bincount(basis.member_region, is_lost[basis.member_trait]) / np.diff(basis.first_member)
    region = int(np.argmax(shares))
    require(
        shares[region] <= (0 if is_tabled else _MOST_LOST_VOXELS),
        f"{is_lost.sum():,} trait(s) of --basis {cause}: {some(fitted.names['trait_id'][is_lost])}. They are "
        f"{shares[region]:.0%} of the region {fitted.names['region_id'][region]}, whose components would not "
        "be those of the other sites. Make the basis from the traits that every site has.",
    )


def borrow_basis(source: Summary, study: Study, is_tabled: bool) -> Fitted:
    """Another site's. Its regions apply, whatever the study's own are."""
    names = {name: source.read(name) for name in ("trait_id", "trait_voxel", "region_id") if name in source}
    traits = pd.Index(study.read("trait_id").astype(object)).get_indexer(names["trait_id"].astype(object))
    fitted = Fitted(source.basis, traits, names)
    require_traits(fitted, traits < 0, is_tabled, f"are not in {study.path}")
    return fitted
