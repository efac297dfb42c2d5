import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats

from statsmodels_nnspline import NonnegSpline, from_state
from statsmodels_nnspline._curve.inference.tweedie import tweedie_log_density
from tests import problems
from tests.oracles import GridProblem, is_nonnegative
from tests.samples import text

families = sm.families
X = np.linspace(0, 10, 40)
HUMPS = np.sin(X).clip(0) ** 2


def tweedie(rng, mean):
    return rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)


# A family, data for a mean on [0, 1], and for half the deviance its convex part and the slope of its concave part.
CASES = {
    "Poisson": (
        families.Poisson(),
        lambda rng, m: rng.poisson(8 * m),
        lambda y, m: cp.kl_div(y, m),
        lambda y, m: 0 * m,
    ),
    "Binomial": (
        families.Binomial(),
        lambda rng, m: rng.binomial(5, m) / 5,
        lambda y, m: cp.rel_entr(y, m) + cp.rel_entr(1 - y, 1 - m),
        lambda y, m: 0 * m,
    ),
    "NegativeBinomial": (
        families.NegativeBinomial(alpha=0.5),
        lambda rng, m: rng.poisson(rng.gamma(2, 6 * m)),
        lambda y, m: cp.rel_entr(y, m),
        lambda y, m: (y + 2) / (m + 2),
    ),
    "Gamma": (
        families.Gamma(),
        lambda rng, m: rng.gamma(8, 0.05 + m),
        lambda y, m: cp.multiply(y, cp.inv_pos(m)),
        lambda y, m: 1 / m,
    ),
    "InverseGaussian": (
        families.InverseGaussian(),
        lambda rng, m: rng.wald(1 + m, 30),
        lambda y, m: cp.multiply(y / 2, cp.power(m, -2)),
        lambda y, m: 1 / m**2,
    ),
    "Tweedie": (
        families.Tweedie(var_power=1.5),
        lambda rng, m: tweedie(rng, 0.5 + 6 * m),
        lambda y, m: cp.multiply(2 * y[y > 0], cp.power(m[y > 0], -0.5)),
        lambda y, m: 1 / np.sqrt(m),
    ),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # the oracle's, on its way
@pytest.mark.parametrize("solver", ["banded", "clarabel"])
@pytest.mark.parametrize("name", CASES)
def test_the_cost_is_that_of_a_conic_solve_on_a_dense_grid(name, solver):
    """The concave part of a deviance is replaced by its tangent, from a flat start, until the answer settles."""
    family, draw, convex, concave_slope = CASES[name]
    y, lam = draw(np.random.default_rng(0), HUMPS).astype(float), 3.0 if name == "Tweedie" else 0.05
    results = NonnegSpline(y, X, family=family, knots=11).fit(lam, solver=solver)
    grid, slope = GridProblem(results, per_piece=100), cp.Parameter(len(y))
    mean, bounds = grid.at(X), grid.shaped() + [grid.at(grid.grid) <= 1] * (name == "Binomial")
    problem = cp.Problem(cp.Minimize(2 * cp.sum(convex(y, mean)) + 2 * slope @ mean + lam * grid.roughness), bounds)
    fitted, costs = np.full(len(y), y.mean()), [np.inf]
    while len(costs) < 3 or costs[-2] - costs[-1] > 1e-7 * costs[-1]:
        slope.value = concave_slope(y, fitted)
        problem.solve(cp.CLARABEL)
        fitted = np.clip(mean.value, 1e-12, 1 - 1e-12 if name == "Binomial" else None)
        costs.append(family.deviance(y, fitted) + lam * grid.roughness.value)
    assert results.converged
    assert results.cost == pytest.approx(costs[-1], rel=1e-4)
    assert results.gap < 1e-6 * results.cost
    assert is_nonnegative(results.bernstein)


@pytest.mark.parametrize("name", CASES)
def test_a_huge_lam_gives_the_glm_with_the_identity_link(name):
    family, draw, *_ = CASES[name]
    x = np.linspace(0, 1, 200)
    y = draw(np.random.default_rng(1), 0.3 + 0.4 * x)
    weights = np.full(200, 5.0 if name == "Binomial" else 1.0)
    model = NonnegSpline(y, x, family=family, weights=weights)
    results = model.fit(1e12)
    with pytest.warns(sm.tools.sm_exceptions.DomainWarning) if name != "Tweedie" else np.errstate():
        glm = sm.GLM(y, sm.add_constant(x), model.family, var_weights=weights).fit()
    assert_allclose(results.fittedvalues, glm.fittedvalues, rtol=1e-3)
    assert results.deviance == pytest.approx(glm.deviance, rel=1e-6)
    assert results.scale == pytest.approx(glm.scale, rel=0.02)
    assert_allclose(results.get_prediction().se_mean, glm.get_prediction().se_mean, rtol=0.02)


@pytest.mark.parametrize("name", CASES)
def test_an_automatic_fit_covers_the_truth_and_is_saved_whole(name):
    family, draw, *_ = CASES[name]
    x, rng = np.linspace(0, 1, 300), np.random.default_rng(2)
    shape = np.exp(2 * np.sin(7 * x) - 2.1)
    truth = np.mean([draw(rng, shape) for _ in range(3000)], axis=0)
    weights = np.full(300, 5.0 if name == "Binomial" else 1.0)
    fits = [NonnegSpline(draw(rng, shape), x, family=family, weights=weights).fit() for _ in range(6)]
    bands = np.array([results.get_prediction().conf_int() for results in fits])
    assert 0.87 < np.mean((bands[..., 0] <= truth) & (truth <= bands[..., 1])) < 1
    assert all(results.misfits.empty for results in fits)
    fits[0].remove_data()
    loaded = from_state(fits[0].to_state())
    assert_allclose(loaded.get_prediction(x).conf_int(), bands[0])
    assert type(loaded.model.family) is type(family)
    assert text(loaded) == text(fits[0])


def test_multiplicative_noise_is_smoothed_on_the_log_scale():
    """A log-linear GLM is the right model here, and the spline should be nearly as good."""
    x, rng, errors = np.linspace(0, 1, 200), np.random.default_rng(0), []
    truth, family = 500 * np.exp(-9 * x), families.Gamma(families.links.Log())
    for _ in range(10):
        y = rng.gamma(10, truth / 10)
        fits = NonnegSpline(y, x, family=family).fit(), sm.GLM(y, sm.add_constant(x), family).fit()
        errors.append([np.mean((fit.fittedvalues / truth - 1) ** 2) for fit in fits])
    ours, best = np.mean(errors, axis=0)
    assert ours < 2.5 * best
    assert "its link (Log) is not used" in text(fits[0])


def test_a_run_of_zero_counts_is_fitted_by_zero():
    x = np.arange(200.0)
    results = NonnegSpline(
        np.random.default_rng(0).poisson(30 * np.sin(x / 20).clip(0)), x, family=families.Poisson()
    ).fit()
    low, high = results.get_prediction([95]).conf_int()[0]
    assert results.predict(95) < 1e-3
    assert low == 0 < high < 1
    assert results.scale == 1


@pytest.mark.parametrize("lam", ["auto", "aic", 1.0])
@pytest.mark.parametrize("y", [0 * X, 1.0 * (X == 0), 0 * X + 1, 1.0 * (X > 5)])
@pytest.mark.parametrize("family", [families.Poisson(), families.Binomial(), families.Tweedie(var_power=1.3)])
def test_degenerate_data_converge(family, y, lam):
    results = NonnegSpline(y, X, family=family).fit(lam)
    assert results.converged
    assert results.deviance <= family.deviance(y, np.full(40, y.mean()).clip(1e-9, 1 - 1e-9)) + 1e-3


def test_one_amount_beside_zeros_has_a_finite_band():
    results = NonnegSpline(np.r_[np.zeros(39), 3], range(40), family=sm.families.Tweedie(var_power=1.5)).fit()
    assert np.isfinite(results.get_prediction().conf_int()).all()


def test_overdispersed_counts_are_not_fitted_as_signal():
    x, rng = np.linspace(0, 1, 300), np.random.default_rng(0)
    results = NonnegSpline(6 * rng.poisson(10 + 5 * np.sin(6 * x)), x, family=families.Poisson()).fit()
    assert results.scale == pytest.approx(6, rel=0.2)
    assert results.edf < 10
    assert "times as much as the family says" in text(results)


@pytest.mark.parametrize("family", [families.Poisson(), families.Binomial()])
def test_a_narrow_feature_among_many_counts_is_kept(family):
    x, rng = np.linspace(0, 100, 5000), np.random.default_rng(0)
    peak = np.exp(-0.5 * ((x - 40) / 0.06) ** 2)
    if isinstance(family, families.Poisson):
        y, weights, truth = rng.poisson(20 * np.exp(-x / 50) + 40 * peak), None, 49
    else:
        y, weights, truth = rng.binomial(50, 0.95 - 0.5 * peak) / 50, np.full(5000, 50), 0.45
    results = NonnegSpline(y, x, family=family, weights=weights).fit()
    assert results.predict(40) == pytest.approx(truth, rel=0.25)
    assert results.misfits.empty
    assert not NonnegSpline(y, x, family=family, weights=weights).fit(edf=4).misfits.empty


def test_successes_and_failures_are_shares_with_trials():
    trials = np.random.default_rng(0).integers(0, 20, 40)
    successes = np.random.default_rng(1).binomial(trials, stats.norm.cdf(X - 5))
    table = pd.DataFrame({"dead": successes, "alive": trials - successes})
    results = NonnegSpline(table, X, family=families.Binomial(), shape="increasing").fit()
    shares = NonnegSpline(successes / trials.clip(1), X, weights=trials, family=families.Binomial(), shape="increasing")
    assert_allclose(results.fittedvalues, shares.fit().fittedvalues)
    assert results.get_prediction().conf_int().max() <= 1


def test_edf_and_units_with_a_family():
    y = np.random.default_rng(0).gamma(8, 0.05 + HUMPS)
    assert NonnegSpline(y, X, family=families.Gamma()).fit(edf=9).edf == pytest.approx(9, abs=0.01)
    for family in families.Gamma(), families.Tweedie(var_power=1.2):
        plain, scaled = (NonnegSpline(y * unit, X / unit, family=family).fit() for unit in (1, 1e-15))
        assert_allclose(scaled.fittedvalues * 1e15, plain.fittedvalues, rtol=1e-3)
    assert NonnegSpline(y, X, family=families.Gaussian()).fit().cost == NonnegSpline(y, X).fit().cost


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("poisson", X, "family must be a statsmodels family"),
        (families.Poisson, X, "family must be a statsmodels family"),
        (families.Poisson(), X - 1, "endog has negative"),
        (families.Gamma(), X, "endog has zero.*Tweedie"),
        (families.Binomial(), X, "trials as weights"),
        (families.Tweedie(var_power=0.5), X, "var_power=0.5"),
    ],
)
def test_impossible_families_and_data_are_named(family, y, message):
    with pytest.raises(ValueError, match=message):
        NonnegSpline(y, X, family=family)


def test_runs_of_one_outcome_under_a_flat_fit_are_misfits_no_surer_than_the_exact_chance():
    y = np.repeat([1.0, 0, 1, 0], 32)
    misfits = NonnegSpline(y, np.arange(128.0), family=sm.families.Binomial(), period=128).fit(1e12).misfits
    assert list(misfits["observed"]) == [1, 0, 1, 0]
    assert misfits["p_value"].between(0.5**32, 1e3 * 0.5**32).all()


@pytest.mark.parametrize("seed", [3884, 207677, 210671])
def test_a_few_tweedie_rows_with_zeros_converge(seed):
    model, options = problems.curve(np.random.default_rng(seed))
    assert isinstance(model.family, sm.families.Tweedie)
    assert model.fit(**options).converged


def test_a_dispersion_that_cannot_be_measured_gets_no_note():
    results = NonnegSpline([1.5, 2.3, 0.7, 4.1, 2.2], range(5), family=families.Poisson()).fit(lam=0)
    assert np.isnan(results.scale)
    assert "nan times" not in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("shape", [3, 3e4, 3e9])
def test_a_new_value_has_the_quantiles_of_the_inverse_gaussian(shape):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 4000)
    results = NonnegSpline(rng.wald(3 + x, shape), x, family=families.InverseGaussian()).fit()
    prediction = results.get_prediction([0.5])
    expected = np.quantile(rng.wald(prediction.predicted_mean[0], 1 / results.scale, 10**6), [0.025, 0.975])
    assert_allclose(prediction.conf_int(obs=True)[0] - 3.5, expected - 3.5, rtol=0.01)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.7])
@pytest.mark.parametrize("dispersion", [1, 0.1, 1e-3, 1e-7])
def test_the_tweedie_density_has_the_right_mass_mean_and_variance(power, dispersion):
    mean, variance = 4.0, dispersion * 4.0**power
    low, high = max(mean - 25 * variance**0.5, 1e-30), mean + 25 * variance**0.5
    y = np.append(0, np.linspace(low**0.1, high**0.1, 4001) ** 10)
    density = np.exp(tweedie_log_density(y, np.full(len(y), mean), power, np.full(len(y), dispersion)))
    moments = [
        integrate.simpson(density[1:] * (y[1:] - mean) ** k, x=y[1:]) + density[0] * (-mean) ** k for k in range(3)
    ]
    assert_allclose(np.divide(moments, [1, variance**0.5, variance]), [1, 0, 1], atol=1e-5)


def test_tweedie_llf_of_precise_data_is_nearly_normal():
    y = (50 + X) * (1 + 1e-3 * np.random.default_rng(0).normal(size=len(X)))
    results = NonnegSpline(y, X, family=families.Tweedie(var_power=1.5)).fit()
    deviations = np.sqrt(results.scale * results.fittedvalues**1.5)
    assert results.llf == pytest.approx(stats.norm.logpdf(y, results.fittedvalues, deviations).sum(), abs=0.05)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_successes_and_failures_with_weights_have_the_llf_of_a_glm():
    rng = np.random.default_rng(0)
    trials = rng.integers(5, 30, len(X))
    successes = rng.binomial(trials, 0.2 + 0.05 * X)
    data = pd.DataFrame({"s": successes, "f": trials - successes, "x": X, "w": rng.uniform(0.5, 3, len(X))})
    family = families.Binomial(families.links.Identity())
    glm = sm.GLM(data[["s", "f"]], sm.add_constant(X), family, var_weights=data["w"]).fit()
    for model in (
        NonnegSpline(data[["s", "f"]], X, family=family, weights=data["w"]),
        NonnegSpline.from_formula("s + f ~ x", data, family=family, weights="w"),
    ):
        results = from_state(model.fit().to_state()).model.fit(lam=1e12)
        assert (results.llf, results.deviance) == pytest.approx((glm.llf, glm.deviance), rel=1e-6)
        assert_allclose(results.predict([0, 10]), glm.predict([[1, 0], [1, 10]]), rtol=1e-4)
    with pytest.raises(ValueError, match=r"successes \+ failures.*family=sm.families.Binomial"):
        NonnegSpline.from_formula("s + f ~ x", data)
    with pytest.raises(ValueError, match="one variable on each side"):
        NonnegSpline.from_formula("s:f ~ x", data, family=family)


def test_residuals_of_large_counts_are_centred():
    x = np.arange(60)
    counts = np.random.default_rng(0).poisson(1e5 + 300 * x)
    residuals = NonnegSpline(counts, x, family=families.Poisson()).fit().plot_residuals().axes[0].lines[0].get_ydata()
    assert 0.7 < np.sqrt(np.mean(residuals**2)) < 1.3
