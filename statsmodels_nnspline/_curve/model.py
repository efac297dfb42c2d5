"""`NonnegSpline`, the smoother for (x, y) data.

The model validates the user's data, and rescales them so that x lies on [0, 1] and y is at most 1 in size. The steps of
the fit are in `problem`, and docs/smoothing-method.md describes the method.
"""

from __future__ import annotations

from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from .._base import inputs
from .._base.axis import DURATIONS, Axis, Clock, spans_a_clock_change, start_of_period
from .._base.observations import Labels
from .._base.inputs import Data, DataOrTimes
from .._base.model import SplineModel
from .._base.record import Record, Units
from .._estimation.check import Check
from .._estimation.estimate import Request
from .._estimation.families import Family
from .._estimation.pipeline import Fit
from .._optimization.outcome import Options
from .._splines.arrays import Floats, Mask
from .._splines.knots import TIE_TOLERANCE, distinct
from .._splines.space import SplineSpace
from . import reading
from .constraints import Constraints, contradicted
from .noise import excess_scatter
from .overdispersion import estimate_alpha, rough_alpha, with_alpha
from .problem import CurveSquaresProblem, FamilyProblem
from .reading import family_from_saved, family_to_saved, require_possible, shares_of, variance_family
from .record import CurveData, CurveRecord
from .results import NonnegSplineResults
from .robust import final_weights, first_weights
from .sample import Sample

_DAY_AND_WEEK = 1.0, 7.0  # People usually mean these periods, in days, by the local clock and not in elapsed time.
_CALENDAR_CYCLES = 1 / 24, 1.0, 7.0, 365.25  # These are an hour, a day, a week and a year, in days.


class _Prepared(NamedTuple):
    """The rows as they are fitted, and what had to be estimated to make them so."""

    sample: Sample
    alpha: float | None  # It is None unless the negative binomial's alpha was estimated.
    robustness: Floats | None  # Under ``robust=True``, each row in use has a robustness weight.


class NonnegSpline(SplineModel[Any, NonnegSplineResults]):
    """A smoothing spline that is nonnegative at every x.

    The fit minimises ``sum(weights * (endog - s(exog)) ** 2) + lam * integral(s'' ** 2)`` over the C2 splines with
    ``s >= 0``. By default REML chooses ``lam``, and lets it vary along x if the data clearly call for that.

    Parameters
    ----------
    endog : array_like
        The values y. Noisy ones may be negative.
    exog : array_like
        The values x, as numbers or times. They may be in any order, and may have ties.
    weights : array_like, optional
        The weights of the rows, which are nonnegative and inversely proportional to their variances. By default
        each is 1.
    degree : int, default 4
        The degree of the polynomial pieces, from 3 to 10.
    knots : {"auto", "data"}, int or array_like, default "auto"
        ``"auto"`` starts with up to 200 pieces, and adds more where the curve needs them. ``"data"`` puts a knot on
        every distinct x. A count includes both ends, and an array must cover the data.
    missing : {"raise", "drop"}, default "raise"
        What to do about rows with a NaN, NA or masked value. statsmodels' ``"none"`` raises too.
    shape : str or tuple of str, optional
        Any of ``"increasing"``, ``"decreasing"``, ``"convex"``, ``"concave"`` and ``"unimodal"``. Each holds at
        every x.
    upper : float, optional
        A ceiling, such as 1 for proportions.
    family : statsmodels family or "negative binomial", optional
        ``Poisson()``, ``NegativeBinomial(alpha=...)``, ``Gamma()``, ``InverseGaussian()``, ``Tweedie(var_power=...)``
        or ``Binomial()``, whose deviance replaces the sum of squares. Only its variance function is used: the curve
        is the mean itself, whatever the link. Binomial takes shares with the trials as ``weights``, or two columns of
        successes and failures, as in the formula ``"s + f ~ x"``. ``"negative binomial"`` estimates alpha too,
        and gives it as ``results.family.alpha``.
    period : float or timedelta, optional
        The length of a cycle, for angles, times of day and seasons. x is taken modulo the period, and the curve is C2
        where its ends meet. If x holds times, a number counts days. A period cannot be combined with ``shape``.
    sigma : float or array_like, optional
        The known standard errors of y, in place of ``weights`` or a family. The noise is then not estimated: the
        smoothing, the intervals and the check all take these errors at their word.
    exposure : float or array_like, optional
        The time, population or area behind each count, under a Poisson or negative binomial family. The curve is then
        the rate, while ``fittedvalues``, ``resid`` and ``llf`` are those of the counts.
    robust : bool, default False
        Whether to discount gross mistakes: single rows, or pairs of them, that lie over 4 standard deviations from
        what the others predict. The summary names them.

    Examples
    --------
    An ordinary smoothing spline dips below zero between these points, and this one does not.

    >>> from statsmodels_nnspline import NonnegSpline
    >>> model = NonnegSpline([4, 1, 0, 0, 0, 2, 5], range(7))
    >>> print(f"{model.fit(lam=0.01, method='unconstrained').min_value:.2f}")
    -0.13
    >>> res = model.fit(lam=0.01)
    >>> print(res.converged, res.min_value >= 0)
    True True
    """

    _results_class = NonnegSplineResults
    _record_class = CurveRecord
    _settings = (
        "degree",
        "knots",
        "shape",
        "upper",
        "period",
        "_family",
        "robust",
        "_estimates_alpha",
        "_has_exposure",
        "_has_sigma",
        "_common_sigma",
    )
    _data_attributes = ("weights", "sigma", "exposure", "_trials")
    _cached_data = ("_estimated",)
    # The user's family is kept as its name, parameter and link. Older files lack these settings, and get the defaults.
    _family: tuple[str, float, str] | None = None
    robust = _estimates_alpha = _has_exposure = _has_sigma = False
    _common_sigma: float | None = None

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
        family: families.Family | str | None = None,
        period: float | timedelta | None = None,
        sigma: Data | None = None,
        exposure: Data | None = None,
        robust: bool = False,
    ) -> None:
        self._family = None if family is None else family_to_saved(family)
        reading.require_compatible(self._variance_family, weights, sigma, exposure)
        self.robust, self._estimates_alpha = inputs.flag(robust, "robust"), isinstance(family, str)
        self._has_sigma, self._has_exposure = sigma is not None, exposure is not None
        trials = None
        if self._family and self._family[0] == "Binomial" and np.ndim(endog) == 2 and np.shape(endog)[1] == 2:
            endog, trials = shares_of(endog)
        drop = inputs.one_of(missing, "missing", ("raise", "drop", "none")) == "drop"
        clock = Clock.of(exog)
        y = inputs.as_vector(endog, "endog")
        x = inputs.as_vector(clock.to_days(exog, "exog") if clock else exog, "exog")
        columns = {"endog": y, "exog": x}
        if weights is not None:
            columns["weights"] = inputs.as_vector(weights, "weights")
        for name, given in ("sigma", sigma), ("exposure", exposure):
            if given is not None:
                columns[name] = reading.per_row(given, name, len(y))
        inputs.require_same_length(**columns)
        index = inputs.common_index(endog=endog, exog=exog, weights=weights, sigma=sigma, exposure=exposure)
        complete = np.ones(len(y), bool)
        for name, values in columns.items():
            inputs.require_none(np.isinf(values), name, "infinite", "remove or replace them")
            inputs.require_none(
                np.isnan(values) & (not drop), name, "NaN or missing", "pass missing='drop' to skip their rows"
            )
            complete &= ~np.isnan(values)
        if not complete.any():
            raise ValueError("every row of endog and exog has a missing value: there is nothing to fit")
        self.sigma, self.exposure = (
            columns[name][complete] if name in columns else None for name in ("sigma", "exposure")
        )
        if self.sigma is not None:
            columns["weights"] = reading.weights_of_errors(columns["sigma"])
            self._common_sigma = None if np.ptp(self.sigma) else float(self.sigma[0])
        self.weights = columns.get("weights", np.ones(len(y)))[complete]
        inputs.require_none(self.weights < 0, "weights", "negative", "use 0 to leave a row out")
        self._trials = None if trials is None else trials[complete]
        if self._trials is not None:
            self.weights = self.weights * self._trials
        if not self.weights.any():
            raise ValueError("weights are all zero: at least two distinct x need a positive weight")
        if self.exposure is not None:
            reading.require_exposed(y[complete] * (self.weights > 0), self.exposure)
            if not self._is_used.any():
                raise ValueError("exposure is zero in every row: at least two distinct x need a positive one")
        self.shape = inputs.shapes_of(shape)
        self.upper = None if upper is None else inputs.number(upper, "upper", positive=True)
        if self._variance_family:
            require_possible(y[complete][self.weights > 0], self._variance_family)
        if self._estimates_alpha:
            reading.require_whole(y[complete] * self._is_used)
        elif self._has_exposure:
            reading.warn_if_rates(y[complete] * self._is_used)
        self.period = None if period is None else _read_period(period, clock)
        if self.period and self.shape:
            raise ValueError("period does not go with shape, which depends on where the circle is cut: drop one")
        if self.period and clock and not isinstance(period, DURATIONS):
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
        used = self.exog[self._is_used, 0]
        if used.min() == used.max():
            raise ValueError("exog has only one distinct value with positive weight: a curve needs at least two")
        if self.period:
            self._set_period(used, self.period)
        else:
            self._set_domain(used.min(), used.max())

    @property
    def family(self) -> families.Family | str | None:
        """The family, with the identity link that the fit uses; or its name, if the fit is to estimate its alpha."""
        if self._estimates_alpha:
            return reading.ESTIMATED_FAMILY
        return self._family and family_from_saved(*self._family[:2])

    @classmethod
    def _from_columns(
        cls, y: pd.Series | pd.DataFrame, x: pd.Series, frame: pd.DataFrame, subset: Any, options: dict[str, Any]
    ) -> Self:
        """Make the model for `from_formula`. An argument with a value for each row may name a column."""
        if isinstance(y, pd.DataFrame) and not isinstance(options.get("family"), families.Binomial):
            raise ValueError(
                "formula must have one variable on each side, unless the left holds successes + failures: for those, "
                "pass family=sm.families.Binomial()"
            )
        by_row = {name: _column(options.get(name), name, frame, subset) for name in ("weights", "sigma", "exposure")}
        return cls(y, x, **{"missing": "drop", **options, **by_row})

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

    @property
    def _is_used(self) -> Mask:
        """A mask of the rows that have a positive weight and exposure."""
        return (self.weights > 0) & (True if self.exposure is None else self.exposure > 0)

    def _places(self) -> Floats:
        """Return the x of the rows of positive weight, wrapped into the first period if there is a period."""
        x = self.exog[self._is_used, 0]
        if not self.period:
            return x
        x = self._axis.wrap(x)
        return np.where(x > self._axis.high - TIE_TOLERANCE * self.period, self._axis.low, x)

    def _data_knots(self) -> Floats:
        ends = [self._axis.low, self._axis.high] if self.period else []
        return distinct(np.sort(np.append(self._places(), ends)))[0]

    def _units(self) -> Units:
        """Return the units of the rows that are fitted. A discounted mistake, however large, does not set them."""
        return self._prepared.sample.units(self._axis.length)

    def _sample(self) -> Sample:
        """Return the rows in use, as they were given."""
        used, x = self._is_used, self._axis.to_unit(self._places())
        y, weights = self.endog[used], self.weights[used]
        if self.exposure is None:
            return Sample(x, y, weights, self._variance_family, is_noise_known=self._has_sigma)
        exposure = self.exposure[used]
        return Sample(x, y / exposure, weights * exposure, self._variance_family, exposure)

    @cached_property
    def _estimated(self) -> tuple[float | None, Floats | None]:
        """The estimates of alpha and of the robustness weights, if asked for. No option of ``fit`` changes them."""
        sample, robustness = self._sample(), None
        request = Request(self.degree, None, "reml", None, Options(), self._axis.is_periodic)
        if self.robust:
            robustness = first_weights(sample, request.is_periodic)
            if self._estimates_alpha and robustness.min() < 1:
                sample = with_alpha(sample, estimate_alpha(sample.discounted(robustness), request))
            robustness = final_weights(sample, request, robustness)
            sample = sample.discounted(robustness)
        return estimate_alpha(sample, request) if self._estimates_alpha else None, robustness

    @property
    def _prepared(self) -> _Prepared:
        sample, (alpha, robustness) = self._sample(), self._estimated
        sample = sample if alpha is None else with_alpha(sample, alpha)
        return _Prepared(sample if robustness is None else sample.discounted(robustness), alpha, robustness)

    def _problem(self, request: Request) -> CurveSquaresProblem | FamilyProblem:
        rows, unit = self._prepared.sample.normalised(), self._units().y
        # The check gets the rows without robustness weights, and with an alpha that owes nothing to a fit.
        given = self._sample()
        data = (with_alpha(given, rough_alpha(given)) if self._estimates_alpha else given).normalised(unit)
        constraints = Constraints(self.shape, self._ceiling and self._ceiling / unit)
        if rows.observations:
            return FamilyProblem(
                data, constraints, rows.observations, request=request, may_drop_knots=self._may_drop_knots
            )
        return CurveSquaresProblem(data, constraints, rows, request=request, may_drop_knots=self._may_drop_knots)

    def _record_parts(self, fit: Fit, units: Units) -> tuple[float, list[str], dict[str, Any]]:
        assert isinstance(fit.problem, CurveSquaresProblem | FamilyProblem)
        assert fit.check
        (sample, alpha, robustness), estimate = self._prepared, fit.estimate
        rows = sample.normalised()
        own_fields: dict[str, Any] = {"outliers": fit.check.outliers, "alpha": alpha}
        if self.shape or self.upper:
            own_fields["contradicted"] = contradicted(estimate, rows.x, rows.y, rows.weights, fit.problem.constraints)
        if rows.observations:
            residuals, exposure = (
                rows.y - estimate.space.evaluate(estimate.solution.coef, rows.x),
                rows.observations.exposure,
            )
            weights = rows.weights if exposure is None else rows.weights * exposure  # The sum is that of the counts.
            own_fields["ssr"] = float(weights @ residuals**2) * units.y**2
        if rows.variance:
            own_fields["excess_scatter"], own_fields["excess_may_be_signal"] = excess_scatter(rows.pooled())
        if robustness is not None:
            columns = np.arange(len(robustness)), self.exog[self._is_used, 0], self.endog[self._is_used], robustness
            own_fields["discounted"] = np.column_stack(columns)[robustness < 1]
        return len(rows.x), [], own_fields

    def _data_for_results(self, **shared: Any) -> CurveData:
        return CurveData(
            **shared,
            shapes=self.shape,
            weights=self.weights,
            trials=self._trials,
            upper=self.upper,
            ceiling=self._ceiling,
            family_as_saved=self._family,
            family=self._variance_family,
            places=self._places,
            sample=self._sample,
            exposure=self.exposure,
            has_exposure=self._has_exposure,
            has_sigma=self._has_sigma,
            common_sigma=self._common_sigma,
            is_robust=self.robust,
        )

    def _check_saved(self, space: SplineSpace, record: Record) -> Check:
        return self._sample().normalised().check(space, record.coef)


def _column(values: Any, name: str, frame: pd.DataFrame, subset: Any) -> Any:
    """Return the argument ``name`` of `from_formula`, looked up if it names a column, and cut to the ``subset``."""
    if isinstance(values, str):
        if values not in frame:
            raise ValueError(f"{name} names {values!r}, which is not a column of data")
        values = frame[values]
    if subset is None or not np.ndim(values) or len(values) != len(frame):
        return values
    return (values if isinstance(values, pd.Series) else pd.Series(np.ravel(values), frame.index)).loc[subset]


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
    if clock and isinstance(period, DURATIONS):
        try:
            period = pd.Timedelta(period) / pd.Timedelta(1, "D")
        except ValueError as error:
            raise ValueError(f"period must be a fixed length of time, such as '7D' or 365.25 days ({error})") from error
    return inputs.number(period, "period", positive=True)
