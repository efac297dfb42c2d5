"""Gross outliers: lone values that stand much further from their neighbours than even a long-tailed noise would."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import median_filter

from .._estimation.check import LEVEL
from .._estimation.points import Points
from .._splines.arrays import TINY, Floats, Ints

_GROSS = 6.0  # A gross outlier lies at least so many standard deviations of the other rows from its neighbours.
_TAIL = 30  # So many of the next largest jumps show how heavy the noise's own tail is.
_SLOPE_WINDOW = 15
_FEWEST_IN_TAIL = 5
_MOST = 0.1  # At most this share of the jumps are outliers. More than that are a skewed noise.


def gross_outliers(
    x: Floats, y: Floats, residuals: Floats, deviations: Floats, negligible: float
) -> tuple[Ints, Floats]:
    """The indexes of the rows whose jumps from their neighbours lie far beyond all other jumps, and their p-values.

    ``x`` is sorted, and ``deviations`` are the rows' standard deviations up to a common factor. The test allows for
    any tail up to Pareto's, so the large values of skewed noise pass. Under such a tail, ``k log(J_k / J_(k+1))`` for
    the k-th largest jump are independent exponential variables of one mean, as Hill's estimator assumes. Each is
    tested against the sum of those after it.
    """
    jumps = _jumps(x, residuals, 1 / deviations**2)
    # Rounding makes equal jumps, whose tail would seem to end at once, so each is raised by a step of the rounding.
    step = float(np.diff(np.unique(y)).min(initial=np.ptp(y)))
    sizes = (jumps + max(step, negligible)) / deviations
    # Amounts that are mostly zero are compared with each other, and not with the zeros.
    rows = np.flatnonzero((jumps > 0) & (y != 0))
    rows = rows[np.argsort(-sizes[rows], kind="stable")]
    most = max(int(_MOST * len(rows)), 2)
    rows = rows[: min(most + _TAIL, 2 * len(rows) // 3 + 2)]
    spacings = np.arange(1, len(rows)) * -np.diff(np.log(sizes[rows]))
    for count in range(min(most, len(spacings) - _FEWEST_IN_TAIL), 0, -1):
        tail = spacings[count : count + _TAIL]
        # The k-th test gets the share 1 / (k (k + 1)) of the level, and those shares sum to less than 1.
        p_value = count * (count + 1) * (1 + spacings[count - 1] / (tail.sum() + TINY)) ** -len(tail)
        if p_value >= LEVEL:
            continue
        found = rows[:count]
        others = np.sqrt(np.mean(np.delete(jumps / deviations, found) ** 2))
        if np.min(jumps[found] / deviations[found]) > _GROSS * max(others, np.median(step / 2 / deviations)):
            # The tip of a peak that the curve misses also jumps, but by a small part of its residual.
            found = found[(jumps[found] > np.abs(residuals[found]) * 2 / 3) & (np.abs(residuals[found]) > negligible)]
            return np.sort(found), np.full(len(found), p_value)
    return np.zeros(0, int), np.zeros(0)


def _jumps(x: Floats, residuals: Floats, weights: Floats) -> Floats:
    """How far each residual lies beyond the means at both neighbouring x, and beyond the other rows at its own."""
    cells = Points.pooled(x, residuals, weights)
    # A huge outlier tilts the curve, so the neighbours are carried along the residuals' running median slope.
    gaps, steps = np.diff(cells.x), np.diff(cells.y)
    steps = steps - gaps * median_filter(steps / gaps, _SLOPE_WINDOW, mode="mirror")
    around = [cells.y - np.append(-steps[:1], steps), cells.y + np.append(steps, -steps[-1:])]
    before, after, own, total = np.repeat([*around, cells.y, cells.weights], cells.counts, axis=1)
    is_tied = np.repeat(cells.counts > 1, cells.counts)
    others = np.where(is_tied, (total * own - weights * residuals) / np.maximum(total - weights, TINY), before)
    lowest, highest = np.min([before, after, others], axis=0), np.max([before, after, others], axis=0)
    return np.maximum(np.maximum(residuals - highest, lowest - residuals), 0)
