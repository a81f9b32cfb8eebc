import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LassoCV, MultiTaskLasso
from sklearn.model_selection import PredefinedSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from bigpen import InputError, MultiSparseGroupLasso


def make_data(seed, n=25, p=40, q=6):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, p))
    X[:, 1:] += 0.8 * X[:, :-1]
    B = random.normal(size=(p, q)) * (random.random((p, 1)) < 6 / p)
    return X, X @ B + random.normal(size=(n, q)) + 2


def rectangle(rows, columns, shape):
    mask = np.zeros(shape, bool)
    mask[np.ix_(rows, columns)] = True
    return mask


def structure_and_masks(name, random, p, q):
    """The estimator's arguments, and the same groups written out as masks over B."""
    x_labels, y_labels = random.permutation(np.arange(p) % 7), np.arange(q) % 2
    x_sets = {g: np.flatnonzero(x_labels == g) for g in range(7)}
    y_sets = {g: np.flatnonzero(y_labels == g) for g in range(2)}
    if name == "overlapping":
        x_sets = {g: np.arange(g, min(g + 9, p)) for g in range(0, p - 4, 5)}
        y_sets = {0: np.arange(4), 1: np.arange(2, q)}
    rows = [rectangle(x, range(q), (p, q)) for x in x_sets.values()]
    cells = [rectangle(x, y, (p, q)) for y in y_sets.values() for x in x_sets.values()]
    if name == "arbitrary":
        masks = [random.random((p, q)) < 0.12 for _ in range(15)]
        return {"groups": {g: np.argwhere(mask) if g % 2 else mask for g, mask in enumerate(masks)}}, masks
    if name == "overlapping":
        return {"x_groups": x_sets, "y_groups": y_sets, "structure": "x+xy"}, rows + cells
    masks = {"x": rows, "xy": cells, "x+xy": rows + cells}[name]
    return {"x_groups": x_labels, "y_groups": y_labels, "structure": name}, masks


def objective_and_optimum(X, Y, model, masks, l1_weights, group_weights):
    B, intercept = cp.Variable(masks[0].shape), cp.Variable((1, Y.shape[1]))
    norms = sum(weight * cp.norm(B[mask]) for weight, mask in zip(group_weights, masks, strict=True))
    penalty = model.l1_ratio * cp.sum(cp.multiply(l1_weights, cp.abs(B))) + (1 - model.l1_ratio) * norms
    objective = (
        cp.sum_squares(Y - X @ B - np.ones((len(X), 1)) @ intercept) / (2 * len(X)) + model.alpha * penalty
    )
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    B.value, intercept.value = model.coef_.T, model.intercept_[None]
    return objective.value, optimum


@pytest.mark.parametrize("structure", ["x", "xy", "x+xy", "overlapping", "arbitrary"])
@pytest.mark.parametrize(
    ("seed", "alpha", "l1_ratio"), [(0, 0.3, 0.5), (1, 0.02, 0.2), (2, 0.15, 0.0), (3, 0.8, 0.9)]
)
def test_objective_matches_cvxpy(structure, seed, alpha, l1_ratio):
    X, Y = make_data(seed)
    random = np.random.default_rng(seed)
    arguments, masks = structure_and_masks(structure, random, 40, 6)
    l1_weights = random.uniform(0.3, 2, (40, 6)) * (random.random((40, 6)) > 0.1)
    group_weights = random.uniform(0.5, 5, len(masks))
    group_weights[1] = 0
    model = MultiSparseGroupLasso(
        alpha,
        l1_ratio=l1_ratio,
        l1_weights=l1_weights,
        group_weights=group_weights,
        standardize=False,
        **arguments,
    ).fit(X, Y)
    ours, optimum = objective_and_optimum(X, Y, model, masks, l1_weights, group_weights)
    assert ours == pytest.approx(optimum, rel=1e-6)
    assert model.path_["objective"][0] == pytest.approx(ours, rel=1e-10)


def test_a_group_wakes_though_no_entry_could_alone():
    """Mixed coordinate descent (Li 2014, §2.4) never leaves zero here."""
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 20))
    Y = X[:, :4] @ np.full((4, 10), 0.3) + random.normal(size=(60, 10))
    model = MultiSparseGroupLasso(0.2, l1_ratio=0.3, x_groups=np.arange(20) // 4, standardize=False).fit(X, Y)
    largest_score = np.abs((X - X.mean(0)).T @ Y / 60).max()
    assert largest_score < 0.2 * (0.3 + 0.7 * np.sqrt(40))
    masks = [rectangle(range(g, g + 4), range(10), (20, 10)) for g in range(0, 20, 4)]
    ours, optimum = objective_and_optimum(X, Y, model, masks, np.ones((20, 10)), np.full(5, np.sqrt(40)))
    assert ours == pytest.approx(optimum, rel=1e-6)
    assert optimum < 0.98 * Y.var(axis=0).sum() / 2


def test_duality_gap_covers_the_distance_to_the_optimum():
    X, Y = make_data(4)
    arguments, masks = structure_and_masks("x+xy", np.random.default_rng(0), 40, 6)
    model = MultiSparseGroupLasso(0.05, standardize=False, tol=0.3, **arguments).fit(X, Y)
    ours, optimum = objective_and_optimum(
        X, Y, model, masks, np.ones((40, 6)), [np.sqrt(m.sum()) for m in masks]
    )
    assert 1e-6 < ours - optimum <= model.path_["duality_gap"][0]


@pytest.mark.parametrize("structure", ["x", "x+xy", "overlapping"])
def test_the_path_starts_where_the_first_coefficient_leaves_zero(structure):
    X, Y = make_data(5)
    arguments, _ = structure_and_masks(structure, np.random.default_rng(0), 40, 6)
    model = MultiSparseGroupLasso(n_alphas=2, alpha_min_ratio=0.999, cv=2, **arguments).fit(X, Y)
    assert model.path_["n_nonzero"][0] == 0 < model.path_["n_nonzero"][1]


def test_row_groups_equal_the_multi_task_lasso():
    X, Y = make_data(6)
    ours = MultiSparseGroupLasso(0.2, l1_ratio=0, group_weights=1, standardize=False, tol=1e-9).fit(X, Y)
    theirs = MultiTaskLasso(0.2, tol=1e-13, max_iter=10**5).fit(X, Y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)


def test_cross_validation_matches_scikit_learn():
    X, Y = make_data(7, n=60)
    folds = np.arange(60) % 4
    ours = MultiSparseGroupLasso(l1_ratio=1, standardize=False, cv=folds, n_alphas=20, tol=1e-8).fit(
        X, Y[:, 0]
    )
    theirs = LassoCV(alphas=20, eps=0.01, cv=PredefinedSplit(folds), tol=1e-12, max_iter=10**5).fit(
        X, Y[:, 0]
    )
    np.testing.assert_allclose(2 * ours.path_["criterion"], theirs.mse_path_.mean(axis=1), rtol=1e-5)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)


def test_cross_validation_picks_the_lasso_share_that_suits_the_truth():
    random = np.random.default_rng(0)
    X = random.normal(size=(50, 60))
    model = MultiSparseGroupLasso(l1_ratio=[0, 1], x_groups=np.arange(60) // 10, n_alphas=15)
    noise = random.normal(size=(50, 5))
    assert model.fit(X, X[:, :10] @ random.choice([-1, 1], (10, 5)) + noise).l1_ratio_ == 0
    assert model.fit(X, 2 * X[:, :50:10] + noise).l1_ratio_ == 1


def test_weights_covariates_and_scaling_match_a_prepared_lasso():
    X, Y = make_data(8, n=40)
    random = np.random.default_rng(0)
    X, counts, covariates = (
        X * random.uniform(0.1, 50, 40) + 100,
        random.integers(0, 3, 40),
        random.normal(size=(40, 2)),
    )
    ours = MultiSparseGroupLasso(0.1, l1_ratio=1, tol=1e-9).fit(X, Y[:, 0], counts, covariates=covariates)
    rows = np.repeat(np.arange(40), counts)
    free = np.c_[np.ones(len(rows)), covariates[rows]]
    adjust = np.eye(len(rows)) - free @ np.linalg.pinv(free)
    scale = X[rows].std(axis=0)
    theirs = Lasso(0.1, tol=1e-13, max_iter=10**6).fit(adjust @ X[rows] / scale, adjust @ Y[rows, 0])
    np.testing.assert_allclose(ours.coef_ * scale, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(free.T @ (Y[:, 0] - ours.predict(X, covariates))[rows], 0, atol=1e-8)


def test_alpha_zero_is_least_squares():
    X, Y = make_data(9, n=80, p=12)
    model = MultiSparseGroupLasso(0, x_groups=np.arange(12) // 3, tol=1e-10).fit(X, Y)
    np.testing.assert_allclose(model.coef_.T, np.linalg.lstsq(np.c_[X, np.ones(80)], Y)[0][:-1], atol=1e-7)


@pytest.mark.parametrize("storage", ["numpy", "zarr", "dask"])
def test_a_wide_path_is_optimal_over_every_column(storage, tmp_path):
    X, Y = make_data(10, n=40, p=5000, q=2)
    X = (X - X.mean(0)) / X.std(0)
    given = {
        "numpy": lambda: X,
        "zarr": lambda: zarr.create_array(tmp_path / "x", data=X, chunks=(40, 900)),
        "dask": lambda: da.from_array(X, chunks=(15, 900)),
    }[storage]()
    model = MultiSparseGroupLasso(
        l1_ratio=0, x_groups=np.arange(5000) // 10, group_weights=1, n_alphas=15, cv=2
    )
    model.fit(given, Y)
    for alpha, flat in zip(model.path_["alpha"], model.coef_path_.toarray(), strict=True):
        B = flat.reshape(2, 5000).T
        score = (X.T @ (Y - X @ B) / 40).reshape(500, 20)
        norms = np.linalg.norm(B.reshape(500, 20), axis=1, keepdims=True)
        active = norms[:, 0] > 0
        assert np.linalg.norm(score[~active], axis=1).max() <= alpha * (1 + 1e-4)
        np.testing.assert_allclose(
            score[active], alpha * B.reshape(500, 20)[active] / norms[active], atol=1e-3 * alpha
        )


def test_awkward_columns_give_one_fit_in_any_order():
    X, Y = make_data(11, n=15)
    X[:, 1], X[:, 2], X[:, 30] = X[:, 0], 3.3, X[:, 31] + X[:, 32]
    labels = np.array(["wide"] * 25 + ["b"] * 5 + ["a"] * 10)
    order = np.random.default_rng(0).permutation(40)
    one = MultiSparseGroupLasso(0.1, x_groups=labels, tol=1e-9).fit(X, Y)
    other = MultiSparseGroupLasso(0.1, x_groups=labels[order], tol=1e-9).fit(X[:, order], Y)
    np.testing.assert_allclose(one.coef_[:, order], other.coef_, atol=1e-6)
    assert one.coef_.any() and not one.coef_[:, 2].any()


def test_groups_may_name_columns():
    X, Y = make_data(12, p=4)
    named = MultiSparseGroupLasso(0.1, x_groups={"g": ["c", "a"], "h": ["b", "c", "d"]})
    numbered = MultiSparseGroupLasso(0.1, x_groups={"g": [0, 2], "h": [1, 2, 3]})
    np.testing.assert_allclose(
        named.fit(pd.DataFrame(X, columns=list("abcd")), Y).coef_, numbered.fit(X, Y).coef_
    )


def test_folds_on_a_cluster_give_the_same_fit(client):
    X, Y = make_data(13)
    model = MultiSparseGroupLasso(n_alphas=8)
    np.testing.assert_allclose(
        model.fit(X, Y).path_["criterion"], model.fit(X, Y, client=client).path_["criterion"]
    )


def test_non_convergence_warns_and_is_recorded_also_in_folds():
    with pytest.warns(ConvergenceWarning) as caught:
        model = MultiSparseGroupLasso(n_alphas=4, max_iter=1).fit(*make_data(14))
    assert any("cross-validation" in str(warning.message) for warning in caught)
    assert model.n_unconverged_ > (~model.path_["converged"]).sum() > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": -1}, "alpha"),
        ({"l1_ratio": 2}, "l1_ratio"),
        ({"x_groups": [1, 2]}, "one label for each of 40"),
        ({"x_groups": {"g": [0, 40]}}, "holds 40"),
        ({"x_groups": {"g": [-1]}}, "holds -1"),
        ({"groups": {"g": [(0, 6)]}}, "reaches outside"),
        ({"group_weights": [1, 2]}, "shape"),
        ({"l1_weights": np.full(40, np.nan)}, "NaN"),
        ({"structure": "y"}, "structure"),
        ({"criterion": "aic"}, "criterion"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        MultiSparseGroupLasso(**arguments).fit(*make_data(0))


@parametrize_with_checks([MultiSparseGroupLasso(0.01, tol=1e-10)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)
