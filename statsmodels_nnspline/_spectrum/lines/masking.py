"""Removal of lines from a periodogram whose taper is unknown, by leaving out the ordinates that hold them."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.ndimage import median_filter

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


def mask_lines(power: Floats, test: LineTest, excluded: Mask | None = None) -> Separated:
    """Give zero weight to each line's main lobe and skirt. No line is sought where ``excluded`` is true.

    A line's area is the sum of the masked ordinates' excess over the background, and its place is the centroid of that
    excess within the main lobe.
    """
    weights, lines = np.ones(len(power)), []
    peaks, backgrounds = test.find(power, np.zeros(len(power), bool) if excluded is None else excluded)
    for peak, background in zip(peaks, backgrounds, strict=True):
        if not weights[peak] or not test.is_line(power, peak):
            continue
        low, high = (peak + side * _skirt_length(power[peak::side], test) for side in (-1, 1))
        beyond, span = np.arange(1, test.reach + 1), np.arange(low, high + 1)
        outside = ordinates_at(power, np.r_[low - beyond, high + beyond])
        excess = (power[span] - min(background, outside.mean() if len(outside) else background)) * weights[span]
        core = np.maximum(excess, 0) * (np.abs(span - peak) <= test.guard)
        lines.append(Line(float(core @ span / core.sum()), float(max(excess.sum(), excess.max()))))
        weights[span] = 0
    return Separated(power, weights, lines)


def _skirt_length(outwards: Floats, test: LineTest) -> int:
    """Return how many ordinates on one side of a peak hold its leakage. ``outwards`` starts at the peak.

    The mask covers at least the main lobe, down to its first null. From there it grows for as long as the stretch just
    outside it is clearly higher than the next stretch, since leakage falls with distance and noise does not.
    """
    rises = np.flatnonzero(np.diff(outwards[: _WIDEST_LOBE * test.guard]) > 0)
    lobe, available = int(rises[0]) if len(rises) else 0, _reach_of_leakage(outwards, test)
    length = max(test.guard, lobe)
    while length < available and 3 * length < min(len(outwards), _WIDEST_SKIRT * test.inflation + 1):
        # A stretch must be long enough to bridge the nulls between sidelobes.
        stretch = max(length, round(3 * test.inflation), 2 * lobe)
        near, far = np.split(outwards[length + 1 : length + 3 * stretch + 1], [stretch])
        if not len(far) or not _falls(near, far, test):
            break
        length = int(np.ceil(_SKIRT_GROWTH * length))
    return min(length, available)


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
