import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.interpolate import BPoly, BSpline

from statsmodels_nnspline._splines.banded import Factor, Rows, band_to_sparse, trace_of_product
from statsmodels_nnspline._splines.space import SplineSpace


@pytest.fixture(params=[(degree, pieces) for degree in (3, 4, 5, 7, 10) for pieces in (1, 2, 41)], ids=str)
def case(request):
    degree, pieces = request.param
    rng = np.random.default_rng(degree)
    breaks = np.append(0, rng.uniform(0.2, 1, pieces).cumsum())
    space = SplineSpace(breaks / breaks[-1], degree)
    coef = rng.normal(size=space.size)
    return space, coef, BSpline(space.knots, coef, degree)


@pytest.mark.parametrize("der", [0, 1, 2])
def test_design_and_bernstein_form_agree_with_scipy(case, der):
    space, coef, spline = case
    x = np.linspace(0, 1, 301)
    expected = spline(x, der)
    tolerance = 1e-11 * np.abs(expected).max()
    local = space.to_bernstein(coef, der)
    assert_allclose(space.design(x, der) @ coef, expected, atol=tolerance)
    assert_allclose(BPoly(local, space.breaks)(x), expected, atol=tolerance)
    assert_allclose(space.bernstein_rows(der) @ coef, np.append(local[:-1].T, local[-1, -1]), atol=tolerance)


def test_roughness_and_moments_agree_with_quadrature(case):
    space, coef, spline = case

    def integral(function):
        return integrate.quad(function, 0, 1, points=space.breaks, limit=200)[0]

    assert np.sum((space.roughness_root() @ coef) ** 2) == pytest.approx(
        integral(lambda x: spline(x, 2) ** 2), rel=1e-10
    )
    assert space.masses @ coef == pytest.approx(integral(spline), abs=1e-12)
    assert space.masses * space.centroids @ coef == pytest.approx(integral(lambda x: x * spline(x)), abs=1e-12)


def test_bin_integrals_agree_with_scipy(case):
    space, coef, spline = case
    edges = np.array([0.05, 0.051, 0.4, 0.9, 1])
    assert_allclose(space.integrals(edges) @ coef, np.diff(spline.antiderivative()(edges)), atol=1e-13)


def test_parabola(case):
    space, x = case[0], np.linspace(0, 1, 50)
    assert_allclose(space.design(x) @ space.parabola(1, -2, 3), 1 - 2 * x + 3 * x**2, atol=1e-13)


def test_banded_algebra_agrees_with_dense(case):
    space, coef, _ = case
    rows = space.roughness_root(0)
    dense = (rows.transposed @ rows.matrix).toarray()
    inverse = np.linalg.inv(dense)
    assert_allclose(band_to_sparse(rows.gram()).toarray(), dense, atol=1e-14)
    for factor in Factor.cholesky(rows.gram()), Factor.from_rows(rows):
        assert_allclose(factor.solve(dense @ coef), coef, atol=1e-8)
        assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])
        assert trace_of_product(factor.inverse_band(), rows.gram()) == pytest.approx(space.size)
        leverages = np.diag(rows.matrix @ inverse @ rows.transposed)
        assert_allclose(rows.quadratic_forms(factor.inverse_band()), leverages, rtol=1e-7)


@pytest.mark.parametrize("width", [4, 9, 40])
def test_a_factor_takes_more_rows(width):
    rng = np.random.default_rng(0)
    wide, narrow = (Rows(np.arange(200) % (81 - each), rng.normal(size=(200, each)), 80) for each in (width, 3))
    root = Factor.from_rows(wide).with_rows(narrow).as_rows().matrix.toarray()
    stacked = np.vstack([wide.matrix.toarray(), narrow.matrix.toarray()])
    assert_allclose(root.T @ root, stacked.T @ stacked, atol=1e-10)
