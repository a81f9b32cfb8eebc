"""Neither the instructions of the integer product nor its rounding change what a job reports."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bigpen
from bigpen.data import tiles
from bigpen.engine.tasks import Engine
from bigpen.jobs.demo import SIMULATED_MODEL
from bigpen.jobs.scan import genome, marks
from bigpen.kernels.instructions import available_paths
from tests.studies import make_study, quietly, random_genotypes


def assert_same_tables(result, expected):
    assert result.table_names == expected.table_names
    for name in expected.table_names:
        pd.testing.assert_frame_equal(result.table(name), expected.table(name), check_exact=True)
    for path in expected.path.glob("*.tsv*"):
        assert (result.path / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("path", available_paths()[1:])
def test_every_path_gives_the_same_tables(tiny_study, tiny_gwas, tiny_scan, tmp_path, monkeypatch, path):
    kinship = bigpen.kinship(tiny_study, client=Engine(), quiet=True)
    monkeypatch.setenv("BIGPEN_PRODUCT", path)
    assert_same_tables(quietly(bigpen.gwas, tiny_study, tmp_path / "gwas", **SIMULATED_MODEL), tiny_gwas)
    assert_same_tables(quietly(bigpen.scan, tiny_study, tmp_path / "scan", **SIMULATED_MODEL), tiny_scan)
    assert bigpen.kinship(tiny_study, client=Engine(), quiet=True).equals(kinship)


def test_no_pair_at_the_threshold_is_lost(tmp_path, monkeypatch):
    """Each of 40 pairs passes by a hair, and is the best of neither its variant nor its trait."""
    n_samples = 400
    p_max = 1e-6
    rng = np.random.default_rng(0)
    genotypes = random_genotypes(rng, n_samples, 40)
    centred = genotypes - genotypes.mean(axis=0)
    t = stats.t.isf(p_max / 2, n_samples - 2)
    threshold = t / np.sqrt(t**2 + n_samples - 2)
    correlations = np.eye(40) * threshold * (1 + 1e-7) + np.roll(np.eye(40), 1, axis=0) * 0.4
    unit = centred / np.linalg.norm(centred, axis=0)
    explained = unit @ np.linalg.solve(unit.T @ unit, correlations)
    noise = rng.normal(size=explained.shape)
    free = np.c_[np.ones(n_samples), unit]
    noise -= free @ np.linalg.lstsq(free, noise)[0]
    traits = explained + noise * np.sqrt((1 - (explained**2).sum(axis=0)) / (noise**2).sum(axis=0))
    study = make_study(tmp_path, genotypes, traits)

    def n_at_threshold(name):
        pairs = quietly(bigpen.scan, study, tmp_path / name, p_max=p_max, hwe=0).pairs
        return np.count_nonzero(pairs["variant"].str[1:] == pairs["trait"].str[1:])

    # One plane, as in a large scan, and no second look but for the threshold's sake.
    monkeypatch.setattr(genome, "_SMALL_OPERATIONS", 0)
    monkeypatch.setattr("bigpen.jobs.scan.stretch._LARGE_RARE_P", p_max)
    assert n_at_threshold("bounded") == 40
    monkeypatch.setattr(marks, "rounding_error", lambda *_: np.zeros(1))
    assert n_at_threshold("unbounded") < 35


def test_gwas_finds_what_unrounded_products_find(tiny_study, tiny_gwas, tmp_path, monkeypatch):
    """The observed data meet float64 products here. The permutations stay, and so does the threshold."""
    unrounded = {}
    round_columns = tiles.round_columns
    multiply = tiles.multiply

    def remember(columns, bounds, *, fine, dither):
        rounded = round_columns(columns, bounds, fine=fine, dither=dither)
        if fine:
            unrounded[rounded.step.tobytes()] = columns.astype(float)
        return rounded

    def multiply_exactly(dosages, rounded, out, rows):
        columns = unrounded.get(rounded.step.tobytes())
        if columns is None:
            multiply(dosages, rounded, out, rows)
            return
        used.append(True)
        bounds = dosages.bounds
        starts = 4 * dosages.runs[dosages.level_runs]
        for level, size in enumerate(np.diff(bounds)):
            calls = dosages.packed[rows, starts[level] : starts[level] + size]
            out[level] = (calls - dosages.means[rows, None]) @ columns[:, bounds[level] : bounds[level + 1]].T
        out[0] = out.sum(axis=0)

    used = []
    monkeypatch.setattr(tiles, "round_columns", remember)
    monkeypatch.setattr(tiles, "multiply", multiply_exactly)
    exact = quietly(bigpen.gwas, tiny_study, tmp_path, **SIMULATED_MODEL)
    assert used
    # Every locus that was kept, and not only those that pass: the weakest lie at the screen's floor.
    names = ["region", "effect", "lead_variant"]
    ours, theirs = (
        result.table("loci").sort_values(names, ignore_index=True) for result in (tiny_gwas, exact)
    )
    assert len(ours) > 10 * len(tiny_gwas.findings)
    pd.testing.assert_frame_equal(ours[names], theirs[names])
    np.testing.assert_allclose(ours["minus_log10_p"], theirs["minus_log10_p"], atol=2e-3)
