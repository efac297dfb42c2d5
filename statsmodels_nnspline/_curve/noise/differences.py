"""Estimates of the noise from high differences of neighbours, which need no fit and which peaks hardly move."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.ndimage import median_filter

from ..._estimation.least_squares import Points
from ..._estimation.noise import MEDIAN_OF_CHI_SQUARE, robust_variance, squared_divided_differences
from ..._splines.arrays import Floats
from ..rows import DISPERSION_LEVEL

MEDIAN_WINDOW = 15  # A running median spans this many points.

_DIFFERENCE_ORDER = 10  # A peak that spans a few points hardly shows in differences of this order, but noise does.

# Data scatter far more than their given errors if the variance is this many times too large, significantly so.
_EXCESS_RATIO = 2.0
# High differences overlap, and a median wastes some of them, so each counts as only this many degrees of freedom.
_DOF_PER_HIGH_DIFFERENCE = 0.15
_LEAST_HIGH_ORDER = 8  # Differences of a lower order, from under 24 distinct x, do not cancel an ordinary peak.


def difference_squares(points: Points) -> Floats:
    """Return an estimate of the noise variance at each point, from one squared divided difference, without any fit.

    The result is all zeros if there are too few points to tell noise from signal.
    """
    if len(points.x) < _DIFFERENCE_ORDER + MEDIAN_WINDOW:
        return np.zeros(len(points.x))
    squares = squared_divided_differences(points.x, points.y, 1 / points.weights, _DIFFERENCE_ORDER)
    return np.pad(squares, _DIFFERENCE_ORDER // 2, mode="edge")


def local_variances(squares: Floats) -> Floats:
    """Return the running median of `difference_squares`, scaled to the variance of normal noise.

    A narrow peak hardly moves the median.
    """
    return median_filter(squares, MEDIAN_WINDOW, mode="mirror") / MEDIAN_OF_CHI_SQUARE


def excess_scatter(points: Points) -> tuple[float | None, bool]:
    """Return the noise's standard deviation over the given errors if it is far larger, and whether it may be signal.

    The residuals cannot show this, because a curve that trusts the errors follows the excess. It is measured within
    ties, and by the median of high differences, which a smooth curve or a few peaks hardly move. Few distinct x allow
    only low differences, which hold the curve's own bends too. Those are not used if every x is tied, on average.
    """
    given = points.variance
    assert given

    def excess(variance: float, dof: float) -> float:
        ratio = variance / given
        is_clear = ratio > _EXCESS_RATIO and special.chdtrc(dof, dof * ratio) < DISPERSION_LEVEL
        return float(np.sqrt(ratio)) if is_clear else 0.0

    within = excess(points.scatter / points.replicates, points.replicates) if points.replicates else 0.0
    between = 0.0
    order = min(_DIFFERENCE_ORDER, len(points.x) // 3)
    if order > 1:
        squares = squared_divided_differences(points.x, points.y, 1 / points.weights, order)
        between = excess(robust_variance(squares), _DOF_PER_HIGH_DIFFERENCE * len(squares) + 1)
    if order >= _LEAST_HIGH_ORDER:
        return max(within, between) or None, False
    if within or points.replicates >= len(points.x):
        return within or None, False
    return between or None, bool(between)
