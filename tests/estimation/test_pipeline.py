"""The check of each kind of input is handed wrong curves."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats
from scipy.interpolate import make_lsq_spline
from statsmodels.genmod import families

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum
from statsmodels_nnspline._splines.space import SplineSpace
from tests.samples import text

X = np.arange(300.0)
MEAN = 3 + 40 * np.exp(-0.5 * ((X - 140) / 25) ** 2)


def ar2(rng, size=4096):
    return signal.lfilter([1], [1, -1.2, 0.6], rng.normal(size=size))


def heaped(rng):
    ages = rng.gamma(9, 4, 20_000)
    return np.where(rng.random(len(ages)) < 0.4, 5 * np.round(ages / 5), np.round(ages))


def by_period(rng):
    times, freqs = np.sort(rng.uniform(0, 3000, 1500)), 1 / np.linspace(4, 300, 4000)
    return NonnegSplineSpectrum(freqs, signal.lombscargle(times, rng.normal(size=1500), 2 * np.pi * freqs))


def with_gap(rng):
    series = ar2(rng)
    series[1000:1300] = np.nan
    return NonnegSplineSpectrum.from_series(series, missing="drop")


LOG_GRID = np.geomspace(1, 1e5, 400)
INPUTS = {
    "even noise": lambda rng: NonnegSpline(MEAN + rng.normal(size=300), X),
    "counts without a family": lambda rng: NonnegSpline(rng.poisson(MEAN), X),
    "skewed ties": lambda rng: NonnegSpline(np.tile(MEAN, 12) * rng.lognormal(0, 0.8, 3600), np.tile(X, 12)),
    "weights": lambda rng: NonnegSpline(MEAN + rng.normal(size=300) * (1 + X % 3), X, weights=(1 + X % 3) ** -2),
    "Poisson": lambda rng: NonnegSpline(rng.poisson(MEAN), X, family=families.Poisson()),
    "gamma": lambda rng: NonnegSpline(rng.gamma(9, MEAN / 9), X, family=families.Gamma()),
    "binary": lambda rng: NonnegSpline(
        1.0 * (rng.random(6000) < np.tile(MEAN, 20) / 100), np.tile(X, 20), family=families.Binomial()
    ),
    "table": lambda rng: NonnegSplineDensity(*np.histogram(rng.gamma(4, size=5000), 15)),
    "heaped table": lambda rng: NonnegSplineDensity(*np.histogram(heaped(rng), np.arange(-0.5, 101))),
    "sample": lambda rng: NonnegSplineDensity.from_samples(rng.gamma(4, size=5000)),
    "heaped sample": lambda rng: NonnegSplineDensity.from_samples((rng.normal(67, 4, 20_000).round() * 2.54).round()),
    "series": lambda rng: NonnegSplineSpectrum.from_series(ar2(rng)),
    "series with hum": lambda rng: NonnegSplineSpectrum.from_series(ar2(rng) + 3 * np.sin(2.2 * np.arange(4096))),
    "series with a gap": with_gap,
    "periodogram": lambda rng: NonnegSplineSpectrum(*signal.periodogram(ar2(rng))),
    "Welch, printed": lambda rng: NonnegSplineSpectrum(*np.round(signal.welch(30 * ar2(rng), 250), 2)),
    "log grid": lambda rng: NonnegSplineSpectrum(LOG_GRID, (1 + 1e3 / LOG_GRID) * rng.gamma(50, 0.02, 400)),
    "by period": by_period,
}


def check_of(results, factor):
    """The check of the fitted curve times a function on [0, 1]. A density is brought back to mass 1."""
    record, model = results._record, results.model
    space = SplineSpace(record.breaks, record.degree)
    x = space.quadrature(space.breaks, 6)[0].ravel()
    coef = make_lsq_spline(x, space.evaluate(record.coef, x) * factor(x), space.knots, space.degree).c
    coef = coef / (space.masses @ coef) if isinstance(model, NonnegSplineDensity) else coef
    return model._observations.check_saved(space, replace(record, coef=coef))


@pytest.mark.parametrize("name", INPUTS)
def test_the_check_passes_the_fit_and_fails_wrong_curves(name):
    results = INPUTS[name](np.random.default_rng(0)).fit()
    assert results.misfits.empty
    assert not len(check_of(results, np.ones_like).misfits)
    middle = 0.45 if not isinstance(results.model, NonnegSplineDensity) else results._record.breaks.mean()
    for wrong in (
        lambda x: np.exp(4 * (x - middle)),
        lambda x: 1 - 0.95 * np.exp(-(((x - middle) / 0.15) ** 2)),
        lambda x: 1 + 4 * np.exp(-(((x - middle) / 0.15) ** 2)),
    ):
        assert len(check_of(results, wrong).misfits)


@pytest.mark.parametrize("name", INPUTS)
def test_a_curve_that_loses_the_totals_fails_on_them(name):
    results = INPUTS[name](np.random.default_rng(1)).fit()
    is_density = isinstance(results.model, NonnegSplineDensity)
    assert not len(check_of(results, np.ones_like).misfits)
    assert len(check_of(results, lambda x: np.exp(3 * x) if is_density else 0.45 + 0 * x).misfits)


def test_the_p_value_of_the_cumulative_counts_is_kolmogorovs():
    """The drift is too slow for any window to fail."""
    sample = np.random.default_rng(0).random(4000)
    model, space = NonnegSplineDensity.from_samples(sample, support=(0, 1)), SplineSpace(np.array([0.0, 1]), 3)
    cells, coef = model._observations.histogram.cells(), 1 + 0.2 * np.linspace(-1, 1, 4)
    (p_value,) = cells._kolmogorov_test(cells._expected(space, coef), 1.0).p_value
    expected = stats.kstest(sample, lambda x: x + 0.2 * (x**2 - x), method="asymp").pvalue
    assert np.log(p_value) == pytest.approx(np.log(expected), rel=0.05)


def test_a_taper_that_loses_a_burst_is_a_misfit():
    series = np.random.default_rng(0).normal(size=2048) * np.where(np.arange(2048) < 150, 10, 1)
    with pytest.warns(UserWarning, match="of the series' variance"):
        assert len(NonnegSplineSpectrum.from_series(series, window="hann").fit().misfits)


def test_a_misfit_does_not_turn_the_adaptive_penalty_off():
    y = 50 * np.exp(-0.5 * ((X - 60) / 2) ** 2) + np.sin(X / 25) + 0.1 * np.random.default_rng(0).normal(size=300)
    results = NonnegSpline(y, X).fit()
    assert (results.misfits["observed"] < 0).any()
    assert "weight varies along x" in text(results)
