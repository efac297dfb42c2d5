"""Ties in a sample: the grid that it was rounded to, and piles of one value that no density can hold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._splines.arrays import Floats, Mask

_ON_GRID, _MOSTLY = 0.02, 0.95  # rounded values have gaps this close to multiples of a step, this often
_LONGEST_GAP = 50  # in steps: a longer one is near some multiple by chance
_COMMONEST = 8  # values, whose gaps give the grid of the heaps
_HEAPED = 1.5  # heaps are this many times as common as the commonest values off their grid
_FEWEST_TIES = 4  # in a heap

_TOWERING = 4  # a pile is this many times what the values beside it lead up to
_FEWEST_IN_PILE = 8  # ties in a pile
_NEIGHBOURS = 3  # distinct values on each side
_MOST_PILES, _LARGE_SHARE = 5, 0.02  # more piles than the first are heaping, unless each holds the second
_RECURRING = 5  # So many piles at about even gaps are heaps.
_MEAN_SHIFT = 0.01  # relative: the most that spreading the zeros over half a rounding step may add to the mean


class Grid(NamedTuple):
    step: float
    origin: float  # one of its points

    def cell_edges(self, edges: Floats) -> Floats:
        """The nearest places that lie halfway between its points."""
        return self.origin + self.step * (np.unique(np.floor((edges - self.origin) / self.step + 1e-6)) + 0.5)

    def holds(self, values: Floats) -> np.ndarray:
        steps = (values - self.origin) / self.step
        return np.abs(steps - np.round(steps)) < _ON_GRID


def grid_of(values: Floats, counts: Floats) -> Grid | None:
    """That of all the sorted distinct ``values``, if there are ties: without them, rounding is too fine to matter."""
    step = common_step(values) if counts.sum() > len(values) + 0.5 else 0.0
    return Grid(step, float(values[counts.argmax()])) if step else None


def common_step(values: Floats) -> float:
    """The spacing of the grid that the values lie on, or 0."""
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-13 * np.abs(values[1:])]  # the others are ties but for floating point
    for divisor in range(1, 6) if len(gaps) else ():
        multiples = gaps / gaps.min() * divisor
        near = multiples[multiples < _LONGEST_GAP]
        if len(near) >= min(3, len(gaps)) and np.mean(np.abs(near - np.round(near)) < _ON_GRID) > _MOSTLY:
            return float(near.sum() * gaps.min() / divisor / np.round(near).sum())
    return 0.0


def snapped(values: Floats, weights: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """With the values moved to the grid. One that lies halfway counts half on each side."""
    steps = (values - grid.origin) / grid.step
    below, above = np.round(steps - 1e-6), np.round(steps + 1e-6)
    is_split = below != above
    weights = np.where(is_split, weights / 2, weights)
    return grid.origin + grid.step * np.append(below, above[is_split]), np.append(weights, weights[is_split])


def heaps_of(values: Floats, counts: Floats) -> tuple[Grid, float] | None:
    """A grid that only a part of the sample was rounded to, and the count of a large heap on it."""
    commonest = np.sort(np.argsort(-counts, kind="stable")[:_COMMONEST])
    commonest = commonest[counts[commonest] >= _FEWEST_TIES]
    step = common_step(values[commonest]) if len(commonest) >= _COMMONEST - 2 else 0.0
    if not step:
        return None
    grid, among = Grid(step, float(values[counts.argmax()])), slice(commonest[0], commonest[-1] + 1)
    is_on, heap = grid.holds(values), float(np.median(counts[commonest]))
    others = counts[among][~is_on[among]] if not is_on[among].all() else counts[~is_on]
    if not len(others) or heap < _HEAPED * np.quantile(others, 0.75):
        return None
    # Heaps recur: most points of their grid have one.
    recurring = np.sum(is_on[among] & (counts[among] > max(1, heap / 10)))
    return (grid, heap) if 2 * recurring > np.ptp(values[commonest]) / step else None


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
    is_pile = (counts >= _FEWEST_IN_PILE) & (counts > _TOWERING * led_up_to + 2 * np.sqrt(counts))
    return is_pile & (counts >= _LARGE_SHARE * counts.sum()) if is_pile.sum() > _MOST_PILES else is_pile


def _recurring_heap(values: Floats, counts: Floats) -> float:
    """The count of a typical heap, if several values tower over their neighbours at about even gaps; otherwise 0."""
    is_heap = (counts[1:-1] >= _FEWEST_IN_PILE) & (counts[1:-1] > 2 * np.maximum(counts[:-2], counts[2:]))
    heaps = 1 + np.flatnonzero(is_heap)
    heaps = np.sort(heaps[np.argsort(-counts[heaps], kind="stable")[:_RECURRING]])
    if len(heaps) < _RECURRING or (gaps := np.diff(values[heaps])).max() > 2.5 * gaps.min():
        return 0.0
    return float(np.median(counts[heaps]))


def are_zeros_exact(values: Floats, weights: Floats, grid: Grid) -> bool:
    """Rounded zeros of nonnegative data can only spread upwards. If that would show in the mean, they are counts."""
    return bool(values.min() == 0 and weights[values == 0].sum() * grid.step / 4 > _MEAN_SHIFT * (weights @ values))
