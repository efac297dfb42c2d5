import pickle

import boost_histogram as bh
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSplineDensity, fit_many
from statsmodels_nnspline._density.dispersion.weights import estimate_dispersions, sample_dispersions

X = np.random.default_rng(0).random(40_000)
WEIGHTS = np.exp(-20 * X) * (1 + np.exp(-(((X - 0.7) / 0.01) ** 2) / 2))
SPECTRUM = bh.Histogram(bh.axis.Regular(80, 0, 1), storage=bh.storage.Weight()).fill(X, weight=WEIGHTS)
SUMS, VARIANCES, EDGES = SPECTRUM.values(), SPECTRUM.variances(), SPECTRUM.axes[0].edges
# In this table the first bin has 200 heavy entries, and the last 20,000 light ones.
ENTRIES, SIZES = np.array([200, 900, 3000, 8000, 20_000]), np.array([50, 20, 4, 0.5, 0.05])
TABLE, TABLE_VARIANCES = ENTRIES * SIZES, ENTRIES * SIZES**2


def pulls(results):
    return (results.rebin(EDGES) - SUMS) / np.sqrt(VARIANCES)


@pytest.fixture(scope="module")
def fit():
    return NonnegSplineDensity.from_histogram(SPECTRUM).fit(solver="banded")


def test_a_resonance_in_a_steeply_falling_spectrum_survives(fit):
    of_sample = NonnegSplineDensity.from_samples(X, WEIGHTS, (0, 1)).fit(solver="banded")
    for results in fit, of_sample:
        assert np.abs(pulls(results)).max() < 4
        assert results.converged
        assert results.misfits.empty
        assert results.nobs == pytest.approx(WEIGHTS.sum() ** 2 / (WEIGHTS @ WEIGHTS))
    assert fit.deviance == pytest.approx(np.sum(pulls(fit) ** 2), rel=0.3)
    assert np.abs(pulls(NonnegSplineDensity(SUMS, EDGES, nobs=fit.nobs).fit(solver="banded"))).max() > 7


def test_the_check_sees_the_precise_bins():
    misfits = NonnegSplineDensity(SUMS, EDGES, variances=VARIANCES).fit(edf=2, solver="banded").misfits
    peak = misfits[(misfits.start < 0.705) & (misfits.end > 0.695)].iloc[0]
    assert peak.observed == pytest.approx(WEIGHTS[(peak.start < X) & (peak.end > X)].sum())
    assert peak.observed > 1.3 * peak.fitted


def test_units_and_direction_do_not_matter(fit):
    turned = NonnegSplineDensity(1e9 * SUMS[::-1], EDGES, variances=1e18 * VARIANCES[::-1]).fit(solver="banded")
    assert_allclose(turned.pdf(1 - EDGES), fit.pdf(EDGES), rtol=0.02)


def test_saving_and_batches_keep_the_variances(fit):
    loaded, (batched,) = pickle.loads(pickle.dumps(fit)), fit_many([fit.model])
    assert_allclose(loaded.model.fit(solver="banded").params, fit.params)
    assert_allclose(batched.params, fit.params)
    loaded.plot_residuals()
    loaded.remove_data()
    assert loaded.model.variances is None
    assert_allclose(loaded.rebin(EDGES), fit.rebin(EDGES))
    assert "own variance" in " ".join(str(loaded.summary()).split())


@pytest.mark.parametrize("loss", ["likelihood", "squares"])
def test_without_smoothing_the_errors_are_those_of_a_ratio_estimator(loss):
    results = NonnegSplineDensity(TABLE, range(6), variances=TABLE_VARIANCES, loss=loss).fit(lam=0)
    shares = TABLE / TABLE.sum()
    jacobian = (np.eye(5) - shares[:, None]) / TABLE.sum()
    found = results.get_prediction(range(6), which="integral")
    assert_allclose(found.se_mean, np.sqrt(jacobian**2 @ TABLE_VARIANCES), rtol=0.1)
    assert_allclose(found.predicted_mean, shares, rtol=0.02)


def test_the_likelihood_is_that_of_the_effective_counts():
    results = NonnegSplineDensity(TABLE, range(6), variances=TABLE_VARIANCES).fit()
    chances = np.diff(results.cdf(np.arange(6))) / SIZES
    assert results.llf == pytest.approx(stats.multinomial.logpmf(ENTRIES, ENTRIES.sum(), chances / chances.sum()), 1e-3)


def test_weights_that_do_not_depend_on_x_give_one_dispersion():
    rng, edges = np.random.default_rng(1), np.linspace(0, 14, 61)
    for draw in lambda: rng.exponential(1, 3000), lambda: np.where(rng.random(3000) < 0.03, 20.0, 1):
        assert sum(sample_dispersions(rng.gamma(3, size=3000), draw(), edges) is not None for _ in range(20)) <= 1
    plain, given = (NonnegSplineDensity(ENTRIES, range(6), variances=each).fit() for each in (None, ENTRIES))
    assert_allclose(given.params, plain.params)


def test_sparse_and_empty_bins_take_the_dispersion_of_their_neighbours():
    rng, edges = np.random.default_rng(2), np.linspace(0, 1, 1001)
    x = rng.random(1500)
    found = sample_dispersions(x, np.exp(-10 * x) * rng.exponential(1, 1500), edges)
    assert np.std(np.log(found) + 10 * edges[1:]) < 0.3
    assert_allclose(np.diff(np.log(estimate_dispersions(TABLE[:2], TABLE_VARIANCES[:2]))), np.log(0.4), rtol=0.1)


def test_variances_follow_their_counts_and_may_be_those_of_heights():
    edges = np.array([0, 1, 2, 4, 6, 10.0])
    expected = NonnegSplineDensity(TABLE, edges, variances=TABLE_VARIANCES)
    frame = pd.DataFrame({"sums": TABLE, "variances": TABLE_VARIANCES}, pd.IntervalIndex.from_breaks(edges))
    frame = frame.iloc[[3, 0, 4, 1, 2]]
    for model in (
        NonnegSplineDensity(frame.sums, edges, variances=frame.variances),
        NonnegSplineDensity.from_histogram(frame.sums, variances=frame.variances.to_numpy()),
    ):
        assert_allclose(model.variances, TABLE_VARIANCES)
    widths = np.diff(edges)
    heights = NonnegSplineDensity(TABLE / widths, edges, variances=TABLE_VARIANCES / widths**2, density=True)
    assert_allclose(heights.fit().pdf(edges), expected.fit().pdf(edges), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variances": [1, -1, 1]}, "variances has negative"),
        ({"variances": [1, 0, 1]}, "variances has zero"),
        ({"variances": [1, np.nan, 1]}, "variances has NaN"),
        ({"variances": [1, 1]}, "same length"),
        ({"variances": [1e6, 1, 1]}, "units of the counts"),
        ({"variances": [1, 1, 1], "cumulative": True}, "not for cumulative"),
    ],
)
def test_bad_variances(options, message):
    with pytest.raises(ValueError, match=message):
        NonnegSplineDensity([3, 5, 9], range(4), **options)


def test_samples_take_no_variances():
    with pytest.raises(ValueError, match="variances does not apply"):
        NonnegSplineDensity.from_samples(X, variances=X)


def test_a_uhi_histogram_of_shares_is_treated_as_an_array_is():
    histogram = bh.Histogram(bh.axis.Regular(4, 0, 4))
    histogram.view()[:] = [0.1, 0.4, 0.3, 0.2]
    with pytest.raises(ValueError, match="shares or percentages"):
        NonnegSplineDensity.from_histogram(histogram)
    assert NonnegSplineDensity.from_histogram(histogram, nobs=500).nobs == 500
    histogram.view()[:] = [10, 40, 30, 20]
    with pytest.warns(ValueWarning, match="exactly 100"):
        NonnegSplineDensity.from_histogram(histogram)


def test_a_jump_in_the_weights_is_found_and_kept_sharp():
    x = np.random.default_rng(3).gamma(3, size=5000)
    found = sample_dispersions(x, np.where(x > 6, 1, 20.0), np.linspace(0, 14, 57))
    assert_allclose(found[[4, 22]] / found[[40, 26]], 20, rtol=0.05)


def test_a_sample_is_binned_finely_where_its_weights_are_light():
    results = NonnegSplineDensity.from_samples(X, np.exp(-50 * X), (0, 1)).fit(solver="banded")
    assert np.diff(results.model.edges).max() < 0.05
    assert_allclose(results.pdf([0.1, 0.5, 0.9]), 50 * np.exp([-5, -25, -45]), rtol=0.1)
