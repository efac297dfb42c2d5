"""Frequencies that lie on an even grid, though they were rounded or some were cut out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._splines.arrays import Floats, Ints

_ROUNDING = 0.3  # A frequency may miss its place on the grid by this share of a step.
_MOST_HOLES = 0.25  # At most this share of the gaps between neighbours may skip a place.


class EvenGrid(NamedTuple):
    start: float
    step: float
    places: Ints  # These count the steps from the start.

    @property
    def freqs(self) -> Floats:
        return self.start + self.step * self.places

    @property
    def has_holes(self) -> bool:
        return bool(self.places[-1] >= len(self.places))


def even_grid(freqs: Floats) -> EvenGrid | None:
    """The grid that these increasing frequencies lie on, by least squares; None if they are uneven."""
    gaps = np.diff(freqs)
    is_single = gaps < 1.6 * np.median(gaps)
    if np.mean(~is_single) > _MOST_HOLES:
        return None
    steps = np.where(is_single, 1, np.round(gaps / gaps[is_single].mean()))
    places = np.append(0, np.cumsum(steps)).astype(int)
    step, start = np.polyfit(places, freqs - freqs[0], 1) + np.array([0, freqs[0]])
    errors = np.abs(start + step * places - freqs)
    if errors.max() > _ROUNDING * step:
        return None
    # A Fourier grid passes through zero, which matters to whatever counts ordinates from there.
    first = round(start / step)
    through_zero = float(freqs @ (first + places) / np.sum((first + places) ** 2.0))
    if np.abs(through_zero * (first + places) - freqs).max() <= 1.5 * errors.max() + 1e-9 * step:
        return EvenGrid(first * through_zero, through_zero, places)
    return EvenGrid(float(start), float(step), places)


def cell_widths(freqs: Floats) -> Floats:
    """The stretch of frequency that each ordinate stands for. A hole beside an ordinate does not widen it."""
    gaps = np.pad(np.diff(freqs), 1, mode="edge")
    return np.minimum((gaps[1:] + gaps[:-1]) / 2, 1.5 * np.minimum(gaps[1:], gaps[:-1]))
