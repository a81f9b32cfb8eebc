import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.base import clone

from bigpen import CureModel, InputError, stability_selection
from bigpen.errors import DataWarning
from bigpen.solver.working_set import WorkingProblem


def make_data(seed, n=200, p=3):
    random = np.random.default_rng(seed)
    X = random.standard_normal((n, 4, p))
    susceptible = random.uniform(size=n) < expit(0.5 + 1.5 * X[:, 0, 0])
    hazard = np.exp(-1 + X[:, :3, 1])
    onset = 1 + (hazard.cumsum(1) < random.exponential(size=(n, 1))).sum(1)
    end = random.choice([1, 2, 3, 4], n, p=[0.1, 0.1, 0.1, 0.7])
    event = susceptible & (onset <= end)
    return X, pd.DataFrame({"time": np.where(event, onset, end), "event": event})


def log_likelihood(theta, Z, X, y):
    """The mean of equation (4.3), for theta = intercept, γ, β and the closed intervals' λ."""
    intercept, gamma, beta, levels = np.split(theta, np.cumsum([1, Z.shape[1], X.shape[2]]))
    share, rows, time = 1 / (1 + np.exp(-intercept - Z @ gamma)), np.arange(len(y)), y["time"].to_numpy()
    survival = np.c_[rows * 0 + 1, np.exp(-np.exp(levels + X[:, : len(levels)] @ beta).cumsum(1)), rows * 0]
    failing = share * (survival[rows, time - 1] - survival[rows, time])
    return np.log(np.where(y["event"], failing, 1 - share + share * survival[rows, time])).mean()


def parameters(model):
    return np.r_[model.intercept_, model.coef_, model.log_baseline_hazard_[:-1]]


def test_unpenalized_fit_is_the_direct_maximum():
    X, y = make_data(0)
    random = np.random.default_rng(0)
    Z, age = 3 + 2 * X[:, 0, :2], random.normal(1, 1, (200, 1))
    with_age = np.c_[Z, age], np.concatenate([X, np.tile(age[:, None], (1, 4, 1))], axis=2)
    best = minimize(
        lambda theta: -log_likelihood(theta, *with_age, y), np.zeros(11), jac="3-point", tol=1e-10
    )
    model = CureModel(0, 0).fit(X, y, baseline=Z, covariates=age)
    (for_incidence,), (for_latency,) = model.covariate_coef_
    ours = np.insert(parameters(model), [3, 6], [for_incidence, for_latency])
    np.testing.assert_allclose(ours, best.x, atol=1e-6)
    assert model.score(X, y, Z, age) == pytest.approx(-best.fun, abs=1e-10)


@pytest.mark.parametrize(("p", "alphas"), [(1100, (0.12, 0.2)), (4, (0, 0.1))])
def test_penalized_fits_are_stationary(p, alphas):
    X, y = make_data(1, n=80, p=p)
    weights = np.linspace(0.8, 1.2, p)
    model = CureModel(*alphas, l1_ratio=0.7, latency_weights=weights, standardize=False).fit(X, y)
    theta, coef = parameters(model), model.coef_
    steps = np.eye(len(theta)) * 1e-20j
    slope = np.array([log_likelihood(theta + step, X[:, 0], X, y).imag * 1e20 for step in steps])
    alpha = np.repeat(alphas, p)
    radius, pull = 0.7 * alpha * np.r_[np.ones(p), weights], slope[1:-3] - 0.3 * alpha * coef
    assert model.incidence_coef_[0] > 0 and model.latency_coef_[1] > 0
    np.testing.assert_allclose(slope[[0, -3, -2, -1]], 0, atol=1e-5)
    np.testing.assert_allclose(pull[coef != 0], (radius * np.sign(coef))[coef != 0], atol=1e-5)
    assert (np.abs(pull) <= radius + 1e-5).all()


@pytest.mark.parametrize("seed", range(3))
def test_no_em_step_lowers_the_penalized_likelihood(seed, monkeypatch):
    X, y = make_data(seed, n=100, p=20)
    iterates, differentiate = [], WorkingProblem._differentiate

    def record(self):
        coef = np.zeros(40)
        coef[self.penalty.column] = self.coef
        iterates.append((coef, self.free_coef[0].copy()))
        differentiate(self)

    monkeypatch.setattr(WorkingProblem, "_differentiate", record)
    CureModel(0.02, 0.02, standardize=False).fit(X, y)
    # The solver works on columns that are centred over the samples, and over the periods at risk.
    at_risk = (np.arange(1, 4) <= y[["time"]].to_numpy()) & (y["event"] | (y["time"] < 4)).to_numpy()[:, None]
    Z, scans = X[:, 0] - X[:, 0].mean(0), X - X[:, :3][at_risk].mean(0)
    values = [
        log_likelihood(np.r_[free[0], coef, free[1:]], Z, scans, y)
        - 0.02 * (np.abs(coef) / 2 + coef**2 / 4).sum()
        for coef, free in iterates
    ]
    assert len(values) > 4 and values[-1] > values[0] and np.diff(values).min() > -1e-13


def test_predictions_follow_the_model():
    X, y = make_data(2)
    model = CureModel(0.01, 0.01).fit(X, y)
    share = expit(model.intercept_ + X[:, 0] @ model.incidence_coef_)
    survival = np.exp(-np.exp(model.log_baseline_hazard_ + X @ model.latency_coef_).cumsum(1))
    chances = np.c_[np.ones(200), survival[:, :-1]] - survival
    np.testing.assert_allclose(model.predict(X), share)
    np.testing.assert_allclose(model.predict_survival(X), 1 - share[:, None] + share[:, None] * survival)
    np.testing.assert_allclose(model.predict_interval_proba(X), chances, atol=1e-15)
    np.testing.assert_array_equal(model.predict_interval(X), chances.argmax(1))
    np.testing.assert_allclose(model.predict_survival(X[:, 0]), model.predict_survival(X[:, [0] * 4]))


def test_a_constant_x_is_the_same_scan_at_every_visit():
    X, y = make_data(3)
    table = pd.DataFrame(X[:, 0], columns=list("abc"))
    constant = CureModel(0.01, 0.01, intervals=[0, 6, 12, 18]).fit(table, y.assign(time=6 * y["time"] - 2.5))
    np.testing.assert_allclose(constant.coef_, CureModel(0.01, 0.01).fit(X[:, [0] * 4], y).coef_, atol=1e-7)
    assert list(constant.feature_names_in_) == list("abc")


@pytest.mark.parametrize("storage", ["numpy", "zarr", "xarray"])
def test_missing_scans_are_carried_forward(storage, tmp_path):
    X, y = make_data(4)
    filled, gaps = X.copy(), X.copy()
    filled[:50, 1:3], gaps[:50, 1:3] = X[:50, :1], np.nan
    given = {
        "numpy": lambda: gaps,
        "zarr": lambda: zarr.create_array(tmp_path / "x", data=gaps, chunks=(90, 1, 2)),
        "xarray": lambda: xr.DataArray(gaps).chunk(70),
    }[storage]()
    model, expected = CureModel(0.01, 0.01).fit(given, y), CureModel(0.01, 0.01).fit(filled, y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    np.testing.assert_allclose(model.predict_survival(given), expected.predict_survival(filled), atol=1e-6)
    assert model.n_carried_ == (y["time"][:50].clip(upper=3) - 1).sum()


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ((7, 0), r"first scan of rows \[7\]"),
        ((7, 1, 2), "row 7, interval 1"),
        ((7, 2, 0), "row 7, interval 2"),
    ],
)
def test_gaps_that_cannot_be_filled_are_refused(place, message):
    X, y = make_data(5)
    X[place] = np.nan
    with pytest.raises(InputError, match=message):
        CureModel(0.01, 0.01).fit(X, y)


def test_empty_intervals_are_merged():
    X, y = make_data(6)
    spread = y.assign(time=np.array([0, 1, 3, 4, 5])[y["time"]])
    with pytest.warns(DataWarning, match=r"start at \[0.0, 1.0, 3.0, 4.0\]"):
        model = CureModel(0.01, 0.01).fit(X[:, [0, 1, 3, 2, 3, 3]], spread)
    np.testing.assert_allclose(model.coef_, CureModel(0.01, 0.01).fit(X, y).coef_, atol=1e-7)


def test_cross_validation_matches_refitting_and_finds_the_signals():
    X, y = make_data(7, p=8)
    folds = np.arange(200) % 2
    model = CureModel(criterion="cvmin", cv=folds, n_alphas=5, tol=1e-7).fit(X, y)
    fixed = CureModel(model.alpha_incidence_, model.alpha_latency_, relax=model.relax_, tol=1e-7)
    scores = [
        log_likelihood(parameters(fixed.fit(X[~held], y[~held])), X[held, 0], X[held], y[held])
        for held in (folds == 0, folds == 1)
    ]
    assert model.search_["criterion"].min() == pytest.approx(-np.mean(scores))
    assert np.abs(model.incidence_coef_).argmax() == 0 and np.abs(model.latency_coef_).argmax() == 1
    assert len(model.search_) == 15 and model.search_["n_nonzero"][0] == 0


def test_a_relaxed_fit_is_stationary_under_the_weaker_penalty_on_the_selected_features():
    X, y = make_data(12, p=10)
    selected = CureModel(0.15, 0.2, standardize=False).fit(X, y).coef_ != 0
    model = CureModel(0.15, 0.2, relax=0.2, standardize=False, tol=1e-7).fit(X, y)
    theta, coef = parameters(model), model.coef_
    steps = np.eye(len(theta)) * 1e-20j
    slope = np.array([log_likelihood(theta + step, X[:, 0], X, y).imag * 1e20 for step in steps])
    penalty_slope = 0.2 * np.repeat([0.15, 0.2], 10) * (np.sign(coef) + coef) / 2
    assert 0 < selected.sum() < 10 and ((coef != 0) == selected).all()
    np.testing.assert_allclose(slope[1:-3][selected], penalty_slope[selected], atol=1e-6)


def test_the_default_keeps_less_noise_than_the_thesis_and_the_end_of_a_path_is_reported():
    X, y = make_data(13, n=300, p=40)
    default = CureModel(n_alphas=6, alpha_min_ratio=0.1, cv=3).fit(X, y)
    thesis = clone(default).set_params(relax=1, criterion="cvmin").fit(X, y)
    assert default.relax_ == 0.1 and default.coef_[[0, 41]].all()
    assert 2 * np.count_nonzero(default.coef_) < np.count_nonzero(thesis.coef_)
    with pytest.warns(DataWarning, match="last of the path"):
        CureModel(0.1, relax=1, n_alphas=2, alpha_min_ratio=0.5, cv=2).fit(X, y)


def test_folds_without_events_or_that_empty_an_interval():
    X, y = make_data(8)
    folds = np.arange(200) % 2
    folds[y["event"] & (y["time"] == 2)], folds[y["event"] & (y["time"] == 4)] = 0, 1
    folds[np.flatnonzero(~y["event"])[:10]] = 2
    model = CureModel(0.02, cv=folds, n_alphas=4).fit(X, y)
    assert np.isfinite(model.path_["criterion"]).all() and model.latency_coef_[1] > 0.3


def test_separation_is_reported_and_a_penalty_cures_it():
    X, y = make_data(9, n=80)
    X[:, 0, 0] = y["event"]
    with pytest.warns(Warning) as caught:
        assert not CureModel(0, 0).fit(X, y).converged_
    assert any("separate the outcomes" in str(warning.message) for warning in caught)
    assert CureModel(0.05, 0.05).fit(X, y).converged_


def test_follow_up_too_short_to_show_a_cure_is_reported():
    X, y = make_data(10)
    kept = y["event"] | (y["time"] < 4)
    with pytest.warns(Warning) as caught:
        CureModel(0.1, 0.1).fit(X[kept], y[kept])
    assert "say little about a cure" in str(caught[0].message)


def test_folds_and_resamples_on_a_cluster_from_disk(client, tmp_path):
    X, y = make_data(11)
    stored = zarr.create_array(tmp_path / "x", data=X, chunks=(200, 4, 2))
    model = CureModel(0.02, n_alphas=3, cv=2)
    here = clone(model).fit(X, y)
    np.testing.assert_allclose(
        model.fit(stored, y, client=client).path_["criterion"], here.path_["criterion"], 1e-5
    )
    stability = stability_selection(CureModel(), stored, y, n_resamples=6, client=client, alphas=[0.2])
    assert list(np.flatnonzero(stability.selected())) == [0, 4]
    assert stability_selection(CureModel(n_alphas=5), X, y, n_resamples=4).selected()[[0, 4]].all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha_latency": -1}, "alpha_latency"),
        ({"l1_ratio": 0}, "l1_ratio"),
        ({"relax": 2}, "relax"),
        ({"intervals": [0, 1, 2]}, "3 starts, and X has a scan for each of 4"),
        ({"intervals": [1, 2, 3, 4]}, "rise from 0"),
        ({"intervals": 4}, "must list the time"),
        ({"min_events": 500}, "lower min_events"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        CureModel(**arguments).fit(*make_data(0))


def test_the_search_ends_at_an_empty_fit_to_noise():
    X, y = make_data(0)
    noise = np.random.default_rng(1).standard_normal(X.shape)
    assert CureModel(n_alphas=8).fit(X, y).search_["stage"].max() == 2
    model = CureModel(n_alphas=8).fit(noise, y)
    assert model.search_["stage"].max() == 0 and not model.coef_.any()
