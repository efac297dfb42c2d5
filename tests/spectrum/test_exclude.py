"""Bands that are left out of the fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, signal, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from benchmarks.spectrum_options import GRID, TRUTHS, agreement
from statsmodels_nnspline import NonnegSplineSpectrum, from_state
from tests.spectrum.test_trials import BROAD, simulate, with_hum

SERIES = simulate(BROAD, [8192])[0]
FREQS, POWER = signal.periodogram(SERIES)
MAKERS = {
    "periodogram": lambda x, **options: NonnegSplineSpectrum(*signal.welch(x, nperseg=1024), dof=28, **options),
    "series": NonnegSplineSpectrum.from_series,
    "padded series": lambda x, **options: NonnegSplineSpectrum.from_series(x, 1, "hann", 20_000, **options),
    "trials": lambda x, **options: NonnegSplineSpectrum.from_trials(x.reshape(16, -1), **options),
}


def relative_errors(results, f):
    prediction = results.get_prediction(f)
    return prediction.se_mean / prediction.predicted_mean


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_notch_is_bridged_with_wider_intervals(make):
    notched = signal.filtfilt(*signal.iirnotch(0.3, 60, fs=1), SERIES)
    results = make(notched, exclude=[(0.28, 0.32)]).fit()
    assert make(notched).fit().psd(0.3) < BROAD(0.3) / 3
    assert_allclose(results.psd(GRID), BROAD(GRID), rtol=0.2)
    assert relative_errors(results, 0.3) > 1.5 * relative_errors(make(SERIES).fit(), 0.3)
    assert results.misfits.empty
    assert results.lines.empty
    assert results.power_share == pytest.approx(1, abs=0.05)
    assert "Excluded from the fit and the check: 0.28 to 0.32" in str(results.summary())


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_bands_at_both_ends_are_held_level_and_give_no_note_on_power(make):
    filtered = signal.sosfilt(signal.butter(10, [0.1, 0.4], "band", fs=1, output="sos"), SERIES)
    results = make(filtered, exclude=[(0.385, None), (0, 0.115)]).fit()
    with pytest.warns(ValueWarning, match="0 to 0.115, 0.385 to 0.5"):
        assert results.band_power() > 1.25 * filtered.var()
    assert "do not rely" not in str(results.summary())
    assert results.misfits.empty
    assert results.psd(0.0) == pytest.approx(results.psd(0.11), rel=0.1)
    assert relative_errors(results, [0, 0.5]).min() > 3 * relative_errors(results, 0.25)
    assert agreement(results, BROAD, GRID[(GRID > 0.12) & (GRID < 0.38)])["error"] < 0.4


@pytest.mark.parametrize("name", ["series", "trials"])
def test_a_line_in_a_band_is_not_reported_and_does_not_leak(name):
    (series,) = with_hum(with_hum([SERIES], 0.3003, 100), 0.41, 1)
    results = MAKERS[name](series, exclude=(0.299, 0.301)).fit()
    assert_allclose(results.lines, [[0.41, 0.5]], rtol=0.1)
    assert_allclose(results.psd(GRID), BROAD(GRID), rtol=0.15)
    assert results.misfits.empty
    assert "do not rely" not in str(results.summary())


@pytest.mark.parametrize(
    ("window", "bands"),
    [("boxcar", [(0.29, 0.31)]), ("boxcar", [(0.1, 0.12)]), ("boxcar", [(0.25, None)]), ("hann", [(0.3, 0.3006)])],
)
def test_a_line_in_a_periodogram_leaves_no_skirt_whatever_is_excluded(window, bands):
    (series,) = with_hum([SERIES], 0.30035, 30 if window == "boxcar" else 3000)
    results = NonnegSplineSpectrum(*signal.periodogram(series, window=window), exclude=bands).fit()
    f = np.linspace(0.01, 0.4 if bands[0][1] else 0.25, 500)
    assert_allclose(results.psd(f), BROAD(f), rtol=0.25)
    assert len(results.lines) == (bands[0][0] == 0.1)
    assert results.power_share == pytest.approx(1, abs=0.05)


def test_a_band_without_noise_does_not_stop_a_line_from_being_unmixed():
    power = np.where(FREQS > 0.4, 1.0, signal.periodogram(with_hum([SERIES], 0.30035, 30)[0])[1])
    results = NonnegSplineSpectrum(FREQS, power, exclude=[(0.29, 0.31), (0.4, None)]).fit()
    assert results.psd(0.3) == pytest.approx(BROAD(0.3), rel=0.25)


@pytest.mark.parametrize("is_one_sided", [True, False])
def test_power_may_be_nan_only_in_a_band(is_one_sided):
    freqs, power = signal.periodogram(SERIES[:1000], return_onesided=is_one_sided)
    holed = np.where(np.abs(np.abs(freqs) - 0.2) < 0.02, np.nan, power)
    results, expected = (NonnegSplineSpectrum(freqs, each, exclude=[(0.18, 0.22)]).fit() for each in (holed, power))
    assert_allclose(results.params, expected.params)
    assert (results.llf, results.power_share) == pytest.approx((expected.llf, expected.power_share))
    assert (np.isnan(results.resid) == np.isnan(holed)).all()
    loaded = from_state(results.to_state())
    assert "nan" not in str(loaded.summary())
    assert np.isfinite(loaded.plot().axes[0].get_ylim()).all()
    for exclude in None, [(0.19, 0.22)]:
        with pytest.raises(ValueError, match=r"power has NaN.*exclude"):
            NonnegSplineSpectrum(freqs, holed, exclude=exclude)


@pytest.mark.parametrize("loss", ["likelihood", "squares"])
def test_the_excluded_ordinates_have_no_effect(loss):
    bands, is_in = [(0.1, 0.15), (0.45, 0.5)], ((FREQS >= 0.1) & (FREQS <= 0.15)) | (FREQS >= 0.45)
    first, second = (
        NonnegSplineSpectrum(FREQS, np.where(is_in, fill, POWER), loss=loss, exclude=bands).fit() for fill in (0, 1e20)
    )
    assert_allclose(first.params, second.params)
    assert_allclose(first.bse, second.bse)
    assert (first.llf, first.power_share) == (second.llf, second.power_share)
    assert first.misfits.equals(second.misfits)
    assert first.nobs == np.sum(~is_in)


@pytest.mark.parametrize(("band", "last"), [((0, 0.1), FREQS[-2]), ((0.25, 0.5), FREQS[FREQS < 0.25][-1])])
def test_a_band_at_an_end_does_not_move_nyquist(band, last):
    assert NonnegSplineSpectrum(FREQS, POWER, exclude=band).fit()._fitted_ordinates()[0][-1] == pytest.approx(last)


def test_the_likelihood_is_that_of_the_ordinates_outside_the_band():
    dof = 10 + np.arange(200) % 2
    power = BROAD(GRID) * np.random.default_rng(0).chisquare(dof) / dof
    results = NonnegSplineSpectrum(GRID, power, dof=dof, fs=1, exclude=[(0.2, 0.3)]).fit()
    kept = (GRID < 0.2) | (GRID > 0.3)
    expected = dof / 2 * stats.expon.logpdf(power, scale=results.psd(GRID))
    assert results.llf == pytest.approx(expected[kept].sum())


def test_the_intervals_allow_for_a_power_law_that_goes_on_in_an_end_band():
    truth = TRUTHS["red"]
    results = NonnegSplineSpectrum.from_series(simulate(truth, [8192])[0], exclude=[(0, 0.05)]).fit()
    assert agreement(results, truth, np.linspace(0.005, 0.05, 20))["coverage"] > 0.9


def test_what_rests_on_an_end_band_warns_and_has_an_interval_that_holds_a_power_law():
    truth = TRUTHS["red"]
    fitted = NonnegSplineSpectrum.from_series(simulate(truth, [8192])[0], exclude=[(None, 0.08)]).fit()
    results = from_state(fitted.to_state())
    with pytest.warns(ValueWarning, match="An integral may come mostly"):
        ((lower, upper),) = results.get_prediction([0, 0.5], which="integral").conf_int()
    assert lower < integrate.quad(truth, 0, 0.5)[0] < upper
    for method, arguments in {
        "band_power": (),
        "moment": (-1, 0.01),
        "autocovariance": (0,),
        "exponent": (0.07, 0.3),
    }.items():
        with pytest.warns(ValueWarning, match=r"excluded end of the frequencies \(0 to 0.08\)"):
            getattr(results, method)(*arguments)
    assert "The total power may come mostly" in str(results.summary())

    # Any warning from here on would fail the test.
    results.band_power(0.08), results.moment(2), results.exponent(0.08, 0.3), results.draws(1, 0)[0].band_power()


def test_a_band_that_leaves_only_zero_frequency_is_an_end_and_a_middle_one_is_not():
    results = NonnegSplineSpectrum(FREQS, POWER, exclude=[(1e-5, 0.02), (0.2, 0.3)]).fit()
    assert results.band_power(0.2, 0.3) == pytest.approx(integrate.quad(BROAD, 0.2, 0.3)[0], rel=0.2)
    assert "may come mostly" not in str(results.summary())
    with pytest.warns(ValueWarning, match="0 to 0.02"):
        results.band_power(0, 0.02)


def test_a_misfit_outside_the_bands_is_still_found():
    power = POWER * np.where(np.abs(FREQS - 0.4) < 0.004, 10, 1)
    misfits = NonnegSplineSpectrum(FREQS, power, lines=False, exclude=[(0.2, 0.25)]).fit(edf=6).misfits
    assert ((misfits["start"] < 0.4) & (misfits["end"] > 0.4)).any()


def test_bands_are_sorted_joined_folded_saved_and_plotted():
    two_sided = signal.periodogram(SERIES[:1000], return_onesided=False)
    results = NonnegSplineSpectrum(*two_sided, exclude=[(0.45, np.inf), (-0.2, -0.1), (0.15, 0.25)]).fit()
    loaded = from_state(results.to_state())
    assert loaded.model.exclude == ((0.1, 0.25), (0.45, np.inf))
    for figure in loaded.plot(), loaded.plot_residuals():
        assert sum(patch.get_label() == "excluded" for patch in figure.axes[0].patches) == 2


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        (0.1, "list of pairs"),
        ([0.1, 0.2, 0.3], "list of pairs"),
        ([(0.1, 0.2), (0.3,)], "list of pairs"),
        ([("a", "b")], "exclude holds text"),
        ([(0.2, 0.1)], "low below high"),
        ([(np.nan, 0.1)], "low below high"),
        ([(49, 51)], "check its units"),
        ([(None, None)], "exclude leaves only 0"),
    ],
)
def test_bad_bands_are_refused(exclude, message):
    with pytest.raises(ValueError, match=message):
        NonnegSplineSpectrum.from_series(SERIES[:200], exclude=exclude)
