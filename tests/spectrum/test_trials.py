"""One spectrum from several trials."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, linalg, signal
from statsmodels.tools.sm_exceptions import ValueWarning

from benchmarks.spectrum_options import GRID, TRUTHS, agreement
from benchmarks.spectrum_options import simulate as simulate_with
from statsmodels_nnspline import NonnegSplineSpectrum, fit_many
from statsmodels_nnspline._spectrum.series.batches import Batch, window_of
from statsmodels_nnspline._spectrum.series.tapers import TAPERS, Periodograms

from_trials = NonnegSplineSpectrum.from_trials
BROAD, STEEP = TRUTHS["broad peak"], TRUTHS["steep"]
RAGGED = [40, 64, 64, 100, 171, 256, 256, 300, 333, 400]


def simulate(truth, lengths, seed=0):
    return simulate_with(truth, lengths, np.random.default_rng(seed))


def with_hum(trials, frequency, amplitude, drift=0.0):
    rng = np.random.default_rng(1)
    turns = [(frequency + drift * rng.normal()) * np.arange(len(x)) + rng.uniform() for x in trials]
    return [x + amplitude * np.sin(2 * np.pi * each) for x, each in zip(trials, turns, strict=True)]


def test_the_spectrum_agrees_with_the_mean_of_scipys_periodograms():
    trials = np.array(simulate(BROAD, [256] * 200))
    results = from_trials(trials, fs=100).fit()
    freqs, power = signal.periodogram(trials, 100, "hann")
    assert np.std(np.log(results.psd(freqs) / power.mean(axis=0))[2:-1]) < 0.09
    assert agreement(results, lambda f: BROAD(f / 100) / 100, 100 * GRID)["error"] < 0.1
    assert results.band_power() == pytest.approx(trials.var(axis=1).mean(), rel=0.02)
    assert results.misfits.empty
    assert "200 of 256 values" in str(results.summary())


def test_order_container_means_units_and_direction_do_not_matter():
    trials = with_hum(simulate(BROAD, RAGGED), 0.3, 2)
    copies, results = [x.copy() for x in trials], from_trials(trials).fit()
    assert_array_equal(from_trials(pd.Series(x) for x in trials[::-1]).fit().params, results.params)
    with pytest.warns(UserWarning, match="means held"):
        other = from_trials([1e5 * (x[::-1] + number) for number, x in enumerate(trials)], fs=10).fit()
    assert_allclose(other.psd(10 * GRID), 1e9 * results.psd(GRID), rtol=1e-3)
    assert_allclose(other.lines, results.lines * [10, 1e10], rtol=1e-4)
    assert_array_equal(np.concatenate(trials), np.concatenate(copies))
    rows = np.array(simulate(BROAD, [64] * 5))
    assert_array_equal(from_trials(pd.DataFrame(rows)).fit().params, from_trials(rows.tolist()).fit().params)


def test_one_trial_is_a_series_and_a_short_second_one_changes_little():
    series, short = simulate(BROAD, [2000, 16])
    expected = NonnegSplineSpectrum.from_series(series).fit().psd(GRID)
    assert_allclose(from_trials([series]).fit().psd(GRID), expected, rtol=1e-6)
    assert_allclose(from_trials([series, short]).fit().psd(GRID), expected, rtol=0.08)


@pytest.mark.parametrize("lengths", [[256] * 30, RAGGED, [5000] + [20] * 100])
def test_a_steep_spectrum_does_not_leak_even_from_short_trials(lengths):
    assert agreement(from_trials(simulate(STEEP, lengths)).fit(), STEEP, GRID)["error"] < 0.8


def test_random_walks_keep_their_variance():
    walks = np.random.default_rng(0).normal(size=(200, 100)).cumsum(axis=1)
    with pytest.warns(UserWarning, match="means held"):
        results = from_trials(walks).fit()
    assert results.band_power() == pytest.approx(walks.var(axis=1).mean(), rel=0.12)
    assert results.exponent(0.03, 0.15) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("lengths", "drift"), [([250] * 60, 0), (RAGGED * 3, 0), ([500] * 60, 1e-4)])
def test_hum_of_any_phase_is_a_line_and_leaves_no_skirt(lengths, drift):
    results = from_trials(with_hum(with_hum(simulate(BROAD, lengths), 0.2013, 30, drift), 0.4026, 1)).fit()
    assert_allclose(results.lines["frequency"], [0.2013, 0.4026], atol=1e-4)
    assert_allclose(results.lines["power"], [450, 0.5], rtol=0.1)
    assert_allclose(results.psd(GRID), BROAD(GRID), rtol=0.2)
    assert results.misfits.empty


@pytest.mark.parametrize("lengths", [[2000] + [100] * 50, [5000] + [20] * 300])
def test_one_long_trial_among_short_ones_gives_no_false_lines_and_standard_residuals(lengths):
    for seed in range(5):
        results = from_trials(simulate(TRUTHS["red"], lengths, seed)).fit()
        assert results.lines.empty
    assert results.band_power() == pytest.approx(1 / (1 - 0.9**2), rel=0.2)
    residuals = max((line.get_ydata() for line in results.plot_residuals().axes[0].lines), key=len)
    assert np.std(residuals) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("lengths", "frequencies", "amplitude"),
    [([5000] + [20] * 100, [0.01], 10), ([2000] + [100] * 30, [0.2, 0.207], 10), ([600] + [250] * 100, [0.4], 0.2)],
    ids=["too slow for the short trials", "too close for them", "too weak for the long one"],
)
def test_lines_are_measured_by_the_trials_that_resolve_them(lengths, frequencies, amplitude):
    trials = simulate(BROAD, lengths)
    for frequency in frequencies:
        trials = with_hum(trials, frequency, amplitude)
    results = from_trials(trials).fit()
    assert_allclose(results.lines["frequency"], frequencies, atol=2e-4)
    assert_allclose(results.lines["power"], amplitude**2 / 2, rtol=0.15)
    assert_allclose(results.psd(GRID), BROAD(GRID), rtol=0.25)


def test_a_frame_with_time_on_its_rows_gives_a_warning():
    rows = np.random.default_rng(0).normal(size=(30, 20))
    for times in pd.to_timedelta(np.arange(30), "ms"), np.arange(30) / 250:
        with pytest.warns(ValueWarning, match=r"30 trials of 20 values.*trials\.T"):
            from_trials(pd.DataFrame(rows, times))
        from_trials(pd.DataFrame(rows, times).T)
        from_trials(pd.DataFrame(rows, times, times[:20]))


def test_a_low_narrow_peak_is_no_line():
    def truth(f):
        return 1 + 2 * np.exp(-0.5 * ((f - 0.2) * 128) ** 2)

    assert all(from_trials(simulate(truth, [128] * 20, seed)).fit().lines.empty for seed in range(4))


def test_the_expected_periodograms_match_dense_quadratic_forms():
    count, covariance = 21, 0.8 ** np.arange(21) * np.cos(np.arange(21))
    centring = np.eye(count) - 1 / count
    matrix = centring @ linalg.toeplitz(covariance) @ centring
    expected = Periodograms(Batch(np.zeros((1, count)), np.ones(count, bool), np.ones(count), "")).expected(covariance)
    cosines = fft.dct(np.eye(count), norm="ortho", axis=0)
    squares = np.diag(cosines @ matrix @ cosines.T)
    assert_allclose(expected[0, 2:-2], np.convolve(squares[1:], [0.5, 1, 0.5], "valid"))
    for row, window in zip(expected[1:], TAPERS, strict=True):
        taper = window_of(window, count, True)
        waves = taper * np.exp(1j * np.pi * np.outer(np.arange(count + 1), np.arange(count)) / count)
        assert_allclose(row, 2 * np.diag(waves @ matrix @ waves.conj().T).real / (taper @ taper))


@pytest.mark.parametrize("name", ["red", "broad peak", "steep"])
def test_the_intervals_of_many_short_trials_allow_for_blur(name):
    fits = [from_trials(simulate(TRUTHS[name], [32] * 2000, seed)).fit() for seed in range(3)]
    blurred = GRID[GRID < 0.25]
    assert np.mean([agreement(results, TRUTHS[name], blurred)["coverage"] for results in fits]) > 0.85


def test_trials_that_differ_in_level_count_for_less():
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(60, 256)) * np.exp(rng.normal(size=(60, 1)))
    results, variances = from_trials(trials).fit(), trials.var(axis=1)
    error = results.get_prediction([0, 0.5], which="integral").se_mean[0]
    assert error == pytest.approx(variances.std() / np.sqrt(60), rel=0.25)
    assert results._record.dof == pytest.approx(2 * variances.sum() ** 2 / (variances @ variances), rel=0.25)
    assert "differ in level" in str(results.summary())


def test_trials_take_the_options_of_a_series():
    rows = np.array(simulate(BROAD, [256] * 20))
    plain = from_trials(rows, 250).fit()
    sloped = from_trials(rows + 0.1 * np.arange(256), 250, detrend="linear").fit()
    assert_allclose(sloped.psd(250 * GRID[GRID > 0.02]), plain.psd(250 * GRID[GRID > 0.02]), rtol=0.03)
    assert_allclose(from_trials(rows + np.arange(256), 250, detrend=signal.detrend).fit().params, sloped.params, 1e-4)
    frame = pd.DataFrame(rows, columns=pd.to_timedelta(4 * np.arange(256), "ms"))
    for indexed in frame, [row for _, row in frame.iterrows()]:
        assert_allclose(from_trials(indexed, "index").fit().params, plain.params, rtol=1e-6)
    for nfft in 128, 512:
        expected = signal.periodogram(rows, 250, "hamming", nfft)[1].mean(axis=0)
        assert_allclose(from_trials(rows, 250, window="hamming", nfft=nfft).endog, expected, atol=1e-12)


def test_trials_may_have_gaps():
    rows = np.array(with_hum(simulate(BROAD, [400] * 20), 0.3, 2))
    rows[::2, 150:200] = rows[1::2, 77::100] = np.nan
    results = from_trials(rows, missing="drop").fit()
    assert_allclose(results.lines, [[0.3, 2]], rtol=0.05)
    assert_allclose(results.psd(GRID), BROAD(GRID), rtol=0.15)
    assert "30 of 150 to 400 values" in str(results.summary())
    assert "7460 of its 8000 values" in str(results.summary())


def test_trends_give_a_warning_with_a_cure_for_trials():
    with pytest.warns(ValueWarning, match="detrend to each trial"):
        from_trials(np.random.default_rng(0).normal(size=(5, 200)) + np.arange(200)).fit()


@pytest.mark.parametrize("loss", ["likelihood", "squares"])
def test_a_result_is_saved_plotted_drawn_and_fitted_in_a_batch(loss):
    model = from_trials(with_hum(simulate(BROAD, RAGGED), 0.3, 1), 2, loss=loss, exclude=[(0.8, 0.85)])
    (results,) = fit_many([model])
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == str(results.summary())
    assert_array_equal(loaded.model.fit(solver="banded").params, results.params)
    loaded.plot_residuals()
    loaded.remove_data()
    assert len(pickle.dumps(loaded)) < len(pickle.dumps(results)) - 8 * sum(RAGGED)
    assert loaded.draws(1, 0)[0].band_power() == results.draws(1, 0)[0].band_power()
    assert loaded.llf == results.llf
    loaded.plot()


NOISE = np.random.default_rng(0).normal(size=(3, 40))


@pytest.mark.parametrize(
    ("trials", "options", "message"),
    [
        (NOISE[0], {}, "use from_series"),
        (NOISE.T, {}, r"trials\[0\] has only 3 values.*transpose"),
        ([], {}, "trials is empty"),
        (3.0, {}, "rows of an array"),
        (pd.Series(NOISE.ravel()).groupby(np.arange(120) // 40), {}, "for a groupby"),
        ({"a": NOISE[0]}, {}, "not a dict"),
        ([NOISE[0], np.ones(40)], {}, r"trials\[1\] is constant"),
        ([NOISE[0], np.r_[NOISE[1], np.nan]], {}, r"trials\[1\] has NaN"),
        (np.ma.masked_greater(NOISE, 1), {}, "cut the trial at its gaps"),
        ([pd.Series(NOISE[0], np.r_[:20, 30:50])], {}, "gaps in its index"),
        (NOISE * 1j, {}, "complex"),
        (np.stack([NOISE, NOISE]), {}, "one-dimensional"),
        (NOISE * 1e200, {}, "rescale"),
        (NOISE, {"fs": 0}, "fs must be"),
        (NOISE, {"dof": 6}, "dof does not apply"),
        ([NOISE[0], NOISE[1, :30]], {"window": np.ones(40)}, "window must have"),
        ([pd.Series(NOISE[0], step * np.arange(40)) for step in (1, 2)], {"fs": "index"}, "different sampling rates"),
    ],
)
def test_bad_input_is_refused(trials, options, message):
    with pytest.raises(ValueError, match=message):
        from_trials(trials, **options)


def test_a_rhythm_that_waxes_and_wanes_gets_the_error_of_its_epochs():
    rng = np.random.default_rng(0)
    rhythm = signal.lfilter([0.1], [1, -2 * 0.97 * np.cos(np.pi / 10), 0.97**2], rng.normal(size=(120, 900)))[:, 500:]
    epochs = rhythm * rng.lognormal(0, 0.5, (120, 1)) + rng.normal(size=(120, 400))
    f, power = signal.periodogram(epochs, fs=200)
    by_epoch = power[:, (f >= 8) & (f < 13)].sum(axis=1) * f[1]
    bands = NonnegSplineSpectrum.from_trials(epochs, fs=200).fit().get_prediction([8, 13, 16, 24], which="integral")
    assert bands.se_mean[0] == pytest.approx(by_epoch.std() / np.sqrt(120), rel=0.25)
    assert bands.se_mean[2] < 0.05 * bands.predicted_mean[2]  # The quiet band above has 1,920 ordinates.
