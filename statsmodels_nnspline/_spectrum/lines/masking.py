"""Removal of lines from a periodogram whose window is unknown: their ordinates are left out."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.ndimage import median_filter

from ..._splines.arrays import Floats, Mask
from .detection import Line, LineTest, Separated, ordinates_at

_WIDEST_LOBE = 20  # times the test's guard
_WIDEST_SKIRT = 200  # independent ordinates on each side: beyond that, a fall is the spectrum's own
_SKIRT_GROWTH = 1.5
_FALL_LEVEL = 0.05  # of the F test that a skirt is still falling
_FALL_RANGE = 1.5, 2.2  # a smaller fall is taken for the spectrum's slope, and a larger one never for noise


def mask_lines(power: Floats, test: LineTest, excluded: Mask | None = None) -> Separated:
    """Leave out each line with the skirt that its window spreads, and take its power from their sum."""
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
    """How many ordinates from the peak, ``outwards[0]``, hold its leakage.

    The main lobe does, down to the first null. From there the mask grows for as long as the stretch just outside it
    is clearly higher than the next one, since leakage falls with distance and noise does not.
    """
    rises = np.flatnonzero(np.diff(outwards[: _WIDEST_LOBE * test.guard]) > 0)
    lobe, available = int(rises[0]) if len(rises) else 0, _reach_of_leakage(outwards, test)
    length = max(test.guard, lobe)
    while length < available and 3 * length < min(len(outwards), _WIDEST_SKIRT * test.inflation + 1):
        stretch = max(length, round(3 * test.inflation), 2 * lobe)  # long enough to bridge the nulls between sidelobes
        near, far = np.split(outwards[length + 1 : length + 3 * stretch + 1], [stretch])
        if not len(far) or not _falls(near, far, test):
            break
        length = int(np.ceil(_SKIRT_GROWTH * length))
    return min(length, available)


def _reach_of_leakage(outwards: Floats, test: LineTest) -> int:
    """No window leaks more than the peak over the squared distance. Past that, a fall is the spectrum's own slope."""
    level = median_filter(outwards[: int(_WIDEST_SKIRT * test.inflation)], 2 * test.guard + 1, mode="nearest")
    steps = np.arange(len(level))
    too_high = np.flatnonzero((steps >= test.guard) & (level * (steps / test.inflation) ** 2 > outwards[0]))
    return int(too_high[0]) if len(too_high) else len(level) - 1


def _falls(near: Floats, far: Floats, test: LineTest) -> bool:
    dof = test.dof_of(len(near))
    return bool(near.mean() >= np.clip(special.fdtri(dof, 2 * dof, 1 - _FALL_LEVEL), *_FALL_RANGE) * far.mean())
