import dask.array as da
import numpy as np
import pytest
import zarr

from bigpen import InputError
from bigpen.solver.designs import MatrixDesign, StandardizedDesign


class Recorded:
    """A chunked array that notes the columns of each read."""

    def __init__(self, values, chunks):
        self.values, self.shape, self.dtype, self.chunks = values, values.shape, values.dtype, chunks
        self.reads = []

    def __getitem__(self, key):
        self.reads.append((key[1].start, key[1].stop))
        return self.values[key]


@pytest.mark.parametrize("storage", ["C", "F", "int8", "zarr", "dask"])
@pytest.mark.parametrize("tile_bytes", [2000, 2**20])
def test_a_standardized_design_equals_the_dense_formula(storage, tile_bytes, tmp_path):
    random = np.random.default_rng(0)
    X, weights = random.integers(0, 3, (30, 200)).astype(float), random.integers(0, 3, 30)
    X[weights > 0, 7] = 1
    mean = np.average(X, axis=0, weights=weights)
    spread = np.sqrt(np.average((X - mean) ** 2, axis=0, weights=weights))
    dense = (X - mean) / np.where(spread > 0, spread, np.inf)
    if storage != "int8":
        X[:, 11] += 1000
    given = {
        "C": lambda: X,
        "F": lambda: np.asfortranarray(X),
        "int8": lambda: X.astype(np.int8),
        "zarr": lambda: zarr.create_array(tmp_path / "x", data=X, chunks=(16, 23)),
        "dask": lambda: da.from_array(X, chunks=(11, (5, 60, 1, 34, 50, 50))),
    }[storage]()
    design = StandardizedDesign(MatrixDesign(given, tile_bytes=tile_bytes), weights)
    residuals, wanted = random.normal(size=(3, 30)), np.array([199, 7, 0, 11, 65, 64])
    np.testing.assert_allclose(design.correlate(residuals), residuals @ dense, atol=1e-4)
    np.testing.assert_allclose(design.columns(wanted), dense[:, wanted].T, atol=1e-10)
    assert design.columns(wanted).flags.c_contiguous


@pytest.mark.parametrize(("chunk", "widest"), [(7, 49), (50, 50), (120, 120)])
def test_a_pass_reads_each_chunk_once_and_no_more_at_a_time_than_it_must(chunk, widest):
    matrix = Recorded(np.ones((10, 1000), np.int8), (10, chunk))
    MatrixDesign(matrix, tile_bytes=500).correlate(np.ones((1, 10)))
    starts, stops = np.array(matrix.reads).T
    assert [0, *stops] == [*starts, 1000] and not (starts % chunk).any()
    assert (stops - starts).max() == widest


def test_chunks_too_wide_for_memory_are_read_in_parts_with_a_warning(caplog):
    matrix = Recorded(np.ones((10, 1000), np.int8), (1, 1000))
    assert (MatrixDesign(matrix, tile_bytes=100).correlate(np.ones((1, 10))) == 10).all()
    assert np.diff(matrix.reads).max() <= 80 and "at most 10 columns" in caplog.text


def test_missing_values_are_imputed_or_located():
    X = np.array([[0, np.nan, np.nan], [1, 2, np.nan], [2, 1, np.nan]])
    assert MatrixDesign(X, impute=True).columns(np.array([1, 2])).tolist() == [[1.5, 2, 1], [0, 0, 0]]
    with pytest.raises(InputError, match="row 0, column 1"):
        MatrixDesign(X, tile_bytes=24).correlate(np.ones((1, 3)))
    X[1, 2], X[2, 2] = np.inf, -np.inf
    with pytest.raises(InputError, match="row 1, column 2"):
        MatrixDesign(X, impute=True).columns(np.array([2]))
