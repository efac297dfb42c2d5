"""Welch's estimates with peaks and tones: the peaks are not noise, and every band keeps its power."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from benchmarks.accuracy import gaussian_series
from statsmodels_nnspline import NonnegSplineSpectrum
from tests.samples import text


def tone(frequency, count, amplitude=1.0):
    return amplitude * np.sin(2 * np.pi * frequency * np.arange(count) + 1)


def seasonal(seed):
    """Forty years of months, with five seasonal harmonics whose amplitudes wander."""
    rng = np.random.default_rng(seed)
    amplitudes = 4 + 0.05 * rng.normal(size=(5, 480)).cumsum(axis=1)
    series = rng.normal(size=480) + sum(tone(k / 12, 480, each) for k, each in enumerate(amplitudes, 1))
    return signal.welch(series, nperseg=128)


def over_the_sum(results, f, power, low, high):
    inside = (f > low) & (f < high)
    return results.band_power(f[inside][0] - f[1] / 2, f[inside][-1] + f[1] / 2) / (power[inside].sum() * f[1])


@pytest.mark.parametrize("dof", [2, 12])
@pytest.mark.parametrize("seed", range(3))
def test_a_comb_of_peaks_is_not_taken_for_noise(seed, dof):
    f, power = seasonal(seed)
    results = NonnegSplineSpectrum(f, power, dof=dof).fit()
    assert_allclose(np.log(results.psd((np.arange(1, 5) + 0.5) / 12) / 2), 0, atol=np.log(2))
    for k in range(1, 6):
        assert over_the_sum(results, f, power, (k - 0.5) / 12, (k + 0.5) / 12) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("dof", [2, 12])
def test_a_straight_line_through_a_comb_is_a_misfit(dof):
    assert len(NonnegSplineSpectrum(*seasonal(0), dof=dof, lines=False).fit(lam=1e12).misfits) >= 5


def test_no_estimate_has_fewer_than_two_degrees_of_freedom():
    power = np.random.default_rng(0).gamma(0.4, size=500)
    assert NonnegSplineSpectrum(np.arange(1, 501), power).fit()._record.dof == 2


def test_a_stated_dof_is_lowered_only_as_far_as_overlap_explains():
    noise = np.random.default_rng(0).normal(size=8192)
    overlapped = NonnegSplineSpectrum(*signal.welch(noise, nperseg=512, noverlap=448), dof=242).fit()
    assert overlapped._record.dof == pytest.approx(64, rel=0.3)  # Welch's formula gives 64 for these 121 segments.
    assert "if segments overlap" in text(overlapped)
    overstated = NonnegSplineSpectrum(*signal.welch(noise[:1024], nperseg=256), dof=400).fit()
    assert overstated._record.dof == 40
    assert "as few as overlapping segments can explain" in text(overstated)
    assert text(overstated).count("scatter ") + text(overstated).count("scatters less") == 1


@pytest.mark.parametrize("window", ["hann", "blackmanharris"])
@pytest.mark.parametrize(("steps", "decibels"), [(7, 10), (8, 25), (10, 40), (30, 70)])
def test_a_tone_keeps_its_power_beside_a_stronger_one(window, steps, decibels):
    first, second = 100.3 / 512, (100.3 + steps) / 512
    noise = 1e-4 * np.random.default_rng(0).normal(size=8192)
    series = noise + tone(first, 8192) + tone(second, 8192, 10 ** (-decibels / 20))
    results = NonnegSplineSpectrum(*signal.welch(series, window=window, nperseg=512)).fit()
    assert results.band_power(second - 3.5 / 512, second + 5 / 512) == pytest.approx(0.5 * 10 ** (-decibels / 10), 0.1)
    assert results.band_power(first - 5 / 512, first + 3.5 / 512) == pytest.approx(0.5, 0.1)


@pytest.mark.parametrize("segments", [8, 200])
def test_a_slope_beside_a_strong_tone_is_not_masked(segments):
    def level(f):
        return 1 / (1 + (f / 0.3) ** 12) + 1e-4

    count = 256 * segments
    series = gaussian_series(level, count, np.random.default_rng(0)) + tone(0.333, count, 8)
    results = NonnegSplineSpectrum(*signal.welch(series)).fit()
    f = np.linspace(0.05, 0.48, 50)
    assert_allclose(np.log(results.psd(f) / (2 * level(f))), 0, atol=0.5)
    assert_allclose(results.lines, [[0.333, 32]], rtol=0.02)


@pytest.mark.parametrize("share", [0.5, 2])
def test_the_check_finds_a_line_with_the_wrong_power(share):
    series = np.random.default_rng(0).normal(size=16_384) + tone(0.2, 16_384, 3) + tone(0.23, 16_384, 30)
    model = NonnegSplineSpectrum(*signal.welch(series, nperseg=1024))
    results = model.fit()
    assert results.misfits.empty
    record = results._record
    record.lines[0, 1] *= share
    ((start, end, *_),) = model._observations.check_saved(results._space, record).misfits
    assert 0.19 < start / 2 < 0.2 < end / 2 < 0.21


def test_whitening_removes_a_line_that_stands_for_two_tones():
    count = 2**15
    series = np.random.default_rng(0).normal(size=count) + tone(0.2, count, 30) + tone(0.2008, count, 20)
    results = NonnegSplineSpectrum(*signal.welch(series, nperseg=512)).fit()
    assert len(results.lines) == 1
    assert results.whiten(series)[512:-512].std() == pytest.approx(1, abs=0.05)


GRIDS = {
    "even": np.linspace(0, 100, 513),
    "logarithmic": np.geomspace(0.01, 100, 400),
    "coarse": np.geomspace(0.01, 100, 25),
    "random": np.sort(np.random.default_rng(0).uniform(0.01, 100, 300)),
}
MODELS = {
    "power laws": lambda f: 1 / (f + 0.01) ** 3 + 1e-3 / (1 + (f / 10) ** 2) + 1e-9,
    "a resonance": lambda f: 1 / ((1 - (f / 20) ** 2) ** 2 + (0.02 * f / 20) ** 2),
    "a band": lambda f: np.exp(-((f - 40) ** 2) / 200) + 1e-6,
}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("name", MODELS)
def test_a_spectrum_without_noise_is_followed(name, grid):
    f = GRIDS[grid]
    results = NonnegSplineSpectrum(f, MODELS[name](f)).fit()
    assert_allclose(10 * np.log10(results.psd(f) / MODELS[name](f)), 0, atol=1)


LOBES = {
    "sinc": lambda f: np.sinc(f / 0.0513) ** 2,
    "an FIR filter": lambda f: np.abs(signal.freqz(signal.firwin(63, 0.2), 1, f, fs=1)[1]) ** 2,
    "an elliptic filter": lambda f: np.abs(signal.freqz(*signal.ellip(6, 1, 60, 0.2), f, fs=1)[1]) ** 2,
    "an echo": lambda f: np.abs(1 + 0.7 * np.exp(-100j * np.pi * f)) ** 2,
}


@pytest.mark.parametrize("name", LOBES)
def test_the_lobes_of_a_filter_are_not_noise(name):
    f = np.linspace(0, 0.49, 513)
    results = NonnegSplineSpectrum(f, LOBES[name](f)).fit()
    assert_allclose(10 * np.log10(results.psd(f) / LOBES[name](f)), 0, atol=1)
    assert results.misfits.empty


def test_spurs_without_noise_do_not_make_the_curve_ring():
    f, between = np.geomspace(1, 1e6, 301), np.geomspace(1, 1e6, 20_000)
    power = (1 / f**2 + 1e-9) * np.where(np.arange(301) % 70 == 35, 300, 1)
    results = NonnegSplineSpectrum(f, power).fit()
    assert np.min(results.psd(between) / (1 / between**2 + 1e-9)) > 0.8


def test_the_curve_has_no_holes_under_a_dense_comb():
    rng = np.random.default_rng(0)
    series = rng.normal(size=2**15) + sum(tone(0.0113 * k, 2**15, 10 ** rng.uniform(-0.5, 1)) for k in range(1, 41))
    results = NonnegSplineSpectrum(*signal.welch(series, nperseg=512)).fit()
    assert results.psd(np.linspace(0.01, 0.49, 5000)).min() > 2 / 4


def test_a_peak_has_its_width_at_half_height():
    f = np.linspace(0, 100, 2001)
    power = 1 + 100 / (1 + ((f - 30) / 1.5) ** 2) + 10 * np.exp(-((f - 70) ** 2) / (2 * 3**2))
    peaks = NonnegSplineSpectrum(f, power).fit().peaks()
    assert_allclose(peaks["width"], [2 * 1.5, 3 * np.sqrt(8 * np.log(2))], rtol=0.03)


def test_ripples_far_below_the_power_are_no_peaks():
    f = np.linspace(0, 100, 2001)
    power = np.exp(-((f - 10) ** 2) / 4) + 1e-10 * (1.5 + np.sin(f / 4)) + 1e-5 * np.exp(-((f - 50) ** 2) / 4)
    assert_allclose(NonnegSplineSpectrum(f, power).fit().peaks()["frequency"], [10, 50], atol=0.05)


def test_rounding_does_not_switch_the_tapers_far_below_an_oversampled_band():
    rng = np.random.default_rng(0)
    series = sum(tone(f, 16_384, rng.normal()) for f in np.linspace(0.002, 0.02, 900))
    results = NonnegSplineSpectrum.from_series(series).fit()
    assert np.all(np.diff(results.psd(np.linspace(0.1, 0.49, 500))) < 0)


def test_a_band_beyond_a_cropped_fit_warns():
    f, power = signal.welch(np.random.default_rng(0).normal(size=4096), 200)
    whole = NonnegSplineSpectrum(f[1:], power[1:], fs=200).fit()
    assert whole.band_power(0, 500) == whole.band_power()
    kept = (f > 5) & (f < 40)
    cropped = NonnegSplineSpectrum(f[kept], power[kept], fs=200).fit()
    assert cropped.band_power(5, 40) == cropped.band_power()
    for ask in (
        lambda: cropped.band_power(30, 80),
        lambda: cropped.moment(2, 0, 20),
        lambda: cropped.get_prediction([10, 30, 80], which="integral"),
    ):
        with pytest.warns(UserWarning, match="beyond the fitted frequencies"):
            ask()


def test_named_columns_that_would_be_many_short_trials_warn():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 16))).add_prefix("channel ")
    with pytest.warns(UserWarning, match="300 trials of 16 values.*columns have names"):
        NonnegSplineSpectrum.from_trials(frame)
    with warnings.catch_warnings(action="error"):
        NonnegSplineSpectrum.from_trials(frame.T)
        NonnegSplineSpectrum.from_trials(frame.set_axis(np.arange(16).astype(str), axis=1))


def test_chains_that_are_stuck_apart_warn():
    chains = np.random.default_rng(0).normal(size=(4, 500)) + np.array([[-2], [-2], [2], [2]])
    with pytest.warns(UserWarning, match="means held 8[01]% of the variance"):
        results = NonnegSplineSpectrum.from_trials(chains).fit()
    assert "Markov chain" in text(results)


def test_a_line_is_drawn_at_the_height_of_its_ordinates():
    f, power = signal.welch(np.random.default_rng(0).normal(size=8192) + tone(0.2, 8192, 100))
    ax = NonnegSplineSpectrum(f, power).fit().plot(db=True).axes[0]
    (tip,) = (line for line in ax.lines if line.get_label() == "line")
    assert tip.get_ydata()[0] == pytest.approx(10 * np.log10(power.max()), abs=2)
    assert ax.get_ylim()[1] > tip.get_ydata()[0]
