import cvxpy as cp
import numpy as np
import pytest

from bigpen.solver.penalties import Groups, Penalty

SIZE = 12
STRUCTURES = {
    "lasso": [],
    "disjoint": [[0, 5, 7], [1, 2], [3], [8, 9, 10, 11]],
    "nested": [[0, 1, 2, 3, 4, 5], [0, 1], [1], [2, 3, 4], [7, 9], [7, 9], [7, 8, 9]],
    "overlapping": [[0, 1, 2, 3], [2, 3, 4, 5], [5, 6, 0], [8, 9], [9, 10, 11]],
}


def make(structure, seed):
    """A penalty, the same norm for CVXPY, and a point."""
    random, sets = np.random.default_rng(seed), [np.array(members) for members in STRUCTURES[structure]]
    l1, weights = random.uniform(0.1, 0.6, SIZE), random.uniform(0.3, 1.5, len(sets))

    def norm(b):
        return l1 @ cp.abs(b) + sum(w * cp.norm(b[members]) for w, members in zip(weights, sets, strict=True))

    penalty = Penalty.build((1, SIZE), l1=l1, groups=Groups.from_sets(sets), weights=weights)
    return penalty, norm, 2 * random.normal(size=SIZE)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(("seed", "threshold"), [(0, 0.3), (1, 1.0), (2, 1.6)])
def test_proximal_step_and_value_match_cvxpy(structure, seed, threshold):
    penalty, norm, z = make(structure, seed)
    b = cp.Variable(SIZE)
    objective = cp.sum_squares(b - z) / 2 + threshold * norm(b)
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    shrunk, _ = penalty.shrink(z[penalty.column], threshold)
    np.testing.assert_allclose(shrunk, b.value[penalty.column], atol=5e-4)
    np.testing.assert_array_equal(shrunk == 0, np.abs(b.value[penalty.column]) < 1e-5)
    b.value = shrunk[np.argsort(penalty.column)]
    assert objective.value <= optimum + 1e-7
    assert penalty.value(shrunk) == pytest.approx(norm(b).value)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("seed", range(3))
def test_dual_norm_matches_cvxpy_and_bounds_the_scores(structure, seed):
    penalty, norm, z = make(structure, seed)
    b = cp.Variable(SIZE)
    dual_norm = cp.Problem(cp.Maximize(z @ b), [norm(b) <= 1]).solve(solver=cp.CLARABEL)
    assert penalty.dual_norm(z[penalty.column]) == pytest.approx(dual_norm, rel=1e-6)
    shrunk, score = penalty.shrink(z[penalty.column], dual_norm / 2)
    assert dual_norm / 2 < score[shrunk != 0].min() <= score.max() <= dual_norm * (1 + 1e-6)
    assert not score[shrunk == 0].any()


def test_unpenalized_entries_survive_and_do_not_count_in_the_dual_norm():
    penalty, z = Penalty.build((1, 3), l1=np.array([0.0, 2.0, 1.0])), np.array([9.0, -3.0, 0.5])
    shrunk, score = penalty.shrink(z, 1.0)
    assert shrunk.tolist() == [9, -1, 0] and score.tolist() == [np.inf, 1.5, 0]
    assert penalty.dual_norm(z) == pytest.approx(1.5)
