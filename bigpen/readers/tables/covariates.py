"""Covariates: each column of one or several tables, as numbers or as a factor."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigpen.arrays import Array
from bigpen.errors import InputError, require
from bigpen.notes import log, quoted, some
from bigpen.readers.tables.columns import matching
from bigpen.readers.tables.columns import typed_column as typed_column
from bigpen.readers.tables.columns import value_columns as value_columns
from bigpen.readers.tables.missing import CodeWatch
from bigpen.readers.tables.missing import warn_of_minus_nine as warn_of_minus_nine
from bigpen.readers.tables.outline import Outline, outline_table
from bigpen.readers.tables.samples import Samples, match_samples, table_samples
from bigpen.readers.tables.table import TEXT, Table, as_text, stacked
from bigpen.readers.tables.visits import read_times


@dataclass(frozen=True)
class Covariates:
    """Covariates × rows. A factor's values are NaN, and a numeric covariate's levels are empty."""

    samples: Samples
    names: list[str]
    values: Array
    levels: Array
    times: Array | None = None  # of each row, in a table of visits


@dataclass(frozen=True)
class _Transposed(Table):
    """A table turned so that its samples are rows. Its `lines` belong to its columns."""

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, line {self.lines[column - 1]}, column {quoted(self.cells[row, 0])}"


@dataclass(frozen=True)
class _Joined(Table):
    """The columns of several tables. `sources` holds each column's table, its rows there, and its index."""

    sources: tuple[tuple[Table, Array, int], ...] = ()

    def place(self, row: int, column: int) -> str:
        table, rows, own = self.sources[column]
        return table.place(rows[row], own)

    def parse(self, columns: Sequence[int] | Array) -> tuple[Array, Array]:
        """Each file has its own decimal mark."""
        values = np.empty((len(self), len(columns)))
        words = np.empty(values.shape, bool)
        for index, column in enumerate(columns):
            table, rows, own = self.sources[column]
            values[:, index], words[:, index] = (part[rows, 0] for part in table.parse([own]))
        return values, words


def load_sample_table(outline: Outline, wanted: Sequence[str] = ()) -> Table:
    """A table with a row for each sample. With `wanted`, other columns than those and the ids are skipped."""
    head = outline.head
    if outline.turned:
        table = stacked(outline.blocks())
        own = [at for at in range(len(table.columns)) if at not in (*head.ids, *outline.beside)]
        cells = np.column_stack([as_text(table.columns)[own], table.cells[:, own].T])
        names = ["sample", *table.names(head.ids[0]).tolist()]
        return _Transposed(table.path, names, cells, table.lines, table.delimiter, (0,), codes=head.codes)
    if wanted:
        only = {at for name in wanted for at in matching(name, head.columns)}
    else:
        only = set(range(len(head.columns))) - set(outline.beside)
    return stacked(outline.blocks(sorted({*only, *head.ids})))


def read_sample_table(
    path: str | Path, known: Collection[str] = (), sample_column: str | None = None
) -> Table:
    """A table with a row for each sample. The ids `known` from elsewhere show where its own are."""
    return load_sample_table(outline_table(path, known, sample_column))


def _refuse_conflict(name: str, first: Path, second: Path) -> InputError:
    return InputError(
        f"{first} and {second} both have a covariate {quoted(name)}, with different values. Rename or "
        "remove one."
    )


def _are_alike(first: Array, second: Array) -> bool:
    """Whether two typed columns of the same samples agree."""
    if TEXT in (first.dtype, second.dtype):
        return first.tolist() == second.tolist()
    return np.allclose(first, second, rtol=1e-5, atol=0, equal_nan=True)


def join_sample_tables(
    paths: Sequence[Path], known: Collection[str] = (), sample_column: str | None = None
) -> Table:
    """Like `read_sample_table`, for the samples that all of `paths` have. A shared column must agree."""
    tables = [read_sample_table(path, known, sample_column) for path in paths]
    if len(tables) == 1:
        return tables[0]
    _, places = match_samples([table_samples(table) for table in tables], {})
    first = tables[0]
    sources = {first.columns[at]: (first, places[0], at) for at in first.ids}
    for table, rows in zip(tables, places, strict=True):
        for column in value_columns(table, table.ids):
            name = table.columns[column]
            other, other_rows, at = sources.setdefault(name, (table, rows, column))
            if other is table or table.cells[rows, column].tolist() == other.cells[other_rows, at].tolist():
                continue
            if not _are_alike(typed_column(table, column)[rows], typed_column(other, at)[other_rows]):
                raise _refuse_conflict(name, other.path, table.path)
    return _Joined(
        first.path,
        list(sources),
        np.column_stack([table.cells[rows, at] for table, rows, at in sources.values()]),
        np.arange(len(places[0])),
        first.delimiter,
        ids=tuple(range(len(first.ids))),
        factors=frozenset().union(*(table.factors for table in tables)),
        sources=tuple(sources.values()),
    )


def _found(table: Table, wanted: Sequence[str]) -> list[int]:
    """The columns that `wanted` names, in its order."""
    columns: list[int] = []
    for name in wanted:
        own = matching(name, table.columns)
        require(
            len(own) < 2 or "*" in name, f"{table.path} has two columns named {quoted(name)}. Rename one."
        )
        columns += [at for at in own if "*" not in name or at not in table.ids]
    return list(dict.fromkeys(columns))


def _typed(table: Table, columns: list[int], factors: Sequence[str], time: str | None) -> Covariates:
    forced = set(_found(table, factors))
    values = np.full((len(columns), len(table)), np.nan)
    levels = np.zeros(values.shape, TEXT)
    for index, column in enumerate(columns):
        typed = typed_column(table, column, factor=column in forced)
        (levels if typed.dtype == TEXT else values)[index] = typed
    names = [table.columns[at] for at in columns]
    watch = CodeWatch()
    watch.add(values)
    watch.n_minus_nine += int((levels == "-9").sum())
    watch.warn(table.path, names)
    time_column = table.named(time) if time else None
    times = None if time_column is None else read_times(table, time_column)
    return Covariates(table_samples(table), names, values, levels, times)


def read_covariate_files(
    outlines: Sequence[Outline],
    columns: Sequence[str] = (),
    factors: Sequence[str] = (),
    time: str | None = None,
) -> list[Covariates]:
    """The named `columns` of the tables, or all. `factors` are factors even if they hold numbers."""
    wanted = [*columns, *factors, *filter(None, [time])] if columns else []
    tables = [load_sample_table(outline, wanted) for outline in outlines]
    for name in (*columns, *factors):
        if not any(matching(name, table.columns) for table in tables):
            headers = " and ".join(some(outline.head.columns, 8) for outline in outlines)
            raise InputError(
                f"{' and '.join(str(table.path) for table in tables)}: there is no column named {name!r} "
                f"among {headers}. Mend the name."
            )
    files = []
    for table in tables:
        chosen = _found(table, columns) if columns else value_columns(table, table.ids)
        require(
            chosen, f"--covariate-columns names no column of {table.path}. Name one, or leave the file out."
        )
        files.append(_typed(table, chosen, factors, time))
    unread = [name for name in factors if not any(matching(name, file.names) for file in files)]
    if unread:
        log.warning("--factors names %s, which --covariate-columns leaves out.", some(unread))
    return files


def join_covariates(files: Sequence[Covariates]) -> Covariates:
    """The covariates of several files that hold the same samples in the same order."""
    origins: dict[str, tuple[Path, Array, Array]] = {}
    for file in files:
        for name, values, levels in zip(file.names, file.values, file.levels, strict=True):
            path, first_values, first_levels = origins.setdefault(name, (file.samples.path, values, levels))
            if not (_are_alike(values, first_values) and _are_alike(levels, first_levels)):
                raise _refuse_conflict(name, path, file.samples.path)
    all_values = np.stack([values for _, values, _ in origins.values()])
    all_levels = np.stack([levels for _, _, levels in origins.values()])
    return Covariates(files[0].samples, list(origins), all_values, all_levels)
