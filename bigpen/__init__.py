"""Structured sparse regression for data too big for memory.

The names in `__all__` are the public interface; every submodule other than `plot` and `simulate` is private.
"""

from importlib import import_module
from typing import Any

from bigpen.errors import InputError
from bigpen.version import __version__

# Imported on first use, so that the command line starts without numba, Dask or scikit-learn.
_HOMES = {
    "ingest": "pipeline.ingest",
    "gwas": "pipeline.gwas",
    "scan": "pipeline.scan",
    "kinship": "pipeline.kinship",
    "open_study": "io.study",
    "open_result": "io.result",
    "stability_selection": "selection.stability",
    "save_fit": "models.saved",
    "load_fit": "models.saved",
    "MultiSparseGroupLasso": "models.msglasso",
    "GSMuRFS": "models.gsmurfs",
    "Sail": "models.sail",
    "MixedLasso": "models.mixed",
    "Eclust": "models.eclust",
    "GroupCox": "models.cox",
    "CureModel": "models.cure",
    "IntegrativeAFT": "models.aft",
}
_MODULES = ("plot", "simulate")

__all__ = ["InputError", "__version__"]
__all__ += [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"bigpen.{name}")
    if name in _HOMES:
        return getattr(import_module(f"bigpen.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bigpen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
