"""The terms of an additive model: each column of X as it is, or its spline basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigpen.arrays import Array, offsets, ranges, spans
from bigpen.models.splines import SplineBasis
from bigpen.models.views import View
from bigpen.solver.designs import MatrixDesign
from bigpen.solver.penalties import Groups


@dataclass(frozen=True)
class Terms:
    """Column j of X has the terms start[j]:start[j + 1]."""

    start: Array
    splined: Array  # the columns that have a basis, ascending
    basis: SplineBasis

    @classmethod
    def fit(cls, design: MatrixDesign, splined: Array, n_basis: int, degree: int) -> "Terms":
        knots, center = np.empty((len(splined), n_basis - degree + 2)), np.empty((len(splined), n_basis))
        for span in spans(len(splined), design.width):
            part = SplineBasis.fit(design.columns(splined[span]), n_basis, degree)
            knots[span], center[span] = part.knots, part.center
        return cls.of(design.shape[1], splined, SplineBasis(degree, knots, center))

    @classmethod
    def of(cls, n_columns: int, splined: Array, basis: SplineBasis) -> "Terms":
        sizes = np.ones(n_columns, np.int64)
        sizes[splined] = basis.n_basis
        return cls(offsets(sizes), splined, basis)

    def expand(self, design: MatrixDesign) -> MatrixDesign:
        return _TermMatrix(design, self).design(design.in_memory) if len(self.splined) else design

    def expand_groups(self, groups: Groups) -> Groups:
        first, stop = self.start[groups.member], self.start[groups.member + 1]
        return Groups(offsets(stop - first)[groups.start], ranges(first, stop))

    def names(self, column_names: Any) -> list[str]:
        names = [
            [f"x{j}" if column_names is None else str(column_names[j])] for j in range(len(self.start) - 1)
        ]
        for column in self.splined:
            names[column] = [f"{names[column][0]}[{k + 1}]" for k in range(self.basis.n_basis)]
        return [name for column in names for name in column]


def expand_all(design: MatrixDesign, basis: SplineBasis | None) -> MatrixDesign:
    """Every column's splines in its place; without a basis, the columns themselves."""
    n_columns = design.shape[1]
    return design if basis is None else Terms.of(n_columns, np.arange(n_columns), basis).expand(design)


class _TermMatrix(View):
    def __init__(self, source: MatrixDesign, terms: Terms) -> None:
        self.source, self.terms, self.shape = source, terms, (source.shape[0], int(terms.start[-1]))

    def columns(self, indices: Array) -> Array:
        terms = self.terms
        column = np.searchsorted(terms.start, indices, side="right") - 1
        used, local = np.unique(column, return_inverse=True)
        raw = self.source.columns(used)
        curved = np.isin(used, terms.splined)
        basis = terms.basis.transform(raw[curved], np.searchsorted(terms.splined, used[curved]))
        values, wanted = raw[local], curved[local]
        values[wanted] = basis[
            (np.cumsum(curved) - 1)[local[wanted]], (indices - terms.start[column])[wanted]
        ]
        return values
