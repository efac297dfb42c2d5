"""Wide, open, empty and isolated bins; and the slopes that a table shows."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from statsmodels_nnspline import NonnegSplineDensity
from statsmodels_nnspline._density import likelihood_fit
from statsmodels_nnspline._density import pilot as regrouping
from tests.oracles import GridProblem, is_nonnegative
from tests.samples import text

AGES = np.r_[0, 1, 5:90:5]


def exact_table(truth, edges, size=100_000):
    return np.round(size * np.diff(truth.cdf(edges))), np.array(edges, float)


@pytest.mark.parametrize("top", [111, np.inf])
@pytest.mark.parametrize("modal_age", [80, 88])
def test_a_life_table_keeps_its_oldest_ages(modal_age, top):
    truth = stats.gompertz(np.exp(-modal_age / 9), scale=9)
    results = NonnegSplineDensity(*exact_table(truth, [*AGES, top])).fit()
    assert 0.5 < results.sf(100) / truth.sf(100) < 2
    assert results.ppf(0.9999) == pytest.approx(truth.ppf(0.9999), abs=3)


@pytest.mark.parametrize(
    ("truth", "edges"),
    [
        (stats.pareto(2), [1, 1.2, 1.5, 2, 2.5, 3.5]),
        (stats.lomax(3, scale=80), [0, 10, 20, 35, 50, 75, 100]),
        (stats.lognorm(0.9, scale=40), [0, 10, 20, 35, 50, 75, 100]),
        (stats.expon(), [0, 0.5, 1, 1.5, 2]),
    ],
)
def test_an_open_tail_goes_on_as_the_last_bins_do(truth, edges):
    results = NonnegSplineDensity(*exact_table(truth, [*edges, np.inf])).fit()
    assert results.ppf(0.99) == pytest.approx(truth.ppf(0.99), rel=0.12)
    mirrored = NonnegSplineDensity(results.model.endog[::-1], -results.model.edges[::-1]).fit()
    assert -mirrored.ppf(0.01) == pytest.approx(truth.ppf(0.99), rel=0.25)


def test_the_band_widens_in_an_open_bin():
    truth = stats.lognorm(0.8, scale=45)
    results = NonnegSplineDensity(*exact_table(truth, [0, 15, 30, 45, 60, 80, 100, np.inf], 3000)).fit()
    band = results.get_prediction([50, 350]).summary_frame()
    relative = (band["mean_se"] / band["mean"]).to_numpy()
    assert relative[1] > max(5 * relative[0], 0.2)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("options", [{}, {"shape": "unimodal"}])
def test_empty_buckets_stay_empty(options, side):
    sample, edges = np.random.default_rng(0).lognormal(3, 0.5, 400), 2.0 ** np.arange(40)
    results = NonnegSplineDensity(np.histogram(sample, edges)[0][::side], side * edges[::side], **options).fit()
    assert_allclose([side * results.mean(), results.std()], [sample.mean(), sample.std()], rtol=0.12)


@pytest.mark.parametrize(("counts", "mean"), [([0, 300, 0], 1.05), ([0, 300, 0], 9.9), ([0, 200, 100], 4.2)])
def test_a_lopsided_mean_is_met_inside_the_occupied_bins(counts, mean):
    results = NonnegSplineDensity(counts, [0, 1, 10, 20], mean=mean).fit()
    assert results.mean() == pytest.approx(mean)
    assert_allclose(results.fittedvalues, counts, atol=6)


@pytest.mark.parametrize("scale", [1, 100])
def test_an_isolated_end_bin_gets_no_spike(scale, monkeypatch):
    model = NonnegSplineDensity(scale * np.array([1, 3, 12, 30, 28, 4, 0, 9]), range(9))
    assert model.fit().pdf(8) < 3 * 9 / 87
    monkeypatch.setattr(regrouping, "_with_exponential_rise", lambda bins, dispersion: bins)
    assert model.fit().pdf(8) > 3 * 9 / 87


def test_no_mode_is_invented(monkeypatch):
    def extra_modes():
        rng, extra = np.random.default_rng(0), 0
        for _ in range(12):
            widths, heights = rng.lognormal(0, 1, 8), np.sort(rng.lognormal(0, 1.5, 8))[::-1]
            counts = np.round(3e4 * widths * heights / (widths @ heights))
            results = NonnegSplineDensity(counts, np.append(0, widths.cumsum())).fit(solver="banded")
            assert_allclose(results.fittedvalues, counts, atol=4 * np.sqrt(counts.max()))
            extra += len(results.modes()) > len(signal.find_peaks(np.pad(counts / widths, 1))[0])
        return extra

    assert extra_modes() <= 1
    monkeypatch.setattr(likelihood_fit, "slopes_shown_by_bins", lambda *arguments: ())
    assert extra_modes() >= 3


@pytest.mark.parametrize("degree", [3, 4, 6])
@pytest.mark.parametrize("options", [{}, {"mean": 4.4}, {"loss": "squares"}])
def test_a_unimodal_density_has_one_mode(options, degree):
    counts = [5, 40, 120, 60, 30, 55, 70, 20, 0, 6]
    results = NonnegSplineDensity(counts, range(11), shape="unimodal", degree=degree, **options).fit()
    slopes = results.predict(np.linspace(0, 10, 20_001), 1)
    assert np.count_nonzero(np.diff(np.sign(slopes[np.abs(slopes) > 1e-10]))) == 1
    assert results.modes().tolist() == [pytest.approx(2.5, abs=0.6)]
    assert is_nonnegative(results.bernstein)


@pytest.mark.parametrize("options", [{"solver": "banded"}, {"solver": "clarabel"}, {"method": "lrsqp"}])
def test_inequalities_on_stretches_agree_with_a_dense_grid(options):
    counts, edges = np.array([5, 40, 120, 30, 70, 20, 1]), np.arange(8.0)
    model = NonnegSplineDensity(counts, edges, shape="unimodal", loss="squares", knots="data")
    results = model.fit(0.01, **options)
    grid = GridProblem(results)
    masses, x = grid.integrals(edges), grid.grid
    costs = []
    for middle in 2, 3:
        top = x[np.abs(x - middle) <= 1]
        shape = [grid.at(x[x <= middle - 1], 1) >= 0, grid.at(top, 2) <= 0, grid.at(x[x >= middle + 1], 1) <= 0]
        cost = cp.sum_squares(counts / counts.sum() - masses) + 0.01 * grid.roughness
        costs.append(grid.minimum(cost, [*grid.shaped(), *shape, cp.sum(masses) == 1]))
    assert np.abs(np.array(costs) / results.cost - 1).min() < 1e-3
    assert model.fit(0.01, method="sufficient").cost >= results.cost * (1 - 1e-6)


@pytest.mark.parametrize("first", [2e8, 1e3, 1])
def test_a_wide_last_bin_with_nearly_all_the_counts(first):
    results = NonnegSplineDensity([first, 1e12], [6.2, 7.7, 33.6], mean=20.4).fit()
    assert results.converged
    assert results.mean() == pytest.approx(20.4)
    assert results.cdf(7.7) < 1e-3


def test_the_summary_says_what_an_open_tail_rests_on():
    def notes(counts, **options):
        return text(NonnegSplineDensity(counts, [0, 10, 20, 30, 40, np.inf], **options).fit())

    assert "only a guess" in notes([400, 300, 50, 0, 20])
    assert "only a guess" not in notes([400, 300, 150, 100, 50])
    assert "average about 265." in notes([400, 300, 150, 100, 50], mean=27)  # (27,000 - 13,750) / 50
