"""The paper's baselines: no inequalities (problem 3), the sufficient condition (problem 6), and LRSQP.

LRSQP is local-reduction SQP, after the outline in section 3.2 of the paper, whose steps the numerals mark. It is dense,
and so for small problems. It is not MATLAB's ``fseminf``, whose insides are unpublished.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from .._splines import bernstein
from .._splines.arrays import EPS, Floats
from .._splines.banded import Rows
from .._splines.minima import candidates
from .certificate import gap_is_within
from .cuts import Cuts, SolverFailure
from .outcome import Solution, out_of_rounds
from .region import Region
from .relaxation import Relaxation

_MAX_SOLVES = 4

MAX_COEFFICIENTS = 500
_KKT_TOLERANCE = 1e-6


def unconstrained(problem: Relaxation) -> Solution:
    coef = problem.without_cuts()
    return problem.solution(problem.record(Cuts.none(problem.region), coef, problem.region.violations(coef).worst))


def sufficient(problem: Relaxation) -> Solution:
    """Every Bernstein coefficient meets every inequality: one QP, repeated only to refine its rounding."""
    region, cuts, failure = problem.region, _coefficient_cuts(problem.region), ""
    latest = problem.certify(cuts, problem.without_cuts(), 0.0)
    for _ in range(_MAX_SOLVES if problem.options.is_banded else 1):
        gap = problem.tight_gap(latest)
        if _worst(cuts, latest.coef) <= 1e-12 and abs(latest.certificate.gap) <= gap:
            break
        try:
            coef, cuts = problem.solve(cuts, latest.coef, gap, rough=False)
        except SolverFailure as error:
            failure = str(error)
            break
        latest = problem.certify(cuts, coef, 0.0)
    worst = _worst(cuts, latest.coef)
    lifted = region.repair(latest.coef, worst + 64 * EPS if worst else 0.0)
    return problem.solution(problem.record(cuts, lifted, region.violations(lifted).worst), failure)


def _worst(cuts: Cuts, coef: Floats) -> float:
    return float(-cuts.slack(coef).min(initial=0))


def _coefficient_cuts(region: Region) -> Cuts:
    space, sites, rows, bounds = region.space, [], [], []
    for number, inequality in enumerate(region.inequalities):
        coefficients, piece = inequality.coefficient_rows(space)
        level = region.levels[number, piece]
        sites.append(number * space.pieces + piece)
        rows.append(coefficients.scale_rows(1 / level))
        bounds.append(inequality.bound / level)
    site = np.concatenate(sites)
    return Cuts(site, np.full(len(site), np.nan), Rows.stack(rows), np.concatenate(bounds), np.zeros(len(site)))


def lrsqp(problem: Relaxation, start: Floats) -> Solution:
    objective, region, options = problem.objective, problem.region, problem.options
    if region.space.size > MAX_COEFFICIENTS:
        raise ValueError(
            f"method='lrsqp' is dense, and limited to {MAX_COEFFICIENTS} coefficients; these knots give "
            f"{region.space.size:,}: use fewer knots, or method='cutting-plane'"
        )
    scale = 1 / np.sqrt(objective.hessian[:, 0])
    directions = scale[:, None] * (
        linalg.null_space(region.equalities * scale) if len(region.targets) else np.eye(len(scale))
    )
    coef, model, weight = start, np.eye(directions.shape[1]), 0.0  # (i)
    gradient, failure = directions.T @ objective.gradient(coef), ""
    latest = problem.certify(Cuts.none(region), coef, region.violations(coef).worst)
    while True:
        try:
            cuts, move = _direction(problem, coef, model, gradient, directions)  # (iii), then the QP of (ii)
        except SolverFailure as error:
            failure = str(error)
            problem.record(latest.cuts, latest.coef, latest.certificate.kkt.primal)  # it may be the only round
            break
        worst = region.violations(coef, options.numeric_roots).worst
        latest = problem.record(cuts, coef, worst)
        bound = problem.best_bound - worst * float(cuts.multipliers.sum())  # allowing for the lift
        if worst < 1e-4 and gap_is_within(replace(latest.certificate, lower_bound=bound), _KKT_TOLERANCE):  # (iv)
            break
        if len(problem.history.rounds) == options.maxiter:
            failure = out_of_rounds(options.maxiter, "steps")
            break
        weight = max(1.5 * float(cuts.multipliers.sum()), weight / 2)
        move *= _lrsqp_step_length(problem, coef, directions @ move, worst, weight)  # the line search of (ii)
        coef = coef + directions @ move
        previous, gradient = gradient, directions.T @ objective.gradient(coef)
        model = _bfgs_update(model, move, gradient - previous)  # (v)
    return replace(problem.finish(latest, failure), solver="active-set")


def _direction(
    problem: Relaxation, coef: Floats, model: Floats, gradient: Floats, directions: Floats
) -> tuple[Cuts, Floats]:
    """The QP step under the local minimisers of the spline, and of the trial splines that it leads to.

    A piece that is nearly flat has minimisers that appear and vanish within one step; without this look ahead the
    steps zigzag between them.
    """
    root = linalg.cholesky(model, lower=True)
    free = -linalg.cho_solve((root, True), gradient)
    cuts, move = Cuts.none(problem.region), np.zeros_like(free)
    for look in range(4):
        site, tau, value = _local_minimisers(problem, coef + directions @ move)
        wanted = (value < 0) | (look == 0)
        if not wanted.any():
            break
        cuts = cuts.updated(problem.region, slice(None), site[wanted], tau[wanted])
        rows = cuts.rows.matrix @ directions
        shift, multipliers = _least_distance(
            linalg.solve_triangular(root, rows.T, lower=True), -cuts.slack(coef) - rows @ free
        )
        move, cuts = free + linalg.solve_triangular(root.T, shift), cuts.with_multipliers(multipliers)
    return cuts, move


def _local_minimisers(problem: Relaxation, coef: Floats) -> tuple[Floats, ...]:
    """The site, place and value of every local minimum of every piece, on its closed interval."""
    region, found = problem.region, []
    for number, inequality in enumerate(region.inequalities):
        slack = region.slack(coef, inequality)
        tau = np.sort(candidates(slack, problem.options.numeric_roots), axis=0)
        value = bernstein.evaluate(slack, tau)
        around = np.pad(value, ((1, 1), (0, 0)), constant_values=np.inf)
        place, piece = np.nonzero((value < around[:-2]) & (value <= around[2:]) & inequality.applies(region.space))
        found.append((number * region.space.pieces + piece, tau[place, piece], value[place, piece]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _least_distance(normals: Floats, bounds: Floats) -> tuple[Floats, Floats]:
    """The shortest ``u`` with ``normals' u >= bounds`` and its multipliers, by Lawson and Hanson's active set."""
    norms = np.linalg.norm(normals, axis=0)
    size = float((bounds / norms).max())
    if size <= 0:
        return np.zeros(len(normals)), np.zeros(len(bounds))
    matrix = np.vstack([normals, bounds / size]) / norms
    target = np.eye(len(matrix))[-1]
    try:
        weights = optimize.nnls(matrix, target, maxiter=30 * len(bounds))[0]
    except (RuntimeError, linalg.LinAlgError):  # SciPy 1.13 solves the normal equations, and can cycle on close cuts
        weights = optimize.lsq_linear(matrix, target, (0, np.inf), "bvls", tol=1e-14).x
    remainder = 1 - matrix[-1] @ weights
    if not remainder > 0:
        raise SolverFailure("the direction QP is infeasible")
    multipliers = size * weights / norms / remainder
    return normals @ multipliers, multipliers


def _lrsqp_step_length(problem: Relaxation, coef: Floats, step: Floats, worst: float, weight: float) -> float:
    """Backtrack until the cost plus ``weight`` times the worst violation falls enough."""
    objective = problem.objective
    merit = objective.value(coef) + weight * worst
    descent = min(objective.gradient(coef) @ step - weight * worst, 0)
    for length in 0.5 ** np.arange(20):
        trial = coef + length * step
        if objective.value(trial) + weight * problem.region.violations(trial).worst <= merit + 1e-4 * length * descent:
            break
    return float(length)


def _bfgs_update(model: Floats, move: Floats, change: Floats) -> Floats:
    pushed = model @ move
    if not change @ move > 1e-10 * (move @ pushed) > 0:
        return model
    return model + np.outer(change, change) / (change @ move) - np.outer(pushed, pushed) / (move @ pushed)
