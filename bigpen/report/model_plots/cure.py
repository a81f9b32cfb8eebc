"""Plots of a fitted CureModel."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from bigpen.errors import require
from bigpen.models.cure.intervals import interval_of
from bigpen.models.survival import as_outcome
from bigpen.report.model_plots.axes import new_axes
from bigpen.report.style import NORMAL_95


def cure_plateau(
    model: Any, X: Any, y: Any, baseline: Any = None, covariates: Any = None, ax: Axes | None = None
) -> Axes:
    """The Kaplan–Meier curve with Greenwood's 95% band, the model's mean survival, and its cured share.

    Parameters
    ----------
    model : CureModel
        A fitted model.
    X : array-like
        The predictors, as `fit` takes them.
    y : table or structured array
        Each sample's time and event, as `fit` takes them.
    baseline : array-like, optional
        The features of incidence, if the fit was given them apart from `X`.
    covariates : array-like or DataFrame, optional
        Needed if the fit had them.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = bigpen.plot.cure_plateau(model, X, y)  # doctest: +SKIP
    """
    survival = model.predict_survival(X, baseline, covariates)
    _, y = model._match(X, reset=False, y=y)
    outcome = as_outcome(y, len(survival))
    ax = new_axes(ax)
    curve = stats.ecdf(stats.CensoredData.right_censored(outcome.time, ~outcome.event)).sf
    at_risk = len(outcome.time) - np.searchsorted(np.sort(outcome.time), curve.quantiles)
    events = np.bincount(np.searchsorted(curve.quantiles, outcome.time), outcome.event)
    error = curve.probabilities * np.sqrt(np.cumsum(events / (at_risk * np.maximum(at_risk - events, 1))))
    times = np.r_[0, curve.quantiles]
    level = np.r_[1, curve.probabilities]
    reach = np.r_[0, NORMAL_95 * error]
    ax.step(times, level, where="post", label="Kaplan–Meier")
    ax.fill_between(times, level - reach, level + reach, step="post", alpha=0.2, linewidth=0)
    ax.plot(model.intervals_[1:], survival[:, :-1].mean(axis=0), "o", color="C1", label="model")
    ax.axhline(survival[:, -1].mean(), color="C1", linestyle="--", label="cured")
    ax.set(xlabel="Time", ylabel="Survival", ylim=(0, 1.02))
    ax.legend(loc="best")
    return ax


def interval_errors(
    model: Any, X: Any, y: Any, baseline: Any = None, covariates: Any = None, ax: Axes | None = None
) -> Axes:
    """How far the predicted interval lies from the observed one, among the samples with an event.

    Parameters
    ----------
    model : CureModel
        A fitted model.
    X : array-like
        The predictors, as `fit` takes them.
    y : table or structured array
        Each sample's time and event, as `fit` takes them.
    baseline : array-like, optional
        The features of incidence, if the fit was given them apart from `X`.
    covariates : array-like or DataFrame, optional
        Needed if the fit had them.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = bigpen.plot.interval_errors(model, X, y)  # doctest: +SKIP
    """
    predicted = model.predict_interval(X, baseline, covariates)
    _, y = model._match(X, reset=False, y=y)
    outcome = as_outcome(y, len(predicted))
    ax = new_axes(ax)
    farthest = len(model.intervals_) - 1
    outcome.require_positive_event_times()
    errors = (predicted - interval_of(outcome.time, model.intervals_))[outcome.event]
    steps = np.arange(-farthest, farthest + 1)
    ax.bar(steps, np.bincount(errors + farthest, minlength=len(steps)))
    ax.set(xlabel="Predicted interval − observed interval", ylabel="Samples", xticks=steps)
    return ax


def cure_coefficients(model: Any, ax: Axes | None = None) -> Axes:
    """The selected features of incidence and of latency.

    Parameters
    ----------
    model : CureModel
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = bigpen.plot.cure_coefficients(model)  # doctest: +SKIP
    """
    ax = new_axes(ax)
    for name, coef, style in (
        ("incidence", model.incidence_coef_, "C0o"),
        ("latency", model.latency_coef_, "C1s"),
    ):
        selected = np.flatnonzero(coef)
        ax.vlines(selected, 0, coef[selected], color=style[:2], linewidth=0.6)
        ax.plot(selected, coef[selected], style, markersize=3, label=name)
    ax.axhline(0, color="grey", linewidth=0.6)
    ax.set(xlabel="Feature", ylabel="Coefficient")
    ax.legend(loc="best")
    return ax


def cure_search(model: Any, ax: Axes | None = None) -> Axes:
    """The cross-validated loss at each pair of penalties that a CureModel tried.

    Parameters
    ----------
    model : CureModel
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = bigpen.plot.cure_search(model)  # doctest: +SKIP
    """
    tried = model.search_
    require(len(tried) > 1, "This plot needs a search. Leave alpha_incidence or alpha_latency as None.")
    ax = new_axes(ax)
    points = ax.scatter(tried["alpha_incidence"], tried["alpha_latency"], c=tried["criterion"])
    ax.plot(model.alpha_incidence_, model.alpha_latency_, "ro", markersize=13, fillstyle="none")
    ax.figure.colorbar(points, ax=ax, label="Held-out −log likelihood per sample")
    ax.set(xlabel="alpha_incidence", xscale="log" if model.alpha_incidence_ else "linear")
    ax.set(ylabel="alpha_latency", yscale="log" if model.alpha_latency_ else "linear")
    return ax
