"""Piles of one value in a sample, such as its zeros, which no density can hold."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._splines.arrays import Floats, Mask
from .rounding import Grid

_TOWERING = 4  # a pile is this many times what the values beside it lead up to
_FEWEST = 8  # ties in a pile
_NEIGHBOURS = 3  # distinct values on each side
_MOST_PILES, _LARGE_SHARE = 5, 0.02  # more piles than the first are heaping, unless each holds the second
_RECURRING = 5  # So many piles at about even gaps are heaps.
_MEAN_SHIFT = 0.01  # relative: the most that spreading the zeros over half a rounding step may add to the mean


def piles(values: Floats, counts: Floats, heap: float = 0.0) -> Mask:
    """Among sorted distinct values; a pile must also tower over a ``heap``. In doubt, a value stays in the density."""
    if len(values) < 2:
        return np.zeros(len(values), bool)
    around = sliding_window_view(np.pad(counts, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    led_up_to = np.full(len(values), max(heap, _recurring_heap(values, counts)))
    for outwards in around[:, _NEIGHBOURS + 1 :], around[:, _NEIGHBOURS - 1 :: -1]:
        # The top of a coarsely rounded peak towers too, but its flanks rise to it.
        rise = np.where(outwards[:, 1] > 0, outwards[:, 0] / np.maximum(outwards[:, 1], 1), np.inf)
        flank = np.where(outwards[:, 0] > 1, outwards[:, 0] * rise, 0)
        led_up_to = np.maximum(led_up_to, np.maximum(outwards.max(axis=1), flank))
    led_up_to[0] /= 1 + (values[0] == 0)  # rounded zeros of nonnegative data stand for half a step
    is_pile = (counts >= _FEWEST) & (counts > _TOWERING * led_up_to + 2 * np.sqrt(counts))
    return is_pile & (counts >= _LARGE_SHARE * counts.sum()) if is_pile.sum() > _MOST_PILES else is_pile


def _recurring_heap(values: Floats, counts: Floats) -> float:
    """The count of a typical heap, if several values tower over their neighbours at about even gaps; otherwise 0."""
    is_heap = (counts[1:-1] >= _FEWEST) & (counts[1:-1] > 2 * np.maximum(counts[:-2], counts[2:]))
    heaps = 1 + np.flatnonzero(is_heap)
    heaps = np.sort(heaps[np.argsort(-counts[heaps], kind="stable")[:_RECURRING]])
    if len(heaps) < _RECURRING or (gaps := np.diff(values[heaps])).max() > 2.5 * gaps.min():
        return 0.0
    return float(np.median(counts[heaps]))


def are_zeros_exact(values: Floats, weights: Floats, grid: Grid) -> bool:
    """Rounded zeros of nonnegative data can only spread upwards. If that would show in the mean, they are counts."""
    return bool(values.min() == 0 and weights[values == 0].sum() * grid.step / 4 > _MEAN_SHIFT * (weights @ values))
