"""Rows decoded from a part of a chunk are those that were written."""

import os

import numpy as np
import pytest
import zarr
from numcodecs import blosc

from bigpen.errors import InputError
from bigpen.storage import chunks as chunk_files
from bigpen.storage.formats import STUDY
from bigpen.storage.rows import RowReader
from bigpen.storage.stores import Store, Variable, create_array, seal, write


def stored(folder, values, chunks):
    create_array(folder, "x", Variable(("rows", "samples"), "test"), values.shape, chunks, values.dtype)
    write(folder, "x", ..., values)
    seal(folder, "study", STUDY, {})
    return Store(folder, "study", STUDY)


def draw(rng, kind, shape):
    if kind == "noise":
        return rng.integers(256, size=shape, dtype=np.uint8)
    if kind == "calls":
        return rng.choice(np.array([0, 1, 2, 255], np.uint8), shape, p=[0.6, 0.3, 0.09, 0.01])
    return rng.normal(size=shape).round(1).astype(kind)


@pytest.mark.parametrize("kind", ["calls", "noise", "float32", "float64"])
@pytest.mark.parametrize(
    ("shape", "chunks"), [((700, 2003), (301, 1001)), ((9, 5), (4, 3)), ((5, 70_001), (4, 70_001))]
)
def test_any_rows_and_samples_read_back(tmp_path, monkeypatch, kind, shape, chunks):
    rng = np.random.default_rng(0)
    values = draw(rng, kind, shape)
    store = stored(tmp_path, values, chunks)
    monkeypatch.setattr(store, "read", None)  # So that nothing falls back on Zarr.
    n_rows, n_samples = shape
    for samples in np.arange(1, n_samples), rng.permutation(n_samples)[:-2], np.array([3, 3, 0]):
        reader = RowReader(store, "x", samples)
        for rows in np.arange(n_rows), rng.integers(n_rows, size=7), [chunks[0] - 1], [0], []:
            rows = np.array(rows, int)
            np.testing.assert_array_equal(reader.read(rows), values[rows][:, samples])


def test_only_the_blocks_of_the_rows_are_decoded(tmp_path, monkeypatch):
    values = draw(np.random.default_rng(0), "calls", (2048, 1000))
    reader = RowReader(stored(tmp_path, values, values.shape), "x", np.arange(1000))
    decoded = []
    decompress = blosc.decompress
    monkeypatch.setattr(blosc, "decompress", lambda frame: decoded.append(decompress(frame)) or decoded[-1])
    reader.read(np.array([5, 1500]))
    assert 2000 <= len(decoded[0]) < values.size / 4


def test_another_codec_reads_too(tmp_path):
    values = draw(np.random.default_rng(0), "calls", (9, 7))
    zarr.create_array(tmp_path / "x", data=values, chunks=(4, 4), config={"write_empty_chunks": True})
    seal(tmp_path, "study", STUDY, {})
    samples = np.array([6, 0, 5])
    reader = RowReader(Store(tmp_path, "study", STUDY), "x", samples)
    np.testing.assert_array_equal(reader.read(np.arange(9)), values[:, samples])


@pytest.mark.parametrize("damage", ["flipped", "cut", "empty", "lost"])
def test_a_damaged_chunk_is_an_error(tmp_path, damage):
    values = draw(np.random.default_rng(0), "calls", (200, 1000))
    reader = RowReader(stored(tmp_path, values, values.shape), "x", np.arange(1000))
    chunk = tmp_path / "x" / "c" / "0" / "0"
    content = bytearray(chunk.read_bytes())
    content[-20] ^= damage == "flipped"
    chunk.write_bytes(content[: {"cut": 500, "empty": 0}.get(damage)])
    if damage == "lost":
        chunk.unlink()
    with pytest.raises(InputError, match="damaged"):
        reader.read(np.array([0]))
    with pytest.raises(IndexError):
        reader.read(np.array([200]))


def test_a_settled_chunk_is_checked_once_and_again_when_it_changes(tmp_path, monkeypatch):
    values = draw(np.random.default_rng(0), "calls", (200, 1000))
    reader = RowReader(stored(tmp_path, values, values.shape), "x", np.arange(1000))
    monkeypatch.setattr(chunk_files, "_SETTLING_SECONDS", -60)
    checked = []
    check = chunk_files._check
    monkeypatch.setattr(chunk_files, "_check", lambda path: checked.append(path) or check(path))
    for row in 0, 199:
        np.testing.assert_array_equal(reader.read(np.array([row])), values[[row]])
    assert len(checked) == 1

    content = bytearray(checked[0].read_bytes())
    content[-20] ^= 1
    checked[0].write_bytes(content)
    os.utime(checked[0], (0, 0))
    with pytest.raises(InputError, match="damaged"):
        reader.read(np.array([0]))
