"""What a curve's result keeps of the data and of the fit, beyond what the results of all models keep."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._base.observations import Observations as ModelData
from .._base.record import Record
from .._estimation.families import Family
from .._splines.arrays import Floats, Mask
from .sample import Sample


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveData(ModelData):
    """The data and the settings that `NonnegSpline` hands to its results."""

    weights: Any  # The weights are an array, or None after ``remove_data``.
    trials: Floats | None  # Only successes and failures have these. The weights have been multiplied by them.
    upper: float | None
    ceiling: float | None  # The ceiling is the lower of `upper` and the family's own bound.
    family_as_saved: tuple[str, float, str] | None  # The user's family is kept as its name, parameter and link.
    family: Family | None  # Least squares has no family.
    places: Callable[[], Floats]  # This returns the x of the rows of positive weight, within the first period.
    sample: Callable[[], Sample]  # This returns the same rows as they were given, with x on [0, 1].
    exposure: Floats | None  # It is None if there is none, and after ``remove_data``.
    has_exposure: bool
    has_sigma: bool  # If so, the weights are ``1 / sigma^2``.
    common_sigma: float | None  # Every row has this standard error, if they all have the same.
    is_robust: bool

    @property
    def is_used(self) -> Mask:
        """A mask of the rows that have a positive weight and exposure."""
        return (self.weights > 0) & (True if self.exposure is None else self.exposure > 0)


@dataclass(frozen=True, kw_only=True)
class CurveRecord(Record):
    """What a curve's fit found. The names of the fields are keys in saved files."""

    outliers: Floats | None = None  # Each row holds the normalised x and y of a gross outlier.
    contradicted: str = ""  # The data flatly contradict this argument, "shape" or "upper", if either.
    # The weighted sum of squared residuals is set only under a family. Without one, it equals `loss`.
    ssr: float | None = None
    alpha: float | None = None  # The negative binomial's alpha is set only if it was estimated.
    excess_scatter: float | None = None  # The data scatter this many times as much as ``sigma``, if that is far more.
    excess_may_be_signal: bool = False  # There are too few distinct x to tell that scatter from the curve's bends.
    # Under ``robust=True``, each row holds a discounted row's position among those in use, its x and its y in the
    # user's units, and its robustness weight.
    discounted: Floats | None = None
