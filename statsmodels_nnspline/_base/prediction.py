"""Fitted values with their pointwise intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from .._splines.arrays import Floats
from . import inputs


@dataclass(frozen=True, eq=False)
class Prediction:
    """What ``get_prediction`` returns.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The curve and its standard error at each x.
    row_labels : Index or None
    """

    predicted_mean: Floats
    se_mean: Floats
    row_labels: pd.Index | None
    _interval: Callable[[float], Floats] = field(repr=False)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Lower and upper limits, one row for each x, at level ``1 - alpha``. They stay within the curve's bounds."""
        return self._interval(inputs.probability(alpha, "alpha"))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        lower, upper = self.conf_int(alpha).T
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean, "mean_ci_lower": lower, "mean_ci_upper": upper}
        return pd.DataFrame(columns, index=self.row_labels)


def reaches(se: Floats, alpha: float, dof: float) -> Floats:
    """Rows of how far Student's interval goes down and up."""
    return np.outer(se, [1, -1]) * (special.stdtrit(dof, alpha / 2) if np.isfinite(dof) else special.ndtri(alpha / 2))
