"""Noise that is correlated from one point to the next, modelled as an AR(1) process in the order of x.

    noise[i] = rho * noise[i - 1] + innovation[i]

No data can tell such noise from a rough signal, so the curve is left to follow it. `correlated_noise` finds how much to
widen the intervals so that they cover both explanations, and `long_run_factor` makes the check allow for it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse, special, stats

from ..._estimation.least_squares import LamLimits, UnconstrainedFit, weighted_squares
from ..._estimation.noise import Correlation
from ..._splines.arrays import TINY, Floats
from ..._splines.banded import Rows
from ..adaptive_penalty import NEAR_INTERPOLATION, AdaptivePenalty

_FEWEST_POINTS = 30  # With fewer points, the noise is taken to be independent.
_LEAST_Z_SCORE = 2.0  # Correlated models are fitted only if the residuals' lag-1 correlation reaches this z-score.
_SMOOTHING_BIAS = 1.2  # A smoother lowers that correlation by about this multiple of its edf per point.
_CORRELATIONS = np.tanh(0.25 * np.arange(1, 10))  # The values of rho that are tried run from 0.24 to 0.98.
# The check tries these values, from 0.12 to 0.81. A higher one would pass for a smooth curve.
_CORRELATIONS_IN_CHECK = np.tanh(0.125 * np.arange(1, 10))
_SIGNAL_SHARE = 0.1  # The check takes this share of the cosines in the data, the slowest, for signal.
_FEWEST_SIGNAL_COSINES = 8  # It takes at least this many, which can draw a curve with four humps.
_NORMALITY_LEVEL = 1e-3  # Jarque and Bera's test of whether the rest is normal has this significance level.
_LEAST_GAIN = 10.8  # Correlation must lower a score by this much, the 0.1% point of chi-square with 1 dof.
_CORNERS = 16  # So many corner frequencies are tried. Below the corner, a smooth curve has more power than the noise.
# If neighbouring points lie more than this many coefficients apart, whitening would fill the band of the normal matrix.
_WIDEST_GAP = 60


def correlated_noise(
    unconstrained: UnconstrainedFit, adaptive_penalty: AdaptivePenalty | None, unevenness: float
) -> Correlation | None:
    """Return the AR(1) model of the noise if REML clearly prefers it to independent noise, and otherwise None.

    If ``unconstrained`` was fitted with an ``adaptive_penalty``, the AR(1) model is tried both with and without it.

    Where the noise is uneven, a few noisy points decide the likelihood. Chance then gives gains that are larger by the
    factor ``unevenness``, which is the mean square of the relative variances, so the required gain grows by that
    factor.
    """
    residuals = unconstrained.residuals
    count = len(unconstrained.residuals)
    edf_share = unconstrained.posterior.edf / count
    gap = np.diff(unconstrained.design.start).max(initial=0)
    if count < _FEWEST_POINTS or edf_share > NEAR_INTERPOLATION or gap > _WIDEST_GAP or unconstrained.is_exact:
        return None
    autocorrelation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    if (autocorrelation + _SMOOTHING_BIAS * edf_share) * np.sqrt(count) < _LEAST_Z_SCORE:
        return None
    independent = _whitened_fit(unconstrained, 0.0)
    best = _best_whitened_fit(unconstrained)
    if adaptive_penalty:
        # Dividing by the profile restores the single weight. The other scores leave out the adaptive penalty's offset,
        # so it is subtracted from this one to make them comparable.
        penalty = AdaptivePenalty(1 / adaptive_penalty.profile).applied_to(unconstrained.smoother.penalty)
        plain = _best_whitened_fit(replace(unconstrained, smoother=replace(unconstrained.smoother, penalty=penalty)))
        best = min(best, plain._replace(score=plain.score - adaptive_penalty.score_offset), key=lambda fit: fit.score)
    if independent.score - best.score < _LEAST_GAIN * unevenness:
        return None
    points = unconstrained.points
    # The intervals have assumed independent noise of this variance.
    residual_variance = (residuals @ residuals + points.scatter) / (count * (1 - edf_share) + points.replicates)
    assumed_variance = points.variance or residual_variance
    inflation = best.variance * _mean_spectrum_in_passband(best.correlation, edf_share) / assumed_variance
    return Correlation(best.correlation, best.edf, max(float(inflation), 1.0))


def long_run_factor(values: Floats) -> float:
    """Return the factor by which sums of the noise in these values vary more than their fourth differences suggest.

    No fitted curve enters. The slowest cosines of the values are left out as signal, and an AR(1) process is fitted to
    the others by Whittle's likelihood. The factor is 1 unless that process clearly beats independent noise, and also
    beats the spline's own model of a smooth curve plus independent noise. It is 1 too if the fast part of the values
    is not normal, which is how peaks and steps show.
    """
    count = len(values)
    first = max(int(_SIGNAL_SHARE * count), _FEWEST_SIGNAL_COSINES)
    cosines = fft.dct(values, norm="ortho")[first:]
    if count < _FEWEST_POINTS or not cosines.any():
        return 1.0
    # Each model's spectrum is written in terms of sin(frequency / 2)^2.
    sines = np.sin(np.pi / 2 * np.arange(first, count) / count) ** 2

    def deviance(spectrum: Floats) -> float:
        return float(len(cosines) * np.log(np.mean(cosines**2 / spectrum) + TINY) + np.log(spectrum).sum())

    deviances = [deviance(1 / ((1 - rho) ** 2 + 4 * rho * sines)) for rho in _CORRELATIONS_IN_CHECK]
    of_smooth_curve = min(deviance(1 + (corner / sines) ** 2) for corner in np.geomspace(sines[0], 10, _CORNERS))
    if min(deviances) > min(deviance(np.ones(len(sines))) - _LEAST_GAIN, of_smooth_curve):
        return 1.0
    if not stats.jarque_bera(fft.idct(np.pad(cosines, (first, 0)))).pvalue > _NORMALITY_LEVEL:
        return 1.0
    # Noise of variance 1 has the long-run variance (1 + rho) / (1 - rho). A fourth difference has the variance
    # sum over lags k from -4 to 4 of comb(8, 4 + k) (-rho)^|k|, which is 70 for independent noise.
    rho = _CORRELATIONS_IN_CHECK[np.argmin(deviances)]
    lags = np.arange(-4, 5)
    of_differences = special.comb(8, 4 + lags) @ (-rho) ** np.abs(lags) / special.comb(8, 4)
    return float((1 + rho) / (1 - rho) / of_differences)


class _WhitenedFit(NamedTuple):
    """A fit without constraints under AR(1) noise of a given correlation, with its REML score."""

    correlation: float
    score: float
    edf: float
    variance: float  # The variance is that of the innovations.


def _best_whitened_fit(unconstrained: UnconstrainedFit) -> _WhitenedFit:
    """Try `_CORRELATIONS` in increasing order, and return the last fit that improves the REML score."""
    best = _whitened_fit(unconstrained, _CORRELATIONS[0])
    for correlation in _CORRELATIONS[1:]:
        if not (fit := _whitened_fit(unconstrained, correlation)).score < best.score:
            break
        best = fit
    return best


def _whitened_fit(unconstrained: UnconstrainedFit, correlation: float) -> _WhitenedFit:
    """Fit by generalised least squares under AR(1) noise (the Prais-Winsten transform), choosing ``lam`` by REML."""
    points = unconstrained.points
    count = len(unconstrained.points.x)
    roots = np.sqrt(points.weights)
    diagonal = np.append(np.sqrt(1 - correlation**2), np.ones(count - 1)) * roots
    whiten = sparse.diags_array([diagonal, -correlation * roots[:-1]], offsets=[0, -1], format="csr")
    loss = weighted_squares(Rows.from_sparse(whiten @ unconstrained.design.matrix), whiten @ points.y, 1.0)
    smoother = replace(unconstrained.smoother, loss=loss, observations=count)
    limits = LamLimits.of(unconstrained.smoother, unconstrained.space)
    choice = smoother.choose("reml", limits.roughest, limits.smoothest, np.log(100))
    objective = smoother.objective(choice.lam)
    variance = objective.value(smoother.minimum(objective)) / (count - smoother.nullity)
    # The last term is the Jacobian of the whitening.
    score = smoother.score_of("reml", objective) - np.log(1 - correlation**2)
    return _WhitenedFit(float(correlation), float(score), smoother.edf(choice.lam), variance)


def _mean_spectrum_in_passband(correlation: float, edf_share: float) -> float:
    """Return the mean of the AR(1) spectrum, for innovations of variance 1, over the frequencies that a spline passes.

    The mean is weighted by the smoothing spline's gain, ``1 / (1 + (frequency / cutoff)^4)``. The cutoff is the one
    that gives the spline ``edf_share`` degrees of freedom per point.
    """
    cutoff = 2 * np.sqrt(2) * edf_share
    frequencies = (np.arange(2000) + 0.5) / 2000 * min(np.pi, 20 * cutoff)
    spectrum = 1 / (1 + correlation**2 - 2 * correlation * np.cos(frequencies))
    return float(np.average(spectrum, weights=1 / (1 + (frequencies / cutoff) ** 4)))
