"""What the residuals of a fit say about its noise, and so about its intervals. It is worked out on demand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._estimation.covariance import Posterior, Uncertainty
from .._estimation.estimate import Choice, Request
from .._estimation.least_squares import UnconstrainedFit
from .._estimation.noise import ResidualNoise
from .._optimization.outcome import Solution
from .._splines.arrays import Floats
from .adaptive_penalty import AdaptivePenalty
from .correlation import correlated_noise
from .deviance import DevianceProblem
from .noise import UnevenNoise, changing_noise

# The penalty stands for a prior whose curvature is white noise. Its allowance for bias is a quarter of the variance of
# a value, but three quarters of that of a slope, which real curves do not need. This brings it to about a half.
_STIFFER_FOR_SLOPES = 2.5
_FINITE_STEP = 0.02  # No weight grows by more than this share, which bounds the relative error of a sandwich.
_BIAS_SHARE = 0.25  # This part of the variance of a value allows for bias, which does not shrink where the noise does.


def uncertainty_of_squares(
    unconstrained: UnconstrainedFit,
    adaptive_penalty: AdaptivePenalty | None,
    posterior: Posterior,
    solution: Solution,
    request: Request,
) -> Uncertainty:
    """The covariance is in units of the mean variance of the residuals."""
    edf = _edf(unconstrained, posterior, solution)
    return _uncertainty(
        unconstrained, adaptive_penalty, changing_noise(unconstrained), posterior, solution, edf, request
    )


def uncertainty_of_family(
    problem: DevianceProblem, choice: Choice, posterior: Posterior, solution: Solution, request: Request
) -> Uncertainty:
    """The covariance is in units of the dispersion."""
    observations, working = problem.observations, problem.as_unconstrained_fit(solution.coef, choice)
    mean = observations.unit * working.space.evaluate(solution.coef, observations.x)
    edf = _edf(working, posterior, solution)
    dispersion = observations.dispersion(mean, edf)
    noise = None
    if dispersion != 1:  # Otherwise the data are counts that scatter as their family says.
        noise = changing_noise(working, observations.information(observations.unit * (working.design @ solution.coef)))
    adaptive_penalty = problem.pilot.adaptive_penalty if problem.pilot else None
    uncertainty = _uncertainty(working, adaptive_penalty, noise, posterior, solution, edf, request)
    found = replace(uncertainty.noise, dispersion=dispersion, are_counts=observations.are_counts)
    return replace(uncertainty, noise=found)


def _edf(unconstrained: UnconstrainedFit, posterior: Posterior, solution: Solution) -> float:
    """Constraints that bind lower it. Even a curve that lies on its bounds has a level, so it is at least 1."""
    edf = posterior.edf_within(solution.cuts, solution.coef, unconstrained.whole.equalities)
    return float(np.clip(edf, 1, len(unconstrained.points.x)))


def _uncertainty(
    unconstrained: UnconstrainedFit,
    adaptive_penalty: AdaptivePenalty | None,
    noise: UnevenNoise | None,
    posterior: Posterior,
    solution: Solution,
    edf: float,
    request: Request,
) -> Uncertainty:
    """``edf`` counts the constraints that bind, and one that was asked for does not."""
    unevenness = float(np.mean(noise.variances**2) / np.mean(noise.variances) ** 2) if noise else 1.0
    correlation = correlated_noise(unconstrained, adaptive_penalty, unevenness)
    found = ResidualNoise(spent=edf, correlation=correlation, notes=[] if correlation else unconstrained.notes())
    inflation = np.full(unconstrained.space.size, correlation.inflation if correlation else 1.0)
    if noise:
        local = _variance_ratios(unconstrained, noise.variances)
        inflation *= np.maximum(local, _BIAS_SHARE + (1 - _BIAS_SHARE) * local)
        variances = np.interp(unconstrained.space.greville, unconstrained.points.x, noise.variances)
        found = replace(found, variances=variances, follows_level=noise.follows_level, unevenness=unevenness)
    uncertainty = posterior.uncertainty(solution.region, np.sqrt(inflation))
    stiffer = replace(
        posterior, factor=unconstrained.whole.objective(_STIFFER_FOR_SLOPES * unconstrained.choice.lam).factor
    )
    of_slopes = stiffer.uncertainty(solution.region, np.sqrt(inflation)).covariance
    return replace(uncertainty, edf=posterior.edf if request.edf else edf, noise=found, of_slopes=of_slopes)


def _variance_ratios(unconstrained: UnconstrainedFit, variances: Floats) -> Floats:
    """For each coefficient, the sampling variance of the fit under this uneven noise, over that under even noise.

    With the penalised normal matrix A, the sampling covariance is the sandwich ``A^-1 (X' W V X) A^-1``. That is
    minus the derivative of ``(A + t X' W V X)^-1`` at t = 0, so a finite difference gives its band.
    """
    factor, at_coefficients = (
        unconstrained.posterior.factor,
        unconstrained.space.design(unconstrained.space.greville.clip(0, 1)),
    )
    inverse = factor.inverse_band()

    def sandwich(relative: Floats) -> Floats:
        step = _FINITE_STEP / relative.max()
        heavier = factor.with_rows(
            unconstrained.design.scale_rows(np.sqrt(step * relative * unconstrained.points.weights))
        )
        return at_coefficients.quadratic_forms(inverse - heavier.inverse_band()) / step

    ratios = sandwich(variances) / sandwich(np.ones(len(variances)))
    return np.clip(np.nan_to_num(ratios, nan=1.0), variances.min(), variances.max())
