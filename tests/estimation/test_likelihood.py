"""The Newton series against general solvers, on the plain roughness penalty."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

from statsmodels_nnspline._density.constraints import density_region
from statsmodels_nnspline._estimation.candidates import Candidate
from statsmodels_nnspline._estimation.constraints import curve_region
from statsmodels_nnspline._estimation.families import Multinomial, Whittle
from statsmodels_nnspline._estimation.newton import maximize_likelihood
from statsmodels_nnspline._estimation.pilot import RunnersUp, average
from statsmodels_nnspline._optimization.objective import Quadratic, Squares
from statsmodels_nnspline._optimization.outcome import Options
from statsmodels_nnspline._splines.space import SplineSpace

SPACE = SplineSpace(np.linspace(0, 1, 17), 4)
COUNTS = np.array([0, 14, 55, 9, 0, 0, 21, 3.0])
LAM = 1e-4


def maximize(likelihood, region, **options):
    first = Quadratic(likelihood.working(likelihood.rows @ region.anchor), Squares(SPACE.roughness_root()), LAM, 1e-10)
    return maximize_likelihood(likelihood, first, region, Options(**options))


@pytest.mark.parametrize("mean", [None, 0.45])
def test_multinomial_fit_and_gap_agree_with_the_exponential_cone(mean):
    rows = SPACE.integrals(np.linspace(0, 1, 9)).scale_rows(COUNTS.sum())
    region, coef = density_region(SPACE, (), mean), cp.Variable(SPACE.size)
    cost = 2 * cp.sum(cp.kl_div(COUNTS, rows.matrix @ coef)) + LAM * cp.sum_squares(
        SPACE.roughness_root().matrix @ coef
    )
    constraints = [SPACE.design(np.linspace(0, 1, 1601)).matrix @ coef >= 0, region.equalities @ coef == region.targets]
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    for solver in "banded", "clarabel":
        solution = maximize(Multinomial(rows, COUNTS), region, solver=solver)
        assert not solution.failure
        assert solution.certificate.cost == pytest.approx(optimum, rel=1e-4)
        assert max(solution.certificate.kkt) < 1e-3
        assert np.all(np.diff([entry.cost for entry in solution.rounds]) <= 1e-9)
    for maxiter in 1, 2, 3:
        cut_short = maximize(Multinomial(rows, COUNTS), region, maxiter=maxiter)
        assert cut_short.failure
        assert cut_short.certificate.lower_bound <= optimum <= cut_short.certificate.cost


def test_whittle_fit_agrees_with_bfgs():
    x = np.linspace(0, 1, 200)
    power = np.exp(np.sin(5 * x)) * np.random.default_rng(0).gamma(4, 1 / 4, 200)
    design, rough = SPACE.design(x), SPACE.roughness_root().matrix

    def cost(coef):
        ratio = power / np.abs(design @ coef)
        return 8 * np.sum(ratio - 1 - np.log(ratio)) + LAM * np.sum((rough @ coef) ** 2)

    solution = maximize(Whittle(design, power, np.full(200, 4.0)), curve_region(SPACE, (), None))
    assert solution.certificate.cost == pytest.approx(cost(solution.coef))
    assert solution.certificate.cost == pytest.approx(optimize.minimize(cost, np.ones(SPACE.size)).fun, rel=1e-6)


def test_a_runner_up_that_has_gone_astray_does_not_swamp_the_intervals():
    def candidate(error, score):
        return Candidate(np.full(5, 1e3), error * np.eye(5), 1.0, score, np.zeros(5), True)

    fits = {"best": candidate(1, 0), "loose": candidate(3, 500), "astray": candidate(1e6, 900)}
    assert 2 < np.linalg.norm(average(fits, runners_up=RunnersUp(fits, np.ones(5))).roots()[0][0]) < 5
    assert np.linalg.norm(average(fits).roots()[0][0]) == 1


@pytest.mark.parametrize("maxiter", [1, 2, 3, 5])
def test_the_bound_holds_while_the_expected_counts_are_still_far_too_low(maxiter):
    """A constant fits these counts exactly, so the optimum is 0."""
    likelihood = Multinomial(SPACE.design(np.linspace(0, 1, 60)), np.full(60, 100.0))
    assert maximize(likelihood, curve_region(SPACE, (), None), maxiter=maxiter).certificate.lower_bound <= 1e-9
