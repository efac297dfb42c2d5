"""Peaks, uneven and correlated noise, and outliers."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from scipy.interpolate import make_smoothing_spline

from statsmodels_nnspline import NonnegSpline
from tests.samples import text

X = np.arange(400.0)


def bump(centre, width, x=X):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def coverage(fits, truth, where=slice(None)):
    bands = np.array([results.get_prediction().conf_int()[where] for results in fits])
    return np.mean((bands[..., 0] <= truth[where]) & (truth[where] <= bands[..., 1]))


@pytest.mark.parametrize("height", [50, 2000, 1e5])
def test_clean_peaks_leave_the_baseline_smooth(height):
    truth = height * (bump(90, 3) + 0.3 * bump(250, 7))
    results = NonnegSpline(truth + np.random.default_rng(0).normal(size=400), X).fit()
    assert results.scale == pytest.approx(1, rel=0.25)
    assert results.df_resid > 250
    assert results.get_prediction([20, 170, 350]).conf_int().max() < 1.5
    assert np.std(results.fittedvalues - truth) < 0.65


@pytest.mark.parametrize("options", [{"lam": 1e-6}, {"lam": "gcv"}, {"edf": 399}])
def test_the_scale_survives_a_fit_that_would_interpolate(options):
    results = NonnegSpline(5000 * bump(200, 3) + np.random.default_rng(0).normal(size=400), X, knots="data").fit(
        **options
    )
    assert results.scale == pytest.approx(1, rel=0.35)


def test_the_edf_is_the_divergence_of_the_constrained_fit():
    x = np.linspace(0, 10, 40)
    y = 3 * np.sin(x).clip(0) + 0.5 * np.random.default_rng(0).normal(size=40)
    results = NonnegSpline(y, x).fit(0.01, solver="banded")
    moved = [NonnegSpline(y + 1e-3 * unit, x).fit(0.01, solver="banded").fittedvalues @ unit for unit in np.eye(40)]
    assert results.edf == pytest.approx(np.sum(moved - results.fittedvalues) / 1e-3, rel=0.05)
    assert results.edf < NonnegSpline(y + 9, x).fit(0.01).edf - 1.5


@pytest.mark.parametrize("absorption", [1.0, 2.5, 6.0])
def test_a_peak_among_few_closely_spaced_points_is_kept(absorption):
    t, rng = np.array([0, 0.3, 0.6, 1.1, 2, 4, 6, 8, 12, 24, 36]), np.random.default_rng(0)
    truth = 20 * (np.exp(-0.08 * t) - np.exp(-absorption * t))
    for _ in range(8):
        results = NonnegSpline(truth * (1 + 0.06 * rng.normal(size=11)), t).fit()
        assert np.abs(results.fittedvalues - truth).max() < 3
        assert results.df_resid > 0.5


def test_an_ordinary_curve_keeps_a_single_lam_and_gets_no_remarks():
    rng, plain = np.random.default_rng(0), 0
    for _ in range(20):
        y = 3 + np.sin(X[::4] / 50) + 0.3 * rng.normal(size=100)
        results = NonnegSpline(y, X[::4]).fit()
        is_scipys = np.allclose(results.fittedvalues, make_smoothing_spline(X[::4], y, lam=results.lam)(X[::4]))
        plain += is_scipys and "[2]" not in text(results)
    assert plain >= 19


@pytest.mark.parametrize("options", [{}, {"lam": "gcv"}, {"edf": 18}])
@pytest.mark.parametrize("law", ["counts", "relative", "along x"])
def test_intervals_allow_for_uneven_noise(law, options):
    truth, rng = 3 + 100 * bump(200, 45), np.random.default_rng(1)
    deviation = {"counts": np.sqrt(truth), "relative": 0.15 * truth, "along x": 0.3 + 3 * (X / 400) ** 2}[law]
    fits = [NonnegSpline(truth + deviation * rng.normal(size=400), X).fit(**options) for _ in range(12)]
    assert 0.88 < coverage(fits, truth, deviation > 0.6 * deviation.max()) < 0.998
    errors = fits[0].get_prediction().se_mean
    assert errors[deviation.argmax()] > 2 * errors[60]
    assert ("changes along x" if law == "along x" else "grows with the level") in text(fits[0])
    assert fits[0].ssr == pytest.approx(np.sum(fits[0].resid ** 2))


def test_a_given_lam_is_not_reweighted():
    y = np.random.default_rng(0).poisson(20 + 300 * bump(200, 45))
    results = NonnegSpline(y, X, knots="data").fit(1e3)
    assert_allclose(results.fittedvalues, make_smoothing_spline(X, y, lam=1e3)(X), rtol=1e-7)


@pytest.mark.parametrize("correlation", [0.5, 0.85])
def test_correlated_noise_is_named_and_covered(correlation):
    truth, rng = 4 + 5 * bump(200, 60), np.random.default_rng(0)
    models = [NonnegSpline(truth + signal.lfilter([0.3], [1, -correlation], rng.normal(size=400)), X) for _ in range(8)]
    for fits in [model.fit() for model in models], [model.fit(edf=10) for model in models]:
        assert sum("correlat" in text(results) for results in fits) >= 7
        assert coverage(fits, truth) > 0.84


@pytest.mark.parametrize("noise", [0.001, 0.3])
def test_gross_outliers_are_named(noise):
    y = 5 + 3 * np.sin(X / 30) + noise * np.random.default_rng(0).normal(size=400)
    y[[77, 300]] = 25, 14
    results = NonnegSpline(y, X).fit()
    assert "Gross outliers: 25 at 77, 14 at 300." in text(results)
    assert results.predict(77) < 10


def test_sparse_counts_are_not_outliers():
    assert "outlier" not in text(NonnegSpline(np.random.default_rng(0).poisson(0.03, 400), X).fit())


@pytest.mark.parametrize("seed", range(6))
def test_data_far_below_zero_are_a_misfit_and_not_correlated_noise(seed):
    x = np.linspace(0, 1, 80)
    assert len(NonnegSpline(-1 - x + 0.3 * np.random.default_rng(seed).normal(size=80), x).fit().misfits)


def test_a_line_through_steps_is_a_misfit_and_not_correlated_noise():
    rng = np.random.default_rng(0)
    x = np.repeat(np.arange(4.0), 25) + 1e-3 * rng.normal(size=100)
    assert len(NonnegSpline((x > 1.5) + 0.01 * rng.normal(size=100), x).fit(1e12).misfits)


def test_a_trivial_change_of_the_noise_is_left_alone():
    x = np.linspace(0, 1, 60_000)
    y = 2 + np.sin(3 * x) + 0.1 * (1 + 0.06 * x) * np.random.default_rng(0).normal(size=len(x))
    assert "The noise" not in text(NonnegSpline(y, x).fit())


@pytest.mark.parametrize("seed", range(5))
def test_waves_that_a_given_lam_flattens_are_never_passed_over(seed):
    x = np.linspace(0, 1, 200)
    results = NonnegSpline(np.sin(20 * x).clip(0) + 0.3 * np.random.default_rng(seed).normal(size=200), x).fit(1e3)
    assert len(results.misfits) or "residuals agree" in text(results)


@pytest.mark.parametrize("n", [50, 100])
@pytest.mark.parametrize(("level", "options"), [(0, {}), (3, {"edf": 2.1})], ids=["below zero", "too smooth"])
def test_a_clean_arc_of_residuals_does_not_pass_for_correlated_noise(n, level, options):
    x = np.linspace(0, 10, n)
    for seed in range(4):
        y = level + np.sin(x) + 0.1 * np.random.default_rng(seed).normal(size=n)
        misfits = NonnegSpline(y, x).fit(**options).misfits
        assert ((misfits["start"] < 1.5 * np.pi) & (misfits["end"] > 1.5 * np.pi)).any()


@pytest.mark.parametrize(("copies", "knots", "noise"), [(20, "auto", 0), (50, "auto", 0), (2, 12, 0), (3, 12, 1e-6)])
def test_ties_without_scatter_do_not_make_a_peak_pass_for_noise(copies, knots, noise):
    hour = np.tile(np.arange(24.0), copies)
    y = bump(9, 1, hour) + noise * np.random.default_rng(0).normal(size=len(hour))
    results = NonnegSpline(y, hour, knots=knots).fit()
    assert results.predict(9) == pytest.approx(1, abs=0.02)
    assert results.edf <= 24


def test_the_summary_names_a_second_optimum_that_follows_a_short_cycle():
    rng = np.random.default_rng(0)
    x = (np.arange(30) + rng.uniform(0.1, 0.9, 30)) / 30
    cycles, noise = 2 + np.sin(10 * np.pi * x), rng.normal(0, 0.3, 30)
    model = NonnegSpline(cycles + noise, x)
    edf = re.search(r"fit\(edf=(\d+)\)", text(model.fit()))[1]
    assert np.std(model.fit(edf=int(edf)).fittedvalues - cycles) < 0.3
    assert "fit(edf=" not in text(NonnegSpline(2 + x + noise, x).fit())
