import tracemalloc
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_nnspline import NonnegSpline
from statsmodels_nnspline._optimization import sliding
from tests import peers
from tests.oracles import is_nonnegative

LAM = 1 / 250
EXACT = dict(enumerate([0.1931493, 0.1267811, 0.1266977, 0.1265495, 0.1265391, 0.1265367, 0.1265344, 0.1265233], 3))


def paper_model(n=10, degree=4, seed=0):
    x, y = peers.paper_data(n, seed)
    return NonnegSpline(y, x, degree=degree, knots="data")


@pytest.mark.parametrize(("solver", "tolerance"), [("banded", 1e-6), ("clarabel", 1e-6), ("scs", 1e-4)])
@pytest.mark.parametrize("degree", range(3, 11))
def test_cost_is_that_of_the_semidefinite_program(degree, solver, tolerance):
    assert paper_model(degree=degree).fit(LAM, solver=solver).cost == pytest.approx(EXACT[degree], rel=tolerance)
    x, y = np.random.default_rng(degree).uniform(0.4, 1.6, 13).cumsum(), peers.paper_data(12, degree)[1]
    results = NonnegSpline(y, x, degree=degree, knots="data").fit(LAM, solver=solver)
    assert results.cost == pytest.approx(peers.exact_sdp(x, y, LAM, degree), rel=tolerance)
    assert results.solver == solver
    assert is_nonnegative(results.bernstein)


@pytest.mark.parametrize("fill", [None, 0.0, -0.1])
def test_long_problems_agree_with_the_cone_program(fill):
    x, y = peers.paper_data(1500, 1)
    y = y if fill is None else np.where(x // 100 % 2, fill, y)
    results = NonnegSpline(y, x, degree=3, knots="data").fit(LAM)
    assert results.solver == "banded"
    assert results.cost == pytest.approx(peers.exact_socp(x, y, LAM), rel=1e-6)


def test_local_solves_agree_with_the_published_loop():
    model = paper_model(3000)
    assert model.fit(LAM).cost == pytest.approx(model.fit(LAM, cuts="published").cost, rel=1e-7)


@pytest.mark.parametrize("lam", [1e-3, 1, 1e3])
def test_a_slack_cubic_is_scipys_smoothing_spline(lam):
    rng = np.random.default_rng(0)
    x, weights = np.sort(rng.uniform(0, 10, 60)), rng.uniform(0.5, 2, 60)
    y, grid = 3 + np.sin(x) + 0.1 * rng.normal(size=60), np.linspace(x[0], x[-1], 500)
    results = NonnegSpline(y, x, weights=weights, degree=3, knots="data").fit(lam)
    assert_allclose(results.predict(grid), make_smoothing_spline(x, y, weights, lam)(grid), rtol=1e-7)


@pytest.mark.parametrize("solver", ["banded", "clarabel"])
@pytest.mark.parametrize("degree", [3, 4, 5, 7])
def test_nonnegative_in_rationals_however_the_loop_ends(degree, solver):
    model = paper_model(30, degree)
    for tol in 0, 1e-2:
        results = model.fit(LAM, solver=solver, tol=tol)
        assert is_nonnegative(results.bernstein)
        assert 0 <= results.min_value <= 1e-6 + tol
        assert tol or results.gap < 1e-8 * results.cost
    for maxiter in 1, 2:
        with pytest.warns(ConvergenceWarning, match="maxiter"):
            results = model.fit(LAM, solver=solver, maxiter=maxiter)
        assert not results.converged
        assert "did not converge" in str(results.summary())
        assert is_nonnegative(results.bernstein)


def test_the_lift_is_a_constant():
    model, grid = paper_model(), np.linspace(0, 10, 200)
    free = model.fit(LAM, method="unconstrained")
    assert_allclose(model.fit(LAM, tol=1).predict(grid) - free.predict(grid), -free.min_value, rtol=1e-10)


def test_the_published_loop_adds_one_cut_per_negative_piece_and_drops_none():
    model = paper_model(40)
    free, results = model.fit(LAM, method="unconstrained"), model.fit(LAM, cuts="published", solver="clarabel")
    negative = free.predict(np.arange(40)[:, None] + np.linspace(0, 1, 2001)).min(axis=1) < 0
    added = np.diff(results.fit_history["cuts"])
    assert added[0] == negative.sum()
    assert np.all((added >= 1) & (added <= 40))
    assert results.cost == pytest.approx(peers.plain_cutting_plane(*peers.paper_data(40, 0), LAM, 4), rel=1e-6)


def test_the_trajectory_rises_from_the_unconstrained_cost():
    results = paper_model().fit(LAM)
    assert results.cost_trajectory[0] == pytest.approx(0.1077898, rel=1e-6)
    assert np.all(np.diff(results.cost_trajectory) >= 0)
    assert results.cost_trajectory[-1] == pytest.approx(results.cost, rel=1e-6)
    assert {len(values) for values in results.fit_history.values()} == {len(results.cost_trajectory)}


@pytest.mark.parametrize("degree", [3, 4, 5])
def test_numeric_roots_give_the_same_fit(degree):
    costs = [
        paper_model(50, degree).fit(LAM, solver="banded", roots=roots).cost for roots in ("closed-form", "numeric")
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-7)


@pytest.mark.parametrize("cuts", ["auto", "published"])
def test_cvxpy_compiles_once_across_rounds(monkeypatch, cuts):
    compiled, solved = [], []
    apply, solve = SolvingChain.apply, cp.Problem.solve
    monkeypatch.setattr(SolvingChain, "apply", lambda *args, **kw: compiled.append(1) or apply(*args, **kw))
    monkeypatch.setattr(cp.Problem, "solve", lambda self, *args, **kw: solved.append(self) or solve(self, *args, **kw))
    paper_model().fit(LAM, solver="clarabel", cuts=cuts, tol=1e-9 if cuts == "auto" else 1e-6)
    assert len(solved) > 1
    assert len(compiled) == 1
    assert solved[0].is_dpp()
    assert solved[0].parameters()


def test_cvxpy_memory_stays_linear():
    model = paper_model(3000, 3)
    tracemalloc.start()
    results = model.fit(LAM, solver="clarabel")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # one dense matrix of cuts would take 72 MB
    assert results.cost == pytest.approx(model.fit(LAM).cost, rel=1e-6)


def test_another_installed_solver_works_by_name():
    assert paper_model().fit(LAM, solver="OSQP").cost == pytest.approx(EXACT[4], rel=1e-4)


def test_a_solver_that_takes_no_quadratic_program_is_flagged():
    with pytest.warns(ConvergenceWarning, match="SCIPY"):
        assert not paper_model().fit(LAM, solver="scipy").converged


def test_a_failing_solver_is_flagged_and_auto_recovers(monkeypatch):
    def fail(*args, **kwargs):
        raise cp.SolverError("out of order")

    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.warns(ConvergenceWarning, match="out of order"):
        results = paper_model().fit(LAM, solver="clarabel")
    assert not results.converged
    assert is_nonnegative(results.bernstein)
    recovered = paper_model().fit(LAM)
    assert (recovered.solver, recovered.cost) == ("banded", pytest.approx(EXACT[4], rel=1e-6))


def test_a_solver_that_reports_success_wrongly_is_caught(monkeypatch):
    solve = cp.Problem.solve

    def spoil(self, *args, **kwargs):
        solve(self, *args, **kwargs)
        self.variables()[0].value = self.variables()[0].value + 1

    monkeypatch.setattr(cp.Problem, "solve", spoil)
    with pytest.warns(ConvergenceWarning, match="gap"):
        assert not paper_model().fit(LAM, solver="clarabel").converged


def test_verbose_prints_a_line_a_round(capsys):
    results = paper_model().fit(LAM, verbose=True)
    assert len(capsys.readouterr().out.splitlines()) == len(results.cost_trajectory)


@pytest.mark.parametrize("degree", [3, 4, 5])
def test_long_runs_below_zero_take_few_rounds(degree):
    x, y = peers.paper_data(600, 0)
    model = NonnegSpline(np.where(x // 100 % 2, -0.1, y), x, knots="data", degree=degree)
    results = model.fit(1 / 250, solver="banded")
    assert len(results.cost_trajectory) <= 14
    assert results.cost == pytest.approx(model.fit(1 / 250, solver="banded", cuts="published").cost, rel=1e-6)


def test_the_qp_solver_takes_over_if_a_sliding_step_cannot_be_factorised(monkeypatch):
    tried = []
    monkeypatch.setattr(sliding, "Factor", SimpleNamespace(cholesky=lambda band, overwrite: tried.append(band)))
    results = paper_model().fit(LAM, solver="banded")
    assert len(tried) == 1
    assert results.cost == pytest.approx(EXACT[4], rel=1e-6)
