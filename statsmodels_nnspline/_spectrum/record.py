"""What a spectrum's result keeps: of the data, and of the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.data import ModelData
from .._base.record import Record
from .._splines.arrays import Floats
from .separation import WhittleData


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectrumData(ModelData):
    seeks_lines: bool
    is_folded: bool  # This is true if a symmetric two-sided spectrum was folded to one side.
    ordinates: Callable[[], tuple[Floats, Floats, Floats]]  # This returns the frequencies, power and dof, in order.
    separate: Callable[
        [bool], WhittleData
    ]  # This returns what the likelihood saw, given whether the fit was the plain one.

    @property
    def x(self) -> Floats:
        return np.abs(self.exog[:, 0]) if self.is_folded else self.exog[:, 0]


@dataclass(frozen=True, kw_only=True)
class SpectrumRecord(Record):
    periodogram_power: float
    dof: float  # These are the degrees of freedom of a typical ordinate, as given or as measured.
    inflation: float  # This is the number of ordinates per independent one.
    lines: Floats  # Each row holds a frequency and a power.
    line_errors: Floats | None = None  # These are the standard errors of those.
    fs: float | None = None
    is_plain: bool = False
    is_doubtful: bool = False  # This is true if the ordinates scatter as amplitudes or decibels do.

    # Only a fit to a series has the rest.
    window: str | None = None
    variance: float | None = None
    trend: str = ""  # This names the trend that was removed: "constant", "linear" or none.
    trend_share: float = 0.0  # A straight line explains this share of the variance.
