"""A finished task's arrays on disk."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bigpen.arrays import Array
from bigpen.io.record import atomic_file

Arrays = dict[str, Array]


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
