"""Decode some rows of a stored chunk, where Zarr would decode them all.

A chunk's file is a Blosc 1 frame and its CRC-32C. The frame is a header, the start of each block, and the
blocks, which are compressed one by one. So any of its blocks, under a new header, are a frame too.
"""

import io
import os
import struct
import time
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import blosc

from bigpen.arrays import Array, ceil_div, offsets

_CODECS = ["bytes", "blosc", "crc32c"]
# Two versions, flags and the size of a value; then the bytes of the values, of a block and of the frame.
_HEADER = struct.Struct("<BBBBIII")
_NOT_COMPRESSED = 0x2
_START = np.dtype("<i4")
_CHECKSUM_BYTES = 4
_REMEMBERED_FILES = 2**14
# A file's clock is coarse, so a change this soon after the last might not show.
_SETTLING_SECONDS = 5


def is_framed(array: Any) -> bool:
    """Whether a Zarr array's chunks are laid out as `ChunkRows` expects, as bigpen writes them."""
    codecs = array.metadata.to_dict().get("codecs", ())
    if [codec["name"] for codec in codecs] != _CODECS:
        return False
    return np.little_endian and codecs[0].get("configuration", {}).get("endian", "little") == "little"


def _check(path: Path) -> None:
    content = np.frombuffer(path.read_bytes(), np.uint8)
    frame = content[:-_CHECKSUM_BYTES]
    checksum = int.from_bytes(content[-_CHECKSUM_BYTES:].tobytes(), "little")
    if len(frame) < _HEADER.size or google_crc32c.value(frame) != checksum:
        raise ValueError("its checksum does not match")


@lru_cache(_REMEMBERED_FILES)
def _check_once(path: Path, _stamp: tuple[int, ...]) -> None:
    """The checksum covers a whole file, of which most reads want a small part."""
    _check(path)


class ChunkRows:
    """Some rows of every chunk in one band, and the blocks that hold them."""

    def __init__(self, rows: Array, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self.rows = rows
        self._dtype = dtype
        self._row_bytes = shape[1] * dtype.itemsize
        self._n_bytes = shape[0] * self._row_bytes
        self._starts = rows * self._row_bytes
        self._by_block_size: dict[int, tuple[Array, Array]] = {}

    def decode(self, path: Path) -> tuple[Array, Array]:
        """Flat values that hold the rows of the chunk in `path`, and where each row starts in them.

        Raises ValueError if the file is damaged.
        """
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            if time.time() - status.st_ctime > _SETTLING_SECONDS:
                _check_once(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
            else:
                _check(path)
            *layout, n_bytes, block_bytes, frame_bytes = _HEADER.unpack(file.read(_HEADER.size))
            if n_bytes != self._n_bytes:
                raise ValueError("it has another chunk's size")
            if layout[2] & _NOT_COMPRESSED:
                return np.frombuffer(file.read(n_bytes), self._dtype), self._starts // self._dtype.itemsize
            is_needed, starts = self._blocks(block_bytes)
            blocks = list(_read_blocks(file, is_needed, frame_bytes))

        places = _HEADER.size + _START.itemsize * len(blocks) + offsets([len(block) for block in blocks])
        # The last block may be shorter than the others.
        n_decoded = len(blocks) * block_bytes - is_needed[-1] * (-n_bytes % block_bytes)
        header = _HEADER.pack(*layout, n_decoded, block_bytes, places[-1])
        frame = b"".join([header, places[:-1].astype(_START).tobytes(), *blocks])
        return np.frombuffer(blosc.decompress(frame), self._dtype), starts

    def _blocks(self, block_bytes: int) -> tuple[Array, Array]:
        """A mask of the blocks to decode, and where each row then starts in their values."""
        if block_bytes not in self._by_block_size:
            n_blocks = ceil_div(self._n_bytes, block_bytes)
            first = self._starts // block_bytes
            stop = ceil_div(self._starts + self._row_bytes, block_bytes)
            changes = np.bincount(first, minlength=n_blocks + 1) - np.bincount(stop, minlength=n_blocks + 1)
            is_needed = np.cumsum(changes)[:-1] > 0
            # Blosc refuses a frame that is shorter than a block, as the last block alone may be.
            is_needed[-2:] |= is_needed[-1]
            skipped = np.cumsum(~is_needed)[first] * block_bytes
            self._by_block_size[block_bytes] = is_needed, (self._starts - skipped) // self._dtype.itemsize
        return self._by_block_size[block_bytes]


def _read_blocks(file: io.BufferedReader, is_needed: Array, frame_bytes: int) -> Iterator[bytes]:
    """The needed blocks, still compressed, of a frame whose header has just been read."""
    every_start = np.frombuffer(file.read(_START.itemsize * len(is_needed)), _START)
    starts = every_start[is_needed]
    # Blocks that were compressed on several threads lie in any order.
    edges = np.append(np.sort(every_start), frame_bytes)
    stops = edges[np.searchsorted(edges, starts, side="right")]
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        file.seek(start)
        yield file.read(stop - start)
