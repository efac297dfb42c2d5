"""Samples as they come: rounded, piled, signed, spread over decades, or on a circle."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from statsmodels_nnspline import NonnegSplineDensity

RAIN = np.r_[np.zeros(1500), np.random.default_rng(0).gamma(0.9, 5, 500), np.full(100, 12.7)]
PILED = NonnegSplineDensity.from_samples(RAIN).fit()


def fitted(sample, **options):
    return NonnegSplineDensity.from_samples(sample, **options).fit()


@pytest.mark.parametrize("rounded_share", [0.1, 0.5, 0.99, 0.999])
@pytest.mark.parametrize("step", [1, 0.25])
def test_partly_rounded_values_give_one_mode(step, rounded_share):
    rng = np.random.default_rng(0)
    sample = rng.normal(35, 10, 4000)
    results = fitted(step * np.where(rng.random(4000) < rounded_share, sample.round(), sample))
    assert (len(results.modes()), len(results.atoms), len(results.misfits)) == (1, 0, 0)
    assert results.pdf(35 * step) == pytest.approx(0.0399 / step, rel=0.06)


def test_piles_are_atoms():
    assert_allclose(PILED.atoms, [[0, 1500 / 2100], [12.7, 100 / 2100]])
    assert PILED.nobs == 2100
    assert "Mass at 12.7" in str(PILED.summary())
    assert "atom" in PILED.plot().axes[0].get_legend_handles_labels()[1]
    assert PILED.spline.integrate(*PILED.knots[[0, -1]]) == pytest.approx(500 / 2100)
    loaded = pickle.loads(pickle.dumps(PILED))
    loaded.remove_data()
    assert (loaded.atoms.equals(PILED.atoms), loaded.median()) == (True, 0)


def test_the_distribution_counts_its_atoms():
    assert_allclose(PILED.cdf([-1e-9, 0]), [0, 1500 / 2100])
    assert PILED.cdf(12.7) - PILED.cdf(12.7 - 1e-9) == pytest.approx(100 / 2100)
    assert_allclose(PILED.sf([-1, 0, 3, 12.7]), 1 - PILED.cdf([-1, 0, 3, 12.7]))
    assert_allclose(
        PILED.ppf([0, 0.3, 0.71, PILED.cdf(3), PILED.cdf(12.7) - 0.02, PILED.cdf(15)]), [0, 0, 0, 3, 12.7, 15]
    )
    assert_allclose([PILED.mean(), PILED.std()], [RAIN.mean(), RAIN.std()], rtol=0.03)
    assert np.mean(PILED.rvs(20_000, 0) == 12.7) == pytest.approx(100 / 2100, rel=0.1)
    assert_allclose(PILED.rebin([0, 1e-9, 12.7, 12.7 + 1e-9, np.inf])[[0, 2]], [1500, 100], rtol=1e-6)
    assert PILED.rebin([-1, 1e9]) == pytest.approx(2100)
    frozen = PILED.to_scipy()
    assert_allclose(frozen.cdf([-1, 0, 5]), PILED.cdf([-1, 0, 5]))
    assert_allclose(frozen.sf([-1, 0, 5]), PILED.sf([-1, 0, 5]))
    assert (frozen.median(), frozen.mean()) == (0, PILED.mean())
    assert fitted(RAIN, mean=1.7).mean() == pytest.approx(1.7)


@pytest.mark.parametrize("rate", [0.05, 0.4, 1, 2, 6])
def test_small_counts_keep_their_mean_and_sign(rate):
    sample = np.random.default_rng(0).poisson(rate, 3000)
    results = fitted(sample)
    assert results.mean() == pytest.approx(sample.mean(), rel=0.04)
    assert results.cdf(-1e-9) == 0


def test_a_coarsely_rounded_peak_is_no_atom():
    assert fitted(np.random.default_rng(0).normal(20, 0.45, 3000).round()).atoms.empty


@pytest.mark.parametrize("sign", [1, -1])
def test_data_of_one_sign_keep_to_it(sign):
    assert sign * np.array(fitted(sign * np.random.default_rng(0).gamma(1.5, size=60)).support)[::sign][0] >= 0


@pytest.mark.parametrize("truth", [stats.lognorm(5), stats.loguniform(1e-12, 1e3), stats.pareto(0.4), stats.gamma(0.1)])
def test_many_decades_keep_their_quantiles(truth):
    sample, levels = truth.rvs(2000, random_state=0), np.array([0.03, 0.1, 0.3, 0.6, 0.95])
    results = fitted(sample)
    assert_allclose(results.cdf(np.quantile(sample, levels)), levels, atol=0.025)
    assert_allclose(results.sf(np.quantile(sample, levels)), 1 - levels, atol=0.025)


@pytest.mark.parametrize("truth", [stats.norm(), stats.t(3), stats.lognorm(1)])
def test_new_values_seldom_fall_outside(truth):
    ends = [NonnegSplineDensity.from_samples(truth.rvs(500, random_state=seed)).edges[[0, -1]] for seed in range(40)]
    assert np.mean(1 - np.diff(truth.cdf(ends))) < 1e-3


def test_a_hard_edge_is_kept():
    ends = [
        NonnegSplineDensity.from_samples(stats.uniform(3).rvs(500, random_state=s)).edges[[0, -1]] for s in range(20)
    ]
    assert np.median(np.abs(np.subtract(ends, [3, 4]))) < 0.005


@pytest.mark.parametrize("loss", ["likelihood", "squares"])
@pytest.mark.parametrize("spoil", [lambda hours: hours, np.round, lambda hours: hours + 48])
def test_a_periodic_density_is_smooth_across_its_seam(spoil, loss):
    hours = np.random.default_rng(0).vonmises(-0.3, 2, 3000) * 12 / np.pi % 24
    results, x = fitted(spoil(hours), period=24, loss=loss), np.linspace(-30, 60, 200)
    assert results.support == (0, 24)
    for der in range(3):
        assert results.spline(0, der) == pytest.approx(results.spline(24, der), abs=1e-10)
    assert_allclose(results.pdf(x), stats.vonmises(2, -0.3).pdf(x * np.pi / 12) * np.pi / 12, atol=0.012)
    assert results.modes().tolist() == [pytest.approx(22.85, abs=0.5)]
    assert np.isfinite(results.get_prediction(x).conf_int()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"period": 5}, "edges span 4"), ({"period": 4, "mean": 2}, "period does not go"), ({"period": 0}, "period must")],
)
def test_a_bad_period_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        NonnegSplineDensity([3, 9, 4, 1], range(5), **options)


@pytest.mark.parametrize("results", [PILED, fitted(np.random.default_rng(0).lognormal(size=2000))])
def test_gini_and_lorenz_agree_with_quadrature(results):
    for p in 0.5, 0.8, 0.97:
        assert results.lorenz(p) == pytest.approx(
            integrate.quad(results.ppf, 0, p, limit=200)[0] / results.mean(), abs=1e-6
        )
    levels = np.linspace(0, 1, 20_001)
    assert results.gini() == pytest.approx(1 - 2 * integrate.trapezoid(results.lorenz(levels), levels), abs=1e-5)
    assert_allclose(results.lorenz([0, 1, 2]), [0, 1, np.nan])


def test_gini_needs_a_positive_mean():
    assert NonnegSplineDensity([50], [0, 2]).fit().gini() == pytest.approx(1 / 3, abs=1e-3)
    with pytest.raises(ValueError, match="positive mean"):
        NonnegSplineDensity([50], [-2, 0]).fit().gini()


def test_a_pile_on_an_extreme_is_a_cap_and_an_outlier_stretches_little():
    sample = np.random.default_rng(0).normal(80, 15, 2000)
    assert fitted(np.minimum(sample, 100)).support[1] == 100
    assert fitted(np.append(sample, 500)).support[1] < 1400


def test_the_summary_says_how_to_read_the_cdf_of_whole_numbers():
    sample = np.random.default_rng(1).poisson(3, 2000)
    results = NonnegSplineDensity.from_samples(sample).fit()
    assert "is cdf(v + 0.5)" in " ".join(str(results.summary()).split())
    assert results.cdf(2.5) == pytest.approx(np.mean(sample <= 2), abs=0.02)


def test_a_lone_zero_beside_a_pile_stays_in_the_density():
    results = NonnegSplineDensity.from_samples([0] + [1] * 20).fit()
    assert results.atoms.to_numpy().tolist() == [[1, pytest.approx(20 / 21)]]


def test_very_unequal_weights_do_not_hide_the_ties():
    rng = np.random.default_rng(0)
    values, weights = rng.integers(0, 300, 600), rng.lognormal(0, 1.5, 600)
    assert weights.sum() ** 2 / (weights @ weights) < len(np.unique(values))
    assert NonnegSplineDensity.from_samples(values, weights)._observations.histogram.may_be_overdispersed


def test_asking_for_a_density_as_in_numpy_changes_nothing():
    sample = np.random.default_rng(0).lognormal(size=2000)
    asked, plain = (NonnegSplineDensity.from_samples(sample, **options).fit() for options in ({"density": True}, {}))
    assert asked.nobs == 2000
    assert np.array_equal(asked.params, plain.params)
