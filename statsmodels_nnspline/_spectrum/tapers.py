"""A series under a taper, and a test for leakage."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, signal

from .._splines.arrays import TINY, Floats

_SMEARED = 0.6  # times the inflation: ordinates that share in the removed mean
_LEAK_STRETCH = 1 / 8  # of the band, over which two tapers are compared
_LEAK_TOLERANCE = 0.25  # in the mean log power: about 1 dB
_LEAK_NOISE = 5.5  # over the root of the stretch's length: the most by which noise alone makes the two differ


@dataclass(frozen=True, eq=False)
class TaperedSeries:
    values: Floats  # detrended
    taper: Floats
    length: int  # of the transform, zero-padding included
    trend: str  # "constant", "linear" or ""

    @cached_property
    def inflation(self) -> float:
        """Ordinates per independent one, for a locally flat spectrum: the sum of their correlations."""
        return float(self.length * np.sum(self.taper**4) / np.sum(self.taper**2) ** 2)

    @property
    def first(self) -> int:
        """The first ordinate that is clear of zero frequency; as many are left out at Nyquist."""
        return max(round(self.length / len(self.values)), int(np.ceil(_SMEARED * self.inflation)))

    def normalized(self) -> TaperedSeries:
        """With 1 as its largest size, so that no power overflows."""
        return replace(self, values=self.values / np.abs(self.values).max())

    def frequency(self, place: Floats) -> Floats:
        return (place + self.first) / self.length

    def detrend(self, values: Floats) -> Floats:
        return signal.detrend(values, type=self.trend) if self.trend else values

    def periodogram(self, values: Floats) -> Floats:
        """One-sided, per cycle per sample."""
        return signal.periodogram(values, window=self.taper, nfft=self.length, detrend=False)[1]

    def ordinates(self, values: Floats) -> Floats:
        return self.periodogram(values)[self.first : (self.length + 1) // 2 - self.first + 1]


def leaks(values: Floats, taper: Floats, heavier: Floats) -> bool:
    """Whether ``taper`` shows far more power than a ``heavier`` one over a stretch of frequencies."""
    logs = [
        np.log(np.abs(fft.rfft(window * values)[1:]) ** 2 / (window @ window) + TINY) for window in (taper, heavier)
    ]
    stretch = max(int(_LEAK_STRETCH * len(logs[0])), min(16, len(logs[0])))
    excess = np.cumsum(np.append(0, logs[0] - logs[1]))
    return bool(
        np.max(excess[stretch:] - excess[:-stretch]) / stretch > _LEAK_TOLERANCE + _LEAK_NOISE / np.sqrt(stretch)
    )
