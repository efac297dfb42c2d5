"""The noise of a periodogram: its degrees of freedom and the correlation of its ordinates, measured from its scatter.

An ordinate is the spectrum times a chi-square variable over its degrees of freedom, so the variance of its log is
``trigamma(dof / 2)``, whatever the spectrum. The variance of the differences between log ordinates grows with their lag
until the ordinates are independent, as in a variogram. The lag at which it levels off gives the range of the
correlation, and the level gives the degrees of freedom. The *inflation* is the number of ordinates per independent one,
which is the sum of an ordinate's correlations with all the ordinates, itself included.

The peaks of the spectrum are left out of the measurement, and no fitted curve enters it. `measure_noise` is the entry.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
from scipy import optimize, signal, special, stats
from scipy.ndimage import median_filter, uniform_filter1d

from ..._estimation.noise import difference_weights, robust_variance, squared_differences
from ..._splines.arrays import TINY, Floats, Mask
from ..lines.detection import UNTAPERED
from .frequencies import cell_widths, even_grid, spaced

# The scatter cannot be measured from fewer ordinates than this.
_FEWEST_ORDINATES = 12
# The spacing of an uneven grid, and the skewness of the ordinates, are examined only if there are this many.
_FEWEST_FOR_DETAIL = 32
# The scatter is measured from at most this many ordinates, since more would only cost time.
_MOST_ORDINATES = 20_000
# The variance of the differences is measured at these lags, counted in ordinates.
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128])
# The variance has levelled off once doubling the lag multiplies it by less than this factor. Correlation makes it grow
# by more, and the spectrum's own detail by less.
_LEVELLED_GROWTH = 1.45
# In a short spectrum, any growth of the variance from lag 1 to lag 2 beyond this factor is put down to its peaks.
# Hann's window alone gives 2.7, so the dof may be overstated by a third. That does far less harm than taking peaks for
# noise.
_MOST_FIRST_GROWTH = 2.0
# Before the correlation at a lag is measured, a trend is removed whose window is about this many times the lag.
_TREND_LAGS = 10
# A trimmed mean keeps this share of the differences, the smallest. The others may come from lines and peaks.
_KEPT_SHARE = 0.85
# Trimming understates the variance of the logs by this share for each unit of their excess kurtosis.
_TRIMMING_BIAS = 0.04
# The log of a trimmed variance from n independent ordinates has this standard error, divided by sqrt(n).
_LOG_VARIANCE_ERROR = 2.2
# A measurement moves the stated dof only if it is this many standard errors away.
_CONTRADICTING_Z = 2.0
# The logs of the measured and the stated dof must also differ by more than this.
_LEAST_LOG_DIFFERENCE = 0.15
# No spectral estimate has fewer degrees of freedom than a single periodogram.
_LEAST_DOF = 2.0
# A measured dof is at most this, unless more was stated. Values with no noise get it, which is an error of 0.06 dB.
MOST_DOF = 1e4
# Twice the number of segments overstates the dof by about this factor if Hann windows overlap by 95%.
_MOST_OVERSTATEMENT = 10

# An ordinate is the top of a peak if noise would lift it so far above its running median with less than this chance.
_PEAK_LEVEL = 1e-3
# Leakage is negligible up to this share of the spectrum.
TOLERATED_LEAKAGE = 0.2
# The ordinates that may hold more are left out only if there are at least this many ordinates.
_FEWEST_TO_SPARE = 200
# The peaks are left out this many times, since each measurement without the higher ones reveals lower ones.
_PEAK_ROUNDS = 3

# Values have no noise if their log has at most this many inflections. A resonance makes two, and noise makes about one
# for each independent ordinate.
_MOST_INFLECTIONS = 10
# They may have more if a typical peak bends this many times as much as its flanks. For noise the ratio is 1 to 2.5.
_LEAST_SHARPNESS = 4
# Or they may have at least this many lobes, whose heights are regular to within this share of their prominence. For
# noise the share is about 0.3.
_FEWEST_LOBES = 5
_MOST_IRREGULARITY = 0.03
# Besides `_FEWEST_ORDINATES`, they need this many ordinates for each inflection. Noise under a taper has two or three.
_ORDINATES_PER_INFLECTION = 4
# A smaller bend than this in the log of the values may be the rounding of single precision.
_LEAST_BEND = 1e-6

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


@dataclass(frozen=True)
class Scatter:
    """What the scatter of the ordinates shows about their noise."""

    inflation: float  # The inflation is the number of ordinates per independent one.
    dof: float | None = None  # The measured dof is set only if it clearly contradicts the stated one.
    least_dof: float | None = None  # The test for lines uses this lowest plausible dof, to stay conservative.


@dataclass(frozen=True)
class Noise:
    """The noise of ordinates on any grid of frequencies."""

    dof: Floats  # Each ordinate has these degrees of freedom, as stated or as measured.
    scatter: Scatter
    resolution: float = 0.0  # If an uneven grid is oversampled, its scatter is that of ordinates this far apart.
    is_rebinned: bool = False  # This flag is set if the degrees of freedom were found to grow with the spacing.
    is_absent: bool = False  # This flag is set if the values have no noise, as those of a model have none.


def measure_noise(freqs: Floats, power: Floats, dof: Floats) -> Noise:
    """Measure the noise of positive ordinates at increasing frequencies, for which ``dof`` was stated."""
    # Ordinates that differ in dof are averages of separate groups, and are taken as independent.
    if np.ptp(dof):
        return Noise(dof, Scatter(1.0))
    stated = float(dof[0])
    gap = 0.0
    is_uneven = len(freqs) > 3 and even_grid(freqs) is None
    if _has_no_noise(freqs, power, is_uneven):
        scatter = Scatter(1.0, max(stated, MOST_DOF), _least_dof(max(stated, MOST_DOF)))
        return Noise(np.maximum(dof, MOST_DOF), scatter, is_absent=True)
    if is_uneven and (by_width := dof_by_width(freqs, power)) is not None:
        return Noise(by_width, Scatter(1.0), is_rebinned=True)
    if is_uneven and (gap := resolution(freqs, power)):
        scatter = measure_scatter(power[spaced(freqs, gap)], stated)
        scatter = replace(scatter, inflation=max(scatter.inflation, POOLED_INFLATION))
    else:
        scatter = measure_scatter(power, stated)
    return Noise(np.full(len(dof), scatter.dof or stated), scatter, gap)


def note_on_dof(used: float, stated: float) -> str:
    """Return the summary's note on degrees of freedom that were changed from the ``stated`` ones."""
    if used >= MOST_DOF > stated:
        return "power hardly scatters at all, as if it came from a model, so the curve follows it closely."
    if used > stated:
        expected = "a single periodogram does" if stated == 2 else f"it would with {stated:g} degrees of freedom"
        return f"power scatters less than {expected}, so a measured {used:.3g} was used for dof."
    note = f"power scatters more than it would with {stated:g} degrees of freedom (dof), "
    if used > _least_dof(stated):
        return note + f"as it does if segments overlap, so a measured {used:.3g} was used."
    return note + (
        f"so {used:.3g} was used, which is as few as overlapping segments can explain. Any further scatter is "
        "fitted as detail of the spectrum: if you are not sure of dof, leave it out."
    )


def _has_no_noise(freqs: Floats, power: Floats, is_uneven: bool) -> bool:
    """Whether the values lie on a smooth curve, as a model's do, so that their log seldom changes the way it bends.

    A zero-padded periodogram is smooth too, but it has many inflections, and its peaks are blunt and of random heights.
    A model with many inflections has either resonances, whose peaks are sharp, or a filter's regular lobes.
    """
    gaps = np.diff(freqs)
    logs = np.log(power)
    bends = np.diff(np.diff(logs) / gaps) * np.minimum(gaps[1:], gaps[:-1])
    inflections = np.count_nonzero(np.diff(bends[np.abs(bends) > _LEAST_BEND] > 0))
    # A short Welch estimate may be smooth by chance, but only on an even grid.
    spare = len(freqs) if is_uneven and len(freqs) >= _FEWEST_ORDINATES else len(freqs) - _FEWEST_ORDINATES
    if inflections * _ORDINATES_PER_INFLECTION > spare:
        return False
    return bool(inflections <= _MOST_INFLECTIONS) or _has_sharp_peaks(logs[1:-1], bends) or _has_regular_lobes(logs)


def _has_sharp_peaks(logs: Floats, bends: Floats) -> bool:
    """Whether a typical peak of the ``logs`` bends far more at its top than on its flanks."""
    valleys = signal.find_peaks(-logs)[0]
    hills = zip(np.split(logs, valleys), np.split(np.abs(bends) + _LEAST_BEND, valleys), strict=True)
    return bool(np.median([sizes[heights.argmax()] / np.median(sizes) for heights, sizes in hills]) > _LEAST_SHARPNESS)


def _has_regular_lobes(logs: Floats) -> bool:
    """Whether most peaks of the ``logs`` are level with a neighbour, or lie in line with both neighbours."""
    peaks, properties = signal.find_peaks(logs, prominence=0)
    if len(peaks) < _FEWEST_LOBES:
        return False
    steps = np.pad(np.diff(logs[peaks]), 1, mode="edge")
    departures = np.abs([steps[1:], steps[:-1], np.pad(np.diff(steps[1:-1]), 1, mode="edge")]).min(axis=0)
    return bool(np.quantile(departures / properties["prominences"], 2 / 3) < _MOST_IRREGULARITY)


def measure_scatter(power: Floats, dof: float) -> Scatter:
    """Measure the inflation and the degrees of freedom of evenly spaced ordinates, whose stated value is ``dof``."""
    logs = _logs(power)
    if len(logs) < _FEWEST_ORDINATES:
        return Scatter(1.0, None, _least_dof(dof))
    # Leakage hardly scatters, so it would pass for averaging. At most half of the ordinates are left out for it.
    leakage = _log_leakage(logs)
    logs = logs[leakage <= max(np.log(TOLERATED_LEAKAGE), np.median(leakage))]
    scatter = _scatter_of_logs(logs, dof)
    for _ in range(_PEAK_ROUNDS):
        is_peak = _peaks(logs, scatter.dof or dof, scatter.inflation)
        if not is_peak.any() or np.sum(~is_peak) < _FEWEST_ORDINATES:
            break
        logs = logs[~is_peak]
        scatter = _scatter_of_logs(logs, dof)
    if np.median(leakage) > np.log(TOLERATED_LEAKAGE) and scatter.inflation < UNTAPERED:
        return replace(scatter, least_dof=_least_dof(dof))
    return scatter


def _log_leakage(logs: Floats) -> Floats:
    """Return the log of the share of each ordinate's level that the tallest peak would leak into it without a taper.

    That leakage is the peak's height over (pi d)^2 at a distance of d ordinates. It is ignored in a short spectrum,
    which has no ordinates to spare.
    """
    if len(logs) < _FEWEST_TO_SPARE:
        return np.full(len(logs), -np.inf)
    level = _trend(logs, _FEWEST_TO_SPARE // 2)
    peak = np.argmax(logs - level)
    return logs[peak] - level - 2 * np.log(np.pi * np.maximum(np.abs(np.arange(len(logs)) - peak), 1))


def _peaks(logs: Floats, dof: float, inflation: float) -> Mask:
    """Mark each peak that noise of this ``dof`` and ``inflation`` cannot explain, from the valley on either side."""
    window = int(_TREND_LAGS * max(inflation, POOLED_INFLATION)) // 2 * 2 + 1
    highest_ratio = special.chdtri(dof, _PEAK_LEVEL) / special.chdtri(dof, 0.5)
    is_top = logs - median_filter(logs, window, mode="nearest") > np.log(highest_ratio)
    is_valley = np.r_[False, (logs[1:-1] < logs[:-2]) & (logs[1:-1] <= logs[2:]), False]
    hill = np.cumsum(is_valley)
    return np.isin(hill, hill[is_top]) & ~is_valley


def _least_dof(stated: float) -> float:
    """Return the fewest degrees of freedom that overlapping segments can explain, if ``stated`` counted them."""
    return min(stated, max(stated / _MOST_OVERSTATEMENT, _LEAST_DOF))


def _scatter_of_logs(logs: Floats, dof: float) -> Scatter:
    """Measure the scatter of log ordinates from their variogram. ``dof`` is as stated."""
    # The degrees of freedom come from the variance at lags where the ordinates are independent.
    independent_lag, has_levelled = _independent_lag(logs)
    variance = (_variance(logs, int(np.ceil(0.75 * independent_lag)), 3) + _variance(logs, independent_lag, 3)) / 2
    if independent_lag == 2:
        # A short spectrum allows no longer lag, and its own detail may already show at this one.
        variance = min(variance, _MOST_FIRST_GROWTH * _variance(logs, 1, 3))
    measured_dof = _dof_from_variance(variance, _least_dof(dof), max(dof, MOST_DOF))
    error = _LOG_VARIANCE_ERROR * np.sqrt(max(independent_lag / 4, 1) / len(logs))
    # The correlation may reach beyond the lags that were tried, which would also explain the low scatter.
    if not has_levelled and 2 < dof < measured_dof:
        measured_dof = dof
        independent_lag = max(independent_lag, len(logs) // 4)
    is_contradicted = abs(np.log(measured_dof / dof)) > max(_CONTRADICTING_Z * error, _LEAST_LOG_DIFFERENCE)
    used_dof = measured_dof if is_contradicted else dof

    # The inflation is 1 + 2 * (the sum of the correlations over positive lags), up to the first negligible one.
    lags = []
    correlations = []
    for lag in _LAGS[independent_lag > _LAGS]:
        detrended = logs - _trend(logs, _TREND_LAGS * lag + 4)
        correlation = 1 - _one_minus_correlation(detrended[lag:] - detrended[:-lag], used_dof)
        if correlation < min(error, 0.2):
            independent_lag = lag
            break
        lags.append(lag)
        correlations.append(correlation)
    by_lag = np.interp(np.arange(1, independent_lag), [*lags, independent_lag], [*correlations, 0])
    least_dof = min(used_dof, max(measured_dof * np.exp(-error), _LEAST_DOF))
    return Scatter(1 + 2 * float(by_lag.sum()), measured_dof if is_contradicted else None, least_dof)


def dof_by_width(freqs: Floats, power: Floats) -> Floats | None:
    """Estimate the degrees of freedom of a rebinned spectrum, which are in proportion to the widths of its bins.

    Return None unless the scatter clearly falls with the width. The variance of a log ordinate is about 2 / dof. The
    regression of the log of a squared difference on the log of the width therefore has the slope -1 after rebinning,
    and the slope 0 otherwise.
    """
    widths = cell_widths(freqs)
    if len(freqs) < _FEWEST_FOR_DETAIL or widths.max() < 2 * widths.min():
        return None
    logs = np.log(power)
    mean_widths = np.convolve(widths, difference_weights(3), "valid")
    regression = stats.linregress(np.log(mean_widths), np.log(squared_differences(logs, np.ones(len(logs)), 3) + TINY))
    # Neighbouring differences overlap, which makes the usual standard error too small by about a third.
    if not regression.slope < min(-0.4, -_CONTRADICTING_Z * 1.5 * regression.stderr):
        return None
    dof = widths / (robust_variance(squared_differences(logs, 2 / widths, 3)) + TINY)
    return np.clip(dof + 1, 2, MOST_DOF)  # The variance of the log is nearer to 2 / (dof - 1) than to 2 / dof.


def resolution(freqs: Floats, power: Floats) -> float:
    """Return the least gap at which the ordinates of an uneven grid are independent, or 0 if it is not oversampled.

    Low scatter does not show oversampling, since averaged ordinates scatter little too. Only correlation shows it.
    Successive third differences have the correlation -3/4 if the values are independent, and nearly 1 if they sample a
    curve finely. The grid is thinned until the third differences change sign as often as for independent values. If
    they do so from the start, or never do (because the values are simply smooth), the grid is not oversampled.
    """
    logs = np.log(power)
    first_gap = float(np.quantile(np.diff(freqs), _FIRST_GAP_QUANTILE))
    gap = first_gap
    picked = np.arange(len(freqs))
    while True:
        # Two successive third differences span four gaps, all of which must be close.
        is_close_gap = np.diff(freqs[picked]) < _CLOSE_GAPS * gap
        is_close = np.convolve(is_close_gap, np.ones(4), "valid") == 4 if len(picked) > 4 else []
        if np.sum(is_close) < _FEWEST_FOR_DETAIL // 2:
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
    if len(power) < _FEWEST_FOR_DETAIL or not scatter.dof or not _SUSPECT_DOF_RATIO * dof <= scatter.dof < MOST_DOF:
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


def _independent_lag(logs: Floats) -> tuple[int, bool]:
    """Return the first lag at which the variance of the differences has levelled off, and whether there is one.

    If there is none, or if the growth quickens again first, return the lag at which the variance grows least. At about
    that lag the spectrum's own detail takes over from the correlation as the cause of the growth.
    """
    growth = cache(lambda lag: np.prod([_variance(logs, lag, k) / _variance(logs, lag // 2, k) for k in (2, 3)]))
    lags = [int(lag) for lag in _LAGS if lag % 2 == 0]
    growths = {}
    for lag, following in pairwise(lags):
        if lag > max(len(logs) // 8, 2):
            break
        # The growth is a geometric mean over differences of orders 2 and 3 and, where it can be, over two successive
        # lags.
        is_alone = lag == 2 or 4 * following > len(logs)
        growths[lag] = growth(lag) ** 0.5 if is_alone else (growth(lag) * growth(following)) ** 0.25
        if growths[lag] < _LEVELLED_GROWTH:
            return lag, True
        if growths[lag] > _LEVELLED_GROWTH * min(growths.values()):
            break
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
    return float((sizes.mean() / _trimmed_mean_of_t(MOST_DOF)) ** 2 / special.comb(2 * order, order)) + TINY


def _trend(logs: Floats, window: int) -> Floats:
    """Smooth the logs by a running median, which ignores lines, and then a running mean, which removes its jitter."""
    window = min(window, len(logs)) // 2 * 2 + 1
    padded = np.pad(logs, window, mode="reflect", reflect_type="odd")
    return uniform_filter1d(median_filter(padded, window), window)[window:-window]


def _dof_from_variance(variance: float, least: float, most: float) -> float:
    """Return the dof, within these limits, for which `_variance` would give ``variance`` for logs of chi-squares."""

    def excess(log_dof: float) -> float:
        # These polygamma values are the second and fourth cumulants of the log of a chi-square.
        second, fourth = special.polygamma([1, 3], np.exp(log_dof) / 2)
        return float(variance - second * (1 - _TRIMMING_BIAS * fourth / second**2))

    ends = np.log([least, most])
    if excess(ends[0]) > 0 or excess(ends[1]) < 0:
        return least if excess(ends[0]) > 0 else most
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
