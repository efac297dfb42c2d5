"""Spectral lines: a test for them, and their removal from a periodogram whose window is unknown."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.ndimage import maximum_filter1d, median_filter

from ..._splines.arrays import TINY, Floats, Ints, Mask

MOST_LINES = 200
_NEIGHBOURS = 10  # independent ordinates on each side that give the background
_NEAREST = 3  # those that tell a line from a narrow peak
_NARROWNESS_LEVEL = 1e-3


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

    def find(self, power: Floats, excluded: Mask) -> tuple[Ints, Floats]:
        """The peaks that pass, strongest first, and the background at each."""
        reach = max(min(round(_NEIGHBOURS * self.inflation), len(power) // 8), 2)  # short spectra bend quickly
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
        wide = self.tamed(below)[-round(_NEIGHBOURS * self.inflation) :]
        level = max(near.mean(), wide.mean()) + TINY
        chance = special.fdtrc(self.dof / 2, self.dof * len(wide) / self.inflation, height / level)
        return bool(chance < self.false_alarm / max(len(below), 20))

    def tamed(self, power: Floats) -> Floats:
        """The ordinates with outliers cut down to the local level, so that one line does not hide the next."""
        shape = self.dof / 2
        level = median_filter(power, 2 * (self.guard + round(_NEIGHBOURS * self.inflation)) + 1, mode="mirror")
        level = level * shape / special.gammaincinv(shape, 0.5)
        return np.where(power > 1.5 * level * special.gammainccinv(shape, 1e-4) / shape, level, power)

    def is_narrow(self, height: float, power: Floats, peak: int, first: int) -> bool:
        """Whether ``height`` towers over the ordinates from ``first`` steps away, as no smooth peak would."""
        span = round(_NEAREST * self.inflation)
        offsets = np.arange(first, first + span)
        near, far = (_around(power, peak, steps) for steps in (offsets, offsets + 2 * span))
        if not len(near) or self._chance(height / near.mean(), len(near)) > _NARROWNESS_LEVEL:
            return False
        flank = near.mean() / far.mean() if len(far) else 1.0
        is_on_hill = stats.f.sf(flank, *[self.dof * max(len(near) / self.inflation, 1)] * 2) < _NARROWNESS_LEVEL
        return not is_on_hill or height / near.mean() > min(flank, 10) ** 1.5

    def _chance(self, ratio: Floats | float, neighbours: Floats | int) -> Floats:
        return special.fdtrc(self.dof, self.dof * np.maximum(neighbours / self.inflation, 1), ratio)

    @staticmethod
    def _neighbours(power: Floats, first: int, last: int) -> tuple[Floats, Floats]:
        """The mean and the number of ordinates ``first`` to ``last`` steps away, taken evenly from both sides."""
        kernel = np.abs(np.arange(-last, last + 1)) >= first
        total, count = (np.convolve(values, kernel)[last:-last] for values in (power, np.ones(len(power))))
        return total / np.maximum(count, 1), count


def mask_lines(power: Floats, test: LineTest, excluded: Mask | None = None) -> Separated:
    """Leave out each line with the skirt that its window spreads, and take its power from their sum."""
    weights, lines = np.ones(len(power)), []
    peaks, backgrounds = test.find(power, np.zeros(len(power), bool) if excluded is None else excluded)
    for peak, background in zip(peaks, backgrounds, strict=True):
        if not weights[peak] or not test.is_narrow(power[peak], power, peak, test.guard + 1):
            continue
        low, high = (peak + side * _skirt(power[peak::side], test) for side in (-1, 1))
        beyond = np.arange(1, round(_NEIGHBOURS * test.inflation) + 1)
        outside = np.concatenate([_around(power, low, -beyond, False), _around(power, high, beyond, False)])
        span = np.arange(low, high + 1)
        excess = (power[span] - min(background, outside.mean() if len(outside) else background)) * weights[span]
        core = np.maximum(excess, 0) * (np.abs(span - peak) <= test.guard)
        lines.append(Line(float(core @ span / core.sum()), float(max(excess.sum(), excess.max()))))
        weights[span] = 0
    return Separated(power, weights, lines)


def _skirt(outwards: Floats, test: LineTest) -> int:
    """How far from the peak the ordinates keep falling by more than noise would."""
    rises = np.flatnonzero(np.diff(outwards[: 20 * test.guard]) > 0)
    lobe = int(rises[0]) if len(rises) else 0  # to the first null
    reach, most = max(test.guard, lobe), len(outwards) - 1
    while 3 * reach <= min(most, 200 * test.inflation):
        span = max(reach, round(3 * test.inflation), 2 * lobe)  # long enough to bridge the nulls between sidelobes
        near, far = outwards[reach + 1 : reach + span + 1], outwards[reach + span + 1 : reach + 3 * span + 1]
        dof = test.dof * max(len(near) / test.inflation, 1)
        if not len(far) or near.mean() < np.clip(stats.f.isf(0.05, dof, 2 * dof), 1.5, 2.2) * far.mean():
            break
        reach = int(np.ceil(1.5 * reach))
    return min(reach, most)


def _around(power: Floats, centre: int, steps: Ints, both_sides: bool = True) -> Floats:
    index = centre + (np.concatenate([-steps, steps]) if both_sides else steps)
    return power[index[(index >= 0) & (index < len(power))]]
