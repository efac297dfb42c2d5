"""The covariance of a curve's coefficients, adjusted for what the residuals show of the noise.

The starting point is the Bayesian posterior covariance of the penalised fit (Wahba), which assumes independent noise
with the variances that the weights and the family imply. It is rescaled where the noise is uneven, and inflated if the
noise is correlated. A result calls these functions only when it first needs its uncertainty.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._estimation.covariance import Posterior, Uncertainty
from ..._estimation.estimate import Choice, Request
from ..._estimation.least_squares import UnconstrainedFit
from ..._estimation.noise import ResidualNoise
from ..._optimization.outcome import Solution
from ..._splines.arrays import Floats
from ..adaptive_penalty import AdaptivePenalty
from ..deviance import DevianceProblem
from ..noise.correlation import correlated_noise
from ..noise.uneven import UnevenNoise, changing_noise

# The covariance of the derivatives is computed with lam multiplied by this factor. The penalty stands for a prior under
# which s'' is white noise. That prior's allowance for bias is a quarter of the variance of a value, but three quarters
# of the variance of a slope, which is more than real curves need. The factor brings it to about a half.
_LAM_FACTOR_FOR_SLOPES = 2.5
# The finite difference in `_variance_ratios` raises no row's weight by more than this share, which bounds its relative
# error.
_FINITE_STEP = 0.02
_BIAS_SHARE = 0.25  # This share of the variance of a value allows for bias, and does not shrink where the noise does.


def uncertainty_of_squares(
    unconstrained: UnconstrainedFit, adaptive_penalty: AdaptivePenalty | None, solution: Solution, request: Request
) -> Uncertainty:
    """Return the uncertainty of a least-squares fit, with the covariance in units of the mean residual variance."""
    posterior = unconstrained.posterior
    is_known = bool(unconstrained.points.variance)  # The residuals do not rescale the user's standard errors.
    noise = ResidualNoise(spent=_edf(unconstrained, posterior, solution), dispersion=1.0 if is_known else None)
    uneven = None if is_known else changing_noise(unconstrained)
    return _uncertainty(unconstrained, adaptive_penalty, posterior, solution, request, noise, uneven)


def uncertainty_of_family(
    problem: DevianceProblem, choice: Choice, posterior: Posterior, solution: Solution, request: Request
) -> Uncertainty:
    """Return the uncertainty of a fit with a family, with the covariance in units of the dispersion."""
    rows = problem.rows
    working = problem.as_unconstrained_fit(solution.coef, choice)
    edf = _edf(working, posterior, solution)
    dispersion = rows.dispersion(rows.unit * working.space.evaluate(solution.coef, rows.x), edf)
    noise = ResidualNoise(spent=edf, dispersion=dispersion, are_counts=rows.are_counts)
    information = rows.information(rows.unit * (working.design @ solution.coef))
    # A dispersion of exactly 1 means counts that scatter as their family says.
    uneven = None if dispersion == 1 else changing_noise(working, information)
    adaptive_penalty = problem.pilot.adaptive_penalty if problem.pilot else None
    return _uncertainty(working, adaptive_penalty, posterior, solution, request, noise, uneven)


def _edf(unconstrained: UnconstrainedFit, posterior: Posterior, solution: Solution) -> float:
    """Return the effective degrees of freedom, as lowered by the constraints that bind.

    Even a curve that lies on its bounds has a level, so the result is at least 1.
    """
    edf = posterior.edf_given_cuts(solution.cuts, solution.coef, unconstrained.whole.equalities)
    return float(np.clip(edf, 1, len(unconstrained.points.x)))


def _uncertainty(
    unconstrained: UnconstrainedFit,
    adaptive_penalty: AdaptivePenalty | None,
    posterior: Posterior,
    solution: Solution,
    request: Request,
    noise: ResidualNoise,
    uneven: UnevenNoise | None,
) -> Uncertainty:
    """Rescale the posterior for uneven and correlated noise, and add a separate covariance for the derivatives.

    ``noise`` holds the dispersion, and the edf that allows for the constraints that bind. If the user asked for an edf,
    the one that is reported does not allow for them, so that it matches the request.
    """
    inflation = np.ones(unconstrained.space.size)
    if uneven:
        local = _variance_ratios(unconstrained, uneven.variances)
        # Where the noise is larger than usual, the whole variance grows. Where it is smaller, the allowance for bias
        # stays.
        inflation = np.maximum(local, _BIAS_SHARE + (1 - _BIAS_SHARE) * local)
        noise = replace(
            noise,
            variances=np.interp(unconstrained.space.greville, unconstrained.points.x, uneven.variances),
            follows_level=uneven.follows_level,
            unevenness=float(np.mean(uneven.variances**2) / np.mean(uneven.variances) ** 2),
        )
    correlation = correlated_noise(unconstrained, adaptive_penalty, noise.unevenness)
    scales = np.sqrt(inflation * (correlation.inflation if correlation else 1.0))
    for_slopes = unconstrained.whole.objective(_LAM_FACTOR_FOR_SLOPES * unconstrained.choice.lam)
    return replace(
        posterior.uncertainty(solution.region, scales),
        edf=posterior.edf if request.edf else noise.spent,  # type: ignore[arg-type]
        noise=replace(noise, correlation=correlation, notes=[] if correlation else unconstrained.notes()),
        of_slopes=replace(posterior, factor=for_slopes.factor).uncertainty(solution.region, scales).covariance,
    )


def _variance_ratios(unconstrained: UnconstrainedFit, variances: Floats) -> Floats:
    """Return, for each coefficient, the fit's sampling variance under this uneven noise over that under even noise.

    Let A be the penalised normal matrix, X the design, W the weights and V the relative ``variances``. The sampling
    covariance is the sandwich ``A^-1 (X' W V X) A^-1``. That is minus the derivative of ``(A + t X' W V X)^-1`` at t =
    0, so a finite difference gives its band. The curve's variance is taken at each coefficient's Greville abscissa.
    """
    factor = unconstrained.posterior.factor
    at_coefficients = unconstrained.space.design(unconstrained.space.greville.clip(0, 1))
    inverse = unconstrained.posterior.inverse_band

    def sandwich(relative: Floats) -> Floats:
        step = _FINITE_STEP / relative.max()
        heavier = factor.with_rows(
            unconstrained.design.scale_rows(np.sqrt(step * relative * unconstrained.points.weights))
        )
        return at_coefficients.quadratic_forms(inverse - heavier.inverse_band()) / step

    ratios = sandwich(variances) / sandwich(np.ones(len(variances)))
    return np.clip(np.nan_to_num(ratios, nan=1.0), variances.min(), variances.max())
