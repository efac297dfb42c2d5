"""The test for spectral lines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d, median_filter

from ..._splines.arrays import TINY, Floats, Ints, Mask

MOST_LINES = 200
_NEIGHBOURS = 10  # independent ordinates on each side that give the background: more lose a curved one
_NEAREST = 3  # those that tell a line from a narrow peak
_NARROWNESS_LEVEL = 1e-3
_OUTLIER_LEVEL = 1e-4  # rarer ordinates are left out of their neighbours' background
_MEDIAN_ERROR = 1.5  # the factor by which the running median that judges them may be too low
_STEEPEST_FLANK = 10  # over which the fall of a flank says no more about the peak above it
_PEAK_OVER_FLANK = 1.5  # a resonance rises above its flank by at most about this power of the flank's own fall


class Line(NamedTuple):
    place: float  # in ordinates from the first
    area: float  # power, in ordinates' worth


@dataclass(frozen=True)
class Separated:
    """The ordinates without their lines, and how much each still counts, from 0 to 1."""

    power: Floats
    weights: Floats
    lines: list[Line]


@dataclass(frozen=True)
class LineTest:
    """An F test of each ordinate against its neighbours, at a family-wise ``false_alarm`` rate (Bonferroni)."""

    dof: float
    inflation: float
    false_alarm: float

    @property
    def guard(self) -> int:
        """How many ordinates on each side belong to a line's main lobe."""
        return int(np.ceil(1.5 * self.inflation))

    @property
    def reach(self) -> int:
        """How many ordinates on each side give the background."""
        return round(_NEIGHBOURS * self.inflation)

    def find(self, power: Floats, excluded: Mask) -> tuple[Ints, Floats]:
        """The peaks that pass, strongest first, and the background at each."""
        reach = max(min(self.reach, len(power) // 8), 2)  # short spectra bend quickly
        tamed = self.tamed(power)
        background, count = self._neighbours(tamed, self.guard + 1, self.guard + reach)
        is_peak = (
            (power == maximum_filter1d(power, 2 * self.guard + 1)) & (power > background) & (count > 0) & ~excluded
        )
        is_peak[: self.guard + 2] = False  # a red spectrum would pass for a line with no neighbours below
        peaks = np.flatnonzero(is_peak)
        peaks = peaks[self._chance(power[peaks] / background[peaks], count[peaks]) < self.false_alarm / len(power)]
        peaks = peaks[np.argsort(-power[peaks] / background[peaks], kind="stable")][:MOST_LINES]
        return peaks, background[peaks]

    def is_at_nyquist(self, height: float, below: Floats) -> bool:
        """Nyquist has no sine term, so its ordinate, doubled to ``height``, has half the degrees of freedom."""
        near = below[-round(_NEAREST * self.inflation) :]
        wide = self.tamed(below)[-self.reach :]
        level = max(near.mean(), wide.mean()) + TINY
        chance = special.fdtrc(self.dof / 2, self.dof * len(wide) / self.inflation, height / level)
        return bool(chance < self.false_alarm / max(len(below), 20))

    def tamed(self, power: Floats) -> Floats:
        """The ordinates with outliers cut down to the local level, so that one line does not hide the next."""
        shape = self.dof / 2
        level = median_filter(power, 2 * (self.guard + self.reach) + 1, mode="mirror")
        level = level * shape / special.gammaincinv(shape, 0.5)
        return np.where(
            power > _MEDIAN_ERROR * level * special.gammainccinv(shape, _OUTLIER_LEVEL) / shape, level, power
        )

    def is_narrow(self, height: float, power: Floats, peak: int, first: int) -> bool:
        """Whether ``height`` towers over the ordinates from ``first`` steps away, as no smooth peak would."""
        span = round(_NEAREST * self.inflation)
        steps = np.arange(first, first + span)
        near, far = (ordinates_at(power, peak + np.r_[-each, each]) for each in (steps, steps + 2 * span))
        if not len(near) or self._chance(height / near.mean(), len(near)) > _NARROWNESS_LEVEL:
            return False
        return not len(far) or not self._could_be_resonance(height, near, far)

    def _could_be_resonance(self, height: float, near: Floats, far: Floats) -> bool:
        """Whether the flank falls clearly from ``near`` to ``far``, and steeply enough to lead up to ``height``."""
        fall, dof = near.mean() / far.mean(), self.dof_of(len(near))
        is_flank = special.fdtrc(dof, dof, fall) < _NARROWNESS_LEVEL
        return bool(is_flank and height / near.mean() <= min(fall, _STEEPEST_FLANK) ** _PEAK_OVER_FLANK)

    def dof_of(self, count: Floats | int) -> Floats:
        """Of the mean of so many neighbouring ordinates."""
        return self.dof * np.maximum(count / self.inflation, 1)

    def _chance(self, ratio: Floats | float, neighbours: Floats | int) -> Floats:
        return special.fdtrc(self.dof, self.dof_of(neighbours), ratio)

    @staticmethod
    def _neighbours(power: Floats, first: int, last: int) -> tuple[Floats, Floats]:
        """The mean and the number of ordinates ``first`` to ``last`` steps away, taken evenly from both sides."""
        kernel = np.abs(np.arange(-last, last + 1)) >= first
        total, count = (np.convolve(values, kernel)[last:-last] for values in (power, np.ones(len(power))))
        return total / np.maximum(count, 1), count


def ordinates_at(power: Floats, index: Ints) -> Floats:
    """Those that exist."""
    return power[index[(index >= 0) & (index < len(power))]]
