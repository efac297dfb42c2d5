"""The first layer of a result: the fitted curve, at the user's x and in the user's units."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from .._splines.arrays import Floats, by_chunks
from .._splines.knots import distinct
from .._splines.minima import lowest_value
from .._splines.space import SplineSpace, knot_vector
from . import columns, inputs
from .piecewise import HighDegreeSpline, Piecewise
from .record import Record
from .types import Array, Column, Places, Values


class FittedCurve:
    model: Any
    params: Column
    method: str
    degree: int
    _record: Record

    @property
    def knots(self) -> Array | pd.Index:
        """The breakpoints, as times if x was."""
        clock = self.model._labels.clock
        return clock.to_times(self._record.knots) if clock else self._record.knots.copy()

    @property
    def spline(self) -> BSpline:
        """The curve as a SciPy spline, NaN outside the knots. Datetimes count as days since the earliest."""
        record, kind = self._record, BSpline if self.degree <= 5 else HighDegreeSpline
        return kind(knot_vector(record.knots, record.degree), record.coef * record.y_scale, record.degree, False)

    @property
    def bernstein(self) -> Array:
        """The ``(pieces, degree + 1)`` Bernstein coefficients. Unless unconstrained, exactly nonnegative pieces."""
        return self._curve.coef.T.copy()

    @cached_property
    def min_value(self) -> float:
        """The minimum of the curve over all x."""
        return lowest_value(self._curve.coef)

    @property
    def fittedvalues(self) -> Column | None:
        """The fit to each value of the data, in its units and order; None after `remove_data`."""
        return None if self.model.endog is None else self._by_row(self._fitted())

    @property
    def resid(self) -> Column | None:
        """The data less `fittedvalues`; None after `remove_data`."""
        return None if self.model.endog is None else self._by_row(self.model.endog - self._fitted())

    def predict(
        self,
        x: Places | None = None,
        der: int = 0,
        *,
        extrapolate: str | None = None,
        transform: bool = True,
        exog: Places | None = None,
    ) -> Values:
        """The curve or a derivative.

        Parameters
        ----------
        x : array_like, optional
            By default the data's x, or the centres of the bins. A Series or DataFrame gives a Series, as does one
            row of a frame.
        der : int
            The order of the derivative. For times it is per day.
        extrapolate : {"constant", "linear"}, optional
            How to go on beyond the knots, within the curve's bounds. By default the answer there is NaN.
        transform : bool
            Whether ``x`` holds the raw columns of a formula, rather than the regressor made of them.
        exog : array_like, optional
            The name that statsmodels has for ``x``.
        """
        points, index = self._points(either(x, exog), transform)
        values = self._evaluate(points, inputs.integer(der, "der", 0), extrapolate)
        return self._like(values, index, self.model._labels.y)

    @cached_property
    def _space(self) -> SplineSpace:
        return SplineSpace(self._record.breaks, self._record.degree)

    @cached_property
    def _curve(self) -> Piecewise:
        return self._derivative(0)

    @property
    def _limits(self) -> tuple[float, float]:
        return -np.inf if self.method == "unconstrained" else 0.0, np.inf

    def _derivative(self, der: int) -> Piecewise:
        record, axis = self._record, self.model._axis
        if der > 2:
            return self._derivative(min(der, record.degree + 1) - 1).derivative()
        coef = self._space.to_bernstein(record.coef, der) * (record.y_scale / axis.length**der)
        return Piecewise(coef, record.breaks, axis)

    def _on_axis(self, x: Floats) -> Floats:
        """A periodic curve brings x into its first period."""
        return self.model._axis.wrap(x) if self.model.period else x

    def _evaluate(self, x: Floats, der: int = 0, extrapolate: str | None = None) -> Floats:
        curve = self._derivative(der) if der else self._curve
        return by_chunks(lambda part: self._continued(curve, self._on_axis(part), der, extrapolate), x)

    def _continued(self, curve: Piecewise, x: Floats, der: int, extrapolate: str | None) -> Floats:
        axis, values = self.model._axis, curve(x)
        u = axis.to_unit(x)
        beyond = (u < 0) | (u > 1)
        if extrapolate is None or extrapolate is False:
            outside: Any = np.nan
        elif inputs.one_of(extrapolate, "extrapolate", ("constant", "linear")) == "constant":
            outside = 0.0 if der else values
        else:
            slope = self._derivative(1)(x)
            line = self._curve(x) + slope * (x - np.clip(x, axis.low, axis.high))
            outside = line if der == 0 else slope * (der == 1) * (line == np.clip(line, *self._limits))
        values = np.where(beyond, outside, values)
        return values if der else np.clip(values, *self._limits)

    def _points(self, x: Any, transform: bool = False, name: str = "x") -> tuple[Floats, pd.Index | None]:
        """Floats of the same shape as ``x``, and its index if it has one."""
        labels = self.model._labels
        if x is None:
            if self.model.exog is None:
                raise ValueError("x is needed, because remove_data has removed the data")
            return self._data_points(), labels.index
        x = columns.as_frame_if_row(x, labels.regressor.columns if transform and labels.regressor else [labels.x])
        index = x.index if isinstance(x, pd.Series | pd.DataFrame) else x if isinstance(x, pd.Index) else None
        if name == "x":
            columns.doubt(x, labels, transform)
        if transform and labels.regressor:
            x = labels.regressor.evaluate(x)
        elif isinstance(x, pd.DataFrame | dict):
            x = columns.named(x, labels.x, name)
        points = labels.clock.to_days(x, name) if labels.clock else inputs.as_floats(x, name)
        return points[:, 0] if points.ndim == 2 and points.shape[1] == 1 else points, index

    @staticmethod
    def _like(values: Floats, index: pd.Index | None, name: str) -> Values:
        return values[()] if index is None else pd.Series(values, index, name=name)

    def _by_row(self, values: Floats) -> Column:
        return self._like(values, self.model._labels.index, self.model._labels.y)

    def _plot_grid(self, count: int = 600) -> Floats:
        """At least so many points, and several in each piece unless there are very many."""
        breaks = self._record.breaks
        by_piece = np.interp(
            np.linspace(0, len(breaks) - 1, min(8 * len(breaks), 40_000)), np.arange(len(breaks)), breaks
        )
        return np.unique(self.model._axis.from_unit(distinct(np.union1d(by_piece, np.linspace(0, 1, count)))[0]))

    def _place(self, x: float) -> str:
        clock = self.model._labels.clock
        if clock:
            return str(clock.to_times(np.array([x]))[0].round("s")).removesuffix(" 00:00:00")
        axis = self.model._axis
        return f"{x:.{5 + max(int(np.log10(abs(x) / axis.length + 1)), 0)}g}"

    def _data_points(self) -> Floats:
        return self.model.exog[:, 0]

    def _fitted(self) -> Floats:
        return self._evaluate(self.model.exog[:, 0], extrapolate="linear")  # rows of zero weight may lie outside


def either(x: Any, exog: Any) -> Any:
    if x is not None and exog is not None:
        raise ValueError("x and exog are two names for one argument: pass only one")
    return exog if x is None else x
