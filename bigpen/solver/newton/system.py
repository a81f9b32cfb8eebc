"""The two factored matrices behind Newton's method, which method.py describes."""

import numpy as np
from scipy.linalg import lapack

from bigpen.arrays import Array, ranges
from bigpen.kernels.products import combine
from bigpen.solver.newton.bounded import BoundedQuadratic, cholesky
from bigpen.solver.penalties import Penalty

# The share of the diagonal that is added to it, as identical columns make the system singular.
_DAMPING = {np.float64: 1e-8, np.float32: 2e-5}
_SINGLE_PRECISION_FROM = 600


def one_column_each(penalty: Penalty) -> bool:
    """Whether no block spans two columns."""
    starts = penalty.blocks.start
    return bool((penalty.column == np.repeat(penalty.column[starts[:-1]], np.diff(starts))).all())


class NewtonSystem:
    """K = I + X·diag(give)·Xᵀ for each trait, and ZᵀK⁻¹Z, where Z is X times each member's direction.

    `give` has a value per position. Up to `capacity` blocks may be admitted as members.
    """

    def __init__(self, columns: Array, row: Array, penalty: Penalty, give: Array, capacity: int) -> None:
        self.columns = columns
        self.row = row
        self.penalty = penalty
        n_traits = penalty.shape[0]
        n_samples = columns.shape[1]
        by_trait = np.zeros((n_traits, len(columns)), columns.dtype)
        by_trait[penalty.trait, row] = give
        # Each is L⁻¹ for K = LLᵀ. There are none if K = I, and one if all traits share it.
        self._whiteners = []
        if give.any():
            for own in by_trait[:1] if (by_trait == by_trait[0]).all() else by_trait:
                scaled = columns[own > 0]
                scaled *= np.sqrt(own[own > 0, None])
                lower = cholesky(scaled.T @ scaled + np.eye(n_samples, dtype=scaled.dtype))
                self._whiteners.append(lapack.strtri(lower, lower=True, overwrite_c=True)[0])
        # Then ZᵀK⁻¹Z is the elementwise product of a Gram matrix of columns and one of directions.
        self._by_column = n_traits > 1 and len(self._whiteners) <= 1 and one_column_each(penalty)
        dtype = np.float32 if give.any() and capacity >= _SINGLE_PRECISION_FROM else np.float64
        self._rows: Array = np.empty((capacity, n_samples * (1 if self._by_column else n_traits)), dtype)
        self._directions: Array = np.zeros((capacity, n_traits), dtype)
        self.members = np.empty(0, np.int64)
        self.program = BoundedQuadratic(capacity, dtype)

    def admit(self, joining: Array, direction: Array, ridge: Array) -> None:
        """Add the blocks `joining`, given a direction per position and a ridge per block."""
        n_traits = self.penalty.shape[0]
        start = self.penalty.blocks.start
        positions = ranges(start[joining], start[joining + 1])
        local = np.repeat(np.arange(len(joining)), start[joining + 1] - start[joining])
        trait = self.penalty.trait[positions]
        old = len(self.members)
        new = old + len(joining)
        if self._by_column:
            rows = self.columns[self.row[start[joining]]]
            self._directions[old + local, trait] = direction[positions]
        else:
            values = direction[positions].astype(np.float32)
            slot = local * n_traits + trait
            rows = combine(self.columns, self.row[positions], slot, values, len(joining) * n_traits)
        for first, whitener in enumerate(self._whiteners):
            rows[first :: len(self._whiteners)] = rows[first :: len(self._whiteners)] @ whitener.T
        self._rows[old:new] = rows.reshape(len(joining), -1)
        rows = self._rows[old:new]
        directions = self._directions[old:new]
        cross = rows @ self._rows[:old].T
        corner = rows @ rows.T
        if self._by_column:
            cross *= directions @ self._directions[:old].T
            corner *= directions @ directions.T.copy()
        damping = _DAMPING[corner.dtype.type] * (corner.diagonal() + 1e-6 * corner.diagonal().max())
        corner.flat[:: len(corner) + 1] += damping + ridge[joining]
        self.program.extend(cross, corner)
        self.members = np.r_[self.members, joining]

    def relax(self, gap: Array) -> Array:
        """K⁻¹·gap, in single precision."""
        change = gap.astype(np.float32)
        for first, whitener in enumerate(self._whiteners):
            traits = slice(first, None, len(self._whiteners))
            change[traits] = change[traits] @ whitener.T @ whitener
        return change
