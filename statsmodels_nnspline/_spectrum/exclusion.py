"""Bands of frequency that the user leaves out of a fit, and the uncertainty of the curve that bridges them.

``bands`` is an array with a row (low, high) for each band. A *bridge* is the stretch that a band leaves between the
ordinates of the fit, or between the outermost one and the end of the axis. The pilot's interpolation crosses it: by a
cubic in log power, or at a constant level towards an end. The data say nothing about a bridge, so `bridge_errors` adds
to the covariance there.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base.piecewise import Piecewise
from .._splines.arrays import TINY, Floats, Mask
from .series.batches import runs

NO_BANDS: Floats = np.zeros((0, 2))

# A taper's main lobe reaches this many independent ordinates to each side, and carries a band's content that far.
MAIN_LOBE = 1.5
# A bridge is cut into this many pieces of the spline, so that its errors can vary across it.
_PIECES_PER_BRIDGE = 4
# Unseen detail is a Brownian motion in log power, with this standard deviation (about 2 dB) over the whole axis.
_UNSEEN_DETAIL = 0.5
# So many terms of that motion's Karhunen-Loeve series are used, which hold over 80% of its variance.
_TERMS = 3
# The share of a moment that lies in the end bands is summed over at least this many cells in each stretch.
_CELLS = 64
# No error of a log spectrum is taken to exceed this. An interval then already spans 50 dB.
LARGEST_LOG_ERROR = 3.0


def within(freqs: Floats, bands: Floats, margins: Floats | float = 0.0) -> Mask:
    """Mark the frequencies that lie in a band, ends included, or no further than their ``margins`` from one."""
    margins = margins + 1e-9 * np.abs(freqs)  # An ordinate on the end of a band must not depend on rounding.
    is_within = np.zeros(len(freqs), bool)
    for low, high in bands:
        is_within |= (freqs >= low - margins) & (freqs <= high + margins)
    return is_within


def cells_of(freqs: Floats, is_marked: Mask) -> Floats:
    """Return the band that each run of marked ordinates stands for. It ends halfway to the next ordinate."""
    return np.concatenate([[-np.inf], (freqs[1:] + freqs[:-1]) / 2, [np.inf]])[runs(is_marked)]


def bridges_among(nodes: Floats, bands: Floats) -> Floats:
    """Return the distinct bridges that the ``bands`` leave among the increasing ``nodes``, all on the unit axis."""
    ends = np.concatenate([[0], nodes, [1]])
    after = np.unique(np.searchsorted(nodes, bands.clip(0, 1).mean(axis=1)))
    bridges = np.column_stack([ends[after], ends[after + 1]])
    return bridges[bridges[:, 1] > bridges[:, 0]]


def end_bands(bands: Floats, freqs: Floats, low: float, high: float) -> Floats:
    """Return the bands that lie beyond the increasing ``freqs``, extended to the axis' ends ``low`` and ``high``."""
    below, above = bands[bands[:, 1] < freqs[0], 1], bands[bands[:, 0] > freqs[-1], 0]
    ends = np.array([[low, below.max(initial=low)], [above.min(initial=high), high]])
    return ends[ends[:, 1] > ends[:, 0]]


def widths_outside(edges: Floats, bridges: Floats) -> Floats:
    """Return the widths of the cells between successive ``edges``, less their overlap with the ``bridges``."""
    return np.maximum(np.diff(edges) - sum(np.diff(edges.clip(*bridge)) for bridge in bridges), 0)


def knots_in(bridges: Floats) -> Floats:
    return np.unique(np.linspace(bridges[:, 0], bridges[:, 1], _PIECES_PER_BRIDGE + 1))


def bridge_errors(log_curve: Callable[[Floats], Floats], x: Floats, bridges: Floats, origin: float) -> Floats:
    """Return a root of the covariance that the bridges add to the relative error, with a row for each ``x``.

    Each bridge has two kinds of error. One is the distance to another plausible curve: the straight line between
    its sides, or at an end of the axis the `continuation`. The other is unseen detail, a Brownian motion that is tied
    to zero wherever the bridge meets the data. Zero frequency lies at ``origin``.
    """
    columns = [np.zeros((len(x), 0))]
    for bridge in bridges:
        low, high = bridge
        inside = x.clip(*bridge)
        share = (inside - low) / (high - low)
        orders = np.arange(1.0, _TERMS + 1)
        if low > 0 and high < 1:
            other = np.interp(inside, bridge, log_curve(bridge)) - log_curve(inside)
        else:
            other = continuation(log_curve, inside, low or high, origin)
            share = share if low else 1 - share
            orders = orders - 0.5
        detail = np.sqrt(2 * (high - low)) * np.sin(np.pi * np.outer(share, orders)) / (np.pi * orders)
        columns += [np.expm1(other.clip(-LARGEST_LOG_ERROR, LARGEST_LOG_ERROR))[:, None], _UNSEEN_DETAIL * detail]
    return np.hstack(columns)


def continuation(log_curve: Callable[[Floats], Floats], x: Floats, edge: float, origin: float) -> Floats:
    """Return how far the log spectrum would move from the ``edge`` of the data to ``x``, if it went on as before.

    The curve is reflected through its point at the edge. A one-sided spectrum is reflected in log frequency, which
    continues a power law exactly.
    """
    mirrored = 2 * edge - x if origin > 0 else origin + (edge - origin) ** 2 / np.maximum(x - origin, 1e-12)
    return log_curve(np.array([edge])) - log_curve(mirrored.clip(0, 1))


def share_in_ends(density: Piecewise, lines: Floats, ends: Floats, order: float, low: float, high: float) -> float:
    """Return roughly the share of an absolute moment from ``low`` to ``high`` that comes from the `end_bands` ``ends``.

    There the curve is taken as fitted or as its `continuation`, whichever is higher. The level curve alone would make
    the low end of a red spectrum look unimportant. ``lines`` are those in the range. All is in the user's units.
    """
    axis = density.axis
    limits = np.union1d([low, high], ends.clip(low, high))
    if not np.diff(ends.clip(low, high)).any():
        return 0.0

    def log_curve(x: Floats) -> Floats:
        return np.log(np.maximum(density(axis.from_unit(x)), TINY))

    cells = np.union1d(np.linspace(limits[:-1], limits[1:], _CELLS + 1), axis.from_unit(density.breaks).clip(low, high))
    f = (cells[1:] + cells[:-1]) / 2
    masses = np.abs(f) ** order * density(f) * np.diff(cells)
    in_ends = 0.0
    for start, stop in ends:
        inside = (f > start) & (f < stop)
        edge = stop if start == axis.low else start
        rise = continuation(
            log_curve, axis.to_unit(f[inside]), (edge - axis.low) / axis.length, -axis.low / axis.length
        )
        masses[inside] *= np.exp(rise.clip(0, LARGEST_LOG_ERROR))
        in_ends += masses[inside].sum()
    return float(in_ends / (masses.sum() + np.abs(lines[:, 0]) ** order @ lines[:, 1] + TINY))
