"""Numba functions on plain arrays: no Dask, no I/O."""
