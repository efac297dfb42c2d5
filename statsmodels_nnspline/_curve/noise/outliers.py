"""The test for gross outliers, which are rows that lie far beyond the tail of the other rows' noise.

The test runs on every fit, unasked, so it must pass the large values of skewed noise, and it finds only a few rows.
`robust` answers another question: the user has said that there are mistakes, and there may be many, or mild ones.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import median_filter

from ..._estimation.check import LEVEL
from ..._estimation.least_squares import Points
from ..._splines.arrays import TINY, Floats, Ints, Mask
from .differences import MEDIAN_WINDOW

# A gross outlier's jump is more than this many times the root mean square of the other rows' jumps.
_GROSS_JUMP_RATIO = 6.0
_TAIL_LENGTH = 30  # This many of the next largest jumps show how heavy the noise's own tail is.
_SHAPE_ERRORS = 3.0  # The tail's estimated shape is raised by this many standard errors, each about 1 / sqrt(n).
_FEWEST_IN_TAIL = 5  # A jump is tested only if at least this many spacings between smaller jumps remain.
_MOST_OUTLIER_SHARE = 0.1  # At most this share of the jumps, or 2, are outliers. More than that are skewed noise.


def gross_outliers(
    x: Floats, y: Floats, residuals: Floats, deviations: Floats, negligible: float, is_strict: bool = False
) -> tuple[Ints, Floats]:
    """Return the indexes of the rows whose `_jumps` lie far beyond all the other jumps, and their p-values.

    ``x`` is sorted, and ``deviations`` are the rows' standard deviations up to a common factor. A residual smaller than
    ``negligible`` is never an outlier.

    The test allows for as heavy a tail as the other jumps could have, so the large values of skewed noise pass. Let
    ``J_k`` be the k-th largest jump plus the shift that gives them Pareto's tail: see `_pareto_shifts`. The spacings
    ``k log(J_k / J_(k+1))`` are then independent exponential variables with a common mean, as Hill's estimator assumes.
    Each spacing is tested against the sum of those after it. If the k-th is too large, the k largest jumps are the
    suspects.

    ``is_strict`` is for a caller that would change the estimate, and must not mistake a narrow peak or a steep end for
    an outlier. The tail is then taken to be Pareto's with no shift.
    """
    jumps, is_extreme = _jumps(x, residuals, 1 / deviations**2)
    # Rounded data give equal jumps, whose tail would seem to end abruptly, so each jump is raised by one rounding step.
    rounding_step = float(np.diff(np.unique(y)).min(initial=np.ptp(y)))
    sizes = (jumps + max(rounding_step, negligible)) / deviations
    # Amounts that are mostly zero are compared with each other, and not with the zeros.
    rows = np.flatnonzero((jumps > 0) & (y != 0))
    rows = rows[np.argsort(-sizes[rows], kind="stable")]
    most = max(int(_MOST_OUTLIER_SHARE * len(rows)), 2)
    ordered = sizes[rows]
    usable = min(len(rows), 2 * len(rows) // 3 + 2)  # The smallest third of the jumps is no part of their tail.
    counts = np.arange(1, min(most, usable - 1 - _FEWEST_IN_TAIL) + 1)
    if not len(counts):
        return np.zeros(0, int), np.zeros(0)
    # Each row holds the ranks of the k-th spacing and of those after it, and then the spacings, or 0 past the last.
    ranks = counts[:, None] + np.arange(_TAIL_LENGTH + 1)
    upper, lower = (ordered[np.minimum(each, usable - 1)] for each in (ranks - 1, ranks))
    shifts = 0.0 if is_strict else _pareto_shifts(ordered)[counts, None]
    spacings = ranks * np.log1p((upper - lower) / (lower + shifts))
    tails = spacings[:, 1:].sum(axis=1)
    lengths = np.minimum(usable - 1 - counts, _TAIL_LENGTH)
    # The k-th test gets the share 1 / (k (k + 1)) of the significance level, and those shares sum to less than 1.
    p_values = counts * (counts + 1) * (1 + spacings[:, 0] / (tails + TINY)) ** -lengths
    for count in counts[p_values < LEVEL][::-1]:
        found = rows[:count]
        rms_of_others = np.sqrt(np.mean(np.delete(jumps / deviations, found) ** 2))
        if np.min(jumps[found] / deviations[found]) > _GROSS_JUMP_RATIO * max(
            rms_of_others, np.median(rounding_step / 2 / deviations)
        ):
            # The tip of a peak that the curve misses also jumps, but by a small part of its residual.
            # A row beyond a wide gap can jump only because its neighbour was extrapolated, with no residual of its own.
            jump = jumps[found]
            size = np.abs(residuals[found])
            found = found[is_extreme[found] & (jump > size * 2 / 3) & (size > np.maximum(jump / 4, negligible))]
            return np.sort(found), np.full(len(found), p_values[count - 1])
    return np.zeros(0, int), np.zeros(0)


def _pareto_shifts(ordered: Floats) -> Floats:
    """Return the shift that gives ``ordered[k:]`` Pareto's distribution, for each k. The values must be decreasing.

    A generalised Pareto variable with the shape xi has ``xi = (1 - mean^2 / variance) / 2``, and becomes Pareto's when
    ``mean (1 - xi) / xi`` is added. That estimate of xi is raised to allow for its error. So many jumps of normal noise
    get a huge shift, which makes the tail exponential, while few or skewed ones get almost none.
    """
    count = np.arange(len(ordered), 0, -1)
    mean, mean_square = (np.cumsum(ordered[::-1] ** power)[::-1] / count for power in (1, 2))
    shape = (1 - mean**2 / np.maximum(mean_square - mean**2, 1e-6 * mean**2 + TINY)) / 2
    shape = np.clip(shape + _SHAPE_ERRORS / np.sqrt(count), 1e-3, 1)
    return mean * (1 - shape) / shape


def _jumps(x: Floats, residuals: Floats, weights: Floats) -> tuple[Floats, Mask]:
    """Return how far each residual lies from the nearest of its neighbours, and whether it lies outside their range.

    The neighbours are the mean residuals at the x before and the x after, and the mean of any other rows at the same x.
    """
    cells = Points.pooled(x, residuals, weights)
    # A huge outlier tilts the curve, and so the residuals near it. Each neighbour is therefore extrapolated to the
    # row's x along the running median of the residuals' slopes.
    gaps = np.diff(cells.x)
    steps = np.diff(cells.y)
    steps = steps - gaps * median_filter(steps / gaps, MEDIAN_WINDOW, mode="mirror")
    around = [cells.y - np.append(-steps[:1], steps), cells.y + np.append(steps, -steps[-1:])]
    before, after, own, total = np.repeat([*around, cells.y, cells.weights], cells.counts, axis=1)
    is_tied = np.repeat(cells.counts > 1, cells.counts)
    others = np.where(is_tied, (total * own - weights * residuals) / np.maximum(total - weights, TINY), before)
    differences = residuals - np.array([before, after, others])
    return np.abs(differences).min(axis=0), (differences.min(axis=0) > 0) | (differences.max(axis=0) < 0)
