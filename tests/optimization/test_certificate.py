import warnings

import numpy as np
import pytest
from scipy import linalg
from scipy.interpolate import BPoly
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_nnspline import NonnegSpline
from statsmodels_nnspline._density.constraints import density_region
from statsmodels_nnspline._optimization.certificate import certify
from statsmodels_nnspline._optimization.objective import Bordered, Quadratic, Squares
from statsmodels_nnspline._optimization.outcome import Options
from statsmodels_nnspline._optimization.solve import solve
from statsmodels_nnspline._splines.space import SplineSpace
from tests import peers

LAM = 1 / 250


def distinct(bernstein):
    return np.append(bernstein[:, :-1], bernstein[-1, -1])


@pytest.mark.parametrize(
    "options", [{"solver": "banded"}, {"solver": "scs"}, {"cuts": "published"}, {"method": "lrsqp"}]
)
@pytest.mark.parametrize("degree", [3, 4])
def test_the_gap_brackets_the_optimum_and_bounds_the_distance(degree, options):
    x, y = peers.paper_data(25, 3)
    x, y, lam = 7 * x + 100, 50 * y, 7**3 * LAM
    model = NonnegSpline(y, x, degree=degree, knots="data")
    optimum, tight = peers.exact_sdp(x, y, lam, degree), model.fit(lam, solver="banded", tol=0)
    for loose in {"maxiter": 1}, {"maxiter": 2}, {"maxiter": 4}, {"tol": 1e-3}, {}:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            results = model.fit(lam, **options, **loose)
        assert results.cost - results.gap <= optimum * (1 + 1e-7)
        assert results.cost >= optimum * (1 - 1e-7)
        assert (
            np.linalg.norm(distinct(results.bernstein - tight.bernstein))
            <= results.distance_bound + tight.distance_bound
        )


@pytest.mark.parametrize(("degree", "lam"), [(3, 0.01), (4, 0.01), (6, 3), (4, 1e5)])
def test_strong_convexity_is_the_eigenvalue_of_appendix_a(degree, lam):
    x, y = np.random.default_rng(0).uniform(1, 3, 13).cumsum(), 9 * peers.paper_data(12, 0)[1]
    size = 12 * degree + 1
    basis = BPoly(np.eye(size)[np.arange(degree + 1)[:, None] + degree * np.arange(12)], x)
    jumps = [basis.derivative(der).c[-1, :-1] - basis.derivative(der).c[0, 1:] for der in (1, 2)]
    nodes, weights = np.polynomial.legendre.leggauss(degree)
    half = np.diff(x)[:, None] / 2
    rough = np.sqrt(lam * half * weights).reshape(-1, 1) * basis((x[:-1, None] + half * (nodes + 1)).ravel(), 2)
    root = np.vstack([basis(x), rough]) @ linalg.null_space(np.vstack(jumps))
    results = NonnegSpline(y, x, degree=degree, knots="data").fit(lam)
    assert results.strong_convexity == pytest.approx(2 * linalg.svdvals(root).min() ** 2, rel=1e-6)


@pytest.fixture(scope="module")
def residuals():
    """The KKT residuals of a solved density problem, after a change to its coefficients or multipliers."""
    x, y = peers.paper_data(10, 0)
    space = SplineSpace(x / 10, 4)
    objective = Quadratic(Squares(space.design(x / 10), 3 * y), Squares(space.roughness_root()), LAM / 1000)
    region = density_region(space, (), None)
    solution, system = solve(objective, region, Options()), Bordered(objective.factor, region.equalities)

    def after(coef=lambda c: c, multipliers=lambda z: z):
        point, cuts = coef(solution.coef), solution.cuts.with_multipliers(multipliers(solution.cuts.multipliers))
        return certify(objective, region, system, cuts, point, region.violations(point).worst).kkt

    return after


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("stationarity", {"multipliers": lambda z: 1.1 * z}),
        ("primal", {"coef": lambda c: c - 0.01}),
        ("equality", {"coef": lambda c: 1.01 * c}),
        ("dual", {"multipliers": lambda z: z - 0.1 * z.max()}),
        ("complementarity", {"coef": lambda c: c + 0.01}),
    ],
)
def test_each_residual_rises_under_a_perturbation(residuals, name, change):
    assert getattr(residuals(), name) < 1e-4
    assert getattr(residuals(**change), name) > 1e-3


def test_the_primal_residual_sees_a_dip_between_the_cuts():
    x, y = peers.paper_data(10, 0)
    history = NonnegSpline(y, x, knots="data").fit(LAM, cuts="published", solver="clarabel").fit_history
    assert history["cuts"][1] > 0
    assert history["complementarity"][1] < 1e-8 < 1e-3 < history["primal"][1]


def test_strong_convexity_under_smoothing_too_heavy_for_cholesky():
    x, weights = np.linspace(0, 1, 500), np.linspace(1, 0.95, 500)
    results = NonnegSpline(1 + x, x, weights=weights, knots="data").fit(1e5)
    at_data, at_coefficients = np.vander(x, 2), np.vander(np.linspace(0, 1, 4 * 499 + 1), 2)
    among_lines = linalg.eigvalsh(2 * at_data.T * weights @ at_data, at_coefficients.T @ at_coefficients)[0]
    assert 0.99 * among_lines < results.strong_convexity <= among_lines
