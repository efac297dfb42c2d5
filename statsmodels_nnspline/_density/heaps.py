"""Counts smoothed over their heaps, such as ages that end in 0 or 5, or inches that were stored as centimetres.

Heaping moves values to their near neighbours. That limits the resolution, and leaves the sample size alone. So the
model is that bin k holds a Poisson count of mean ``m_k``, plus the net flow ``u_k - u_(k-1)`` across its two edges. The
flows are independent, with the variances that the local roughness shows, and ``log m`` is smooth, by REML. The smoothed
counts are the observed ones less the estimated flows. They keep the total, and all structure wider than the heaps.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg
from scipy.ndimage import gaussian_filter1d

from .._estimation.smoothing import Smoother
from .._optimization.objective import Squares
from .._splines.arrays import Floats
from .._splines.rows import Rows
from .tails import WIDE

_REACH = 3.0  # The local roughness is averaged with a Gaussian kernel of this standard deviation, in bins.
_LEAST_MEAN = 0.01  # An empty bin keeps this expected count, so that its log stays finite.
_LONGEST_STEP = 2.0  # Fisher scoring overshoots, so no step changes a log mean by more than this.
_CHOICES, _STEPS = 4, 4  # The flows' variances and lam are chosen so often, each time followed by so many steps.
_ORDER = 3  # The penalty is on this derivative of the log density, so heavy smoothing leaves a normal curve.


def inner_bins(counts: Floats, edges: Floats) -> slice:
    """From the first occupied bin to the last, without an end bin that is open or wide: its count is a whole tail."""
    widths, is_used = np.diff(edges), counts > 0
    if len(counts) > 2:
        is_used[[0, -1]] &= widths[[0, -1]] <= WIDE * widths[[1, -2]]
    used = np.flatnonzero(is_used)
    return slice(used[0], used[-1] + 1) if len(used) else slice(0)


def without_heaps(counts: Floats, edges: Floats) -> Floats:
    """Nonnegative counts with the same total. Only the `inner_bins` change."""
    inner, smoothed = inner_bins(counts, edges), counts.copy()
    counts, widths = counts[inner], np.diff(edges)[inner]
    means = widths * gaussian_filter1d(counts + _LEAST_MEAN, _REACH) / gaussian_filter1d(widths, _REACH)
    penalty, none = Squares(_roughness(widths)), np.zeros((0, 2 * len(counts) - 1))
    for _ in range(_CHOICES):
        variances, lam = _flow_variances(counts, means), 0.0
        for _ in range(_STEPS):
            loss = _working_squares(counts, widths, means, variances)
            smoother = Smoother(loss, penalty, none, np.zeros(0), len(counts) - 1 + _ORDER, None)
            if not lam:
                lightest = 1e-2 * float(np.median(means))
                lam = smoother.choose("reml", lightest, lightest * min(len(counts), 100) ** 6, np.log(10)).lam
            step = smoother.minimum(smoother.objective(lam))[::2] - np.log(means / widths)
            means = np.maximum(means * np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)), _LEAST_MEAN)

    # With the difference matrix D and the flows' variances V, the counts less the best flows are m * y, where
    # (diag(m) + D' V D) y = counts. The inverse of that matrix has no negative entry, so neither has y.
    beside = np.pad(_flow_variances(counts, means), 1)
    band = np.array([means + beside[:-1] + beside[1:], -beside[1:]])
    smoothed[inner] = means * np.maximum(linalg.solveh_banded(band, counts, lower=True), 0)
    return smoothed


def _flow_variances(counts: Floats, means: Floats) -> Floats:
    """For each inner edge: the variance of its flow, from the steps of the residuals beyond Poisson's.

    Such a step is a second difference of the flows, and has 6 times their variance. No flow can exceed all
    that lies on one side of its edge.
    """
    excess = (np.diff(counts - means) ** 2 - means[1:] - means[:-1]) / 6
    below = np.cumsum(counts)[:-1]
    return np.clip(gaussian_filter1d(excess, _REACH), 0, np.minimum(below, counts.sum() - below) ** 2)


def _working_squares(counts: Floats, widths: Floats, means: Floats, variances: Floats) -> Squares:
    """Fisher scoring's least squares. The unknowns alternate: a log density, then a flow in standard deviations."""
    size, root, deviations = 2 * len(counts) - 1, np.sqrt(means), np.pad(np.sqrt(variances), 1)
    values = np.column_stack([-deviations[:-1], means, deviations[1:]]) / root[:, None]
    values[0], values[-1] = np.roll(values[0], -1), np.roll(values[-1], 1)  # Nothing flows past the ends.
    of_counts = Rows(np.clip(2 * np.arange(len(counts)) - 1, 0, size - 3), values, size)
    of_flows = Rows(np.arange(1, size, 2), np.ones((len(variances), 1)), size)
    target = (counts - means) / root + root * np.log(means / widths)
    return Squares(Rows.stack([of_counts, of_flows]), np.append(target, np.zeros(len(variances))))


def _roughness(widths: Floats) -> Rows:
    """Divided differences of the log densities, on an axis along which the bins are locally about 1 wide."""
    steps = widths / np.exp(gaussian_filter1d(np.log(widths), _REACH))
    runs = sliding_window_view(np.cumsum(steps) - steps / 2, _ORDER + 1)
    gaps = runs[:, :, None] - runs[:, None, :] + np.eye(_ORDER + 1)
    values = np.zeros((len(runs), 2 * _ORDER + 1))
    values[:, ::2] = np.sqrt(runs[:, -1:] - runs[:, :1]) / gaps.prod(axis=2)
    return Rows(2 * np.arange(len(runs)), values, 2 * len(widths) - 1)
