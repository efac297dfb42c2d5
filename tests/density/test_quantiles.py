import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_nnspline import NonnegSplineDensity

DECILES = np.arange(1, 10) / 10
from_quantiles = NonnegSplineDensity.from_quantiles


@pytest.mark.parametrize("truth", [stats.norm(), stats.gamma(3), stats.norm(170, 7)])
def test_deciles_give_the_distribution_with_its_tails(truth):
    results = from_quantiles(DECILES[::-1], truth.ppf(DECILES[::-1]), 5000).fit()
    levels = np.array([0.02, 0.15, 0.5, 0.85, 0.98])
    assert_allclose(results.cdf(truth.ppf(levels)), levels, atol=0.008)
    # The sample median has the standard error 1 / (2 f sqrt(n)), which smoothing lowers a little.
    error = results.get_prediction([0.5], which="ppf").se_mean[0]
    assert 0.7 < error * 2 * truth.pdf(truth.median()) * np.sqrt(5000) < 1.2


def test_the_levels_0_and_1_close_the_tails():
    levels = np.linspace(0, 1, 6)
    results = from_quantiles(levels, 2 + 3 * levels, 1000).fit()
    assert results.support == (2, 5)
    assert_allclose(results.pdf([2.1, 3.5, 4.9]), 1 / 3, rtol=0.02)


def test_latencies_stay_positive_and_a_given_quantile_has_a_narrow_interval():
    levels, values = [0.5, 0.9, 0.99, 0.999], [12, 45, 210, 900]
    results = pickle.loads(pickle.dumps(from_quantiles(levels, values, 100_000).fit()))
    assert results.support[0] == 0
    assert_allclose(results.ppf(levels), values, rtol=0.02)
    quartile, median = results.get_prediction([0.25, 0.5], which="ppf").conf_int()
    assert np.ptp(median) < 2 < 6 < np.ptp(quartile)
    assert from_quantiles(levels, values, 100, support=(-5, None)).fit().support[0] == -5


def test_ties_become_atoms_which_a_known_mean_counts():
    values = [0, 0, 0, 3, 7, 12, 20, 20, 35]
    results = from_quantiles(DECILES, values, 20_000, mean=13).fit()
    assert_allclose(results.atoms, [[0, 0.3], [20, 0.1]])
    assert_allclose(results.ppf(DECILES), values, atol=0.4)
    assert results.mean() == pytest.approx(13)
    capped = from_quantiles([0.25, 0.5, 0.9, 0.95], [2, 5, 30, 30], 500, support=(0, 30)).fit()
    assert_allclose(capped.atoms, [[30, 0.1]])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([25, 50, 75], [1, 2, 3], 50), {}, "divide percentages"),
        (([0.2, 0.2, 0.7], [1, 2, 3], 50), {}, "more than once"),
        (([0.2, 0.5, 0.7], [3, 2, 1], 50), {}, "values fall"),
        (([0.2, 0.5], [3, 3], 50), {}, "two distinct"),
        (([0.2, 0.5], [1, 2, 3], 50), {}, "same length"),
        (([0.2, 0.5], [1, np.inf], 50), {}, "values has NaN"),
        (([0.2, 0.5], [1, 2], None), {}, "nobs must be"),
        (([0.2, 0.5], [1, 2], 50), {"support": (1.5, None)}, "widen support"),
        (([0.2, 0.5], [1, 2], 50), {"cumulative": True}, "cumulative does not apply"),
    ],
)
def test_bad_quantiles(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        from_quantiles(*arguments, **options)


def test_ties_from_rounding_are_not_atoms():
    levels, truth = np.arange(1, 100) / 100, stats.gamma(9, scale=3)
    results = from_quantiles(levels, truth.ppf(levels).round(), 5000).fit()
    assert results.atoms.empty
    assert_allclose(results.cdf(truth.ppf(levels)), levels, atol=0.005)
