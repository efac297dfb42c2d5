"""Standard errors, intervals and draws, against OLS, GLM, quadrature, dense algebra and known truths."""

import csv
import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, signal, stats
from scipy.interpolate import BSpline

from benchmarks import coverage
from benchmarks.trials import measure
from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum
from tests.oracles import is_nonnegative
from tests.samples import KINDS, make, make_binding, text

X = np.linspace(0, 10, 60)
INCOMES = [120, 310, 280, 190, 100], [0, 20, 40, 60, 100, np.inf]


@pytest.fixture(scope="module", params=KINDS)
def results(request):
    return make(request.param).fit()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def zero_inflated(size=800):
    rng = np.random.default_rng(0)
    return rng.gamma(3, size=size) * (rng.random(size) < 0.7)


@pytest.mark.parametrize("weights", [np.ones(60), 1 + np.arange(60) % 3])
def test_a_huge_lam_is_least_squares_on_a_line(weights):
    y, new = 5 + X + noise(60) / np.sqrt(weights), np.array([0.5, 4, 9])
    ours, line = NonnegSpline(y, X, weights=weights).fit(1e15), sm.WLS(y, sm.add_constant(X), weights).fit()
    for name in "llf", "aic", "bic", "rsquared", "df_model", "df_resid", "scale":
        assert getattr(ours, name) == pytest.approx(getattr(line, name), rel=1e-5), name
    for obs in False, True:
        expected = line.get_prediction(sm.add_constant(new), weights=np.full(3, 2.0)).conf_int(obs, 0.1)
        assert_allclose(ours.get_prediction(new, weights=2).conf_int(0.1, obs=obs), expected, rtol=1e-5)
        assert_allclose(ours.get_prediction().conf_int(obs=obs), line.get_prediction().conf_int(obs), rtol=1e-5)
    assert_allclose(ours.get_prediction(new, der=1).conf_int(), [line.conf_int()[1]] * 3, rtol=1e-4)
    area = ours.get_prediction([2, 6], which="integral").conf_int()
    assert_allclose(area, line.t_test([4, 16]).conf_int(), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("name", ["Poisson", "Gamma", "Binomial"])
def test_with_a_family_it_is_the_glm(name):
    rng, family = np.random.default_rng(0), getattr(sm.families, name)(sm.families.links.Identity())
    events = rng.binomial(40, 0.3 + 0.03 * X)
    y = np.column_stack([events, 40 - events]) if name == "Binomial" else events
    ours, glm = NonnegSpline(y, X, family=family).fit(1e15), sm.GLM(y, sm.add_constant(X), family).fit()
    assert ours.rsquared == pytest.approx(1 - glm.deviance / glm.null_deviance, rel=1e-4)
    assert ours.llf == pytest.approx(glm.family.loglike(glm.model.endog, glm.mu, scale=glm.scale), rel=1e-3)


def test_the_log_likelihoods_are_scipys():
    counts, edges = INCOMES
    table, sample = NonnegSplineDensity(counts, edges).fit(), zero_inflated()
    assert table.llf == pytest.approx(stats.multinomial.logpmf(counts, 1000, np.diff(table.cdf(edges))))
    assert table.bic - table.aic == pytest.approx((np.log(1000) - 2) * table.df_model)
    fitted, zeros = NonnegSplineDensity.from_samples(sample).fit(), np.sum(sample == 0)
    assert fitted.llf == pytest.approx(fitted.logpdf(sample[sample > 0]).sum() + zeros * np.log(zeros / 800))
    f, power = np.arange(100.0, 400), np.random.default_rng(0).exponential(3, 300)
    spectrum = NonnegSplineSpectrum(f, power).fit()
    independent = stats.expon.logpdf(power, scale=spectrum.psd(f)).sum()
    assert spectrum.llf == pytest.approx(independent / spectrum._record.inflation)


@pytest.mark.parametrize("der", range(4))
def test_the_errors_agree_with_the_dense_covariance(results, der):
    x, spline, matrix = np.quantile(results.knots, [0.1, 0.33, 0.8]) + 1e-4, results.spline, results.cov_params()
    rows = BSpline(spline.t, np.eye(len(spline.c)), spline.k)(x, der)
    prediction = results.get_prediction(x, der, transform=False)
    assert_allclose(prediction.predicted_mean, rows @ spline.c, rtol=1e-6, atol=1e-9)
    ratios = prediction.se_mean / np.sqrt(np.diag(rows @ np.asarray(matrix) @ rows.T))
    if der and isinstance(results.model, NonnegSpline):  # which allows for less bias
        assert np.all((ratios > 0.6) & (ratios < 1))
    else:
        assert_allclose(ratios, 1, rtol=1e-5)
    assert_allclose(results.bse, np.sqrt(np.diag(matrix)), rtol=1e-4, atol=1e-9)
    assert_allclose(np.mean(results.conf_int(), axis=1), results.params, atol=1e-12)


def test_integrals_agree_with_quadrature_and_the_dense_covariance():
    results, edges = NonnegSpline(2 + np.sin(X) + 0.2 * noise(60), X).fit(), np.array([0, 0.01, 3.3, 10, 11])
    basis = BSpline(results.spline.t, np.eye(len(results.params)), 4)
    rows = np.array([basis.integrate(*edges[k : k + 2]) for k in range(3)])
    with pytest.warns(UserWarning, match="beyond the fitted range"):
        found = results.get_prediction(edges, which="integral")
    assert found.predicted_mean[1] == pytest.approx(integrate.quad(results.predict, 0.01, 3.3)[0])
    assert_allclose(found.se_mean, [*np.sqrt(np.diag(rows @ results.cov_params() @ rows.T)), np.nan])


def test_an_integral_goes_round_a_period():
    results = NonnegSpline(2 + np.sin(np.pi * X / 5) + 0.1 * noise(60), X, period=10).fit()
    across, whole = results.get_prediction([8, 12, 32], which="integral").predicted_mean
    assert across == pytest.approx(integrate.quad(results.predict, 8, 12)[0])
    assert whole == pytest.approx(2 * results.spline.integrate(0, 10))


def test_shares_and_quantiles_count_the_atoms():
    results, edges = NonnegSplineDensity.from_samples(zero_inflated()).fit(), [0, 1e-9, 2, np.inf]
    shares, mass = results.get_prediction(edges, which="integral"), results.atoms["mass"][0]
    assert_allclose(800 * shares.predicted_mean, results.rebin(edges))
    assert shares.se_mean[0] == pytest.approx(np.sqrt(mass * (1 - mass) / 800))
    cdf = results.get_prediction([-1, 2, np.inf], which="cdf")
    assert_allclose(cdf.conf_int()[[0, 2]], [[0, 0], [1, 1]], atol=1e-12)
    assert cdf.se_mean[1] == pytest.approx(shares.se_mean[2])
    assert_array_equal(results.get_prediction(0.1, which="ppf").conf_int(), [[0, 0]])
    assert np.std([draw.cdf(2) for draw in results.draws(150, 0)]) == pytest.approx(cdf.se_mean[1], rel=0.2)


def test_the_errors_of_a_normal_sample_are_the_textbook_ones():
    results = NonnegSplineDensity.from_samples(noise(4000)).fit()
    assert np.std([draw.mean() for draw in results.draws(200, 0)]) == pytest.approx(4000**-0.5, rel=0.2)
    assert 1 < results.get_prediction(0.5, which="ppf").se_mean[0] * 4000**0.5 < 1.3


def test_the_mean_of_small_counts_is_kept_but_has_an_error():
    sample = np.random.default_rng(0).poisson(1.5, 1000)
    means = [draw.mean() for draw in NonnegSplineDensity.from_samples(sample).fit().draws(150, 0)]
    assert np.std(means) == pytest.approx(stats.sem(sample), rel=0.25)


def test_a_bands_power_holds_its_lines():
    series = noise(4096) + np.sin(0.6 * np.pi * np.arange(4096))
    results = NonnegSplineSpectrum.from_series(series).fit()
    bands = results.get_prediction([0, 0.29, 0.31, 0.5], which="integral")
    assert_allclose(bands.predicted_mean[1], results.band_power(0.29, 0.31))
    assert bands.se_mean[1] == pytest.approx(np.sqrt(2 / 4096), rel=0.2)  # that of A ** 2 / 2 in white noise
    powers = [draw.band_power(0.29, 0.31) for draw in results.draws(150, 0)]
    assert np.std(powers) == pytest.approx(bands.se_mean[1], rel=0.2)


def test_a_patch_has_its_share_of_the_error():
    rng = np.random.default_rng(0)
    results = NonnegSplineDensity.from_samples(np.r_[rng.exponential(20, 20_000), rng.normal(30, 0.03, 600)]).fit()
    peak = results.get_prediction([29.8, 30.2], which="integral")
    assert "refined" in text(results)
    assert 0.7 < peak.se_mean[0] / np.sqrt(peak.predicted_mean[0] / 20_600) < 1.6


@pytest.mark.parametrize("kind", KINDS)
def test_draws_are_exactly_nonnegative_and_repeatable(kind):
    results = make_binding(kind).fit(1e-3)
    draws = results.draws(12, rng=1)
    assert all(type(draw) is type(results) and is_nonnegative(draw.bernstein) for draw in draws)
    assert_array_equal(pickle.loads(pickle.dumps(results)).draws(1, rng=1)[0].params, draws[0].params)
    assert not np.array_equal(draws[0].params, draws[1].params)
    assert "random draw" in text(draws[0])


@pytest.mark.parametrize("shape", ["decreasing", "unimodal", "convex"])
def test_draws_keep_the_mass_the_mean_and_the_shape(shape):
    results = NonnegSplineDensity([400, 250, 140, 100, 60, 50], np.arange(7), mean=1.8, shape=shape).fit()
    x = np.linspace(0, 6, 1001)
    for draw in results.draws(10, 0):
        assert (draw.spline.integrate(0, 6), draw.mean()) == pytest.approx((1, 1.8), abs=1e-9)
        assert shape == "convex" or len(draw.modes(1e-9)) == 1
        assert shape != "decreasing" or draw.predict(x, 1).max() < 1e-9
        assert shape != "convex" or draw.predict(x, 2).min() > -1e-7


def test_draws_of_a_curve_keep_to_its_ceiling_and_shape():
    results = NonnegSpline(1 / (1 + np.exp(10 - 2 * X)) + 0.1 * noise(60), X, shape="increasing", upper=1).fit()
    values = np.array([draw.spline(X) for draw in results.draws(40, 0)])
    assert values.max() <= 1 + 1e-12
    assert np.diff(values).min() > -1e-12
    assert np.abs(values.mean(axis=0) - results.fittedvalues).max() < 0.04
    assert results.get_prediction(X, der=1).conf_int().min() == 0


def test_draws_add_no_mass_where_there_is_little():
    counts = np.histogram(noise(300), np.linspace(-8, 8, 41))
    results = NonnegSplineDensity(*counts).fit()
    tails = [draw.cdf(-3) + draw.sf(3) for draw in results.draws(300, 0)]
    assert np.mean(tails) == pytest.approx(results.cdf(-3) + results.sf(3), rel=0.2)


def test_an_open_tail_widens_the_interval_of_the_mean():
    results = NonnegSplineDensity(1000 * np.array(INCOMES[0]), INCOMES[1]).fit()
    assert np.std([draw.mean() for draw in results.draws(60, 0)]) > 10 * results.std() / 1000


def test_a_large_fit_builds_no_dense_matrix():
    x = np.linspace(0, 1, 6000)
    results = NonnegSpline(2 + np.sin(40 * x) + 0.1 * noise(6000), x, knots="data").fit(1e-6)
    tracemalloc.start()
    results.get_prediction(x[::20], which="integral"), results.draws(2, 0), results.bse
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(results.params) ** 2 / 5
    with pytest.raises(ValueError, match="use bse"):
        results.cov_params()


@pytest.mark.parametrize(
    ("family", "draw"),
    [
        (sm.families.Poisson(), lambda rng, mean: rng.poisson(20 * mean)),
        (sm.families.NegativeBinomial(alpha=0.5), lambda rng, mean: rng.poisson(rng.gamma(2, 20 * mean))),
        (sm.families.Gamma(), lambda rng, mean: rng.gamma(3, mean)),
        (sm.families.Tweedie(var_power=1.5), lambda rng, mean: rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5)),
        (sm.families.Binomial(), lambda rng, mean: rng.binomial(200, mean / 3) / 200),
        (None, lambda rng, mean: mean * rng.normal(1, 0.2, len(mean))),
    ],
)
def test_new_observations_are_covered_at_high_and_low_levels(family, draw):
    rng, x = np.random.default_rng(0), np.linspace(0, 6, 2000)
    mean, trials = 1.2 + np.sin(x), np.full(2000, 200 if isinstance(family, sm.families.Binomial) else 1)
    limits = NonnegSpline(draw(rng, mean), x, weights=trials, family=family).fit().get_prediction().conf_int(obs=True)
    new = draw(rng, mean)
    for part in x < 3, x >= 3:
        assert 0.92 < coverage.holds(limits[part], new[part]) < 0.99


@pytest.mark.parametrize(
    ("job", "step", "kinds"),
    [
        ("curve", 2, ["slope", "area", "new value"]),
        ("density", 5, ["quantile", "cdf", "share"]),
        ("open", 2, ["quantile", "cdf", "share"]),
        ("spectrum", 2, ["band"]),
    ],
)
def test_each_kind_of_interval_covers_known_truths(job, step, kinds, monkeypatch):
    monkeypatch.setattr(coverage, "DRAWS", 2)
    repeats = [make for scenario in coverage.suite(job, range(1)).values() for make in scenario][::step]
    covered = pd.DataFrame(map(measure, repeats))[kinds].mean()
    assert covered.between(0.88, 0.99).all(), covered


def test_the_summary_leads_with_the_estimates(results):
    summary = text(results)
    assert summary.index("95% interval") < summary.index("Agrees with data") < summary.index("Certificate")
    assert not any(word in summary.lower() for word in ("pilot", "inflation", "edge of", "not convex", "power held"))
    assert "80% interval" in str(results.summary(alpha=0.2))


def test_the_summary_has_the_numbers_of_get_prediction():
    results = NonnegSplineDensity(*INCOMES).fit()
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(results.summary(0.1).as_csv()))}
    shown = [float(cell) for cell in [*rows["Median"][:2], *rows["Median"][2].strip("[]").split(",")]]
    assert_allclose(shown, results.get_prediction(0.5, which="ppf").summary_frame(0.1).iloc[0], rtol=5e-3)


def test_a_peaks_frequency_has_about_the_error_of_an_autoregression():
    def error(seed):
        series = signal.lfilter([1], [1, -0.9, 0.8], noise(1024, seed=seed))
        rows = csv.reader(io.StringIO(NonnegSplineSpectrum.from_series(series).fit().summary().as_csv()))
        return next(float(row[2]) for row in rows if row[0].startswith("Peak 1: frequency"))

    of_the_poles = np.sqrt((1 - 0.8) / (2 * 0.8 * 1024)) / (2 * np.pi)
    assert 0.8 < np.median([error(seed) for seed in range(7)]) / of_the_poles < 1.6


def test_extra_text_reaches_every_format(results):
    summary = results.summary()
    summary.add_extra_txt(["Source: A&B"])
    assert summary.as_text().endswith("Source: A&B")
    assert "proves only" in summary.as_text()
    assert "Source: A&amp;B" in summary.as_html()
    assert r"Source: A\&B" in summary.as_latex()
    assert "Source: A&B" in summary.as_csv()


def test_what_cannot_be_had_says_what_to_call(results):
    x = results.knots[:2]
    with pytest.raises(NotImplementedError, match=r"fit\(\).predict"):
        results.model.predict(results.params, x)
    with pytest.raises(ValueError, match="obs=True is for"):
        results.get_prediction(x, der=1, transform=False).conf_int(obs=True)
    with pytest.raises(ValueError, match="increasing"):
        results.get_prediction(x[::-1], which="integral", transform=False)
    with pytest.raises(ValueError, match="which must be"):
        results.get_prediction(x, which="variance")
    with pytest.raises(ValueError, match="rng must be"):
        results.draws(1, "seed")
