import numpy as np
import pytest

from statsmodels_nnspline import NonnegSpline
from tests import peers
from tests.oracles import is_nonnegative

LAM = 1 / 250


@pytest.mark.parametrize("solver", ["banded", "clarabel"])
@pytest.mark.parametrize("degree", [3, 4, 7])
@pytest.mark.parametrize("method", ["sufficient", "unconstrained"])
def test_one_shot_baselines_match_the_peers(method, degree, solver):
    x, y = np.random.default_rng(0).uniform(0.5, 1.5, 41).cumsum(), peers.paper_data(40, 2)[1]
    results = NonnegSpline(y, x, degree=degree, knots="data").fit(LAM, method=method, solver=solver)
    assert results.cost == pytest.approx(getattr(peers, method)(x, y, LAM, degree), rel=1e-6)
    assert (results.bernstein.min() >= 0) == (method == "sufficient")
    assert ("may go negative" in " ".join(str(results.summary()).split())) == (method == "unconstrained")


def test_only_the_unconstrained_fit_predicts_below_zero():
    x, y = peers.paper_data(10, 0)
    results = NonnegSpline(y, x, knots="data").fit(LAM, method="unconstrained")
    assert results.predict(np.linspace(0, 10, 10_001)).min() == pytest.approx(results.min_value, rel=1e-4)
    assert results.kkt.primal == pytest.approx(-results.min_value / y.max())


@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.parametrize("n", [5, 30, 100])
def test_lrsqp_reaches_the_exact_cost(n, degree):
    x, y = peers.paper_data(n, 1)
    results = NonnegSpline(y, x, degree=degree, knots="data").fit(LAM, method="lrsqp")
    assert results.cost == pytest.approx(peers.plain_cutting_plane(x, y, LAM, degree), rel=1e-4)
    assert is_nonnegative(results.bernstein)


def test_lrsqp_refuses_large_problems():
    with pytest.raises(ValueError, match="limited to 500 coefficients"):
        NonnegSpline(*peers.paper_data(600, 0)[::-1], knots="data").fit(LAM, method="lrsqp")
