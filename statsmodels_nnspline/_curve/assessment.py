"""What the residuals of a fit say about its noise, and so about its intervals. It is worked out on demand."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._estimation.estimate import Choice, Request
from .._estimation.least_squares import Draft
from .._estimation.posterior import Posterior, Uncertainty
from .._optimization.outcome import Solution
from .._splines.arrays import Floats, Mask
from .correlation import correlated_noise
from .deviance import DevianceProblem
from .evidence import PointEvidence
from .noise import changing_noise
from .outliers import GROSS, find_outliers, lone_jumps
from .proposal import Proposal
from .stiffness import Stiffness

# The penalty stands for a prior whose curvature is white noise. Its allowance for bias is a quarter of the variance of
# a value, but three quarters of that of a slope, which real curves do not need. This brings it to about a half.
_STIFFER_FOR_SLOPES = 2.5


def assess_squares(
    rows: PointEvidence, proposal: Proposal, posterior: Posterior, solution: Solution, request: Request
) -> Uncertainty:
    """The covariance is over the variance of the plain residuals."""
    draft, noise = proposal.draft, proposal.noise
    residuals = rows.y - draft.space.evaluate(solution.coef, rows.x)
    edf = posterior.edf_within(solution.cuts, solution.coef, draft.whole.equalities)
    inflation = np.ones(draft.space.size)
    if noise:  # the weights allow for it
        inflation *= draft.whole.loss.value(solution.coef) / float(rows.weights @ residuals**2)
    elif not request.is_by_reml and (noise := changing_noise(draft)):
        inflation *= _as_smoothed(draft, noise.variances)
    found = _findings(draft, proposal.stiffness, rows.x, rows.y, find_outliers(rows.y, residuals, rows.weights, GROSS))
    if noise:
        found["variances"] = np.interp(draft.space.greville, draft.points.x, noise.variances)
        found["follows_level"], found["is_weighted"] = noise.follows_level, proposal.noise is not None
    return _uncertainty(draft, posterior, solution, edf, inflation, found, request)


def assess_family(
    problem: DevianceProblem, choice: Choice, posterior: Posterior, solution: Solution, request: Request
) -> Uncertainty:
    """The covariance is over the dispersion."""
    observations, working = problem.observations, problem.as_draft(solution.coef, choice)
    mean = observations.unit * working.space.evaluate(solution.coef, observations.x)
    edf = posterior.edf_within(solution.cuts, solution.coef, working.whole.equalities)
    dispersion = observations.dispersion(mean, edf)
    is_outlier = lone_jumps(observations.residuals(mean), np.ones(len(mean)), GROSS, np.sqrt(dispersion))
    found = _findings(
        working,
        problem.pilot.stiffness if problem.pilot else None,
        observations.x,
        observations.y / observations.unit,
        is_outlier,
    )
    found |= {"dispersion": dispersion, "are_counts": observations.are_counts}
    return _uncertainty(working, posterior, solution, edf, np.ones(working.space.size), found, request)


def _findings(draft: Draft, stiffness: Stiffness | None, x: Floats, y: Floats, is_outlier: Mask) -> dict[str, Any]:
    correlation = correlated_noise(draft, stiffness)
    return {
        "outliers": np.column_stack([x[is_outlier], y[is_outlier]]),
        "correlation": correlation and correlation._asdict(),
        "notes": [] if correlation else draft.notes(),
    }


def _uncertainty(
    draft: Draft,
    posterior: Posterior,
    solution: Solution,
    edf: float,
    inflation: Floats,
    found: dict[str, Any],
    request: Request,
) -> Uncertainty:
    """``edf`` counts the constraints that bind, and one that was asked for does not."""
    inflation = inflation * (found["correlation"]["inflation"] if found["correlation"] else 1)
    uncertainty = posterior.uncertainty(solution.region, np.sqrt(inflation))
    stiffer = replace(posterior, factor=draft.whole.objective(_STIFFER_FOR_SLOPES * draft.choice.lam).factor)
    of_slopes = stiffer.uncertainty(solution.region, np.sqrt(inflation)).covariance
    return replace(
        uncertainty, edf=posterior.edf if request.edf else edf, noise=found | {"spent": edf}, of_slopes=of_slopes
    )


def _as_smoothed(draft: Draft, variances: Floats) -> Floats:
    """For each coefficient, the variance of the points that an unweighted fit draws on there."""
    points = draft.points
    smoothed = 2 * draft.posterior.factor.solve(draft.design.combine(points.weights * variances))
    return np.maximum(smoothed, np.interp(draft.space.greville, points.x, variances))  # the kernel has negative lobes
