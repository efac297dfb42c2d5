"""The width of each kind of interval, against a value that owes nothing to this package."""

import csv
import io

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum
from statsmodels_nnspline._density.tails import HAZARDS, Tail, upper_tail

STRAIGHT = 1e12  # Under this lam, a curve is a straight line.
Z = stats.norm.isf(0.025)


def summary_row(results, name):
    """The estimate, its standard error, and half the width of its interval in standard normal quantiles."""
    rows = csv.reader(io.StringIO(results.summary().as_csv()))
    _, estimate, error, interval = next(row for row in rows if row[0].startswith(name))
    low, high = map(float, interval.strip("[]").split(","))
    return float(estimate), float(error), (high - low) / 2 / Z


def half_widths(prediction):
    return np.diff(prediction.conf_int())[:, 0] / 2


@pytest.fixture(scope="module")
def line():
    x = np.linspace(0, 10, 7)
    y = 50 + 2 * x + np.random.default_rng(0).normal(size=7)
    return NonnegSpline(y, x).fit(STRAIGHT), sm.OLS(y, sm.add_constant(x)).fit()


@pytest.mark.parametrize(
    ("options", "x", "contrast"),
    [({}, [3.0], [1, 3]), ({"der": 1}, [3.0], [0, 1]), ({"which": "integral"}, [2.0, 6.0], [4, 16])],
    ids=["value", "slope", "area"],
)
def test_a_line_has_the_intervals_of_ols(line, options, x, contrast):
    results, ols = line
    assert_allclose(results.get_prediction(x, **options).conf_int(), ols.t_test(contrast).conf_int(), rtol=1e-4)


def test_draws_from_few_points_follow_students_t(line):
    """With 5 degrees of freedom, normal draws would fall outside OLS's 95% interval only 1% of the time."""
    results, ols = line
    ((low, high),) = ols.t_test([1, 3]).conf_int()
    values = np.array([draw.predict(3.0) for draw in results.draws(1000, 0)])
    assert stats.binomtest(int(np.sum((values < low) | (values > high))), 1000, 0.05).pvalue > 0.01


def test_a_new_value_from_a_family_allows_for_the_error_of_the_mean():
    """Only one row lies at x = 10, so the mean there is about as unsure as a new value."""
    x = np.append(np.linspace(0, 0.1, 400), 10)
    family = sm.families.Gamma(sm.families.links.Identity(), check_link=False)
    y = np.random.default_rng(0).gamma(40, (20 + x) / 40)
    with pytest.warns(match="link function"):
        glm = sm.GLM(y, sm.add_constant(x), family).fit()
    at_end = glm.get_prediction([[1, 10]])
    mean = at_end.predicted_mean[0]
    variance = glm.scale * mean**2 + at_end.se_mean[0] ** 2
    expected = stats.gamma(mean**2 / variance, scale=variance / mean).interval(0.95)
    ours = NonnegSpline(y, x, family=family).fit(STRAIGHT).get_prediction([10.0]).conf_int(obs=True)[0]
    assert_allclose(ours - mean, np.array(expected) - mean, rtol=0.03)


SIZE, DEVIATION = 4000, 3.0


@pytest.fixture(scope="module")
def normal():
    return NonnegSplineDensity.from_samples(np.random.default_rng(0).normal(20, DEVIATION, SIZE)).fit()


@pytest.mark.parametrize(("name", "variance"), [("Mean", 1), ("Std. deviation", 1 / 2)])
def test_the_moments_of_a_normal_sample_have_the_textbook_errors(normal, name, variance):
    _, *errors = summary_row(normal, name)
    assert_allclose(errors, DEVIATION * np.sqrt(variance / SIZE), rtol=0.12)


@pytest.mark.parametrize("level", [0.05, 0.5, 0.75])
def test_quantiles_and_the_cdf_lie_between_the_normal_model_and_the_raw_sample(normal, level):
    """A smooth fit cannot beat the true parametric model, and should not lose to the empirical cdf."""
    z = stats.norm.ppf(level)
    height = stats.norm.pdf(z)
    least, most = Z * height * np.sqrt((1 + z**2 / 2) / SIZE), Z * np.sqrt(level * (1 - level) / SIZE)
    of_cdf = half_widths(normal.get_prediction([20 + DEVIATION * z], which="cdf"))[0]
    of_quantile = half_widths(normal.get_prediction([level], which="ppf"))[0] * height / DEVIATION
    assert 0.9 * least < of_cdf < 1.1 * most
    assert 0.9 * least < of_quantile < 1.1 * most


def test_the_shares_of_a_coarse_table_have_multinomial_errors():
    counts = np.array([12_000, 31_000, 18_000, 29_000, 10_000])
    shares = counts / counts.sum()
    ours = NonnegSplineDensity(counts, range(6)).fit().get_prediction(np.arange(6), which="integral")
    assert_allclose(half_widths(ours), Z * np.sqrt(shares * (1 - shares) / counts.sum()), rtol=0.15)


def test_an_atom_has_a_binomial_error():
    sample = np.r_[np.zeros(600), np.random.default_rng(0).gamma(4, size=1400)]
    _, *errors = summary_row(NonnegSplineDensity.from_samples(sample).fit(), "Mass at 0")
    assert_allclose(errors, np.sqrt(0.3 * 0.7 / 2000), rtol=0.02)


def test_an_open_tail_may_be_as_heavy_as_paretos_or_as_light_as_gompertzs():
    """Even if all the families agree on an exponential tail, its index keeps the prior's deviation of 0.35."""
    cuts, shares, roots = Tail(HAZARDS, HAZARDS[None], np.ones(1)).parts(np.inf)
    laws = stats.expon(), stats.genpareto(0.35), stats.gompertz(1 / 0.35, scale=1 / 0.35)
    exponential, heavier, lighter = (np.diff(law.cdf(cuts)) / law.cdf(cuts[-1]) for law in laws)
    assert_allclose(shares, exponential)
    assert_allclose(np.linalg.norm(roots, axis=1) * shares, np.abs(heavier - lighter) / 2, rtol=1e-6)


def test_without_data_on_it_the_tail_index_follows_its_normal_prior():
    """One closed bin favours no member. Of the tails that are heavier than exponential, nearly all are Pareto's."""
    tail = upper_tail(np.array([700.0, 300]), np.array([0, 1, np.inf]), 0.0, None)
    scales = np.diff(tail.members) / np.diff(HAZARDS)
    indexes = np.log(scales[:, 2] / scales[:, 0]) / ((HAZARDS[3] + HAZARDS[2] - HAZARDS[1]) / 2)
    is_heavy = indexes > 0
    prior = stats.truncnorm(0, 0.9 / 0.35, scale=0.35)
    assert np.average(indexes[is_heavy], weights=tail.weights[is_heavy]) == pytest.approx(prior.mean(), rel=0.05)


LENGTH = 8192


@pytest.fixture(scope="module")
def hum():
    series = np.random.default_rng(0).normal(size=LENGTH) + 0.5 * np.sin(0.8 * np.pi * np.arange(LENGTH))
    return NonnegSplineSpectrum.from_series(series).fit()


def test_a_line_has_the_error_of_a_regression_on_a_sinusoid(hum):
    """The amplitude has the variance 2 / n, and the power is half of its square."""
    _, *errors = summary_row(hum, "Line at")
    assert_allclose(errors, 0.5 * np.sqrt(2 / LENGTH), rtol=0.1)


def test_the_total_power_has_the_error_of_a_sample_variance(hum):
    _, *errors = summary_row(hum, "Total power")
    assert_allclose(errors, np.sqrt(2 / LENGTH * (1 + 0.5**2)), rtol=0.1)


def test_a_band_lies_between_the_white_model_and_the_sum_of_its_ordinates(hum):
    """A fifth of the band holds a fifth of the ordinates, each of which has a relative error of 1."""
    band = hum.get_prediction([0.1, 0.2], which="integral")
    relative = half_widths(band)[0] / Z / band.predicted_mean[0]
    assert 0.9 * np.sqrt(2 / LENGTH) < relative < 1.1 * np.sqrt(10 / LENGTH)
