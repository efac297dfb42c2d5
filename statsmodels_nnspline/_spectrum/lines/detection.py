"""The test for spectral lines, and the standard errors of the lines that it finds.

Where the spectrum is smooth, the ratio of an ordinate to the mean of its neighbours has about an F distribution. A peak
is a line if that ratio is significant, and if the peak is also as narrow as the taper's main lobe. The second condition
keeps resonances in the smooth part.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d, median_filter

from ..._splines.arrays import TINY, Floats, Ints, Mask

# The search stops at this many lines.
MOST_LINES = 2000
# The background comes from this many independent ordinates on each side. More would not follow a curved background.
_NEIGHBOURS = 10
# This many independent ordinates on each side are used to tell a line from a narrow peak.
_NEAREST = 3
# The tests of a peak's narrowness have this significance level.
_NARROWNESS_LEVEL = 1e-3
# An ordinate with a smaller tail probability than this is an outlier, and is kept out of its neighbours' background.
_OUTLIER_LEVEL = 1e-4
# The running median against which outliers are judged may be too low by this factor.
_MEDIAN_ERROR = 1.5
# A line is at least this many times as high as its own leakage just outside the main lobe. The first value holds
# without a taper, and the second with one.
_OVER_LEAKAGE = 12, 35
# A line is at least this many times as high as its shoulders, which lie one resolution away, without and with a taper.
# The worst cases are 13 and 49, and the rest is a margin for error in the measured inflation.
_OVER_SHOULDERS = 10, 20
# Ordinates with a lower inflation than this count as untapered. It lies below the Hann taper's 1.94 by about the error
# of measuring the inflation.
UNTAPERED = 1.6
# A resonance rises above its flank by at most about this power of the factor by which the flank itself falls.
_PEAK_OVER_FLANK = 1.5
# That factor is capped at this value, since a steeper fall says no more about the peak above it.
_STEEPEST_FLANK = 10


class Line(NamedTuple):
    """A spectral line, measured in ordinates."""

    place: float  # The place is a fractional index into the ordinates.
    area: float  # The area is the line's power divided by the spacing of the ordinates.
    masked: range = range(0)  # These ordinates were masked for the line. A line that was subtracted has none.
    background: float = 0.0  # The area is the excess of the masked ordinates over this level.


@dataclass(frozen=True)
class Separated:
    """The ordinates once their lines have been removed, with the weight from 0 to 1 that each keeps, and the lines."""

    power: Floats
    weights: Floats
    lines: list[Line]


@dataclass(frozen=True)
class LineTest:
    """An F test of each ordinate against its neighbours, at a family-wise ``false_alarm`` rate (Bonferroni).

    Each ordinate has ``dof`` degrees of freedom, and ``inflation`` ordinates make one independent one.
    """

    dof: float
    inflation: float
    false_alarm: float

    @property
    def guard(self) -> int:
        """The number of ordinates on each side of a line that belong to its main lobe."""
        return int(np.ceil(1.5 * self.inflation))

    @property
    def reach(self) -> int:
        """The number of ordinates on each side from which the background is estimated."""
        return round(_NEIGHBOURS * self.inflation)

    def find(self, power: Floats, excluded: Mask) -> tuple[Ints, Floats]:
        """Return the indices of the significant peaks and the background at each, by falling ratio to the background.

        Peaks where ``excluded`` is true are skipped. Whether a peak is narrow enough for a line is not tested here.
        """
        # A short spectrum bends within few ordinates, so it gets fewer neighbours.
        reach = max(min(self.reach, len(power) // 8), 2)
        without_outliers = self.without_outliers(power)
        background, count = self._neighbours(without_outliers, self.guard + 1, self.guard + reach)
        is_peak = (
            (power == maximum_filter1d(power, 2 * self.guard + 1)) & (power > background) & (count > 0) & ~excluded
        )
        # The lowest ordinates have no neighbours below them, so the top of a red spectrum would pass for a line.
        is_peak[: self.guard + 2] = False
        peaks = np.flatnonzero(is_peak)
        peaks = peaks[self._p_value(power[peaks] / background[peaks], count[peaks]) < self.false_alarm / len(power)]
        peaks = peaks[np.argsort(-power[peaks] / background[peaks], kind="stable")][:MOST_LINES]
        return peaks, background[peaks]

    def is_at_nyquist(self, height: float, below: Floats) -> bool:
        """Whether there is a line at Nyquist, given the ordinates ``below`` it.

        ``height`` is the one-sided ordinate at Nyquist, doubled to match the others. It has half their degrees of
        freedom, since there is no sine term at Nyquist. A spectrum that merely rises towards Nyquist does not pass.
        """
        span = round(_NEAREST * self.inflation)
        near = below[-span:]
        far = below[-3 * span : -span]
        wide = self.without_outliers(below)[-self.reach :]
        level = max(near.mean(), wide.mean()) + TINY
        chance = special.fdtrc(self.dof / 2, self.dof_of(len(wide)), height / level)
        is_rise = len(far) and self._is_wider_than_a_line(height, near, far)
        return bool(chance < self.false_alarm / max(len(below), 20) and not is_rise)

    def stands_out(self, ratio: float, neighbours: int, ordinates: int) -> bool:
        """Whether ``ratio`` times the mean of so many ``neighbours`` is significant among so many ``ordinates``."""
        return bool(self._p_value(ratio, neighbours) < self.false_alarm / ordinates)

    def without_outliers(self, power: Floats) -> Floats:
        """Return the ordinates with outliers replaced by the local level, so that one line does not hide the next."""
        shape = self.dof / 2
        level = median_filter(power, 2 * (self.guard + self.reach) + 1, mode="mirror")
        # The median of a gamma variable is converted to its mean.
        level = level * shape / special.gammaincinv(shape, 0.5)
        return np.where(
            power > _MEDIAN_ERROR * level * special.gammainccinv(shape, _OUTLIER_LEVEL) / shape, level, power
        )

    def is_narrow(self, height: float, power: Floats, peak: int, first: int) -> bool:
        """Whether a peak of this ``height`` stands higher above its nearest neighbours than a smooth peak could.

        ``peak`` is its index in ``power``, and the neighbours start ``first`` ordinates away on each side.
        """
        span = round(_NEAREST * self.inflation)
        steps = np.arange(first, first + span)
        sides = [ordinates_at(power, peak + side * steps) for side in (-1, 1)]
        near, far = np.concatenate(sides), ordinates_at(power, peak + np.outer([-1, 1], steps + 2 * span).ravel())
        if not len(near):
            return False
        # If the two sides clearly differ, as at the corner of a pass band, the peak is compared with the higher one.
        lower, higher = sorted(sides, key=lambda side: side.mean() if len(side) else 0.0)
        if len(lower) and special.fdtrc(*[self.dof_of(span)] * 2, higher.mean() / lower.mean()) < _NARROWNESS_LEVEL:
            near = higher
        if self._p_value(height / near.mean(), len(near)) > _NARROWNESS_LEVEL:
            return False
        return not len(far) or not self._could_be_resonance(height, near, far)

    def is_line(self, power: Floats, peak: int) -> bool:
        """Whether a peak that has not been subtracted from ``power`` is narrow, and ends with the taper's main lobe."""
        margin = self.guard + round(_NEAREST * self.inflation) // 2
        # The end of the band may have cut off one flank of a smooth peak.
        return margin <= peak < len(power) - margin and self.is_alone(power[peak], power, peak)

    def is_alone(self, height: float, power: Floats, peak: int) -> bool:
        """Whether a peak of this ``height`` is narrow, and has no shoulders or flanks in ``power`` beyond a line's."""
        steps = np.arange(max(round(1.5 * self.inflation), 1))
        span = round(_NEAREST * self.inflation)
        near = ordinates_at(power, peak + np.outer([-1, 1], self.guard + steps).ravel())
        far = ordinates_at(power, peak + np.outer([-1, 1], self.guard + len(steps) + np.arange(2 * span)).ravel())
        shoulders = ordinates_at(power, peak + np.array([-1, 1]) * max(int(np.ceil(self.inflation)), 2))
        is_wide = len(far) and (
            self._is_wider_than_a_line(height, near, far) or self._has_shoulders(height, shoulders, far)
        )
        return not is_wide and self.is_narrow(height, power, peak, self.guard + 1)

    def _is_wider_than_a_line(self, height: float, near: Floats, far: Floats) -> bool:
        """Whether the ``near`` ordinates exceed the ``far`` ones by more than a line of this ``height`` could leak."""
        excess = self._excess(near, far, 0.05)
        return bool(excess and height - self._level(far) < _OVER_LEAKAGE[self.inflation > UNTAPERED] * excess)

    def _has_shoulders(self, height: float, shoulders: Floats, far: Floats) -> bool:
        """Whether the peak is still high one resolution away, where the main lobe of every taper has nearly ended."""
        excess = self._excess(shoulders, far, _NARROWNESS_LEVEL)
        return bool(excess and height - self._level(far) < _OVER_SHOULDERS[self.inflation > UNTAPERED] * excess)

    def _excess(self, near: Floats, far: Floats, significance: float) -> float:
        """Return the mean of the ``near`` ordinates minus the level of the ``far`` ones, or 0 if not significant."""
        chance = special.fdtrc(self.dof_of(len(near)), self.dof_of(len(far)) / 2, near.mean() / self._level(far))
        return float(near.mean() - self._level(far)) if chance < significance else 0.0

    def _level(self, ordinates: Floats) -> float:
        """Estimate the mean of these ordinates robustly, from their median."""
        return float(np.median(ordinates) * self.dof / special.chdtri(self.dof, 0.5))

    def _could_be_resonance(self, height: float, near: Floats, far: Floats) -> bool:
        """Whether the flank falls clearly from ``near`` to ``far``, and steeply enough to lead up to ``height``."""
        fall = near.mean() / far.mean()
        dof = self.dof_of(len(near))
        is_flank = special.fdtrc(dof, dof, fall) < _NARROWNESS_LEVEL
        return bool(is_flank and height / near.mean() <= min(fall, _STEEPEST_FLANK) ** _PEAK_OVER_FLANK)

    def dof_of(self, count: Floats | int) -> Floats:
        """Return the degrees of freedom of the mean of ``count`` neighbouring ordinates."""
        return self.dof * np.maximum(count / self.inflation, 1)

    def _p_value(self, ratio: Floats | float, neighbours: Floats | int) -> Floats:
        """Return the probability that an ordinate exceeds ``ratio`` times the mean of so many ``neighbours``."""
        return special.fdtrc(self.dof, self.dof_of(neighbours), ratio)

    @staticmethod
    def _neighbours(power: Floats, first: int, last: int) -> tuple[Floats, Floats]:
        """Return, for each ordinate, the mean and count of those ``first`` to ``last`` steps away on both sides."""
        kernel = np.abs(np.arange(-last, last + 1)) >= first
        total, count = (np.convolve(values, kernel)[last:-last] for values in (power, np.ones(len(power))))
        return total / np.maximum(count, 1), count


def ordinates_at(power: Floats, index: Ints) -> Floats:
    """Return ``power[index]``, leaving out any index that lies beyond either end."""
    return power[index[(index >= 0) & (index < len(power))]]


def line_errors(powers: Floats, backgrounds: Floats, bandwidth: float, spacing: float) -> Floats:
    """Return a row for each line, with the standard errors of its frequency and its power.

    They are the Cramer-Rao bounds for a sinusoid in noise (Rife and Boorstyn, 1974). ``backgrounds`` holds the smooth
    spectrum at the lines, and ``1 / bandwidth`` is taken as the length of the record. A line that was located from
    ordinates with this ``spacing`` also has a rounding error in its frequency, of variance ``spacing ** 2 / 12``.
    """
    noise_power = backgrounds * bandwidth
    frequency_variance = (
        3 * noise_power * bandwidth**2 / (2 * np.pi**2 * np.maximum(powers, noise_power)) + spacing**2 / 12
    )
    return np.column_stack([np.sqrt(frequency_variance), np.sqrt(noise_power) * np.sqrt(2 * powers + noise_power)])
