"""Crowded bins: those that hold much of the data, and whose neighbours say little about where in the bin it lies.

A smooth curve through the counts is a fair guess inside a bin that has neighbours of similar height on both sides. A
tall bin at an end of the table, or beside a nearly empty bin, could equally hide a point mass on its edge or a steep
rise. The estimate is left alone there, but its intervals are widened.

The *crowding* of a bin runs from 0 to 1. It is the share of the bin's width by which the 95% interval of a quantile in
the bin is extended on each side.
"""

from __future__ import annotations

import numpy as np

from ..._splines.arrays import Floats

NOTABLE = 0.3  # Above this crowding, the summary says that the bins are too coarse.

# Scale for a bin's share of the data. Half of this share gives a weight near 0, and twice this share a weight near 1.
_LARGE_SHARE = 0.22
# Scale for the distance of an end bin's log height from the trend of the next two bins. An end bin that departs by this
# much may well hide something.
_LARGE_DEPARTURE = 0.35
# Share of the step in log height from an end bin to its neighbour that is added to the departure, since a steep trend
# is uncertain.
_STEP_SHARE = 0.15
_LEAST_CROWDING = 0.01  # Bins with no more crowding than this are not listed.


def crowded_bins(counts: Floats, edges: Floats, is_periodic: bool, dispersions: Floats) -> Floats:
    """Return a row of (left edge, right edge, crowding) for each crowded bin.

    The crowding is a product of weights between 0 and 1. They measure whether the bin holds a large share of the data,
    is as tall as both its neighbours, and is far taller than one of them. An end bin has a fourth weight, for its
    departure from the trend. The weights are continuous, so one more count never changes the crowding much.
    """
    widths = np.diff(edges)
    # The extra effective count keeps a bin that is empty by chance from looking like a sharp drop.
    heights = (counts + dispersions) / widths
    around = np.pad(heights, 1, mode="wrap" if is_periodic else "constant")
    lower, higher = np.minimum(around[:-2], around[2:]), np.maximum(around[:-2], around[2:])
    share_weight = -np.expm1(-((counts / counts.sum() / _LARGE_SHARE) ** 3))
    height_weight = (heights / np.maximum(higher, heights)) ** 4
    drop_weight = np.maximum(1 - lower / heights, 0) ** 8
    crowding = share_weight * height_weight * drop_weight
    if len(counts) > 3 and not is_periodic:
        centres = (edges[1:] + edges[:-1]) / 2
        for end in slice(3), slice(-1, -4, -1):
            crowding[end][0] *= _departure_weight(centres[end], np.log(heights[end]))
    return np.column_stack([edges[:-1], edges[1:], crowding])[crowding > _LEAST_CROWDING]


def _departure_weight(centres: Floats, logs: Floats) -> float:
    """Return a weight from 0 to 1 for how far an end bin departs from a gentle, log-linear trend.

    ``centres`` and ``logs`` are the centres and log heights of three bins, with the end bin first. The trend is the
    line through the other two.
    """
    slope = (logs[1] - logs[2]) / (centres[1] - centres[2])
    departure = logs[0] - logs[1] - slope * (centres[0] - centres[1])
    return float(-np.expm1(-(((abs(departure) + _STEP_SHARE * abs(logs[0] - logs[1])) / _LARGE_DEPARTURE) ** 3)))


def tilts_within_bins(crowded: Floats, x: Floats, masses: Floats) -> Floats:
    """Return a column for each crowded bin: a relative change of the density that moves mass across that bin.

    ``crowded`` holds the rows of `crowded_bins`, ``x`` increasing points, and ``masses`` the density's mass at each
    point. Inside the bin the change is ``crowding * (1 - 2 F)``, where F is the share of the bin's mass below x, so the
    bin keeps its count. Each column serves as one standard deviation of error. At full crowding, it doubles the density
    at one edge and takes it to zero at the other.
    """
    columns = np.zeros((len(x), len(crowded)))
    for column, (low, high, crowding) in zip(columns.T, crowded, strict=True):
        inside = (x >= low) & (x <= high)
        if (total := masses[inside].sum()) > 0:
            below = (np.cumsum(masses[inside]) - masses[inside] / 2) / total
            column[inside] = crowding * (1 - 2 * below)
    return columns


def moved_within_bins(crowded: Floats, x: Floats, direction: int, z_score: float, is_tapered: bool) -> Floats:
    """Move each x that lies in a crowded bin down (``direction=-1``) or up (1), but not past the bin's edge.

    For a 95% interval the distance is the crowding times the bin's width. For other levels it is in proportion to
    ``z_score``. With ``is_tapered``, it falls from that at the bin's centre to 0 at its edges, as a parabola. That
    suits edges that are quantiles: each is the place of an observation, and not a line drawn through a possible gap.
    """
    answer = x.copy()
    for low, high, crowding in crowded:
        inside = (x > low) & (x < high)
        reach = 4 * (x[inside] - low) * (high - x[inside]) / (high - low) if is_tapered else high - low
        answer[inside] = np.clip(x[inside] + direction * crowding * reach * z_score / 1.96, low, high)
    return answer
