"""A finished task's arrays on disk."""

import io
import math
import struct
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bigpen.arrays import Array, aligned_empty
from bigpen.storage.record import atomic_file

Arrays = dict[str, Array]
_SPARSE_PARTS = ("data", "indices", "indptr", "shape")
_ZIP_NAME_LENGTHS = 26  # where a member's header gives the lengths of its name and extra field


def save(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def load(path: Path, *names: str) -> Arrays:
    """The named arrays of a checkpoint, or all of them."""
    with np.load(path, allow_pickle=False) as archive:
        return {name: archive[name] for name in names or archive.files}


def pack(outcome: tuple[Any, ...]) -> Arrays:
    """A tuple of numbers, arrays and sparse matrices, as named arrays."""
    arrays: Arrays = {}
    for index, item in enumerate(outcome):
        if sparse.issparse(item):
            arrays |= {f"{index}.{part}": np.asarray(getattr(item.tocsr(), part)) for part in _SPARSE_PARTS}
        else:
            arrays[str(index)] = np.asarray(item)
    return arrays


def unpack(arrays: Arrays) -> Any:
    items = []
    for index in dict.fromkeys(name.partition(".")[0] for name in arrays):
        if index in arrays:
            items.append(arrays[index] if arrays[index].ndim else arrays[index].item())
        else:
            *parts, shape = (arrays[f"{index}.{part}"] for part in _SPARSE_PARTS)
            items.append(sparse.csr_array(tuple(parts), shape=tuple(shape)))
    return tuple(items)


def is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


class Rows:
    """Reads a few rows of one large array in a checkpoint, without the rest."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = str(path)
        with path.open("rb") as file, zipfile.ZipFile(file) as archive, archive.open(f"{name}.npy") as member:
            np.lib.format.read_magic(member)
            self.shape, fortran, self.dtype = np.lib.format.read_array_header_1_0(member)
            header_bytes = member.tell()
            # np.savez does not compress, so the array follows the member's two headers.
            file.seek(archive.getinfo(f"{name}.npy").header_offset + _ZIP_NAME_LENGTHS)
            extra_bytes = sum(struct.unpack("<HH", file.read(4)))
            self._offset = file.tell() + extra_bytes + header_bytes
        assert not fortran
        self._row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize

    def read(self, start: int, stop: int) -> Array:
        values = aligned_empty((min(stop, self.shape[0]) - start, *self.shape[1:]), self.dtype)
        with io.FileIO(self._path) as file:
            file.seek(self._offset + int(start) * self._row_bytes)
            waiting = values.reshape(-1).view(np.uint8)
            while len(waiting):
                n_read = file.readinto(waiting.data)
                if not n_read:
                    raise OSError(f"The checkpoint {self._path} was cut short")
                waiting = waiting[n_read:]
        return values
