"""Structured penalties on a traits × columns matrix of coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigpen.arrays import Array, offsets
from bigpen.kernels.blocks import Blocks, arrange
from bigpen.kernels.proximal import penalty_value, shrink


@dataclass(frozen=True)
class Groups:
    """Sets of indices in compressed form: group g holds member[start[g]:start[g + 1]]."""

    start: Array
    member: Array

    @classmethod
    def from_sets(cls, sets: Sequence[Array]) -> "Groups":
        members = np.concatenate([np.empty(0, np.int64), *sets])
        return cls(offsets([len(indices) for indices in sets]), members.astype(np.int64))

    @classmethod
    def from_codes(cls, codes: Array) -> "Groups":
        """Group g holds the indices whose code is g."""
        return cls(offsets(np.bincount(codes)), np.argsort(codes, kind="stable"))

    @property
    def sizes(self) -> Array:
        return np.diff(self.start)

    def __len__(self) -> int:
        return len(self.start) - 1

    def __getitem__(self, group: int) -> Array:
        return self.member[self.start[group] : self.start[group + 1]]

    def __add__(self, other: "Groups") -> "Groups":
        return Groups(offsets(np.r_[self.sizes, other.sizes]), np.r_[self.member, other.member])

    def across(self, traits: Array, n_columns: int) -> "Groups":
        """These groups of columns as groups of entries, each spanning `traits`."""
        return Groups(self.start * len(traits), (self.member[:, None] + n_columns * traits).ravel())


@dataclass(frozen=True)
class Penalty:
    """Σ l1·|b| + Σ ridge·b²/2 + Σ weight·‖b_group‖₂, where groups may nest or overlap.

    An *entry* is trait * n_columns + column. Entries that the penalty does not list stay zero.
    """

    shape: tuple[int, int]
    blocks: Blocks

    @classmethod
    def build(
        cls,
        shape: tuple[int, int],
        *,
        l1: float | Array = 0.0,
        ridge: float | Array = 0.0,
        groups: Groups | None = None,
        weights: float | Array = 1.0,
    ) -> "Penalty":
        """`l1` and `ridge` broadcast to (traits, columns). An infinite weight fixes its entries at zero."""
        groups = Groups.from_sets([]) if groups is None else groups
        l1, ridge = (np.broadcast_to(value, shape).astype(float).ravel() for value in (l1, ridge))
        weights = np.broadcast_to(weights, len(groups)).astype(float)
        keep = np.isfinite(l1)
        keep[groups.member[np.repeat(np.isinf(weights), groups.sizes)]] = False
        blocks, _ = arrange(np.arange(len(l1)), l1, ridge, groups.start, groups.member, weights, keep)
        return cls(shape, blocks)

    def __len__(self) -> int:
        return len(self.blocks.entry)

    @cached_property
    def trait(self) -> Array:
        return self.blocks.entry // self.shape[1]

    @cached_property
    def column(self) -> Array:
        return self.blocks.entry % self.shape[1]

    @cached_property
    def unpenalized(self) -> Array:
        """Per position: whether no norm holds it, so that no alpha makes it zero."""
        free = self.blocks.l1 == 0
        free[self.blocks.member] = False
        return free

    @property
    def n_units(self) -> int:
        """How many things can leave zero apart: the entries under a lasso, and otherwise the groups."""
        return len(self) if self.blocks.l1.any() else min(len(self), len(self.blocks.weight) or len(self))

    def restrict(self, keep: Array) -> tuple["Penalty", Array]:
        """The penalty with all but the `keep` positions fixed at zero, and where its positions came from."""
        own = self.blocks
        blocks, source = arrange(own.entry, own.l1, own.ridge, own.member_start, own.member, own.weight, keep)
        return Penalty(self.shape, blocks), source

    def value(self, coef: Array) -> float:
        return penalty_value(coef, self.blocks)

    def shrink(self, z: Array, threshold: float) -> tuple[Array, Array]:
        """The proximal step of the norms, and a score that ranks the positions which survive it."""
        return shrink(z, self.blocks, threshold, 0)

    def dual_norm(self, gradient: Array, floor: float = 0.0) -> float:
        """The smallest alpha, at least `floor`, at which `gradient` moves no penalized entry from zero."""
        penalized = np.where(self.unpenalized, 0.0, gradient)
        rough = shrink(penalized, self.blocks, floor, 0)[1].max(initial=floor)
        return float(shrink(penalized, self.blocks, rough, 100)[1].max(initial=rough))
