from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from statsmodels_nnspline import NonnegSplineSpectrum
from statsmodels_nnspline._spectrum.ordinates import separation
from statsmodels_nnspline._spectrum.ordinates.noise import measure_scatter


def ar2(count, seed):
    return signal.lfilter([1], [1, -0.75, 0.5], np.random.default_rng(seed).normal(size=count + 100))[100:]


def from_series(values):
    observations = NonnegSplineSpectrum.from_series(values, window=("tukey", 0.2))._observations
    return replace(observations.whittle_data, lines=observations.whittle_data.lines * [1, observations.units.y])


def from_ordinates(values, **options):
    freqs, power = signal.periodogram(values, **options)
    return separation.from_ordinates(freqs, power, np.full(len(freqs), 2.0), 0.01)


@pytest.mark.parametrize("reader", [from_series, from_ordinates])
@pytest.mark.parametrize("count", [64, 1024])
def test_noise_rarely_shows_a_line(reader, count):
    assert np.mean([len(reader(ar2(count, seed)).lines) > 0 for seed in range(200)]) <= 0.03


@pytest.mark.parametrize("reader", [from_series, from_ordinates, lambda values: from_ordinates(values, window="hann")])
def test_lines_of_very_different_strength_are_all_found(reader):
    lines = np.array([[0.05031, 300.0], [0.25, 3.0], [0.41234, 0.5]])
    waves = np.sqrt(2 * lines[:, 1]) @ np.cos(2 * np.pi * np.outer(lines[:, 0], np.arange(4096)) + 1)
    found = reader(waves + ar2(4096, 0)).lines
    np.testing.assert_allclose(found[:, 0], lines[:, 0], atol=0.3 / 4096)
    np.testing.assert_allclose(found[:, 1], lines[:, 1], rtol=0.12)


@pytest.mark.parametrize(
    ("options", "inflation"), [({}, 1), ({"window": "hann"}, 35 / 18), ({"nfft": 4 * 8192}, 4), ({"nfft": 16384}, 2)]
)
def test_correlation_is_measured(options, inflation):
    scatter = measure_scatter(signal.periodogram(ar2(8192, 1), **options)[1][1:-1], 2)
    assert (scatter.inflation, scatter.dof) == (pytest.approx(inflation, rel=0.25), None)


def test_an_understated_dof_is_measured():
    power = signal.welch(ar2(40 * 1024, 2), window="boxcar", nperseg=1024, noverlap=0)[1][1:-1]
    assert measure_scatter(power, 2).dof == pytest.approx(80, rel=0.25)
    assert measure_scatter(power, 80).dof is None
