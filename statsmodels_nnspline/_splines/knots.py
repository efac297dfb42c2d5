"""Rules that choose, refine and thin the breakpoints (the distinct knots) of a spline on [0, 1].

Breakpoints are always sorted. A *piece* is the interval between two consecutive ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .arrays import Floats, Ints

TIE_TOLERANCE = 1.1e-9  # Points that are closer than this share of the range count as ties.

# The thresholds in this file involve an irrational number, (3 - sqrt(5)) / 2, so that evenly spaced data never fall
# exactly on one, where rounding would decide the outcome.
_IRRATIONAL = 0.3819660112501051
_CROWDED_SHARE = 0.1 * _IRRATIONAL  # A knot crowds another if their gap is below this share of the local spacing.
# The least width of a piece between data points. On narrower pieces, the roughness penalty of mere rounding errors
# would be comparable to the whole cost.
_NARROWEST_PIECE = 1e-5 * _IRRATIONAL
_NEARBY_GAPS = 6  # The local spacing is judged from this many gaps on each side.

FitT = TypeVar("FitT")


def add_while_needed(
    fit: FitT, finer_breaks: Callable[[FitT], Floats | None], refit: Callable[[Floats], FitT | None], rounds: int
) -> FitT:
    """Fit again on finer breakpoints, at most ``rounds`` times, and return the last fit.

    ``finer_breaks(fit)`` returns the next breakpoints, or None if the fit has enough knots. ``refit(breaks)`` returns
    the fit on those breakpoints, or None if they were of no use.
    """
    for _ in range(rounds):
        if (breaks := finer_breaks(fit)) is None or (finer := refit(breaks)) is None:
            break
        fit = finer
    return fit


def distinct(x: Floats) -> tuple[Floats, Ints]:
    """Return one value for each group of ties in the sorted ``x``, and the index at which each group starts.

    A point is tied with the one before it if their gap is at most `TIE_TOLERANCE` times the range. Each group is
    represented by its first point, except that the last is represented by ``x[-1]``, so that the range is preserved.
    """
    firsts = np.flatnonzero(np.diff(x, prepend=-np.inf) > TIE_TOLERANCE * (x[-1] - x[0]))
    return np.append(x[firsts[:-1]], x[-1]), firsts


def subdivide(breaks: Floats, parts: Ints) -> Floats:
    """Return the breakpoints with piece ``i`` divided into ``parts[i]`` equal pieces."""
    ends = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(ends[-1] + 1), ends, breaks)


def graded(breaks: Floats) -> Floats:
    """Halve pieces until none is more than about three times as wide as a neighbour, and return the breakpoints."""
    while True:
        widths = np.diff(breaks)
        around = np.pad(widths, 1, constant_values=np.inf)
        too_wide = widths > (3 + _IRRATIONAL) * np.minimum(around[:-2], around[2:])
        if not too_wide.any():
            return breaks
        breaks = subdivide(breaks, np.where(too_wide, 2, 1))


def among(x: Floats, pieces: int) -> Floats:
    """Choose at most ``pieces + 1`` breakpoints among the sorted ``x``, which run from 0 to 1.

    The breakpoints are evenly spaced in the average of ``x`` and its scaled rank, which is a compromise between equal
    widths and equal counts. Any that crowd a neighbour are then dropped.
    """
    if len(x) > pieces + 1:
        blend = (x + np.linspace(0, 1, len(x))) / 2
        wanted = np.arange(1, pieces) / pieces - _IRRATIONAL / (2 * len(x))
        x = np.unique(np.concatenate([x[[0, -1]], x[np.searchsorted(blend, wanted)]]))
    return _drop_crowded(x)


def _drop_crowded(x: Floats) -> Floats:
    """Drop each knot whose gap to the previous one is tiny, since such a knot only worsens the conditioning.

    A gap is tiny if it is below `_NARROWEST_PIECE`, or below `_CROWDED_SHARE` of the local spacing. The local spacing
    is the least of the widest nearby gap on the left, the widest on the right, and the mean gap. A long dense stretch
    has no wide gap on its inner side, and a dense end has none on its outer side, so both keep their knots.
    """
    gaps = np.diff(x)
    widest = sliding_window_view(np.pad(gaps, _NEARBY_GAPS), _NEARBY_GAPS).max(axis=1)
    nearby = np.minimum(np.minimum(widest[: len(gaps)], widest[_NEARBY_GAPS + 1 :]), 1 / len(gaps))
    crowded = np.flatnonzero(gaps < np.maximum(_CROWDED_SHARE * nearby, _NARROWEST_PIECE))
    x = np.delete(x, np.minimum(crowded + 1, len(x) - 2))
    # The last knot must stay, so any others that are still too close to it are dropped.
    return np.append(x[: max(np.searchsorted(x, x[-1] - _NARROWEST_PIECE), 1)], x[-1])


def merged(breaks: Floats, more: Floats) -> Floats:
    """Return ``breaks`` together with those of the sorted points ``more`` that lie strictly between 0 and 1.

    A new point is left out if it crowds a breakpoint or the previous point of ``more``. The local spacing is here the
    lesser of the spacing of ``more`` and the width of the piece. If ``more`` is a single point, it is ignored.
    """
    if len(more) < 2:
        return breaks
    above = np.searchsorted(breaks, more).clip(1, len(breaks) - 1)
    nearest = np.minimum(breaks[above] - more, more - breaks[above - 1])
    local_spacing = np.minimum(np.gradient(more), breaks[above] - breaks[above - 1])
    is_apart = np.minimum(nearest, np.diff(more, prepend=-1)) > _CROWDED_SHARE * local_spacing
    return np.union1d(breaks, more[is_apart & (more > 0) & (more < 1)])


def thinned(breaks: Floats, share: float) -> Floats:
    """Drop each breakpoint that is within ``share`` of the mean spacing from the last one kept, or from 1."""
    least_gap = share / (len(breaks) - 1)
    kept = [0.0]
    for place in breaks[(breaks > least_gap) & (breaks < 1 - least_gap)].tolist():
        if place - kept[-1] > least_gap:
            kept.append(place)
    return np.append(kept, 1.0)
