"""Estimates with their pointwise intervals, and the standard errors of integrals of a spline."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from .._estimation.covariance import Covariance
from .._splines.arrays import TINY, Floats
from .._splines.space import SplineSpace
from . import inputs
from .axis import Axis

Interval = Callable[[float], Floats]  # from alpha to rows of a lower and an upper limit

_ENTRIES = 2_000_000  # of the dense rows that are held at a time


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


@dataclass(frozen=True, eq=False)
class Functionals:
    space: SplineSpace
    axis: Axis
    coef: Floats
    unit: float  # of the coefficients
    covariance: Covariance | None  # in their units; without one, the errors are NaN

    def integrals(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Of the part of each stretch that the spline covers. A periodic one covers everything."""
        values, errors = np.full((2, len(low)), np.nan)
        known = np.flatnonzero(np.isfinite(high - low) if self.axis.is_periodic else ~np.isnan(low) & ~np.isnan(high))
        for part in np.array_split(known, len(known) * self.space.size // _ENTRIES + 1) if len(known) else ():
            values[part], errors[part] = self._of(self._up_to(high[part]) - self._up_to(low[part]))
        return values, errors

    def moments(self, order: int, about: float) -> tuple[Floats, Floats]:
        """The integrals of the spline times the powers of ``x - about``, from 1 to ``order``."""
        x, weights = map(np.ravel, self.space.quadrature(self.space.breaks, (self.space.degree + order) // 2 + 1))
        design, offsets = self.space.design(x), x - (about - self.axis.low) / self.axis.length
        powers = np.arange(1, order + 1)
        values, errors = self._of(np.array([design.combine(weights * offsets**power) for power in powers]))
        return values * self.axis.length**powers, errors * self.axis.length**powers

    def _up_to(self, x: Floats) -> Floats:
        place = self.axis.to_unit(x)
        if not self.axis.is_periodic:
            return self.space.antiderivatives(place.clip(0, 1))
        turns, rest = np.divmod(place, 1)
        return self.space.antiderivatives(rest) + turns[:, None] * self.space.masses

    def _of(self, rows: Floats) -> tuple[Floats, Floats]:
        errors = self.covariance.errors(rows) if self.covariance else np.full(len(rows), np.nan)
        return rows @ self.coef * (self.unit * self.axis.length), errors * (self.unit * self.axis.length)
