"""Sums over the risk sets of Cox's partial likelihood. `solver/cox_loss.py` explains stages and terms."""

from typing import NamedTuple

import numpy as np

from bigpen.arrays import Array
from bigpen.kernels.jit import kernel


class RiskSets(NamedTuple):
    stage: Array  # of each sample
    failed: Array  # 1 for a sample with an event
    term_stage: Array  # ascending
    left_out: Array  # for each term, the share of its tied events' risk that it leaves out


@kernel
def denominators(risk: Array, sets: RiskSets) -> Array:
    """Each term's total risk."""
    n_stages = sets.term_stage[-1] + 1
    at_risk, failing = np.zeros(n_stages), np.zeros(n_stages)
    for i in range(len(risk)):
        at_risk[sets.stage[i]] += risk[i]
        failing[sets.stage[i]] += risk[i] * sets.failed[i]
    for stage in range(n_stages - 2, -1, -1):
        at_risk[stage] += at_risk[stage + 1]
    totals = np.empty(len(sets.term_stage))
    for term, stage in enumerate(sets.term_stage):
        totals[term] = at_risk[stage] - sets.left_out[term] * failing[stage]
    return totals


@kernel
def expected_events(risk: Array, totals: Array, sets: RiskSets) -> Array:
    """Each sample's expected number of events, given the terms' `totals`."""
    n_stages = sets.term_stage[-1] + 1
    hazard, spared, accrued = np.zeros(n_stages), np.zeros(n_stages), 0.0
    for term, stage in enumerate(sets.term_stage):
        accrued += 1 / totals[term]
        hazard[stage] = accrued
        spared[stage] += sets.left_out[term] / totals[term]
    expected = np.empty(len(risk))
    for i in range(len(risk)):
        expected[i] = risk[i] * (hazard[sets.stage[i]] - sets.failed[i] * spared[sets.stage[i]])
    return expected
