import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum

X = np.linspace(2, 12, 40)
NOISE = np.random.default_rng(0).normal(0, 0.3, 40)


@pytest.mark.parametrize("shape", [None, "increasing"])
def test_a_continued_line_has_the_intervals_of_ols(shape):
    y, new = 20 + X + NOISE, np.array([-3.0, 7, 20])
    ours, theirs = NonnegSpline(y, X, shape=shape).fit(1e12), sm.OLS(y, sm.add_constant(X)).fit()
    found, expected = ours.get_prediction(new, extrapolate="linear"), theirs.get_prediction(sm.add_constant(new))
    for obs in False, True:
        assert_allclose(found.conf_int(obs=obs), expected.conf_int(obs=obs), rtol=1e-5)
    assert_allclose(ours.get_prediction(new, 1, extrapolate="linear").se_mean, theirs.bse[1], rtol=1e-4)
    area = ours.get_prediction([-3, 20], which="integral", extrapolate="linear")
    assert_allclose(area.conf_int(), theirs.t_test([23, (20**2 - 3**2) / 2]).conf_int(), rtol=1e-5)


def test_a_constant_keeps_the_interval_of_the_end():
    results = NonnegSpline(3 + np.sin(X) + NOISE, X).fit(0.5)
    beyond = results.get_prediction([-5, 30], extrapolate="constant")
    assert_allclose(beyond.conf_int(), results.get_prediction([2, 12]).conf_int())
    assert not results.get_prediction([-5, 30], 1, extrapolate="constant").conf_int().any()


@pytest.mark.parametrize("how", ["constant", "linear"])
def test_an_area_is_that_of_the_continued_curve_within_its_bounds(how):
    results = NonnegSpline(X + np.sin(X / 2) + NOISE, X, upper=15).fit(2.0)
    edges = np.array([-9, -8, 1, 5, 13, 40])
    found = results.get_prediction(edges, which="integral", extrapolate=how)
    grid = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(20_000) + 0.5) / 20_000
    assert_allclose(found.predicted_mean, results.predict(grid, extrapolate=how).mean(axis=1) * np.diff(edges), 1e-6)

    basis, x = BSpline(results.spline.t, np.eye(len(results.params)), 4), grid[3]
    rows = basis(x.clip(2, 12)) + (how == "linear") * (x - x.clip(2, 12))[:, None] * basis(x.clip(2, 12), 1)
    weights = 8 * rows.mean(axis=0)
    assert found.se_mean[3] == pytest.approx(np.sqrt(weights @ results.cov_params() @ weights), rel=1e-5)


def test_an_area_beyond_the_data_warns():
    results = NonnegSpline(X + NOISE, X).fit(1.0)
    with pytest.warns(ValueWarning, match="beyond the fitted range, 2 to 12.*extrapolate="):
        areas = results.get_prediction([3, 11, 13], which="integral").predicted_mean
    assert np.isnan(areas).tolist() == [False, True]
    with pytest.raises(ValueError, match="finite ends"):
        results.get_prediction([3, np.inf], which="integral", extrapolate="linear")
    with pytest.raises(ValueError, match="extrapolate must be one of"):
        results.get_prediction([3], extrapolate=True)


def test_a_period_leaves_nothing_to_continue():
    results = NonnegSpline(3 + np.sin(X) + NOISE, X, period=2 * np.pi).fit(0.5)
    for which in "mean", "integral":
        found, expected = (results.get_prediction([-9, 30], 0, which, extrapolate=how) for how in ("linear", None))
        assert_allclose(found.conf_int(), expected.conf_int())


def test_a_density_or_a_spectrum_continues_its_curve_but_not_its_integrals():
    series, x = np.random.default_rng(0).normal(size=128), [-50, 0.3, 50]
    for model in NonnegSplineDensity([30, 50, 20, 9], range(5)), NonnegSplineSpectrum.from_series(series):
        results = model.fit()
        for how in "constant", "linear":
            found = results.get_prediction(x, extrapolate=how)
            assert_allclose(found.predicted_mean, results.predict(x, extrapolate=how))
            low, high = found.conf_int().T
            assert np.all((low <= found.predicted_mean) & (found.predicted_mean < high) & np.isfinite(high))
        with pytest.raises(ValueError, match="extrapolate goes only with which='mean'"):
            results.get_prediction(x, which="integral", extrapolate="linear")


@pytest.mark.parametrize("kind", ["shares", "counts", "normal"])
def test_past_a_bound_the_limits_are_those_of_the_draws(kind):
    rng = np.random.default_rng(0)
    y, options = {
        "shares": (rng.binomial(50, X / 14) / 50, {"family": sm.families.Binomial(), "weights": np.full(40, 50)}),
        "counts": (rng.poisson(260 - 20 * X), {"family": sm.families.Poisson()}),
        "normal": (13 - X + NOISE, {}),
    }[kind]
    results, x = NonnegSpline(y, X, **options).fit(1e9), [12.5, 13, 14, 15, 40]
    prediction = results.get_prediction(x, extrapolate="linear")
    drawn = np.quantile([each.predict(x, extrapolate="linear") for each in results.draws(1000, 0)], [0.025, 0.975], 0)
    assert np.all(np.abs(prediction.conf_int().T - drawn) < 0.4 * prediction.se_mean)
    assert_allclose(*results.get_prediction([12, 12 + 1e-9], extrapolate="linear").conf_int(), rtol=1e-6)
