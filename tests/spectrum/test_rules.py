"""The two rules, over SciPy's settings: power is conserved, and noise shows lines only as often as promised."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from statsmodels_nnspline import NonnegSplineSpectrum

COLOURS = {"white": [1], "red": [1, -0.9], "blue": [1, 0.9], "peaked": [1, -1.5, 0.85], "sharp": [1, -0.6, 0.96]}
SETTINGS = {
    "window": ["hann", "hamming", "blackman", "boxcar", ("tukey", 0.25), "flattop"],
    "nperseg": [256, 512, 2048, 8192],
    "overlap": [0, 0.5, 0.75, 0.9],
    "average": ["mean", "median"],
    "padding": [1, 1, 2, 4],
    "band": [(0, 500), (0, 100), (5, 200), (150, 500)],
    "colour": ["white", "red", "blue", "peaked"],
    "states_dof": [False, True],
    "states_fs": [False, True],
}


def noise(colour, rng, count=8192):
    return signal.lfilter([1], COLOURS[colour], rng.normal(size=count + 500))[500:]


def welch(rng, window, nperseg, overlap, average, padding, band, colour, states_dof, states_fs):
    """With the dof that counting segments gives, which overlap and medians make far too high."""
    noverlap = int(overlap * nperseg)
    f, power = signal.welch(noise(colour, rng), 1000, window, nperseg, noverlap, padding * nperseg, average=average)
    kept, segments = (f >= band[0]) & (f <= band[1]), (8192 - noverlap) // (nperseg - noverlap)
    return NonnegSplineSpectrum(
        f[kept], power[kept], dof=2 * segments if states_dof else 2, fs=1000 if states_fs else None
    )


def multitaper(series, half_width=4):
    tapers = signal.windows.dpss(len(series), half_width, 2 * half_width - 1)
    return np.fft.rfftfreq(len(series)), 2 * np.mean(np.abs(np.fft.rfft(tapers * series)) ** 2, axis=0)


def lomb_scargle(rng, freqs):
    times = np.sort(rng.uniform(0, 1000, 500))
    return freqs, signal.lombscargle(times, rng.normal(size=500), 2 * np.pi * freqs)


def lines_of(model):
    return model._observations.whittle_data.lines


@given(st.integers(0, 2**32), st.fixed_dictionaries({key: st.sampled_from(each) for key, each in SETTINGS.items()}))
def test_power_is_conserved(seed, settings):
    model = welch(np.random.default_rng(seed), **settings)
    results, f, power = model.fit(solver="banded"), model.exog[:, 0], model.endog
    for part in np.array_split(np.arange(2 * settings["padding"], len(f) - 2 * settings["padding"]), 2):
        fitted = results.psd(f[part])
        independent = fitted.sum() ** 2 / (fitted @ fitted) / settings["padding"] / 4
        error = 1 / np.sqrt(independent * 8192 / settings["nperseg"])
        held = results.band_power(f[part[0]], f[part[-1]]) / np.sum(
            (power[part][1:] + power[part][:-1]) / 2 * (f[1] - f[0])
        )
        assert abs(np.log(held)) < 0.08 + 1.5 * error


def test_noise_rarely_shows_a_line_under_any_settings():
    rng = np.random.default_rng(0)
    draws = [{key: each[rng.integers(len(each))] for key, each in SETTINGS.items()} for _ in range(800)]
    assert sum(len(lines_of(welch(rng, **settings))) > 0 for settings in draws) <= 16


OTHER_INPUT = {
    "multitaper": lambda rng: NonnegSplineSpectrum(*multitaper(noise("peaked", rng, 1024))),
    "by period": lambda rng: NonnegSplineSpectrum(*lomb_scargle(rng, 1 / np.linspace(4, 200, 2000))),
    "by log frequency": lambda rng: NonnegSplineSpectrum(*lomb_scargle(rng, np.geomspace(0.002, 0.25, 3000))),
    "a random walk": lambda rng: NonnegSplineSpectrum.from_series(rng.normal(size=512).cumsum()),
    "a resonance": lambda rng: NonnegSplineSpectrum.from_series(noise("sharp", rng, 1024)),
    "scattered gaps": lambda rng: NonnegSplineSpectrum.from_series(
        np.where(rng.random(512) < 0.1, np.nan, noise("red", rng, 512)), missing="drop"
    ),
}


@pytest.mark.parametrize("name", OTHER_INPUT)
def test_other_noise_rarely_shows_a_line(name):
    rng = np.random.default_rng(0)
    assert sum(len(lines_of(OTHER_INPUT[name](rng))) > 0 for _ in range(100)) <= 3


@pytest.mark.parametrize(
    ("make", "level"),
    [
        (lambda rng: welch(rng, "hann", 256, 0.9, "mean", 1, (0, 500), "white", True, True), 0.002),
        (lambda rng: welch(rng, "hann", 256, 0.75, "median", 1, (0, 500), "white", True, True), 0.002),
        (lambda rng: NonnegSplineSpectrum(*multitaper(rng.normal(size=1024))), 2),
        (OTHER_INPUT["by period"], 1),
        (OTHER_INPUT["by log frequency"], 1),
    ],
)
def test_intervals_cover_a_flat_spectrum(make, level):
    rng, covered = np.random.default_rng(0), []
    for _ in range(25):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            results = make(rng).fit(solver="banded")
        low, high = results.get_prediction(np.linspace(*results.knots[[0, -1]], 50)).conf_int().T
        covered.append((low <= level) & (level <= high))
    assert np.mean(covered) >= 0.88


@pytest.mark.parametrize("half_width", [1, 2, 4])
def test_a_peak_wider_than_the_main_lobe_is_no_line(half_width):
    f = np.fft.rfftfreq(60_000, 1 / 250)
    level = 1 / (f + 1) + 3 / (1 + ((f - 11.2) / (0.5 * half_width)) ** 2)
    series = np.fft.irfft(np.fft.rfft(np.random.default_rng(0).normal(size=60_000)) * np.sqrt(125 * level))
    freqs, power = signal.welch(series, 250, nperseg=500)
    results = NonnegSplineSpectrum(freqs, power).fit()
    assert results.lines.empty
    assert results.band_power(6.25, 16.25) == pytest.approx(power[13:33].sum() / 2, rel=0.08)
    humming = signal.welch(series + 0.25 * np.sin(2 * np.pi * 50.2 * np.arange(60_000) / 250), 250, nperseg=500)
    assert NonnegSplineSpectrum(*humming).fit().lines["frequency"].tolist() == [pytest.approx(50.2, abs=0.3)]


@pytest.mark.parametrize("dof", [2, 480])
def test_a_spectrums_own_detail_is_not_taken_for_noise(dof):
    f = np.fft.rfftfreq(48_000, 1 / 200)
    level = (1 + 30 / (1 + (f - 10) ** 2) + 0.4 * np.sin(f / 2)) / (1 + f) / (1 + (f / 55) ** 16) + 1e-5
    series = np.fft.irfft(np.fft.rfft(np.random.default_rng(0).normal(size=48_000)) * np.sqrt(100 * level))
    freqs, power = signal.welch(series, 200, nperseg=400)
    results = NonnegSplineSpectrum(freqs, power, dof=dof).fit()
    for band in np.split(np.arange(10, 190), 9):
        assert results.psd(freqs[band]).sum() == pytest.approx(power[band].sum(), rel=0.08)


@pytest.mark.parametrize("width", [0.0, 0.45])
def test_a_peak_a_little_wider_than_the_main_lobe_is_no_line(width):
    f, rng = np.fft.rfftfreq(60_000, 1 / 100), np.random.default_rng(0)
    peak = 1 / (1 + ((f - 20.1) / width) ** 2) if width else 0
    series = np.fft.irfft(np.fft.rfft(rng.normal(size=60_000)) * np.sqrt(1 + 12 * peak))
    series += 0.7 * (not width) * np.sin(2 * np.pi * 0.201 * np.arange(60_000))
    results = NonnegSplineSpectrum(*signal.welch(series, 100, nperseg=144, nfft=200)).fit()
    assert len(results.lines) == (not width)


def test_a_slope_beside_a_weak_line_is_not_masked_as_its_skirt():
    f, rng = np.arange(1, 201) / 2, np.random.default_rng(0)
    level = np.exp(-np.clip(f - 45, 0, 25) / 4 - 0.4 * np.exp(-(((f - 66) / 3) ** 2)))
    power = level * rng.gamma(2000, 1 / 2000, len(f)) * np.where(f == 58, 6, 1)
    results = NonnegSplineSpectrum(f, power, dof=4000).fit()
    assert results.lines["frequency"].to_numpy() == pytest.approx([58], abs=0.2)
    assert results.psd(f) == pytest.approx(level, rel=0.12)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_slow_cycles_keep_the_series_variance(seed):
    t, rng = np.arange(400), np.random.default_rng(seed)
    slow = sum(size * np.sin(2 * np.pi * (k * t / 400 + rng.random())) for k, size in enumerate([2, 2, 3, 2, 1], 1))
    series = slow + signal.lfilter([0.3], [1, -0.9], rng.normal(size=400))
    results = NonnegSplineSpectrum.from_series(series, window="boxcar", lines=False).fit()
    assert results.band_power() == pytest.approx(series.var(), rel=0.12)
