"""Bins that hold much of the data, and whose neighbours say little about where in them it lies.

A smooth curve through the counts is a fair guess inside a bin that has neighbours of similar height on both sides. A
tall bin at an end of the table, or beside a nearly empty one, could as well hide a pile on its edge or a steep rise.
The estimate is left alone there, and its intervals are widened.
"""

from __future__ import annotations

import numpy as np

from .._splines.arrays import Floats

NOTABLE = 0.3  # From this crowding on, the summary says that the bins are too coarse.

_LARGE_SHARE = 0.22  # A bin with half of this share is hardly crowded, and one with twice as much fully.
_SURPRISE = 0.35  # An end bin whose log height misses the trend by this much may well hide something.
_STEEPNESS = 0.15  # This share of the step to its neighbour counts as a miss too, since a steep trend is unsure.
_NEGLIGIBLE = 0.01


def crowded_bins(counts: Floats, edges: Floats, is_periodic: bool) -> Floats:
    """A row of the two edges and the crowding for each bin that has any. The crowding runs from 0 to 1.

    It is the share of the bin's width by which a quantile inside may lie further off than the smooth fit suggests.
    Smooth weights make it up, so that one more count never changes it much.
    """
    widths = np.diff(edges)
    heights = (counts + 1) / widths  # The extra count keeps a chance zero from passing for a cliff.
    around = np.pad(heights, 1, mode="wrap" if is_periodic else "constant")
    lower, higher = np.minimum(around[:-2], around[2:]), np.maximum(around[:-2], around[2:])
    is_large = -np.expm1(-((counts / counts.sum() / _LARGE_SHARE) ** 3))
    is_tall = (heights / np.maximum(higher, heights)) ** 4
    is_beside_a_cliff = np.maximum(1 - lower / heights, 0) ** 8
    crowding = is_large * is_tall * is_beside_a_cliff
    if len(counts) > 3 and not is_periodic:
        centres = (edges[1:] + edges[:-1]) / 2
        for end in slice(3), slice(-1, -4, -1):
            crowding[end][0] *= _is_surprising(centres[end], np.log(heights[end]))
    return np.column_stack([edges[:-1], edges[1:], crowding])[crowding > _NEGLIGIBLE]


def _is_surprising(centres: Floats, logs: Floats) -> float:
    """From 0 to 1: how far an end bin, which comes first, is from going on gently as the next two do in log height."""
    slope = (logs[1] - logs[2]) / (centres[1] - centres[2])
    miss = logs[0] - logs[1] - slope * (centres[0] - centres[1])
    return float(-np.expm1(-(((abs(miss) + _STEEPNESS * abs(logs[0] - logs[1])) / _SURPRISE) ** 3)))


def tilts(crowded: Floats, x: Floats, masses: Floats) -> Floats:
    """A column for each crowded bin: a relative change of the density at ``x`` that moves mass across the bin.

    ``masses`` are what the density gives to the increasing ``x``. The change is linear in the share of the bin that
    lies below, so it keeps the bin's count. At full crowding, one standard deviation takes the density
    to zero at one edge and doubles it at the other.
    """
    columns = np.zeros((len(x), len(crowded)))
    for column, (low, high, crowding) in zip(columns.T, crowded, strict=True):
        inside = (x >= low) & (x <= high)
        if (total := masses[inside].sum()) > 0:
            below = (np.cumsum(masses[inside]) - masses[inside] / 2) / total
            column[inside] = crowding * (1 - 2 * below)
    return columns


def moved(crowded: Floats, x: Floats, direction: int, z_score: float) -> Floats:
    """Each x in a crowded bin, moved down (-1) or up (1) by the crowding's reach, and no further than the bin's edge.

    The reach is the crowding times the bin's width for a 95% interval, and in proportion to ``z_score`` for others.
    """
    answer = x.copy()
    for low, high, crowding in crowded:
        inside = (x > low) & (x < high)
        answer[inside] = np.clip(x[inside] + direction * crowding * (high - low) * z_score / 1.96, low, high)
    return answer
