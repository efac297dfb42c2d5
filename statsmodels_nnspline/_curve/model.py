"""`NonnegSpline`, the smoother for (x, y) data.

`reading` turns the user's arguments into `observations`, which give the sorted `rows` that are fitted. The steps of the
fit are in `problem`, and docs/smoothing-method.md describes the method.
"""

from __future__ import annotations

from datetime import timedelta
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from .._base.inputs import Data, DataOrTimes
from .._base.model import SplineModel
from .._estimation.estimate import Request
from .._estimation.pipeline import Fit
from .constraints import Constraints, contradicted
from .noise.differences import excess_scatter
from .observations import CurveObservations
from .problem import CurveProblem, CurveSquaresProblem, FamilyProblem
from .reading import ESTIMATED_FAMILY, family_from_saved, read_curve
from .record import CurveRecord
from .results import NonnegSplineResults


class NonnegSpline(SplineModel[CurveObservations, NonnegSplineResults]):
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
    _observations_class = CurveObservations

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
        observations = read_curve(
            endog,
            exog,
            weights=weights,
            degree=degree,
            knots=knots,
            missing=missing,
            shape=shape,
            upper=upper,
            family=family,
            period=period,
            sigma=sigma,
            exposure=exposure,
            robust=robust,
        )
        super().__init__(observations)

    @property
    def family(self) -> families.Family | str | None:
        """The family, with the identity link that the fit uses; or its name, if the fit is to estimate its alpha."""
        data = self._observations
        return ESTIMATED_FAMILY if data.estimates_alpha else family_from_saved(data.family_as_saved)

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

    @property
    def _constraints(self) -> Constraints:
        data = self._observations
        return Constraints(data.shape, data.ceiling and data.ceiling / data.units.y)

    def _problem(self, request: Request) -> CurveProblem[Any]:
        data = self._observations
        problem = CurveSquaresProblem if data.is_normal else FamilyProblem
        may_drop_knots = not isinstance(data.knots, np.ndarray)
        return problem(
            data.fitted_rows, self._constraints, data.checked_rows, request=request, may_drop_knots=may_drop_knots
        )

    def _record(self, fit: Fit, shared: dict[str, Any]) -> CurveRecord:
        assert fit.check
        data = self._observations
        rows = data.fitted_rows
        fields: dict[str, Any] = {"outliers": fit.check.outliers, "alpha": rows.alpha if data.estimates_alpha else None}
        if data.shape or data.upper:
            fields["contradicted"] = contradicted(fit.estimate, rows, self._constraints)
        if not data.is_normal:  # With an exposure, the sum of squares is that of the counts.
            mean = rows.unit * fit.estimate.space.evaluate(fit.estimate.solution.coef, rows.x)
            fields["ssr"] = float((rows.weights * rows.exposure) @ (rows.y - mean) ** 2)
        if data.has_sigma:
            fields["excess_scatter"], fields["excess_may_be_signal"] = excess_scatter(rows.points)
        if data.robust:
            columns = np.arange(len(data.rows.x)), data.x[data.is_used], data.endog[data.is_used], data.robustness
            fields["discounted"] = np.column_stack(columns)[data.robustness < 1]
        return CurveRecord(**shared, nobs=len(rows.x), **fields)


def _column(values: Any, name: str, frame: pd.DataFrame, subset: Any) -> Any:
    """Return the argument ``name`` of `from_formula`, looked up if it names a column, and cut to the ``subset``."""
    if isinstance(values, str):
        if values not in frame:
            raise ValueError(f"{name} names {values!r}, which is not a column of data")
        values = frame[values]
    if subset is None or not np.ndim(values) or len(values) != len(frame):
        return values
    return (values if isinstance(values, pd.Series) else pd.Series(np.ravel(values), frame.index)).loc[subset]
