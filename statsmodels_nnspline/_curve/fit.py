"""A curve on [0, 1] from points: propose a penalty, solve the program, check the answer."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._estimation.estimate import Estimate, Request
from .._estimation.patches import NO_CORRECTION, Correction
from .._estimation.points import Points
from .._estimation.posterior import Posterior
from .._estimation.refinement import Solver, checked
from .._optimization.solve import solve
from .._splines.arrays import Floats
from .._splines.space import SplineSpace
from .assessment import assess_family, assess_squares
from .constraints import Constraints
from .deviance import DevianceProblem
from .evidence import FamilyEvidence, PointEvidence
from .observations import Observations
from .pilot import first_breaks, linearised_pilot
from .proposal import propose
from .stiffness import Stiffness


def fit_curve(rows: PointEvidence, request: Request, constraints: Constraints) -> Estimate:
    """By least squares."""
    points = Points.pooled(rows.x, rows.y, rows.weights)

    def proposer(bumps: Correction) -> Solver:
        def solver(correction: Correction) -> Estimate:
            # A correction holds the bumps, and keeps them out of the choice of lam.
            calm = points if correction else replace(points, y=points.y - bumps(points.x))
            return _fit_squares(rows, calm, request, constraints, correction)

        return solver

    estimate = checked(rows, proposer, request.is_automatic)
    merged = len(np.unique(rows.x)) - len(points.x) if points.replicates and not constraints.is_periodic else 0
    notes = [f"{merged} values of x within 1e-9 of its range from another were taken as ties."] if merged else []
    return replace(estimate, notes=notes + estimate.notes)


def fit_family(observations: Observations, request: Request, constraints: Constraints) -> Estimate:
    """By the deviance, with the curve itself as the mean."""
    evidence = FamilyEvidence(observations)

    def proposer(bumps: Correction) -> Solver:
        base = _fit_deviance(evidence.without(bumps) if bumps else observations, request, constraints, NO_CORRECTION)

        def solver(correction: Correction) -> Estimate:
            if not correction:
                return base
            return _fit_deviance(observations, request, constraints, evidence.on_pilot_scale(correction, base))

        return solver

    return checked(evidence, proposer, request.is_automatic)


def _fit_squares(
    rows: PointEvidence, points: Points, request: Request, constraints: Constraints, correction: Correction
) -> Estimate:
    proposal = propose(points, request, correction, constraints.is_periodic)
    draft, space = proposal.draft, proposal.draft.space
    objective = draft.whole.objective(draft.choice.lam)
    solution = constraints.solve(partial(solve, objective), space, request.options)
    posterior = Posterior.of(objective, draft.whole.equalities)
    if correction:
        posterior = _with_patches(posterior, space, correction, 1 / np.sqrt(draft.variance))
    squares = draft.whole.loss.value(solution.coef)
    if proposal.noise:
        squares = float(rows.weights @ (rows.y - space.evaluate(solution.coef, rows.x)) ** 2)
    assess = partial(assess_squares, rows, proposal, posterior, solution, request)
    free, notes = draft.whole.minimum(objective), _stiffness_notes(proposal.stiffness)
    return Estimate(space, solution, draft.choice, posterior, squares, free, notes=notes, assess=assess)


def _fit_deviance(
    observations: Observations, request: Request, constraints: Constraints, correction: Correction
) -> Estimate:
    """A criterion brings a pilot, and its penalty. A given smoothing is of the plain roughness."""
    if request.edf is None and isinstance(request.lam, str) and np.ptp(observations.y) > 0:
        pilot = linearised_pilot(observations, request, correction, constraints.is_periodic)
        problem, choice = DevianceProblem(observations, pilot.space, constraints, pilot), pilot.choice
        notes = [_scale_note(observations), *_stiffness_notes(pilot.stiffness)]
    else:
        space = SplineSpace(first_breaks(observations, request), request.degree)
        problem, pilot, notes = DevianceProblem(observations, space, constraints), None, []
        choice = problem.given_lam(request)
    solution = problem.solve(choice.lam, request.options)
    at_fit = problem.working(solution.coef)
    objective, expected = at_fit.objective(choice.lam), problem.likelihood.rows @ solution.coef
    posterior = Posterior.of(objective, at_fit.equalities)
    if pilot and correction:
        noise = np.sqrt(observations.dispersion(expected, posterior.edf) / observations.cost_unit)
        posterior = _with_patches(posterior, pilot.space, correction, pilot.rates / noise)
    assess = partial(assess_family, problem, choice, posterior, solution, request)
    free, deviance = pilot.pilot if pilot else at_fit.minimum(objective), problem.likelihood.deviance(expected)
    return Estimate(problem.space, solution, choice, posterior, deviance, free, notes=notes, assess=assess)


def _with_patches(posterior: Posterior, space: SplineSpace, correction: Correction, unit: Floats | float) -> Posterior:
    return replace(posterior, patched=correction.root(space.greville).scale_rows(unit), inherited_edf=correction.edf)


def _scale_note(observations: Observations) -> str:
    return f"The penalty measures roughness on the {observations.family.scale_name} scale, about a first estimate."


def _stiffness_notes(stiffness: Stiffness | None) -> list[str]:
    if not stiffness:
        return []
    return [
        "The curve is far more detailed in some places than in others, so the penalty's weight varies along x, from "
        f"{stiffness.profile.min():.2g} to {stiffness.profile.max():.2g} times lam."
    ]
