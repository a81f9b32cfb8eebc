"""Quadratic programs with lower bounds, on a Cholesky factor that grows as variables join."""

import numpy as np
from scipy.linalg import lapack

from bigpen.arrays import Array

# Bounds are watched a few at a time, as one nearly singular direction oversteps many that never bind.
_BOUNDS_PER_ROUND = 12


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, which is overwritten."""
    lower, failed = (lapack.spotrf if matrix.dtype == np.float32 else lapack.dpotrf)(
        matrix.T, lower=True, overwrite_a=True
    )
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    return lower


class BoundedQuadratic:
    """Minimises dᵀHd/2 − slopeᵀd over d ≥ floor, for one H and many slopes and floors.

    With H = LLᵀ, the multipliers of the few bounds that matter solve a small non-negative least squares
    problem in the matching columns of L⁻¹, so no bound costs a new factor. A variable whose floor is
    minus infinity must keep that floor.
    """

    def __init__(self, capacity: int, dtype: type) -> None:
        self.size = 0
        self.capacity = capacity
        self._lower: Array = np.empty((capacity, capacity), dtype, order="F")
        self._triangular = lapack.strtrs if dtype == np.float32 else lapack.dtrtrs
        self.watched = np.empty(0, np.int64)
        self._inverse_columns = np.empty((0, 0))
        self._reduced: tuple[Array, Array] | None = None

    @property
    def crowded(self) -> bool:
        """Whether so many bounds are watched that a new factor without their variables would pay."""
        return len(self.watched) > 40 + self.size // 16

    def _solve(self, right: Array, transposed: bool = False) -> Array:
        return self._triangular(self._lower[:, : self.size], right, lower=True, trans=transposed)[0]

    def extend(self, cross: Array, corner: Array) -> None:
        """Add variables, given H between them and the present ones, and among themselves."""
        old = self.size
        new = old + len(corner)
        added = np.zeros((len(corner), 0))
        if old:
            cross = self._solve(cross.T).T
            self._lower[old:new, :old] = cross
            corner -= cross @ cross.T
        corner = cholesky(corner)
        self._lower[old:new, old:new] = corner
        if len(self.watched):
            added = self._triangular(corner, -cross @ self._inverse_columns, lower=True)[0]
        self._inverse_columns = np.vstack([self._inverse_columns, added])
        self.size = new
        self._reduced = None

    def _watch(self, variables: Array) -> None:
        units = np.zeros((self.size, len(variables)), self._lower.dtype, order="F")
        units[variables, np.arange(len(variables))] = 1
        self._inverse_columns = np.hstack([self._inverse_columns, self._solve(units)])
        self.watched = np.r_[self.watched, variables]
        self._reduced = None

    def _multipliers(self, shortfall: Array) -> Array:
        from scipy.optimize import nnls  # Slow to import, and easy fits never come here.

        if self._reduced is None:
            gram = self._inverse_columns.T @ self._inverse_columns
            scale = 1 / np.sqrt(gram.diagonal())
            self._reduced = cholesky(gram * scale * scale[:, None] + 1e-13 * np.eye(len(gram))), scale
        lower, scale = self._reduced
        right = lapack.dtrtrs(lower, shortfall * scale, lower=True)[0]
        try:
            return nnls(lower.T, right, maxiter=10 * len(scale))[0] * scale
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError("the bounds could not be settled") from error

    def minimise(self, slope: Array, floor: Array) -> Array:
        """The minimiser, equal to `floor` exactly where a bound holds it."""
        # The slope that a bound is known to absorb is set aside, or its rounding error would swamp the rest.
        absorbed = np.zeros(self.size)
        absorbed[self.watched] = np.where(floor == 0, np.maximum(-slope, 0), 0)[self.watched]
        half = self._solve(slope + absorbed).astype(float)
        while True:
            held = self.watched
            whole = half
            if len(held):
                columns = self._inverse_columns
                known = absorbed[held]
                multipliers = self._multipliers(floor[held] - (half - columns @ known) @ columns)
                held = held[multipliers > 0]
                whole = half + columns @ (multipliers - known)
            step = self._solve(whole, transposed=True).astype(float)
            step[held] = floor[held]
            step[self.watched] = np.maximum(step, floor)[self.watched]
            crossed = np.flatnonzero(step < floor)
            if not len(crossed):
                return step
            overshoot = (floor - step)[crossed] / (np.abs(floor) + np.abs(step))[crossed]
            self._watch(crossed[np.argsort(-overshoot)[: _BOUNDS_PER_ROUND + len(self.watched) // 4]])
