"""Damped Newton steps: the loop that maximises a likelihood under constraints, and a line search for every fit.

The loop minimises ``cost(c) = deviance(c) + lam * penalty(c)`` over the feasible splines. Each step replaces the
deviance by a convex quadratic, solves that quadratic program (QP) under the constraints, and searches along the line
towards its solution.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._optimization.certificate import Certificate, certify, verdict
from .._optimization.objective import Bordered, Quadratic
from .._optimization.outcome import STOPPED_EARLY, History, Options, Solution, is_out_of_rounds, out_of_rounds
from .._optimization.region import Region
from .._optimization.solve import solve
from .._splines.arrays import Floats
from .families import Likelihood

StateT = TypeVar("StateT")

_MOST_STEP_HALVINGS = 30  # So many halvings shrink a step by a factor of 1e9, after which only rounding is left.

# The steps end when the duality gap is below this share of |cost| + 1, which is ten times what each QP aims for.
_NEWTON_GAP = 1e-8
# They also end when a step gains less than this share of |cost| + 1, since so small a gain is rounding error.
_NO_GAIN = 1e-13
# A quadratic model gives a lower bound only if its step changes the expected values by at most this share.
# See `_certify`.
_MOST_CHANGE_FOR_BOUND = 0.5
# One step takes at most this share off an expected value that must stay positive (the fraction-to-boundary rule).
_TO_BOUNDARY = 0.9


def maximize_likelihood(likelihood: Likelihood, first: Quadratic, region: Region, options: Options) -> Solution:
    """Minimise the penalised deviance over the ``region``, by damped Newton steps from its anchor.

    ``first`` is the objective of the first QP, and supplies the penalty and ``lam`` for all the others. Each iterate is
    a convex combination of feasible splines, and so is feasible. The solution records one round for each step.
    """
    progress = _Progress(options)
    coef = region.anchor
    model = first
    qp = None
    while True:
        qp = solve(model, region, progress.qp_options, qp)  # 1. The model is minimised under the constraints.
        bound = _bound_from_step(likelihood, progress.cost, coef, qp)
        coef = _line_search(likelihood, first, coef, qp.coef)  # 2. The spline moves towards that minimum.
        model = replace(first, loss=likelihood.model(likelihood.rows @ coef))  # 3. The deviance is expanded there.
        certificate = _certify(likelihood, model, qp, coef, bound)  # 4. The duality gap decides whether to stop.
        progress.record(certificate, qp)
        if progress.is_finished:
            return progress.solution(model, coef, certificate, qp)


class _Progress:
    """The Newton steps so far, which decide when to stop and how to solve the next QP."""

    def __init__(self, options: Options) -> None:
        self._history = History(options)
        self._options = options
        self.cost = np.inf
        self._last_solver = ""
        # As in any search, solver="auto" takes the steps with the banded solver, and leaves only the last to CVXPY.
        self.qp_options = replace(options, solver="banded" if options.solver == "auto" else options.solver)

    def record(self, certificate: Certificate, qp: Solution) -> None:
        """Add a step to the history, decide whether it is the last, and set the options for the next QP."""
        self._history.record(certificate.cost, len(qp.cuts), certificate.kkt, tuple(qp.rounds))
        self._last_solver = qp.solver or self._last_solver
        scale = abs(certificate.cost) + 1
        # The gap that the QP left is allowed for, since the QP was already judged on it.
        is_tight = certificate.gap <= _NEWTON_GAP * scale + 2 * qp.certificate.gap
        is_settled = is_tight or self.cost - certificate.cost <= _NO_GAIN * scale
        self.cost = certificate.cost

        # The last QP must be solved in full, and by the solver that was asked for. One without cuts needs no solver.
        self._has_converged = is_settled and qp.failure != STOPPED_EARLY
        needs_other_solver = self.qp_options.solver != self._options.solver and len(qp.cuts) > 0 and not qp.failure
        is_last = self._has_converged and not needs_other_solver
        self.is_finished = is_last or len(self._history.rounds) >= self._options.maxiter
        solver = self._options.solver if self._has_converged else self.qp_options.solver
        # Until the steps settle, the banded solver may stop early, once its gap is small beside the fall in cost.
        to_beat = self.cost if self.qp_options.is_banded and not is_settled else -np.inf
        self.qp_options = replace(self._options, solver=solver, to_beat=to_beat)

    def solution(self, model: Quadratic, coef: Floats, certificate: Certificate, qp: Solution) -> Solution:
        """Judge the last step, whose QP had the solution ``qp``, and return its coefficients as the answer."""
        stopped = qp.failure if is_out_of_rounds(qp.failure) else ""
        if not self._has_converged:
            stopped = out_of_rounds(self._options.maxiter, "Newton steps")
        # If the last QP did not converge, its gap is not excused, and the Newton certificate must pass on its own.
        excused = 0.0 if qp.failure else 2 * qp.certificate.gap
        open_gap = qp.failure or "the Newton steps stalled"
        certificate, failure = verdict(model, coef, certificate, stopped, open_gap, excused)
        if self._options.method != "unconstrained":
            coef = qp.region.repair(coef, 0.0)
        return Solution(qp.region, coef, qp.cuts, certificate, self._history.rounds, self._last_solver, failure)


def capped(step: Floats, change: float, largest_change: float) -> Floats:
    """Shorten a step that would ``change`` a fitted log mean by more than ``largest_change``.

    On a log scale, Fisher scoring overshoots a tall value by far, and then comes back by only about 1 in each step.
    """
    return step / max(change / largest_change, 1)


def backtrack(
    evaluate: Callable[[Floats], tuple[float, StateT]], start: Floats, step: Floats, cost_to_beat: float
) -> tuple[Floats, float, StateT] | None:
    """Halve the ``step`` from ``start`` until the cost is at most ``cost_to_beat``; return None if it never is.

    ``evaluate`` returns the cost of a point, and any state that the caller wants to keep. The result is the accepted
    point, its cost and its state.
    """
    for _ in range(_MOST_STEP_HALVINGS):
        cost, state = evaluate(point := start + step)
        if cost <= cost_to_beat:
            return point, cost, state
        step = step / 2
    return None


def _line_search(likelihood: Likelihood, objective: Quadratic, coef: Floats, target: Floats) -> Floats:
    """Move from ``coef`` towards the QP's solution ``target``, backtracking until the true cost does not rise.

    The ``objective`` supplies only the penalty and ``lam``.
    """

    def cost(trial: Floats) -> float:
        return likelihood.deviance(likelihood.rows @ trial) + objective.lam * objective.penalty.value(trial)

    length = min(1.0, _TO_BOUNDARY / max(likelihood.largest_fall(coef, target - coef), _TO_BOUNDARY))
    current = cost(coef)

    # The search is over the weight of a convex combination, which keeps every trial feasible even in floating point.
    def blend(weight: Floats) -> tuple[float, Floats]:
        trial = (1 - weight) * coef + weight * target
        return cost(trial), trial

    accepted = backtrack(blend, np.zeros(1), np.full(1, length), current + 1e-12 * (abs(current) + 1))
    return accepted[2] if accepted else coef


def _certify(likelihood: Likelihood, model: Quadratic, qp: Solution, coef: Floats, known_bound: float) -> Certificate:
    """Return the certificate of the likelihood problem at ``coef``, from its quadratic ``model`` about that point.

    The model has the same gradient as the true cost, so the two problems have the same KKT residuals.

    For counts, Fenchel duality turns the model's lower bound into a bound on the true cost, if the Newton decrement is
    subtracted a second time. This holds while the Newton step raises no expected count by more than a half. Otherwise
    the bound is 0, since no cost is negative. A ``known_bound`` is used instead if it is greater.
    """
    system = Bordered(model.factor, qp.region.equalities)
    certificate = certify(model, qp.region, system, qp.cuts, coef, qp.region.violations(coef).worst)
    is_near = likelihood.largest_fall(coef, -certificate.step) <= _MOST_CHANGE_FOR_BOUND
    bound = certificate.lower_bound - certificate.decrement if is_near else 0.0
    return replace(certificate, lower_bound=max(bound, min(known_bound, certificate.cost)))


def _bound_from_step(likelihood: Likelihood, cost: float, coef: Floats, qp: Solution) -> float:
    """Return a lower bound like that of `_certify`, from the solution of the QP about ``coef``, which costs ``cost``.

    The bound is the cost less twice the most that the QP could gain. Its advantage is that the multipliers belong to
    this same quadratic model. `_certify` uses those of the previous model, which prove little where the data give no
    curvature. Before the first step ``cost`` is infinite, and there is no bound: the first model is no expansion.
    """
    if cost == np.inf or likelihood.largest_fall(coef, coef - qp.coef) > _MOST_CHANGE_FOR_BOUND:
        return -np.inf
    return cost - 2 * max(cost - qp.certificate.lower_bound, 0.0)
