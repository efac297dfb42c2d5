"""The noise of a periodogram: its degrees of freedom and the correlation of its ordinates, measured from its scatter.

An ordinate is the spectrum times a chi-square variable over its degrees of freedom, so the variance of its log is
``trigamma(dof / 2)``, whatever the spectrum. The variance of the differences between log ordinates grows with their lag
until the ordinates are independent, as in a variogram. The lag at which it levels off gives the range of the
correlation, and the level gives the degrees of freedom. The *inflation* is the number of ordinates per independent one,
which is the sum of an ordinate's correlations with all the ordinates, itself included.

This file also examines the frequencies: whether they lie on an even grid, were rebinned, or oversample the spectrum.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats
from scipy.ndimage import median_filter, uniform_filter1d

from .._estimation.noise import difference_weights, robust_variance, squared_differences
from .._splines.arrays import TINY, Floats, Ints

# A frequency may miss its place on an even grid by this share of a step.
_ROUNDING = 0.3
# On an even grid, at most this share of the gaps between neighbours may skip a place.
_MOST_HOLES = 0.25

# The scatter cannot be measured from fewer ordinates than this.
_FEWEST_ORDINATES = 32
# The scatter is measured from at most this many ordinates, since more would only cost time.
_MOST_ORDINATES = 20_000
# The variance of the differences is measured at these lags, counted in ordinates.
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128])
# The variance has levelled off once doubling the lag multiplies it by less than this factor. Correlation makes it grow
# by more, and the spectrum's own detail by less.
_LEVELLED_GROWTH = 1.45
# Before the correlation at a lag is measured, a trend is removed whose window is about this many times the lag.
_TREND_LAGS = 10
# A trimmed mean keeps this share of the differences, the smallest. The others may come from lines and peaks.
_KEPT_SHARE = 0.85
# Trimming understates the variance of the logs by this share for each unit of their excess kurtosis.
_TRIMMING_BIAS = 0.04
# The log of a trimmed variance from n independent ordinates has this standard error, divided by sqrt(n).
_LOG_VARIANCE_ERROR = 2.2
# A measurement overrules the stated dof only if it is this many standard errors away.
_CONTRADICTING_Z = 2.0
# The logs of the measured and the stated dof must also differ by more than this.
_LEAST_LOG_DIFFERENCE = 0.15
# A measured dof is kept within these limits, except that a larger stated dof raises the upper one.
_LEAST_DOF, _MOST_DOF = 0.5, 1e4
# If the ordinates are too few to check a stated dof, overlapping segments may have overstated it by this factor.
_MOST_OVERSTATEMENT = 5

# The search for the resolution of an uneven grid starts from this quantile of the gaps between its frequencies.
_FIRST_GAP_QUANTILE = 0.1
# Each round of that search multiplies the trial gap by this factor.
_GAP_GROWTH = 1.3
# Neighbouring ordinates test a trial gap only if they are closer together than this multiple of it.
_CLOSE_GAPS = 2
# Ordinates count as independent if more than this share of their successive third differences change sign. For
# independent values the share is 77%, and for a smooth curve it is small.
_LEAST_SIGN_CHANGES = 0.65
# Means over one resolution each are still correlated with their neighbours, and have about this inflation.
POOLED_INFLATION = 1.5

# Values are suspected of not being power only if their measured dof is at least this multiple of the stated one.
_SUSPECT_DOF_RATIO = 2.3
# Amplitudes have a ratio of measured to stated dof in this range: a square root divides the variance of a log by 4.
_AMPLITUDE_DOF_RATIOS = 3, 5.5
# The skewness leaves out residuals beyond this many standard deviations, estimated from the interquartile range.
_OUTLIER_DEVIATIONS = 4.5
# The interquartile range of a normal distribution is this many standard deviations.
_NORMAL_IQR = 1.349
# The log of an exponential variable, or of its square root, has the skewness -1.14. This value lies halfway from there
# to the skewness of the log of a gamma variable that scatters as little as the square root does.
_MIDWAY_SKEW = -0.88
# The skewness of the logs must lie below this share of `_MIDWAY_SKEW`.
_MIDWAY_SKEW_SHARE = 0.85
# The skewness must also lie this many standard errors below that of an average with the measured dof.
_SKEW_Z = 1.5


class EvenGrid(NamedTuple):
    """Frequencies of the form ``start + step * places``. The integers ``places`` may skip values, which are holes."""

    start: float
    step: float
    places: Ints  # The places increase from 0.

    @property
    def freqs(self) -> Floats:
        return self.start + self.step * self.places

    @property
    def has_holes(self) -> bool:
        return bool(self.places[-1] >= len(self.places))


def even_grid(freqs: Floats) -> EvenGrid | None:
    """Fit an even grid to increasing frequencies by least squares. Return None if they do not lie on one."""
    gaps = np.diff(freqs)
    is_single = gaps < 1.6 * np.median(gaps)
    if np.mean(~is_single) > _MOST_HOLES:
        return None
    steps = np.where(is_single, 1, np.round(gaps / gaps[is_single].mean()))
    places = np.append(0, np.cumsum(steps)).astype(int)
    step, start = np.polyfit(places, freqs - freqs[0], 1) + np.array([0, freqs[0]])
    errors = np.abs(start + step * places - freqs)
    if errors.max() > _ROUNDING * step:
        return None
    # Fourier frequencies are whole multiples of the step, and other code relies on that to count ordinates from zero. A
    # grid through zero is therefore preferred if it fits nearly as well.
    first = round(start / step)
    fourier_step = float(freqs @ (first + places) / np.sum((first + places) ** 2.0))
    if np.abs(fourier_step * (first + places) - freqs).max() <= 1.5 * errors.max() + 1e-9 * step:
        return EvenGrid(first * fourier_step, fourier_step, places)
    return EvenGrid(float(start), float(step), places)


def cell_widths(freqs: Floats) -> Floats:
    """Return the width of the band that each ordinate stands for. A hole beside an ordinate widens it only a little."""
    gaps = np.pad(np.diff(freqs), 1, mode="edge")
    return np.minimum((gaps[1:] + gaps[:-1]) / 2, 1.5 * np.minimum(gaps[1:], gaps[:-1]))


@dataclass(frozen=True)
class Scatter:
    """What the scatter of the ordinates shows about their noise."""

    inflation: float  # The inflation is the number of ordinates per independent one.
    dof: float | None = None  # The measured dof is set only if it clearly contradicts the stated one.
    least_dof: float | None = None  # The test for lines uses this lowest plausible dof, to stay conservative.


def measure_scatter(power: Floats, dof: float) -> Scatter:
    """Measure the inflation and the degrees of freedom of evenly spaced ordinates, whose stated value is ``dof``."""
    logs = _logs(power)
    if len(logs) < _FEWEST_ORDINATES:
        return Scatter(1.0, None, max(dof / _MOST_OVERSTATEMENT, min(dof, 2)))

    # The degrees of freedom come from the variance at lags where the ordinates are independent.
    independent_lag, has_levelled = _independent_lag(logs)
    variance = (_variance(logs, int(np.ceil(0.75 * independent_lag)), 3) + _variance(logs, independent_lag, 3)) / 2
    measured_dof = _dof_from_variance(variance, max(dof, _MOST_DOF))
    error = _LOG_VARIANCE_ERROR * np.sqrt(max(independent_lag / 4, 1) / len(logs))
    # The correlation may reach beyond the lags that were tried, which would also explain the low scatter.
    if not has_levelled and 2 < dof < measured_dof:
        measured_dof, independent_lag = dof, max(independent_lag, len(logs) // 4)
    is_contradicted = abs(np.log(measured_dof / dof)) > max(_CONTRADICTING_Z * error, _LEAST_LOG_DIFFERENCE)
    used_dof = measured_dof if is_contradicted else dof

    # The inflation is 1 + 2 * (the sum of the correlations over positive lags), up to the first negligible one.
    lags, correlations = [], []
    for lag in _LAGS[independent_lag > _LAGS]:
        detrended = logs - _trend(logs, _TREND_LAGS * lag + 4)
        correlation = 1 - _one_minus_correlation(detrended[lag:] - detrended[:-lag], used_dof)
        if correlation < min(error, 0.2):
            independent_lag = lag
            break
        lags.append(lag)
        correlations.append(correlation)
    by_lag = np.interp(np.arange(1, independent_lag), [*lags, independent_lag], [*correlations, 0])
    least_dof = min(used_dof, max(measured_dof * np.exp(-error), min(used_dof, 2)))
    return Scatter(1 + 2 * float(by_lag.sum()), measured_dof if is_contradicted else None, least_dof)


def noise_of_ordinates(freqs: Floats, power: Floats, dof: Floats) -> tuple[Floats, Floats]:
    """Return the degrees of freedom and the inflation at each ordinate, on any kind of grid. ``dof`` is as stated."""
    # Ordinates that differ in dof are averages of separate groups, and are taken as independent.
    if np.ptp(dof):
        return dof, np.ones(len(dof))
    widths = cell_widths(freqs)
    is_uneven = len(freqs) > 3 and even_grid(freqs) is None
    gap = resolution(freqs, power) if is_uneven else 0.0
    if is_uneven and not gap and (rebinned := dof_by_width(freqs, power)) is not None:
        return rebinned, np.ones(len(dof))
    if gap:
        scatter = measure_scatter(power[spaced(freqs, gap)], float(dof[0]))
        inflation = max(scatter.inflation, POOLED_INFLATION) * np.maximum(gap / widths, 1)
    else:
        scatter = measure_scatter(power, float(dof[0]))
        inflation = np.full(len(dof), scatter.inflation)
    return np.full(len(dof), scatter.dof or dof[0]), inflation


def dof_by_width(freqs: Floats, power: Floats) -> Floats | None:
    """Estimate the degrees of freedom of a rebinned spectrum, which are in proportion to the widths of its bins.

    Return None unless the scatter clearly falls with the width. The variance of a log ordinate is about 2 / dof. The
    regression of the log of a squared difference on the log of the width therefore has the slope -1 after rebinning,
    and the slope 0 otherwise.
    """
    widths = cell_widths(freqs)
    if len(freqs) < _FEWEST_ORDINATES or widths.max() < 2 * widths.min():
        return None
    logs, mean_widths = np.log(power), np.convolve(widths, difference_weights(3), "valid")
    regression = stats.linregress(np.log(mean_widths), np.log(squared_differences(logs, np.ones(len(logs)), 3) + TINY))
    # Neighbouring differences overlap, which makes the usual standard error too small by about a third.
    if not regression.slope < min(-0.4, -_CONTRADICTING_Z * 1.5 * regression.stderr):
        return None
    dof = widths / (robust_variance(squared_differences(logs, 2 / widths, 3)) + TINY)
    return np.clip(dof + 1, 2, _MOST_DOF)  # The variance of the log is nearer to 2 / (dof - 1) than to 2 / dof.


def resolution(freqs: Floats, power: Floats) -> float:
    """Return the least gap at which the ordinates of an uneven grid are independent, or 0 if it is not oversampled.

    Low scatter does not show oversampling, since averaged ordinates scatter little too. Only correlation shows it.
    Successive third differences have the correlation -3/4 if the values are independent, and nearly 1 if they sample a
    curve finely. The grid is thinned until the third differences change sign as often as for independent values. If
    they do so from the start, or never do (because the values are simply smooth), the grid is not oversampled.
    """
    logs, first_gap = np.log(power), float(np.quantile(np.diff(freqs), _FIRST_GAP_QUANTILE))
    gap, picked = first_gap, np.arange(len(freqs))
    while True:
        # Two successive third differences span four gaps, all of which must be close.
        is_close_gap = np.diff(freqs[picked]) < _CLOSE_GAPS * gap
        is_close = np.convolve(is_close_gap, np.ones(4), "valid") == 4 if len(picked) > 4 else []
        if np.sum(is_close) < _FEWEST_ORDINATES // 2:
            return 0.0
        signs = np.sign(np.diff(logs[picked], 3))
        if np.mean((signs[1:] != signs[:-1])[is_close]) > _LEAST_SIGN_CHANGES:
            return gap if gap > first_gap else 0.0
        gap *= _GAP_GROWTH
        picked = spaced(freqs, gap)


def is_not_power(power: Floats, dof: float, scatter: Scatter) -> bool:
    """Whether the values look like amplitudes or decibels, given their stated ``dof`` and their measured ``scatter``.

    Amplitudes and decibels both scatter less than the power that they came from. So does an average of periodograms
    whose dof was not stated. But averaging makes the logs nearly symmetric, whereas the logs of amplitudes or decibels
    stay skewed to the left.
    """
    if not scatter.dof or not _SUSPECT_DOF_RATIO * dof <= scatter.dof < _MOST_DOF:
        return False
    if dof > 2:  # A stated average is nearly symmetric already, so only the ratio is tested.
        return bool(_AMPLITUDE_DOF_RATIOS[0] < scatter.dof / dof < _AMPLITUDE_DOF_RATIOS[1])
    logs = _logs(power)
    residuals = logs - _trend(logs, int(4 * _TREND_LAGS * scatter.inflation))
    limit = _OUTLIER_DEVIATIONS * stats.iqr(residuals) / _NORMAL_IQR
    # The skewness is the median over three parts of the band, so that no single peak decides it.
    skew = np.median([stats.skew(part[np.abs(part) < limit]) for part in np.array_split(residuals, 3)])
    # The log of a chi-square has a skewness of about -sqrt(2 / dof), and a sample skewness has the variance 6 / n.
    skew_of_average = -np.sqrt(2 / scatter.dof)
    skew_error = np.sqrt(6 * scatter.inflation / len(logs))
    return bool(skew < min(_MIDWAY_SKEW_SHARE * _MIDWAY_SKEW, skew_of_average - _SKEW_Z * skew_error))


def _logs(power: Floats) -> Floats:
    """Return the logs of the last `_MOST_ORDINATES` ordinates.

    Ordinates at the lowest value are left out, since exact zeros that were raised to a floor do not scatter.
    """
    return np.log(power[power > power.min()][-_MOST_ORDINATES:])


def spaced(freqs: Floats, gap: float) -> Ints:
    """Divide the frequencies into intervals of length ``gap``, and return the index of the first ordinate in each."""
    return np.flatnonzero(np.diff(np.floor(freqs / gap), prepend=-np.inf))


def _independent_lag(logs: Floats) -> tuple[int, bool]:
    """Return the first lag at which the variance of the differences has levelled off, and whether there is one.

    If there is none, return the lag at which the variance grows least. At about that lag the spectrum's own detail
    takes over from the correlation as the cause of the growth.
    """
    growth = cache(lambda lag: np.prod([_variance(logs, lag, k) / _variance(logs, lag // 2, k) for k in (2, 3)]))
    lags, growths = [int(lag) for lag in _LAGS if lag % 2 == 0], {}
    for lag, following in pairwise(lags):
        if lag > max(len(logs) // 16, 4):
            break
        # The growth is a geometric mean over differences of orders 2 and 3 and, beyond lag 2, over two successive lags.
        growths[lag] = growth(lag) ** 0.5 if lag == 2 else (growth(lag) * growth(following)) ** 0.25
        if growths[lag] < _LEVELLED_GROWTH:
            return lag, True
    return min(growths, key=growths.__getitem__), False


def _variance(logs: Floats, lag: int, order: int) -> float:
    """Estimate the variance of the log ordinates, assuming that they are independent at this lag.

    The estimate is from a trimmed mean of the absolute differences of this ``order``, which the slope of the spectrum
    does not affect. It is calibrated for normal values, whose differences have ``comb(2 * order, order)`` times their
    variance.
    """
    for _ in range(order):
        logs = logs[lag:] - logs[:-lag]
    sizes = np.sort(np.abs(logs))[: max(round(_KEPT_SHARE * len(logs)), 1)]
    return float((sizes.mean() / _trimmed_mean_of_t(_MOST_DOF)) ** 2 / special.comb(2 * order, order)) + TINY


def _trend(logs: Floats, window: int) -> Floats:
    """Smooth the logs by a running median, which ignores lines, and then a running mean, which removes its jitter."""
    window = min(window, len(logs)) // 2 * 2 + 1
    padded = np.pad(logs, window, mode="reflect", reflect_type="odd")
    return uniform_filter1d(median_filter(padded, window), window)[window:-window]


def _dof_from_variance(variance: float, most: float) -> float:
    """Return the dof, up to ``most``, for which `_variance` would give ``variance`` for the logs of chi-squares."""

    def excess(log_dof: float) -> float:
        # These polygamma values are the second and fourth cumulants of the log of a chi-square.
        second, fourth = special.polygamma([1, 3], np.exp(log_dof) / 2)
        return float(variance - second * (1 - _TRIMMING_BIAS * fourth / second**2))

    ends = np.log([_LEAST_DOF, most])
    if excess(ends[0]) > 0 or excess(ends[1]) < 0:
        return _LEAST_DOF if excess(ends[0]) > 0 else most
    return float(np.exp(optimize.brentq(excess, *ends, xtol=1e-9)))


def _one_minus_correlation(log_ratios: Floats, dof: float) -> float:
    """Estimate one minus the correlation of pairs of ordinates from the logs of their ratios, if ``dof`` is right.

    For chi-squares with the correlation r, ``sinh`` of half the log ratio is Student's t with ``dof`` degrees of
    freedom times ``sqrt((1 - r) / dof)`` (Pitman and Morgan).
    """
    sizes = np.sort(np.abs(np.sinh(np.clip(log_ratios, -40, 40) / 2)))
    return float(dof * (sizes[: max(round(_KEPT_SHARE * len(sizes)), 1)].mean() / _trimmed_mean_of_t(dof)) ** 2)


@lru_cache(64)
def _trimmed_mean_of_t(dof: float) -> float:
    """Return the mean of the smallest `_KEPT_SHARE` of the absolute values of Student's t."""
    return float(special.stdtrit(dof, 0.5 + _KEPT_SHARE * (np.arange(100) + 0.5) / 200).mean())
