"""Bands that are left out of the fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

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
