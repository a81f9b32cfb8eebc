"""Walk a path of alphas on a pool of promising columns, with one pass over the design checking many fits."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from bigpen.arrays import Array

# Covers the rounding of single-precision products, so that close calls are settled in double precision.
MARGIN = 1e-3

Fit = TypeVar("Fit")


@dataclass(frozen=True)
class Attempt(Generic[Fit]):
    """A fit on the pool, not yet checked against the columns outside it."""

    alpha: float
    fit: Fit
    coef: Array
    residual: Array


class PooledSolver(ABC, Generic[Fit]):
    """Fits several alphas on the pool, keeps those that no outside column disturbs, and renews the pool."""

    _widest_batch: int

    @abstractmethod
    def _renew_pool(self, alpha: float, keep_all: bool) -> bool:
        """Load what `alpha` is likely to need. Returns whether that is the whole design."""

    @abstractmethod
    def _attempt(self, alpha: float) -> Attempt[Fit]:
        """Fit on the pool, starting from the last fit."""

    @abstractmethod
    def _accept(self, attempts: Sequence[Attempt[Fit]]) -> int:
        """How many of the first `attempts` hold over the whole design. The next fit starts from there."""

    def solutions(self, alphas: Sequence[float] | Array) -> Iterator[Fit]:
        """The solution at each alpha in turn; largest first is fastest."""
        done = 0
        stalled = False
        batch = self._widest_batch
        while done < len(alphas):
            if self._renew_pool(float(alphas[done]), stalled):
                yield from (self._attempt(float(alpha)).fit for alpha in alphas[done:])
                return
            attempts = [self._attempt(float(alpha)) for alpha in alphas[done : done + batch]]
            accepted = self._accept(attempts)
            yield from (attempt.fit for attempt in attempts[:accepted])
            done += accepted
            stalled = accepted == 0
            batch = min(self._widest_batch, 2 * accepted if accepted == len(attempts) else accepted + 1)


def widened(held: Array, score: Array, spare: int) -> Array:
    """`held`, and the others with the best positive `score`: `spare` of them, or half as many as are held."""
    score = score.copy()
    score[held] = 0
    room = max(spare, len(held) // 2)
    cutoff = np.partition(score, -room)[-room] if len(score) > room else 0.0
    return np.union1d(held, np.flatnonzero((score > 0) & (score >= cutoff)))
