"""The estimate of the negative binomial's alpha, in ``variance = mean + alpha mean^2``.

Maximum likelihood would make alpha too small, since the curve follows a part of the noise. Like REML, Cox and Reid's
adjusted profile likelihood allows for that by subtracting half the log determinant of the penalised information. A row
of leverage h has a working weight proportional to ``1 / (1 + alpha mean)``, so to first order the criterion is

    sum(log-likelihood + h / 2 * log(1 + alpha mean))

It is maximised in turn with the fit that gives the means and the leverages. That fit has a dispersion of 1, since a
free one would take the place of alpha.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from ..._estimation.estimate import Request
from ..._estimation.least_squares import Points
from ..._estimation.noise import squared_differences
from ..._splines.arrays import Floats
from ..rows import CurveRows
from .preliminary import preliminary_fit

_MOST_ROUNDS = 20  # The curve is fitted at most this often.
_TOLERANCE = 0.02  # The rounds stop once the variance of the largest count changes by less than this share.
_LEAST_EXCESS = 1e-4  # Alpha is 0 if it would add less than this share to the variance of the largest count.
_LEAST_MEAN = 1e-3  # A mean is at least this share of `CurveRows.resolution`, so that every count is possible.
_LARGEST_ALPHA = 1e4  # The search ends here, where nearly every count is zero.


def estimate_alpha(rows: CurveRows, request: Request) -> float:
    """Return the alpha that maximises the adjusted profile likelihood; 0 if the counts are not overdispersed."""
    alpha = rough_alpha(rows)
    for _ in range(_MOST_ROUNDS if np.ptp(rows.y) else 0):
        current = rows.with_alpha(alpha)
        mean, variance = preliminary_fit(current, request, rows.x, is_dispersion_known=True)
        expected = np.maximum(mean, _LEAST_MEAN * rows.resolution) * rows.exposure
        last = alpha
        alpha = _best_alpha(rows, expected, np.minimum(variance * current.precisions(mean), 1))
        if abs(alpha - last) * expected.max() < _TOLERANCE * (1 + alpha * expected.max()):
            break
    return alpha


def rough_alpha(rows: CurveRows) -> float:
    """Estimate alpha without a fit, by the method of moments on the differences of neighbours and within ties.

    A rate r from the exposure e has the variance ``r / e + alpha r^2``. Each square is divided by its squared
    level, raised by the overall mean, so that neither the largest counts nor the smallest decide alone.
    """
    if not rows.y.any():
        return 0.0
    cells = Points.pooled(rows.x, rows.y, rows.weights)
    firsts = np.cumsum(cells.counts) - cells.counts
    # The mean at one x has the variance r / weight + alpha r^2 * shares.
    shares = np.add.reduceat(rows.weights * rows.exposure, firsts) / cells.weights**2
    level = (cells.y[1:] + cells.y[:-1]) / 2
    per_alpha = (shares[1:] + shares[:-1]) / (1 / cells.weights[1:] + 1 / cells.weights[:-1])
    excess = np.append(
        squared_differences(cells.y, 1 / cells.weights, 1) - level, cells.scatters - (cells.counts - 1) * cells.y
    )
    slopes = np.append(level**2 * per_alpha, (cells.counts - 1) * cells.y**2 * shares * cells.weights)
    scales = (np.append(level, cells.y) + np.average(rows.y, weights=rows.weights)) ** 2
    return max(float(np.sum(excess / scales) / np.sum(slopes / scales)), 0.0)


def _best_alpha(rows: CurveRows, expected: Floats, leverages: Floats) -> float:
    """Maximise the criterion for these expected counts and leverages.

    A count of weight w is taken as the mean of w counts, whose sum is negative binomial with the shape ``w / alpha``.
    """
    weights = rows.given_weights / rows.exposure
    totals = rows.y * rows.given_weights

    def slope(log_alpha: float) -> float:
        """Return the derivative of the criterion with respect to log(alpha)."""
        shape = weights * np.exp(-log_alpha)
        excess = expected * np.exp(log_alpha)
        by_shape = special.digamma(totals + shape) - special.digamma(shape) - np.log1p(excess)
        of_likelihood = (totals - weights * expected) / (1 + excess) - shape * by_shape
        return float(np.sum(rows.robustness * of_likelihood + leverages / 2 * excess / (1 + excess)))

    low, high = np.log([_LEAST_EXCESS / expected.max(), _LARGEST_ALPHA])
    if not (low < high and slope(low) > 0):
        return 0.0
    return _LARGEST_ALPHA if slope(high) > 0 else float(np.exp(optimize.brentq(slope, low, high, xtol=1e-9)))
