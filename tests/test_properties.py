"""Random problems. Set PROPERTY_CASES to run more of them."""

import warnings

import numpy as np
from hypothesis import event, given
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity
from tests.oracles import is_nonnegative

SPACINGS = {
    "even": lambda rng, n: np.linspace(0, 1, n),
    "random": lambda rng, n: rng.random(n),
    "logarithmic": lambda rng, n: np.geomspace(10 ** -rng.uniform(1, 6), 1, n),
    "clustered": lambda rng, n: rng.integers(0, 4, n) / 3 + 10 ** -rng.uniform(1, 6) * rng.normal(size=n),
    "nearly tied": lambda rng, n: rng.integers(0, n, n) / n + 10 ** -rng.uniform(6, 17) * rng.normal(size=n),
}
SIGNALS = {
    "humps": lambda rng, x: np.sin(rng.uniform(1, 30) * x).clip(0),
    "sparse": lambda rng, x: rng.exponential(size=len(x)) * (rng.random(len(x)) < 0.3),
    "step": lambda rng, x: 1.0 * (x > 0.5),
    "negative": lambda rng, x: -1 - x,
    "decay": lambda rng, x: np.exp(-20 * np.abs(x)),
}
seeds, exponents = st.integers(0, 2**32 - 1), st.integers(-20, 20)


def fit_and_check(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        results = model.fit(**options)
    event(f"converged: {results.converged}")
    assert len(caught) == (not results.converged)
    assert is_nonnegative(results.bernstein)
    band = results.get_prediction(np.linspace(*results.knots[[0, -1]], 101)).summary_frame()
    assert band["mean"].between(0, np.inf, inclusive="left").all()
    assert not (band["mean_ci_lower"] < 0).any()
    return results


@given(
    seed=seeds,
    n=st.integers(2, 12) | st.integers(13, 400),
    spacing=st.sampled_from(list(SPACINGS)),
    signal=st.sampled_from(list(SIGNALS)),
    noise=st.sampled_from([0, 0.01, 0.3]),
    scales=st.tuples(exponents, exponents),
    degree=st.integers(3, 5) | st.integers(3, 10),
    knots=st.sampled_from(["auto", "auto", "data", 9]),
    lam=st.sampled_from(["auto", "auto", "gcv", 0]) | st.integers(-12, 6).map(lambda power: 10.0**power),
    solver=st.sampled_from(["banded", "auto"]),
)
def test_any_curve(seed, n, spacing, signal, noise, scales, degree, knots, lam, solver):
    rng, (x_scale, y_scale) = np.random.default_rng(seed), 10.0 ** np.array(scales)
    x = SPACINGS[spacing](rng, n)
    x[[0, -1]] = 0, 1
    y = y_scale * (SIGNALS[signal](rng, x) + noise * rng.normal(size=n))
    model = NonnegSpline(y, x * x_scale, degree=degree, knots=knots)
    results = fit_and_check(model, lam=lam if isinstance(lam, str) else lam * x_scale**3, solver=solver)
    if results.converged:
        assert results.gap <= 2e-4 * results.cost + 1e-9 * (y @ y)
        assert results.ssr <= np.sum((y - max(y.mean(), 0)) ** 2) * (1 + 1e-4) + 1e-9 * (y @ y)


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
