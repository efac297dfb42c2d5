"""Grids as they are printed and rebinned, the ends of a record, heavy tails, weak peaks and calendars."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from benchmarks.accuracy import gaussian_series
from statsmodels_nnspline import NonnegSplineSpectrum
from statsmodels_nnspline._spectrum.ordinates.frequencies import even_grid
from tests.samples import text


def rhythm(f):
    return 6 / (f + 1) + 6 / (1 + ((f - 11) / 0.9) ** 2)


def eeg(size, fs, rng):
    return gaussian_series(lambda cycles: fs / 2 * rhythm(fs * cycles), size, rng)


def covers(results, band, truth):
    ((low, high),) = results.get_prediction(band, which="integral").conf_int()
    return low <= truth <= high


HUMMING = eeg(40_000, 200, np.random.default_rng(0)) + np.sin(2 * np.pi * 30.1 * np.arange(40_000) / 200)
FREQS, POWER = signal.welch(HUMMING, 200, nperseg=768)


@pytest.mark.parametrize(
    ("freqs", "kept"),
    [(FREQS.round(1), FREQS > -1), (FREQS.astype(np.float32), FREQS > -1), (FREQS.round(2), abs(FREQS - 60) > 3)],
    ids=["printed", "single precision", "printed, with a hole"],
)
def test_a_grid_that_is_even_up_to_rounding_is_even(freqs, kept):
    exact, results = NonnegSplineSpectrum(FREQS, POWER).fit(), NonnegSplineSpectrum(freqs[kept], POWER[kept]).fit()
    assert_allclose(even_grid(freqs[kept].astype(float)).freqs, FREQS[kept], atol=0.005)
    assert results.band_power(8, 14) == pytest.approx(exact.band_power(8, 14), rel=0.01)
    assert_allclose(results.lines, exact.lines, rtol=0.02)
    assert len(exact.lines) == 1


@pytest.mark.parametrize("decibels", [0, 0.2, 1])
def test_low_scatter_on_a_log_grid_is_averaging(decibels):
    f = np.geomspace(1, 1e6, 500)
    truth = 1e-4 / f**3 + 1e-11 / (1 + (f / 3e4) ** 2) + 1e-15
    results = NonnegSplineSpectrum(f, truth * 10 ** (decibels / 10 * np.random.default_rng(0).normal(size=500))).fit()
    assert np.abs(10 * np.log10(results.psd(f) / truth)).max() < 0.5 + decibels
    assert even_grid(f) is None


@pytest.mark.parametrize("seed", range(3))
def test_the_dof_of_a_rebinned_spectrum_grow_with_its_bins(seed):
    f, firsts = np.arange(1.0, 30_001), np.unique(np.round(1.035 ** np.arange(299)).astype(int)) - 1
    power, sizes = (
        (1 + 90 / (1 + (f / 70) ** 2)) * np.random.default_rng(seed).gamma(5, 0.2, len(f)),
        np.diff(firsts, append=len(f)),
    )
    model = NonnegSplineSpectrum(*(np.add.reduceat(each, firsts) / sizes for each in (f, power)), dof=10)
    results = model.fit()
    assert results.lines.empty
    assert results.misfits.empty
    assert "as after rebinning" in text(results)
    assert np.median(2 * results._data.whittle_data.shapes[:-1] / (10 * sizes[:-1])) == pytest.approx(1, abs=0.45)


def test_random_walks_come_out_level():
    f, rng = np.linspace(0.03, 0.47, 50), np.random.default_rng(3)
    for _ in range(15):
        results = NonnegSplineSpectrum.from_series(np.cumsum(rng.normal(size=800))).fit(solver="banded")
        assert abs(np.mean(10 * np.log10(results.psd(f) * 2 * np.sin(np.pi * f) ** 2))) < 0.8


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("delay", [0, 15])
def test_a_ring_down_at_either_end_keeps_its_power(delay, direction):
    time = np.maximum(np.arange(1500) - delay, 0)
    series = np.exp(-time / 120) * np.sin(0.5 * time) + 1e-3 * np.random.default_rng(0).normal(size=1500)
    assert NonnegSplineSpectrum.from_series(series[::direction]).fit().band_power() == pytest.approx(
        series.var(), rel=0.2
    )


def test_a_series_that_is_mostly_a_trend_warns():
    series = np.arange(500) + np.random.default_rng(0).normal(size=500)
    with pytest.warns(UserWarning, match="detrend='linear'"):
        NonnegSplineSpectrum.from_series(series).fit()


def test_the_error_of_the_total_power_follows_the_fourth_moment():
    rng = np.random.default_rng(0)
    for series in rng.normal(size=8000), (rng.random(8000) < 0.1) * rng.exponential(size=8000):
        results = NonnegSplineSpectrum.from_series(series).fit()
        error = np.std((series - series.mean()) ** 2) / np.sqrt(8000)
        assert results.get_prediction([0, 0.5], which="integral").se_mean == pytest.approx(error, rel=0.4)
    assert "heavier tails" in text(results)
    assert "assume a Gaussian process" in text(NonnegSplineSpectrum(*signal.periodogram(series)).fit())


def test_volatility_that_clusters_is_covered():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(25):
        log_variance = signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.normal(size=2200))[200:] * 0.8
        series = np.exp((log_variance - 0.32) / 2) * rng.normal(size=2000)
        covered += covers(NonnegSplineSpectrum.from_series(series).fit(solver="banded"), [0, 0.5], 1)
    assert covered >= 20


def test_a_weak_peak_comes_out_alike_at_any_rate():
    rng, f = np.random.default_rng(0), np.linspace(9, 13, 2001)
    truth, records = 4 * rhythm(f).mean(), [eeg(4096, 1024, rng) for _ in range(16)]
    fast = [NonnegSplineSpectrum.from_series(each, 1024).fit(solver="banded") for each in records]
    slow = [NonnegSplineSpectrum.from_series(signal.resample(each, 512), 128).fit(solver="banded") for each in records]
    at_fast, at_slow = (np.mean([results.band_power(9, 13) for results in fits]) for fits in (fast, slow))
    assert at_fast == pytest.approx(truth, rel=0.2)
    assert at_slow == pytest.approx(at_fast, rel=0.15)
    assert sum(covers(results, [9, 13], truth) for results in fast) >= 12


@pytest.mark.parametrize(
    ("index", "absent"),
    [
        (pd.bdate_range("2021-03-01", periods=600), [77, 300, 301]),
        (pd.date_range("1960", periods=600, freq="ME"), range(200, 340)),
        (pd.date_range("1960", periods=600, freq="BMS"), range(200, 340)),
        (pd.period_range("1850", periods=600, freq="Q"), range(100, 290)),
        (pd.date_range("2021", periods=600, freq="D", tz="Europe/Paris"), range(250, 270)),
    ],
    ids=["business days", "month ends", "business months", "quarters", "daylight saving"],
)
def test_a_time_index_is_counted_in_its_own_unit(index, absent):
    values = 3 * np.sin(2 * np.pi * 0.13 * np.arange(600)) + np.random.default_rng(0).normal(size=600)
    results = NonnegSplineSpectrum.from_series(pd.Series(values, index).drop(index[absent]), fs=1, missing="drop").fit()
    assert f"{600 - len(absent)} of its 600 values" in text(results)
    assert results.lines["frequency"].tolist() == [pytest.approx(0.13, abs=1e-4)]


def test_daily_values_across_daylight_saving_have_the_rate_of_a_day():
    series = pd.Series(HUMMING[:400], pd.date_range("2021", periods=400, tz="America/New_York"))
    assert NonnegSplineSpectrum.from_series(series, fs="index").fs == pytest.approx(1 / 86_400)


@pytest.mark.parametrize("nfft", [1001, 1024, 2000])
def test_padding_leaves_the_default_fit_alone(nfft):
    walk = np.random.default_rng(2).normal(size=1000).cumsum()
    padded, plain = (NonnegSplineSpectrum.from_series(walk, nfft=each).fit() for each in (nfft, None))
    assert padded.band_power() == pytest.approx(plain.band_power(), rel=0.01)
