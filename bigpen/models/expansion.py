"""A design whose columns are the splines of another's, expanded as they are read."""

from dataclasses import dataclass

import numpy as np

from bigpen.arrays import Array
from bigpen.models.splines import SplineBasis
from bigpen.solver.designs import MatrixDesign

_STORED_BYTES = 256 * 2**20


@dataclass(frozen=True)
class _SplineMatrix:
    raw: MatrixDesign
    basis: SplineBasis
    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, int]:
        return self.raw.shape[0], self.raw.shape[1] * self.basis.n_basis

    def __getitem__(self, key: tuple[slice, slice | Array]) -> Array:
        wanted = np.arange(*key[1].indices(self.shape[1])) if isinstance(key[1], slice) else key[1]
        column, function = np.divmod(wanted, self.basis.n_basis)
        distinct, row = np.unique(column, return_inverse=True)
        return self.basis.transform(self.raw.columns(distinct), distinct)[row, function].T[key[0]]


def fit_basis(raw: MatrixDesign, n_basis: int, degree: int) -> SplineBasis:
    parts = [SplineBasis.fit(np.asarray(tile, dtype=float), n_basis, degree) for _, tile in raw.tiles()]
    return SplineBasis(
        degree,
        np.concatenate([part.knots for part in parts]),
        np.concatenate([part.center for part in parts]),
    )


def expand(raw: MatrixDesign, basis: SplineBasis | None, *, store: bool = False) -> MatrixDesign:
    """Column j becomes columns j·n_basis onward. With `store`, a small expansion is computed only once."""
    if basis is None:
        return raw
    matrix = _SplineMatrix(raw, basis)
    if store and raw.in_memory and 8 * matrix.shape[0] * matrix.shape[1] <= _STORED_BYTES:
        return MatrixDesign(matrix[:, :])
    return MatrixDesign(matrix)
