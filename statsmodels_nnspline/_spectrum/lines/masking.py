"""Removal of lines from a periodogram whose taper is unknown, by leaving out the ordinates that hold them."""

from __future__ import annotations

import numpy as np
from scipy import signal, special
from scipy.ndimage import maximum_filter1d, median_filter

from ..._splines.arrays import Floats, Mask
from .detection import Line, LineTest, Separated, ordinates_at

# The end of the main lobe is sought within this multiple of `LineTest.guard`.
_WIDEST_LOBE = 20
# A skirt reaches at most this many independent ordinates on each side. A fall further out belongs to the spectrum.
_WIDEST_SKIRT = 200
# The mask grows by this factor at each step.
_SKIRT_GROWTH = 1.5
# The F test of whether a skirt is still falling has this significance level.
_FALL_LEVEL = 0.05
# The critical ratio of that test is kept within this range. A smaller fall is always put down to the slope of the
# spectrum, and a larger one is never put down to noise.
_FALL_RANGE = 1.5, 2.2
# An ordinate belongs to another peak if noise would lift it so far above a line's skirt with less than this chance.
_RISE_LEVEL = 1e-3
# A running maximum needs this many ordinates to bridge a null, or the low second sidelobe of Hamming's window.
_FEWEST_IN_SIDELOBE = 3
# The main lobe of every common taper has ended this many ordinates from its peak.
_BEYOND_LOBE = 5
# By then it has fallen by at least this factor, which is 30 dB.
_LEAST_LOBE_FALL = 1e3


def mask_lines(power: Floats, test: LineTest, excluded: Mask | None = None) -> Separated:
    """Give zero weight to each line's main lobe and skirt. No line is sought where ``excluded`` is true.

    A line's area is the sum of the masked ordinates' excess over the background, and its place is the centroid of that
    excess within the main lobe. The highest peak goes first, and lower ones are judged without it.
    """
    weights, remaining, lines = np.ones(len(power)), power.copy(), []
    peaks, backgrounds = test.find(power, np.zeros(len(power), bool) if excluded is None else excluded)
    for index in np.argsort(-power[peaks], kind="stable"):
        peak, background = peaks[index], backgrounds[index]
        if not weights[peak] or not test.is_line(remaining, peak):
            continue
        low, high = (peak + side * _skirt_length(power[peak::side], weights[peak::side], test) for side in (-1, 1))
        beyond, span = np.arange(1, test.reach + 1), np.arange(low, high + 1)
        outside = ordinates_at(remaining, np.r_[low - beyond, high + beyond])
        background = min(background, outside.mean() if len(outside) else background)
        excess = power[span] - background
        core = np.maximum(excess, 0) * (np.abs(span - peak) <= test.guard)
        lines.append(Line(float(core @ span / core.sum()), float(excess.sum()), range(low, high + 1), background))
        weights[span] = 0
        remaining[span] = np.minimum(power[span], background)
    return Separated(power, weights, lines)


def has_main_lobe(power: Floats) -> bool:
    """Whether some peak falls faster than a resonance can, so that it must be a tone under a taper.

    However sharp a resonance is, its flanks fall only as the squared distance. So the ordinates that lie
    `_BEYOND_LOBE` places from its highest are within about 15 dB of its second highest.
    """
    peaks = signal.find_peaks(power)[0]
    second_highest = np.maximum(power[peaks - 1], power[peaks + 1])
    below, above = (power.take(peaks + side * _BEYOND_LOBE, mode="clip") for side in (-1, 1))
    return bool(np.any(second_highest > _LEAST_LOBE_FALL * np.maximum(below, above)))


def falling_envelope(outwards: Floats, inflation: float) -> Floats:
    """Return the highest that leakage can be at each of the ordinates ``outwards``, which start at a line's peak.

    Leakage falls with distance, apart from the nulls between its sidelobes. So it is nowhere higher than the ordinates
    were at their lowest on the way out, once a running maximum has bridged the nulls.
    """
    window = max(round(inflation), _FEWEST_IN_SIDELOBE)
    return np.minimum.accumulate(maximum_filter1d(outwards, window, origin=(window - 1) // 2, mode="nearest"))


def _skirt_length(outwards: Floats, weights: Floats, test: LineTest) -> int:
    """Return how many ordinates on one side of a peak hold its leakage. ``outwards`` starts at the peak.

    The mask covers at least the main lobe, down to its first null. From there it grows for as long as the stretch just
    outside it is clearly higher than the next stretch, since leakage falls with distance and noise does not. It
    never reaches another peak, or an ordinate whose weight another mask has taken.
    """
    outwards = outwards[: _end_of_slope(outwards, weights, test) + 1]
    rises = np.flatnonzero(np.diff(outwards[: _WIDEST_LOBE * test.guard]) > 0)
    lobe, available = int(rises[0]) if len(rises) else 0, _reach_of_leakage(outwards, test)
    length = max(test.guard, lobe)
    while length < available and 3 * length <= _WIDEST_SKIRT * test.inflation:
        # A stretch should be long enough to bridge the nulls between sidelobes.
        stretch = max(length, round(3 * test.inflation), 2 * lobe)
        outside = outwards[length + 1 : length + 3 * stretch + 1]
        near, far = np.split(outside, [len(outside) // 3])
        if len(near) < test.inflation or not _falls(near, far, test):
            break
        length = int(np.ceil(_SKIRT_GROWTH * length))
    return min(length, available)


def _end_of_slope(outwards: Floats, weights: Floats, test: LineTest) -> int:
    """Return the distance from a peak to the valley before the next one, or to the last ordinate before a mask."""
    count = int(3 * _WIDEST_SKIRT * test.inflation)
    outwards = outwards[: np.append(weights[:count], 0).argmin()]
    tolerance = max(special.chdtri(test.dof, _RISE_LEVEL) / test.dof, _FALL_RANGE[1])
    rises = np.flatnonzero(outwards > tolerance * falling_envelope(outwards, test.inflation))
    end = rises[0] if len(rises) else len(outwards) - 1
    while len(rises) and outwards[end - 1] < outwards[end]:
        end -= 1
    return int(end)


def _reach_of_leakage(outwards: Floats, test: LineTest) -> int:
    """Return the distance, in ordinates, from which the level is too high to be leakage from the peak.

    No taper leaks more than the peak divided by the squared distance in independent ordinates. Where the level is
    higher than that, any fall is the slope of the spectrum itself.
    """
    level = median_filter(outwards[: int(_WIDEST_SKIRT * test.inflation)], 2 * test.guard + 1, mode="nearest")
    steps = np.arange(len(level))
    too_high = np.flatnonzero((steps >= test.guard) & (level * (steps / test.inflation) ** 2 > outwards[0]))
    return int(too_high[0]) if len(too_high) else len(level) - 1


def _falls(near: Floats, far: Floats, test: LineTest) -> bool:
    """Whether the mean of the ``near`` ordinates clearly exceeds that of the ``far`` ones, by an F test."""
    dof = test.dof_of(len(near))
    return bool(near.mean() >= np.clip(special.fdtri(dof, 2 * dof, 1 - _FALL_LEVEL), *_FALL_RANGE) * far.mean())
