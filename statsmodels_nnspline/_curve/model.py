"""The smoother for (x, y) data."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import inputs
from .._base.axis import Clock
from .._base.model import Labels, SplineModel
from .._base.record import Units
from .._base.types import Data, DataOrTimes
from .._estimation.estimate import Estimate, Request
from .._splines.arrays import Floats
from .._splines.knots import distinct
from .evidence import PointEvidence
from .fit import fit_curve
from .results import NonnegSplineResults


class NonnegSpline(SplineModel[NonnegSplineResults]):
    """A smoothing spline that is nonnegative at every x.

    It minimises ``sum(weights * (endog - s(exog)) ** 2) + lam * integral(s'' ** 2)`` over the C2 splines with
    ``s >= 0``.

    Parameters
    ----------
    endog : array_like
        The values y. Noisy ones may be negative.
    exog : array_like
        The places x, as numbers or times, in any order and with ties.
    weights : array_like, optional
        Nonnegative, and inversely proportional to the variances.
    degree : int
        From 3 to 10.
    knots : {"auto", "data"}, int or array_like
        ``"data"`` is every distinct x. A count includes both ends, and an array must cover the data.
    missing : {"raise", "drop"}
        What to do about rows with a NaN, NA or masked value. statsmodels' ``"none"`` raises too.
    shape : str or tuple of str, optional
        Any of ``"increasing"``, ``"decreasing"``, ``"convex"`` and ``"concave"``. Each holds at every x.
    upper : float, optional
        A ceiling, such as 1 for proportions.

    Examples
    --------
    >>> from statsmodels_nnspline import NonnegSpline
    >>> res = NonnegSpline([4, 1, 0, 0, 0, 2, 5], range(7)).fit(lam=0.01)
    >>> res.converged, res.min_value >= 0
    (True, True)
    """

    _results_class = NonnegSplineResults
    _settings = ("degree", "knots", "shape", "upper")
    _data_attributes = ("weights",)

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
    ) -> None:
        drop = inputs.one_of(missing, "missing", ("raise", "drop", "none")) == "drop"
        clock = Clock.of(exog)
        y, x = (
            inputs.as_vector(endog, "endog"),
            inputs.as_vector(clock.to_days(exog, "exog") if clock else exog, "exog"),
        )
        columns = {"endog": y, "exog": x} | (
            {} if weights is None else {"weights": inputs.as_vector(weights, "weights")}
        )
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
        if index is not None and not complete.all():
            index = index[complete]
        labels = Labels(inputs.name_of(endog, "y"), inputs.name_of(exog, "x"), index, index is not None, clock)
        super().__init__(y[complete], x[complete], labels, degree, knots)
        used = self.exog[self.weights > 0, 0]
        if used.min() == used.max():
            raise ValueError("exog has only one distinct value with positive weight: a curve needs at least two")
        self._set_domain(used.min(), used.max())

    @classmethod
    def _from_columns(
        cls, y: pd.Series, x: pd.Series, frame: pd.DataFrame, subset: Any, options: dict[str, Any]
    ) -> Self:
        weights = options.get("weights")
        if isinstance(weights, str):
            if weights not in frame:
                raise ValueError(f"weights names {weights!r}, which is not a column of data")
            weights = frame[weights]
        if weights is not None and subset is not None and len(weights) == len(frame):
            weights = (weights if isinstance(weights, pd.Series) else pd.Series(np.ravel(weights), frame.index)).loc[
                subset
            ]
        return cls(y, x, **{"missing": "drop", **options, "weights": weights})

    def _data_knots(self) -> Floats:
        return distinct(np.sort(self.exog[self.weights > 0, 0]))[0]

    def _units(self) -> Units:
        used = self.weights > 0
        y_scale, weight = float(np.abs(self.endog[used]).max()) or 1.0, float(self.weights.max())
        if not 1e-140 < y_scale < 1e140:
            raise ValueError(f"endog is of size {y_scale:g}, too extreme for its square: rescale it")
        return Units(y_scale, weight * y_scale**2, weight * self._axis.length**3)

    def _normalized(self, units: Units) -> tuple[Floats, Floats, Floats]:
        """x, y and the weights of the rows that count."""
        used = self.weights > 0
        return (
            self._axis.to_unit(self.exog[used, 0]),
            self.endog[used] / units.y,
            self.weights[used] / self.weights.max(),
        )

    def _evidence(self) -> PointEvidence:
        return PointEvidence.of(*self._normalized(self._units()))

    def _estimate(self, request: Request, units: Units) -> tuple[Estimate, float, list[str], dict[str, Any]]:
        x, y, weights = self._normalized(units)
        return fit_curve(x, y, weights, request, self.shape, self.upper and self.upper / units.y), len(x), [], {}
