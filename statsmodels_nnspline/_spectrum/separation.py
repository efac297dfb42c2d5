"""The separation of a periodogram into spectral lines and the ordinates that Whittle's likelihood can use.

`from_series` subtracts fitted sinusoids from a series, and takes the periodogram of the remainder. `from_ordinates` has
only a periodogram. It measures the noise, and then unmixes the lines if there was no taper, or else masks them. Both
leave out the ordinates that the mean or the Nyquist frequency distorts, and down-weight correlated ordinates.
`from_trials` does for several series what `from_series` does for one.

Throughout, a ``false_alarm`` rate of 0 means that no lines are sought.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._splines.arrays import Floats, Mask
from . import exclusion
from .frequencies import cell_widths, even_grid, spaced
from .lines.across_trials import subtract_shared_lines
from .lines.detection import UNTAPERED, Line, LineTest, Separated
from .lines.kernel import remove_leakage
from .lines.masking import has_main_lobe, mask_lines
from .lines.sinusoids import subtract_lines
from .noise import MOST_DOF, Noise, Scatter, is_not_power, measure_noise, measure_scatter
from .tapers import SMEARED, TAPERS, TaperedSeries, blended_periodogram, window_of
from .trials import Average, Trials

# A periodogram needs this many ordinates besides its two ends, and half as many must be left once the lines are
# removed.
FEWEST_ORDINATES = 4
# If a taper leaks over this share of the band, the lines are sought under a heavier one.
_LEAKING_SHARE = 1 / 8
# An unknown taper mixes zero frequency into a margin of ordinates, whose width is this times the inflation.
_MARGIN_PER_INFLATION = 0.75
# The mean was left in the series if an ordinate in that margin is over this many times the nearest one outside it.
_MEAN_PEAK_RATIO = 20
# Unmixing must keep this share of the ordinates, since fewer cannot show that the Dirichlet kernel was the right one.
_LEAST_KEPT = 0.5
# Unmixed ordinates scatter a little less than raw ones, but more than an average of two, which has 4 dof.
_MOST_UNMIXED_DOF = 3.5
# Ordinates are raised to this share of the highest, or -240 dB. The rounding error of the transform lies not far below.
_LOWEST_SHARE = 1e-24


@dataclass(frozen=True)
class WhittleData:
    """The ordinates that enter Whittle's likelihood, and the lines that were separated from them."""

    freqs: Floats
    power: Floats
    shapes: Floats  # Each gamma shape is half the dof, reduced for correlation and for leakage from lines.
    lines: Floats  # Each row holds a frequency and a power.
    scatter: Scatter
    is_doubtful: bool = False  # This flag is set if the values look like amplitudes or decibels.
    adaptive_steps: tuple[str, ...] = ()
    remainder: TaperedSeries | None = None  # If there was a series, this is the series without its lines.
    taper_shares: tuple[float, ...] = ()  # Each periodogram of a `Blend` has this mean weight over the band.
    dof_by_width: bool = False  # This flag is set if the degrees of freedom were found to grow with the spacing.
    # Each ordinate taken alone has these degrees of freedom. None means that the stated or measured dof applies.
    marginal_dof: Floats | None = None
    # These lines lie in excluded bands. They were subtracted to stop their leakage, but are no part of the fit.
    excluded_lines: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    average: Average | None = None  # If there were trials, this is their average without the lines.
    is_unmixed: bool = False  # This flag is set if the Dirichlet kernel of a line was fitted to given ordinates.
    line_errors: Floats | None = None  # The standard errors of the lines are known in advance only for trials.
    # Each row holds the ends of a band whose ordinates were masked for a line, and the level that was assumed there.
    masks: Floats = field(default_factory=lambda: np.zeros((0, 3)))

    def scaled(self, variance: float, rate: float) -> WhittleData:
        """Convert from cycles per sample to the sampling ``rate``, and multiply all power by ``variance``."""
        freqs, power = self.freqs * rate, self.power * (variance / rate)
        errors = None if self.line_errors is None else self.line_errors * [rate, variance]
        return replace(self, freqs=freqs, power=power, lines=self.lines * [rate, variance], line_errors=errors)

    def without(self, bands: Floats, margins: Floats | float = 0.0) -> WhittleData:
        """Leave out the lines in the ``bands``, and the ordinates in them or within their ``margins`` of them."""
        if not len(bands):
            return self
        kept, is_excluded = ~exclusion.within(self.freqs, bands, margins), exclusion.within(self.lines[:, 0], bands)
        if kept.sum() < FEWEST_ORDINATES:
            raise ValueError(f"exclude leaves only {kept.sum()} ordinates clear of its bands: narrow them")
        return replace(
            self,
            freqs=self.freqs[kept],
            power=self.power[kept],
            shapes=self.shapes[kept],
            marginal_dof=None if self.marginal_dof is None else self.marginal_dof[kept],
            lines=self.lines[~is_excluded],
            excluded_lines=self.lines[is_excluded],
            line_errors=None if self.line_errors is None else self.line_errors[~is_excluded],
        )

    def tapered_remainder(self) -> list[tuple[Floats, Floats, int]]:
        """Return the series or the trials without their lines, as `bursts.find_bursts` takes them, or nothing."""
        if series := self.remainder:
            return [(series.values[None], series.taper, series.first * len(series.values) // series.length)]
        if not self.average:
            return []
        # This is the lightest taper that hardly leaks. The heavier it is, the more ordinates it mixes with the mean.
        number = next(n for n in range(len(TAPERS)) if sum(self.taper_shares[n + 2 :]) < _LEAKING_SHARE)
        batches = self.average.trials.batches
        return [(batch, window_of(TAPERS[number], batch.shape[1], True), number + 1) for batch in batches]

    def with_line(self, frequency: float, power: float) -> WhittleData:
        return replace(self, lines=np.vstack([self.lines, [frequency, power]]))


def under_lightest_taper(series: TaperedSeries, false_alarm: float) -> tuple[TaperedSeries, WhittleData]:
    """Choose the taper under which to seek lines. Return the series under that taper, and its separation.

    The choice is the lightest of the `TAPERS` under which most of the band is free of leakage. Leakage is judged after
    the lines have been subtracted, since they then leak nothing.
    """
    for number, window in enumerate(TAPERS, 1):
        series = replace(series.under(window, is_symmetric=True), is_automatic=True)
        usable = from_series(series, false_alarm)
        # The blend gives weight to the heavier tapers only where this one leaks.
        if sum(usable.taper_shares[number + 1 :]) < _LEAKING_SHARE:
            break
    return series, usable


def from_series(series: TaperedSeries, false_alarm: float, may_taper: bool = True) -> WhittleData:
    """Subtract the lines from a series, and return them with the ordinates of the remainder.

    Frequencies are in cycles per sample. If ``may_taper`` is false, an automatic taper serves only to find the lines.
    """
    test, nyquist_power = LineTest(2, series.inflation, false_alarm), 0.0
    # A line at Nyquist is a multiple of +1, -1, +1, ..., and has no phase to fit, so it is tested on its own.
    alternating = (-1.0) ** np.arange(len(series.values))
    amplitude = (series.taper * alternating) @ series.values / series.taper.sum()
    rest = series.values - amplitude * alternating
    height = 2 * (amplitude * series.taper.sum()) ** 2 / (series.taper @ series.taper)
    if false_alarm and test.is_at_nyquist(height, series.ordinates(rest)):
        series, nyquist_power = replace(series, values=rest), amplitude**2
    power = _floored(series.ordinates(series.values))
    separated, rest = Separated(power, np.ones(len(power)), []), series.values
    if false_alarm:
        separated, rest = subtract_lines(series, power, test)
    freqs = series.frequency(np.arange(len(power)))
    usable = _whittle_data(freqs, separated, np.full(len(power), 2.0 * series.observed), Scatter(series.inflation))
    usable = replace(usable, remainder=replace(series, values=rest))
    if series.is_automatic:
        usable = _blended(usable, replace(series, values=rest), separated.weights > 0, may_taper)
    return usable.with_line(0.5, nyquist_power) if nyquist_power else usable


def _blended(tapered: WhittleData, remainder: TaperedSeries, is_kept: Mask, may_taper: bool) -> WhittleData:
    """Keep the lines of ``tapered``, but take the ordinates from the `blended_periodogram` of the ``remainder``.

    ``is_kept`` marks those of the remainder's `TaperedSeries.ordinates` that the fit of the lines did not use up.
    """
    blend = blended_periodogram(remainder, may_taper)
    is_kept = np.pad(is_kept, (remainder.first, len(blend.power) - len(is_kept) - remainder.first))
    is_kept[: remainder.first] = True
    # A taper mixes the lowest ordinates with the mean, and the reflection does not.
    is_kept &= np.arange(len(is_kept)) >= np.maximum(
        SMEARED * blend.inflation, remainder.length / len(remainder.values)
    )
    inflation, weights = blend.inflation[is_kept], blend.weights[:, is_kept]
    # Tapering counts as an adaptive step if the lightest periodogram has under half of the weight anywhere. That is the
    # reflected one, or the first taper if the series has long gaps.
    is_tapered = weights[0 if remainder.intact is None else 1].min() < 0.5
    return replace(
        tapered,
        freqs=np.flatnonzero(is_kept) / remainder.length,
        power=np.maximum(_floored(blend.power[is_kept]), tapered.power.min() / 1000),
        shapes=remainder.observed / inflation,
        scatter=Scatter(float(np.median(inflation))),
        # A reflected ordinate averages three squares with the weights 1/4, 1/2 and 1/4, which gives it 8/3 dof.
        marginal_dof=2 + 2 / 3 * weights[0],
        taper_shares=tuple(weights.mean(axis=1)),
        adaptive_steps=("a taper against leakage",) if is_tapered else (),
    )


def from_trials(trials: Trials, bands: Floats, false_alarm: float, may_taper: bool = True) -> WhittleData:
    """Subtract the lines from the trials, and return them with the average periodogram of the remainder.

    Frequencies are in cycles per sample. The average has no ordinates near the excluded ``bands``.
    """
    lines, errors, rest = subtract_shared_lines(trials, bands, false_alarm)
    average = rest.average(bands, lines[:, 0], may_taper)
    kept = average.shapes > 0
    if kept.sum() < FEWEST_ORDINATES // 2:
        raise ValueError("too few ordinates are left beside the lines and exclude: pass lines=False, or narrower bands")
    shapes, dof, weights = average.shapes[kept], average.dof[kept], average.weights[:, kept]
    return WhittleData(
        trials.freqs[kept],
        _floored(average.power[kept]),
        shapes,
        lines,
        Scatter(float(np.median(dof / 2 / shapes))),
        adaptive_steps=("a taper against leakage",) if weights[0].min() < 0.5 else (),
        taper_shares=tuple(weights.mean(axis=1)),
        marginal_dof=(1 + weights[0] / 3) * dof,
        average=average,
        line_errors=errors,
    )


def from_ordinates(
    freqs: Floats,
    power: Floats,
    dof: Floats,
    false_alarm: float,
    fs: float | None = None,
    may_pool: bool = True,
    bands: Floats = exclusion.NO_BANDS,
) -> WhittleData:
    """Separate the lines from a given periodogram, whose frequencies are in increasing order.

    Two ordinates are left out. The one at zero frequency either holds the mean or has lost it by detrending, and the
    one at Nyquist is halved. If ``may_pool`` is true, an oversampled uneven grid is averaged down to its resolution.
    The ordinates in the ``bands`` have no say in whether lines can be unmixed.
    """
    grid = even_grid(freqs)
    # The frequencies are put back on their grid, so that their last printed digit does not matter.
    if grid:
        freqs = grid.freqs
    is_even, step = grid is not None, grid.step if grid else 0.0
    # Without fs, a band that starts near zero is assumed to end at Nyquist, although that is not certain.
    reaches_nyquist = is_even and (abs(freqs[-1] - fs / 2) < step / 4 if fs else 0 <= freqs[0] < 2.5 * step)
    kept = np.abs(freqs) > 1e-6 * np.diff(freqs).min()
    has_carrier = bool(
        freqs[0] < 0 < freqs[-1] and power[~kept].sum() > np.median(power[np.argsort(np.abs(freqs))[:9]])
    )
    # In a two-sided spectrum that was not detrended, zero is a frequency like any other.
    kept |= has_carrier
    kept[-1] &= not reaches_nyquist
    power = _floored(power, kept)
    noise = measure_noise(freqs[kept], power[kept], dof[kept], may_pool)
    if noise.is_absent and not (false_alarm and is_even and has_main_lobe(power[kept])):
        return _without_noise(freqs, power, noise.scatter)
    if noise.resolution:
        return _pooled(freqs[kept], power[kept], noise, false_alarm)
    if noise.is_rebinned:
        by_width = _masked(freqs[kept], power[kept], noise.dof, noise.scatter, false_alarm)
        return replace(by_width, dof_by_width=True, marginal_dof=2 * by_width.shapes)

    scatter, nyquist_area = noise.scatter, 0.0
    test = _line_test(scatter, dof, false_alarm)
    if false_alarm and reaches_nyquist:
        power, nyquist_area = _without_line_at_nyquist(power, replace(test, inflation=max(test.inflation, 2)), bool(fs))
    usable = None
    if false_alarm and grid and not grid.has_holes and np.all(dof == 2):
        usable = _unmixed(freqs[kept], power[kept], reaches_nyquist, false_alarm, bands)
    if not usable:
        # The taper mixes the ordinate at zero frequency into its neighbours, which are left out too.
        if is_even and not has_carrier:
            margin = (min(_MARGIN_PER_INFLATION * scatter.inflation, len(freqs) / 8) - 1e-3) * step
            kept &= ~_is_smeared(freqs, power, margin)
        usable = _masked(freqs[kept], power[kept], dof[kept], scatter, false_alarm)
    return usable.with_line(freqs[-1], nyquist_area * step) if nyquist_area else usable


def from_ordinates_outside(
    bands: Floats, freqs: Floats, power: Floats, dof: Floats, false_alarm: float, fs: float | None, may_pool: bool
) -> WhittleData:
    """Do as `from_ordinates` does, but leave out the excluded ``bands``.

    A line in a band leaks beyond it, so lines are first sought in the whole periodogram. If they can be unmixed, that
    is the separation. Otherwise the masked skirts of those in the bands are left out too, and the rest is separated
    afresh, so that the contents of the bands do not affect the measured scatter.
    """
    is_out, lines = exclusion.within(freqs, bands), np.zeros((0, 2))
    if false_alarm and len(bands):
        whole = from_ordinates(freqs, power, dof, false_alarm, fs, may_pool, bands)
        if whole.is_unmixed:
            return whole.without(bands)
        lines = whole.lines[exclusion.within(whole.lines[:, 0], bands)]
        has_line = (whole.masks[:, :1] <= lines[:, 0]) & (lines[:, 0] <= whole.masks[:, 1:2])
        is_out |= exclusion.within(freqs, whole.masks[has_line.any(axis=1), :2])
        if np.sum(~is_out) < FEWEST_ORDINATES + 2:
            raise ValueError("too few ordinates are left beside the lines and exclude: pass narrower bands")
    usable = from_ordinates(freqs[~is_out], power[~is_out], dof[~is_out], false_alarm, fs, may_pool).without(bands)
    return replace(usable, excluded_lines=np.vstack([usable.excluded_lines, lines]))


def lines_left_in(usable: WhittleData, dof: float, false_alarm: float) -> Floats:
    """Return the frequencies of the peaks that pass the test for lines, in ordinates that were not searched before."""
    separated = _without_lines(usable.power, np.array([dof]), usable.scatter, false_alarm)
    return _line_rows(usable.freqs, separated.lines)[:, 0]


def _line_rows(freqs: Floats, lines: list[Line]) -> Floats:
    """Convert lines from units of ordinates to rows of frequency and power."""
    places = np.array([line.place for line in lines])
    areas = np.array([line.area for line in lines])
    index = np.arange(len(freqs))
    return np.column_stack([np.interp(places, index, freqs), areas * np.interp(places, index, cell_widths(freqs))])


def _mask_rows(freqs: Floats, lines: list[Line]) -> Floats:
    """Return a row for each masked line: the ends of the band that its ordinates stand for, and their background."""
    widths = cell_widths(freqs)
    lows, highs = freqs - widths / 2, freqs + widths / 2
    rows = [(lows[line.masked[0]], highs[line.masked[-1]], line.background) for line in lines if line.masked]
    return np.reshape(rows, (-1, 3))


def _is_smeared(freqs: Floats, power: Floats, margin: float) -> Mask:
    """Mark the ordinates within ``margin`` of zero frequency that the series' mean has distorted.

    Detrending leaves a dip there, and a mean that was left in leaves a tall peak. Ordinates that only go on rising
    towards zero, as those of a red spectrum do, are not marked.
    """
    inside = np.abs(freqs) <= margin
    beside = power[~inside][np.abs(freqs[~inside]).argmin()]
    highest = power[inside].max(initial=0)
    # A mean is highest at zero frequency itself, whose ordinate a one-sided spectrum does not double.
    has_mean = highest > _MEAN_PEAK_RATIO * beside and 2 * power[np.abs(freqs).argmin()] >= highest
    return inside & ((power < beside) | has_mean)


def _without_line_at_nyquist(power: Floats, test: LineTest, is_halved: bool) -> tuple[Floats, float]:
    """Replace any line at the last ordinate by the background. Return the ordinates and the line's area, or 0.

    The test doubles the last ordinate only if ``is_halved``, that is, if it is known to lie at Nyquist.
    """
    below, lobe = power[: -test.guard], power[-test.guard :]
    if len(below) <= 8 or lobe.max() > 3 * lobe[-1] or not test.is_at_nyquist(lobe[-1] * (1 + is_halved), below):
        return power, 0.0
    level = below[-test.reach :].mean()
    return np.append(below, np.full(len(lobe), level)), float(np.maximum(lobe - level, 0).sum())


def _unmixed(
    freqs: Floats, power: Floats, reaches_nyquist: bool, false_alarm: float, bands: Floats
) -> WhittleData | None:
    """Remove strong lines by fitting the Dirichlet kernel, or return None if that does not apply.

    It applies to a raw periodogram, with no taper, padding or averaging. The frequencies must be Fourier frequencies,
    and the ordinates that are left outside the ``bands`` must look independent, with about 2 degrees of freedom.
    """
    first = freqs[0] / (freqs[1] - freqs[0])
    if not (first > 0 and abs(first - round(first)) < 1e-3):
        return None
    unmixed = remove_leakage(power, round(first), reaches_nyquist, LineTest(2, 1, false_alarm))
    if not unmixed or np.mean(unmixed.weights > 0) < _LEAST_KEPT:
        return None
    remaining_scatter = measure_scatter(unmixed.power[(unmixed.weights > 0) & ~exclusion.within(freqs, bands)], 2)
    if (remaining_scatter.dof or 2) < _MOST_UNMIXED_DOF and remaining_scatter.inflation < UNTAPERED:
        return replace(_whittle_data(freqs, unmixed, np.full(len(freqs), 2.0), Scatter(1.0)), is_unmixed=True)
    return None


def _masked(freqs: Floats, power: Floats, dof: Floats, scatter: Scatter, false_alarm: float) -> WhittleData:
    """Leave out the ordinates that hold lines."""
    separated = _without_lines(power, dof, scatter, false_alarm)
    is_doubtful = is_not_power(power[separated.weights > 0], float(dof[0]), scatter)
    return replace(_whittle_data(freqs, separated, dof, scatter), is_doubtful=is_doubtful)


def _without_noise(freqs: Floats, power: Floats, scatter: Scatter) -> WhittleData:
    """Keep every value of a model's spectrum, except one at zero frequency that lies far below its neighbour."""
    kept = (freqs != 0) | (_MEAN_PEAK_RATIO * power > power[np.argsort(np.abs(freqs))[1]])
    return _whittle_data(freqs, Separated(power, kept.astype(float), []), np.full(len(freqs), MOST_DOF), scatter)


def _pooled(freqs: Floats, power: Floats, noise: Noise, false_alarm: float) -> WhittleData:
    """Average an oversampled uneven grid down to its resolution, and then mask its lines.

    A Lomb-Scargle periodogram that is evenly spaced in period has such a grid.
    """
    firsts, widths = spaced(freqs, noise.resolution), np.gradient(freqs)
    freqs, power = (np.add.reduceat(widths * each, firsts) / np.add.reduceat(widths, firsts) for each in (freqs, power))
    separated = _without_lines(power, noise.dof[firsts], noise.scatter, false_alarm)
    usable = _whittle_data(freqs, separated, noise.dof[firsts], noise.scatter)
    return replace(usable, adaptive_steps=("close ordinates pooled",))


def _without_lines(power: Floats, dof: Floats, scatter: Scatter, false_alarm: float) -> Separated:
    """Mask the lines, unless ``false_alarm`` is 0."""
    if not false_alarm:
        return Separated(power, np.ones(len(power)), [])
    return mask_lines(power, _line_test(scatter, dof, false_alarm))


def _line_test(scatter: Scatter, dof: Floats, false_alarm: float) -> LineTest:
    return LineTest(scatter.least_dof or scatter.dof or float(dof.min()), scatter.inflation, false_alarm)


def _floored(power: Floats, kept: np.ndarray | slice = slice(None)) -> Floats:
    """Raise the ordinates to a floor, since at an exact zero Whittle's loss has no lower bound.

    The floor is 30 dB below the lowest positive ``kept`` ordinate, but at least `_LOWEST_SHARE` of the highest.
    """
    positive = power[kept][power[kept] > 0]
    if not len(positive):
        raise ValueError("power is zero at every frequency between 0 and Nyquist: there is no spectrum to estimate")
    return np.maximum(power, max(positive.min() / 1000, _LOWEST_SHARE * positive.max()))


def _whittle_data(freqs: Floats, separated: Separated, dof: Floats, scatter: Scatter) -> WhittleData:
    """Collect the lines and the ordinates of positive weight, with the shapes ``weight * dof / 2 / inflation``."""
    lines = sorted(separated.lines, key=lambda line: line.place)
    kept = separated.weights > 0
    if kept.sum() < FEWEST_ORDINATES // 2:
        raise ValueError("too few ordinates are left beside the spectral lines: pass lines=False, or use more data")
    highest = max([separated.power.max(), *(line.area for line in separated.lines)])
    power = np.maximum(separated.power[kept], _LOWEST_SHARE * highest)
    shapes = (scatter.dof or dof) / 2 * separated.weights / scatter.inflation
    return WhittleData(
        freqs[kept], power, shapes[kept], _line_rows(freqs, lines), scatter, masks=_mask_rows(freqs, lines)
    )
