"""Simulated studies with known truth."""

from bigpen.simulate._study import write_study

__all__ = ["write_study"]
