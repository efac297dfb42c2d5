"""The methods with which the paper compares its cutting-plane loop.

- `unconstrained` has no inequalities (the paper's problem 3).
- `sufficient` constrains the Bernstein coefficients, which is sufficient but not necessary (problem 6).
- `lrsqp` solves the exact problem by local-reduction sequential quadratic programming (LRSQP).

LRSQP follows the outline in section 3.2 of the paper, and the numerals in the comments are the steps there. It uses
dense matrices, so it suits only small problems. It is not MATLAB's ``fseminf``, whose implementation is unpublished.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from .._splines import bernstein
from .._splines.arrays import EPS, Floats
from .._splines.banded import Rows
from .._splines.minima import critical_points
from .certificate import gap_is_within
from .cuts import Cuts, SolverFailure
from .outcome import Solution, out_of_rounds
from .region import Region
from .relaxation import Relaxation

_MAX_SOLVES = 4  # `sufficient` runs the banded solver at most this many times on its one QP.

MAX_COEFFICIENTS = 500  # LRSQP refuses a spline with more coefficients than this, because its matrices are dense.
_GAP_TOLERANCE = 1e-6  # LRSQP stops at a duality gap of this share of the cost.


def unconstrained(problem: Relaxation) -> Solution:
    """Minimise the cost under the equalities alone. The result may violate the inequalities."""
    coef = problem.without_cuts()
    return problem.solution(problem.record(Cuts.none(problem.region), coef, problem.region.violations(coef).worst))


def sufficient(problem: Relaxation) -> Solution:
    """Minimise the cost subject to every Bernstein coefficient satisfying every inequality.

    That is a single QP, which is solved again only to reduce its rounding error.
    """
    region = problem.region
    cuts = _coefficient_cuts(problem.region)
    failure = ""
    latest = problem.certify(cuts, problem.without_cuts(), 0.0)
    for _ in range(_MAX_SOLVES if problem.options.is_banded else 1):
        gap = problem.tight_gap(latest)
        if _worst_violation(cuts, latest.coef) <= 1e-12 and abs(latest.certificate.gap) <= gap:
            break
        try:
            coef, cuts = problem.solve(cuts, latest.coef, gap, rough=False)
        except SolverFailure as error:
            failure = str(error)
            break
        latest = problem.certify(cuts, coef, 0.0)
    worst = _worst_violation(cuts, latest.coef)
    lifted = region.repair(latest.coef, worst + 64 * EPS if worst else 0.0)
    return problem.solution(problem.record(cuts, lifted, region.violations(lifted).worst), failure)


def _worst_violation(cuts: Cuts, coef: Floats) -> float:
    return float(-cuts.slack(coef).min(initial=0))


def _coefficient_cuts(region: Region) -> Cuts:
    """Return one cut for each Bernstein coefficient of each inequality. They lie at no point, so ``tau`` is NaN."""
    sites = []
    rows = []
    bounds = []
    for number, inequality in enumerate(region.inequalities):
        coefficients, piece = inequality.coefficient_rows(region.space)
        level = region.levels[number, piece]
        sites.append(number * region.space.pieces + piece)
        rows.append(coefficients.scale_rows(1 / level))
        bounds.append(inequality.bound / level)
    site = np.concatenate(sites)
    return Cuts(
        site,
        np.full(len(site), np.nan),
        Rows.stack(rows),
        np.concatenate(bounds),
        np.zeros(len(site)),
        np.ones(len(site), bool),
    )


def lrsqp(problem: Relaxation, start: Floats) -> Solution:
    """Solve the semi-infinite program by LRSQP, from coefficients ``start`` that satisfy the equalities.

    Each step solves a QP with a BFGS approximation of the Hessian and with cuts at the local minimisers of the slack,
    and then searches along the QP's solution.
    """
    objective = problem.objective
    region = problem.region
    if region.space.size > MAX_COEFFICIENTS:
        raise ValueError(
            f"method='lrsqp' is dense, and limited to {MAX_COEFFICIENTS} coefficients; these knots give "
            f"{region.space.size:,}: use fewer knots, or method='cutting-plane'"
        )
    # Steps are taken in a basis of the null space of the equalities, scaled by the diagonal of the true Hessian.
    scale = 1 / np.sqrt(objective.hessian[:, 0])
    basis = scale[:, None] * (
        linalg.null_space(region.equalities * scale) if len(region.targets) else np.eye(len(scale))
    )
    coef = start  # (i)
    hessian = np.eye(basis.shape[1])
    merit_weight = 0.0
    gradient = basis.T @ objective.gradient(coef)
    failure = ""
    latest = problem.certify(Cuts.none(region), coef, region.violations(coef).worst)
    while True:
        try:
            cuts, move = _search_direction(problem, coef, hessian, gradient, basis)  # (iii), then the QP of (ii)
        except SolverFailure as error:
            failure = str(error)
            problem.record(latest.cuts, latest.coef, latest.certificate.kkt.primal)  # There may be no other round.
            break
        worst = problem.violations(coef).worst
        latest = problem.record(cuts, coef, worst)
        bound = problem.best_bound - worst * float(cuts.multipliers.sum())  # This allows for the cost of the lift.
        if worst < 1e-4 and gap_is_within(replace(latest.certificate, lower_bound=bound), _GAP_TOLERANCE):  # (iv)
            break
        if len(problem.history.rounds) == problem.options.maxiter:
            failure = out_of_rounds(problem.options.maxiter, "steps")
            break
        merit_weight = max(1.5 * float(cuts.multipliers.sum()), merit_weight / 2)
        move *= _lrsqp_step_length(problem, coef, basis @ move, worst, merit_weight)  # the line search of (ii)
        coef = coef + basis @ move
        previous = gradient
        gradient = basis.T @ objective.gradient(coef)
        hessian = _bfgs_update(hessian, move, gradient - previous)  # (v)
    return replace(problem.finish(latest, failure), solver="active-set")


def _search_direction(
    problem: Relaxation, coef: Floats, hessian: Floats, gradient: Floats, basis: Floats
) -> tuple[Cuts, Floats]:
    """Return the cuts and the solution of the QP for the search direction, in the coordinates of ``basis``.

    The cuts lie at the local minimisers of the current slack, and at the violated ones of up to three trial steps. On a
    nearly flat piece, minimisers appear and vanish within one step, and without the trial steps the method would zigzag
    between them.
    """
    root = linalg.cholesky(hessian, lower=True)
    newton_step = -linalg.cho_solve((root, True), gradient)
    cuts = Cuts.none(problem.region)
    move = np.zeros_like(newton_step)
    for trial in range(4):
        site, tau, value = _local_minimisers(problem, coef + basis @ move)
        wanted = (value < 0) | (trial == 0)
        if not wanted.any():
            break
        cuts = cuts.updated(problem.region, slice(None), site[wanted], tau[wanted])
        rows = cuts.rows.matrix @ basis
        # In the variable ``shift = root' (move - newton_step)``, the QP is a least-distance problem.
        shift, multipliers = _least_distance(
            linalg.solve_triangular(root, rows.T, lower=True), -cuts.slack(coef) - rows @ newton_step
        )
        move = newton_step + linalg.solve_triangular(root.T, shift)
        cuts = cuts.with_multipliers(multipliers)
    return cuts, move


def _local_minimisers(problem: Relaxation, coef: Floats) -> tuple[Floats, ...]:
    """Return the site, ``tau`` and value of every local minimum of the slack on each piece, including its ends."""
    region = problem.region
    found = []
    for number, inequality in enumerate(region.inequalities):
        slack = region.slack(coef, inequality)
        tau = np.sort(critical_points(slack, problem.options.numeric_roots), axis=0)
        value = bernstein.evaluate(slack, tau)
        around = np.pad(value, ((1, 1), (0, 0)), constant_values=np.inf)
        place, piece = np.nonzero((value < around[:-2]) & (value <= around[2:]) & inequality.applies(region.space))
        found.append((number * region.space.pieces + piece, tau[place, piece], value[place, piece]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _least_distance(normals: Floats, bounds: Floats) -> tuple[Floats, Floats]:
    """Return the shortest ``u`` with ``normals' u >= bounds``, and the multipliers of those constraints.

    This is Lawson and Hanson's method, which reduces the problem to nonnegative least squares and solves that by an
    active-set method.
    """
    norms = np.linalg.norm(normals, axis=0)
    size = float((bounds / norms).max())
    if size <= 0:
        return np.zeros(len(normals)), np.zeros(len(bounds))
    matrix = np.vstack([normals, bounds / size]) / norms
    target = np.eye(len(matrix))[-1]
    try:
        weights = optimize.nnls(matrix, target, maxiter=30 * len(bounds))[0]
    # SciPy 1.13 solves the normal equations, and can cycle if cuts are close together.
    except (RuntimeError, linalg.LinAlgError):
        weights = optimize.lsq_linear(matrix, target, (0, np.inf), "bvls", tol=1e-14).x
    remainder = 1 - matrix[-1] @ weights
    if not remainder > 0:
        raise SolverFailure("the direction QP is infeasible")
    multipliers = size * weights / norms / remainder
    return normals @ multipliers, multipliers


def _lrsqp_step_length(problem: Relaxation, coef: Floats, step: Floats, worst: float, merit_weight: float) -> float:
    """Halve the step until the cost plus ``merit_weight`` times the worst violation satisfies Armijo's condition."""
    objective = problem.objective
    merit = objective.value(coef) + merit_weight * worst
    descent = min(objective.gradient(coef) @ step - merit_weight * worst, 0)
    for length in 0.5 ** np.arange(20):
        trial = coef + length * step
        if (
            objective.value(trial) + merit_weight * problem.region.violations(trial).worst
            <= merit + 1e-4 * length * descent
        ):
            break
    return float(length)


def _bfgs_update(hessian: Floats, move: Floats, change: Floats) -> Floats:
    """Return the BFGS update for a ``move`` and the gradient's ``change``, skipping it if the curvature is tiny."""
    hessian_move = hessian @ move
    if not change @ move > 1e-10 * (move @ hessian_move) > 0:
        return hessian
    return (
        hessian
        + np.outer(change, change) / (change @ move)
        - np.outer(hessian_move, hessian_move) / (move @ hessian_move)
    )
