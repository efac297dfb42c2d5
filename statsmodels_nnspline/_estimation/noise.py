"""The noise in the data: estimates of its variance from differences, and the record of what a fit's residuals showed.

A difference of order k cancels any polynomial of lower degree, so it removes most of a smooth signal and keeps the
independent noise. Estimates from differences need no fit, and can therefore be used to judge one. The curve, the
density and the spectrum all use them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from .._splines.arrays import Floats

MEDIAN_OF_CHI_SQUARE = float(special.chdtri(1, 0.5))  # A squared standard normal has this median, about 0.455.


def squared_differences(values: Floats, variances: Floats, order: int) -> Floats:
    """Return the squared differences of this order, each divided by its variance for independent ``values``.

    If the true variances are ``variances`` times a common factor, each result is an estimate of that factor.
    """
    return np.diff(values, order) ** 2 / np.convolve(variances, difference_weights(order), "valid")


def difference_weights(order: int) -> Floats:
    """Return the squared binomial coefficients, which weight the values' variances in the variance of a difference."""
    return np.array([math.comb(order, index) ** 2 for index in range(order + 1)], float)


def squared_divided_differences(x: Floats, values: Floats, variances: Floats, order: int) -> Floats:
    """Return the counterpart of `squared_differences` for unevenly spaced, increasing ``x``."""
    count = len(x) - order
    # A divided difference is the sum over i of values[i] / prod(x[i] - x[j] for j != i). The gaps are taken relative to
    # the span of the points, which cancels in the result.
    runs = [slice(shift, shift + count) for shift in range(order + 1)]
    span = x[runs[-1]] - x[runs[0]]
    difference = np.zeros(count)
    variance = np.zeros(count)
    for own in runs:
        coefficient = 1 / math.prod((x[own] - x[other]) / span for other in runs if other is not own)
        difference += coefficient * values[own]
        variance += coefficient**2 * variances[own]
    return difference**2 / variance


def robust_variance(squares: Floats) -> float:
    """Estimate a normal variance from the median of the squares, which a few peaks or outliers barely move."""
    return float(np.median(squares)) / MEDIAN_OF_CHI_SQUARE


class Correlation(NamedTuple):
    """Noise that follows a first-order autoregression, AR(1), when the points are sorted by x."""

    neighbours: float  # The noise at neighbouring points has this correlation.
    edf: float  # REML would give the curve these degrees of freedom under such noise.
    inflation: float  # The correlation multiplies the variance of the fitted curve by this factor.


@dataclass(frozen=True, eq=False)
class ResidualNoise:
    """What a fit's residuals showed about the noise. The names are keys in saved files, and older files lack some."""

    # The fields in this first group are for a curve.
    spent: float | None = None  # The fit used these degrees of freedom, allowing for the constraints that bind.
    correlation: Correlation | None = None
    variances: Floats | None = None  # Uneven noise has these relative variances, one for each coefficient.
    follows_level: bool = False  # Those variances grow with the curve if true, and change along x if false.
    unevenness: float = 1.0  # The relative variances v have this value of mean(v^2) / mean(v)^2.
    dispersion: float | None = None  # A family's dispersion is estimated from Pearson's statistic. Given errors have 1.
    are_counts: bool = False  # If the data are counts, so is a new observation in a prediction interval.
    notes: list[str] = field(default_factory=list)

    # The variance of a series' total power is this multiple of what a Gaussian process would give.
    beyond_gaussian: float = 1.0

    # Only files from older releases set the last two fields.
    is_weighted: bool = False  # The fit was weighted for the uneven noise.
    outliers: Floats | None = None  # Newer files keep the gross outliers in their `Record` instead.
