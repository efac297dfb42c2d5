"""Lone values that stand far from both neighbours, while those agree with theirs."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d

from .._splines.arrays import Floats, Mask

GROSS, SUSPECT = 6.0, 4.0  # in standard deviations: to be named, and to be kept out of the choice of a stiffness

_FEWEST, _FEWEST_FOR_ENDS = 10, 30  # among fewer, a lone end is more likely a steep start
_BLOCK = 40  # steps that give the local noise
_QUANTILE = 0.8  # of their sizes: one outlier in twenty values leaves it alone
_CALM = 3.0  # the jump over the steps beside it, at least: less is a narrow peak
_MOST = 0.05  # of the values: more are a skewed noise


def lone_jumps(values: Floats, weights: Floats, threshold: float, least_deviation: float = 0.0) -> Mask:
    """``values`` are in the order of x. A jump is measured in the local noise, or in ``least_deviation`` if more."""
    if len(values) < _FEWEST:
        return np.zeros(len(values), bool)
    steps = np.diff(values) / np.sqrt((1 / weights[1:] + 1 / weights[:-1]) / 2)
    count = max(len(steps) // _BLOCK, 1)
    length, longer = divmod(len(steps), count)
    lengths = length + (np.arange(count) < longer)
    sizes = np.quantile(np.abs(steps)[(np.cumsum(lengths) - lengths)[:, None] + np.arange(length)], _QUANTILE, axis=1)
    deviations = maximum_filter1d(sizes, 3) / (np.sqrt(2) * special.ndtri((1 + _QUANTILE) / 2))
    deviations = np.pad(np.repeat(deviations, lengths), (0, 1), "edge")

    mirrored = np.r_[-steps[1::-1], steps, -steps[:-3:-1]]
    earlier, before, after, later = (mirrored[shift : shift + len(values)] for shift in range(4))
    jumps = np.minimum(np.abs(before), np.abs(after)) * (before * after < 0)
    is_lone = jumps > np.maximum(
        threshold * np.maximum(deviations, least_deviation), _CALM * np.maximum(np.abs(earlier), np.abs(later))
    )
    is_lone[[0, -1]] &= len(values) >= _FEWEST_FOR_ENDS
    return is_lone & (is_lone.sum() <= max(_MOST * len(values), 2))


def find_outliers(y: Floats, residuals: Floats, weights: Floats, threshold: float) -> Mask:
    """A steep curve hides them in ``y``, and a curve that chases them hides them in the residuals."""
    gaps = np.diff(np.unique(y))
    # Among counts that are mostly zero the local noise looks like none, so it is at least that of rounding.
    least = max(float(gaps.min()) if len(gaps) else 0.0, 1e-6 * float(np.ptp(y))) * float(np.sqrt(np.median(weights)))
    return lone_jumps(y, weights, threshold, least / 2) | lone_jumps(residuals, weights, threshold, least / 2)


def tamed(y: Floats, is_outlier: Mask) -> Floats:
    """Each outlier replaced from its neighbours."""
    places = np.arange(len(y))
    return np.interp(places, places[~is_outlier], y[~is_outlier])
