"""Removal of lines from a periodogram whose taper is unknown, by leaving out the ordinates that hold them."""

from __future__ import annotations

import numpy as np
from scipy import signal, special
from scipy.ndimage import maximum_filter1d

from ..._splines.arrays import Floats, Mask, slice_sums
from .detection import UNTAPERED, Line, LineTest, Separated, ordinates_at

# A skirt reaches at most this many independent ordinates on each side. A fall further out belongs to the spectrum.
_WIDEST_SKIRT = 200
# A skirt has ended where the ordinates are this many times as high as leakage could make them.
_OVER_LEAKAGE = 4.0
# Hamming's taper leaks the most of those in common use: this share of the peak, over the squared distance in
# independent ordinates. A higher flank is that of a resonance, or holds sidebands.
_TAPERED_LEAKAGE = 1e-3
# Leakage is the same on both sides of a line, so one side reaches at most this many times as far as the other.
_MOST_ASYMMETRY = 2
# A stretch of a skirt stands out from the background only if noise would lift it so far with less than this chance.
_SKIRT_LEVEL = 0.05
# It must also be at least this many times as high as the background.
_LEAST_SKIRT_RATIO = 1.3
# It takes this many ordinates to bridge a null between sidelobes, or the low second sidelobe of Hamming's window.
FEWEST_IN_SIDELOBE = 3
# The main lobe of every common taper has ended this many ordinates from its peak.
_BEYOND_LOBE = 5
# By then it has fallen by at least this factor, which is 30 dB.
_LEAST_LOBE_FALL = 1e3


def mask_lines(power: Floats, test: LineTest, excluded: Mask | None = None) -> Separated:
    """Give zero weight to each line's main lobe and skirt. No line is sought where ``excluded`` is true.

    A line's area is the sum of the masked ordinates' excess over the background, and its place is the centroid of that
    excess within the main lobe. The highest peak goes first, and lower ones are judged without it.
    """
    weights = np.ones(len(power))
    remaining = power.copy()
    lines = []
    peaks, backgrounds = test.find(power, np.zeros(len(power), bool) if excluded is None else excluded)
    for index in np.argsort(-power[peaks], kind="stable"):
        peak = peaks[index]
        background = backgrounds[index]
        if not weights[peak] or not test.is_line(remaining, peak):
            continue
        low, high = _mask_ends(power, weights, peak, test)
        beyond = np.arange(1, test.reach + 1)
        span = np.arange(low, high + 1)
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


def _mask_ends(power: Floats, weights: Floats, peak: int, test: LineTest) -> tuple[int, int]:
    """Return the first and last ordinates that hold the line at ``peak``.

    No other peak or mask lies between them. The valley before either is left to the curve, which needs it in a comb.
    """
    widest = int(_WIDEST_SKIRT * test.inflation)
    sides = [power[peak::side][: np.append(weights[peak::side][:widest], 0).argmin()] for side in (-1, 1)]
    reaches = [_reach_of_leakage(outwards, test) for outwards in sides]
    furthest = _MOST_ASYMMETRY * min(reaches)
    below, above = (
        min(_skirt_length(outwards, min(reach, furthest), test), max(_valley_before_next_peak(outwards, test) - 1, 0))
        for outwards, reach in zip(sides, reaches, strict=True)
    )
    return peak - below, peak + above


def _valley_before_next_peak(outwards: Floats, test: LineTest) -> int:
    """Return the distance from a peak to the lowest ordinate before the next one, or to the end if there is none.

    A running maximum over one independent ordinate joins the sidelobes, so that they do not count as peaks.
    """
    logs = np.log(maximum_filter1d(outwards, round(test.inflation)))
    peaks = signal.find_peaks(logs, prominence=np.log(_OVER_LEAKAGE), wlen=4 * test.guard + 1)[0]
    return int(outwards[: peaks[0]].argmin()) if len(peaks) else len(outwards) - 1


def _reach_of_leakage(outwards: Floats, test: LineTest) -> float:
    """Return the distance from a peak at which the ordinates become too high to be its leakage, or infinity.

    ``outwards`` starts at the peak. Beyond its main lobe, the leakage of every taper falls at least as fast as the
    squared distance grows, so their product never rises. Where it does, the background or another peak has taken over.
    """
    products = _means_beyond(outwards * np.arange(len(outwards)) ** 2, test)[0][test.guard :]
    highest = np.minimum.accumulate(products)
    if test.inflation > UNTAPERED:
        highest = np.minimum(highest, _TAPERED_LEAKAGE * outwards[0] * test.inflation**2)
    too_high = np.flatnonzero(products > _OVER_LEAKAGE * highest)
    return test.guard + int(too_high[0]) if len(too_high) else np.inf


def _skirt_length(outwards: Floats, reach: float, test: LineTest) -> int:
    """Return how many ordinates on one side of a peak stand out from the lowest level within the ``reach``.

    They include at least the main lobe, unless ``outwards`` ends before it does.
    """
    levels, counts = _means_beyond(outwards, test)
    within = slice(test.guard, int(min(reach + 1, len(levels))))
    if not len(levels[within]):
        return min(test.guard, len(outwards) - 1)
    dof = test.dof_of(counts[within])
    ratios = np.maximum(special.chdtri(dof, _SKIRT_LEVEL) / dof, _LEAST_SKIRT_RATIO)
    return test.guard + int(np.argmax(levels[within] <= ratios * levels[within].min()))


def _means_beyond(outwards: Floats, test: LineTest) -> tuple[Floats, Floats]:
    """Return, for each distance but the last, the mean and the count of the stretch of values just beyond it.

    A stretch is half as long as its distance, and at least long enough to bridge the nulls between sidelobes.
    """
    starts = np.arange(1, len(outwards))
    stops = np.minimum(starts + np.maximum(starts // 2, max(round(test.inflation), FEWEST_IN_SIDELOBE)), len(outwards))
    return slice_sums(outwards, starts, stops) / (stops - starts), stops - starts
