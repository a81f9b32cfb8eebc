"""Surface data and atlases: GIFTI, FreeSurfer and CIFTI."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from bigpen.arrays import Array, offsets
from bigpen.errors import InputError, require
from bigpen.notes import Counts, log, note
from bigpen.readers.files import existing, first_bytes, plain_suffix, reading
from bigpen.readers.images.freesurfer import MEASURE_MAGIC, read_annotation, read_measure
from bigpen.readers.images.stored import check_size, describe_shape, image_values, load_image
from bigpen.readers.images.volumes import Grid
from bigpen.readers.tables.table import as_text

_VOXELS = "voxels"  # the part of a CIFTI file that is not on a surface
_STRUCTURES = {"cortexleft": "lh", "cortexright": "rh"}
_SIDES = {"lh": "lh", "l": "lh", "left": "lh", "rh": "rh", "r": "rh", "right": "rh"}
_BACKGROUND = re.compile(
    r"(?i)(^|[_.-])(unknown|\?\?\?|medial.?wall|background|unlabell?ed|unassigned|none)$"
)


@dataclass(frozen=True)
class _Content:
    """A value for every vertex of each part, NaN where the file has none. "" is a hemisphere not stated."""

    parts: dict[str, Array]
    labels: dict[int, str]
    grid: Grid | None = None
    n_unknown: int = 0  # vertices of an annotation with a value that its table lacks


def side_in_name(path: Path) -> str:
    sides = {_SIDES[word] for word in re.split(r"[._-]", path.name.lower()) if word in _SIDES}
    return sides.pop() if len(sides) == 1 else ""


def _part_name(structure: str) -> str:
    name = structure.removeprefix("CIFTI_STRUCTURE_").replace("_", "").lower()
    return _STRUCTURES.get(name, name)


def _from_gifti(image: Any, path: Path) -> _Content:
    require(
        len(image.darrays) == 1 and image.darrays[0].data.squeeze().ndim == 1,
        f"{path} holds a mesh or several maps. Give one value for each vertex.",
    )
    stated = {**image.darrays[0].meta, **image.meta}.get("AnatomicalStructurePrimary", "")
    side = _part_name(stated) if _part_name(stated) in _STRUCTURES.values() else side_in_name(path)
    labels = {int(label.key): getattr(label, "label", None) or "" for label in image.labeltable.labels}
    return _Content({side: image.darrays[0].data.ravel()}, labels)


def _from_cifti(image: Any, path: Path) -> _Content:
    maps = image.header.get_axis(0)
    places = image.header.get_axis(1)
    require(
        image.shape[0] == 1 and isinstance(places, nibabel.cifti2.BrainModelAxis),
        f"{path} holds several maps or parcels. Give a dense file (.dscalar.nii, .dlabel.nii) with one map.",
    )
    values = image_values(image, path)[0]
    parts = {}
    grid = None
    check_size(path, [sum(places.nvertices.values())])
    for structure, size in places.nvertices.items():
        own = places.name == structure
        dense = np.full(size, np.nan)
        parts[_part_name(structure)] = dense
        dense[places.vertex[own]] = values[own]
    if (inside := places.volume_mask).any():
        check_size(path, places.volume_shape)
        grid = Grid(tuple(places.volume_shape), places.affine)
        volume = np.full(grid.shape, np.nan)
        volume[tuple(places.voxel[inside].T)] = values[inside]
        parts[_VOXELS] = volume.ravel()
    table = maps.label[0] if isinstance(maps, nibabel.cifti2.LabelAxis) else {}
    return _Content(parts, {int(value): name for value, (name, _) in table.items()}, grid)


def _load(path: Path) -> _Content:
    with reading(existing(path), "surface data"):
        if plain_suffix(path) == ".annot":
            found = read_annotation(path)
            return _Content({side_in_name(path): found.labels}, found.names, n_unknown=found.n_unknown)
        if first_bytes(path, 3) == MEASURE_MAGIC:
            return _Content({side_in_name(path): read_measure(path)}, {})
        image = load_image(path)
        if isinstance(image, nibabel.GiftiImage):
            return _from_gifti(image, path)
        if isinstance(image, nibabel.Cifti2Image):
            return _from_cifti(image, path)
        require(
            sum(length > 1 for length in image.shape) == 1,
            f"{path} is a volume of {describe_shape(image.shape)}, and the atlas is a surface. Give scans "
            "and an atlas of one kind.",
        )
        return _Content({side_in_name(path): image_values(image, path).ravel()}, {})


@dataclass(frozen=True)
class Surface:
    """The parts that an atlas covers, with their sizes. A scan's values are those of each part in turn."""

    sizes: dict[str, int]
    grid: Grid | None

    @property
    def size(self) -> int:
        return sum(self.sizes.values())

    def meshes(self, atlas: Path) -> dict[str, Any]:
        """What a map needs to know of the meshes and voxels, and whether it should be CIFTI like `atlas`."""
        return {
            "vertices": {part: size for part, size in self.sizes.items() if part != _VOXELS},
            "cifti": plain_suffix(atlas) == ".nii",
            "shape": None if self.grid is None else [int(length) for length in self.grid.shape],
            "affine": None if self.grid is None else self.grid.affine.tolist(),
        }

    def read(self, scan: Mapping[str, Path]) -> Array:
        found: dict[str, tuple[Path, Array]] = {}
        for column, path in scan.items():
            content = _load(path)
            if self.grid is not None and content.grid is not None and not self.grid.coincides(content.grid):
                raise InputError(f"{path} has voxels with {content.grid}, and the atlas with {self.grid}.")
            for part, values in content.parts.items():
                require(
                    column == "path" or part in ("", column),
                    f"{path} is listed under {column}, but its header or name says {part}. Check the "
                    "columns.",
                )
                found[part if column == "path" else column] = path, values
        if len(found) == len(self.sizes) == 1 and "" in (*found, *self.sizes):
            found = dict(zip(self.sizes, found.values(), strict=True))
        for part, size in self.sizes.items():
            require(
                part in found,
                f"The atlas covers {part or 'one hemisphere'}, and {next(iter(scan.values()))} does not. "
                "List a file for each hemisphere in the columns lh and rh, with an atlas whose name says "
                "which it is.",
            )
            path, values = found[part]
            require(
                len(values) == size,
                f"{path} has {len(values)} vertices, and the atlas has {size}. Resample it to the atlas's "
                "mesh.",
            )
        return np.concatenate([found[part][1] for part in self.sizes])

    def place_ids(self, places: Array) -> Array:
        """Such as lh_1234, with vertices counted from 0; a CIFTI voxel is i_j_k."""
        starts = offsets(list(self.sizes.values()))
        part = np.searchsorted(starts, places, side="right") - 1
        names = as_text([name or "vertex" for name in self.sizes])[part]
        within = places - starts[part]
        ids = names + "_" + as_text(within)
        if self.grid is not None:
            i, j, k = map(as_text, np.unravel_index(within[names == _VOXELS], self.grid.shape))
            ids[names == _VOXELS] = i + "_" + j + "_" + k
        return ids


def is_surface_atlas(path: Path) -> bool:
    return plain_suffix(path) in (".annot", ".gii") or isinstance(load_image(path), nibabel.Cifti2Image)


def read_surface_atlas(
    paths: Sequence[Path], counts: Counts, *, split: bool
) -> tuple[Surface, Array, dict[int, str]]:
    """The surface, each vertex's label and the labels' names.

    Separate files never share a region; nor, with `split`, do the parts of one file.
    """
    parts: dict[str, tuple[Array, dict[int, str]]] = {}
    grid = None
    for path in paths:
        content = _load(path)
        grid = content.grid or grid
        note(counts, "vertices_unlabelled_as_their_value_is_not_in_the_colour_table", content.n_unknown)
        for part, values in content.parts.items():
            require(
                part not in parts and (part or len(paths) == 1),
                f"Cannot tell that {path} is the other hemisphere's atlas. Put lh and rh in the files' "
                "names.",
            )
            is_given = ~np.isnan(values)
            values = np.nan_to_num(values)
            require(
                np.array_equal(values, np.rint(values)),
                f"{path} holds values that are not whole numbers. Give an atlas of labels.",
            )
            names = {int(v): content.labels.get(int(v)) or str(int(v)) for v in np.unique(values) if v > 0}
            if content.labels.get(0) and (values[is_given] == 0).any():
                names[0] = content.labels[0]
            names = {value: name for value, name in names.items() if not _BACKGROUND.search(name)}
            # In the atlas 0 means no region, so a region with that key moves to the end.
            if 0 in names:
                spare = max(int(values.max()), *content.labels) + 1
                values[is_given & (values == 0)] = spare
                names[spare] = names.pop(0)
                log.info("%s: the key 0 is the region %r, and not the background.", path, names[spare])
            parts[part] = values.astype(np.int64), names
    parts = dict(sorted(parts.items()))
    apart = split or len(paths) > 1
    every_name = [name for _, names in parts.values() for name in set(names.values())]
    atlas = []
    labels = {}
    shift = 0
    for part, (values, names) in parts.items():
        atlas.append(np.where(np.isin(values, list(names)), values + shift, 0))
        for value, name in names.items():
            labels[value + shift] = f"{part}_{name}" if apart and every_name.count(name) > 1 else name
        shift += max(names, default=0) * apart
    return (
        Surface({part: len(values) for part, (values, _) in parts.items()}, grid),
        np.concatenate(atlas),
        labels,
    )
