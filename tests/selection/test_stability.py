import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from bigpen import InputError, MultiSparseGroupLasso, stability_selection
from bigpen.selection.bounds import meinshausen_buhlmann, shah_samworth
from bigpen.selection.resampling import fold_labels, resample_counts


def make_data(seed, n=60, p=30):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, p))
    return X, X[:, :2] @ [1.5, -1] + random.normal(size=n)


def lasso(alpha=None, **settings):
    return MultiSparseGroupLasso(alpha, l1_ratio=1, standardize=False, **settings)


def test_halves_are_complementary_within_each_stratum():
    strata = np.repeat([0, 1], [10, 7])
    counts = resample_counts("halves", 400, strata, 0)
    assert (counts[::2] + counts[1::2]).max() == 1
    assert (counts[:, :10].sum(axis=1) == 5).all() and (counts[:, 10:].sum(axis=1) == 3).all()
    np.testing.assert_allclose(counts.mean(axis=0), np.where(strata, 3 / 7, 1 / 2), atol=0.04)
    # Two samples of ten share a half with the hypergeometric chance.
    assert (counts[:, 0] & counts[:, 1]).mean() == pytest.approx(5 / 10 * 4 / 9, abs=0.05)


def test_the_bootstrap_is_multinomial_within_each_stratum():
    counts = resample_counts("bootstrap", 1000, np.repeat([0, 1], [20, 5]), 0)
    assert (counts[:, :20].sum(axis=1) == 20).all() and (counts[:, 20:].sum(axis=1) == 5).all()
    assert (counts[:, :20] == 0).mean() == pytest.approx((19 / 20) ** 20, abs=0.01)
    assert counts[:, 20:].var() == pytest.approx(4 / 5, abs=0.05)


@pytest.mark.parametrize("resampling", ["halves", "bootstrap"])
def test_a_resample_depends_on_its_seed_and_index_alone(resampling):
    few, many, other = (
        resample_counts(resampling, n, np.zeros(30), seed) for n, seed in [(4, 1), (10, 1), (4, 2)]
    )
    assert (few == many[:4]).all() and (few != other).any()


def test_folds_share_out_each_stratum_evenly():
    strata = np.repeat([0, 1, 2], [23, 9, 4])
    table = np.zeros((3, 5), int)
    np.add.at(table, (strata, fold_labels(5, strata, 0)), 1)
    assert np.ptp(table, axis=1).max() == np.ptp(table.sum(axis=0)) == 1


@pytest.mark.parametrize("resampling", ["halves", "bootstrap"])
def test_frequencies_and_intervals_match_scikit_learn_on_copied_rows(resampling):
    X, y = make_data(0)
    found = stability_selection(lasso(tol=1e-9), X, y, resampling, 10, 3, alphas=[0.2, 0.5])
    rows = [np.repeat(np.arange(60), counts) for counts in resample_counts(resampling, 10, np.zeros(60), 3)]
    coefs = np.array([[Lasso(alpha, tol=1e-12).fit(X[r], y[r]).coef_ for r in rows] for alpha in (0.5, 0.2)])
    np.testing.assert_array_equal(found.path, (coefs != 0).mean(axis=1))
    assert found.mean_selected == pytest.approx((coefs != 0).any(axis=0).sum() / 10)
    if resampling == "bootstrap":
        np.testing.assert_allclose(found.interval(0.8), np.percentile(coefs[1], [10, 90], axis=0), atol=1e-6)


def test_the_default_penalties_keep_to_the_sparse_end():
    X, y = make_data(1)
    alphas = stability_selection(lasso(), X, y, n_resamples=2).alphas
    sizes = [
        np.count_nonzero(Lasso(alpha).fit(X, y).coef_) for alpha in (alphas[0], alphas[-1], 0.95 * alphas[-1])
    ]
    assert sizes[0] == 0 and sizes[1] <= np.sqrt(0.8 * 30) < sizes[2]


def test_the_sparse_end_counts_whole_groups():
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 200))
    y = X[:, :30].sum(axis=1) + random.normal(size=200)
    model = MultiSparseGroupLasso(l1_ratio=0, x_groups=np.arange(200) // 10, n_alphas=30)
    found = stability_selection(model, X, y, n_resamples=10)
    # √(0.8 · 20) is four groups; √(0.8 · 200) coefficients would be one.
    assert np.count_nonzero(model.set_params(alpha=found.alphas[-1]).fit(X, y).coef_) in (30, 40)
    assert found.selected(0.9)[:30].all()


def test_a_cluster_gives_the_same_frequencies(client):
    here, there = (
        stability_selection(lasso(0.2), *make_data(2), n_resamples=6, client=c) for c in (None, client)
    )
    np.testing.assert_array_equal(here.path, there.path)


def test_the_first_bound_gives_one_false_selection_at_its_authors_setting():
    assert meinshausen_buhlmann(0.9, np.sqrt(0.8 * 1000), 1000) == pytest.approx(1)


@pytest.mark.parametrize(
    ("threshold", "votes"), [(0.6, 2), (0.7, 4), (0.75, 5), (0.8, 6), (0.87, 8), (1, 10)]
)
def test_the_second_bound_is_markovs_inequality_for_unimodal_laws(threshold, votes):
    """A frequency at the threshold needs `votes` of 10 pairs to agree, where q²/p² do on average.

    Unimodal laws are mixtures of uniform ones, so with a small mean the worst is zero mixed with one of
    those that start at 0 or 1.
    """
    worst = max(
        np.mean(np.arange(low, high + 1) >= votes) / np.mean(np.arange(low, high + 1) / 10)
        for low in (0, 1)
        for high in range(1, 11)
    )
    assert shah_samworth(threshold, 10, 1000, 10) == pytest.approx(worst * 10**2 / 1000)


def test_false_selections_stay_within_both_bounds():
    runs = [stability_selection(lasso(0.3), *make_data(seed), n_resamples=10) for seed in range(20)]
    false = np.mean([run.selected(0.7)[2:].sum() for run in runs])
    loose, tight = (
        np.mean([run.error_bound(0.7, m) for run in runs]) for m in ("meinshausen-buhlmann", "shah-samworth")
    )
    assert 0 < false <= tight < loose
    assert np.mean([run.selected(0.7)[:2] for run in runs]) > 0.9


def test_non_convergence_in_resamples_warns_and_is_counted():
    with pytest.warns(ConvergenceWarning, match="in resamples"):
        assert stability_selection(lasso(0.01, max_iter=1), *make_data(3), n_resamples=4).n_unconverged == 4


def test_what_does_not_hold_is_refused():
    X, y = make_data(4)
    halves, bootstrap = (stability_selection(lasso(0.3), X, y, plan, 2) for plan in ("halves", "bootstrap"))
    for call, message in [
        (bootstrap.error_bound, "only for"),
        (halves.interval, "bootstrap"),
        (lambda: halves.error_bound(0.5), "above 0.5"),
        (lambda: stability_selection(lasso(), X, y, n_resamples=5), "even"),
        (lambda: stability_selection(lasso(), X, y, alphas=[-1]), "positive"),
        (lambda: stability_selection(Lasso(), X, y), "not one of bigpen's"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
