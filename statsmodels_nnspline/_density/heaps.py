"""Overdispersed counts: measures of their dispersion, and smoothing over heaps.

Heaps are counts piled on favoured values, such as ages that end in 0 or 5, or inches that were stored as centimetres.
Heaping moves values to their near neighbours, which limits the resolution but leaves the sample size alone. Sums of
weights are overdispersed too, but at every scale, and so have a smaller effective sample size. `is_white` tells the two
apart.

`without_heaps` fits the model

    count_k = Poisson(m_k) + u_k - u_(k-1),

where ``u_k`` is the net flow of counts into bin k across its upper edge. The flows are independent, with variances
estimated from the local roughness. The log density is smooth, with its penalty chosen by REML. The smoothed counts are
the observed ones less the estimated flows. They keep the total, and all structure that is wider than the heaps.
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
from .tails import WIDE_BIN_RATIO

_FEWEST_TRIPLES = 8  # The dispersion about a fit needs at least this effective number of triples of adjacent cells.
_FEWEST_RUNS = 8  # The long-run dispersion uses runs of at most 1/8 of the bins.
# At most this many triples are trimmed from the dispersion about a fit: as many as two narrow peaks would disturb.
# Roughness that recurs more often is heaping or overdispersion.
_MOST_TRIMMED = 6
_FEWEST_BINS = 16  # Without a fit, it takes this many occupied bins to tell noise from structure.
_FEWEST_FOR_WEIGHTS = 40  # It takes this many bins to tell white noise from heaps.
# Noise counts as white if its periodogram's median is over this share of the mean. The share is 0.45 for white noise,
# and far smaller for heaps.
_LEAST_MEDIAN_POWER = 0.2
_LOW_ORDER, _HIGH_ORDER = 2, 6  # The dispersion is estimated from differences of these two orders.
_LEAST_DISPERSION = 2.5  # Above this dispersion, a fit would follow the noise.
# Noise gives both orders the same estimate, to within this factor. Smooth peaks raise that of the low order more.
_LARGEST_ORDER_RATIO = 2.5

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


def dispersion_of_counts(counts: Floats, widths: Floats) -> float:
    """Estimate the variance of the counts as a multiple of the Poisson variance, from the counts alone.

    The estimate is the mean of the standardised squared differences of the square roots of the heights, weighted by the
    counts. The result is 1 unless the roughness is general, which the median must show, and looks like noise, which
    gives low and high orders of differences about the same estimate.
    """
    if np.count_nonzero(counts) < _FEWEST_BINS:
        return 1.0
    by_low_order = _dispersion_by_differences(counts, widths, _LOW_ORDER)[0]
    by_high_order, typical = _dispersion_by_differences(counts, widths, _HIGH_ORDER)
    is_general = typical > _LEAST_DISPERSION and by_low_order < _LARGEST_ORDER_RATIO * by_high_order
    return max(by_high_order, 1.0) if is_general else 1.0


def _dispersion_by_differences(counts: Floats, widths: Floats, order: int) -> tuple[float, float]:
    """Estimate the dispersion from the weighted mean and from the median of squared differences of root heights."""
    squares = squared_differences(np.sqrt(counts / widths), 1 / (4 * widths), order)
    nearby_counts = np.convolve(counts, np.ones(order + 1), "valid")
    return float(np.average(squares, weights=nearby_counts)), robust_variance(squares[nearby_counts > 0])


def is_white(counts: Floats, widths: Floats) -> bool:
    """Whether the counts scatter alike at every wavelength, as they do under weights or clustered sampling.

    Heaps recur, or cancel against their neighbours, so their power lies in a few lines and at the shortest wavelengths.
    The test takes a tapered periodogram of the square roots of the heights, and drops the lowest sixth of the
    frequencies, where the density itself lies. It compares the median of the lower half of the rest with the mean of
    all the rest.
    """
    if len(counts) < _FEWEST_FOR_WEIGHTS:
        return False
    power = fft.dct(np.sqrt(counts / widths) * signal.windows.hann(len(counts)))[len(counts) // 6 :] ** 2
    return bool(np.median(power[: len(power) // 2]) > _LEAST_MEDIAN_POWER * power.mean())


def dispersion_about_fit(counts: Floats, expected: Floats, widths: Floats) -> float:
    """Estimate the overdispersion of ``counts`` about ``expected``. Return 1 unless it is clearly larger.

    Given the total of three adjacent cells, the middle count is binomial, with a probability that a smooth misfit
    hardly changes. The estimate is a trimmed mean of Pearson's statistics for these binomials. Each triple is weighted
    by its total, since heaping grows with the counts.

    A curve that misses many narrow peaks would raise that estimate, and so excuse itself. The estimate is therefore
    capped by one from high differences of the counts alone, which cancel any peak that spans a few cells.
    """
    if len(counts) < _FEWEST_TRIPLES + 2:
        return 1.0
    totals, expected_totals = (np.convolve(values, np.ones(3), "valid") for values in (counts, expected))
    share = expected[1:-1] / expected_totals
    # Each term is Pearson's statistic times the triple's total.
    weighted = (counts[1:-1] - totals * share) ** 2 / np.maximum(share * (1 - share), 1e-3)
    dropped = min(_MOST_TRIMMED, int(_effective_number(np.minimum(totals, np.sort(totals)[-_MOST_TRIMMED])) / 4))
    kept = np.argpartition(-weighted, dropped)[dropped:]
    effective = _effective_number(totals[kept])
    if effective < _FEWEST_TRIPLES:
        return 1.0
    # Correct for the trimming. A chi-square on 1 degree of freedom, with the same share of its upper tail dropped, has
    # the mean F_3(cut) / F_1(cut), where F_k is the chi-square cdf on k degrees of freedom.
    cut = special.chdtri(1, dropped / (dropped + effective))
    trimmed_mean = special.chdtr(3, cut) / special.chdtr(1, cut)
    estimate = float(weighted[kept].sum() / totals[kept].sum() / trimmed_mean)
    if estimate <= 1 + 4 / np.sqrt(effective):  # The margin is two standard errors.
        return 1.0
    return float(
        np.clip(_dispersion_by_differences(counts, widths, _HIGH_ORDER)[0] * _LARGEST_ORDER_RATIO, 1, estimate)
    )


def long_run_dispersion(residuals: Floats, expected: Floats) -> float:
    """Return the least overdispersion among sums over runs of bins, of any length tried, and at least 1.

    Heaps cancel within a long run, whereas the noise of weights does not. Each estimate divides the squared second
    differences of the sums of adjacent runs by their Poisson variance. A smooth misfit hardly changes such differences.
    """
    sums, estimates = running_sums(residuals, expected), []
    for length in np.unique(np.geomspace(1, max(len(residuals) // _FEWEST_RUNS, 1), 40).round().astype(int)):
        runs = sums[:, length:] - sums[:, :-length]
        before, middle, after = runs[:, : -2 * length], runs[:, length:-length], runs[:, 2 * length :]
        estimates.append(np.sum((before - 2 * middle + after)[0] ** 2) / np.sum((before + 4 * middle + after)[1]))
    return max(float(min(estimates)), 1.0)


def _effective_number(weights: Floats) -> float:
    """Return Kish's effective sample size, ``sum(w)^2 / sum(w^2)``."""
    return float(weights.sum() ** 2 / (weights @ weights + TINY))


def inner_bins(counts: Floats, edges: Floats) -> slice:
    """Return the slice from the first occupied bin to the last.

    An end bin that is open or wide is left out, because its count is that of a whole tail.
    """
    widths, is_used = np.diff(edges), counts > 0
    if len(counts) > 2:
        is_used[[0, -1]] &= widths[[0, -1]] <= WIDE_BIN_RATIO * widths[[1, -2]]
    used = np.flatnonzero(is_used)
    return slice(used[0], used[-1] + 1) if len(used) else slice(0)


def without_heaps(counts: Floats, edges: Floats) -> Floats:
    """Return the counts less the estimated flows. They are nonnegative, and have the same total.

    Flows affect only the `inner_bins` and a tail bin right beside them. An open class such as "70+" shares the heap on
    its edge with the bins below, so counts may flow across that edge.
    """
    inner, smoothed, total = inner_bins(counts, edges), counts.copy(), counts.sum()
    tail_counts = np.pad(counts, 1)[[inner.start, inner.stop + 1]]
    counts, widths = counts[inner], np.diff(edges)[inner]
    means = widths * gaussian_filter1d(counts + _LEAST_MEAN, _BANDWIDTH) / gaussian_filter1d(widths, _BANDWIDTH)
    penalty, no_equalities = Squares(_roughness(widths)), np.zeros((0, 2 * len(counts) - 1))
    # Estimate the means m by Fisher scoring, and update the flows' variances and lam in each round.
    for _ in range(_ROUNDS):
        variances, lam = _flow_variances(counts, means, tail_counts), 0.0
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
    band, into_tails = np.array([means + variances[:-1] + variances[1:], -variances[1:]]), np.zeros(len(counts))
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
    size, noise, deviations = 2 * len(counts) - 1, means.copy(), np.pad(np.sqrt(variances[1:-1]), 1)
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
