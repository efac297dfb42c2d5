"""The test for spectral lines, and the standard errors of those that it finds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d, median_filter

from ..._splines.arrays import TINY, Floats, Ints, Mask

MOST_LINES = 2000
_NEIGHBOURS = 10  # independent ordinates on each side that give the background: more lose a curved one
_NEAREST = 3  # those that tell a line from a narrow peak
_NARROWNESS_LEVEL = 1e-3
_OUTLIER_LEVEL = 1e-4  # rarer ordinates are left out of their neighbours' background
_MEDIAN_ERROR = 1.5  # the factor by which the running median that judges them may be too low
_TOWERING = 12, 35  # a line over its own leakage just outside the main lobe: without a taper, and with one
_OVER_SHOULDERS = 10, 20  # the same one resolution away: at worst 13 and 49, less a margin for a mismeasured inflation
UNTAPERED = 1.6  # an inflation below a Hann window's 1.94, by about the error of measuring it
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
        winsorized = self.winsorized(power)
        background, count = self._neighbours(winsorized, self.guard + 1, self.guard + reach)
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
        span = round(_NEAREST * self.inflation)
        near, far, wide = below[-span:], below[-3 * span : -span], self.winsorized(below)[-self.reach :]
        level = max(near.mean(), wide.mean()) + TINY
        chance = special.fdtrc(self.dof / 2, self.dof_of(len(wide)), height / level)
        is_rise = len(far) and self._is_wider_than_a_line(height, near, far)
        return bool(chance < self.false_alarm / max(len(below), 20) and not is_rise)

    def stands_out(self, ratio: float, neighbours: int, ordinates: int) -> bool:
        """Whether a peak this far above the mean of so many neighbours passes the family-wise test."""
        return bool(self._chance(ratio, neighbours) < self.false_alarm / ordinates)

    def winsorized(self, power: Floats) -> Floats:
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
        sides = [ordinates_at(power, peak + side * steps) for side in (-1, 1)]
        near, far = np.concatenate(sides), ordinates_at(power, peak + np.outer([-1, 1], steps + 2 * span).ravel())
        if not len(near):
            return False
        # At the corner of a pass band, only the higher side says what is smooth.
        lower, higher = sorted(sides, key=lambda side: side.mean() if len(side) else 0.0)
        if len(lower) and special.fdtrc(*[self.dof_of(span)] * 2, higher.mean() / lower.mean()) < _NARROWNESS_LEVEL:
            near = higher
        if self._chance(height / near.mean(), len(near)) > _NARROWNESS_LEVEL:
            return False
        return not len(far) or not self._could_be_resonance(height, near, far)

    def is_line(self, power: Floats, peak: int) -> bool:
        """For a peak that is still in the ordinates: whether it is narrow, and ends with the window's main lobe."""
        steps, span = np.arange(max(round(1.5 * self.inflation), 1)), round(_NEAREST * self.inflation)
        if not self.guard + span // 2 <= peak < len(power) - self.guard - span // 2:
            return False  # an edge may cut the other flank off a smooth peak
        near = ordinates_at(power, peak + np.outer([-1, 1], self.guard + steps).ravel())
        far = ordinates_at(power, peak + np.outer([-1, 1], self.guard + len(steps) + np.arange(2 * span)).ravel())
        shoulders = ordinates_at(power, peak + np.array([-1, 1]) * max(int(np.ceil(self.inflation)), 2))
        is_wide = len(far) and (
            self._is_wider_than_a_line(power[peak], near, far) or self._has_shoulders(power[peak], shoulders, far)
        )
        return not is_wide and self.is_narrow(power[peak], power, peak, self.guard + 1)

    def _is_wider_than_a_line(self, height: float, near: Floats, far: Floats) -> bool:
        """Whether more of the peak shows in the ``near`` ordinates than any window would leak there."""
        excess = self._excess(near, far, 0.05)
        return bool(excess and height - self._level(far) < _TOWERING[self.inflation > UNTAPERED] * excess)

    def _has_shoulders(self, height: float, shoulders: Floats, far: Floats) -> bool:
        """Whether the peak is still high one resolution away, where every window's main lobe has all but ended."""
        excess = self._excess(shoulders, far, _NARROWNESS_LEVEL)
        return bool(excess and height - self._level(far) < _OVER_SHOULDERS[self.inflation > UNTAPERED] * excess)

    def _excess(self, near: Floats, far: Floats, significance: float) -> float:
        """By how much the ``near`` ordinates exceed the ``far`` ones; 0 unless they clearly do."""
        chance = special.fdtrc(self.dof_of(len(near)), self.dof_of(len(far)) / 2, near.mean() / self._level(far))
        return float(near.mean() - self._level(far)) if chance < significance else 0.0

    def _level(self, ordinates: Floats) -> float:
        """Their mean, judged from their median."""
        return float(np.median(ordinates) * self.dof / special.chdtri(self.dof, 0.5))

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


def line_errors(powers: Floats, floors: Floats, bandwidth: float, spacing: float) -> Floats:
    """Rows of the standard errors of frequency and power. ``floors`` is the smooth spectrum at the lines.

    These are the Cramer-Rao bounds for a sinusoid in noise (Rife and Boorstyn, 1974), with one over ``bandwidth`` as
    the length of the record. A line that was read off ordinates is placed no better than by their ``spacing``.
    """
    noise = floors * bandwidth
    of_frequency = 3 * noise * bandwidth**2 / (2 * np.pi**2 * np.maximum(powers, noise)) + spacing**2 / 12
    return np.column_stack([np.sqrt(of_frequency), np.sqrt(noise) * np.sqrt(2 * powers + noise)])
