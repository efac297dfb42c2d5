"""Row order, the direction of x and the units leave each model's default fit alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.genmod import families

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum

seeds, units = st.integers(0, 2**32 - 1), st.sampled_from([1e-6, 0.0254, 3.0, 1e5])
few = settings(max_examples=settings().max_examples // 5)
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def fit(model):
    return model.fit(solver="banded")


def skewed_rows(rng):
    """Tied x, a peak, and amounts that are often zero."""
    x = rng.integers(0, rng.choice([12, 60, 400]), 250).astype(float)
    mean = 1 + rng.uniform(0, 30) * np.exp(-0.5 * ((x / x.max() - rng.random()) / rng.uniform(0.02, 0.3)) ** 2)
    return x, rng.poisson(mean * rng.gamma(2, 0.5, len(x))).astype(float)


@pytest.mark.parametrize(
    "family", [None, families.Poisson(), families.Tweedie(var_power=1.5)], ids=["squares", "Poisson", "Tweedie"]
)
@few
@given(seed=seeds, unit=units)
def test_a_curve(family, seed, unit):
    rng = np.random.default_rng(seed)
    x, y = skewed_rows(rng)
    results, order = fit(NonnegSpline(y, x, family=family)), rng.permutation(len(x))
    curve, se = results.fittedvalues, results.get_prediction().se_mean
    typical = np.sqrt(np.mean(se**2))
    assert 1 <= results.edf <= len(np.unique(x))

    shuffled = fit(NonnegSpline(y[order], x[order], family=family))
    assert_allclose(shuffled.predict(x), curve, atol=1e-3 * typical)
    assert_allclose(shuffled.get_prediction(x).se_mean, se, rtol=1e-2)
    assert_allclose(shuffled.misfits, results.misfits, rtol=1e-2)

    y_unit = 1 if isinstance(family, families.Poisson) else unit  # Counts have no other unit.
    rescaled = fit(NonnegSpline(y * y_unit, (x + 7) / unit, family=family))
    assert_allclose(rescaled.fittedvalues / y_unit, curve, atol=0.05 * typical)

    mirrored = fit(NonnegSpline(y, -x, family=family))
    assert np.sqrt(np.mean((mirrored.fittedvalues - curve) ** 2)) < typical


def test_the_order_of_tied_rows_does_not_even_change_the_rounding():
    """A last digit can decide between two nearly equal choices of smoothing."""
    rng = np.random.default_rng(0)
    x, order = rng.integers(0, 40, 400), rng.permutation(400)
    y = rng.normal(3 + np.sin(x / 4))
    assert np.array_equal(NonnegSpline(y[order], x[order]).fit().params, NonnegSpline(y, x).fit().params)


@pytest.mark.parametrize("kind", ["smooth", "rounded", "heaped", "zeros"])
@few
@given(seed=seeds, unit=units)
def test_a_sample(kind, seed, unit):
    rng = np.random.default_rng(seed)
    values = rng.gamma(rng.uniform(2, 9), 8, 1500)
    if kind == "heaped":
        values = np.where(rng.random(1500) < 0.5, 2.54 * (values / 2.54).round(), values).round()
    values = {"rounded": values.round(), "zeros": values * (rng.random(1500) < 0.7)}.get(kind, values)
    x = np.quantile(values, LEVELS) + 0.5
    cdf, sampling_error = fit(NonnegSplineDensity.from_samples(values)).cdf(x), 0.5 / np.sqrt(1500)
    assert_allclose(fit(NonnegSplineDensity.from_samples(rng.permutation(values))).cdf(x), cdf, atol=1e-9)
    assert_allclose(fit(NonnegSplineDensity.from_samples(values * unit)).cdf(x * unit), cdf, atol=0.2 * sampling_error)
    assert_allclose(fit(NonnegSplineDensity.from_samples(-values)).sf(-x), cdf, atol=0.2 * sampling_error)


@few
@given(seeds, units)
def test_a_histogram(seed, unit):
    rng = np.random.default_rng(seed)
    counts, edges = np.histogram(rng.lognormal(3, rng.uniform(0.2, 1), 2000).round(), rng.choice([8, 20, 50]))
    quantiles = fit(NonnegSplineDensity(counts, edges)).get_prediction(LEVELS, which="ppf")
    rescaled = fit(NonnegSplineDensity(counts, edges * unit)).ppf(LEVELS) / unit
    mirrored = -fit(NonnegSplineDensity(counts[::-1], -edges[::-1])).ppf(1 - LEVELS)
    assert np.all(np.abs([rescaled, mirrored] - quantiles.predicted_mean) < 0.3 * quantiles.se_mean)


def coloured(rng):
    radius, angle = rng.uniform(0.3, 0.95), rng.uniform(0, 3)
    noise = signal.lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], rng.standard_t(5, 700))
    return noise + rng.choice([0, 0.3]) * np.cumsum(rng.normal(size=700))


@few
@given(seeds, units)
def test_a_series(seed, unit):
    series, f = coloured(np.random.default_rng(seed)), np.linspace(0.01, 0.49, 60)
    psd = fit(NonnegSplineSpectrum.from_series(series)).psd(f)
    assert_allclose(fit(NonnegSplineSpectrum.from_series(series[::-1])).psd(f), psd, rtol=0.02)
    assert_allclose(
        fit(NonnegSplineSpectrum.from_series(unit * series, fs=50)).psd(50 * f) * 50 / unit**2, psd, rtol=0.02
    )


@few
@given(seeds, units)
def test_a_periodogram(seed, unit):
    rng = np.random.default_rng(seed)
    f, power = signal.welch(coloured(rng), 250, nperseg=256)
    psd, order = fit(NonnegSplineSpectrum(f, power)).fittedvalues, rng.permutation(len(f))
    assert_allclose(fit(NonnegSplineSpectrum(f[order], power[order])).psd(f), psd, rtol=1e-4)
    assert_allclose(fit(NonnegSplineSpectrum(f * unit, power / unit)).fittedvalues * unit, psd, rtol=0.02)
    for printed in f.round(1), (f * 1.001).astype(np.float32):
        assert_allclose(fit(NonnegSplineSpectrum(printed, power)).fittedvalues, psd, rtol=0.12)
