"""The noise in the data: its estimate from differences of neighbours, and what a fit's residuals showed of it.

A difference of order k cancels any polynomial of lower degree, so a smooth signal hardly shows in it, and independent
noise does. Such estimates need no fit, so they can judge one. The curve, the density and the spectrum all use them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from .._splines.arrays import Floats

MEDIAN_OF_CHI_SQUARE = float(special.chdtri(1, 0.5))  # This is the median of a squared standard normal, about 0.455.


def squared_differences(values: Floats, variances: Floats, order: int) -> Floats:
    """The squared differences of this order, each over the variance that it has if the values are independent.

    If the true variances are ``variances`` times a common factor, each of them is an estimate of that factor.
    """
    return np.diff(values, order) ** 2 / np.convolve(variances, difference_weights(order), "valid")


def difference_weights(order: int) -> Floats:
    """The squared binomial coefficients, with which the values' variances add up to that of their difference."""
    return np.array([math.comb(order, index) ** 2 for index in range(order + 1)], float)


def squared_divided_differences(x: Floats, values: Floats, variances: Floats, order: int) -> Floats:
    """The counterpart of `squared_differences` for unevenly spaced, increasing ``x``."""
    count = len(x) - order
    runs = [slice(shift, shift + count) for shift in range(order + 1)]
    span, difference, variance = x[runs[-1]] - x[runs[0]], np.zeros(count), np.zeros(count)
    for own in runs:
        coefficient = 1 / math.prod((x[own] - x[other]) / span for other in runs if other is not own)
        difference += coefficient * values[own]
        variance += coefficient**2 * variances[own]
    return difference**2 / variance


def robust_variance(squares: Floats) -> float:
    """The variance of normal noise, from the median of its squares. A few peaks or outliers hardly move it."""
    return float(np.median(squares)) / MEDIAN_OF_CHI_SQUARE


class Correlation(NamedTuple):
    """Noise that follows an autoregression of order 1, in the order of x."""

    neighbours: float  # This is the correlation between neighbouring points.
    edf: float  # REML would give the curve these degrees of freedom under such noise.
    inflation: float  # The variance of the curve as fitted is larger by this factor.


@dataclass(frozen=True, eq=False)
class ResidualNoise:
    """What the residuals of a fit showed. The names are keys in saved files, and older files lack some of them."""

    # The first group is for a curve.
    spent: float | None = None  # The fit spent these degrees of freedom, given the constraints that bind.
    correlation: Correlation | None = None
    variances: Floats | None = None  # Uneven noise has these relative variances, one for each coefficient.
    follows_level: bool = False  # This is true if they grow with the curve, and false if they change along x.
    unevenness: float = 1.0  # This is the mean square of the relative variances, over their squared mean.
    dispersion: float | None = None  # This is a family's dispersion, by Pearson's statistic.
    are_counts: bool = False
    notes: list[str] = field(default_factory=list)

    # For a series, this is the variance of the total power, over the one that a Gaussian process would give.
    beyond_gaussian: float = 1.0

    # Only files from older releases set these two.
    is_weighted: bool = False  # The fit was weighted for the uneven noise.
    outliers: Floats | None = None  # Newer files keep the gross outliers in their record.
