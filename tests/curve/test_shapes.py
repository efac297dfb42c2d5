import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSpline, from_state
from tests.oracles import GridProblem

X = np.linspace(0, 10, 120)
NOISE = np.random.default_rng(0).normal(size=120)
FINE = np.linspace(0, 10, 3001)


def is_unimodal(values):
    top = values.argmax()
    return np.diff(values[: top + 1]).min(initial=0) > -1e-9 and np.diff(values[top:]).max(initial=0) < 1e-9


def test_a_monotone_fit_of_noiseless_waves_is_the_isotonic_one():
    x = np.linspace(0, 20, 2000)
    y = x * (1 + 0.25 * np.cos(2 * x))
    results, least = NonnegSpline(y, x, shape="increasing").fit(), np.sum((optimize.isotonic_regression(y).x - y) ** 2)
    assert results.converged
    assert least <= results.ssr < 1.001 * least


@pytest.mark.parametrize("family", [None, sm.families.Gamma()])
def test_a_flat_contradiction_warns_and_spends_no_degrees_of_freedom(family):
    y = (12 - X + np.sin(3 * X)) * (1 + 0.02 * NOISE)
    with pytest.warns(ValueWarning, match="flatly contradict shape='increasing'"):
        results = NonnegSpline(y, X, shape="increasing", family=family).fit()
    assert np.ptp(results.fittedvalues) < 1e-5
    assert results.edf == pytest.approx(1, abs=0.2)
    with pytest.warns(ValueWarning, match="flatly contradict upper=0.5"):
        assert NonnegSpline(y, X, shape="decreasing", upper=0.5, family=family).fit().edf == 1


def test_a_shape_on_pure_noise_is_no_contradiction():
    for seed in range(10):
        y = 5 + np.random.default_rng(seed).normal(size=120)
        assert NonnegSpline(y, X, shape="increasing", upper=6).fit().edf < 8


@pytest.mark.parametrize(
    ("shape", "curve", "holds"),
    [
        ("increasing", np.tanh, lambda low, high: min(np.diff(low).min(), np.diff(high).min()) > -1e-12),
        ("decreasing", lambda x: np.exp(-x), lambda low, high: max(np.diff(low).max(), np.diff(high).max()) < 1e-12),
        ("convex", lambda x: (x / 5 - 1) ** 2, lambda low, high: np.diff(high, 2).min() > -1e-12),
        ("concave", np.sqrt, lambda low, high: np.diff(low, 2).max() < 1e-12),
        ("unimodal", lambda x: np.exp(-((x - 2) ** 2)), lambda low, high: is_unimodal(low) and is_unimodal(high)),
    ],
)
def test_bands_respect_the_shape_across_a_gap(shape, curve, holds):
    kept = (X < 4) | (X > 9)
    prediction = NonnegSpline(1 + curve(X[kept]) + 0.05 * NOISE[kept], X[kept], shape=shape).fit().get_prediction
    low, high = prediction(FINE).conf_int().T
    assert holds(low, high)
    assert np.mean((low <= 1 + curve(FINE)) & (1 + curve(FINE) <= high)) > 0.8
    assert_allclose(prediction(FINE[1500]).conf_int(), [[low[1500], high[1500]]])


@pytest.mark.parametrize("centre", [0, 3.3, 10])
@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
def test_a_unimodal_fit_has_one_mode_near_the_true_one(centre, family):
    y = np.random.default_rng(0).poisson(3 + 40 * np.exp(-np.abs(X - centre)))
    values = NonnegSpline(y, X, shape="unimodal", family=family).fit(edf=25).predict(FINE)
    assert is_unimodal(values)
    assert FINE[values.argmax()] == pytest.approx(centre, abs=0.3)
    assert is_unimodal(NonnegSpline(y, X, shape="unimodal", family=family).fit().predict(FINE))


def test_the_mode_is_the_best_of_all():
    y = 2 * np.exp(-((X - 4) ** 2)) + 1.5 * np.exp(-((X - 6.5) ** 2)) + 0.2 * NOISE
    results = NonnegSpline(y, X, shape="unimodal", knots=21).fit(0.01)
    grid = GridProblem(results, per_piece=30)
    cost = cp.sum_squares(y - grid.at(X)) + 0.01 * grid.roughness
    optima = [
        grid.minimum(cost, [*grid.shaped(), cp.multiply(np.sign(mode - grid.grid), grid.at(grid.grid, 1)) >= 0])
        for mode in np.arange(3.01, 7, 0.2)
    ]
    assert results.cost == pytest.approx(min(optima), rel=5e-3)


def test_a_periodic_fit_agrees_with_a_dense_grid():
    x = np.random.default_rng(0).uniform(-30, 60, 120)
    y = 3 * np.cos(x * np.pi / 12).clip(0) + 0.3 * NOISE
    results = NonnegSpline(y, x, period=24, knots=13).fit(0.5)
    grid = GridProblem(results)
    seam = [grid.at(0.0, der) == grid.at(24.0, der) for der in range(3)]
    optimum = grid.minimum(cp.sum_squares(y - grid.at(x % 24)) + 0.5 * grid.roughness, grid.shaped() + seam)
    assert results.cost == pytest.approx(optimum, rel=3e-5)
    assert_allclose(from_state(results.to_state()).predict(x + 48), results.fittedvalues, atol=1e-9)
    assert np.ptp(NonnegSpline(y, x, period=24).fit(1e30).fittedvalues) < 1e-5


@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
def test_a_period_of_times(family):
    times = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    truth = 1 + 30 * np.exp(6 * np.cos(np.pi * (times.hour.to_numpy() - 1) / 12) - 6)
    results = NonnegSpline(np.random.default_rng(0).poisson(truth), times, period="1D", family=family).fit()
    assert np.abs(results.fittedvalues - truth).max() < 2.5
    assert results.predict("2031-05-05 01:00") == pytest.approx(results.fittedvalues[1])
    for der in range(3):
        assert results.spline(0, der) == pytest.approx(results.spline(1, der), rel=1e-6)
    assert np.ptp(results.plot().axes[0].get_xlim()) < 1.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "period must be a number above 0"),
        ({"period": 5, "shape": "increasing"}, "period does not go with shape"),
        ({"period": 5, "knots": [0, 2, 10]}, "knots must span exactly period=5"),
        ({"period": X[1]}, "same point of period"),
    ],
)
def test_bad_periods_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        NonnegSpline(NOISE, X, **options)


def test_a_daily_period_across_a_clock_change_is_warned_of():
    times = pd.date_range("2021-03-20", "2021-04-10", freq="7h", tz="Europe/London")
    with pytest.warns(ValueWarning, match="clocks change"):
        NonnegSpline(times.hour, times, period="1D")
    assert NonnegSpline(times.hour, times.tz_localize(None), period="1D").period == 1
