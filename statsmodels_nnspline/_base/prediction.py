"""Estimates with their pointwise intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from .._splines.arrays import TINY, Floats
from . import inputs

Interval = Callable[[float], Floats]  # from alpha to rows of a lower and an upper limit


@dataclass(frozen=True, eq=False)
class Prediction:
    """What ``get_prediction`` returns.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The estimates and their standard errors.
    row_labels : Index or None
    """

    predicted_mean: Floats
    se_mean: Floats
    row_labels: pd.Index | None
    _interval: Interval = field(repr=False)
    _observed: Interval | None = field(default=None, repr=False)

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Floats:
        """Lower and upper limits, a row for each estimate, at level ``1 - alpha``. They stay within its bounds.

        With ``obs=True`` they are for a new observation at each x of a `NonnegSpline`, which may well be negative.
        """
        interval = self._observed if inputs.flag(obs, "obs") else self._interval
        if interval is None:
            raise ValueError(
                "obs=True is for the values of a NonnegSpline, with der=0 and which='mean': "
                "for new data from a density use ppf or rvs, and from a spectrum simulate"
            )
        return interval(inputs.probability(alpha, "alpha"))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        lower, upper = self.conf_int(alpha).T
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean, "mean_ci_lower": lower, "mean_ci_upper": upper}
        return pd.DataFrame(columns, index=self.row_labels)


def reaches(se: Floats, alpha: float, dof: float = np.inf) -> Floats:
    """Rows of how far Student's interval goes down and up."""
    return np.outer(se, [1, -1]) * (special.stdtrit(dof, alpha / 2) if np.isfinite(dof) else special.ndtri(alpha / 2))


def symmetric(
    mean: Floats, se: Floats, alpha: float, dof: float = np.inf, limits: tuple[float, float] = (-np.inf, np.inf)
) -> Floats:
    return np.clip(mean[:, None] + reaches(se, alpha, dof), *limits)


def on_log_scale(mean: Floats, se: Floats, alpha: float, dof: float = np.inf) -> Floats:
    """For amounts. The scale starts one standard error below zero, which keeps the limits finite there."""
    shifted = (np.maximum(mean, 0) + se)[:, None] + TINY
    return np.maximum(mean[:, None] + shifted * np.expm1(np.minimum(reaches(se, alpha, dof) / shifted, 300)), 0)


def on_logit_scale(mean: Floats, se: Floats, alpha: float, dof: float = np.inf) -> Floats:
    """For shares, with the same margin at both ends."""
    span = 1 + 2 * se[:, None]
    share = np.clip((mean + se)[:, None] / span, TINY, 1 - 1e-16)
    moved = special.expit(special.logit(share) + reaches(se, alpha, dof) / span / (share * (1 - share)))
    return np.clip(mean[:, None] + span * (moved - share) * (se > 0)[:, None], 0, 1)
