"""`NonnegSpline`, the smoother for (x, y) data.

The model validates the user's data, and rescales them so that x lies on [0, 1] and y is at most 1 in size. The steps of
the fit are in `problem`, and docs/smoothing.md describes the method.
"""

from __future__ import annotations

from datetime import timedelta
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from .._base import inputs
from .._base.axis import Axis, Clock, spans_a_clock_change, start_of_period
from .._base.data import Labels
from .._base.inputs import Data, DataOrTimes
from .._base.model import SplineModel
from .._base.record import Record, Units
from .._estimation.check import Check
from .._estimation.estimate import Request
from .._estimation.families import Family
from .._estimation.pipeline import Fit
from .._splines.arrays import Floats
from .._splines.knots import TIE_TOLERANCE, distinct
from .._splines.space import SplineSpace
from .check import CurveRows
from .constraints import Constraints, contradicted
from .observations import Observations
from .problem import CurveSquaresProblem, FamilyProblem
from .reading import family_from_saved, family_to_saved, require_possible, shares_of, variance_family
from .record import CurveData, CurveRecord
from .results import NonnegSplineResults

_DURATIONS = timedelta, np.timedelta64, str  # A period of one of these types carries its own unit of time.
_DAY_AND_WEEK = 1.0, 7.0  # People usually mean these periods, in days, by the local clock and not in elapsed time.
_CALENDAR_CYCLES = 1 / 24, 1.0, 7.0, 365.25  # These are an hour, a day, a week and a year, in days.


class NonnegSpline(SplineModel[NonnegSplineResults]):
    """A smoothing spline that is nonnegative at every x.

    The fit minimises ``sum(weights * (endog - s(exog)) ** 2) + lam * integral(s'' ** 2)`` over the C2 splines with
    ``s >= 0``.

    Parameters
    ----------
    endog : array_like
        The values y. Noisy ones may be negative.
    exog : array_like
        The values x, as numbers or times. They may be in any order, and may have ties.
    weights : array_like, optional
        The weights of the rows, which are nonnegative and inversely proportional to their variances.
    degree : int
        The degree of the polynomial pieces, from 3 to 10.
    knots : {"auto", "data"}, int or array_like
        ``"data"`` puts a knot on every distinct x. A count includes both ends, and an array must cover the data.
    missing : {"raise", "drop"}
        What to do about rows with a NaN, NA or masked value. statsmodels' ``"none"`` raises too.
    shape : str or tuple of str, optional
        Any of ``"increasing"``, ``"decreasing"``, ``"convex"``, ``"concave"`` and ``"unimodal"``. Each holds at
        every x.
    upper : float, optional
        A ceiling, such as 1 for proportions.
    family : statsmodels family, optional
        ``Poisson()``, ``NegativeBinomial(alpha=...)``, ``Gamma()``, ``InverseGaussian()``, ``Tweedie(var_power=...)``
        or ``Binomial()``, whose deviance replaces the sum of squares. Only its variance function is used: the curve
        is the mean itself, whatever the link. Binomial takes shares with the trials as ``weights``, or two columns of
        successes and failures.
    period : float or timedelta, optional
        The length of a cycle, for angles, times of day and seasons. x is taken modulo the period, and the curve is C2
        where its ends meet. If x holds times, a number counts days. A period cannot be combined with ``shape``.

    Examples
    --------
    >>> from statsmodels_nnspline import NonnegSpline
    >>> res = NonnegSpline([4, 1, 0, 0, 0, 2, 5], range(7)).fit(lam=0.01)
    >>> res.converged, res.min_value >= 0
    (True, True)
    """

    _results_class = NonnegSplineResults
    _record_class = CurveRecord
    _settings = ("degree", "knots", "shape", "upper", "period", "_family")
    _data_attributes = ("weights",)
    # The user's family is kept as its name, parameter and link. Older files lack it, and get this default.
    _family: tuple[str, float, str] | None = None

    def __init__(
        self,
        endog: Data,
        exog: DataOrTimes,
        *,
        weights: Data | None = None,
        degree: int = 4,
        knots: DataOrTimes = "auto",
        missing: str = "raise",
        shape: str | tuple[str, ...] | None = None,
        upper: float | None = None,
        family: families.Family | None = None,
        period: float | timedelta | None = None,
    ) -> None:
        self._family = None if family is None else family_to_saved(family)
        if self._family and self._family[0] == "Binomial" and np.ndim(endog) == 2 and np.shape(endog)[1] == 2:
            endog, weights = shares_of(endog, weights)
        drop = inputs.one_of(missing, "missing", ("raise", "drop", "none")) == "drop"
        clock = Clock.of(exog)
        y = inputs.as_vector(endog, "endog")
        x = inputs.as_vector(clock.to_days(exog, "exog") if clock else exog, "exog")
        columns = {"endog": y, "exog": x}
        if weights is not None:
            columns["weights"] = inputs.as_vector(weights, "weights")
        inputs.require_same_length(**columns)
        index = inputs.common_index(endog=endog, exog=exog, weights=weights)
        complete = np.ones(len(y), bool)
        for name, values in columns.items():
            inputs.require_none(np.isinf(values), name, "infinite", "remove or replace them")
            inputs.require_none(
                np.isnan(values) & (not drop), name, "NaN or missing", "pass missing='drop' to skip their rows"
            )
            complete &= ~np.isnan(values)
        if not complete.any():
            raise ValueError("every row of endog and exog has a missing value: there is nothing to fit")
        self.weights = columns.get("weights", np.ones(len(y)))[complete]
        inputs.require_none(self.weights < 0, "weights", "negative", "use 0 to leave a row out")
        if not self.weights.any():
            raise ValueError("weights are all zero: at least two distinct x need a positive weight")
        self.shape = inputs.shapes_of(shape)
        self.upper = None if upper is None else inputs.number(upper, "upper", positive=True)
        if self._variance_family:
            require_possible(y[complete][self.weights > 0], self._variance_family)
        self.period = None if period is None else _read_period(period, clock)
        if self.period and self.shape:
            raise ValueError("period does not go with shape, which depends on where the circle is cut: drop one")
        if self.period and clock and not isinstance(period, _DURATIONS):
            _warn_if_period_counts_steps(self.period, x[complete])
        if self.period in _DAY_AND_WEEK and clock and spans_a_clock_change(exog):
            inputs.warn(
                "period is in elapsed time, but the clocks change within exog: for local times of day, pass it "
                "through tz_localize(None); otherwise through tz_convert('UTC')."
            )
        if index is not None and not complete.all():
            index = index[complete]
        labels = Labels(inputs.name_of(endog, "y"), inputs.name_of(exog, "x"), index, index is not None, clock)
        super().__init__(y[complete], x[complete], labels, degree, knots)
        used = self.exog[self.weights > 0, 0]
        if used.min() == used.max():
            raise ValueError("exog has only one distinct value with positive weight: a curve needs at least two")
        if self.period:
            self._set_period(used, self.period)
        else:
            self._set_domain(used.min(), used.max())

    @property
    def family(self) -> families.Family | None:
        """The family, with the identity link that the fit uses."""
        return self._family and family_from_saved(*self._family[:2])

    @classmethod
    def _from_columns(
        cls, y: pd.Series, x: pd.Series, frame: pd.DataFrame, subset: Any, options: dict[str, Any]
    ) -> Self:
        """Make the model for `from_formula`. ``weights`` may name a column, and the ``subset`` applies to it."""
        weights = options.get("weights")
        if isinstance(weights, str):
            if weights not in frame:
                raise ValueError(f"weights names {weights!r}, which is not a column of data")
            weights = frame[weights]
        if weights is not None and subset is not None and len(weights) == len(frame):
            column = weights if isinstance(weights, pd.Series) else pd.Series(np.ravel(weights), frame.index)
            weights = column.loc[subset]
        return cls(y, x, **{"missing": "drop", **options, "weights": weights})

    def _set_period(self, x: Floats, period: float) -> None:
        """Make the domain one period long. If an array of knots was given, the period starts at the first knot."""
        start = start_of_period(x, period)
        if isinstance(self.knots, np.ndarray):
            start = float(self.knots[0])
            if abs(np.ptp(self.knots) / period - 1) > TIE_TOLERANCE:
                raise ValueError(f"knots must span exactly period={period:g}: include both ends of one period")
        self._axis = Axis(start, start + period, is_periodic=True)
        self._set_domain(start, start + period)
        if np.ptp(self._places()) <= 10 * TIE_TOLERANCE * period:
            raise ValueError(f"every value of exog falls on the same point of period={period:g}: check its units")

    @property
    def _variance_family(self) -> Family | None:
        """Our own form of the user's family, or None for least squares."""
        return self._family and variance_family(*self._family[:2])

    @property
    def _ceiling(self) -> float | None:
        """The lower of ``upper`` and the family's own bound, or None if there is neither."""
        return min(
            filter(None, [self.upper, self._variance_family.ceiling if self._variance_family else None]), default=None
        )

    def _places(self) -> Floats:
        """Return the x of the rows of positive weight, wrapped into the first period if there is a period."""
        x = self.exog[self.weights > 0, 0]
        if not self.period:
            return x
        x = self._axis.wrap(x)
        return np.where(x > self._axis.high - TIE_TOLERANCE * self.period, self._axis.low, x)

    def _data_knots(self) -> Floats:
        ends = [self._axis.low, self._axis.high] if self.period else []
        return distinct(np.sort(np.append(self._places(), ends)))[0]

    def _units(self) -> Units:
        """Return the user's units over the normalised ones. The unit of ``lam`` includes the cube of x's range."""
        used = self.weights > 0
        y_scale, weight = float(np.abs(self.endog[used]).max()) or 1.0, float(self.weights.max())
        if not 1e-140 < y_scale < 1e140:
            raise ValueError(f"endog is of size {y_scale:g}, too extreme for its square: rescale it")
        if rows := self._observations():
            return Units(rows.unit, rows.cost_unit, rows.cost_unit / rows.unit**2 * self._axis.length**3)
        return Units(y_scale, weight * y_scale**2, weight * self._axis.length**3)

    def _observations(self) -> Observations | None:
        """Return the rows of positive weight with their family, or None for least squares."""
        used, x = self.weights > 0, self._axis.to_unit(self._places())
        return (
            Observations.of(self._variance_family, x, self.endog[used], self.weights[used])
            if self._variance_family
            else None
        )

    def _rows(self) -> CurveRows:
        """Return the rows of positive weight, sorted by x and in normalised units."""
        if observations := self._observations():
            return CurveRows(observations.x, observations.y / observations.unit, observations.weights, observations)
        used, x = self.weights > 0, self._axis.to_unit(self._places())
        order = np.argsort(x, kind="stable")
        y, weights = self.endog[used] / self._units().y, self.weights[used] / self.weights.max()
        return CurveRows(x[order], y[order], weights[order])

    def _problem(self, request: Request) -> CurveSquaresProblem | FamilyProblem:
        data = self._rows()
        constraints = Constraints(self.shape, self._ceiling and self._ceiling / self._units().y)
        if data.observations:
            return FamilyProblem(
                data, constraints, data.observations, request=request, may_drop_knots=self._may_drop_knots
            )
        return CurveSquaresProblem(data, constraints, request=request, may_drop_knots=self._may_drop_knots)

    def _record_parts(self, fit: Fit, units: Units) -> tuple[float, list[str], dict[str, Any]]:
        assert isinstance(fit.problem, CurveSquaresProblem | FamilyProblem)
        assert fit.check
        data, estimate = fit.problem.data, fit.estimate
        own_fields: dict[str, Any] = {"outliers": fit.check.outliers}
        if self.shape or self.upper:
            own_fields["contradicted"] = contradicted(estimate, data.x, data.y, data.weights, fit.problem.constraints)
        if data.observations:
            residuals = data.y - estimate.space.evaluate(estimate.solution.coef, data.x)
            own_fields["ssr"] = float(data.weights @ residuals**2) * units.y**2
        return len(data.x), [], own_fields

    def _data_for_results(self, **shared: Any) -> CurveData:
        return CurveData(
            **shared,
            shapes=self.shape,
            weights=self.weights,
            upper=self.upper,
            ceiling=self._ceiling,
            family_as_saved=self._family,
            family=self._variance_family,
            places=self._places,
            observations=self._observations,
        )

    def _check_saved(self, space: SplineSpace, record: Record) -> Check:
        return self._rows().check(space, record.coef)


def _warn_if_period_counts_steps(period: float, days: Floats) -> None:
    """Warn if a numeric period, which counts days, seems to be meant as a number of steps.

    Examples are 12 for monthly data and 24 for hourly data. The signs are a period shorter than two steps, or one that
    gives a calendar cycle when it is multiplied by the step.
    """
    steps = np.diff(np.unique(days))
    if not len(steps) or np.isclose(period, _CALENDAR_CYCLES, rtol=0.005).any():
        return
    step = float(np.median(steps))
    if period < 2 * step or np.isclose(period * step, _CALENDAR_CYCLES, rtol=0.03).any():
        inputs.warn(
            f"period={period:g} counts days, because exog holds times, and those are about {step:.3g} days apart. "
            f"For {period:g} such steps, pass that cycle's length: 365.25 for a year, 7 for a week, 1 for a day. "
            f"If days were meant, pass period='{period:g}D'."
        )


def _read_period(period: Any, clock: Clock | None) -> float:
    """Return the period as a positive number, which is in days if x holds times."""
    if clock and isinstance(period, _DURATIONS):
        try:
            period = pd.Timedelta(period) / pd.Timedelta(1, "D")
        except ValueError as error:
            raise ValueError(f"period must be a fixed length of time, such as '7D' or 365.25 days ({error})") from error
    return inputs.number(period, "period", positive=True)
