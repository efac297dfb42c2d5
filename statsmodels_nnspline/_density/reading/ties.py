"""Explanations for the ties in a sample: rounding, heaping and piles.

A sample is *rounded* if all its values lie on one grid. It has *heaps* if only a part of it was rounded, as with ages
that end in 0 or 5. A *pile* is a single value that is too common for any density to explain, and it becomes an atom.

Unless a docstring says otherwise, ``values`` are sorted and distinct, and ``counts`` says how often each occurs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._splines.arrays import Floats, Mask

_GRID_TOLERANCE = 0.02  # A value or a gap fits a grid if it is within this many steps of a whole number of steps.
_SHARE_ON_GRID = 0.95  # Values count as rounded if over this share of their gaps fit the grid.
_LONGEST_GAP = 50  # Gaps of this many steps or more are ignored, since they are near some multiple by chance.

# Values that were rounded twice, such as months that are stored as whole days, lie within this many steps of a grid.
NEARLY_ON_GRID = 0.1
_FEWEST_NEARLY_ON_GRID = 6  # Fewer values than this could lie so near to a grid by chance.

_COMMONEST = 8  # The grid of the heaps is found from the gaps between this many of the commonest values.
_HEAP_RATIO = 1.5  # A typical heap is at least this multiple of the upper quartile of the counts off the heaps' grid.
_FEWEST_IN_HEAP = 4  # A heap has at least this many ties.

_PILE_RATIO = 4  # A pile holds over this many times the count that its neighbours would predict.
_FEWEST_IN_PILE = 8  # A pile has at least this many ties.
_NEIGHBOURS = 3  # A pile is compared with this many distinct values on each side.
_MOST_PILES = 5  # If there are more piles than this, they are taken for heaps, apart from the large ones.
_LARGE_SHARE = 0.02  # A large pile holds at least this share of the sample.
_RECURRING_HEAPS = 5  # This many piles at about even gaps are taken for heaps.
_LARGEST_MEAN_SHIFT = 0.01  # Spreading the zeros over half a rounding step may raise the mean by this share at most.


class Grid(NamedTuple):
    """The points ``origin + k * step``, for whole k. The *cell* of a point is the interval that rounds to it."""

    step: float
    origin: float

    def cell_edges(self, edges: Floats) -> Floats:
        """Move each edge to the nearest place halfway between two grid points, and drop the duplicates."""
        return self.origin + self.step * (np.unique(np.floor((edges - self.origin) / self.step + 1e-6)) + 0.5)

    def holds(self, values: Floats) -> np.ndarray:
        """Return a mask of the values that lie on the grid, to within `_GRID_TOLERANCE`."""
        steps = (values - self.origin) / self.step
        return np.abs(steps - np.round(steps)) < _GRID_TOLERANCE


def grid_of(values: Floats, counts: Floats) -> Grid | None:
    """Return the grid that the values were rounded to, or None.

    A sample without ties gets None, since any rounding is then too fine to matter.
    """
    step = common_step(values) if counts.sum() > len(values) + 0.5 else 0.0
    return Grid(step, float(values[counts.argmax()])) if step else None


def nearly_even_grid(values: Floats, counts: Floats) -> Grid | None:
    """Return the grid that tied values nearly lie on, with the median gap as its rough step, or None.

    The grid is the least-squares line through the values against their numbers of steps.
    """
    if len(values) < _FEWEST_NEARLY_ON_GRID or counts.sum() < 2 * len(values):
        return None
    gaps = np.diff(values)
    rough_step = gaps[np.round(gaps / np.median(gaps)) <= 1].mean()
    numbers = np.append(0, np.cumsum(np.round(gaps / rough_step)))
    step, offset = np.polyfit(numbers, values - values[0], 1)
    is_near = np.abs(values - values[0] - offset - step * numbers).max() < NEARLY_ON_GRID * step
    return Grid(float(step), float(values[0] + offset)) if is_near and np.diff(numbers).all() else None


def common_step(values: Floats) -> float:
    """Return the step of the grid that the values lie on, or 0 if there is none.

    The steps that are tried are the smallest gap divided by 1 to 5. The first that fits is refined, as the total length
    of the gaps over their total number of steps.
    """
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-13 * np.abs(values[1:])]  # Smaller gaps are ties, apart from floating-point error.
    for divisor in range(1, 6) if len(gaps) else ():
        multiples = gaps / gaps.min() * divisor
        short = multiples[multiples < _LONGEST_GAP]
        if (
            len(short) >= min(3, len(gaps))
            and np.mean(np.abs(short - np.round(short)) < _GRID_TOLERANCE) > _SHARE_ON_GRID
        ):
            return float(short.sum() * gaps.min() / divisor / np.round(short).sum())
    return 0.0


def snapped(values: Floats, weights: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """Round any values to the grid, and return them with their weights.

    A value that lies halfway between two points gives half of its weight to each, so the result may be longer than the
    input, and unsorted.
    """
    steps = (values - grid.origin) / grid.step
    below, above = np.round(steps - 1e-6), np.round(steps + 1e-6)
    is_split = below != above
    weights = np.where(is_split, weights / 2, weights)
    return grid.origin + grid.step * np.append(below, above[is_split]), np.append(weights, weights[is_split])


def heaps_of(values: Floats, counts: Floats) -> tuple[Grid, float] | None:
    """Return the grid that only a part of the sample was rounded to, and the count of a large heap; or None."""
    commonest = np.sort(np.argsort(-counts, kind="stable")[:_COMMONEST])
    commonest = commonest[counts[commonest] >= _FEWEST_IN_HEAP]
    step = common_step(values[commonest]) if len(commonest) >= _COMMONEST - 2 else 0.0
    if not step:
        return None
    grid = Grid(step, float(values[counts.argmax()]))
    among = slice(commonest[0], commonest[-1] + 1)
    is_on = grid.holds(values)
    heap = float(np.median(counts[commonest]))

    # The heaps must stand above the values off their grid: those between the commonest values, or failing that, all.
    others = counts[among][~is_on[among]] if not is_on[among].all() else counts[~is_on]
    if not len(others) or heap < _HEAP_RATIO * np.quantile(others, 0.75):
        return None

    # Heaps recur, so most of the grid points between the commonest values must have one.
    recurring = np.sum(is_on[among] & (counts[among] > max(1, heap / 10)))
    return (grid, heap) if 2 * recurring > np.ptp(values[commonest]) / step else None


def piles(values: Floats, counts: Floats, heap: float = 0.0) -> Mask:
    """Return a mask of the values that are piles. A borderline value stays in the density.

    A pile must far exceed the count that its neighbours would predict, and also the count of a ``heap``, if the sample
    has heaps.
    """
    if len(values) < 2:
        return np.zeros(len(values), bool)
    around = sliding_window_view(np.pad(counts, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    predicted = np.full(len(values), max(heap, _recurring_heap(values, counts)))
    for outwards in around[:, _NEIGHBOURS + 1 :], around[:, _NEIGHBOURS - 1 :: -1]:
        # The top of a coarsely rounded peak also far exceeds its neighbours, but they rise towards it. So extrapolate
        # the two nearest counts geometrically. If the nearest is tied and has no value beyond it, the rise is infinite.
        rise = np.where(outwards[:, 1] > 0, outwards[:, 0] / np.maximum(outwards[:, 1], 1), np.inf)
        extrapolated = np.where(outwards[:, 0] > 1, outwards[:, 0] * rise, 0)
        predicted = np.maximum(predicted, np.maximum(outwards.max(axis=1), extrapolated))
    if values[0] == 0:  # Rounded zeros of nonnegative data stand for only half a cell.
        predicted[0] /= 2
    # The margin of two Poisson standard deviations allows for chance.
    is_pile = (counts >= _FEWEST_IN_PILE) & (counts > _PILE_RATIO * predicted + 2 * np.sqrt(counts))
    return is_pile & (counts >= _LARGE_SHARE * counts.sum()) if is_pile.sum() > _MOST_PILES else is_pile


def _recurring_heap(values: Floats, counts: Floats) -> float:
    """Return the count of a typical heap if several values far exceed their neighbours at about even gaps, else 0."""
    is_heap = (counts[1:-1] >= _FEWEST_IN_PILE) & (counts[1:-1] > 2 * np.maximum(counts[:-2], counts[2:]))
    heaps = 1 + np.flatnonzero(is_heap)
    heaps = np.sort(heaps[np.argsort(-counts[heaps], kind="stable")[:_RECURRING_HEAPS]])
    if len(heaps) < _RECURRING_HEAPS or (gaps := np.diff(values[heaps])).max() > 2.5 * gaps.min():
        return 0.0
    return float(np.median(counts[heaps]))


def are_zeros_exact(values: Floats, weights: Floats, grid: Grid) -> bool:
    """Return whether the zeros of a nonnegative sample on a grid should be read as exact, and not as rounded.

    Rounded zeros can only be spread upwards, over half a step, which moves each by a quarter of a step on average. If
    that would show in the mean, the data are taken for counts. Here ``values`` may be unsorted and have ties.
    """
    return bool(
        values.min() == 0 and weights[values == 0].sum() * grid.step / 4 > _LARGEST_MEAN_SHIFT * (weights @ values)
    )
