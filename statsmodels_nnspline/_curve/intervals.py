"""Limits for a curve that respect its shape, and limits for a new observation from a family."""

from __future__ import annotations

import numpy as np
from scipy import optimize, stats

from .._estimation.families import Family, Power
from .._splines.arrays import TINY, Floats

# Pointwise limits made to respect a shape.
#
# A rising curve that lies below a limit at one x lies below it at every smaller x too, and so on for each shape. So the
# limits only ever tighten. Nothing of the kind holds for the lower limit of a convex curve, or the upper of a concave.


def shaped(x: Floats, mean: Floats, limits: Floats, shapes: tuple[str, ...]) -> tuple[Floats, Floats]:
    """The limits at increasing ``x``, about a ``mean`` that has the shapes."""
    lower, upper = limits.T
    if "unimodal" in shapes:
        top = int(mean.argmax())
        lower = np.minimum(_rising_above(lower), _rising_above(lower[::-1])[::-1])
        upper = np.append(_rising_below(upper[: top + 1])[:-1], np.minimum.accumulate(upper[top:]))
    if "increasing" in shapes:
        lower, upper = _rising_above(lower), _rising_below(upper)
    if "decreasing" in shapes:
        lower, upper = _rising_above(lower[::-1])[::-1], np.minimum.accumulate(upper)
    if "convex" in shapes:
        upper = _convex_below(x, upper)
    if "concave" in shapes:
        lower = -_convex_below(x, -lower)
    return lower, upper


def _rising_above(values: Floats) -> Floats:
    return np.maximum.accumulate(values)


def _rising_below(values: Floats) -> Floats:
    return np.minimum.accumulate(values[::-1])[::-1]


def _convex_below(x: Floats, values: Floats) -> Floats:
    """The greatest convex minorant: its corners bound the blocks of the isotonic fit to the slopes."""
    corners = optimize.isotonic_regression(np.diff(values) / np.diff(x), weights=np.diff(x)).blocks
    return np.interp(x, x[corners], values[corners])


def new_value_limits(
    family: Family, are_counts: bool, mean: Floats, se: Floats, dispersion: Floats, weights: Floats, alpha: float
) -> Floats:
    """Quantiles of the usual distribution for such data, matched to the mean and to both variances."""
    mean, se, noise, weights = (each[:, None] for each in (mean, se, dispersion / weights, weights))
    levels, inside = np.array([alpha / 2, 1 - alpha / 2]), family.inside(mean, 1e-3 * se + 1e-30)
    variance = noise * family.variance(inside) + se**2
    if family.ceiling:
        return _shares(inside, variance, np.round(weights).clip(1) if are_counts else None, levels)
    if are_counts:
        expected, excess = inside * weights, variance * weights / inside - 1
        excess = np.maximum(excess, 1e-6)  # less scatter than Poisson's is not allowed for
        return stats.nbinom.ppf(levels, expected / excess, 1 / (1 + excess)) / weights
    zeros = np.zeros_like(mean)
    if isinstance(family, Power) and 1 < family.power < 2:  # Tweedie's has a mass at zero
        zeros = np.exp(-(inside ** (2 - family.power)) / (noise * (2 - family.power) + TINY)).clip(0, 1 - 1e-9)
    positive_mean = inside / (1 - zeros)
    spread = np.maximum((variance + inside**2) / (1 - zeros) - positive_mean**2, 1e-30 * inside**2)
    above_zero = np.maximum(levels - zeros, 0) / (1 - zeros)
    return stats.gamma.ppf(above_zero, positive_mean**2 / spread, scale=spread / positive_mean)


def _shares(mean: Floats, variance: Floats, trials: Floats | None, levels: Floats) -> Floats:
    relative = variance / (mean * (1 - mean))
    if trials is None:
        size = 1 / relative.clip(1e-12, 0.999) - 1
        return stats.beta.ppf(levels, size * mean, size * (1 - mean))
    # A binomial with as many trials as give that variance; its quantiles are rounded outwards to the true trials.
    effective = np.round(np.minimum(1 / relative, trials)).clip(1)
    events = stats.binom.ppf(levels, effective, mean) / effective * trials
    return np.column_stack([np.floor(events[:, 0] + 1e-9), np.abs(np.ceil(events[:, 1] - 1e-9))]) / trials
