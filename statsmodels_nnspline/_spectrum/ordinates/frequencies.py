"""The frequencies of a periodogram: whether they lie on an even grid, and the band that each ordinate stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._splines.arrays import Floats, Ints

# A frequency may miss its place on an even grid by this share of a step.
_ROUNDING = 0.3
# On an even grid, at most this share of the gaps between neighbours may skip a place.
_MOST_HOLES = 0.25


class EvenGrid(NamedTuple):
    """Frequencies of the form ``start + step * places``. The integers ``places`` may skip values, which are holes."""

    start: float
    step: float
    places: Ints  # The places increase from 0.

    @property
    def freqs(self) -> Floats:
        return self.start + self.step * self.places

    @property
    def has_holes(self) -> bool:
        return bool(self.places[-1] >= len(self.places))


def even_grid(freqs: Floats) -> EvenGrid | None:
    """Fit an even grid to increasing frequencies by least squares. Return None if they do not lie on one."""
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
    # Fourier frequencies are whole multiples of the step, and other code relies on that to count ordinates from zero. A
    # grid through zero is therefore preferred if it fits nearly as well.
    first = round(start / step)
    fourier_step = float(freqs @ (first + places) / np.sum((first + places) ** 2.0))
    if np.abs(fourier_step * (first + places) - freqs).max() <= 1.5 * errors.max() + 1e-9 * step:
        return EvenGrid(first * fourier_step, fourier_step, places)
    return EvenGrid(float(start), float(step), places)


def cell_widths(freqs: Floats) -> Floats:
    """Return the width of the band that each ordinate stands for. A hole beside an ordinate widens it only a little."""
    gaps = np.pad(np.diff(freqs), 1, mode="edge")
    return np.minimum((gaps[1:] + gaps[:-1]) / 2, 1.5 * np.minimum(gaps[1:], gaps[:-1]))


def spaced(freqs: Floats, gap: float) -> Ints:
    """Divide the frequencies into intervals of length ``gap``, and return the index of the first ordinate in each."""
    return np.flatnonzero(np.diff(np.floor(freqs / gap), prepend=-np.inf))


def covered_band(freqs: Floats, fs: float | None) -> tuple[float, float]:
    """Return the range that increasing frequencies cover, to within one of their gaps at each end.

    An end is infinite if the signal has no power beyond it: below zero in a one-sided spectrum, or past a known
    Nyquist.
    """
    low = freqs[0] - (1 + _ROUNDING) * (freqs[1] - freqs[0])
    high = freqs[-1] + (1 + _ROUNDING) * (freqs[-1] - freqs[-2])
    nyquist = fs / 2 if fs else np.inf
    bottom = 0 if freqs[0] >= 0 else -nyquist
    return float(low if low > bottom else -np.inf), float(high if high < nyquist else np.inf)
