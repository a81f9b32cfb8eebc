"""What stands for "missing" in a table, and what only looks as if it did."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from bigpen.arrays import Array
from bigpen.notes import quoted, warn

_SPELLINGS = frozenset(
    ("", ".", "NA", "NaN", "nan", "NAN", "na", "N/A", "n/a", "#N/A", "#NV", "<NA>", "NULL", "null", "'--")
)
_NO_ANSWER = (
    r"not[ _-].*|no[ _](data|answer|response|value)|do(n['’]?t|[ _]not)[ _]know|prefer[ _]not.*"
    r"|unk(nown)?|n\.?[ad]\.?|missing|refused?.*|declined?.*"
    r"|unavailable|undetermined|pending|discrepancy|-+|\?+"
)
_NO_ANSWER_PLAIN = re.compile(_NO_ANSWER, re.IGNORECASE)
_NO_ANSWER_IN_BRACKETS = re.compile(rf"[\[(<]({_NO_ANSWER})[\])>]", re.IGNORECASE)
_WORDS_IN_BRACKETS = re.compile(r"\[[^\W\d][^\d\[\]]*\]")

# The codes of PLINK, UK Biobank, ADNI, NACC, ABCD and of surveys at large.
_LOW_CODES = (-1, -2, -3, -4, -5, -6, -7, -8, -9, -10, -11, -13, -17, -21, -23, -27)
_FAR_BELOW = (-9999, -999, -888, -818, -777, -121, -99, -88, -77)
_FAR_CODES = (*_FAR_BELOW, 77, 88, 99, 555, 666, 777, 888, 999, 8888, 9999)
_USUAL_CODES = np.array(sorted((*_LOW_CODES, *_FAR_CODES)), np.float64)
_FAR = 3  # times the largest other value


def is_missing(cells: Array, codes: Collection[str] = ()) -> Array:
    """A mask of the cells that say "missing" in any column: NA, [Not Available], one of `codes` and so on."""
    words = cells.ravel().tolist()
    spellings = _SPELLINGS.union(codes)
    found = [word in spellings or (word[0] in "[(<" and _is_no_answer_in_brackets(word)) for word in words]
    return np.array(found, bool).reshape(cells.shape)


def _is_no_answer_in_brackets(word: str) -> bool:
    return bool(_NO_ANSWER_IN_BRACKETS.fullmatch(word))


def is_missing_number(cell: str, codes: Collection[str] = ()) -> bool:
    """The same for a cell among numbers, where any words in square brackets stand for a missing one."""
    if cell in _SPELLINGS or cell in codes:
        return True
    return cell[0] in "[(<" and (_is_no_answer_in_brackets(cell) or bool(_WORDS_IN_BRACKETS.fullmatch(cell)))


def may_mean_missing(word: str) -> bool:
    """Whether a word such as "unknown" is more likely a gap among numbers than the level of a factor."""
    return bool(_NO_ANSWER_PLAIN.fullmatch(word))


def numeric_codes(codes: Collection[str]) -> list[float]:
    """Those of `codes` that are numbers, so that -1 also matches -1.0."""
    numbers = []
    for code in codes:
        with suppress(ValueError):
            numbers.append(float(code))
    return numbers


def warn_of_minus_nine(path: Path, number: int) -> None:
    if number:
        warn(
            f"{path} holds -9 in {number} cell(s), read as a number. If it means missing, write NA instead, "
            "or give ingest --missing-codes=-9."
        )


class CodeWatch:
    """Looks, block by block, for numbers that are probably codes for "missing"."""

    def __init__(self) -> None:
        self.n_minus_nine = 0
        self._codes: dict[int, set[float]] = {}
        # Of each feature's values other than the usual codes.
        self._least = np.empty(0)
        self._most = np.empty(0)

    def add(self, values: Array, first: int = 0) -> None:
        """Take features × samples. `first` is the index of the first of these features."""
        own = slice(first, first + len(values))
        if own.stop > len(self._least):
            more = max(own.stop - len(self._least), len(self._least))
            self._least = np.append(self._least, np.full(more, np.inf))
            self._most = np.append(self._most, np.full(more, -np.inf))
        is_code = values == np.rint(values)
        is_code[is_code] = np.isin(values[is_code], _USUAL_CODES)
        for feature in np.flatnonzero(is_code.any(axis=1)).tolist():
            self._codes.setdefault(first + feature, set()).update(values[feature, is_code[feature]].tolist())
        self.n_minus_nine += int(np.count_nonzero(values == -9))
        plain = ~is_code & np.isfinite(values)
        self._least[own] = np.minimum(self._least[own], values.min(axis=1, initial=np.inf, where=plain))
        self._most[own] = np.maximum(self._most[own], values.max(axis=1, initial=-np.inf, where=plain))

    def _suspects(self, feature: int) -> set[float]:
        codes = self._codes[feature]
        least = self._least[feature]
        most = self._most[feature]
        if least > most:
            return set()
        suspects = {code for code in codes if code in _FAR_CODES and abs(code) > _FAR * max(most, -least)}
        negative = {code for code in codes if code < 0}
        # A scale such as -1, 0, 1 has as many steps below zero as above it, and a difference has no gaps.
        is_unbroken = negative == set(range(-len(negative), 0))
        is_scale = is_unbroken and (most == len(negative) or len(negative) > _FAR)
        return suspects | (negative if least >= 0 and not is_scale else set())

    def warn(self, path: Path, names: Sequence[str], wanted: Collection[int] | None = None) -> None:
        """Warn of what was found among the features `wanted`, or all."""
        warn_of_minus_nine(path, self.n_minus_nine)
        found = {
            feature: codes
            for feature in sorted(self._codes)
            if (wanted is None or feature in wanted) and (codes := self._suspects(feature) - {-9})
        }
        if found:
            listed = ",".join(f"{code:g}" for code in sorted(set().union(*found.values())))
            where = ", ".join(quoted(names[feature]) for feature in list(found)[:6])
            warn(
                f"{path} holds {listed} apart from the other values of {where}"
                f"{f' and {len(found) - 6} more' if len(found) > 6 else ''}. They are read as numbers. If "
                f"they mean missing, give ingest --missing-codes={listed}."
            )
