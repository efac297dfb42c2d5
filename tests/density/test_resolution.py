"""What heaps and coarse bins hide: the sample keeps its size, and the intervals admit what is not known."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSplineDensity
from statsmodels_nnspline._density.dispersion.heaps import without_heaps
from tests.samples import text

BUCKETS = [0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, np.inf]


def error_of_mean(results):
    return results._intervals.mean(False).se_mean[0]


def quantile_limits(results, level):
    return results.get_prediction([level], which="ppf").conf_int()[0]


@pytest.mark.parametrize("size", [3000, 100_000])
@pytest.mark.parametrize("unit", [1, 0.01])
def test_converted_units_keep_the_sample_size(size, unit):
    kilograms = unit * (np.random.default_rng(0).normal(32, 4.5, size).round() * 5 * 0.4536).round()
    results = NonnegSplineDensity.from_samples(kilograms).fit()
    assert "smooths over the heaps" in text(results)
    assert len(results.modes(0.05)) == 1
    assert results.misfits.empty
    assert error_of_mean(results) == pytest.approx(stats.sem(kilograms), rel=0.15)
    assert results.std() == pytest.approx(kilograms.std(), rel=0.02)


def test_heaps_leave_two_modes_apart():
    rng = np.random.default_rng(0)
    ages = np.r_[rng.normal(30, 7, 30_000), rng.normal(62, 8, 20_000)]
    stated = np.where(rng.random(len(ages)) < 0.5, 5 * np.round(ages / 5), ages)
    results = NonnegSplineDensity(*np.histogram(stated, np.arange(-0.5, 101))).fit()
    assert_allclose(results.modes(0.05), [30, 62], atol=1.5)
    assert error_of_mean(results) == pytest.approx(stats.sem(ages), rel=0.15)


def test_whole_numbers_in_bins_of_another_width_have_one_mode():
    counts, edges = np.histogram(np.random.default_rng(1).normal(100, 15, 50_000).round(), 28)
    assert len(NonnegSplineDensity(counts, edges).fit().modes()) == 1


def test_smoothed_counts_keep_their_total():
    counts = np.random.default_rng(0).poisson(np.where(np.arange(60) % 5, 30, 900)).astype(float)
    smoothed = without_heaps(counts, np.arange(61.0))
    assert smoothed.sum() == pytest.approx(counts.sum())
    assert np.std(smoothed[8:50]) < 0.1 * np.std(counts)


def test_an_open_class_follows_the_smoothed_counts():
    truth, ages = stats.gompertz(0.02, scale=17), np.arange(111)
    people = 2e6 * np.diff(truth.cdf(np.arange(112)))
    stated = 0.3 * people + np.bincount(5 * np.round(ages / 5).astype(int), 0.7 * people)
    results = NonnegSplineDensity(np.append(stated[:88], stated[88:].sum()).round(), [*range(89), np.inf]).fit()
    assert results.ppf(0.999) == pytest.approx(truth.ppf(0.999), abs=8)
    assert results.support[1] < 150


@pytest.mark.parametrize("side", [1, -1])
def test_a_crowded_end_bin_is_admitted(side):
    counts, edges = np.array([5000, 0, 0, 0, 0])[::side], side * np.array([0, 4, 10, 20, 50, 100.0])[::side]
    results = NonnegSplineDensity(counts, edges).fit()
    assert_allclose(np.sort(np.abs(quantile_limits(results, 0.5))), [0, 4], atol=0.02)
    assert np.ptp(results.get_prediction([2 * side], which="cdf").conf_int()) > 0.95
    assert "The bins are too coarse" in text(results)
    assert text(pickle.loads(pickle.dumps(results))) == text(results)


def test_one_more_count_hardly_moves_the_estimate():
    medians = [NonnegSplineDensity([6000, k, 0, 2, 40, 500, 700, 90, 3, 0], BUCKETS).fit().median() for k in range(5)]
    assert np.abs(np.diff(np.log(medians))).max() < np.log(1.4)


def test_draws_move_mass_within_a_crowded_bin_and_keep_its_share():
    results = NonnegSplineDensity([700, 150, 80, 40, 20, 10], range(7)).fit()
    draws = results.draws(200, 0)
    assert np.std([draw.cdf(1) for draw in draws]) == pytest.approx(np.sqrt(0.7 * 0.3 / 1000), rel=0.3)
    assert np.std([draw.cdf(0.4) for draw in draws]) > 0.1


def test_an_ordinary_histogram_keeps_narrow_intervals():
    results = NonnegSplineDensity(*np.histogram(np.random.default_rng(0).normal(size=5000), 12)).fit()
    of_sample = 2 * 1.96 * 0.5 / np.sqrt(5000) / stats.norm.pdf(0)
    assert np.ptp(quantile_limits(results, 0.5)) == pytest.approx(of_sample, rel=0.25)
    assert "too coarse" not in text(results)


@pytest.mark.parametrize("bins", [25, 1500])
def test_least_squares_has_the_errors_of_multinomial_counts(bins):
    rng, edges = np.random.default_rng(0), np.linspace(0, 25, bins + 1)
    shares = np.diff(stats.gamma(4).cdf(edges))
    models = [
        NonnegSplineDensity(rng.multinomial(4000, shares / shares.sum()), edges, loss="squares", knots=26)
        for _ in range(60)
    ]
    fits = [model.fit(edf=16, method="unconstrained") for model in models]
    for which, x in ("cdf", [3.0]), ("mean", [4.0]):
        estimates = [results.get_prediction(x, which=which) for results in fits]
        scatter = np.std([each.predicted_mean for each in estimates])
        assert np.mean([each.se_mean for each in estimates]) == pytest.approx(scatter, rel=0.35)
    assert error_of_mean(fits[0]) == pytest.approx(2 / np.sqrt(4000), rel=0.25)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sample_over_very_many_decades_is_fitted_with_a_warning(sign):
    with pytest.warns(ValueWarning, match="orders of magnitude"):
        model = NonnegSplineDensity.from_samples(sign * 10 ** np.random.default_rng(0).normal(-10, 22, 300))
    assert model.fit().cdf(np.inf) == 1


def ages_heaped_on_tens():
    rng = np.random.default_rng(0)
    ages = rng.exponential(35, 100_000)
    ages = ages[ages < 80 * rng.weibull(6, len(ages))]
    return np.where(rng.random(len(ages)) < 0.4, ages.round(-1), ages // 1).astype(int)


@pytest.mark.parametrize("top", [70, 71, 80])
def test_an_open_class_may_start_on_a_heap_or_just_after_it(top):
    results = NonnegSplineDensity(np.bincount(ages_heaped_on_tens().clip(max=top)), [*range(top + 1), np.inf]).fit()
    assert len(results.modes()) == 1
    assert 85 < results.ppf(0.999) < 150


def test_recurring_heaps_are_not_atoms():
    assert NonnegSplineDensity.from_samples(ages_heaped_on_tens() + 1).fit().atoms.empty


def test_a_first_bin_that_goes_on_gently_from_the_next_is_not_crowded():
    results = NonnegSplineDensity(*np.histogram(np.random.default_rng(0).exponential(size=5000), 20, (0, 8))).fit()
    assert "too coarse" not in text(results)
    assert error_of_mean(results) < 1.3 / np.sqrt(5000)


def test_least_squares_keeps_its_errors_when_it_interpolates():
    counts, edges = np.histogram(np.random.default_rng(0).exponential(size=5000), 20, (0, 10))
    assert error_of_mean(NonnegSplineDensity(counts, edges, loss="squares").fit()) < 2 / np.sqrt(5000)


@pytest.mark.parametrize("shape", [None, "unimodal"])
def test_draws_under_constraints_on_the_slope_keep_the_counts(shape):
    """Without a shape, this table is held to the slopes of its bins. The share over an edge is a binomial one."""
    edges = [0, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, np.inf]
    counts = np.array([519991, 1496664, 979717, 305824, 751390, 714367, 84014, 51588, 85779, 10316, 346, 4])
    res = NonnegSplineDensity(counts, edges, shape=shape).fit()
    assert shape or "held to rise and fall" in str(res.summary())
    shares = [draw.sf(0.25) for draw in res.draws(20, rng=0)]
    assert np.abs(np.array(shares) - counts[6:].sum() / counts.sum()).max() < 0.005


def test_a_few_tall_spikes_are_not_taken_for_sums_of_weights():
    """Weights would imply a sample with fewer values than there are occupied bins."""
    counts = np.random.default_rng(0).poisson(4, 50)
    counts[[11, 22, 27, 28, 30, 33]] += [60, 90, 300, 700, 450, 500]
    counts[::3] += 15
    results = NonnegSplineDensity(counts, np.arange(51)).fit()
    assert "smoothed as a sample" not in text(results)
    assert np.ptp(quantile_limits(results, 0.5)) < 2


def test_a_large_cohort_in_a_life_table_is_not_a_heap():
    counts = [251, 51, 41, 37, 130, 301, 313, 374, 340, 595, 1009, 1508, 2320, 3797, 6639, 8143, 10103, 14057, 38968]
    results = NonnegSplineDensity(counts, np.r_[0, 1, 5:90:5, np.inf]).fit()
    assert results.misfits.empty
    assert results.ppf(0.9999) < 110
