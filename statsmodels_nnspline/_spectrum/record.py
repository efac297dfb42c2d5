"""What the result of a spectrum keeps of its fit."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._base.record import Record
from .._splines.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class SpectrumRecord(Record):
    """What the fit of a spectrum found, in the user's units. The names of the fields are keys in saved files."""

    periodogram_power: float  # The total power of the periodogram is its integral over frequency.
    dof: float  # A typical ordinate has these degrees of freedom, as given or as measured.
    inflation: float  # The inflation is the number of ordinates per independent one.
    lines: Floats  # Each row holds a frequency and a power.
    line_errors: Floats | None = None  # Each row holds the standard errors of a line's frequency and power.
    # Each row holds the ends of a band whose ordinates were masked for a line. A subtracted line has no such band.
    line_bands: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    fs: float | None = None  # The sampling rate is None if it was neither given nor implied by the frequencies.
    # The limits of a band may lie within this range without taking in frequencies that the fit lacks.
    covered: tuple[float, float] = (-np.inf, np.inf)
    is_doubtful: bool = False  # This flag is set if the ordinates scatter as amplitudes or decibels do.

    excluded: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # Each row holds the ends of an excluded band.
    # These are the excluded bands that have data on one side only, each extended to its end of the axis.
    excluded_ends: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    # The ordinates that those bands took out of `periodogram_power` stand for these stretches of frequency.
    uncounted: Floats = field(default_factory=lambda: np.zeros((0, 2)))

    # The remaining fields are set only by a fit to a series or to trials.
    trials: tuple[int, int, int] | None = None  # These are the number of trials, the least length and the most.
    share_in_means: float = 0.0  # The trials' means held this share of the variance before they were removed.
    window: str | None = None
    variance: float | None = None
    trend: str = ""  # The trend that was removed is "constant", "linear", or "" for neither.
    trend_share: float = 0.0  # A straight line explains this share of the variance.
