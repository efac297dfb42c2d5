"""Smoothing over heaps.

Heaps are counts piled on favoured values, such as ages that end in 0 or 5, or inches that were stored as centimetres.
Heaping moves values to their near neighbours, which limits the resolution but leaves the sample size alone.

`without_heaps` fits the model

    count_k = Poisson(m_k) + u_k - u_(k-1),

where ``u_k`` is the net flow of counts into bin k across its upper edge. The flows are independent, with variances
estimated from the local roughness. The log density is smooth, with its penalty chosen by REML. The smoothed counts are
the observed ones less the estimated flows. They keep the total, and all structure that is wider than the heaps.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg
from scipy.ndimage import gaussian_filter1d

from ..._estimation.smoothing import Smoother
from ..._optimization.objective import Squares
from ..._splines.arrays import Floats
from ..._splines.banded import Rows
from .scatter import inner_bins

_BANDWIDTH = 3.0  # Standard deviation, in bins, of the Gaussian kernel for local averages such as the roughness.
_LEAST_MEAN = 0.01  # An empty bin keeps this expected count, so that its log stays finite.
_LONGEST_STEP = 2.0  # Fisher scoring overshoots, so no step changes a log mean by more than this.
_ROUNDS = 4  # The flows' variances and lam are chosen this many times.
_SCORING_STEPS = 4  # Each choice is followed by this many steps of Fisher scoring.
# Variance of the difference between neighbouring residuals, over that of a flow. The difference is a second difference
# of the flows, so the ratio is 6 if they are independent, and about 2.4 where the heaps lie 10 bins apart. A value near
# the lower one is safer: if the flows were too small, the curve would follow the heaps.
_STEP_VARIANCE = 3.0
_ORDER = 3  # The penalty is on this derivative of the log density, so heavy smoothing leaves a normal curve.


def without_heaps(counts: Floats, edges: Floats) -> Floats:
    """Return the counts less the estimated flows. They are nonnegative, and have the same total.

    Flows affect only the `inner_bins` and a tail bin right beside them. An open class such as "70+" shares the heap on
    its edge with the bins below, so counts may flow across that edge.
    """
    inner = inner_bins(counts, edges)
    smoothed = counts.copy()
    total = counts.sum()
    tail_counts = np.pad(counts, 1)[[inner.start, inner.stop + 1]]
    counts = counts[inner]
    widths = np.diff(edges)[inner]
    means = widths * gaussian_filter1d(counts + _LEAST_MEAN, _BANDWIDTH) / gaussian_filter1d(widths, _BANDWIDTH)
    penalty = Squares(_roughness(widths))
    no_equalities = np.zeros((0, 2 * len(counts) - 1))
    # Estimate the means m by Fisher scoring, and update the flows' variances and lam in each round.
    for _ in range(_ROUNDS):
        variances = _flow_variances(counts, means, tail_counts)
        lam = 0.0
        for _ in range(_SCORING_STEPS):
            loss = _working_squares(counts, widths, means, variances)
            smoother = Smoother(loss, penalty, no_equalities, np.zeros(0), len(counts) - 1 + _ORDER, None)
            if not lam:  # REML chooses lam at the first step of a round.
                lightest = 1e-2 * float(np.median(means))
                lam = smoother.choose("reml", lightest, lightest * min(len(counts), 100) ** 6, np.log(10)).lam
            step = smoother.minimum(smoother.objective(lam))[::2] - np.log(means / widths)
            means = np.maximum(means * np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)), _LEAST_MEAN)

    # With the difference matrix D and the flows' variances V, the counts less the best linear estimates of the flows
    # are m * y, where (diag(m) + D' V D) y = counts. The inverse of that matrix has no negative entry, so neither has
    # y.
    variances = _flow_variances(counts, means, tail_counts)
    band = np.array([means + variances[:-1] + variances[1:], -variances[1:]])
    into_tails = np.zeros(len(counts))
    into_tails[[0, -1]] = variances[[0, -1]]  # A tail has y = 1, since only its own count tells its mean.
    ratios = np.maximum(linalg.solveh_banded(band, counts + into_tails, lower=True), 0)
    smoothed[inner] = means * ratios
    for place, count, flow in zip(
        (inner.start - 1, inner.stop), tail_counts, (into_tails * (ratios - 1))[[0, -1]], strict=True
    ):
        if count:  # A tail takes the flow across its edge, but keeps at least a tenth of its count.
            smoothed[place] = max(count + flow, count / 10)
    return smoothed * (total / smoothed.sum())


def _flow_variances(counts: Floats, means: Floats, tail_counts: Floats) -> Floats:
    """Estimate the variance of the flow across each edge, the two outer edges included.

    The estimate is a local average of the squared differences of the residuals, less their Poisson variance. A flow's
    standard deviation is capped at the total count on either side of its edge. These totals include ``tail_counts``,
    the counts in the tail bins beyond the two ends.
    """
    excess = (np.diff(counts - means) ** 2 - means[1:] - means[:-1]) / _STEP_VARIANCE
    below = tail_counts[0] + np.append(0, np.cumsum(counts))
    most = np.minimum(below, below[-1] + tail_counts[1] - below) ** 2
    return np.clip(np.pad(gaussian_filter1d(excess, _BANDWIDTH), 1, mode="edge"), 0, most)


def _working_squares(counts: Floats, widths: Floats, means: Floats, variances: Floats) -> Squares:
    """Return the weighted least-squares problem for one step of Fisher scoring.

    The unknowns are the log density in each bin and the flow across each inner edge, in units of its standard
    deviation. They alternate, which keeps the matrix banded. There is a row for each count, linearised about ``means``,
    and a row for the standard normal prior of each flow.
    """
    size = 2 * len(counts) - 1
    noise = means.copy()
    deviations = np.pad(np.sqrt(variances[1:-1]), 1)
    noise[[0, -1]] += variances[[0, -1]]  # A flow into a tail only adds to the noise of the bin beside it.
    values = np.column_stack([-deviations[:-1], means, deviations[1:]]) / np.sqrt(noise)[:, None]
    # The first and last bins have one inner edge only. Shift their rows to keep them within the matrix.
    values[0], values[-1] = np.roll(values[0], -1), np.roll(values[-1], 1)
    of_counts = Rows(np.clip(2 * np.arange(len(counts)) - 1, 0, size - 3), values, size)
    of_flows = Rows(np.arange(1, size, 2), np.ones((len(counts) - 1, 1)), size)
    target = (counts - means + means * np.log(means / widths)) / np.sqrt(noise)
    return Squares(Rows.stack([of_counts, of_flows]), np.append(target, np.zeros(len(counts) - 1)))


def _roughness(widths: Floats) -> Rows:
    """Return the rows of the penalty: divided differences of order `_ORDER` of the log densities.

    They are taken along an axis on which the bins are locally about 1 wide. The columns are the unknowns of
    `_working_squares`, and those of the flows are zero.
    """
    steps = widths / np.exp(gaussian_filter1d(np.log(widths), _BANDWIDTH))
    runs = sliding_window_view(np.cumsum(steps) - steps / 2, _ORDER + 1)
    gaps = runs[:, :, None] - runs[:, None, :] + np.eye(_ORDER + 1)
    values = np.zeros((len(runs), 2 * _ORDER + 1))
    values[:, ::2] = np.sqrt(runs[:, -1:] - runs[:, :1]) / gaps.prod(axis=2)
    return Rows(2 * np.arange(len(runs)), values, 2 * len(widths) - 1)
