"""From a periodogram to the ordinates that the Whittle likelihood can use, and the lines that it cannot."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._splines.arrays import Floats, Mask
from .lines.detection import UNTAPERED, Line, LineTest, Separated
from .lines.kernel import remove_leakage
from .lines.masking import mask_lines
from .lines.sinusoids import subtract_lines
from .noise import (
    POOLED_INFLATION,
    Scatter,
    cell_widths,
    dof_by_width,
    even_grid,
    is_not_power,
    measure_scatter,
    resolution,
    spaced,
)
from .tapers import SMEARED, TAPERS, TaperedSeries, blended_periodogram

FEWEST_ORDINATES = 4
_LEAKING_SHARE = 1 / 8  # If a taper leaks over this share of the band, the lines are sought under a heavier one.
_TOWER = 20  # over the ordinate beside the margin
_UNKNOWN_SMEAR = 0.75  # times the inflation: ordinates that an unknown window mixes with zero frequency and Nyquist
_LEAST_KEPT = 0.5  # of the ordinates, after unmixing: fewer cannot show that the kernel was the right one
_WIDEST_RANGE = 1e-24  # 240 dB: rounding in the transform lies not far below


@dataclass(frozen=True)
class WhittleData:
    freqs: Floats
    power: Floats
    shapes: Floats  # half the degrees of freedom, less what correlation and leakage take away
    lines: Floats  # rows of frequency and power
    scatter: Scatter
    is_doubtful: bool = False  # whether the values look like amplitudes or decibels
    adaptive_steps: tuple[str, ...] = ()
    remainder: TaperedSeries | None = None  # This is the series without its lines, if there was a series.
    taper_shares: tuple[float, ...] = ()  # These are the mean weights of the periodograms in a blend.
    dof_by_width: bool = False  # This is true if the degrees of freedom were found to grow with the spacing.
    marginal_dof: Floats | None = None  # These are each ordinate's own, where they are not the stated or measured ones.

    def scaled(self, variance: float, rate: float) -> WhittleData:
        """For a series with so many times the variance, sampled at this rate."""
        freqs, power = self.freqs * rate, self.power * (variance / rate)
        return replace(self, freqs=freqs, power=power, lines=self.lines * [rate, variance])

    def with_line(self, frequency: float, power: float) -> WhittleData:
        return replace(self, lines=np.vstack([self.lines, [frequency, power]]))


def under_lightest_taper(series: TaperedSeries, false_alarm: float) -> tuple[TaperedSeries, WhittleData]:
    """The series under the taper in which its lines are sought, and its separation.

    That is the lightest one under which most of the band is free of leakage. Lines leak nothing once subtracted.
    """
    for number, window in enumerate(TAPERS, 1):
        series = replace(series.under(window, is_symmetric=True), is_automatic=True)
        usable = from_series(series, false_alarm)
        if sum(usable.taper_shares[number + 1 :]) < _LEAKING_SHARE:
            break
    return series, usable


def from_series(series: TaperedSeries, false_alarm: float, may_taper: bool = True) -> WhittleData:
    """Frequencies are in cycles per sample. Without ``may_taper``, an automatic taper serves only to find the lines."""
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
    usable = _usable(freqs, separated, np.full(len(power), 2.0 * series.observed), Scatter(series.inflation))
    usable = replace(usable, remainder=replace(series, values=rest))
    if series.is_automatic:
        usable = _blended(usable, replace(series, values=rest), separated.weights > 0, may_taper)
    return usable.with_line(0.5, at_nyquist) if at_nyquist else usable


def _blended(tapered: WhittleData, remainder: TaperedSeries, is_kept: Mask, may_taper: bool) -> WhittleData:
    """The same lines, with the ordinates of the ``remainder`` from `blended_periodogram`."""
    blend = blended_periodogram(remainder, may_taper)
    is_kept = np.pad(is_kept, (remainder.first, len(blend.power) - len(is_kept) - remainder.first))
    is_kept[: remainder.first] = True
    # A taper mixes the lowest ordinates with the mean, and the reflection does not.
    is_kept &= np.arange(len(is_kept)) >= np.maximum(
        SMEARED * blend.inflation, remainder.length / len(remainder.values)
    )
    inflation, weights = blend.inflation[is_kept], blend.weights[:, is_kept]
    is_tapered = weights[0 if remainder.intact is None else 1].min() < 0.5
    return replace(
        tapered,
        freqs=np.flatnonzero(is_kept) / remainder.length,
        power=np.maximum(_floored(blend.power[is_kept]), tapered.power.min() / 1000),
        shapes=remainder.observed / inflation,
        scatter=Scatter(float(np.median(inflation))),
        marginal_dof=2 + 2 / 3 * weights[0],  # The reflection's weights of 1/4, 1/2 and 1/4 are worth 8/3 equal ones.
        taper_shares=tuple(weights.mean(axis=1)),
        adaptive_steps=("a taper against leakage",) if is_tapered else (),
    )


def from_ordinates(
    freqs: Floats, power: Floats, dof: Floats, false_alarm: float, fs: float | None = None, may_pool: bool = True
) -> WhittleData:
    """Zero frequency is detrended away or holds the mean, and Nyquist is halved: both are left out."""
    grid = even_grid(freqs)
    if grid:  # The last printed digit must not matter, so the frequencies go back to their grid.
        freqs = grid.freqs
    is_even, step = grid is not None, grid.step if grid else 0.0
    # Without fs, a band that starts at zero may well end at Nyquist, but need not.
    is_whole = is_even and (abs(freqs[-1] - fs / 2) < step / 4 if fs else 0 <= freqs[0] < 2.5 * step)
    kept = np.abs(freqs) > 1e-6 * np.diff(freqs).min()
    has_carrier = bool(
        freqs[0] < 0 < freqs[-1] and power[~kept].sum() > np.median(power[np.argsort(np.abs(freqs))[:9]])
    )
    kept |= has_carrier  # two-sided and not detrended, so zero is a frequency like any other
    kept[-1] &= not is_whole
    power = _floored(power, kept)
    if may_pool and not is_even and not np.ptp(dof) and (gap := resolution(freqs[kept], power[kept])):
        pooled = _oversampled(freqs[kept], power[kept], float(dof[0]), gap, false_alarm)
        return replace(pooled, adaptive_steps=("close ordinates pooled",))

    if not is_even and not np.ptp(dof) and (rebinned := dof_by_width(freqs[kept], power[kept])) is not None:
        by_width = _masked(freqs[kept], power[kept], rebinned, Scatter(1.0), false_alarm)
        return replace(by_width, dof_by_width=True, marginal_dof=2 * by_width.shapes)

    scatter, at_nyquist = _scatter(power[kept], dof), 0.0
    test = _test(scatter, dof, false_alarm)
    if false_alarm and is_whole:
        power, at_nyquist = _without_line_at_nyquist(power, replace(test, inflation=max(test.inflation, 2)), bool(fs))
    usable = None
    if false_alarm and grid and not grid.has_holes and np.all(dof == 2):
        usable = _unmixed(freqs[kept], power[kept], is_whole, false_alarm)
    if not usable:
        if is_even:  # the window smears the two that were left out into their neighbours
            margin = (min(_UNKNOWN_SMEAR * scatter.inflation, len(freqs) / 8) - 1e-3) * step
            kept &= (has_carrier | ~_is_smeared(freqs, power, margin)) & ((freqs < freqs[-1] - margin) | (not is_whole))
        usable = _masked(freqs[kept], power[kept], dof[kept], scatter, false_alarm)
    return usable.with_line(freqs[-1], at_nyquist * step) if at_nyquist else usable


def lines_left_in(usable: WhittleData, dof: float, false_alarm: float) -> Floats:
    """The frequencies of what would have passed for lines, among ordinates that were not searched for any."""
    separated = _without_lines(usable.power, np.array([dof]), usable.scatter, false_alarm)
    return _line_rows(usable.freqs, separated.lines)[:, 0]


def _line_rows(freqs: Floats, lines: list[Line]) -> Floats:
    """Convert lines from units of ordinates to rows of frequency and power."""
    (places, areas), index = np.reshape(lines, (-1, 2)).T, np.arange(len(freqs))
    return np.column_stack([np.interp(places, index, freqs), areas * np.interp(places, index, cell_widths(freqs))])


def _is_smeared(freqs: Floats, power: Floats, margin: float) -> Mask:
    """Within the margin of zero frequency, unless the power there only goes on rising as a red spectrum's does.

    Detrending leaves a dip, and a mean that was left in leaves a tower.
    """
    inside = np.abs(freqs) <= margin
    beside = power[~inside][np.abs(freqs[~inside]).argmin()]
    return inside & ((power < beside) | (power[inside].max(initial=0) > _TOWER * beside))


def _without_line_at_nyquist(power: Floats, test: LineTest, is_certain: bool) -> tuple[Floats, float]:
    """Also its area. Only an ordinate that is known to be at Nyquist is known to be halved."""
    below, lobe = power[: -test.guard], power[-test.guard :]
    if len(below) <= 8 or lobe.max() > 3 * lobe[-1] or not test.is_at_nyquist(lobe[-1] * (1 + is_certain), below):
        return power, 0.0
    level = below[-test.reach :].mean()
    return np.append(below, np.full(len(lobe), level)), float(np.maximum(lobe - level, 0).sum())


def _unmixed(freqs: Floats, power: Floats, is_whole: bool, false_alarm: float) -> WhittleData | None:
    """If this is a plain periodogram, with no taper, padding or averaging, and has strong lines."""
    first = freqs[0] / (freqs[1] - freqs[0])
    if not (first > 0 and abs(first - round(first)) < 1e-3):
        return None
    unmixed = remove_leakage(power, round(first), is_whole, LineTest(2, 1, false_alarm))
    if not unmixed or np.mean(unmixed.weights > 0) < _LEAST_KEPT:
        return None
    left = measure_scatter(unmixed.power[unmixed.weights > 0], 2)
    if (left.dof or 2) < 3 and left.inflation < UNTAPERED:
        return _usable(freqs, unmixed, np.full(len(freqs), 2.0), Scatter(1.0))
    return None


def _masked(freqs: Floats, power: Floats, dof: Floats, scatter: Scatter, false_alarm: float) -> WhittleData:
    for _ in range(2):  # a strong line's skirt distorts the first measurement
        separated = _without_lines(power, dof, scatter, false_alarm)
        again = _scatter(power[separated.weights > 0], dof) if separated.lines else None
        if not again or again.inflation > scatter.inflation:  # a skirt adds correlation: a rise comes from the cuts
            break
        scatter = again
    is_doubtful = is_not_power(power[separated.weights > 0], float(dof[0]), scatter)
    return replace(_usable(freqs, separated, dof, scatter), is_doubtful=is_doubtful)


def _oversampled(freqs: Floats, power: Floats, dof: float, gap: float, false_alarm: float) -> WhittleData:
    """An uneven grid, as from Lomb and Scargle's method by period, with one mean for each ``gap`` where it is finer."""
    firsts, widths = spaced(freqs, gap), np.gradient(freqs)
    measured = measure_scatter(power[firsts], dof)
    scatter = replace(measured, inflation=max(measured.inflation, POOLED_INFLATION))
    freqs, power = (np.add.reduceat(widths * each, firsts) / np.add.reduceat(widths, firsts) for each in (freqs, power))
    dofs = np.full(len(freqs), dof)
    return _usable(freqs, _without_lines(power, dofs, scatter, false_alarm), dofs, scatter)


def _without_lines(power: Floats, dof: Floats, scatter: Scatter, false_alarm: float) -> Separated:
    """A ``false_alarm`` rate of 0 means that no lines are sought."""
    if not false_alarm:
        return Separated(power, np.ones(len(power)), [])
    return mask_lines(power, _test(scatter, dof, false_alarm))


def _test(scatter: Scatter, dof: Floats, false_alarm: float) -> LineTest:
    return LineTest(scatter.least_dof or float(dof.min()), scatter.inflation, false_alarm)


def _scatter(power: Floats, dof: Floats) -> Scatter:
    """Ordinates that differ in dof are averages of separate groups, and taken as independent."""
    return Scatter(1.0) if np.ptp(dof) else measure_scatter(power, float(dof[0]))


def _floored(power: Floats, kept: np.ndarray | slice = slice(None)) -> Floats:
    """An exact zero would pull the likelihood down without bound; it counts as 30 dB below the lowest ordinate."""
    positive = power[kept][power[kept] > 0]
    if not len(positive):
        raise ValueError("power is zero at every frequency between 0 and Nyquist: there is no spectrum to estimate")
    return np.maximum(power, max(positive.min() / 1000, _WIDEST_RANGE * positive.max()))


def _usable(freqs: Floats, separated: Separated, dof: Floats, scatter: Scatter) -> WhittleData:
    lines, kept = _line_rows(freqs, sorted(separated.lines)), separated.weights > 0
    if kept.sum() < FEWEST_ORDINATES // 2:
        raise ValueError("too few ordinates are left beside the spectral lines: pass lines=False, or use more data")
    highest = max([separated.power.max(), *(line.area for line in separated.lines)])
    power = np.maximum(separated.power[kept], _WIDEST_RANGE * highest)
    shapes = (scatter.dof or dof) / 2 * separated.weights / scatter.inflation
    return WhittleData(freqs[kept], power, shapes[kept], lines, scatter)
