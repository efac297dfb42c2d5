"""Outbreaks, skewed amounts and uneven noise: the fit keeps the total and the peak, and the band covers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from statsmodels.datasets import engel as engel_data
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSpline
from statsmodels_nnspline._estimation.noise import squared_divided_differences
from tests.samples import text

DAYS = np.arange(365.0)
SEASON = np.exp(-0.5 * ((DAYS - 200) / 45) ** 2)
AGES = np.repeat(np.arange(18.0, 78), 40)
SKEWED = {
    "rain": (DAYS, lambda rng: (rng.random(365) < 0.05 + 0.5 * SEASON) * rng.gamma(0.7, 10, 365)),
    "lognormal": (DAYS, lambda rng: (0.5 + 4 * SEASON) * rng.lognormal(0, 1, 365)),
    "claims": (AGES, lambda rng: (rng.random(len(AGES)) < 0.08) * rng.exponential(900, len(AGES))),
    "sparse counts": (DAYS, lambda rng: rng.poisson(0.04, 365)),
}


def coverage(fits, x, truth):
    bands = np.array([results.get_prediction(x).conf_int() for results in fits])
    return np.mean((bands[..., 0] <= truth) & (truth <= bands[..., 1]))


@pytest.mark.parametrize("quiet_days", [10, 150])
def test_an_outbreak_keeps_its_peak(quiet_days):
    truth, rng = (
        np.r_[np.ones(quiet_days), 5, 60, 150 * 0.75 ** np.arange(20) + 1, np.ones(quiet_days)],
        np.random.default_rng(0),
    )
    for direction in 1, -1, 1, -1:
        y = rng.poisson(truth)
        results = NonnegSpline(y, direction * np.arange(len(y))).fit()
        assert results.fittedvalues.max() > 0.8 * y.max()
        assert results.fittedvalues.sum() == pytest.approx(y.sum(), rel=0.05)


@pytest.mark.parametrize("name", SKEWED)
def test_skewed_amounts_keep_their_total_and_are_ordinary(name):
    (x, draw), rng, flagged = SKEWED[name], np.random.default_rng(0), 0
    for _ in range(10):
        results = NonnegSpline(y := draw(rng), x).fit(solver="banded")
        assert results.fittedvalues.sum() == pytest.approx(y.sum(), rel=0.05)
        assert results.edf < 25
        flagged += len(results.misfits) > 0 or "outlier" in text(results)
    assert flagged <= 1


def test_a_typing_error_among_skewed_amounts_is_named():
    y = SKEWED["claims"][1](np.random.default_rng(0))
    y[700] = 4e5
    assert "Gross outlier: 4e+05 at 35." in text(NonnegSpline(y, AGES).fit())


def test_uneven_noise_suggests_a_family_and_does_not_reweight():
    y = np.random.default_rng(0).poisson(5 + 200 * SEASON)
    results = NonnegSpline(y, DAYS).fit()
    assert "A family would fit such data more closely" in text(results)
    assert results.resid.sum() == pytest.approx(0, abs=1e-6 * y.sum())


def test_the_band_of_a_line_under_uneven_noise_is_the_sandwich():
    x = np.linspace(0, 1, 4000)
    deviation, design = 0.2 + 2 * x**2, np.vander(x, 2)
    results = NonnegSpline(20 + x + deviation * np.random.default_rng(0).normal(size=4000), x).fit(1e9)
    hat = design[[2000, -1]] @ np.linalg.pinv(design)
    assert_allclose(results.get_prediction(x[[2000, -1]]).se_mean, np.sqrt(hat**2 @ deviation**2), rtol=0.12)


def test_the_band_allows_for_more_noise_than_the_family_says():
    x, rng = np.arange(120.0), np.random.default_rng(0)
    truth = 3 * np.exp(x / 18)
    models = [
        NonnegSpline(rng.poisson(truth * rng.gamma(12, 1 / 12, 120)), x, family=families.Poisson()) for _ in range(25)
    ]
    fits = [model.fit(solver="banded") for model in models]
    assert coverage(fits, x[-25:], truth[-25:]) > 0.8
    assert "more than the family says" in text(fits[0])


def test_changing_noise_under_a_family_is_not_followed():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 1500)
    for _ in range(3):
        y = (5 + 20 * x) * rng.lognormal(0, 0.05 + 0.3 * x)
        assert NonnegSpline(y, x, family=families.Gamma()).fit().edf < 12


def test_the_edf_lies_between_1_and_the_number_of_places():
    x = np.arange(40.0)
    assert NonnegSpline(1.0 * (x > 20), x, family=families.Binomial()).fit().edf >= 1
    assert NonnegSpline(0 * x, x).fit().edf >= 1
    assert NonnegSpline(np.tile(np.random.default_rng(0).gamma(2, size=40), 3), np.tile(x, 3)).fit().edf <= 40


@pytest.mark.parametrize(("freq", "period"), [("MS", 12), ("QS", 4), ("W", 52), ("h", 24)])
def test_a_period_that_counts_steps_warns_that_it_counts_days(freq, period):
    with pytest.warns(ValueWarning, match=f"period={period} counts days"):
        NonnegSpline(1 + SEASON[:200], pd.date_range("2001", periods=200, freq=freq), period=period)


@pytest.mark.parametrize(("freq", "period"), [("MS", 365.25), ("D", 7), ("D", 12), ("h", 1), ("MS", "12D")])
def test_a_period_in_days_does_not_warn(freq, period):
    assert NonnegSpline(1 + SEASON[:200], pd.date_range("2001", periods=200, freq=freq), period=period).period


def test_divided_differences_ignore_a_polynomial_and_estimate_the_noise():
    rng = np.random.default_rng(0)
    x, weights = np.sort(rng.random(20_000)), rng.uniform(1, 9, 20_000)
    trend = BSpline([0, 0, 0, 0, 1, 1, 1, 1], [1e4, -3e4, 2e4, 0], 3)(x)
    y = trend + 0.5 * rng.normal(size=20_000) / np.sqrt(weights)
    assert squared_divided_differences(x, y, 1 / weights, 4).mean() == pytest.approx(0.25, rel=0.05)


@pytest.mark.parametrize(("size", "code"), [(30, 1e6), (200, 99999)])
def test_a_missing_value_code_is_named_however_it_tilts_the_curve(size, code):
    y = 30 + 20 * np.sin(np.linspace(0, 7, size)) + np.random.default_rng(0).normal(size=size)
    y[size // 3] = code
    assert NonnegSpline(y, range(size)).fit().misfits["observed"].max() == pytest.approx(code)


@pytest.mark.parametrize(("size", "error"), [(30, 1000), (200, 30), (1000, 15)])
def test_an_outlier_in_normal_noise_is_named(size, error):
    for seed in range(5):
        y = 30 + 20 * np.sin(np.linspace(0, 7, size)) + np.random.default_rng(seed).normal(size=size)
        y[size // 3] += error
        assert size // 3 in NonnegSpline(y, range(size)).fit().misfits["start"].round().to_numpy()


def test_replicates_show_a_line_through_zigzag_means_to_be_wrong():
    x = np.repeat(np.arange(3), 20)
    y = np.array([10, 50, 30])[x] + np.random.default_rng(0).normal(size=60)
    assert len(NonnegSpline(y, x).fit(1e9).misfits)


@pytest.mark.parametrize("seed", range(4))
def test_spikes_among_counts_leave_the_rest_smooth(seed):
    y = np.random.default_rng(seed).poisson(30 + 20 * np.sin(np.linspace(0, 7, 200)))
    y[[40, 100, 195]] = 1000
    assert NonnegSpline(y, range(200), family=families.Poisson()).fit().edf < 70


def test_the_least_edf_is_within_reach():
    x = np.repeat(np.arange(10.0), 20)
    y = np.random.default_rng(0).poisson(10 + 40 * np.sin(np.pi * x / 9))
    assert NonnegSpline(y, x, family=families.Poisson()).fit(edf=2).edf == pytest.approx(2, abs=0.02)


def test_a_far_row_that_the_curve_passes_through_is_no_outlier():
    engel = engel_data.load_pandas().data
    model = NonnegSpline(engel["foodexp"], engel["income"], family=families.Gamma(), shape=("increasing", "concave"))
    assert model.fit().misfits.empty
