"""Estimates with their pointwise intervals, and integrals of a spline with their standard errors.

An interval is Student's t on the plain, log or logit scale. Each function for one takes vectors of estimates and
standard errors, and returns a row (lower, upper) for each estimate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from .._estimation.covariance import Covariance
from .._splines.arrays import TINY, Floats
from .._splines.space import SplineSpace
from . import inputs
from .axis import DURATION_CLOCK, Axis, Clock

# An interval maps alpha to a row (lower, upper) for each estimate. It must not be a local function, which cannot be
# pickled.
Interval = Callable[[float], Floats]

# Each integral needs a dense row of weights on the coefficients. A batch of such rows holds about this many entries.
_BATCH_ENTRIES = 1_000_000


@dataclass(frozen=True, eq=False)
class Prediction:
    """Estimates with their standard errors and intervals, as ``get_prediction`` returns them.

    It can be pickled, to pass it between processes. For later releases to read, save the result or `summary_frame`.

    Attributes
    ----------
    predicted_mean : ndarray
        The estimates. Quantiles are times if the density was fitted to times.
    se_mean : ndarray
        Their standard errors, which for times are durations.
    row_labels : Index or None
        The labels of the estimates, if x had a pandas index.
    """

    predicted_mean: Floats
    se_mean: Floats
    row_labels: pd.Index | None
    _interval: Interval = field(repr=False)
    _observed: Interval | None = field(default=None, repr=False)  # Only a curve has intervals for new observations.

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Floats:
        """Return pointwise confidence limits, which stay within the bounds of the quantity that is estimated.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. The default gives 95% intervals.
        obs : bool, default False
            Whether to give limits for a new observation at each x instead, which may well be negative. They exist only
            for a `NonnegSpline`, with ``der=0`` and ``which="mean"``.

        Returns
        -------
        ndarray
            A row (lower, upper) for each estimate.
        """
        interval = self._observed if inputs.flag(obs, "obs") else self._interval
        if interval is None:
            raise ValueError(
                "obs=True is for the values of a NonnegSpline, with der=0 and which='mean': "
                "for new data from a density use ppf or rvs, and from a spectrum simulate"
            )
        return interval(inputs.probability(alpha, "alpha"))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, their standard errors and their confidence limits as a table.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. The default gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each estimate, with the columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        lower, upper = self.conf_int(alpha).T
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean, "mean_ci_lower": lower, "mean_ci_upper": upper}
        return pd.DataFrame(columns, index=self.row_labels)


@dataclass(frozen=True, eq=False, kw_only=True)
class TimePrediction(Prediction):
    """A `Prediction` of times. The estimates and their limits are times, and the standard errors are durations."""

    in_days: Prediction = field(repr=False)
    clock: Clock = field(repr=False)

    @classmethod
    def of(cls, in_days: Prediction, clock: Clock) -> Self:
        times = clock.to_times(in_days.predicted_mean)
        errors = DURATION_CLOCK.to_times(in_days.se_mean)
        interval = partial(_interval_in_times, in_days, clock)
        return cls(times, errors, in_days.row_labels, interval, in_days=in_days, clock=clock)


def _interval_in_times(in_days: Prediction, clock: Clock, alpha: float) -> Any:
    return clock.to_shaped_times(in_days.conf_int(alpha))


def interval_offsets(se: Floats, alpha: float, dof: float = np.inf) -> Floats:
    """Return rows ``(-t * se, t * se)``, where t is Student's ``1 - alpha / 2`` quantile, or the normal one."""
    return np.outer(se, [1, -1]) * (special.stdtrit(dof, alpha / 2) if np.isfinite(dof) else special.ndtri(alpha / 2))


def symmetric(
    mean: Floats, se: Floats, alpha: float, dof: float = np.inf, limits: tuple[float, float] = (-np.inf, np.inf)
) -> Floats:
    """Return the intervals ``mean +- t * se``, clipped to ``limits``."""
    return np.clip(mean[:, None] + interval_offsets(se, alpha, dof), *limits)


def on_log_scale(mean: Floats, se: Floats, alpha: float, dof: float = np.inf) -> Floats:
    """Return intervals for nonnegative amounts, by the delta method on the log scale.

    The logarithm is measured from one standard error below zero, which keeps the limits finite for an estimate of zero.
    With ``m = mean + se``, the limits are ``mean + m * (exp(+-t * se / m) - 1)``, cut off at 0.
    """
    shifted = (np.maximum(mean, 0) + se)[:, None] + TINY
    return np.maximum(
        mean[:, None] + shifted * np.expm1(np.minimum(interval_offsets(se, alpha, dof) / shifted, 300)), 0
    )


def on_logit_scale(mean: Floats, se: Floats, alpha: float, dof: float = np.inf) -> Floats:
    """Return intervals for proportions, by the delta method on the logit scale.

    As in `on_log_scale`, the scale is widened by one standard error, here at both ends: the logit is that of
    ``(mean + se) / (1 + 2 * se)``. The limits are clipped to [0, 1].
    """
    span = 1 + 2 * se[:, None]
    share = np.clip((mean + se)[:, None] / span, TINY, 1 - 1e-16)
    moved = special.expit(special.logit(share) + interval_offsets(se, alpha, dof) / span / (share * (1 - share)))
    return np.clip(mean[:, None] + span * (moved - share) * (se > 0)[:, None], 0, 1)


@dataclass(frozen=True, eq=False)
class Functionals:
    """Integrals and moments of a spline with their standard errors, in the user's units.

    Each is a linear functional ``w' coef`` of the coefficients, so its variance is ``w' C w`` for their covariance C.
    """

    space: SplineSpace
    axis: Axis
    coef: Floats
    unit: float  # This factor converts `coef` to the user's units.
    covariance: Covariance | None  # The covariance is that of `coef` as it stands. Without one, the errors are NaN.

    def integrals(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return the integral from each ``low`` to its ``high``, and the standard errors.

        Only the part of an interval within the knots counts. A periodic spline is instead repeated along the whole
        line, and gives NaN for an infinite interval.
        """
        values, errors = np.full((2, len(low)), np.nan)
        known = np.flatnonzero(np.isfinite(high - low) if self.axis.is_periodic else ~np.isnan(low) & ~np.isnan(high))
        for part in np.array_split(known, len(known) * self.space.size // _BATCH_ENTRIES + 1) if len(known) else ():
            ends = self._antiderivative_rows(np.concatenate([low[part], high[part]]))
            values[part], errors[part] = self._values_and_errors(ends[len(part) :] - ends[: len(part)])
        return values, errors

    def moments(self, order: int, about: float) -> tuple[Floats, Floats]:
        """Return the integrals of ``s(x) * (x - about) ** k`` for k from 1 to ``order``, and their standard errors."""
        x, weights = map(np.ravel, self.space.quadrature(self.space.breaks, (self.space.degree + order) // 2 + 1))
        design = self.space.design(x)
        offsets = x - (about - self.axis.low) / self.axis.length
        powers = np.arange(1, order + 1)
        values, errors = self._values_and_errors(
            np.array([design.combine(weights * offsets**power) for power in powers])
        )
        return values * self.axis.length**powers, errors * self.axis.length**powers

    def _antiderivative_rows(self, x: Floats) -> Floats:
        """Return a row for each x, with the integral of every B-spline up to that x, on the unit interval."""
        place = self.axis.to_unit(x)
        if not self.axis.is_periodic:
            return self.space.antiderivatives(place.clip(0, 1))
        turns, rest = np.divmod(place, 1)
        return self.space.antiderivatives(rest) + turns[:, None] * self.space.masses

    def _values_and_errors(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the integrals that these rows of weights define, and their standard errors, in the user's units."""
        errors = self.covariance.errors(rows) if self.covariance else np.full(len(rows), np.nan)
        return rows @ self.coef * (self.unit * self.axis.length), errors * (self.unit * self.axis.length)
