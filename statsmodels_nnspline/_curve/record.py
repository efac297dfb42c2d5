"""What a curve's result keeps of the fit, beyond what the results of all models keep."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.axis import Axis
from .._base.record import Record
from .._splines.arrays import Floats, Mask
from .._splines.knots import TIE_TOLERANCE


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

    @property
    def discounted_rows(self) -> Floats:
        """The rows of `discounted`, of which there are none without ``robust=True``."""
        return np.zeros((0, 4)) if self.discounted is None else self.discounted

    def are_discounted(self, x: Floats, axis: Axis) -> Mask:
        """Mark the x, given on [0, 1], at which a row was discounted."""
        places = np.sort(axis.to_unit(axis.wrap(self.discounted_rows[:, 1])))
        return np.searchsorted(places, x - TIE_TOLERANCE) < np.searchsorted(places, x + TIE_TOLERANCE)
