"""Damped Newton steps: the line search that every fit uses, and the loop for a likelihood under constraints."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._optimization.certificate import Certificate, certify, verdict
from .._optimization.objective import Bordered, Quadratic, Squares
from .._optimization.outcome import GOOD_ENOUGH, History, Options, Solution, is_out_of_rounds, out_of_rounds
from .._optimization.region import Region
from .._optimization.solve import solve
from .._splines.arrays import Floats
from .families import Likelihood

StateT = TypeVar("StateT")

_MOST_STEP_HALVINGS = 30  # A step that is halved so often has shrunk by a factor of 1e9, and moves only by rounding.

_TIGHT_GAP = 1e-8  # of the cost plus 1: ten times what each quadratic solve aims for
_NO_GAIN = 1e-13  # of the same: a step that gains less is rounding
_NEAR = 0.5  # the most that a step may take off one for the model's bound to hold: see `_certify`
_TO_BOUNDARY = 0.9  # the most that one step takes off an expected value that must stay positive


def capped(step: Floats, change: float, largest_change: float) -> Floats:
    """Shorten a step that would ``change`` a fitted log mean by more than ``largest_change``.

    On a log scale, Fisher scoring overshoots a tall value by far, and then comes back by only about 1 in each step.
    """
    return step / max(change / largest_change, 1)


def backtrack(
    evaluate: Callable[[Floats], tuple[float, StateT]], start: Floats, step: Floats, cost_to_beat: float
) -> tuple[Floats, float, StateT] | None:
    """Halve the ``step`` from ``start`` until the cost is at most ``cost_to_beat``; return None if it never is.

    ``evaluate`` returns the cost of a point, and whatever else the caller wants to keep of it. The result is the point
    that was accepted, followed by those two.
    """
    for _ in range(_MOST_STEP_HALVINGS):
        cost, state = evaluate(point := start + step)
        if cost <= cost_to_beat:
            return point, cost, state
        step = step / 2
    return None


def maximize_likelihood(likelihood: Likelihood, first: Quadratic, region: Region, options: Options) -> Solution:
    """Damped Newton steps from the anchor, the first under the approximation ``first``.

    Each step is a blend of feasible splines, so every iterate is feasible. One round is recorded for each.
    """
    history, coef, objective = History(options), region.anchor, first
    # Like any search, "auto" runs on the banded solver and leaves only the last solve to CVXPY.
    inner = replace(options, solver="banded" if options.solver == "auto" else options.solver)
    solution, last_cost, to_beat, stopped, solver = None, np.inf, -np.inf, "", ""
    while not stopped:
        solution = solve(objective, region, replace(inner, to_beat=to_beat), solution)
        proved = -np.inf if objective is first else _bound_by_step(likelihood, last_cost, coef, solution)
        coef = _line_search(likelihood, first.penalty, first.lam, coef, solution.coef)
        objective = replace(first, loss=likelihood.model(likelihood.rows @ coef))
        certificate = _certify(likelihood, objective, region, solution, coef)
        certificate = replace(certificate, lower_bound=max(certificate.lower_bound, min(proved, certificate.cost)))
        history.record(certificate.cost, len(solution.cuts), certificate.kkt, tuple(solution.rounds))
        solver = solution.solver or solver
        scale, gain, last_cost = abs(certificate.cost) + 1, last_cost - certificate.cost, certificate.cost
        qp_gap = 2 * solution.certificate.gap  # what the quadratic solve left, and was itself judged on
        has_steps_left = len(history.rounds) < options.maxiter
        is_settled = certificate.gap <= _TIGHT_GAP * scale + qp_gap or gain <= _NO_GAIN * scale
        to_beat = last_cost if inner.is_banded and not is_settled else -np.inf
        if is_settled and solution.failure != GOOD_ENOUGH:
            if inner.solver == options.solver or solution.failure or not has_steps_left:
                break
            inner = replace(inner, solver=options.solver)
        elif not has_steps_left:
            stopped = out_of_rounds(options.maxiter, "Newton steps")
    assert solution is not None
    # A program that fell short by its own measure excuses nothing, but this certificate can stand without it.
    if not stopped and is_out_of_rounds(solution.failure):
        stopped = solution.failure
    open_gap = solution.failure or "the Newton steps stalled"
    certificate, failure = verdict(objective, coef, certificate, stopped, open_gap, qp_gap * (not solution.failure))
    coef = coef if options.method == "unconstrained" else region.repair(coef, 0.0)
    return Solution(region, coef, solution.cuts, certificate, history.rounds, solver, failure)


def _line_search(likelihood: Likelihood, penalty: Squares, lam: float, coef: Floats, target: Floats) -> Floats:
    """Step from ``coef`` towards the solution of the quadratic program, as far as lowers the true cost."""

    def cost(trial: Floats) -> float:
        return likelihood.deviance(likelihood.rows @ trial) + lam * penalty.value(trial)

    length = min(1.0, _TO_BOUNDARY / max(likelihood.largest_fall(coef, target - coef), _TO_BOUNDARY))
    current = cost(coef)

    # The search is over the weight of a convex blend, which keeps every trial feasible even in floating point.
    def blend(weight: Floats) -> tuple[float, Floats]:
        trial = (1 - weight) * coef + weight * target
        return cost(trial), trial

    accepted = backtrack(blend, np.zeros(1), np.full(1, length), current + 1e-12 * (abs(current) + 1))
    return accepted[2] if accepted else coef


def _certify(likelihood: Likelihood, model: Quadratic, region: Region, solution: Solution, coef: Floats) -> Certificate:
    """The model shares the likelihood's gradient, so these are the KKT residuals of the likelihood problem.

    For counts, Fenchel duality turns the model's bound into a true one at the price of doubling the decrement,
    while the Newton step changes no expected count by over a half. Failing that, no cost is below zero.
    """
    system = Bordered(model.factor, region.equalities)
    certificate = certify(model, region, system, solution.cuts, coef, region.violations(coef).worst)
    is_near = likelihood.largest_fall(coef, -certificate.step) <= _NEAR
    bound = certificate.lower_bound - certificate.decrement if is_near else 0.0
    return replace(certificate, lower_bound=bound)


def _bound_by_step(likelihood: Likelihood, cost: float, coef: Floats, step: Solution) -> float:
    """The same bound, from the program that was solved about ``coef``.

    Its multipliers belong to that model. Where the data give no curvature, those of an earlier one prove little.
    """
    if likelihood.largest_fall(coef, step.coef - coef) > _NEAR:
        return -np.inf
    return cost - 2 * max(cost - step.certificate.lower_bound, 0.0)
