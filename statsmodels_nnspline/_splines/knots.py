"""Where to put the breakpoints on [0, 1]."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .arrays import Floats, Ints

CLOSEST = 1.1e-9  # as a share of the range; closer points are ties

# Thresholds are irrational, so that evenly spaced data never sit on one and flip with rounding.
_OFF_GRID = 0.3819660112501051
_CROWDED = 0.1 * _OFF_GRID
_FINEST = 1e-5 * _OFF_GRID  # on finer pieces, the roughness of rounding errors would rival the cost
_NEARBY = 6

FitT = TypeVar("FitT")


def add_while_needed(
    fit: FitT, finer_breaks: Callable[[FitT], Floats | None], refit: Callable[[Floats], FitT | None], rounds: int
) -> FitT:
    """Fit again on finer breakpoints, at most ``rounds`` times, and return the last fit.

    ``finer_breaks`` returns None if a fit has enough knots. ``refit`` returns None if the new ones were of no use.
    """
    for _ in range(rounds):
        if (breaks := finer_breaks(fit)) is None or (finer := refit(breaks)) is None:
            break
        fit = finer
    return fit


def distinct(x: Floats) -> tuple[Floats, Ints]:
    """Sorted ``x`` without those within `CLOSEST` of the one before, and where each run starts. The ends stay."""
    firsts = np.flatnonzero(np.diff(x, prepend=-np.inf) > CLOSEST * (x[-1] - x[0]))
    return np.append(x[firsts[:-1]], x[-1]), firsts


def subdivide(breaks: Floats, parts: Ints) -> Floats:
    """The breakpoints with piece ``i`` cut into ``parts[i]`` equal pieces."""
    ends = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(ends[-1] + 1), ends, breaks)


def graded(breaks: Floats) -> Floats:
    """The breakpoints with pieces halved until none is over about three times as wide as a neighbour."""
    while True:
        widths = np.diff(breaks)
        around = np.pad(widths, 1, constant_values=np.inf)
        too_wide = widths > (3 + _OFF_GRID) * np.minimum(around[:-2], around[2:])
        if not too_wide.any():
            return breaks
        breaks = subdivide(breaks, 1 + too_wide)


def among(x: Floats, pieces: int) -> Floats:
    """At most ``pieces + 1`` of the sorted ``x``, half by rank and half by distance, and none crowding the last."""
    if len(x) > pieces + 1:
        blend = (x + np.linspace(0, 1, len(x))) / 2
        wanted = np.arange(1, pieces) / pieces - _OFF_GRID / (2 * len(x))
        x = np.unique(np.concatenate([x[[0, -1]], x[np.searchsorted(blend, wanted)]]))
    return _uncrowded(x)


def _uncrowded(x: Floats) -> Floats:
    """Drop each knot whose gap to the last is tiny beside gaps close by on both sides: it only stiffens the problem.

    A long dense stretch has no wide gap on its inner side, nor a dense end on its outer, so they keep their knots.
    """
    gaps = np.diff(x)
    widest = sliding_window_view(np.pad(gaps, _NEARBY), _NEARBY).max(axis=1)
    nearby = np.minimum(np.minimum(widest[: len(gaps)], widest[_NEARBY + 1 :]), 1 / len(gaps))
    crowded = np.flatnonzero(gaps < np.maximum(_CROWDED * nearby, _FINEST))
    x = np.delete(x, np.minimum(crowded + 1, len(x) - 2))
    return np.append(x[: max(np.searchsorted(x, x[-1] - _FINEST), 1)], x[-1])  # a cluster at the end yields to it


def merged(breaks: Floats, more: Floats) -> Floats:
    """``breaks``, and those of the sorted ``more`` that lie inside and crowd none of them."""
    if len(more) < 2:
        return breaks
    spacing, inside = np.gradient(more), (more > 0) & (more < 1)
    above = np.searchsorted(breaks, more).clip(1, len(breaks) - 1)
    nearest = np.minimum(breaks[above] - more, more - breaks[above - 1])
    room = np.minimum(spacing, breaks[above] - breaks[above - 1])
    return np.union1d(
        breaks, more[inside & (nearest > _CROWDED * room) & (np.diff(more, prepend=-1) > _CROWDED * room)]
    )


def thinned(breaks: Floats, share: float) -> Floats:
    """Without those that lie within this share of the mean spacing from the last one kept, or from the end."""
    least, kept = share / (len(breaks) - 1), [0.0]
    for place in breaks[(breaks > least) & (breaks < 1 - least)].tolist():
        if place - kept[-1] > least:
            kept.append(place)
    return np.append(kept, 1.0)
