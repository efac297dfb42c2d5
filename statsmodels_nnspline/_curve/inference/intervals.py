"""Pointwise confidence limits that respect a curve's shape, and prediction limits for an observation from a family."""

from __future__ import annotations

import numpy as np
from scipy import optimize, stats

from ..._estimation.families import Family, Power
from ..._splines.arrays import TINY, Floats


def tightened_by_shapes(x: Floats, mean: Floats, limits: Floats, shapes: tuple[str, ...]) -> tuple[Floats, Floats]:
    """Return the lower and upper limits at increasing ``x``, tightened by the curve's shapes.

    ``limits`` has a column for each, and ``mean`` is the fitted curve, which has the shapes. An increasing curve that
    lies below a limit at one x lies below it at every smaller x too, and the other shapes give similar rules, so the
    limits only ever tighten. No such rule holds for the lower limit of a convex curve, or the upper limit of a concave
    one.
    """
    lower, upper = limits.T
    if "unimodal" in shapes:
        top = int(mean.argmax())
        lower = np.minimum(_increasing_majorant(lower), _increasing_majorant(lower[::-1])[::-1])
        upper = np.append(_increasing_minorant(upper[: top + 1])[:-1], np.minimum.accumulate(upper[top:]))
    if "increasing" in shapes:
        lower, upper = _increasing_majorant(lower), _increasing_minorant(upper)
    if "decreasing" in shapes:
        lower, upper = _increasing_majorant(lower[::-1])[::-1], np.minimum.accumulate(upper)
    if "convex" in shapes:
        upper = _convex_minorant(x, upper)
    if "concave" in shapes:
        lower = -_convex_minorant(x, -lower)
    return lower, upper


def _increasing_majorant(values: Floats) -> Floats:
    """Return the least nondecreasing sequence that is nowhere below ``values``."""
    return np.maximum.accumulate(values)


def _increasing_minorant(values: Floats) -> Floats:
    """Return the greatest nondecreasing sequence that is nowhere above ``values``."""
    return np.minimum.accumulate(values[::-1])[::-1]


def _convex_minorant(x: Floats, values: Floats) -> Floats:
    """Return the greatest convex minorant. Its corners are the ends of the blocks in the isotonic fit to the slopes."""
    corners = optimize.isotonic_regression(np.diff(values) / np.diff(x), weights=np.diff(x)).blocks
    return np.interp(x, x[corners], values[corners])


def new_value_limits(
    family: Family, are_counts: bool, mean: Floats, se: Floats, dispersion: Floats, weights: Floats, alpha: float
) -> Floats:
    """Return the ``1 - alpha`` prediction limits for a new observation at each ``mean``, as two columns.

    They are quantiles of a distribution with that mean, and with the variance
    ``dispersion * V(mean) / weights + se^2``, which adds the curve's error to the noise. The distribution is binomial
    or beta for shares, and negative binomial for counts. Otherwise it is gamma, with a mass at zero for a Tweedie power
    between 1 and 2, and turns into the inverse Gaussian between the powers 2 and 3.
    """
    mean, se, noise, weights = (each[:, None] for each in (mean, se, dispersion / weights, weights))
    levels = np.array([alpha / 2, 1 - alpha / 2])
    inside = family.inside(mean, 1e-3 * se + 1e-30)
    variance = noise * family.variance(inside) + se**2
    if family.ceiling:
        return _share_limits(inside, variance, np.round(weights).clip(1) if are_counts else None, levels)
    if are_counts:
        overdispersion = np.maximum(variance * weights / inside - 1, 1e-6)  # It is never narrower than Poisson's.
        return stats.nbinom.ppf(levels, inside * weights / overdispersion, 1 / (1 + overdispersion)) / weights
    if isinstance(family, Power) and family.power > 2:
        return inside * _relative_limits(variance / inside**2, min(family.power - 2, 1), levels)
    zero_mass = np.zeros_like(mean)
    if isinstance(family, Power) and 1 < family.power < 2:  # This Tweedie distribution has a mass at zero.
        zero_mass = np.exp(-(inside ** (2 - family.power)) / (noise * (2 - family.power) + TINY)).clip(0, 1 - 1e-9)
    # The gamma distribution takes the mean and the variance of the values above zero.
    positive_mean = inside / (1 - zero_mass)
    positive_variance = np.maximum((variance + inside**2) / (1 - zero_mass) - positive_mean**2, 1e-30 * inside**2)
    above_zero = np.maximum(levels - zero_mass, 0) / (1 - zero_mass)
    return stats.gamma.ppf(above_zero, positive_mean**2 / positive_variance, scale=positive_variance / positive_mean)


def _relative_limits(variance: Floats, weight: float, levels: Floats) -> Floats:
    """Return quantiles for a mean of 1: the geometric mean of the inverse Gaussian's, with ``weight``, and gamma's."""
    variance = np.maximum(variance, 1e-30)
    gamma = stats.gamma.ppf(levels, 1 / variance, scale=variance)
    # Below this variance the two distributions agree to six digits, and SciPy's inverse Gaussian loses its accuracy.
    usable = np.maximum(variance, 1e-7)
    inverse_gaussian = np.where(variance < usable, gamma, stats.invgauss.ppf(levels, usable, scale=1 / usable))
    return inverse_gaussian**weight * gamma ** (1 - weight)


def _share_limits(mean: Floats, variance: Floats, trials: Floats | None, levels: Floats) -> Floats:
    """Return quantiles of a share with this mean and variance: binomial, or beta if ``trials`` is None."""
    relative = variance / (mean * (1 - mean))
    if trials is None:
        size = 1 / relative.clip(1e-12, 0.999) - 1
        return stats.beta.ppf(levels, size * mean, size * (1 - mean))
    # Take the binomial whose number of trials gives that variance, but no more than the true number. Its quantiles are
    # then rounded outwards to whole successes in the true trials.
    effective = np.round(np.minimum(1 / relative, trials)).clip(1)
    events = stats.binom.ppf(levels, effective, mean) / effective * trials
    return np.column_stack([np.floor(events[:, 0] + 1e-9), np.abs(np.ceil(events[:, 1] - 1e-9))]) / trials
