"""Noise that is correlated from one point to the next.

No data can tell it from a rough signal, so the curve is left to follow it. The intervals are widened to cover both.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from .._estimation.least_squares import LamLimits, UnconstrainedFit, weighted_squares
from .._estimation.noise import Correlation
from .._splines.arrays import Floats
from .._splines.banded import Rows
from .adaptive_penalty import AdaptivePenalty

_FEWEST_POINTS = 30
_MOST_EDF = 0.8  # of the points: the residuals of a closer fit say nothing
_WORTH_TESTING = 2.0  # a z-score of the residuals' correlation
_ABSORBED = 1.2  # a smoother lowers that correlation by about this times its edf over the points
_CORRELATIONS = np.tanh(0.25 * np.arange(1, 10))
_LEAST_CORRELATION = 0.15  # less hardly matters to the check
_JUMPY = 6.0  # the mean square of the innovations over their median one, which for normal noise is 2.2
_LEAST_GAIN = 10.8  # in REML's deviance: the 0.1% point of chi-square
_CORNERS = 16  # frequencies tried, up to which a smooth curve exceeds the noise
_WIDEST_ROWS = 60  # beyond this, neighbours lie so many knots apart that whitening would fill the band


def correlated_noise(
    unconstrained: UnconstrainedFit, adaptive_penalty: AdaptivePenalty | None, unevenness: float
) -> Correlation | None:
    """If REML clearly prefers it to independent noise. It may do so without the draft's ``adaptive_penalty``.

    Where the noise is uneven, a few noisy points decide the likelihood. Chance then gives gains that are larger by
    the ``unevenness``, which is the mean square of the relative variances.
    """
    residuals, count = unconstrained.residuals, len(unconstrained.residuals)
    share, width = unconstrained.posterior.edf / count, np.diff(unconstrained.design.start).max(initial=0)
    if count < _FEWEST_POINTS or share > _MOST_EDF or width > _WIDEST_ROWS or unconstrained.is_exact:
        return None
    if (_lagged(residuals, 1) + _ABSORBED * share) * np.sqrt(count) < _WORTH_TESTING:
        return None
    independent, best = _whitened_fit(unconstrained, 0.0), _best_whitened_fit(unconstrained)
    if adaptive_penalty:
        penalty = AdaptivePenalty(1 / adaptive_penalty.profile).applied_to(unconstrained.smoother.penalty)
        plain = _best_whitened_fit(replace(unconstrained, smoother=replace(unconstrained.smoother, penalty=penalty)))
        best = min(best, plain._replace(score=plain.score - adaptive_penalty.charge), key=lambda fit: fit.score)
    if independent.score - best.score < _LEAST_GAIN * unevenness:
        return None
    points = unconstrained.points
    assumed = (residuals @ residuals + points.scatter) / (count * (1 - share) + points.replicates)
    inflation = best.variance * _smoothed_share(best.correlation, share) / assumed
    return Correlation(best.correlation, best.edf, max(float(inflation), 1.0))


def long_run_factor(residuals: Floats) -> float:
    """The variance of sums of these residuals over what their second differences suggest, if they look autoregressive.

    An offset, a cycle, a smooth misfit, and a few peaks or steps do not, so the check still finds those.
    """
    if len(residuals) < _FEWEST_POINTS:
        return 1.0
    residuals = residuals - np.median(residuals)
    if not (reach := 5 * np.median(np.abs(residuals))):
        return 1.0
    clipped = np.clip(residuals, -reach, reach)
    correlation, chance = _lagged(clipped, 1), 1 / np.sqrt(len(clipped))
    if not max(_LEAST_CORRELATION, 3 * chance) < correlation < _CORRELATIONS[-1]:
        return 1.0
    whitened = clipped[1:] - correlation * clipped[:-1]
    if np.mean(whitened**2) > _JUMPY * np.median(whitened**2):
        return 1.0
    if max(abs(_lagged(whitened, lag)) for lag in range(1, 9)) > _LEAST_CORRELATION + 2 * chance:
        return 1.0
    if _is_smooth_plus_white(clipped):
        return 1.0
    return (1 + correlation) / (1 - correlation) ** 2 / (1 - correlation / 3)


def _is_smooth_plus_white(residuals: Floats) -> bool:
    """Whether a spline's own model, a smooth curve under independent noise, is likelier than every autoregression.

    Over a few dozen points, correlations alone cannot tell a clean arc from a random walk. Whittle's likelihood can.
    """
    power = fft.dct(residuals, norm="ortho")[1:] ** 2
    sines = np.sin(np.pi / 2 * np.arange(1, len(residuals)) / len(residuals)) ** 2

    def deviance(spectrum: Floats) -> float:
        return float(len(power) * np.log(np.mean(power / spectrum)) + np.log(spectrum).sum())

    autoregressive = min(deviance(1 / ((1 - each) ** 2 + 4 * each * sines)) for each in _CORRELATIONS)
    smooth = min(deviance(1 + (corner / sines) ** 2) for corner in np.geomspace(sines[0], 1, _CORNERS))
    return smooth < autoregressive


def _lagged(values: Floats, lag: int) -> float:
    return float(values[lag:] @ values[:-lag] / (values @ values))


class _Fit(NamedTuple):
    correlation: float
    score: float
    edf: float
    variance: float  # of the innovations


def _best_whitened_fit(unconstrained: UnconstrainedFit) -> _Fit:
    best = _whitened_fit(unconstrained, _CORRELATIONS[0])
    for correlation in _CORRELATIONS[1:]:
        if not (fit := _whitened_fit(unconstrained, correlation)).score < best.score:
            break
        best = fit
    return best


def _whitened_fit(unconstrained: UnconstrainedFit, correlation: float) -> _Fit:
    points, count = unconstrained.points, len(unconstrained.points.x)
    roots = np.sqrt(points.weights)
    own = np.append(np.sqrt(1 - correlation**2), np.ones(count - 1)) * roots
    whiten = sparse.diags_array([own, -correlation * roots[:-1]], offsets=[0, -1], format="csr")
    loss = weighted_squares(Rows.from_sparse(whiten @ unconstrained.design.matrix), whiten @ points.y, 1.0)
    smoother = replace(unconstrained.smoother, loss=loss, observations=count)
    limits = LamLimits.of(unconstrained.smoother, unconstrained.space)
    choice = smoother.choose("reml", limits.roughest, limits.smoothest, np.log(100))
    objective = smoother.objective(choice.lam)
    variance = objective.value(smoother.minimum(objective)) / (count - smoother.nullity)
    score = smoother.score_of("reml", objective) - np.log(1 - correlation**2)
    return _Fit(float(correlation), float(score), smoother.edf(choice.lam), variance)


def _smoothed_share(correlation: float, share: float) -> float:
    """The spectrum of the noise over that of its innovations, averaged over what a spline of this edf lets pass."""
    cutoff = 2 * np.sqrt(2) * share
    frequencies = (np.arange(2000) + 0.5) / 2000 * min(np.pi, 20 * cutoff)
    spectrum = 1 / (1 + correlation**2 - 2 * correlation * np.cos(frequencies))
    return float(np.average(spectrum, weights=1 / (1 + (frequencies / cutoff) ** 4)))
