"""A series under a taper."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, signal

from .._splines.arrays import Floats, Ints, Mask

SMEARED = 0.6  # times the inflation: ordinates that share in the removed mean


@dataclass(frozen=True, eq=False)
class TaperedSeries:
    values: Floats  # detrended
    taper: Floats
    length: int  # of the transform, zero-padding included
    trend: str  # "constant", "linear" or ""
    intact: Mask | None = None  # where the values are not in a long gap; None without one
    observed: float = 1.0  # the share of those that were not filled in
    window: str = "given"  # its name, for the summary
    is_automatic: bool = False  # This is true if we chose the taper, and the user did not.

    @cached_property
    def sidelobe(self) -> float:
        """Twice the height, over its peak, of the highest false peak that gaps give a line."""
        if self.intact is None:
            return 0.0
        kernel = np.abs(fft.rfft(self.taper, 4 * len(self.taper))) ** 2
        return min(2 * float(kernel[4 * 3 :].max() / kernel[0]), 1.0)

    def under(self, window: Any, is_symmetric: bool = False) -> TaperedSeries:
        """With each intact stretch under this window of SciPy's."""
        flags = np.ones(len(self.values), bool) if self.intact is None else self.intact
        taper = np.zeros(len(flags))
        for start, stop in runs(flags):
            taper[start:stop] = _window(window, stop - start, is_symmetric)
        name = (
            window
            if isinstance(window, str)
            else " ".join(map(str, window if isinstance(window, tuple) else ("kaiser", window)))
        )
        return replace(self, taper=taper, window=name)

    @property
    def variance(self) -> float:
        return float(np.var(self.values if self.intact is None else self.values[self.intact]))

    @property
    def trend_share(self) -> float:
        """The share of the variance that a straight line explains."""
        time = np.arange(len(self.values)) if self.intact is None else np.flatnonzero(self.intact)
        return float(np.corrcoef(time, self.normalized().values[time])[0, 1] ** 2)

    @cached_property
    def inflation(self) -> float:
        """Ordinates per independent one, for a locally flat spectrum: the sum of their correlations."""
        return float(self.length * np.sum(self.taper**4) / np.sum(self.taper**2) ** 2)

    @property
    def first(self) -> int:
        """The first ordinate that is clear of zero frequency; as many are left out at Nyquist."""
        return max(round(self.length / len(self.values)), int(np.ceil(SMEARED * self.inflation)))

    def normalized(self) -> TaperedSeries:
        """With 1 as its largest size, so that no power overflows."""
        return replace(self, values=self.values / np.abs(self.values).max())

    def frequency(self, place: Floats) -> Floats:
        return (place + self.first) / self.length

    def detrend(self, values: Floats) -> Floats:
        if self.intact is None:
            return signal.detrend(values, type=self.trend) if self.trend else values
        time, order = np.linspace(-1, 1, len(values)), {"constant": 0, "linear": 1}.get(self.trend)
        trend = 0 if order is None else np.polyval(np.polyfit(time[self.intact], values[self.intact], order), time)
        return (values - trend) * self.intact

    def periodogram(self, values: Floats) -> Floats:
        """One-sided, per cycle per sample."""
        return signal.periodogram(values, window=self.taper, nfft=self.length, detrend=False)[1]

    def ordinates(self, values: Floats) -> Floats:
        return self.periodogram(values)[self.first : (self.length + 1) // 2 - self.first + 1]


def _window(name: Any, length: int, is_symmetric: bool) -> Floats:
    """SciPy's windows are periodic. Under a symmetric one, reversing the series changes nothing."""
    return signal.get_window(name, 2 * length)[1::2] if is_symmetric else signal.get_window(name, length)


def runs(flags: Mask) -> Ints:
    """A row of the start and the stop of each run of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
