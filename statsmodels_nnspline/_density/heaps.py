"""Counts smoothed over their heaps, such as ages that end in 0 or 5, or inches that were stored as centimetres.

Heaping moves values to their near neighbours. That limits the resolution, and leaves the sample size alone. So the
model is that bin k holds a Poisson count of mean ``m_k``, plus the net flow ``u_k - u_(k-1)`` across its two edges. The
flows are independent, with the variances that the local roughness shows, and ``log m`` is smooth, by REML. The smoothed
counts are the observed ones less the estimated flows. They keep the total, and all structure wider than the heaps.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, signal, special
from scipy.ndimage import gaussian_filter1d

from .._estimation.noise import robust_variance, squared_differences
from .._estimation.smoothing import Smoother
from .._optimization.objective import Squares
from .._splines.arrays import TINY, Floats, running_sums
from .._splines.banded import Rows
from .tails import WIDE

_FEWEST_TRIPLES = 8
_FEWEST_RUNS = 8  # The longest run of bins is this share of them all.
_ISOLATED = 6  # triples that two narrow peaks would upset. What recurs more often is heaping, or overdispersion
_FEWEST_BINS = 16  # It takes so many occupied bins to tell noise from structure, with no fit to go by.
_FEWEST_FOR_WEIGHTS = 40  # It takes so many to tell white noise from heaps.
_FLAT = 0.2  # The median of a white periodogram is 0.45 of its mean, and that of heaps a far smaller share.
_LOW_ORDER, _HIGH_ORDER = 2, 6  # of differences
_CLEAR = 2.5  # the dispersion from which a fit would chase the noise
_WHITE = 2.5  # noise gives both orders the same estimate, to within this factor; smooth peaks give the low one more

_REACH = 3.0  # The local roughness is averaged with a Gaussian kernel of this standard deviation, in bins.
_LEAST_MEAN = 0.01  # An empty bin keeps this expected count, so that its log stays finite.
_LONGEST_STEP = 2.0  # Fisher scoring overshoots, so no step changes a log mean by more than this.
_CHOICES, _STEPS = 4, 4  # The flows' variances and lam are chosen so often, each time followed by so many steps.
# A step of the residuals is a second difference of the flows. Its variance is 6 times theirs if they are independent,
# and about 2.4 times where the heaps lie 10 bins apart. With flows too small, the curve would follow the heaps.
_STEP_VARIANCE = 3.0
_ORDER = 3  # The penalty is on this derivative of the log density, so heavy smoothing leaves a normal curve.


def dispersion_of_counts(counts: Floats, widths: Floats) -> float:
    """From the counts alone. 1 unless most neighbours clearly differ too much, and as white noise would."""
    if np.count_nonzero(counts) < _FEWEST_BINS:
        return 1.0
    roots, variances = np.sqrt(counts / widths), 1 / (4 * widths)
    estimates = []
    for order in _LOW_ORDER, _HIGH_ORDER:
        squares = squared_differences(roots, variances, order)
        around = np.convolve(counts, np.ones(order + 1), "valid")
        estimates.append(float(np.average(squares, weights=around)))
    typical = robust_variance(squares[around > 0])
    is_general = typical > _CLEAR and estimates[0] < _WHITE * estimates[1]
    return max(estimates[1], 1.0) if is_general else 1.0


def is_white(counts: Floats, widths: Floats) -> bool:
    """Whether the counts scatter at every wavelength alike, as under weights or clustered sampling.

    Heaps recur, or cancel against their neighbours, so their power lies in a few lines and at the shortest wavelengths.
    """
    if len(counts) < _FEWEST_FOR_WEIGHTS:
        return False
    power = fft.dct(np.sqrt(counts / widths) * signal.windows.hann(len(counts)))[len(counts) // 6 :] ** 2
    return bool(np.median(power[: len(power) // 2]) > _FLAT * power.mean())


def dispersion_about_fit(counts: Floats, expected: Floats) -> float:
    """From each cell's share of the three about it, which a smooth misfit hardly moves; 1 unless clearly more.

    Triples weigh by their counts, since heaping grows with them.
    """
    if len(counts) < _FEWEST_TRIPLES + 2:
        return 1.0
    totals, around = (np.convolve(values, np.ones(3), "valid") for values in (counts, expected))
    share = expected[1:-1] / around
    weighted = (counts[1:-1] - totals * share) ** 2 / np.maximum(share * (1 - share), 1e-3)  # Pearson's, times totals
    dropped = min(_ISOLATED, int(_effective(np.minimum(totals, np.sort(totals)[-_ISOLATED])) / 4))
    kept = np.argpartition(-weighted, dropped)[dropped:]
    effective = _effective(totals[kept])
    if effective < _FEWEST_TRIPLES:
        return 1.0
    cut = special.chdtri(1, dropped / (dropped + effective))
    trimmed_mean = special.chdtr(3, cut) / special.chdtr(1, cut)  # of a chi-square whose top is dropped likewise
    estimate = float(weighted[kept].sum() / totals[kept].sum() / trimmed_mean)
    return estimate if estimate > 1 + 4 / np.sqrt(effective) else 1.0  # two standard errors


def long_run_dispersion(residuals: Floats, expected: Floats) -> float:
    """The least overdispersion that sums over runs of bins show. Heaps cancel within a long run, and weights do not.

    It comes from second differences of the sums of adjacent runs, which a smooth misfit hardly moves.
    """
    sums, estimates = running_sums(residuals, expected), []
    for length in np.unique(np.geomspace(1, max(len(residuals) // _FEWEST_RUNS, 1), 40).round().astype(int)):
        runs = sums[:, length:] - sums[:, :-length]
        before, middle, after = runs[:, : -2 * length], runs[:, length:-length], runs[:, 2 * length :]
        estimates.append(np.sum((before - 2 * middle + after)[0] ** 2) / np.sum((before + 4 * middle + after)[1]))
    return max(float(min(estimates)), 1.0)


def _effective(weights: Floats) -> float:
    """Kish's number of equal weights."""
    return float(weights.sum() ** 2 / (weights @ weights + TINY))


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
