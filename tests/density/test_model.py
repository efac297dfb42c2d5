import pickle

import boost_histogram as bh
import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.linalg import lapack

from statsmodels_nnspline import NonnegSplineDensity
from tests import problems
from tests.oracles import GridProblem, is_nonnegative

SAMPLE = np.random.default_rng(0).gamma(3, size=3000)
COUNTS, EDGES = np.histogram(SAMPLE, 16, (0, 16))
GRID = np.linspace(0, 16, 321)
FIT = NonnegSplineDensity(COUNTS, EDGES).fit()
GAPPED = NonnegSplineDensity([0, 40, 90, 30, 0, 0, 0, 0, 60, 20, 0], np.arange(12)).fit()


def quadrature(results, function, high=None):
    low, high = results.support[0], results.support[1] if high is None else high
    inner = results.knots[(results.knots > low) & (results.knots < high)]
    return integrate.quad(lambda x: function(x) * results.spline(x), low, high, points=inner, limit=500)[0]


def test_the_default_fit_is_close_to_the_truth():
    assert np.abs(FIT.pdf(GRID) - stats.gamma(3).pdf(GRID)).max() < 0.02
    assert max(FIT.kkt) < 1e-4
    assert FIT.deviance == pytest.approx(stats.power_divergence(COUNTS, FIT.fittedvalues, lambda_=0).statistic)


@pytest.mark.parametrize("solver", ["banded", "clarabel"])
@pytest.mark.parametrize("mean", [None, 5.0])
def test_least_squares_agrees_with_a_dense_grid(mean, solver):
    counts, edges = np.array([0, 9, 40, 1, 0, 0, 22, 3]), np.array([0, 1, 2, 4, 5, 6, 7, 9, 12.0])
    results = NonnegSplineDensity(counts, edges, loss="squares", knots="data", mean=mean).fit(0.01, solver=solver)
    grid = GridProblem(results)
    masses = grid.integrals(edges)
    first_moment = 12 - grid.basis.antiderivative(2)(12) @ grid.coef
    cost = cp.sum_squares(cp.multiply(counts / 75 - masses, 1 / np.diff(edges))) + 0.01 * grid.roughness
    constraints = [*grid.shaped(), cp.sum(masses) == 1] + ([first_moment == mean] if mean else [])
    assert results.cost == pytest.approx(grid.minimum(cost, constraints), rel=1e-4)


@pytest.mark.parametrize("loss", ["likelihood", "squares"])
@pytest.mark.parametrize(
    "counts",
    [
        [5],
        [3, 9],
        [0, 0, 50, 0, 0],
        [9, 0, 0, 0],
        [0] * 30 + [7, 20] + [0] * 30,
        [1.5, 20.25, 3.5],
        [1e12, 4e12, 1e11, 0],
    ],
)
def test_awkward_histograms(counts, loss):
    results = NonnegSplineDensity(counts, np.arange(len(counts) + 1), nobs=sum(counts), loss=loss).fit()
    assert is_nonnegative(results.bernstein)
    assert quadrature(results, np.ones_like) == pytest.approx(1, abs=1e-12)
    assert "Certificate" in str(results.summary())
    if loss == "likelihood":
        assert_allclose(results.fittedvalues / sum(counts), np.divide(counts, sum(counts)), atol=0.1)


def test_one_bin_is_uniform_unless_a_mean_tilts_it():
    assert_allclose(NonnegSplineDensity([50], [0, 2]).fit().pdf([0, 1, 2]), 0.5, rtol=1e-3)
    assert np.all(np.diff(NonnegSplineDensity([50], [0, 2], mean=0.7).fit().pdf(GRID / 8)) < 0)


@pytest.mark.parametrize(
    ("values", "options"),
    [(COUNTS / 3000, {}), (COUNTS / 30, {}), (COUNTS / 3000 / np.diff(EDGES * 5), {"density": True})],
)
def test_shares_and_heights_with_nobs_match_counts_in_any_units(values, options):
    results = NonnegSplineDensity(values, EDGES * 5 + 1e6, nobs=3000, **options).fit()
    assert_allclose(5 * results.pdf(GRID * 5 + 1e6), FIT.pdf(GRID), atol=1e-5)
    assert_allclose(results.fittedvalues / values.sum(), FIT.fittedvalues / 3000, atol=1e-5)


def test_many_bins_resolve_a_narrow_peak():
    rng = np.random.default_rng(0)
    sample = np.r_[rng.exponential(30, 200_000), rng.normal(41, 0.1, 4000)]
    results = NonnegSplineDensity(*np.histogram(sample, 5000, (0, 100))).fit()
    truth = (200_000 * stats.expon(0, 30).pdf([41, 45]) + 4000 * stats.norm(41, 0.1).pdf([41, 45])) / np.sum(
        sample < 100
    )
    assert_allclose(results.pdf([41, 45]), truth, rtol=0.08)


def test_open_bins():
    counts, edges = np.histogram(SAMPLE, [-np.inf, 1, 2, 3, 4, 6, np.inf])
    by_rule = NonnegSplineDensity(counts, edges).fit()
    assert "Below 1 the density is an extrapolated tail" in str(by_rule.summary())
    assert_allclose(by_rule.fittedvalues, counts, rtol=0.1)
    assert NonnegSplineDensity(counts, edges, support=(0, 20)).fit().support == (0, 20)
    results = NonnegSplineDensity(counts, edges, support=(0, None), mean=SAMPLE.mean()).fit()
    assert quadrature(results, lambda x: x) == pytest.approx(SAMPLE.mean(), rel=1e-10)
    assert_allclose(results.ppf([0.5, 0.95]), np.quantile(SAMPLE, [0.5, 0.95]), rtol=0.03)


def test_a_wider_support_adds_empty_bins():
    results = NonnegSplineDensity(COUNTS, EDGES, support=(-4, 20)).fit()
    assert results.support == (-4, 20)
    assert results.cdf(0) < 0.002


def test_a_mean_at_odds_with_the_counts_shows_in_the_summary():
    results = NonnegSplineDensity(COUNTS, EDGES, mean=3.8).fit()
    assert results.mean() == pytest.approx(3.8)
    assert "without the given mean" in " ".join(str(results.summary()).split())
    assert NonnegSplineDensity(COUNTS, EDGES, mean=SAMPLE.mean()).fit().misfits.empty


def test_a_rough_table_with_its_mean_is_reproduced():
    survey = SAMPLE[:300]
    counts = 12 * np.histogram(survey, EDGES)[0]
    assert_allclose(NonnegSplineDensity(counts, EDGES, mean=survey.mean()).fit().fittedvalues, counts, atol=3)


@pytest.mark.parametrize(
    ("shape", "mean"), [("decreasing", None), ("decreasing", 1.0), (("decreasing", "convex"), None)]
)
def test_shapes(shape, mean):
    rng = np.random.default_rng(0)
    counts, edges = np.histogram(np.r_[rng.exponential(size=900), rng.normal(3, 0.2, 50)], 24, (0, 6))
    results, x = NonnegSplineDensity(counts, edges, shape=shape, mean=mean).fit(), np.linspace(0, 6, 5001)
    assert NonnegSplineDensity(counts, edges).fit().predict(x, 1).max() > 0.01
    assert results.predict(x, 1).max() < 1e-10
    assert isinstance(shape, str) or results.predict(x, 2).min() > -1e-9
    assert np.abs(results.pdf(x) - np.exp(-x)).mean() < 0.03


def test_lam_is_one_dial():
    model = NonnegSplineDensity(COUNTS, EDGES)
    assert_allclose(model.fit(FIT.lam).pdf(GRID), FIT.pdf(GRID), atol=1e-8)
    assert np.all(np.diff([model.fit(FIT.lam * factor).edf for factor in (1e-8, 1e-5, 1, 1e3, 1e8)]) < 0)
    for edf in 2, 10:
        assert model.fit(edf=edf).edf == pytest.approx(edf, abs=1e-3)


@pytest.mark.parametrize("options", [{"solver": "scs"}, {"method": "sufficient"}, {"method": "lrsqp"}, {"lam": "aic"}])
def test_other_routes_reach_the_same_density(options):
    x = np.linspace(0, 11, 200)
    assert_allclose(GAPPED.model.fit(**options).pdf(x), GAPPED.pdf(x), atol=0.01)


@pytest.mark.parametrize("results", [FIT, GAPPED])
def test_the_distribution_agrees_with_quadrature(results):
    for x in 0.5, 2.2, 9.0:
        assert results.cdf(x) == pytest.approx(quadrature(results, np.ones_like, x), abs=1e-12)
        assert results.sf(x) == pytest.approx(1 - results.cdf(x), abs=1e-12)
    assert results.moment(3) == pytest.approx(quadrature(results, lambda x: x**3))
    assert results.std() ** 2 == pytest.approx(quadrature(results, lambda x: (x - results.mean()) ** 2))
    levels = np.r_[1e-12, np.linspace(0, 1, 1001), results.cdf([5.5, 6.0])].reshape(2, -1)
    assert_allclose(results.cdf(results.ppf(levels)), levels, atol=1e-13)
    assert np.isnan(results.ppf([-0.1, 1.1, np.nan])).all()
    outside = [-np.inf, -1, 99, np.inf]
    assert_allclose(
        [results.pdf(outside), results.cdf(outside), results.sf(outside)], [[0] * 4, [0, 0, 1, 1], [1, 1, 0, 0]]
    )
    assert results.logpdf([2, -1]).tolist() == [np.log(results.pdf(2)), -np.inf]


def test_draws_and_scipy():
    draws, frozen = GAPPED.rvs(5000, rng=1), GAPPED.to_scipy()
    assert_allclose(draws, GAPPED.rvs((50, 100), np.random.default_rng(1)).ravel())
    assert stats.kstest(draws, frozen.cdf).pvalue > 0.01
    assert np.corrcoef(sm.ProbPlot(draws, dist=frozen).theoretical_quantiles, np.sort(draws))[0, 1] > 0.99
    assert frozen.stats("mvs") == pytest.approx((GAPPED.mean(), GAPPED.var(), stats.skew(draws)), rel=0.05)
    assert pickle.loads(pickle.dumps(frozen)).cdf(3) == frozen.dist(loc=1).cdf(4) == GAPPED.cdf(3)


def test_modes_and_rebinning():
    assert_allclose(GAPPED.modes(), [2.5, 8.6], atol=0.4)
    assert_allclose(NonnegSplineDensity([400, 150, 50, 20], range(5)).fit().modes(), [0], atol=0.2)
    assert len(NonnegSplineDensity([50] * 8, range(9)).fit().modes()) == 1
    counts = GAPPED.rebin(np.r_[-np.inf, np.linspace(0, 11, 500), np.inf])
    assert counts.min() >= 0
    assert counts.sum() == pytest.approx(240)


def test_intervals_cover_the_truth():
    rng, truth, covered = np.random.default_rng(1), stats.gamma(3), []
    for _ in range(20):
        results = NonnegSplineDensity(*np.histogram(truth.rvs(1000, rng), EDGES)).fit(solver="banded")
        low, high = results.get_prediction(GRID[5:200]).conf_int().T
        covered.append((low <= truth.pdf(GRID[5:200])) & (truth.pdf(GRID[5:200]) <= high))
    assert 0.88 < np.mean(covered) < 1


@pytest.mark.parametrize(
    ("spoil", "support"),
    [
        (lambda s: s, (0, None)),
        (np.round, None),
        (lambda s: np.round(s, 1).astype(np.float32), None),
        (lambda s: np.r_[s, 999_999_999], None),
    ],
)
def test_from_samples(spoil, support):
    results = NonnegSplineDensity.from_samples(spoil(SAMPLE), support=support).fit()
    assert np.abs(results.pdf(GRID[10:]) - stats.gamma(3).pdf(GRID[10:])).max() < 0.03
    assert len(results.modes()) == 1


def test_from_samples_keeps_within_bounds():
    results = NonnegSplineDensity.from_samples(np.random.default_rng(0).random(2000), support=(0, 1)).fit()
    assert results.support == (0, 1)
    assert_allclose(results.pdf([0, 0.5, 1]), 1, atol=0.15)


def test_sample_weights():
    repeats = np.random.default_rng(0).integers(0, 4, 3000)
    weighted, repeated = (
        NonnegSplineDensity.from_samples(SAMPLE, repeats),
        NonnegSplineDensity.from_samples(SAMPLE.repeat(repeats)),
    )
    assert_allclose(weighted.fit().pdf(GRID), repeated.fit().pdf(GRID))
    tilted = NonnegSplineDensity.from_samples(SAMPLE, 1e-3 * SAMPLE).fit()
    assert tilted.nobs == pytest.approx(SAMPLE.sum() ** 2 / np.sum(SAMPLE**2))
    assert tilted.mean() == pytest.approx(4, rel=0.03)


def test_from_histogram():
    plain = bh.Histogram(bh.axis.Regular(16, 0, 16)).fill(SAMPLE)
    weighted = bh.Histogram(bh.axis.Variable(EDGES), storage=bh.storage.Weight()).fill(SAMPLE, weight=0.01)
    for histogram in plain, weighted, pd.cut(pd.Series(SAMPLE), EDGES).value_counts():
        assert_allclose(NonnegSplineDensity.from_histogram(histogram).fit().pdf(GRID), FIT.pdf(GRID), atol=1e-6)
    integers = bh.Histogram(bh.axis.Integer(0, 16)).fill(SAMPLE.astype(int))
    assert_allclose(NonnegSplineDensity.from_histogram(integers).fit().pdf(GRID - 0.5), FIT.pdf(GRID), atol=1e-6)


@pytest.mark.parametrize(
    ("histogram", "message"),
    [
        (bh.Histogram(bh.axis.Regular(2, 0, 1), bh.axis.Regular(2, 0, 1)), "2 axes"),
        (bh.Histogram(bh.axis.StrCategory(["a"])), "category"),
        (bh.Histogram(bh.axis.Regular(2, 0, 1), storage=bh.storage.Mean()), "profile"),
        (pd.Series([1, 2]), "indexed by intervals"),
        (pd.Series([1, 2], pd.IntervalIndex.from_tuples([(0, 4), (5, 9)])), "gaps"),
        (bh.Histogram(bh.axis.Regular(2, 0, 1)).fill([0.2], weight=50), "pass nobs"),
        (COUNTS, "UHI histogram"),
    ],
)
def test_bad_histogram_objects_are_named(histogram, message):
    with pytest.raises(ValueError, match=message):
        NonnegSplineDensity.from_histogram(histogram)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"edges": EDGES[1:] - 0.5}, "bin centres"),
        ({"counts": EDGES, "edges": COUNTS}, "swapped"),
        ({"counts": 0 * COUNTS}, "counts are all zero"),
        ({"counts": COUNTS - 5}, "counts has negative"),
        ({"counts": COUNTS * np.nan}, "counts has NaN"),
        ({"edges": EDGES[::-1]}, "edges has unordered"),
        ({"counts": COUNTS / 3000}, "shares or percentages.*nobs"),
        ({"counts": COUNTS / 30}, "shares or percentages.*nobs"),
        ({"counts": COUNTS / 3000 * 10, "edges": EDGES / 10}, "heights.*nobs and density=True"),
        ({"density": True}, "pass nobs"),
        ({"mean": 20}, "mean=20 lies outside the support"),
        ({"mean": 10, "shape": "decreasing"}, "no decreasing density .* has this mean"),
        ({"support": (3, 10)}, "outside support"),
        ({"support": (3, 1)}, "support must be"),
        ({"counts": [1, 2], "edges": [-np.inf, 0, np.inf]}, "pass support"),
        ({"loss": "poisson"}, "loss must be one of"),
        ({"knots": [-1, 5, 16]}, "knots must end where the support does"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        NonnegSplineDensity(**{"counts": COUNTS, "edges": EDGES, **arguments}).fit()


@pytest.mark.parametrize("bound", [500, 1e4, 1e6])
def test_a_generous_bound_barely_moves_an_open_tail(bound):
    table = [120, 310, 280, 190, 100], [0, 20, 40, 60, 100, np.inf]
    by_rule, bounded = NonnegSplineDensity(*table).fit(), NonnegSplineDensity(*table, support=(0, bound)).fit()
    assert_allclose([bounded.mean(), bounded.ppf(0.95)], [by_rule.mean(), by_rule.ppf(0.95)], rtol=0.1)


def test_large_whole_weights_are_repeats_only_in_a_frequency_table():
    weights = np.random.default_rng(0).integers(500, 3000, 300)
    assert NonnegSplineDensity.from_samples(SAMPLE[:300], weights).fit().nobs < 300
    assert NonnegSplineDensity.from_samples(np.arange(16), COUNTS).fit().nobs == 3000


@pytest.mark.parametrize("seed", [6, 20, 24, 67, 75])
def test_a_steep_rise_inside_the_first_bin_moves_no_mass(seed):
    rng = np.random.default_rng(seed)
    counts, edges = np.histogram(rng.lognormal(0, rng.uniform(0.6, 0.9), 50_000), 40)
    results = NonnegSplineDensity(counts, edges).fit(solver="banded")
    assert results.converged
    assert results.misfits.empty
    assert_allclose(results.cdf(edges[1:]), counts.cumsum() / counts.sum(), atol=0.005)


def test_an_exact_fit_hands_lapack_no_empty_array(monkeypatch):
    def guarded(band, right, real=lapack.dtbtrs, **options):
        assert right.size, "this would corrupt the heap"
        return real(band, right, **options)

    monkeypatch.setattr(lapack, "dtbtrs", guarded)
    model, options = problems.table(np.random.default_rng(232892))  # one bin, by least squares
    assert "Mean" in str(model.fit(**options).summary())


def test_a_small_table_meets_its_true_mean_without_spikes():
    truth, edges, x = stats.beta(2, 3), np.linspace(0, 1, 6), np.linspace(0, 1, 201)
    tables = np.random.default_rng(0).multinomial(50, np.diff(truth.cdf(edges)), 8)
    errors = [NonnegSplineDensity(counts, edges, mean=0.4).fit().pdf(x) - truth.pdf(x) for counts in tables]
    assert np.mean(np.abs(errors)) < 0.22


def test_every_constructor_sets_up_a_subclass():
    class Tagged(NonnegSplineDensity):
        def __init__(self, counts, edges, tag="none", **options):
            super().__init__(counts, edges, **options)
            self.tag = tag

    values = np.random.default_rng(0).gamma(3, size=200)
    assert Tagged.from_samples(values, tag="a", degree=3).fit().model.tag == "a"
    assert Tagged.from_quantiles([0.25, 0.5, 0.75], [1, 2, 4], 100, tag="b").tag == "b"
    assert Tagged.from_intervals(values, values + 1).tag == "none"
