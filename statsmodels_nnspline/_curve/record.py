"""What a curve's result keeps of the data and of the fit, beyond what the results of all models keep."""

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
    """The data and the settings that `NonnegSpline` hands to its results."""

    weights: Any  # The weights are an array, or None after ``remove_data``.
    upper: float | None
    ceiling: float | None  # The ceiling is the lower of `upper` and the family's own bound.
    family_as_saved: tuple[str, float, str] | None  # The user's family is kept as its name, parameter and link.
    family: Family | None  # Least squares has no family.
    places: Callable[[], Floats]  # This returns the x of the rows of positive weight, within the first period.
    # This returns the same rows, sorted and with their family, or None if there is no family.
    observations: Callable[[], Observations | None]


@dataclass(frozen=True, kw_only=True)
class CurveRecord(Record):
    """What a curve's fit found. The names of the fields are keys in saved files."""

    outliers: Floats | None = None  # Each row holds the normalised x and y of a gross outlier.
    contradicted: str = ""  # The data flatly contradict this argument, "shape" or "upper", if either.
    # The weighted sum of squared residuals is set only under a family. Without one, it equals `loss`.
    ssr: float | None = None
