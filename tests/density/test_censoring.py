"""`from_intervals`, against a conic solve, finite differences, Kaplan and Meier's estimate and parametric fits."""

import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.interpolate import BSpline, make_lsq_spline
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import ValueWarning

from benchmarks import censoring
from benchmarks.trials import measure
from statsmodels_nnspline import NonnegSplineDensity, fit_many
from statsmodels_nnspline._density.censoring import CensoredLikelihood, RunCounts
from statsmodels_nnspline._density.constraints import density_region
from statsmodels_nnspline._estimation.newton import maximize_likelihood
from statsmodels_nnspline._optimization.objective import Quadratic, Squares
from statsmodels_nnspline._optimization.outcome import Options
from statsmodels_nnspline._splines.space import SplineSpace
from tests.oracles import is_nonnegative
from tests.samples import text

from_intervals, INF = NonnegSplineDensity.from_intervals, np.inf
FIRST, LAST = np.array([0, 0, 1, 2, 2, 3, 5, 6, 7]), np.array([0, 3, 1, 4, 7, 3, 7, 6, 7])
COUNTS = np.array([3, 40, 25, 30, 12, 2, 9, 14, 1.0])
RUNS = RunCounts.of(FIRST, LAST, COUNTS, 8)


def lifetimes(size=1500, seed=0):
    rng = np.random.default_rng(seed)
    return 20 * rng.weibull(1.4, size), rng.uniform(0, 50, size)


def right_censored(times, limits):
    return np.minimum(times, limits), np.where(times <= limits, times, INF)


def kaplan_meier(low, high):
    return stats.ecdf(stats.CensoredData.right_censored(low, np.isinf(high))).cdf


@pytest.mark.parametrize("solver", ["banded", "clarabel"])
def test_the_cost_and_the_gap_agree_with_the_exponential_cone(solver):
    space, lam = SplineSpace(np.linspace(0, 1, 13), 4), 1e-4
    basis = BSpline(space.knots, np.eye(space.size), 4)
    areas = np.array([basis.integrate(first / 8, (last + 1) / 8) for first, last in zip(FIRST, LAST, strict=True)])
    coef, rough = cp.Variable(space.size), space.roughness_root()
    cost = -2 * COUNTS @ cp.log(areas @ coef) + lam * cp.sum_squares(rough.matrix @ coef)
    constraints = [basis(np.linspace(0, 1, 1201)) @ coef >= 0, basis.integrate(0, 1) @ coef == 1]
    optimum = cp.Problem(cp.Minimize(cost / 100), constraints).solve(cp.CLARABEL) * 100

    rows, region = space.integrals(np.linspace(0, 1, 9)).scale_rows(COUNTS.sum()), density_region(space, (), None)
    likelihood = CensoredLikelihood(rows, RUNS.self_consistent(np.ones(8)), RUNS)
    first = Quadratic(likelihood.working(rows @ region.anchor), Squares(rough), lam, 1e-10)
    constant = likelihood.deviance(rows @ region.anchor) + 2 * COUNTS @ np.log(areas @ region.anchor)
    solution = maximize_likelihood(likelihood, first, region, Options(solver=solver))
    assert not solution.failure
    assert solution.certificate.cost - constant == pytest.approx(optimum, abs=1e-4)
    for maxiter in 1, 2, 3:
        early = maximize_likelihood(likelihood, first, region, Options(solver=solver, maxiter=maxiter)).certificate
        assert early.lower_bound - 1e-4 <= optimum + constant <= early.cost + 1e-4


def test_the_information_is_the_hessian_and_no_histogram_beats_the_bound():
    def loss(logs):
        means = np.exp(logs)
        return means.sum() - COUNTS @ np.log([means[a : b + 1].sum() for a, b in zip(FIRST, LAST, strict=True)])

    logs = np.log(np.full(8, 40.0))
    assert_allclose(RUNS.information(np.exp(logs)), approx_hess(logs, loss), atol=1e-3)
    best = -optimize.minimize(loss, logs).fun
    assert best <= RUNS.highest_log_likelihood(np.full(8, COUNTS.sum() / 8))
    assert RUNS.highest_log_likelihood(RUNS.self_consistent(np.ones(8))) == pytest.approx(best, abs=0.01)


def test_right_censored_times_follow_kaplan_meier_with_no_wider_intervals():
    low, high = right_censored(*lifetimes())
    results, x, peer = from_intervals(low, high).fit(), np.array([5.0, 15, 25, 35]), kaplan_meier(low, high)
    limits = peer.confidence_interval()
    greenwood = limits.high.evaluate(x) - limits.low.evaluate(x)
    assert np.all(np.abs(results.cdf(x) - peer.evaluate(x)) < greenwood / 2)
    assert_allclose(np.diff(results.get_prediction(x, which="cdf").conf_int())[:, 0] / greenwood, 0.9, atol=0.2)
    assert results.converged
    assert results.misfits.empty


def test_a_time_that_is_censored_in_a_whole_month_outlives_that_month():
    low, high = right_censored(*(np.ceil(each / 4) for each in lifetimes(20_000)))
    results, months = from_intervals(low, high).fit(), np.arange(1, 10)
    assert_allclose(results.cdf(months + 0.5), kaplan_meier(low, high).evaluate(months), atol=0.01)
    assert "rounded to steps of 1" in text(results)


def test_values_below_a_limit_of_detection_agree_with_the_censored_lognormal():
    values = np.random.default_rng(0).lognormal(0, 0.7, 2000)
    limits = np.resize([0.5, 0.9], 2000)
    results = from_intervals(np.where(values < limits, -INF, values), np.maximum(values, limits)).fit()
    data = stats.CensoredData.left_censored(np.maximum(values, limits), values < limits)
    peer = stats.lognorm(*stats.lognorm.fit(data, floc=0))
    assert_allclose(results.ppf([0.25, 0.5, 0.9]), peer.ppf([0.25, 0.5, 0.9]), rtol=0.05)  # Two standard errors.
    assert results.support[0] == 0
    assert "taken to start at 0" in text(results)


@pytest.mark.parametrize(
    ("edges", "options"),
    [
        ([0, 5, 10, 15, 20, 30, 45, INF], {}),
        ([0, 5, 10, 15, 20, 30, 45, INF], {"mean": 18, "nobs": 500}),
        (np.linspace(-20, 130, 301), {}),
        (np.linspace(0, 90, 16), {"loss": "squares"}),
        (np.linspace(-3, 87, 16), {"period": 90}),
        (np.linspace(0, 90, 16), {"variances": np.geomspace(200, 2, 15)}),
    ],
)
def test_rows_that_do_not_overlap_give_the_fit_of_their_histogram(edges, options):
    counts, edges = np.histogram(lifetimes()[0], edges)
    backwards = {name: value[::-1] if name == "variances" else value for name, value in options.items()}
    ours = from_intervals(edges[-2::-1], edges[:0:-1], counts[::-1], **backwards).fit()
    table = NonnegSplineDensity(counts, edges, **options).fit()
    ours, table = (each.get_prediction([0.1, 0.5, 0.9], which="ppf") for each in (ours, table))
    assert_allclose(ours.predicted_mean, table.predicted_mean, rtol=1e-6)
    assert_allclose(ours.se_mean, table.se_mean, rtol=1e-6)


@pytest.mark.parametrize("size", [50, 500])
def test_narrow_rows_far_apart_are_nearly_a_sample(size):
    times = lifetimes(size)[0]
    results, levels = from_intervals(times, times + 1e-5).fit(), [0.25, 0.5, 0.75]
    assert len(results.modes()) <= 2
    assert_allclose(results.ppf(levels), NonnegSplineDensity.from_samples(times).fit().ppf(levels), rtol=0.15)


@pytest.mark.parametrize("censored_share", [1e-4, 0.4])
def test_censored_rows_do_not_turn_off_the_smoothing_of_heaps(censored_share):
    rng, truth = np.random.default_rng(0), stats.gamma(9, scale=4.5)
    ages = truth.rvs(20_000, random_state=rng)
    told = np.where(rng.random(20_000) < 0.4, 5 * np.round(ages / 5), ages.round())
    limits = np.where(np.arange(20_000) < censored_share * 20_000, rng.integers(10, 70, 20_000), INF)
    results = from_intervals(*right_censored(told, np.append(20, limits[1:]))).fit()
    assert len(results.modes()) == 1
    assert_allclose(results.pdf([25, 32, 40, 47]), truth.pdf([25, 32, 40, 47]), rtol=0.06)


def test_censored_rows_do_not_turn_off_refinement():
    times, limits = lifetimes(5000)
    times[:300] = np.random.default_rng(1).normal(12, 0.1, 300)
    assert from_intervals(*right_censored(times, limits)).fit().pdf(12) == pytest.approx(0.26, rel=0.25)


def test_the_information_of_runs_that_wrap_is_the_hessian():
    def loss(logs):
        means = np.tile(np.exp(logs), 2)
        return means[:6].sum() - COUNTS @ np.log([means[a : b + 1].sum() for a, b in zip(first, last, strict=True)])

    first, last, logs = np.minimum(FIRST, 5), np.minimum(LAST, 7), np.log(np.linspace(40, 60, 6))
    assert_allclose(RunCounts.of(first, last, COUNTS, 6).information(np.exp(logs)), approx_hess(logs, loss), atol=1e-3)


@pytest.mark.parametrize("digits", [-1, 8])
def test_rows_may_wrap_round_a_circle(digits):
    rng, x = np.random.default_rng(0), np.array([0, 30, 90, 270, 330])
    angles, phases = np.degrees(rng.vonmises(0, 2, 3000)), rng.uniform(0, 80, 3000).round(digits)
    low = np.where(np.arange(3000) < 500, angles.round(digits), phases + (angles - phases) // 80 * 80) % 360
    high = low + 80 * (np.arange(3000) >= 500)
    results = from_intervals(low, high, period=360).fit()
    assert results.support == (0, 360)
    assert results.misfits.empty
    assert_allclose(results.pdf(x), np.radians(stats.vonmises(2).pdf(np.radians(x))), rtol=0.15)
    assert_allclose(from_intervals(low, high % 360, period=360).fit().pdf(x), results.pdf(x), rtol=1e-5)
    shares = results.cdf(np.minimum(high, 360)) - results.cdf(low) + results.cdf(np.maximum(high - 360, 0))
    assert results.llf == pytest.approx(np.log(np.where(low == high, results.pdf(low), shares)).sum())
    assert_allclose(pickle.loads(pickle.dumps(results)).model.fit().params, results.params, atol=1e-8)


def test_exact_rows_are_a_sample():
    times = lifetimes(300)[0]
    assert_allclose(from_intervals(times, times).fit().params, NonnegSplineDensity.from_samples(times).fit().params)


def test_rows_that_say_nothing_do_not_narrow_the_intervals():
    low, high = right_censored(*lifetimes(300))
    padded = from_intervals(np.append(low, 0), np.append(high, INF), np.append(np.ones(300), 3000))
    errors = [each.fit().get_prediction([0.5], which="ppf").se_mean for each in (padded, from_intervals(low, high))]
    assert_allclose(*errors, rtol=0.2)


def test_order_units_and_repeats_do_not_matter():
    low, high = right_censored(*lifetimes(400))
    levels, order = np.linspace(0.1, 0.8, 8), np.random.default_rng(0).permutation(400)
    expected = from_intervals(low, high).fit().ppf(levels)
    assert_array_equal(from_intervals(low[order], high[order]).fit().ppf(levels), expected)
    assert_allclose(from_intervals(low * 3600, high * 3600).fit().ppf(levels) / 3600, expected, rtol=1e-4)
    assert_allclose(-from_intervals(-high, -low).fit().ppf(1 - levels), expected, rtol=0.03)
    visits = np.array([0, 0, 2, 5.0]), np.array([3, 6, 8, INF])
    repeated = from_intervals(*(np.repeat(each, [20, 30, 40, 10]) for each in visits))
    assert_allclose(repeated.fit().params, from_intervals(*visits, [20, 30, 40, 10]).fit().params, atol=1e-6)


def test_the_log_likelihood_is_that_of_the_rows_with_their_atom():
    times, limits = lifetimes()
    low, high = right_censored(np.where(np.arange(1500) % 10, times, 0), limits)
    results = from_intervals(low, high).fit()
    assert results.atoms.to_numpy().tolist() == [[0, pytest.approx(0.1)]]
    terms = np.select([high == 0, low == high], [0.1, results.pdf(low)], results.sf(low))
    assert results.llf == pytest.approx(np.log(terms).sum())
    assert results.nobs == pytest.approx(1500)


@pytest.mark.parametrize("scheme", censoring.SCHEMES)
def test_the_check_passes_the_fit_and_fails_a_wrong_curve(scheme):
    model = from_intervals(*censoring.rows_of("Weibull", scheme, 3000, 100)[0])
    results = model.fit()
    assert results.misfits.empty
    space = SplineSpace(results._record.breaks, results.degree)
    x = space.quadrature(space.breaks, 6)[0].ravel()
    tilted = space.evaluate(results._record.coef, x) * np.where(x * results.support[1] < results.median(), 1.5, 1)
    coef = make_lsq_spline(x, tilted, space.knots, space.degree).c
    assert len(model._observations.histogram.cells().check(space, coef / (space.masses @ coef)).misfits)


@pytest.mark.parametrize("scheme", censoring.SCHEMES)
def test_it_beats_the_nonparametric_estimate_and_covers_the_truth(scheme):
    rows = [measure(partial(censoring.trial, name, scheme, 300, 100)) for name in censoring.TRUTHS]
    assert sum(row["error"] for row in rows) < sum(row["/ Kaplan-Meier or Turnbull"] for row in rows)
    assert np.mean([row["cdf"] for row in rows]) > 0.75


def test_the_result_has_constraints_draws_plots_and_a_file():
    low, high = right_censored(*lifetimes(300))
    given = low.copy(), high.copy()
    (results,) = fit_many([from_intervals(low, high, mean=18, shape="unimodal")])
    assert_array_equal(given, (low, high))
    restored = pickle.loads(pickle.dumps(results))
    assert text(restored) == text(results)
    assert_allclose(restored.model.fit().params, results.params, atol=1e-6)
    for draw in restored.draws(3, 0):
        assert is_nonnegative(draw.bernstein)
        assert draw.mean() == pytest.approx(18)
    assert 0.6 < np.std(restored.plot_residuals().axes[0].lines[0].get_ydata()) < 1.3
    restored.remove_data()
    assert restored.model.intervals is None
    assert restored.llf == results.llf
    assert restored.plot().axes[0].lines


def test_it_warns_if_most_of_the_density_lies_beyond_the_study():
    with pytest.warns(ValueWarning, match="extrapolated"):
        from_intervals(*right_censored(lifetimes()[0], 5.0))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 5], [2, 4]), {}, "lower limit first"),
        (([1, np.nan], [2, 4]), {}, "use -inf"),
        (([1, 2], [2, np.nan]), {}, "use inf"),
        (([1, INF], [2, INF]), {}, "one finite limit"),
        (([1, 2], [2, 3, 4]), {}, "same length"),
        (([1, 2], [2, 3], [5, -1]), {}, "counts has negative"),
        (([1, 2], [2, 3], [0, 0]), {}, "all zero"),
        (([1, 2], [2, 3], [0.4, 0.6]), {}, "pass nobs"),
        (([1, 2], [INF, INF]), {}, "high is infinite in every row"),
        (([1, 5], [2, 6]), {"support": (0, 4)}, "widen support"),
        (([1, 2], [3, 4]), {"loss": "squares"}, "overlapping rows"),
        (([1, 2], [2, INF]), {"period": 4}, "a circle needs both limits"),
        (([9, 2], [2, 3]), {"period": 4}, "lower limit first"),
        (([1, 2], [2, 3]), {"variances": [1, 2, 3]}, "same length"),
        (([1, 2], [2, 3]), {"cumulative": True}, "each option for from_intervals"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        from_intervals(*arguments, **options)


@pytest.mark.parametrize("origin", [pd.Timedelta(0), pd.Timestamp("2020-03-01")])
def test_times_are_fitted_as_days_and_nat_leaves_a_row_open(origin):
    rng = np.random.default_rng(5)
    lifetimes, follow_up = rng.gamma(4, 10, 300), rng.uniform(10, 120, 300)
    low, is_seen = np.minimum(lifetimes, follow_up), lifetimes <= follow_up
    in_days = NonnegSplineDensity.from_intervals(low, np.where(is_seen, low, np.inf)).fit()
    times = origin + pd.Series(pd.to_timedelta(low, unit="D"))
    res = NonnegSplineDensity.from_intervals(times, times.where(is_seen)).fit()
    assert (res.ppf(0.5) - origin) / pd.Timedelta(days=1) == pytest.approx(in_days.ppf(0.5), rel=0.01)
    assert res.sf(origin + pd.Timedelta(days=60)) == pytest.approx(in_days.sf(60), abs=0.005)


def test_rounded_events_among_unrounded_censoring_times_give_no_comb():
    times, limits = lifetimes(20_000)
    low, high = right_censored(times / 2, limits / 2)
    results = from_intervals(np.where(low == high, low.round(), low), high.round()).fit()
    x = np.arange(2, 15, 0.25)
    assert_allclose(results.pdf(x), stats.weibull_min(1.4, scale=10).pdf(x), rtol=0.08)


@pytest.mark.parametrize(("unit", "digits"), [(1 / 12, 17), (0.1, 1), (30.44, 0), (1 / 12, 2)])
def test_months_give_the_same_fit_in_any_unit(unit, digits):
    low, high = right_censored(*np.ceil(np.divide(lifetimes(), 2)))
    results, x = from_intervals((unit * low).round(digits), (unit * high).round(digits)).fit(), np.arange(1.5, 12)
    assert_allclose(results.cdf(unit * x), from_intervals(low, high).fit().cdf(x), atol=0.003)
    assert_allclose(results.cdf(unit * x), kaplan_meier(low, high).evaluate(x), atol=0.02)


def test_a_few_tied_events_do_not_set_a_coarse_grid():
    low = np.r_[5, 5, 17, np.arange(1.0, 31)]
    model = from_intervals(low, np.where(np.arange(33) < 3, low, INF), support=(0, 400))
    assert np.diff(model.edges)[np.searchsorted(model.edges, 17) - 1] < 2


def test_limits_that_differ_by_rounding_error_are_one_edge():
    low, high, counts = [0, 0.1 + 0.2, 0, 0.2], [0.3, 1, 0.2, 1], [40, 60, 20, 80]
    assert_allclose(from_intervals(low, high, counts).edges, [0, 0.2, 0.3, 1])


def test_a_limit_of_detection_gets_no_slivers_of_bins():
    values = np.append(np.random.default_rng(0).lognormal(0, 1.5, 500), 1.00001)
    assert np.diff(from_intervals(np.where(values < 1, 0, values), np.maximum(values, 1)).edges).min() > 0.01


def test_what_the_rows_cannot_show_is_said():
    times, limits = lifetimes(300)
    with pytest.warns(ValueWarning, match="exact values equal 12. Censored rows may hold"):
        from_intervals(*right_censored(np.where(np.arange(300) < 60, 12, times), limits))
    weights = np.random.default_rng(0).integers(500, 5000, 300)
    with pytest.warns(ValueWarning, match="survey weights"):
        from_intervals(*right_censored(times, limits), weights)
    assert "one distribution" in text(from_intervals([0, 1, 0, 2], [1, 3, 2, 3], [40, 60, 70, 30]).fit())
    assert "one distribution" not in text(from_intervals(*right_censored(times, limits)).fit())


def test_a_late_event_among_few_survivors_is_not_taken_for_a_signal():
    rng, truth = np.random.default_rng(8), stats.weibull_min(1.5, scale=600)
    times, limits = truth.rvs(600, random_state=rng), rng.uniform(0, 1800, 600)
    res = from_intervals(*right_censored(times, limits), support=(0, None)).fit()
    assert len(res.modes()) == 1
    assert_allclose(res.pdf([200, 500, 900]), truth.pdf([200, 500, 900]), rtol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_lifetimes_in_whole_days_are_not_overdispersed(seed):
    rng = np.random.default_rng(seed)
    times, limits = np.ceil(rng.lognormal(5.3, 1.6, 70)), np.ceil(rng.uniform(0, 1800, 70))
    res = from_intervals(*right_censored(times, limits), support=(0, None)).fit()
    assert "sampling explains" not in text(res)


def test_tied_exact_rows_are_checked_as_strictly_as_the_same_sample():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(50, 10, 4000), rng.normal(70, 2, 300)].round()
    by_rows = NonnegSplineDensity.from_intervals(values, values).fit(edf=3)
    by_values = NonnegSplineDensity.from_samples(values).fit(edf=3)
    assert len(by_values.misfits)
    assert_allclose(by_rows.misfits, by_values.misfits)


@pytest.mark.parametrize("top", [4, np.inf])
def test_an_empty_outer_row_binds_neither_a_shape_nor_knots(top):
    rows = [0, 1, 2, 3], [1, 2, 3, top], [20, 50, 90, 0]
    assert NonnegSplineDensity.from_intervals(*rows, shape="increasing").fit().sf(3) == 0
    assert NonnegSplineDensity.from_intervals(*rows, knots=[0, 1, 3]).fit().support == (0, 3)


def test_counts_are_imputed_evenly_across_the_cut_of_a_circle():
    rng = np.random.default_rng(0)
    low = (np.degrees(rng.vonmises(0, 3, 1000)) - rng.uniform(0, 40, 1000)) % 360
    results = NonnegSplineDensity.from_intervals(low, (low + 40) % 360, period=360).fit()
    assert_allclose(results.model.endog[[0, -1]], results.fittedvalues[[0, -1]], rtol=0.25)
