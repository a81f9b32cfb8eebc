"""Dask: clusters, memory budgets and checkpoints."""
