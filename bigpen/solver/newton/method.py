"""Newton's method for penalized least squares, for fits on which coordinate descent crawls.

At the optimum each block is b = size · s / radius, where s is the block's soft-thresholded correlation with
the residual r, and either size = 0 or ‖s‖ = radius. Newton's method runs on (r, size). Eliminating r takes
K = I + X·diag(size / radius)·Xᵀ, which is samples × samples; what remains is a quadratic program with one
variable per active block. Both factors serve while they contract the error, often over several alphas.

Products only ever see changes, so single precision does. Callers check the result in double precision.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from bigpen.arrays import Array, ceil_div
from bigpen.kernels.newton import block_directions, largest_excess, move_coef
from bigpen.kernels.products import combine, correlate
from bigpen.solver.newton.system import NewtonSystem, one_column_each
from bigpen.solver.penalties import Penalty

_MAX_STEPS = 40
_MAX_FACTORS = 4
_MAX_ELEMENTS = 2**24
# Factors are renewed when two steps fail to shrink the error by this much.
_CONTRACTION = 0.2
# The interpreter's share in factoring, as operations. Each trait that has its own K pays it.
_FACTOR_OVERHEAD = 6e7
# Samples are padded with zeros to whole vector registers.
_LANES = 32


def suits_newton(penalty: Penalty) -> bool:
    """Whether each block is a single entry, or a single group with no ridge."""
    blocks = penalty.blocks
    sizes = np.diff(blocks.start)
    nested = np.diff(blocks.first_group)[sizes > 1] > 1
    return not (nested.any() or blocks.ridge[np.repeat(sizes > 1, sizes)].any())


def newton_cost(penalty: Penalty, n_samples: int) -> float:
    """The cost of Newton's method in epochs of descent; infinity if it needs too much memory."""
    n_blocks = len(penalty.blocks.start) - 1
    n_traits = penalty.shape[0]
    grouped = len(penalty) > n_blocks
    by_column = one_column_each(penalty) and not (grouped and penalty.blocks.l1.any())
    copies = 1 if by_column else n_traits
    if (
        not n_blocks
        or max(n_blocks**2, copies * n_samples * max(n_blocks, n_samples * grouped)) > _MAX_ELEMENTS
    ):
        return np.inf
    operations = n_blocks**2 * (copies * n_samples + n_blocks / 3)
    if grouped:
        operations += copies * n_samples**2 * (len(penalty) / n_traits + n_blocks + n_samples)
    # An epoch's 4 operations per value run at a tenth of factoring's rate.
    overhead = _FACTOR_OVERHEAD * (copies if grouped else 1)
    return 10 + (operations + overhead) / (40 * n_samples * len(penalty))


class _Point(NamedTuple):
    alpha: float
    size: Array
    residual: Array
    gradient: Array  # the residual's correlation with each position


class Newton:
    """Minimises ‖y − X·coef‖²/2 + alpha · penalty, where position i multiplies columns[row[i]].

    `stiffness` bounds the columns' sums of squares.
    """

    def __init__(self, columns: Array, row: Array, penalty: Penalty, stiffness: float) -> None:
        self.row = row
        self.penalty = penalty
        self.stiffness = stiffness
        self.columns = np.zeros((len(columns), ceil_div(columns.shape[1], _LANES) * _LANES), np.float32)
        # Values beyond single precision make the first step fail, which hands the fit back.
        with np.errstate(over="ignore"):
            self.columns[:, : columns.shape[1]] = columns
        blocks = penalty.blocks
        self.start = blocks.start[:-1]
        lengths = np.diff(blocks.start)
        self.block = np.repeat(np.arange(len(lengths)), lengths)
        self.single = lengths == 1
        # A single entry's lasso and group weights add up to its radius.
        self.l1 = np.where(self.single[self.block], 0.0, blocks.l1)
        owner = np.repeat(np.arange(len(lengths)), np.diff(blocks.first_group))
        self.radius = np.bincount(owner, blocks.weight, len(lengths)) + self.single * blocks.l1[self.start]
        self.ridge = blocks.ridge[self.start]
        self.sign = np.ones(len(lengths))
        self._has_singles = bool(self.single.any())
        self.steps = 0
        self._system: NewtonSystem | None = None
        self._factored_at = 0.0
        self._solved: deque[_Point] = deque(maxlen=2)

    def _combine(self, change: Array) -> Array:
        return combine(self.columns, self.row, self.penalty.trait, change, self.penalty.shape[0])

    def _correlate(self, change: Array) -> Array:
        return correlate(self.columns, self.row, self.penalty.trait, change)

    def _norms(self, values: Array) -> Array:
        return np.sqrt(np.add.reduceat(values * values, self.start))

    def _directions(self, gradient: Array, size: Array, alpha: float) -> tuple[Array, Array]:
        """Each block's coefficients per unit of size, and how far its correlation exceeds what holds it."""
        if self._has_singles:
            # A single entry keeps its sign for as long as it is in the system.
            fixed = size != 0
            if self._system is not None:
                fixed[self._system.members] = True
            self.sign = np.where(fixed, self.sign, np.copysign(1.0, gradient[self.start]))
        bounds = self.penalty.blocks.start
        direction, excess = block_directions(gradient, bounds, self.l1, self.radius, self.sign, alpha)
        return direction, excess - alpha * (self.radius + self.ridge * size)

    def _factor(self, members: Array, size: Array, direction: Array, alpha: float) -> NewtonSystem:
        if len(members) ** 2 > 2 * _MAX_ELEMENTS or not len(members):
            raise np.linalg.LinAlgError("no system of that size")
        give = np.divide(size, alpha * self.radius, out=np.zeros_like(size), where=~self.single & (size > 0))
        capacity = len(members) + len(members) // 4 + 100
        self._system = NewtonSystem(
            self.columns, self.row, self.penalty, give[self.block] * (direction != 0), capacity
        )
        self._system.admit(members, direction, alpha * self.ridge)
        self._factored_at = alpha if give.any() else 0.0
        return self._system

    def _predict(self, now: _Point, coef: Array) -> tuple[_Point, bool]:
        """Where to start, and whether that extends the line through the path's last two points."""
        if len(self._solved) == 2:
            older, last = self._solved
            if 0 < last.alpha - now.alpha < 2 * (older.alpha - last.alpha):
                reach = (last.alpha - now.alpha) / (older.alpha - last.alpha)
                # Sizes may turn negative: clipping them here would count a swap of two proxies twice.
                ahead = (new + reach * (new - old) for new, old in zip(now[1:], older[1:], strict=True))
                return _Point(now.alpha, *ahead), True
        # Coming from a larger alpha, the residual shrinks about in proportion.
        agreement = now.gradient @ coef - now.alpha * self.ridge @ now.size**2 / 2
        factor = np.clip(now.alpha * self.penalty.value(coef) / agreement, 0.5, 1) if agreement > 0 else 1.0
        return _Point(now.alpha, now.size, factor * now.residual, factor * now.gradient), False

    def minimise(
        self, coef: Array, residual: Array, gradient: Array, alpha: float, tolerance: float, max_steps: int
    ) -> Array | None:
        """The optimum, or None, from `coef`, its residual and that residual's correlations. Sets `steps`."""
        self.steps = 0
        padded = np.zeros((len(residual), self.columns.shape[1]))
        padded[:, : residual.shape[1]] = residual
        given = _Point(alpha, self._norms(coef), padded, gradient)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
                found = self._iterate(given, coef.copy(), tolerance, min(max_steps, _MAX_STEPS))
        except (np.linalg.LinAlgError, FloatingPointError):
            found = None
        if found is None:
            self._system = None
            self._solved.clear()
        return found

    def _adopt_signs(self, coef: Array, size: Array) -> None:
        """Take the single entries' signs from `coef`, and drop a system that does not fit the start."""
        sign = np.where(self.single & (coef[self.start] != 0), np.sign(coef[self.start]), self.sign)
        system = self._system
        covered = system is not None and np.count_nonzero(size[system.members]) == np.count_nonzero(size)
        if system is None or not covered or system.program.crowded or (sign != self.sign).any():
            self._system = None
        self.sign = sign

    def _joining(self, size: Array, excess: Array, tolerance: float) -> Array:
        """The blocks outside the system that most want to leave zero."""
        waiting = (excess > tolerance / 2) & (size == 0)
        if self._system is not None:
            waiting[self._system.members] = False
        (joining,) = waiting.nonzero()
        if len(joining) < 2:
            return joining
        return joining[np.argsort(-excess[joining])[: 50 + np.count_nonzero(size) // 8]]

    def _iterate(self, given: _Point, coef: Array, tolerance: float, max_steps: int) -> Array | None:
        (alpha, size, residual, gradient), on_path = self._predict(given, coef)
        self._adopt_signs(coef, size)
        gap = given.residual - residual  # y − r − X·coef, which Newton's method drives to zero
        errors: list[float] = []
        n_factors = 0
        while self.steps < max_steps:
            direction, excess = self._directions(gradient, size, alpha)
            # Before any step has followed alpha, most blocks that look ready to join are not.
            joining = self._joining(size, excess, tolerance if on_path or self.steps > 1 else np.inf)
            system = self._system
            stale = len(errors) > 2 and errors[-1] > _CONTRACTION * errors[-3]
            if system is None or stale or len(system.members) + len(joining) > system.program.capacity:
                n_factors += 1
                errors = []
                if n_factors > _MAX_FACTORS:
                    break
                system = self._factor(np.r_[np.flatnonzero(size), joining], size, direction, alpha)
            elif len(joining):
                system.admit(joining, direction, alpha * self.ridge)
            # K grows about as 1 / alpha, and allowing for that lets old factors serve longer.
            growth = self._factored_at / alpha or 1.0
            # A rough prediction opens a wide gap, and then the first step only closes that.
            if self.steps or on_path:
                floor = np.where(self.radius > 0, -size, -np.inf)[system.members]
                size[system.members] += system.program.minimise(growth * excess[system.members], floor)
            gap -= self._combine(move_coef(coef, size, direction, self.penalty.blocks.start))
            self.steps += 1

            # A column's product with the gap is seldom over four times its typical size.
            blur = np.sqrt(self.stiffness * np.square(gap).sum(axis=1).max() * min(1, 16 / gap.shape[1]))
            error = max(blur, largest_excess(size, excess))
            if not np.isfinite(error + blur):
                break
            if error <= tolerance and self.steps > 1:
                if self._solved and self._solved[-1].alpha == alpha:
                    self._solved.pop()
                self._solved.append(_Point(alpha, size, residual, gradient))
                return coef
            errors = [error] if len(joining) or self.steps <= 2 else [*errors, error]
            change = system.relax(gap / growth)
            residual = residual + change
            gap = gap - change
            gradient = gradient + self._correlate(change)
        return None
