"""The separation of a given periodogram into spectral lines and the ordinates that Whittle's likelihood can use.

The noise is measured first. The lines are then unmixed if there was no taper, and otherwise masked. The ordinates that
the mean or the Nyquist frequency distorts are left out, and correlated ordinates count for less.

Throughout, a ``false_alarm`` rate of 0 means that no lines are sought.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._splines.arrays import Floats, Mask
from .. import exclusion
from ..lines.detection import UNTAPERED, Line, LineTest, Separated
from ..lines.kernel import remove_leakage
from ..lines.masking import has_main_lobe, mask_lines
from ..whittle import FEWEST_ORDINATES, WhittleData, floored, require_ordinates
from .frequencies import cell_widths, even_grid, spaced
from .noise import MOST_DOF, Noise, Scatter, is_not_power, measure_noise, measure_scatter

# An unknown taper mixes zero frequency into a margin of ordinates, whose width is this times the inflation.
_MARGIN_PER_INFLATION = 0.75
# The mean was left in the series if an ordinate in that margin is over this many times the nearest one outside it.
_MEAN_PEAK_RATIO = 20
# Unmixing must keep this share of the ordinates, since fewer cannot show that the Dirichlet kernel was the right one.
_LEAST_KEPT = 0.5
# Unmixed ordinates scatter a little less than raw ones, but more than an average of two, which has 4 dof.
_MOST_UNMIXED_DOF = 3.5


def from_ordinates(
    freqs: Floats,
    power: Floats,
    dof: Floats,
    false_alarm: float,
    fs: float | None = None,
    bands: Floats = exclusion.NO_BANDS,
) -> WhittleData:
    """Separate the lines from a given periodogram, whose frequencies are in increasing order.

    Two ordinates are left out. The one at zero frequency either holds the mean or has lost it by detrending, and the
    one at Nyquist is halved. An oversampled uneven grid is averaged down to its resolution.
    The ordinates in the ``bands`` have no say in whether lines can be unmixed.
    """
    grid = even_grid(freqs)
    # The frequencies are put back on their grid, so that their last printed digit does not matter.
    if grid:
        freqs = grid.freqs
    is_even = grid is not None
    step = grid.step if grid else 0.0
    # Without fs, a band that starts near zero is assumed to end at Nyquist, although that is not certain.
    reaches_nyquist = is_even and (abs(freqs[-1] - fs / 2) < step / 4 if fs else 0 <= freqs[0] < 2.5 * step)
    kept = np.abs(freqs) > 1e-6 * np.diff(freqs).min()
    has_carrier = bool(
        freqs[0] < 0 < freqs[-1] and power[~kept].sum() > np.median(power[np.argsort(np.abs(freqs))[:9]])
    )
    # In a two-sided spectrum that was not detrended, zero is a frequency like any other.
    kept |= has_carrier
    kept[-1] &= not reaches_nyquist
    power = floored(power, kept)
    noise = measure_noise(freqs[kept], power[kept], dof[kept])
    if noise.is_absent and not (false_alarm and is_even and has_main_lobe(power[kept])):
        return _without_noise(freqs, power, noise.scatter)
    if noise.resolution:
        return _pooled(freqs[kept], power[kept], noise, false_alarm)
    if noise.is_rebinned:
        by_width = _masked(freqs[kept], power[kept], noise.dof, noise.scatter, false_alarm)
        return replace(by_width, dof_by_width=True, marginal_dof=2 * by_width.shapes)

    scatter = noise.scatter
    nyquist_area = 0.0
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
    return (
        replace(usable, lines=np.vstack([usable.lines, [freqs[-1], nyquist_area * step]])) if nyquist_area else usable
    )


def separate(
    bands: Floats, freqs: Floats, power: Floats, dof: Floats, false_alarm: float, fs: float | None
) -> WhittleData:
    """Do as `from_ordinates` does, but leave out the excluded ``bands``.

    A line in a band leaks beyond it, so lines are first sought in the whole periodogram. If they can be unmixed, that
    is the separation. Otherwise the masked skirts of those in the bands are left out too, and the rest is separated
    afresh, so that the contents of the bands do not affect the measured scatter.
    """
    is_out = exclusion.within(freqs, bands)
    lines = np.zeros((0, 2))
    if false_alarm and len(bands):
        whole = from_ordinates(freqs, power, dof, false_alarm, fs, bands)
        if whole.is_unmixed:
            return whole.without(bands)
        lines = whole.lines[exclusion.within(whole.lines[:, 0], bands)]
        has_line = (whole.masks[:, :1] <= lines[:, 0]) & (lines[:, 0] <= whole.masks[:, 1:2])
        is_out |= exclusion.within(freqs, whole.masks[has_line.any(axis=1), :2])
        if np.sum(~is_out) < FEWEST_ORDINATES + 2:
            raise ValueError("too few ordinates are left beside the lines and exclude: pass narrower bands")
    usable = from_ordinates(freqs[~is_out], power[~is_out], dof[~is_out], false_alarm, fs).without(bands)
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
    below = power[: -test.guard]
    lobe = power[-test.guard :]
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
    firsts = spaced(freqs, noise.resolution)
    widths = np.gradient(freqs)
    freqs, power = (np.add.reduceat(widths * each, firsts) / np.add.reduceat(widths, firsts) for each in (freqs, power))
    separated = _without_lines(power, noise.dof[firsts], noise.scatter, false_alarm)
    return _whittle_data(freqs, separated, noise.dof[firsts], noise.scatter)


def _without_lines(power: Floats, dof: Floats, scatter: Scatter, false_alarm: float) -> Separated:
    """Mask the lines, unless ``false_alarm`` is 0."""
    if not false_alarm:
        return Separated(power, np.ones(len(power)), [])
    return mask_lines(power, _line_test(scatter, dof, false_alarm))


def _line_test(scatter: Scatter, dof: Floats, false_alarm: float) -> LineTest:
    return LineTest(scatter.least_dof or scatter.dof or float(dof.min()), scatter.inflation, false_alarm)


def _whittle_data(freqs: Floats, separated: Separated, dof: Floats, scatter: Scatter) -> WhittleData:
    """Collect the lines and the ordinates of positive weight, with the shapes ``weight * dof / 2 / inflation``."""
    lines = sorted(separated.lines, key=lambda line: line.place)
    kept = separated.weights > 0
    require_ordinates(kept.sum())
    power = floored(separated.power, kept, max((line.area for line in lines), default=0.0))[kept]
    shapes = (scatter.dof or dof) / 2 * separated.weights / scatter.inflation
    return WhittleData(
        freqs[kept], power, shapes[kept], _line_rows(freqs, lines), scatter, masks=_mask_rows(freqs, lines)
    )
