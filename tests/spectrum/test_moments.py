"""Spectral moments and the exponent of a power law."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, signal

from statsmodels_nnspline import NonnegSplineSpectrum
from tests.spectrum.test_trials import BROAD, simulate, with_hum


@pytest.fixture(scope="module")
def results():
    return NonnegSplineSpectrum.from_series(with_hum(simulate(BROAD, [1024]), 0.3, 2)[0], fs=4).fit()


def by_quadrature(results, k, low, high):
    spline, cells = results.spline, np.unique(results.knots.clip(low, high))
    return sum(integrate.quad(lambda f: f**k * spline(f), a, b, epsabs=0, epsrel=1e-11)[0] for a, b in pairwise(cells))


@pytest.mark.parametrize(
    ("k", "low"), [(0, 0), (2, 0), (20, 0), (0.5, 0), (-0.5, 0), (-1, 1e-4), (-20, 0.01), (1, 1.5)]
)
def test_a_moment_is_the_integral_plus_the_lines(results, k, low):
    ((frequency, power),) = results.lines.to_numpy()
    expected = by_quadrature(results, k, low, 1.9) + (low < frequency) * frequency**k * power
    assert results.moment(k, low, 1.9) == pytest.approx(expected, rel=1e-9)


def test_the_moment_of_order_zero_is_the_power(results):
    for band in (), (-1, 0.7), (1.1, np.inf), (1, 1), (0, 0):
        assert results.moment(0, *band) == pytest.approx(results.band_power(*band), rel=1e-12)


def test_a_two_sided_moment_keeps_the_sign_of_the_frequency():
    real, imaginary = simulate(BROAD, [512, 512])
    series = signal.lfilter([1], [1, 0.7j], real + 1j * imaginary)
    results = NonnegSplineSpectrum(*signal.periodogram(series, return_onesided=False), lines=False).fit()
    assert results.moment(1) == pytest.approx(by_quadrature(results, 1, -1, 1))
    assert results.moment(1) < 0
    assert results.moment(-1, high=-0.1) == pytest.approx(by_quadrature(results, -1, -1, -0.1))
    with pytest.raises(ValueError, match="not whole"):
        results.moment(0.5)


def test_the_exponent_is_a_least_squares_slope_in_log_frequency(results):
    edges = np.linspace(np.log(0.01), np.log(2), 100_001)
    logs = (edges[1:] + edges[:-1]) / 2
    assert results.exponent(0.01, 2) == pytest.approx(-np.polyfit(logs, np.log(results.psd(np.exp(logs))), 1)[0])


def test_pink_noise_has_the_exponent_one_and_draws_give_its_error():
    results = NonnegSplineSpectrum.from_series(simulate(lambda f: 1 / (f + 1e-5), [8192])[0]).fit()
    drawn = [draw.exponent(0.005, 0.4) for draw in results.draws(40, 0)]
    assert 0.005 < np.std(drawn) < 0.05
    assert results.exponent(0.005, 0.4) == pytest.approx(1, abs=3 * np.std(drawn))


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("moment", (-1,), "infinite.*pass a low above 0"),
        ("moment", (21,), "k must lie between"),
        ("moment", ("2",), "k must be a number"),
        ("moment", (1, 1, 0.5), "low must not exceed high"),
        ("moment", (1, 3, 4), "outside the fitted band"),
        ("exponent", (0, 1), "low must be a number above 0"),
        ("exponent", (1, 1), "low must be below high"),
        ("exponent", (1, 2.1), "must lie in the fitted band"),
    ],
)
def test_bad_arguments_are_refused(results, method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(results, method)(*arguments)


def test_a_spectrum_without_a_log_has_no_exponent():
    freqs = np.linspace(0, 1, 50)
    results = NonnegSplineSpectrum(freqs, 1.0 * (freqs < 0.3), loss="squares").fit(method="unconstrained")
    with pytest.raises(ValueError, match="reaches zero"):
        results.exponent(0.1, 1)
