"""What ties columns or samples together: groups, and kinship."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigpen.errors import InputError
from bigpen.readers.tables.covariates import value_columns
from bigpen.readers.tables.samples import SAMPLE_COLUMNS, id_columns
from bigpen.readers.tables.table import read_table


def ungrouped(groups: Mapping[str, Any], names: Sequence[str]) -> dict[str, list[int]]:
    """A group of its own for each column in none: otherwise it would escape the group penalty."""
    alone = np.ones(len(names), bool)
    for members in groups.values():
        alone[members] = False
    return {names[at] + " (alone)" * (names[at] in groups): [at] for at in np.flatnonzero(alone).tolist()}


def read_kinship_table(path: Path, sample_column: str | None) -> pd.DataFrame:
    """A table with sample ids in its header and down its side. For a prediction, the two differ."""
    table = read_table(path, [sample_column or "FID", *SAMPLE_COLUMNS])
    ids = id_columns(table, sample_column)
    columns = value_columns(table, ids)
    values = table.numbers(columns)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"{table.place(row, columns[column])}, has no value. Fill both triangles.")
    return pd.DataFrame(values, table.names(ids[0]).tolist(), [table.columns[at] for at in columns])
