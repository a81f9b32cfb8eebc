"""A finished task's arrays on disk."""

import math
import struct
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bigpen.arrays import Array
from bigpen.io.record import atomic_file

Arrays = dict[str, Array]
_ZIP_NAME_LENGTHS = 26  # where a member's header gives the lengths of its name and extra field


def save(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def load(path: Path, *names: str) -> Arrays:
    """The named arrays of a checkpoint, or all of them."""
    with np.load(path, allow_pickle=False) as archive:
        return {name: archive[name] for name in names or archive.files}


def load_joined(paths: list[Path], *names: str) -> Arrays:
    """The arrays of several checkpoints, joined along their first axis."""
    parts = [load(path, *names) for path in paths]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


class Rows:
    """Reads a few rows of one large array in a checkpoint, without the rest."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        with path.open("rb") as file, zipfile.ZipFile(file) as archive, archive.open(f"{name}.npy") as member:
            np.lib.format.read_magic(member)
            self.shape, fortran, self.dtype = np.lib.format.read_array_header_1_0(member)
            header_bytes = member.tell()
            # np.savez does not compress, so the array follows the member's two headers.
            file.seek(archive.getinfo(f"{name}.npy").header_offset + _ZIP_NAME_LENGTHS)
            extra_bytes = sum(struct.unpack("<HH", file.read(4)))
            self._offset = file.tell() + extra_bytes + header_bytes
        assert not fortran

    def read(self, start: int, stop: int) -> Array:
        stop, row_size = min(stop, self.shape[0]), math.prod(self.shape[1:])
        offset = self._offset + int(start) * row_size * self.dtype.itemsize
        values = np.fromfile(self._path, self.dtype, int(stop - start) * row_size, offset=offset)
        return values.reshape(stop - start, *self.shape[1:])
