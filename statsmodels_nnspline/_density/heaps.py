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
# A step of the residuals is a second difference of the flows. Its variance is 6 times theirs if they are independent,
# and about 2.4 times where the heaps lie 10 bins apart. With flows too small, the curve would follow the heaps.
_STEP_VARIANCE = 3.0
_ORDER = 3  # The penalty is on this derivative of the log density, so heavy smoothing leaves a normal curve.


def inner_bins(counts: Floats, edges: Floats) -> slice:
    """From the first occupied bin to the last, without an end bin that is open or wide: its count is a whole tail."""
    widths, is_used = np.diff(edges), counts > 0
    if len(counts) > 2:
        is_used[[0, -1]] &= widths[[0, -1]] <= WIDE * widths[[1, -2]]
    used = np.flatnonzero(is_used)
    return slice(used[0], used[-1] + 1) if len(used) else slice(0)


def without_heaps(counts: Floats, edges: Floats) -> Floats:
    """Nonnegative counts with the same total. Only the `inner_bins` change, and a tail right beside them.

    An open class such as "70+" shares the heap on its edge with the bins below, so counts may flow across that edge.
    """
    inner, smoothed, total = inner_bins(counts, edges), counts.copy(), counts.sum()
    beyond = np.pad(counts, 1)[[inner.start, inner.stop + 1]]
    counts, widths = counts[inner], np.diff(edges)[inner]
    means = widths * gaussian_filter1d(counts + _LEAST_MEAN, _REACH) / gaussian_filter1d(widths, _REACH)
    penalty, none = Squares(_roughness(widths)), np.zeros((0, 2 * len(counts) - 1))
    for _ in range(_CHOICES):
        variances, lam = _flow_variances(counts, means, beyond), 0.0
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
    variances = _flow_variances(counts, means, beyond)
    band, into_tails = np.array([means + variances[:-1] + variances[1:], -variances[1:]]), np.zeros(len(counts))
    into_tails[[0, -1]] = variances[[0, -1]]  # A tail has y = 1, since nothing else tells its mean.
    ratios = np.maximum(linalg.solveh_banded(band, counts + into_tails, lower=True), 0)
    smoothed[inner] = means * ratios
    for place, count, flow in zip(
        (inner.start - 1, inner.stop), beyond, (into_tails * (ratios - 1))[[0, -1]], strict=True
    ):
        if count:
            smoothed[place] = max(count + flow, count / 10)
    return smoothed * (total / smoothed.sum())


def _flow_variances(counts: Floats, means: Floats, beyond: Floats) -> Floats:
    """The variance of the flow across each edge, from the steps of the residuals beyond Poisson's.

    No flow can exceed all that lies on one side of its edge, which includes the tails ``beyond`` both ends.
    """
    excess = (np.diff(counts - means) ** 2 - means[1:] - means[:-1]) / _STEP_VARIANCE
    below = beyond[0] + np.append(0, np.cumsum(counts))
    most = np.minimum(below, below[-1] + beyond[1] - below) ** 2
    return np.clip(np.pad(gaussian_filter1d(excess, _REACH), 1, mode="edge"), 0, most)


def _working_squares(counts: Floats, widths: Floats, means: Floats, variances: Floats) -> Squares:
    """Fisher scoring's least squares. The unknowns alternate: a log density, then a flow in standard deviations."""
    size, noise, deviations = 2 * len(counts) - 1, means.copy(), np.pad(np.sqrt(variances[1:-1]), 1)
    noise[[0, -1]] += variances[[0, -1]]  # A flow into a tail only adds to the noise of the bin beside it.
    values = np.column_stack([-deviations[:-1], means, deviations[1:]]) / np.sqrt(noise)[:, None]
    values[0], values[-1] = np.roll(values[0], -1), np.roll(values[-1], 1)
    of_counts = Rows(np.clip(2 * np.arange(len(counts)) - 1, 0, size - 3), values, size)
    of_flows = Rows(np.arange(1, size, 2), np.ones((len(counts) - 1, 1)), size)
    target = (counts - means + means * np.log(means / widths)) / np.sqrt(noise)
    return Squares(Rows.stack([of_counts, of_flows]), np.append(target, np.zeros(len(counts) - 1)))


def _roughness(widths: Floats) -> Rows:
    """Divided differences of the log densities, on an axis along which the bins are locally about 1 wide."""
    steps = widths / np.exp(gaussian_filter1d(np.log(widths), _REACH))
    runs = sliding_window_view(np.cumsum(steps) - steps / 2, _ORDER + 1)
    gaps = runs[:, :, None] - runs[:, None, :] + np.eye(_ORDER + 1)
    values = np.zeros((len(runs), 2 * _ORDER + 1))
    values[:, ::2] = np.sqrt(runs[:, -1:] - runs[:, :1]) / gaps.prod(axis=2)
    return Rows(2 * np.arange(len(runs)), values, 2 * len(widths) - 1)
