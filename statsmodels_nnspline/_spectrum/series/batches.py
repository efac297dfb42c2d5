"""Trials of one length under a taper, with any long gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, signal

from ..._splines.arrays import Floats, Ints, Mask

# Removing the mean distorts the lowest ordinates. Their number is this factor times the inflation.
SMEARED = 0.6
AUTOMATIC = "auto"  # A batch has this for the name of its window if the fit is to choose the tapers.


@dataclass(frozen=True, eq=False)
class Batch:
    """Evenly sampled trials of one length. The names of the fields are keys in saved files.

    `intact` and `taper` are either vectors that all the trials share, or have a row for each trial.
    """

    values: Floats  # Each row holds a trial, detrended but not multiplied by the taper.
    intact: Mask  # The mask is true outside the long gaps.
    taper: Floats  # The taper is zero in the long gaps.
    trend: str  # The trend that was removed is "constant", "linear", or "" for neither.
    observed: float = 1.0  # This share of the intact values was observed, and the rest was filled in.
    window: str = AUTOMATIC  # The summary shows this name for the taper.

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @property
    def has_gaps(self) -> bool:
        return not self.intact.all()

    def under(self, window: Any, is_symmetric: bool = True) -> Batch:
        """Return the batch with a new taper: SciPy's ``window``, applied to each intact stretch separately."""
        taper = np.zeros(self.intact.shape)
        for row, flags in zip(np.atleast_2d(taper), np.atleast_2d(self.intact), strict=True):
            for start, stop in runs(flags):
                row[start:stop] = window_of(window, stop - start, is_symmetric)
        return replace(self, taper=taper)

    def by_trial(self, values: Floats) -> Floats:
        """Return a column with each trial's sum of ``values``, which have the shape of the taper or of the trials."""
        return np.broadcast_to(values.sum(axis=-1, keepdims=True), (self.count, 1))

    @cached_property
    def energies(self) -> Floats:
        """Each trial's sum of the squared taper, which is its weight in the mean periodogram."""
        return self.by_trial(self.taper**2)

    @cached_property
    def inflation(self) -> float:
        """The number of ordinates per independent one: the sum of their correlations, for a locally flat spectrum."""
        return float(self.length * self.by_trial(self.taper**4).sum() / np.sum(self.energies**2))

    @property
    def first(self) -> int:
        """The index of the first ordinate that is clear of zero frequency. As many are left out at Nyquist."""
        return int(np.ceil(SMEARED * self.inflation))

    def detrend(self, values: Floats) -> Floats:
        """Remove this batch's kind of trend from each row. Long gaps are left out of the fit, and set to zero."""
        sizes = self.by_trial(self.intact)
        if self.trend:
            values = values - self.by_trial(values * self.intact) / sizes
        if self.trend == "linear":
            index = np.arange(self.length)
            time = (index - self.by_trial(index * self.intact) / sizes) * self.intact
            values = values - time * (self.by_trial(values * time) / self.by_trial(time**2))
        return values * self.intact

    def squares_about(self, trend: str) -> float:
        """Return the sum of the squared departures of the intact values from each trial's ``trend``."""
        return float(np.sum(replace(self, trend=trend).detrend(self.values) ** 2))

    def periodogram(self, length: int) -> Floats:
        """Return the trials' mean periodogram from a transform of this ``length``, with every ordinate doubled."""
        return 2 * np.sum(np.abs(fft.rfft(self.values * self.taper, length)) ** 2, axis=0) / self.energies.sum()


def window_of(name: Any, length: int, is_symmetric: bool) -> Floats:
    """Return SciPy's periodic window, or a symmetric version, under which reversing the series changes nothing."""
    return signal.get_window(name, 2 * length)[1::2] if is_symmetric else signal.get_window(name, length)


def runs(flags: Mask) -> Ints:
    """Return a row for each run of true values, with its start and its exclusive stop."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
