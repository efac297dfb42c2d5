import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, linalg, signal

from statsmodels_nnspline import NonnegSplineSpectrum
from tests import peers
from tests.oracles import is_nonnegative

AR2 = [1, -0.75, 0.5]
F = np.linspace(0.01, 0.49, 200)


def filtered(denominator, count, seed=0):
    return signal.lfilter([1], denominator, np.random.default_rng(seed).normal(size=count + 1000))[1000:]


def true_psd(denominator, f=F):
    return 2 * np.abs(signal.freqz([1], denominator, f, fs=1)[1]) ** 2


def decibel_error(estimate, truth):
    return np.sqrt(np.mean((10 * np.log10(estimate / truth)) ** 2))


SERIES = filtered(AR2, 1024)
FIT = NonnegSplineSpectrum.from_series(SERIES).fit()
HUMMING = NonnegSplineSpectrum.from_series(SERIES + 3 * np.cos(2 * np.pi * 0.3123 * np.arange(1024)), 1.0).fit()


def multitaper(series):
    return np.mean(
        [signal.periodogram(series, window=taper)[1] for taper in signal.windows.dpss(len(series), 4, 7)], axis=0
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: NonnegSplineSpectrum.from_series(SERIES[:-1]),
        lambda: NonnegSplineSpectrum.from_series(SERIES + np.arange(1024), window="hann", nfft=4096, detrend="linear"),
        lambda: NonnegSplineSpectrum(*signal.periodogram(SERIES)),
        lambda: NonnegSplineSpectrum(*signal.periodogram(SERIES[:-1] + 50, detrend=False)),
        lambda: NonnegSplineSpectrum(*signal.periodogram(SERIES, window="hann", nfft=4096)),
        lambda: NonnegSplineSpectrum(*signal.periodogram(SERIES, return_onesided=False)),
        lambda: NonnegSplineSpectrum(*signal.welch(SERIES, nperseg=128), dof=28),
        lambda: NonnegSplineSpectrum(*signal.welch(SERIES, nperseg=256)),
        lambda: NonnegSplineSpectrum(np.fft.rfftfreq(1024), multitaper(SERIES), dof=14),
    ],
)
def test_every_kind_of_periodogram_gives_the_spectrum(make):
    results = make().fit()
    assert decibel_error(results.psd(F), true_psd(AR2)) < 0.7
    assert results.edf < 9
    assert results.lines.empty
    assert max(results.kkt) < 1e-4


def test_the_periodogram_is_scipys():
    options = {"fs": 7.0, "window": ("tukey", 0.3), "nfft": 1501, "detrend": "linear"}
    model = NonnegSplineSpectrum.from_series(SERIES, **options)
    assert_allclose([model.exog[:, 0], model.endog], signal.periodogram(SERIES, **options), atol=1e-12)


@pytest.mark.parametrize(("level", "fs"), [(1e-40, 1e9), (1e20, 1e-6)])
def test_units_do_not_matter(level, fs):
    results = NonnegSplineSpectrum.from_series(SERIES * np.sqrt(level * fs), fs).fit()
    assert_allclose(results.psd(F * fs) / level, FIT.psd(F), rtol=1e-5)
    assert_allclose(results.autocovariance([0, 1, 2]) / (level * fs), FIT.autocovariance([0, 1, 2]), rtol=1e-5)


def test_a_range_of_120_decibels():
    denominator = np.poly([0.95] * 4)
    results = NonnegSplineSpectrum.from_series(filtered(denominator, 4096)).fit()
    assert decibel_error(results.psd(F), true_psd(denominator)) < 0.7
    assert is_nonnegative(results.bernstein)


def test_a_long_series_keeps_low_frequencies_and_a_narrow_resonance():
    count, f = 2**18, np.r_[np.geomspace(1e-4, 0.4, 60), 0.2 + np.linspace(-1e-3, 1e-3, 21)]

    def truth(f):
        return 1 / (f + 1e-6) + 300 / (1 + ((f - 0.2) / 2e-4) ** 2)

    noise = np.fft.rfft(np.random.default_rng(0).normal(size=count))
    results = NonnegSplineSpectrum.from_series(np.fft.irfft(noise * np.sqrt(truth(np.fft.rfftfreq(count)) / 2))).fit()
    assert decibel_error(results.psd(f), truth(f)) < 0.8
    assert results.peaks()["frequency"].tolist() == [pytest.approx(0.2, abs=1e-4)]


def test_log_spaced_bands_and_exact_zeros():
    f = np.geomspace(1e-2, 1e4, 300)
    power = np.random.default_rng(0).gamma(10, 1 / 10, 300) / f**1.5
    assert decibel_error(NonnegSplineSpectrum(f, power, dof=20).fit().psd(f), f**-1.5) < 0.3
    f, power = signal.periodogram(SERIES)
    band = NonnegSplineSpectrum(f[100:300], power[100:300]).fit()
    assert decibel_error(band.psd(f[100:300]), true_psd(AR2, f[100:300])) < 1
    assert np.isnan(band.psd(0.4))
    cut = NonnegSplineSpectrum(f, power * (f < 0.3)).fit()
    assert cut.psd(0.4) < 0.01 * true_psd(AR2, [0.4])
    assert decibel_error(cut.psd(F[:100]), true_psd(AR2, F[:100])) < 2


def test_an_asymmetric_spectrum_keeps_both_sides():
    noise = [1, 1j] @ np.random.default_rng(0).normal(size=(2, 2048))
    series = signal.lfilter([1], [1, -0.8j], noise)
    results = NonnegSplineSpectrum(*signal.periodogram(series, return_onesided=False)).fit()
    assert results.psd(0.25) > 30 * results.psd(-0.25)
    assert results.autocovariance(1) / results.autocovariance(0) == pytest.approx(0.8j, abs=0.05)


def test_least_squares_is_the_papers_problem():
    f, power = signal.periodogram(SERIES[:40], 40)
    results = NonnegSplineSpectrum(f, power, loss="squares", knots="data").fit(0.004)
    assert results.cost == pytest.approx(peers.exact_sdp(f, power, 0.004, 4), rel=1e-5)
    assert "Peak 1" in str(results.summary())


@pytest.mark.parametrize("frequency", [0.25, 0.1237, 0.40015])
def test_a_strong_line_is_measured_and_does_no_harm(frequency):
    series = SERIES + np.sqrt(200 * SERIES.var()) * np.cos(2 * np.pi * frequency * np.arange(1024) + 1)
    results = NonnegSplineSpectrum.from_series(series, 1.0).fit()
    assert_allclose(results.lines, [[frequency, 100 * SERIES.var()]], rtol=0.02)
    assert decibel_error(results.psd(F), FIT.psd(F)) < 0.15
    assert results.power_share == pytest.approx(1, abs=0.02)
    assert NonnegSplineSpectrum.from_series(series, lines=False).fit().lines.empty


def test_real_series():
    sunspots = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"]
    assert 10 < 1 / NonnegSplineSpectrum.from_series(sunspots).fit().peaks()["frequency"][0] < 12
    temperatures = sm.datasets.elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel()
    for model in (
        NonnegSplineSpectrum.from_series(temperatures, 12),
        NonnegSplineSpectrum(*signal.periodogram(temperatures, 12)),
    ):
        assert_allclose(model.fit().lines.nlargest(1, "power"), [[1, 3.8]], rtol=0.01)


def test_band_power_and_autocovariance_agree_with_quadrature():
    ((frequency, power),) = HUMMING.lines.to_numpy()
    assert HUMMING.band_power(0.1, 0.2) == pytest.approx(HUMMING.spline.integrate(0.1, 0.2), rel=1e-12)
    assert HUMMING.band_power(0.3, 9) == pytest.approx(HUMMING.spline.integrate(0.3, 0.5) + power, rel=1e-12)
    for lag in 0, 1, -7, 300:
        smooth = integrate.quad(HUMMING.spline, 0, 0.5, weight="cos", wvar=2 * np.pi * lag, limit=500)[0]
        assert HUMMING.autocovariance(lag) == pytest.approx(
            smooth + power * np.cos(2 * np.pi * frequency * lag), abs=1e-6
        )
    assert linalg.eigvalsh(linalg.toeplitz(HUMMING.autocovariance(np.arange(300)))).min() > 0


def test_lam_is_one_dial():
    assert_allclose(FIT.model.fit(FIT.lam).psd(F), FIT.psd(F), rtol=1e-7)
    assert FIT.model.fit(edf=20).edf == pytest.approx(20, abs=1e-3)
    assert FIT.model.fit(FIT.lam * 1e9).edf == pytest.approx(2, abs=0.1)


def test_intervals_cover_the_truth():
    bands = [
        NonnegSplineSpectrum.from_series(filtered(AR2, 256, seed)).fit().get_prediction(F).conf_int()
        for seed in range(15)
    ]
    assert (
        0.88 < np.mean([(low <= true_psd(AR2)) & (true_psd(AR2) <= high) for low, high in np.swapaxes(bands, 1, 2)]) < 1
    )


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (np.where(np.arange(1024) == 5, np.nan, SERIES), {}, "series has NaN.*gaps"),
        (
            pd.Series(SERIES, pd.date_range("2020", periods=1024)).drop(pd.Timestamp("2020-02-01")),
            {},
            "gaps in its index",
        ),
        (np.ones(64), {}, "series is constant"),
        (np.arange(64), {"detrend": "linear"}, "constant once detrended"),
        (SERIES.reshape(4, -1), {}, "fit_many"),
        (SERIES + 0j, {}, "series is complex"),
        (SERIES[:5], {}, "at least 16"),
        (SERIES, {"fs": 0}, "fs must be"),
        (SERIES, {"window": "square-ish"}, "window"),
        (SERIES, {"detrend": "cubic"}, "detrend"),
        (SERIES, {"false_alarm": 2}, "false_alarm"),
    ],
)
def test_bad_series_are_named(series, options, message):
    with pytest.raises(ValueError, match=message):
        NonnegSplineSpectrum.from_series(series, **options)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f, p: (f, 10 * np.log10(p)), "in dB"),
        (lambda f, p: (f, np.fft.rfft(SERIES)), "power is complex"),
        (lambda f, p: (p, f), "swapped"),
        (lambda f, p: (f, np.stack([p, p])), "fit_many"),
        (lambda f, p: (f[1:], p), "same length"),
        (lambda f, p: (f.round(2), p), "freqs has repeated"),
        (lambda f, p: (f, 0 * p), "power is all zero"),
    ],
)
def test_bad_periodograms_are_named(spoil, message):
    with pytest.raises(ValueError, match=message):
        NonnegSplineSpectrum(*spoil(*signal.periodogram(SERIES + 1, detrend=False)))


@pytest.mark.parametrize("window", [None, "boxcar", "hann"])
def test_a_line_at_nyquist(window):
    series = SERIES + 2 * (-1) ** np.arange(1024)
    model = (
        NonnegSplineSpectrum(*signal.periodogram(series, window=window))
        if window
        else NonnegSplineSpectrum.from_series(series)
    )
    results = model.fit()
    assert_allclose(results.lines, [[0.5, 4]], rtol=0.05)
    assert results.band_power(0, 0.5) == results.band_power()


def test_a_line_in_a_welch_average_of_unstated_dof():
    series = np.random.default_rng(0).normal(size=4096) + 3 * np.sin(2 * np.pi * 0.05 * np.arange(4096))
    results = NonnegSplineSpectrum(*signal.welch(series, 1000)).fit()
    assert_allclose(results.lines, [[50, 4.5]], rtol=0.03)
    assert_allclose(results.psd([40, 60]), 0.002, rtol=0.3)


def test_a_drifting_line_keeps_its_power():
    t = np.arange(2048) / 500
    series = np.random.default_rng(0).normal(size=2048) + 5 * np.sin(2 * np.pi * (50 * t + 0.1 * t**2))
    assert NonnegSplineSpectrum.from_series(series, 500).fit().band_power() == pytest.approx(series.var(), rel=0.25)


@pytest.mark.parametrize("freq", ["MS", "B", "h"])
def test_calendar_steps_are_no_gaps(freq):
    index = pd.DatetimeIndex(list(pd.date_range("2000-01-03", periods=1024, freq=freq)))
    assert_allclose(NonnegSplineSpectrum.from_series(pd.Series(SERIES, index)).endog, FIT.model.endog)
