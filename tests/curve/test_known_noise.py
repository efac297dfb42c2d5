"""``sigma``, ``exposure`` and the estimate of the negative binomial's alpha."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSpline, fit_many

NB, POISSON = "negative binomial", sm.families.Poisson()
X = np.linspace(0, 10, 60)
LINE, WAVE = 5 + 2 * X, 20 + 15 * np.sin(X)
SIGMA, EXPOSURE = np.random.default_rng(0).lognormal(0, 0.7, (2, 60))


def normal(mean, seed=1):
    return np.random.default_rng(seed).normal(mean, SIGMA)


def counts(mean, alpha, seed=1):
    rng = np.random.default_rng(seed)
    return rng.poisson(rng.gamma(1 / alpha, alpha * mean) if alpha else mean)


def fit(*data, lam="auto", **options):
    return NonnegSpline(*data, **options).fit(lam, solver="banded")


def test_with_sigma_a_line_is_weighted_least_squares_of_scale_one():
    y, design = normal(LINE), sm.add_constant(X)
    ours, theirs = fit(y, X, sigma=SIGMA, lam=1e12), sm.GLM(y, design, var_weights=SIGMA**-2).fit(scale=1.0)
    assert ours.scale == 1
    expected = theirs.t_test(design)
    assert_allclose(ours.get_prediction().conf_int(), expected.conf_int(), rtol=1e-5)
    assert ours.llf == pytest.approx(stats.norm.logpdf(y, theirs.fittedvalues, SIGMA).sum())
    spread = np.hypot(expected.sd, SIGMA)
    assert_allclose(ours.get_prediction().conf_int(obs=True).T, stats.norm.interval(0.95, theirs.mu, spread), rtol=1e-4)


def test_with_sigma_lam_maximises_the_marginal_likelihood_at_scale_one():
    """The cubic smoothing spline is a line plus an integrated Wiener process of variance 1 / lam."""
    y, low, high = normal(WAVE), np.minimum.outer(X, X), np.maximum.outer(X, X)
    contrasts = np.linalg.svd(sm.add_constant(X))[0][:, 2:]

    def log_likelihood(lam):
        covariance = np.diag((2 * SIGMA) ** 2) + low**2 * (3 * high - low) / 6 / lam
        return stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts).logpdf(contrasts.T @ y)

    lam = fit(y, X, sigma=2 * SIGMA, degree=3, knots="data").lam
    assert log_likelihood(lam) > max(log_likelihood(1.1 * lam), log_likelihood(lam / 1.1))


def test_a_precise_point_is_followed():
    y = np.random.default_rng(0).normal(3, 0.1, 60)
    y[30] = 9
    results = fit(y, X, sigma=0.1)
    assert results.fittedvalues[30] == pytest.approx(9, abs=0.2)
    assert results.misfits.empty


def test_tiny_errors_are_met():
    results = fit(np.random.default_rng(0).normal(20 + 15 * np.sin(3 * X), 1e-4), X, sigma=1e-4)
    assert results.ssr < 60


def test_the_check_takes_sigma_at_its_word():
    y = np.random.default_rng(0).normal(LINE, 1)
    y[::10] += 3.5 * (-1) ** np.arange(6)
    assert fit(y, X, lam=1e9).misfits.empty
    assert not fit(y, X, sigma=0.8, lam=1e9).misfits.empty


@pytest.mark.parametrize("x", [X, np.repeat(np.arange(4.0), 15)])
def test_errors_that_are_far_too_small_are_reported(x):
    with pytest.warns(ValueWarning, match="times as much as sigma says"):
        fit(normal(5 + x), x, sigma=SIGMA / 4)


def test_a_new_observation_needs_its_own_error_unless_all_are_equal():
    with pytest.raises(ValueError, match="weights=1 / sigma"):
        fit(normal(LINE), X, sigma=SIGMA).get_prediction([5]).conf_int(obs=True)
    prediction = fit(normal(LINE), X, sigma=3).get_prediction([5])
    assert np.ptp(prediction.conf_int(obs=True)) == pytest.approx(3.92 * np.hypot(3, prediction.se_mean[0]), rel=1e-4)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("alpha", [0, 0.2])
def test_with_exposure_a_line_is_the_glm_of_the_counts(alpha):
    y, link, design = counts(LINE * EXPOSURE, alpha), sm.families.links.Identity(), sm.add_constant(X)
    family = sm.families.NegativeBinomial(link, alpha) if alpha else sm.families.Poisson(link)
    ours = fit(y, X, family=family, exposure=EXPOSURE, lam=1e12)
    theirs = sm.GLM(y, design * EXPOSURE[:, None], family).fit(tol=1e-12)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-4)
    assert_allclose(ours.resid, theirs.resid_response, atol=1e-2)
    assert_allclose([ours.llf, ours.deviance], [theirs.llf, theirs.deviance], rtol=1e-5)
    assert ours.ssr == pytest.approx(np.sum(theirs.resid_response**2), rel=1e-4)
    rates, expected = ours.get_prediction(), theirs.get_prediction(design)
    assert_allclose(rates.predicted_mean, expected.predicted_mean, rtol=1e-4)
    assert_allclose(rates.se_mean, expected.se_mean, rtol=0.02)
    assert_allclose(np.diff(rates.conf_int()), np.diff(expected.conf_int()), rtol=0.04)  # Ours lean upwards.


def test_with_exposure_a_constant_rate_is_that_of_the_log_link():
    y = counts(7 * EXPOSURE, 0)
    ours = fit(y, X, family=POISSON, exposure=EXPOSURE, period=11, lam=1e12)
    theirs = sm.GLM(y, np.ones(60), POISSON, exposure=EXPOSURE).fit()
    assert ours.llf == pytest.approx(theirs.llf)
    assert ours.rsquared == pytest.approx(0, abs=1e-5)
    assert_allclose(ours.get_prediction().conf_int(), theirs.get_prediction().conf_int(), rtol=2e-3)


def test_a_new_count_has_the_limits_of_its_own_exposure():
    family = sm.families.NegativeBinomial(alpha=0.2)
    results = fit(counts(LINE * EXPOSURE, 0.2), X, family=family, exposure=EXPOSURE, lam=1e12)
    mean = 50 * results.predict(5)
    limits = 50 * results.get_prediction([5], weights=[50]).conf_int(obs=True)[0]
    assert_allclose(limits, stats.nbinom.interval(0.95, 5, 5 / (5 + mean)), rtol=0.05)


def test_a_row_without_exposure_is_left_out():
    exposure = np.where(np.arange(60) % 7, EXPOSURE, 0)
    y, used = counts(WAVE * exposure, 0), exposure > 0
    whole, part = (fit(y[rows], X[rows], family=POISSON, exposure=exposure[rows]) for rows in (slice(None), used))
    assert whole.llf == pytest.approx(part.llf)
    assert not whole.fittedvalues[~used].any()
    whole.plot(), whole.plot_residuals()


def test_alpha_is_near_the_maximum_likelihood_estimate_for_a_log_linear_rate():
    x, exposure = np.linspace(0, 1, 600), np.tile(EXPOSURE, 10)
    y = counts(np.exp(1 + 2 * x) * exposure, 0.4)
    theirs = sm.NegativeBinomial(y, sm.add_constant(x), exposure=exposure).fit(disp=False)
    assert fit(y, x, family=NB, exposure=exposure).family.alpha == pytest.approx(theirs.params[-1], rel=0.03)


def test_the_fit_is_the_one_for_its_alpha_with_one_more_parameter():
    y = counts(WAVE, 0.3)
    estimated = fit(y, X, family=NB)
    given = fit(y, X, family=estimated.family)
    assert_allclose(estimated.get_prediction().conf_int(obs=True), given.get_prediction().conf_int(obs=True))
    assert estimated.aic == pytest.approx(given.aic + 2)
    assert fit(y, X, family=NB, lam=1e9).family.alpha == estimated.family.alpha


@pytest.mark.parametrize("y", [np.round(WAVE), np.zeros(60), np.full(60, 4)])
def test_counts_without_overdispersion_get_the_poisson_fit(y):
    results = fit(y, X, family=NB)
    assert results.family.alpha == 0
    assert results.llf == pytest.approx(fit(y, X, family=POISSON).llf)
    assert "alpha is 0" in str(results.summary())


def test_the_slope_of_large_counts_is_not_taken_for_overdispersion():
    assert fit(counts(1e4 * WAVE, 0), X, family=NB).family.alpha < 1e-5


def test_order_direction_and_units_do_not_matter():
    x, order = np.round(X * 2), np.random.default_rng(0).permutation(60)
    y = counts(WAVE * EXPOSURE, 0.1) + 2000 * (np.arange(60) == 20)
    first = fit(y, x, family=NB, exposure=EXPOSURE, robust=True)
    second = fit(y[order], -3 * x[order], family=NB, exposure=1e5 * EXPOSURE[order], robust=True)
    assert second.family.alpha == pytest.approx(first.family.alpha, rel=1e-3)
    assert_allclose(second.fittedvalues, first.fittedvalues[order], rtol=2e-3)
    first, second = (fit(unit * normal(WAVE), X, sigma=unit * SIGMA).get_prediction().conf_int() for unit in (1, 1e-9))
    assert_allclose(1e9 * second, first, rtol=1e-5)


@pytest.mark.parametrize(("name", "family"), [("sigma", None), ("exposure", POISSON)])
def test_a_formula_names_a_column_and_drops_its_missing_rows(name, family):
    frame = pd.DataFrame({"y": counts(WAVE, 0), "x": X, "known": 3 + EXPOSURE / 9})
    frame.loc[3, "known"] = np.nan
    ours = NonnegSpline.from_formula("y ~ x", frame, frame.x < 8, family=family, **{name: "known"}).fit(1.0)
    kept = frame[frame.x < 8].dropna()
    expected = NonnegSpline(kept.y, kept.x, family=family, **{name: kept.known}).fit(1.0)
    pd.testing.assert_series_equal(ours.fittedvalues, expected.fittedvalues)
    with pytest.raises(ValueError, match=f"{name} has NaN"):
        NonnegSpline(frame.y, frame.x, family=family, **{name: frame.known})


@pytest.mark.parametrize("options", [{"sigma": 9}, {"family": NB, "exposure": EXPOSURE, "robust": True}])
def test_results_survive_fit_many_and_saving(options):
    y = counts(WAVE * options.get("exposure", 1), 0.05) + 3000 * (np.arange(60) == 20) * ("robust" in options)
    direct, (results,) = fit(y, X, **options), fit_many([NonnegSpline(y, X, **options)])
    assert_allclose(pickle.loads(pickle.dumps(results)).model.fit().fittedvalues, direct.fittedvalues, rtol=1e-5)
    results.plot(), results.plot_residuals(), results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.model.sigma is loaded.model.exposure is None
    assert str(loaded.summary()) == str(direct.summary())
    assert_allclose(*(each.get_prediction([4]).conf_int(obs=True) for each in (loaded, direct)))
    assert_allclose(*(each.draws(1, 0)[0].params for each in (loaded, direct)))
    loaded.plot()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 1, "weights": [1, 1, 1]}, "sigma and weights"),
        ({"sigma": 1, "family": POISSON}, "sigma does not go with family"),
        ({"sigma": 1, "exposure": 1}, "sigma does not go with exposure"),
        ({"sigma": [1, 0, 1]}, "sigma has zero or negative"),
        ({"sigma": [1, np.inf, 1]}, "sigma has infinite"),
        ({"sigma": [1, 1]}, "same length"),
        ({"exposure": 2}, "exposure is for counts"),
        ({"exposure": 2, "family": sm.families.Binomial()}, "exposure is for counts"),
        ({"exposure": [1, -1, 1], "family": POISSON}, "not its logarithm"),
        ({"exposure": [1, 0, 1], "family": POISSON}, "exposure has zero"),
        ({"family": NB}, "needs counts"),
        ({"family": "poisson"}, "or 'negative binomial'"),
        ({"robust": "yes"}, "robust must be True or False"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        NonnegSpline([1, 0.5, 1], range(3), **options)


def text_of(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.filterwarnings("error")
def test_the_bends_of_a_curve_on_few_x_are_not_taken_for_scatter():
    doses, x = np.repeat([0, 1, 2, 4, 8, 16.0], 3), np.linspace(0, 10, 8)
    replicated = fit(np.random.default_rng(0).normal(100 * doses**2 / (16 + doses**2), 0.2), doses, sigma=0.2)
    assert "1 / sigma" not in text_of(replicated)
    assert "rests on sigma being right" in text_of(fit(1 + 5 * np.exp(-((x - 4) ** 2)), x, sigma=0.2))
    assert "1 / sigma" not in text_of(fit(1 + x, x, sigma=0.2))


@pytest.mark.parametrize("unit", [100, 1e9])
def test_rates_with_an_exposure_warn(unit):
    exposure = unit * EXPOSURE
    rates = counts(WAVE * EXPOSURE, 0) / exposure
    with pytest.warns(ValueWarning, match="divided by the exposure twice"):
        NonnegSpline(rates, X, family=POISSON, exposure=exposure)
    NonnegSpline(rates * exposure, X, family=POISSON, exposure=exposure)  # The cure leaves rounding errors.


def test_overdispersed_poisson_counts_suggest_the_negative_binomial():
    cure, y = "family='negative binomial'", counts(WAVE * EXPOSURE, 0.3)
    assert cure in text_of(fit(y, X, family=POISSON, exposure=EXPOSURE))
    assert cure not in text_of(fit(y, X, family=sm.families.NegativeBinomial(alpha=0.01), exposure=EXPOSURE))
    assert cure not in text_of(fit(counts(WAVE, 0), X, family=POISSON))


@pytest.mark.parametrize("family", [POISSON, NB])
@pytest.mark.parametrize("seed", [9, 18, 25])
def test_the_background_of_a_steep_decay_is_not_taken_for_overdispersion(seed, family):
    x = np.arange(20.0)
    results = fit(counts(1e5 * np.exp(-0.7 * x) + 5, 0, seed), x, family=family)
    assert results.scale == 1
    assert results.fittedvalues[-4:].mean() == pytest.approx(5.6, rel=0.45)


def test_one_wild_count_is_still_taken_for_noise():
    y = counts(WAVE, 0) + 300 * (np.arange(60) == 20)
    assert fit(y, X, family=POISSON).fittedvalues[20] < 100


def test_a_rate_from_a_tiny_exposure_does_not_flatten_the_plot():
    y, exposure = counts(WAVE * 10, 0), np.full(60, 10.0)
    y[[5, 20]], exposure[[5, 20]] = (0, 1), (0, 1e-3)
    ax = fit(y, X, family=POISSON, exposure=exposure).plot().axes[0]
    assert 35 < ax.get_ylim()[1] < 100  # The rate of that row is 1,000.
    assert [line.get_xdata().tolist() for line in ax.lines if line.get_marker() == "^"] == [[X[20]]]


def test_sigma_is_drawn_as_error_bars():
    y = normal(WAVE)
    bars = fit(y, X, sigma=SIGMA).plot().axes[0].collections[0].get_segments()
    assert_allclose(np.array(bars)[:, :, 1].T, [y - SIGMA, y + SIGMA])
