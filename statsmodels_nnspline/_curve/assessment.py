"""What the residuals of a fit say about its noise, and so about its intervals. It is worked out on demand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._estimation.estimate import Choice, Request
from .._estimation.least_squares import Draft
from .._estimation.noise import ResidualNoise
from .._estimation.posterior import Posterior, Uncertainty
from .._optimization.outcome import Solution
from .._splines.arrays import Floats
from .correlation import correlated_noise
from .deviance import DevianceProblem
from .noise import Noise, changing_noise
from .stiffness import Stiffness

# The penalty stands for a prior whose curvature is white noise. Its allowance for bias is a quarter of the variance of
# a value, but three quarters of that of a slope, which real curves do not need. This brings it to about a half.
_STIFFER_FOR_SLOPES = 2.5
_FINITE_STEP = 0.02  # No weight grows by more than this share, which bounds the relative error of a sandwich.
_BIAS_SHARE = 0.25  # This part of the variance of a value allows for bias, which does not shrink where the noise does.


def assess_squares(
    draft: Draft, stiffness: Stiffness | None, posterior: Posterior, solution: Solution, request: Request
) -> Uncertainty:
    """The covariance is in units of the mean variance of the residuals."""
    edf = _edf(draft, posterior, solution)
    return _uncertainty(draft, stiffness, changing_noise(draft), posterior, solution, edf, request)


def assess_family(
    problem: DevianceProblem, choice: Choice, posterior: Posterior, solution: Solution, request: Request
) -> Uncertainty:
    """The covariance is in units of the dispersion."""
    observations, working = problem.observations, problem.as_draft(solution.coef, choice)
    mean = observations.unit * working.space.evaluate(solution.coef, observations.x)
    edf = _edf(working, posterior, solution)
    dispersion = observations.dispersion(mean, edf)
    noise = None
    if dispersion != 1:  # Otherwise the data are counts that scatter as their family says.
        noise = changing_noise(working, observations.information(observations.unit * (working.design @ solution.coef)))
    stiffness = problem.pilot.stiffness if problem.pilot else None
    uncertainty = _uncertainty(working, stiffness, noise, posterior, solution, edf, request)
    found = replace(uncertainty.noise, dispersion=dispersion, are_counts=observations.are_counts)
    return replace(uncertainty, noise=found)


def _edf(draft: Draft, posterior: Posterior, solution: Solution) -> float:
    """Constraints that bind lower it. Even a curve that lies on its bounds has a level, so it is at least 1."""
    edf = posterior.edf_within(solution.cuts, solution.coef, draft.whole.equalities)
    return float(np.clip(edf, 1, len(draft.points.x)))


def _uncertainty(
    draft: Draft,
    stiffness: Stiffness | None,
    noise: Noise | None,
    posterior: Posterior,
    solution: Solution,
    edf: float,
    request: Request,
) -> Uncertainty:
    """``edf`` counts the constraints that bind, and one that was asked for does not."""
    unevenness = float(np.mean(noise.variances**2) / np.mean(noise.variances) ** 2) if noise else 1.0
    correlation = correlated_noise(draft, stiffness, unevenness)
    found = ResidualNoise(spent=edf, correlation=correlation, notes=[] if correlation else draft.notes())
    inflation = np.full(draft.space.size, correlation.inflation if correlation else 1.0)
    if noise:
        local = _variance_ratios(draft, noise.variances)
        inflation *= np.maximum(local, _BIAS_SHARE + (1 - _BIAS_SHARE) * local)
        variances = np.interp(draft.space.greville, draft.points.x, noise.variances)
        found = replace(found, variances=variances, follows_level=noise.follows_level, unevenness=unevenness)
    uncertainty = posterior.uncertainty(solution.region, np.sqrt(inflation))
    stiffer = replace(posterior, factor=draft.whole.objective(_STIFFER_FOR_SLOPES * draft.choice.lam).factor)
    of_slopes = stiffer.uncertainty(solution.region, np.sqrt(inflation)).covariance
    return replace(uncertainty, edf=posterior.edf if request.edf else edf, noise=found, of_slopes=of_slopes)


def _variance_ratios(draft: Draft, variances: Floats) -> Floats:
    """For each coefficient, the sampling variance of the fit under this uneven noise, over that under even noise.

    With the penalised normal matrix A, the sampling covariance is the sandwich ``A^-1 (X' W V X) A^-1``. That is
    minus the derivative of ``(A + t X' W V X)^-1`` at t = 0, so a finite difference gives its band.
    """
    factor, at_coefficients = draft.posterior.factor, draft.space.design(draft.space.greville.clip(0, 1))
    inverse = factor.inverse_band()

    def sandwich(relative: Floats) -> Floats:
        step = _FINITE_STEP / relative.max()
        heavier = factor.with_rows(draft.design.scale_rows(np.sqrt(step * relative * draft.points.weights)))
        return at_coefficients.quadratic_forms(inverse - heavier.inverse_band()) / step

    ratios = sandwich(variances) / sandwich(np.ones(len(variances)))
    return np.clip(np.nan_to_num(ratios, nan=1.0), variances.min(), variances.max())
