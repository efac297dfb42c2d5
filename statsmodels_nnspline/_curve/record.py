"""What a curve's result keeps: of the data, and of the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._base.data import ModelData
from .._base.record import Record
from .._estimation.families import Family
from .._splines.arrays import Floats
from .observations import Observations


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveData(ModelData):
    weights: Any  # This is an array, or None after ``remove_data``.
    upper: float | None
    ceiling: float | None  # This is the lower of `upper` and the family's own bound.
    family_as_saved: tuple[str, float, str] | None  # These are the name, parameter and link of the user's family.
    family: Family | None  # This is None for least squares.
    places: Callable[[], Floats]  # This returns the x of the rows of positive weight, within the first period.
    observations: Callable[[], Observations | None]  # This returns those rows in order, if there is a family.


@dataclass(frozen=True, kw_only=True)
class CurveRecord(Record):
    outliers: Floats | None = None  # Each row holds the normalised x and y of a gross outlier.
    contradicted: str = ""  # This is "shape" or "upper", if the data flatly contradict that argument.
    ssr: float | None = None  # This is set under a family. Without one it is the loss.
