"""The CVXPY QP solver: a parameterised problem that is compiled once, and takes the cuts as parameter values.

Each piece has a number of *slots*, which are constraint rows that a cut can fill. The problem is compiled again only if
a piece has more cuts than slots. A problem that is too large for parameters is instead built from constant sparse
matrices in every round.
"""

from __future__ import annotations

import threading
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from .._splines.arrays import Floats, Ints
from .._splines.banded import band_to_sparse, scale_band
from .cuts import Cuts, SolverFailure
from .objective import Bordered, Quadratic
from .region import Region

# CVXPY indexes a parameterised matrix as if it were dense, so above this many entries the cuts are constants.
_MAX_PARAMETER_ENTRIES = 4_000_000
# CVXPY 1.7 warns about a problem with this many parameters or more.
_MAX_PARAMETERS = 10_000 if cp.__version__.startswith("1.7.") else np.inf
_SLOTS = 12  # A cubic piece has at least this many slots, and each further degree adds one.
_SETTINGS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-10, "tol_feas": 1e-11, "max_iter": 80},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 20_000},
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 20_000},
}
# CVXPY numbers its expressions from a global counter, so only one thread may use it at a time.
_CVXPY_LOCK = threading.Lock()


def installed_solvers() -> list[str]:
    return [name.lower() for name in cp.installed_solvers()]


class CvxpySolver:
    """A `QPSolver` that calls one of CVXPY's solvers, and ignores ``start``, ``gap`` and ``rough``.

    The variable ``x`` is a scaled step from the optimum without cuts: ``c = origin + unit * column_scales * x``. The
    column scales give the Hessian a unit diagonal, and ``unit`` makes the worst violation of a normalised cut equal to
    1. The solver's tolerances are therefore relative to the size of the step.
    """

    kept_slack_ratio = 0.5
    most_fan_cuts = 5

    def __init__(self, objective: Quadratic, region: Region, name: str) -> None:
        self.objective = objective
        self.region = region
        self.name = name.upper()
        self.origin = Bordered(objective.factor, region.equalities).minimize(objective, region.targets)
        self.column_scales = 1 / np.sqrt(objective.hessian[:, 0])
        self.capacity: Ints = np.zeros(region.space.pieces, int)

    def solve(self, cuts: Cuts, start: Floats, gap: float, rough: bool) -> tuple[Floats, Floats]:
        rows = cuts.rows.scale_columns(self.column_scales)
        bounds = -cuts.slack(self.origin)
        norms = np.linalg.norm(rows.values, axis=1)
        unit = float((bounds / norms).max())
        if unit <= 0:  # The optimum without cuts already satisfies them all.
            return self.origin, np.zeros(len(cuts))
        rows = rows.scale_rows(1 / norms)
        bounds = bounds / norms / unit
        with _CVXPY_LOCK:
            slots = self._assign_slots(rows.start // self.region.space.stride)
            if slots is None:
                slots = np.arange(len(cuts))
                self._build(rows.matrix, bounds)
            else:
                self._fill(slots, rows.values, bounds)
            x, duals = self._run()
        return self.origin + unit * self.column_scales * x, np.maximum(duals[slots], 0) * unit / norms

    def _assign_slots(self, piece: Ints) -> Ints | None:
        """Return a slot for each cut, given its piece, or None if the problem is too large for parameters.

        If a piece has too few slots, the problem is first rebuilt with more.
        """
        space = self.region.space
        needed = np.bincount(piece, minlength=space.pieces)
        if (needed > self.capacity).any():
            capacity = np.maximum(self.capacity, np.maximum(2 * needed, _SLOTS + space.degree - 3))
            total = capacity.sum()
            if total * space.size > _MAX_PARAMETER_ENTRIES or total * (space.degree + 2) >= _MAX_PARAMETERS:
                self.capacity = np.zeros_like(capacity)
                return None
            self.capacity = capacity
            self.values = cp.Parameter(total * (space.degree + 1))
            self.bounds = cp.Parameter(total)
            self._build(self._slot_matrix(), self.bounds)
        slots = np.empty(len(piece), int)
        spare = self.capacity - needed
        slots[np.argsort(piece, kind="stable")] = np.arange(len(piece)) + np.repeat(np.cumsum(spare) - spare, needed)
        return slots

    def _slot_matrix(self) -> Any:
        """Return the matrix of the cuts as a linear expression in the flat parameter ``self.values``.

        A ``Parameter(sparsity=...)`` would warn on every solve.
        """
        space = self.region.space
        count = self.bounds.size
        starts = space.stride * np.repeat(np.arange(space.pieces), self.capacity)
        columns = starts[:, None] + np.arange(space.degree + 1)
        places = (np.arange(count)[:, None] + count * columns).ravel()
        entries = np.ones(len(places)), places, np.arange(len(places) + 1)
        scatter = sparse.csc_array(entries, shape=(count * space.size, len(places)))
        return cp.reshape(scatter @ self.values, (count, space.size), order="F")

    def _fill(self, slots: Ints, values: Floats, bounds: Floats) -> None:
        """Set the parameters so that these slots hold the cuts, and the unused slots are always satisfied."""
        # An unused slot gets a negative bound, because ``0 >= 0`` would take a spurious multiplier. Clarabel drops a
        # row altogether if its bound is beyond 1e20.
        all_values = np.zeros((self.bounds.size, values.shape[1]))
        all_bounds = np.full(self.bounds.size, -1e21 if self.name == "CLARABEL" else -1.0)
        all_values[slots] = values
        all_bounds[slots] = bounds
        # Setting ``value`` would validate the arrays, which takes a tenth as long as the solve.
        self.values.project_and_assign(all_values.ravel())
        self.bounds.project_and_assign(all_bounds)

    def _build(self, matrix: Any, bounds: Any) -> None:
        """Create the CVXPY problem with the cuts ``matrix @ x >= bounds``, which may be parameters or constants."""
        self.x = cp.Variable(self.region.space.size)
        if self.objective.rounding_error < 1e-11:
            half_hessian = band_to_sparse(scale_band(self.objective.hessian, self.column_scales) / 2).tocsc()
            cost = cp.quad_form(self.x, half_hessian, assume_PSD=True)
        else:
            # A sum of squares doubles the number of variables, but takes the square root of the condition number.
            root = self.objective.factor.as_rows().scale_columns(self.column_scales / np.sqrt(2))
            cost = cp.sum_squares(root.matrix @ self.x)
        constraints = [matrix @ self.x >= bounds]
        if len(self.region.equalities):
            equalities = self.region.equalities * self.column_scales
            constraints.append(equalities / np.linalg.norm(equalities, axis=1, keepdims=True) @ self.x == 0)
        self.problem = cp.Problem(cp.Minimize(cost), constraints)

    def _run(self) -> tuple[Floats, Floats]:
        """Solve the problem and return ``x`` and the multipliers of the cuts, or raise `SolverFailure`."""
        try:
            # Clarabel gains nothing from a warm start, and would keep its old settings.
            self.problem.solve(method=_SOLVE_METHOD, name=self.name, warm_start=self.name != "CLARABEL")
        except cp.SolverError as error:
            raise SolverFailure(f"{self.name} failed ({error})") from error
        x = self.x.value
        duals = self.problem.constraints[0].dual_value
        if self.problem.status not in cp.settings.SOLUTION_PRESENT or x is None or duals is None:
            raise SolverFailure(f"{self.name} ended with status {self.problem.status!r}")
        if not np.isfinite(np.sum(x) + np.sum(duals)):
            raise SolverFailure(f"{self.name} returned values that are not finite")
        return np.ravel(x), np.ravel(duals)


def _solve_without_warning(problem: cp.Problem, name: str, warm_start: bool) -> None:
    """Take the steps of CVXPY's ``Problem.solve``, but without its warning that a solution may be inaccurate.

    Our certificate judges the accuracy, and a warnings filter would not be thread-safe.
    """
    settings = dict(_SETTINGS.get(name, {}))
    data, chain, inverse_data = problem.get_problem_data(name, enforce_dpp=True, solver_opts=settings)
    answer = chain.solve_via_data(problem, data, warm_start, solver_opts=settings)
    if _was_interrupted(answer):
        raise KeyboardInterrupt
    solution = chain.invert(answer, inverse_data)
    if solution.status in cp.settings.ERROR:
        raise cp.SolverError("no solution was returned")
    problem.unpack(solution)


def _was_interrupted(answer: Any) -> bool:
    """Return whether the user interrupted the solver.

    SCS and OSQP catch Ctrl-C themselves, and CVXPY would report that as an ordinary failure.
    """
    info = answer.get("info") if isinstance(answer, dict) else getattr(answer, "info", None)
    return "interrupted" in str(info.get("status") if isinstance(info, dict) else getattr(info, "status", "")).lower()


_SOLVE_METHOD = "statsmodels_nnspline"
cp.Problem.register_solve(_SOLVE_METHOD, _solve_without_warning)
