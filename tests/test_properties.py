"""Random problems. Set PROPERTY_CASES to run more of them."""

import warnings

import numpy as np
from hypothesis import event, given, settings
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_nnspline import NonnegSplineDensity
from tests import problems
from tests.oracles import is_nonnegative

seeds, exponents = st.integers(0, 2**32 - 1), st.integers(-20, 20)


def fit_and_check(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("ignore", ValueWarning)
        results = model.fit(**options)
    event(f"converged: {results.converged}")
    assert len(caught) == (not results.converged)
    assert is_nonnegative(results.bernstein)
    band = results.get_prediction(np.linspace(*results.knots[[0, -1]], 101)).summary_frame()
    assert band["mean"].between(0, np.inf, inclusive="left").all()
    assert not (band["mean_ci_lower"] < 0).any()
    return results


@given(seeds)
def test_any_plain_curve(seed):
    model, options = problems.curve(np.random.default_rng(seed), is_plain=True)
    results, y = fit_and_check(model, **options), model.endog
    if results.converged and results.criterion != "reml":  # which may weight the rows
        assert results.gap <= 2e-4 * results.cost + 1e-9 * (y @ y)
        assert results.ssr <= np.sum((y - max(y.mean(), 0)) ** 2) * (1 + 1e-4) + 1e-9 * (y @ y)


@settings(max_examples=settings().max_examples // 4)
@given(seeds)
def test_any_curve(seed):
    model, options = problems.curve(np.random.default_rng(seed))
    fit_and_check(model, **options)


@settings(max_examples=settings().max_examples // 12)
@given(seeds)
def test_noiseless_shapes_on_many_knots_converge(seed):
    model, options = problems.shaped_on_many_knots(np.random.default_rng(seed))
    assert fit_and_check(model, **options).converged


@given(
    seed=seeds,
    bins=st.integers(1, 30),
    size=st.sampled_from([1, 7, 300, 10**5, 10**12]),
    scale=exponents,
    is_even=st.booleans(),
)
def test_any_histogram(seed, bins, size, scale, is_even):
    rng = np.random.default_rng(seed)
    edges = 10.0**scale * np.cumsum(np.ones(bins + 1) if is_even else rng.lognormal(size=bins + 1))
    counts = rng.multinomial(size, rng.dirichlet(np.full(bins, rng.choice([0.2, 20]))))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "counts never fall")
        model = NonnegSplineDensity(counts, edges, nobs=size)
    results = fit_and_check(model, solver="banded")
    assert abs(results.spline.integrate(edges[0], edges[-1]) - 1) < 1e-9
