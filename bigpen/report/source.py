"""Read a result by the column and by ranges of rows, as its larger tables have millions of rows."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigpen.arrays import Array, spans
from bigpen.errors import require
from bigpen.stats.tails import SMALLEST_P
from bigpen.storage.result import Result, open_result, open_store

Columns = dict[str, Array]
# The column that ties a table's rows to those of another, and that other table.
_OWNERS = {"finding": "findings", "discovery": "discoveries"}
# Python strings are bulky.
_STRINGS_AT_ONCE = 2**14


class Source:
    """A result, as the figures and the page read it."""

    def __init__(self, result: Result | str | Path) -> None:
        self.result = result if isinstance(result, Result) else open_result(result)
        self.run = self.result.run
        self.settings = self.run["settings"]
        self.effects: list[str] = self.run["effects"]
        self._store = open_store(self.result.path, self.run["kind"])
        self.attrs = self._store.attrs
        self.has_voxels = "image_shape" in self.attrs
        self._bounds: dict[str, Array] = {}

    def has(self, table: str) -> bool:
        return table in self.attrs["tables"]

    def require_table(self, table: str, figure: str) -> None:
        require(
            self.has(table),
            f"{figure} needs the table {table!r}, and {self.result.path} holds a {self.run['kind']} without "
            "it.",
        )

    def n_rows(self, table: str) -> int:
        return int(self._store.array(f"{table}_{self.attrs['tables'][table][0]}").shape[0])

    def array(self, name: str, rows: Any = ...) -> Array:
        return self._store.read(name, rows)

    def column(self, table: str, name: str, rows: Any = ...) -> Array:
        return self.array(f"{table}_{name}", rows)

    def columns(self, table: str, *names: str, rows: Any = ...) -> Columns:
        return {name: self.column(table, name, rows) for name in names}

    def codes(self, table: str, name: str, known: Sequence[str], rows: Any = ...) -> Array:
        """A text column as indices into `known`."""
        text = self.column(table, name, rows)
        index = pd.Index(known, dtype=object)
        codes = np.empty(len(text), np.int32)
        for part in spans(len(text), _STRINGS_AT_ONCE):
            codes[part] = index.get_indexer(text[part].astype(object))
        return codes

    @cached_property
    def findings(self) -> pd.DataFrame:
        return self.result.findings

    @cached_property
    def discoveries(self) -> pd.DataFrame:
        return self.result.discoveries

    def one(self, owner: str, number: int) -> slice:
        """The row of the "finding" or "discovery" that a user names by its number."""
        table = _OWNERS[owner]
        count = self.n_rows(table)
        known = f"its {table} are numbered from 1 to {count}" if count else "nothing passed"
        require(
            isinstance(number, Integral) and 1 <= number <= count,
            f"{self.result.path} has no {owner} {number!r}: {known}.",
        )
        return slice(number - 1, number)

    def bounds(self, table: str) -> Array:
        """Where each finding's or discovery's rows start in a table, and where the last one's stop."""
        if table not in self._bounds:
            owner = next(name for name in _OWNERS if name in self.attrs["tables"][table])
            numbers = np.arange(1, self.n_rows(_OWNERS[owner]) + 2)
            self._bounds[table] = np.searchsorted(self.column(table, owner), numbers)
        return self._bounds[table]

    def by_owner(self, table: str, names: tuple[str, ...], owners: slice) -> list[Columns]:
        """The rows of each of a range of findings or discoveries, which is counted from 0."""
        bounds = self.bounds(table)[owners.start : owners.stop + 1]
        columns = self.columns(table, *names, rows=slice(int(bounds[0]), int(bounds[-1])))
        ends = pairwise(bounds - bounds[0])
        return [{name: values[start:stop] for name, values in columns.items()} for start, stop in ends]

    @property
    def p_threshold(self) -> float | None:
        """The −log10 p that a study-wide test needs, if the run has set one."""
        if "threshold" in self.run:
            return float(minus_log10(self.run["threshold"]["p"]))
        return self.run.get("threshold_minus_log10_p")

    @cached_property
    def null_maxima(self) -> Array:
        """Each permutation's highest selection frequency, highest first."""
        maxima = np.zeros(self.settings["permutations"])
        np.maximum.at(maxima, self.column("null", "permutation") - 1, self.column("null", "frequency"))
        return np.sort(maxima)[::-1]

    @cached_property
    def threshold(self) -> float | None:
        """The selection frequency that parts findings from other loci. A locus exactly at it may be either.

        A false discovery rate sets none unless something passes.
        """
        if self.settings["fdr"] is not None:
            return float(self.findings["frequency"].min()) if len(self.findings) else None
        if self.settings["fwer"] is None:
            return float(self.run["method"]["published_threshold"])
        may_reach = int(self.settings["fwer"] * (1 + len(self.null_maxima)) + 1e-9) - 1
        return float(np.r_[self.null_maxima, 0][may_reach])

    @property
    def bonferroni(self) -> float:
        """The p-value that holds a scan's family-wise error rate to 0.05."""
        return 0.05 / max(1, self.run["counts"]["tests"])


def minus_log10(p: Array | float) -> Array:
    """P-values too small for a double count as the smallest that tables show."""
    return 0 - np.log10(np.maximum(p, SMALLEST_P))
