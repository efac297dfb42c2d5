"""What the scatter of a periodogram says about its degrees of freedom and the correlation of its ordinates.

Ordinates differ more the further apart they are, until they are independent. How soon that levels off gives their
correlation, and the level gives their degrees of freedom.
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

_ROUNDING = 0.3  # A frequency may miss its place on the grid by this share of a step.
_MOST_HOLES = 0.25  # At most this share of the gaps between neighbours may skip a place.

_FEWEST_ORDINATES, _MOST_ORDINATES = 32, 20_000  # fewer tell nothing, and more only cost time
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128])
_LEVELLED = 1.45  # correlation grows the variance by more as the lag doubles, and a spectrum's own detail by less
_TREND_LAGS = 10  # the spectrum's own shape is taken out over this many times the lag
_KEPT = 0.85  # of the differences, the smallest: the others may be lines and peaks
_TRIMMED_BY_TAILS = 0.04  # the share of that variance that trimming hides, per unit of the logs' excess kurtosis
_ERROR = 2.2  # of the log of a variance so measured, times the root of the number of independent ordinates
_CONTRADICTED = 2.0, 0.15  # standard errors, and a difference of logs, that overrule a stated dof
_LEAST_DOF, _MOST_DOF = 0.5, 1e4
_OVERSTATED = 5  # the factor by which overlap may inflate a stated dof that is too short to check
# The third differences of independent values change sign 77% of the time, and those of a smooth curve rarely.
_ALTERNATING = 0.65
POOLED_INFLATION = 1.5  # Means over one resolution each overlap in what they see, by about this factor.
_UNTAPERED_SKEW = -0.88  # halfway from the log of an exponential (-1.14) to that of a gamma that scatters as its root


class EvenGrid(NamedTuple):
    start: float
    step: float
    places: Ints  # These count the steps from the start.

    @property
    def freqs(self) -> Floats:
        return self.start + self.step * self.places

    @property
    def has_holes(self) -> bool:
        return bool(self.places[-1] >= len(self.places))


def even_grid(freqs: Floats) -> EvenGrid | None:
    """The grid that these increasing frequencies lie on, by least squares; None if they are uneven."""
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
    # A Fourier grid passes through zero, which matters to whatever counts ordinates from there.
    first = round(start / step)
    through_zero = float(freqs @ (first + places) / np.sum((first + places) ** 2.0))
    if np.abs(through_zero * (first + places) - freqs).max() <= 1.5 * errors.max() + 1e-9 * step:
        return EvenGrid(first * through_zero, through_zero, places)
    return EvenGrid(float(start), float(step), places)


def cell_widths(freqs: Floats) -> Floats:
    """The stretch of frequency that each ordinate stands for. A hole beside an ordinate does not widen it."""
    gaps = np.pad(np.diff(freqs), 1, mode="edge")
    return np.minimum((gaps[1:] + gaps[:-1]) / 2, 1.5 * np.minimum(gaps[1:], gaps[:-1]))


@dataclass(frozen=True)
class Scatter:
    inflation: float  # ordinates per independent one: the sum of their correlations
    dof: float | None = None  # set only where the data plainly contradict the stated value
    least_dof: float | None = None  # the lowest that they allow, for a test that must not be too eager


def measure_scatter(power: Floats, dof: float) -> Scatter:
    logs = _logs(power)
    if len(logs) < _FEWEST_ORDINATES:
        return Scatter(1.0, None, max(dof / _OVERSTATED, min(dof, 2)))

    free, has_levelled = _free_lag(logs)
    variance = (_variance(logs, int(np.ceil(0.75 * free)), 3) + _variance(logs, free, 3)) / 2
    measured, error = _dof_of(variance, max(dof, _MOST_DOF)), _ERROR * np.sqrt(max(free / 4, 1) / len(logs))
    if not has_levelled and 2 < dof < measured:  # the correlation may reach further than could be seen
        measured, free = dof, max(free, len(logs) // 4)
    is_contradicted = abs(np.log(measured / dof)) > max(_CONTRADICTED[0] * error, _CONTRADICTED[1])
    used, lags, correlations = measured if is_contradicted else dof, [], []
    for lag in _LAGS[free > _LAGS]:
        rest = logs - _trend(logs, _TREND_LAGS * lag + 4)
        correlation = 1 - _scale(rest[lag:] - rest[:-lag], used)
        if correlation < min(error, 0.2):
            free = lag
            break
        lags.append(lag)
        correlations.append(correlation)
    by_lag = np.interp(np.arange(1, free), [*lags, free], [*correlations, 0])
    least = min(used, max(measured * np.exp(-error), min(used, 2)))
    return Scatter(1 + 2 * float(by_lag.sum()), measured if is_contradicted else None, least)


def noise_of_ordinates(freqs: Floats, power: Floats, dof: Floats) -> tuple[Floats, Floats]:
    """At each ordinate: its degrees of freedom, and the number of ordinates per independent one."""
    if np.ptp(dof):  # Ordinates that differ in dof are averages of separate groups, and independent.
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
    """The degrees of freedom of a rebinned spectrum, which are in proportion to the widths of its bins.

    The answer is None unless the scatter clearly falls with the width. The variance of a log ordinate is about 2 / dof,
    so the log of a squared difference then has the slope -1 against the log of the width, and otherwise 0.
    """
    widths = cell_widths(freqs)
    if len(freqs) < _FEWEST_ORDINATES or widths.max() < 2 * widths.min():
        return None
    logs, mean_widths = np.log(power), np.convolve(widths, difference_weights(3), "valid")
    line = stats.linregress(np.log(mean_widths), np.log(squared_differences(logs, np.ones(len(logs)), 3) + TINY))
    # Neighbouring differences overlap, which makes the usual standard error too small by about a third.
    if not line.slope < min(-0.4, -_CONTRADICTED[0] * 1.5 * line.stderr):
        return None
    dof = widths / (robust_variance(squared_differences(logs, 2 / widths, 3)) + TINY)
    return np.clip(dof + 1, 2, _MOST_DOF)  # The variance of the log is nearer to 2 / (dof - 1).


def resolution(freqs: Floats, power: Floats) -> float:
    """For an uneven grid: the gap from which ordinates are independent; 0 if even the closest already are.

    Only correlation shows oversampling, since averaged ordinates scatter little too. The third differences of
    independent values have the correlation -3/4 with their neighbours, and those of a finely sampled curve nearly 1.
    The grid is thinned until they look independent. If they never do, the values are smooth and not oversampled.
    """
    logs, first = np.log(power), float(np.quantile(np.diff(freqs), 0.1))
    gap, picked = first, np.arange(len(freqs))
    while True:
        is_close = np.convolve(np.diff(freqs[picked]) < 2 * gap, np.ones(4), "valid") == 4 if len(picked) > 4 else []
        if np.sum(is_close) < _FEWEST_ORDINATES // 2:
            return 0.0
        signs = np.sign(np.diff(logs[picked], 3))
        if np.mean((signs[1:] != signs[:-1])[is_close]) > _ALTERNATING:
            return gap if gap > first else 0.0
        gap *= 1.3
        picked = spaced(freqs, gap)


def is_not_power(power: Floats, dof: float, scatter: Scatter) -> bool:
    """Whether these look like amplitudes or decibels. Both scatter less than the power that they came from.

    So does an average of unstated dof; but then the scatter turns symmetric, and under a root or a log it stays skew.
    """
    if not scatter.dof or not 2.3 * dof <= scatter.dof < _MOST_DOF:
        return False
    if dof > 2:
        return bool(3 < scatter.dof / dof < 5.5)  # a root divides the variance by 4
    logs = _logs(power)
    residuals = logs - _trend(logs, int(4 * _TREND_LAGS * scatter.inflation))
    reach = 4.5 * stats.iqr(residuals) / 1.349
    # The median of three parts, so that no one peak decides.
    skew = np.median([stats.skew(part[np.abs(part) < reach]) for part in np.array_split(residuals, 3)])
    own = -np.sqrt(2 / scatter.dof)
    return bool(skew < min(0.85 * _UNTAPERED_SKEW, own - 1.5 * np.sqrt(6 * scatter.inflation / len(logs))))


def _logs(power: Floats) -> Floats:
    return np.log(power[power > power.min()][-_MOST_ORDINATES:])  # exact zeros, raised to a floor, do not scatter


def spaced(freqs: Floats, gap: float) -> Ints:
    """The first ordinate in each stretch of this length."""
    return np.flatnonzero(np.diff(np.floor(freqs / gap), prepend=-np.inf))


def _free_lag(logs: Floats) -> tuple[int, bool]:
    """The first at which the variance has stopped growing as correlation makes it, and whether there was one.

    Failing that, the spectrum's own detail takes over from the correlation, about where the growth is least.
    """
    growth = cache(lambda lag: np.prod([_variance(logs, lag, k) / _variance(logs, lag // 2, k) for k in (2, 3)]))
    lags, growths = [int(lag) for lag in _LAGS if lag % 2 == 0], {}
    for lag, following in pairwise(lags):
        if lag > max(len(logs) // 16, 4):
            break
        growths[lag] = growth(lag) ** 0.5 if lag == 2 else (growth(lag) * growth(following)) ** 0.25
        if growths[lag] < _LEVELLED:
            return lag, True
    return min(growths, key=growths.__getitem__), False


def _variance(logs: Floats, lag: int, order: int) -> float:
    """Of the log ordinates, if they are independent at this lag: from high differences, which slopes do not reach."""
    for _ in range(order):
        logs = logs[lag:] - logs[:-lag]
    sizes = np.sort(np.abs(logs))[: max(round(_KEPT * len(logs)), 1)]
    return float((sizes.mean() / _trimmed_size(_MOST_DOF)) ** 2 / special.comb(2 * order, order)) + TINY


def _trend(logs: Floats, window: int) -> Floats:
    """A running median shrugs off lines; the mean after it takes out the median's own jitter."""
    window = min(window, len(logs)) // 2 * 2 + 1
    padded = np.pad(logs, window, mode="reflect", reflect_type="odd")
    return uniform_filter1d(median_filter(padded, window), window)[window:-window]


def _dof_of(variance: float, most: float) -> float:
    """At which the log of a chi-square shows this variance to `_variance`."""

    def excess(log_dof: float) -> float:
        second, fourth = special.polygamma([1, 3], np.exp(log_dof) / 2)
        return float(variance - second * (1 - _TRIMMED_BY_TAILS * fourth / second**2))

    ends = np.log([_LEAST_DOF, most])
    if excess(ends[0]) > 0 or excess(ends[1]) < 0:
        return _LEAST_DOF if excess(ends[0]) > 0 else most
    return float(np.exp(optimize.brentq(excess, *ends, xtol=1e-9)))


def _scale(log_ratios: Floats, dof: float) -> float:
    """One less the correlation of the pairs, if ``dof`` is right.

    For correlated chi-squares, ``sinh`` of half the log ratio is a scaled Student's t (Pitman and Morgan).
    """
    sizes = np.sort(np.abs(np.sinh(np.clip(log_ratios, -40, 40) / 2)))
    return float(dof * (sizes[: max(round(_KEPT * len(sizes)), 1)].mean() / _trimmed_size(dof)) ** 2)


@lru_cache(64)
def _trimmed_size(dof: float) -> float:
    """The mean size of the smallest `_KEPT` of Student's t."""
    return float(special.stdtrit(dof, 0.5 + _KEPT * (np.arange(100) + 0.5) / 200).mean())
