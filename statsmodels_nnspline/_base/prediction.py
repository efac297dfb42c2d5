"""Fitted values with their pointwise intervals."""

from __future__ import annotations

from dataclasses import dataclass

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
    _dof: float
    _limits: tuple[float, float]
    _is_relative: bool

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Lower and upper limits, one row for each x, at level ``1 - alpha``. They stay within the curve's bounds."""
        tail = inputs.probability(alpha, "alpha") / 2
        reach = np.outer(self.se_mean, [1, -1]) * (
            special.stdtrit(self._dof, tail) if np.isfinite(self._dof) else special.ndtri(tail)
        )
        mean = self.predicted_mean[:, None]
        with np.errstate(all="ignore"):
            return np.clip(mean * np.exp(reach / mean) if self._is_relative else mean + reach, *self._limits)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        lower, upper = self.conf_int(alpha).T
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean, "mean_ci_lower": lower, "mean_ci_upper": upper}
        return pd.DataFrame(columns, index=self.row_labels)
