"""Series as they come: bursts, close and slow tones, gaps and indexes; and the way back to a series."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSplineSpectrum
from statsmodels_nnspline._spectrum import description
from statsmodels_nnspline._spectrum.lines import sinusoids
from tests.spectrum.test_model import AR2, F, decibel_error, filtered, true_psd

TIME, WHITE = np.arange(2048), np.random.default_rng(0).normal(size=2048)
HUM = filtered(AR2, 2048) + 4 * np.sin(2 * np.pi * 0.3123 * TIME)


def tones(cycles, amplitudes):
    return np.array(amplitudes) @ np.sin(2 * np.pi * np.outer(cycles, TIME) / 2048 + np.arange(len(cycles))[:, None])


def text(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("start", [0, 150, 900, 1750])
@pytest.mark.parametrize("colour", [[1], [1, -1.6, 0.8]])
def test_a_burst_keeps_its_power(colour, start):
    series = WHITE.copy()
    series[start : start + 290] += 10 * filtered(colour, 290, seed=1)
    results = NonnegSplineSpectrum.from_series(series).fit()
    assert results.band_power() == pytest.approx(series.var(), rel=0.2)
    assert "Window: reflected" in text(results)


def test_a_fit_that_misses_the_variance_warns():
    with pytest.warns(ValueWarning, match="of the series' variance"):
        results = NonnegSplineSpectrum.from_series(WHITE * np.where(TIME < 200, 10, 1), window="hann").fit()
    assert "of the series' variance" in text(results)


@pytest.mark.parametrize(
    ("cycles", "amplitudes"),
    [
        ([300.3, 302.3], [1, 1]),
        ([300, 302], [3, 0.5]),
        ([500.5, 502.4, 505.1], [1, 2, 1]),
        ([2.3], [1]),
        ([3.0], [1]),
        ([3.7, 400.2], [2, 1]),
    ],
)
def test_close_and_slow_tones(cycles, amplitudes):
    results = NonnegSplineSpectrum.from_series(tones(cycles, amplitudes) + 0.2 * WHITE, fs=2048).fit()
    assert_allclose(results.lines, np.column_stack([cycles, np.square(amplitudes) / 2]), rtol=0.08)
    assert decibel_error(results.psd(2048 * F), 0.08 / 2048) < 0.5


def test_many_harmonics_and_their_limit(monkeypatch):
    time = np.arange(16_384)
    series = np.sin(np.outer(time, 2 * np.pi * 0.00193 * np.arange(1, 251)) + np.arange(250) ** 2).sum(axis=1)
    series += np.random.default_rng(0).normal(size=len(time))
    results = NonnegSplineSpectrum.from_series(series).fit()
    assert (len(results.lines), decibel_error(results.psd(F), 2) < 0.5) == (250, True)
    for module in sinusoids, description:
        monkeypatch.setattr(module, "MOST_LINES", 2)
    assert "limit of 2 lines" in text(
        NonnegSplineSpectrum.from_series(tones([99, 300, 700], [1, 1, 0.3]) + WHITE).fit()
    )


def test_a_carrier_at_zero():
    series = 2 + WHITE[:1024] + 1j * WHITE[1024:]
    for window in "boxcar", "hann":
        results = NonnegSplineSpectrum(
            *signal.periodogram(series, 1, window, detrend=False, return_onesided=False)
        ).fit()
        assert_allclose(results.lines, [[0, 4]], atol=0.3)


@pytest.mark.parametrize("spoil", [np.sqrt, lambda power: 10 * np.log10(power) + 90])
def test_amplitudes_and_decibels_are_warned_of(spoil):
    f, power = signal.periodogram(filtered(AR2, 2048))
    with pytest.warns(ValueWarning, match="amplitudes or decibels"):
        NonnegSplineSpectrum(f[1:], spoil(power[1:])).fit()


def test_a_number_is_a_kaiser_window():
    assert_allclose(
        NonnegSplineSpectrum.from_series(HUM, window=8.0).endog,
        signal.periodogram(HUM, window=signal.get_window(8.0, 2048))[1],
        atol=1e-9,
    )


@pytest.mark.parametrize(
    "is_missing",
    [
        np.random.default_rng(0).random(2048) < 0.15,
        abs(TIME - 700) < 200,
        TIME % 400 > 340,
        (TIME < 50) | (TIME % 97 == 0),
    ],
)
def test_gaps(is_missing):
    results = NonnegSplineSpectrum.from_series(np.where(is_missing, np.nan, HUM), missing="drop").fit()
    assert_allclose(results.lines, [[0.3123, 8]], rtol=0.04)
    assert decibel_error(results.psd(F), true_psd(AR2)) < 0.7
    assert f"{np.sum(~is_missing)} of its 2048 values" in text(results)
    assert pickle.loads(pickle.dumps(results)).model.fit().cost == pytest.approx(results.cost)


def test_the_rate_from_an_index():
    series = pd.Series(HUM, pd.date_range("2024", periods=2048, freq="4ms"))
    assert NonnegSplineSpectrum.from_series(series, fs="index").fs == pytest.approx(250)
    assert NonnegSplineSpectrum.from_series(series.set_axis(TIME / 12), fs="index").fs == pytest.approx(12)
    assert "index was ignored" in text(NonnegSplineSpectrum.from_series(series).fit())
    assert "index was ignored" not in text(NonnegSplineSpectrum.from_series(series, fs=1.0).fit())
    gappy = NonnegSplineSpectrum.from_series(series.drop(series.index[500:600]), fs="index", missing="drop").fit()
    assert gappy.lines["frequency"].tolist() == [pytest.approx(250 * 0.3123, rel=1e-4)]
    for bad, message in (series.set_axis(TIME + 0.2 * WHITE.clip(-1, 1)), "evenly increasing"), (HUM, "needs a Series"):
        with pytest.raises(ValueError, match=message):
            NonnegSplineSpectrum.from_series(bad, fs="index")


def test_a_simulated_series_has_the_fitted_autocovariance():
    results = NonnegSplineSpectrum.from_series(HUM, fs=50).fit()
    series = results.simulate(200_000, rng=0)
    assert_allclose(
        [np.mean(series[lag:] * series[: len(series) - lag]) for lag in range(6)],
        results.autocovariance(range(6)),
        atol=0.04,
    )
    assert_allclose(results.simulate(9, np.random.default_rng(1)), results.simulate(9, 1))
    turning = signal.lfilter([1], [1, -0.8j], WHITE[:1024] + 1j * WHITE[1024:])
    two_sided = NonnegSplineSpectrum(*signal.periodogram(turning, return_onesided=False)).fit()
    series = two_sided.simulate(100_000, rng=0)
    assert np.mean(series[1:] * series[:-1].conj()) == pytest.approx(two_sided.autocovariance(1), abs=0.15)
    assert np.var(two_sided.whiten(turning)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("series", [HUM, filtered(np.poly([0.9] * 3), 2048)])
@pytest.mark.filterwarnings("ignore:The spectrum holds")
def test_a_whitened_series_is_white(series):
    white = NonnegSplineSpectrum.from_series(series, fs=50).fit().whiten(pd.Series(series, TIME + 5))
    assert white.var() == pytest.approx(1, abs=0.1)
    assert np.abs([white.autocorr(lag) for lag in range(1, 20)]).max() < 0.08
    assert (white.index[0], white.abs().max() < 6) == (5, True)


@pytest.mark.parametrize("days", ["Mon Tue Wed Thu Fri", "Mon Tue Wed Thu Fri Sat", "Mon Tue Wed Fri"])
def test_days_off_are_gaps_when_the_rate_is_that_of_the_index(days):
    index = pd.bdate_range("2015", periods=600, freq="C", weekmask=days)
    series = pd.Series(WHITE[:600] + 2 * np.sin(2 * np.pi * (index - index[0]).days / 30), index)
    lines = NonnegSplineSpectrum.from_series(series, fs="index", missing="drop").fit().lines
    assert 1 / lines["frequency"][lines["power"].idxmax()] / 86_400 == pytest.approx(30, rel=0.01)


@pytest.mark.parametrize("length", [1, 3, 9])
def test_a_scrap_between_gaps_does_not_leak(length):
    sos = signal.butter(4, 0.1, output="sos")
    series = signal.sosfilt(sos, WHITE) + 1e-3 * np.random.default_rng(1).normal(size=2048)
    series[500:540] = series[540 + length : 600] = np.nan
    results = NonnegSplineSpectrum.from_series(series, missing="drop").fit()
    assert results.psd(0.45) == pytest.approx(2e-6, rel=0.4)
    assert "1948 of its 2048 values" in text(results)


@pytest.mark.parametrize("beside", [0, 0.3, 0.6])
def test_a_tone_at_the_nyquist_of_an_odd_periodogram_is_counted_once(beside):
    series = WHITE[:1001] + 2 * np.cos((np.pi - 2 * np.pi * beside / 1001) * np.arange(1001))
    results = NonnegSplineSpectrum(*signal.periodogram(series), fs=1).fit()
    assert results.band_power() == pytest.approx(series.var(), rel=0.05)


def test_whitening_takes_out_the_trend_that_the_fit_did():
    series = WHITE + 0.02 * TIME
    results = NonnegSplineSpectrum.from_series(series, detrend="linear").fit()
    assert results.whiten(series).var() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("series", [HUM, WHITE], ids=["hum", "none"])
def test_a_line_that_is_kept_in_the_curve_is_noted(series):
    notes = text(NonnegSplineSpectrum.from_series(series, lines=False).fit())
    assert ("looks like a line" in notes) == ("The peak at 0.312" in notes) == (series is HUM)


@pytest.mark.parametrize(
    "is_missing", [TIME % 7 > 4, np.random.default_rng(0).random(2048) < 0.3], ids=["weekends", "random"]
)
def test_many_short_gaps_cut_no_notches_into_white_noise(is_missing):
    errors = []
    for seed in range(1, 7):
        series = np.where(is_missing, np.nan, np.random.default_rng(seed).normal(size=2048))
        results = NonnegSplineSpectrum.from_series(series, missing="drop").fit()
        errors.append(10 * np.log10(results.psd(F) / 2))
    assert np.mean(np.square(errors)) < 0.7
