"""What ties columns or samples together: groups, and kinship."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigpen.errors import InputError, require
from bigpen.io.covariates import value_columns
from bigpen.io.notes import Counts, note, some
from bigpen.io.regions import read_sets
from bigpen.io.samples import SAMPLE_COLUMNS, id_columns
from bigpen.io.table import read_table


def by_index(sets: Mapping[str, Sequence[str]], names: Sequence[str]) -> dict[str, list[int]]:
    """Each set's members among `names`, for the sets that have any."""
    index_of = {name: index for index, name in enumerate(names)}
    found = {name: sorted({index_of[each] for each in sets[name] if each in index_of}) for name in sets}
    return {name: members for name, members in found.items() if members}


def read_groups(path: Path, kind: str, names: Sequence[str], counts: Counts) -> dict[str, list[int]]:
    """The groups in a file, as indices into the `names` of the predictors or traits."""
    sets = read_sets(path)
    groups = by_index(sets, names)
    listed = dict.fromkeys(member for members in sets.values() for member in members)
    require(
        groups,
        f"{path} names none of the {kind}s: it has {some(listed) or 'no members'} against {some(names)}. "
        "Use the same names in both.",
    )
    absent, empty = sorted(listed.keys() - set(names)), [name for name in sets if name not in groups]
    note(counts, f"group_members_not_among_the_{kind}s", len(absent), absent)
    note(counts, f"{kind}_groups_dropped_as_empty", len(empty), empty)
    return groups


def ungrouped(groups: Mapping[str, Any], names: Sequence[str]) -> dict[str, list[int]]:
    """A group of its own for each column in none: otherwise it would escape the group penalty."""
    alone = np.ones(len(names), bool)
    for members in groups.values():
        alone[members] = False
    return {names[at] + " (alone)" * (names[at] in groups): [at] for at in np.flatnonzero(alone).tolist()}


def read_kinship(path: Path, sample_column: str | None) -> pd.DataFrame:
    """A table with sample ids in its header and down its side."""
    table = read_table(path, [sample_column or "FID", *SAMPLE_COLUMNS])
    ids = id_columns(table, sample_column)
    columns = value_columns(table, ids)
    values = table.numbers(columns)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"{table.place(row, columns[column])}, has no value. Fill both triangles.")
    return pd.DataFrame(values, table.names(ids[0]).tolist(), [table.columns[at] for at in columns])
