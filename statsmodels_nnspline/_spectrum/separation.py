"""From a periodogram to the ordinates that the Whittle likelihood can use, and the lines that it cannot."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from .._splines.arrays import Floats
from .lines.detection import LineTest, Separated
from .lines.kernel import remove_leakage
from .lines.masking import mask_lines
from .lines.sinusoids import subtract_lines
from .scatter import Scatter, measure_scatter
from .tapers import TaperedSeries, leaks

FEWEST_ORDINATES = 4
_WINDOWS = ("tukey", 0.2), "hann", ("kaiser", 14)  # each keeps about half the information of the one before
_UNTAPERED = 1.6  # an inflation below a Hann window's 1.94, by about the error of measuring it
_SMEARED = 0.75  # times the inflation: ordinates that an unknown window mixes with zero frequency and Nyquist
_WIDEST_RANGE = 1e-24  # 240 dB: rounding in the transform lies not far below


@dataclass(frozen=True)
class Usable:
    freqs: Floats
    power: Floats
    shapes: Floats  # half the degrees of freedom, less what correlation and leakage take away
    lines: Floats  # rows of frequency and power
    scatter: Scatter

    def scaled(self, variance: float, rate: float) -> Usable:
        """For a series with so many times the variance, sampled at this rate."""
        freqs, power = self.freqs * rate, self.power * (variance / rate)
        return replace(self, freqs=freqs, power=power, lines=self.lines * [rate, variance])

    def with_line(self, frequency: float, power: float) -> Usable:
        return replace(self, lines=np.vstack([self.lines, [frequency, power]]))


def from_series(series: TaperedSeries, false_alarm: float) -> Usable:
    """Frequencies are in cycles per sample."""
    return _separate(series, false_alarm)[0]


def under_lightest_taper(series: TaperedSeries, false_alarm: float) -> tuple[TaperedSeries, Usable | None]:
    """The series under the first of `_WINDOWS` that does not leak, and its separation if deciding took one.

    Steep spectra need a heavy taper. Lines do not, since they are subtracted.
    """
    tapers = (signal.get_window(window, len(series.values)) for window in _WINDOWS)
    series = replace(series, taper=next(tapers))
    for heavier in tapers:
        if not leaks(series.values, series.taper, heavier):
            break
        usable, rest = _separate(series, false_alarm)
        if not leaks(rest, series.taper, heavier):
            return series, usable
        series = replace(series, taper=heavier)
    return series, None


def _separate(series: TaperedSeries, false_alarm: float) -> tuple[Usable, Floats]:
    """Also the series without its lines."""
    test, at_nyquist = LineTest(2, series.inflation, false_alarm), 0.0
    alternating = (-1.0) ** np.arange(len(series.values))
    amplitude = (series.taper * alternating) @ series.values / series.taper.sum()
    rest = series.values - amplitude * alternating
    height = 2 * (amplitude * series.taper.sum()) ** 2 / (series.taper @ series.taper)
    if false_alarm and test.is_at_nyquist(height, series.ordinates(rest)):
        series, at_nyquist = replace(series, values=rest), amplitude**2
    power = _floored(series.ordinates(series.values))
    separated, rest = Separated(power, np.ones(len(power)), []), series.values
    if false_alarm:
        separated, rest = subtract_lines(series, power, test)
    freqs = series.frequency(np.arange(len(power)))
    usable = _usable(freqs, separated, np.full(len(power), 2.0), Scatter(series.inflation))
    return usable.with_line(0.5, at_nyquist) if at_nyquist else usable, rest


def from_ordinates(freqs: Floats, power: Floats, dof: Floats, false_alarm: float) -> Usable:
    test = LineTest(float(dof.min()), 2, false_alarm)  # as wide as under a Hann window
    below, lobe = power[: -test.guard], power[-test.guard :]
    if (
        false_alarm
        and _spacing(freqs)[1]
        and len(below) > 8
        and lobe.max() <= 3 * lobe[-1]
        and test.is_at_nyquist(2 * lobe[-1], below)
    ):
        level = below[-10:].mean()
        usable = _ordinates_below_nyquist(freqs, np.append(below, np.full(len(lobe), level)), dof, false_alarm)
        return usable.with_line(freqs[-1], float(np.maximum(lobe - level, 0).sum() * (freqs[-1] - freqs[-2])))
    return _ordinates_below_nyquist(freqs, power, dof, false_alarm)


def _spacing(freqs: Floats) -> tuple[bool, bool]:
    """Whether the frequencies are evenly spaced, and whether they also seem to run from zero to Nyquist."""
    steps = np.diff(freqs)
    is_even = bool(np.ptp(steps) < 1e-3 * steps.mean())
    return is_even, is_even and bool(0 <= freqs[0] < 2.5 * steps.mean())


def _ordinates_below_nyquist(freqs: Floats, power: Floats, dof: Floats, false_alarm: float) -> Usable:
    """Zero frequency is detrended away or holds the mean, and Nyquist is halved: both are left out."""
    spacing, (is_even, is_whole) = np.diff(freqs), _spacing(freqs)
    kept = np.abs(freqs) > 1e-6 * spacing.min()
    kept[-1] &= not is_whole
    power = _floored(power, kept)
    first = freqs[kept][0] / spacing.mean()
    if false_alarm and is_even and first > 0 and abs(first - round(first)) < 1e-3 and np.all(dof == 2):
        unmixed = remove_leakage(power[kept], round(first), is_whole, LineTest(2, 1, false_alarm))
        left = unmixed and measure_scatter(unmixed.power[unmixed.weights > 0], 2)
        if unmixed and left and not left.dof and left.inflation < _UNTAPERED:  # no taper, padding or averaging
            return _usable(freqs[kept], unmixed, dof[kept], Scatter(1.0))

    scatter = _scatter(power[kept], dof)
    if is_even:  # the window smears those two into their neighbours
        margin = (min(_SMEARED * scatter.inflation, len(freqs) / 8) - 1e-3) * spacing.mean()
        kept &= (np.abs(freqs) > margin) & ((freqs < freqs[-1] - margin) | (not is_whole))
    freqs, power, dof = freqs[kept], power[kept], dof[kept]
    separated = Separated(power, np.ones(len(power)), [])
    for _ in range(2 if false_alarm else 0):  # a strong line's skirt distorts the first measurement
        separated = mask_lines(power, LineTest(scatter.dof or float(dof.min()), scatter.inflation, false_alarm))
        if not separated.lines:
            break
        scatter = _scatter(power[separated.weights > 0], dof)
    return _usable(freqs, separated, dof, scatter)


def _scatter(power: Floats, dof: Floats) -> Scatter:
    """Ordinates that differ in dof are averages of separate groups, and taken as independent."""
    return Scatter(1.0) if np.ptp(dof) else measure_scatter(power, float(dof[0]))


def _floored(power: Floats, kept: np.ndarray | slice = slice(None)) -> Floats:
    """An exact zero would pull the likelihood down without bound; it counts as 30 dB below the lowest ordinate."""
    positive = power[kept][power[kept] > 0]
    if not len(positive):
        raise ValueError("power is zero at every frequency between 0 and Nyquist: there is no spectrum to estimate")
    return np.maximum(power, max(positive.min() / 1000, _WIDEST_RANGE * positive.max()))


def _usable(freqs: Floats, separated: Separated, dof: Floats, scatter: Scatter) -> Usable:
    places, areas = np.reshape(sorted(separated.lines), (-1, 2)).T
    index, kept = np.arange(len(freqs)), separated.weights > 0
    lines = np.column_stack([np.interp(places, index, freqs), areas * np.interp(places, index, np.gradient(freqs))])
    if kept.sum() < FEWEST_ORDINATES // 2:
        raise ValueError("too few ordinates are left beside the spectral lines: pass lines=False, or use more data")
    power = np.maximum(separated.power[kept], _WIDEST_RANGE * max(separated.power.max(), areas.max(initial=0)))
    shapes = (scatter.dof or dof) / 2 * separated.weights / scatter.inflation
    return Usable(freqs[kept], power, shapes[kept], lines, scatter)
