"""Named sets, which may overlap: GMT, or a table with a row for each member."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from bigpen.arrays import Array
from bigpen.errors import require
from bigpen.io.notes import Counts, note, quoted, some, warn_of_lookalikes
from bigpen.io.table import read_table
from bigpen.io.text import plain_suffix, read_rows

_MEMBER = ("trait", "trait_id", "phenotype", "phenotype_id", "feature", "gene", "gene_id")
_SET = ("region", "region_id", "group", "set", "pathway")


def read_gmt(path: Path) -> dict[str, list[str]]:
    """Each line holds a set's name, a description and its members, separated by tabs."""
    sets: dict[str, list[str]] = {}
    for number, cells in read_rows(path, "\t"):
        if cells[0].startswith("#") and not any(cells[2:]):
            continue
        place = f"{path}, line {number},"
        require(
            len(cells) > 1 and cells[0],
            f"{place} is not GMT. Give a name, a description and the members, separated by tabs.",
        )
        require(cells[0] not in sets, f"{place} repeats the set {quoted(cells[0])}. Rename or remove it.")
        sets[cells[0]] = [cell for cell in cells[2:] if cell]
    return sets


def read_sets(path: str | Path) -> dict[str, list[str]]:
    """The members of each set in a .gmt file or a `trait, region` table."""
    if plain_suffix(Path(path)) == ".gmt":
        return read_gmt(Path(path))
    table = read_table(path, _MEMBER + _SET)
    members, names = table.names(table.column(*_MEMBER)), table.cells[:, table.column(*_SET)]
    sets: dict[str, list[str]] = {}
    for member, name in zip(members.tolist(), names.tolist(), strict=True):
        if name:
            sets.setdefault(name, []).append(member)
    warn_of_lookalikes(str(path), sets)
    return sets


def index_sets(
    path: str | Path, sets: Mapping[str, Sequence[str]], traits: Sequence[str], counts: Counts
) -> dict[str, Array]:
    """The ascending indices in `traits` of each set's members, for the sets that have any."""
    index_of = {name: index for index, name in enumerate(traits)}
    listed = dict.fromkeys(member for members in sets.values() for member in members)
    absent = [member for member in listed if member not in index_of]
    require(
        len(absent) < len(listed),
        f"{path} names none of the traits: it has {some(listed) or 'no members'} against {some(traits)}. "
        "Use the same names in both.",
    )
    found = {name: {index_of[each] for each in members if each in index_of} for name, members in sets.items()}
    empty = [name for name, members in found.items() if not members]
    note(counts, "region_members_not_among_the_traits", len(absent), absent)
    note(counts, "regions_dropped_as_empty", len(empty), empty)
    note(counts, "traits_in_no_region", len(traits) - (len(listed) - len(absent)))
    return {name: np.array(sorted(members)) for name, members in found.items() if members}
