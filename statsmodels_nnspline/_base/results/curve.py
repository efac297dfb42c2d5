"""The fitted curve of a result, and its evaluation."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from statsmodels.base.model import Results
from statsmodels.base.wrapper import ResultsWrapper

from ..._estimation.covariance import Uncertainty
from ..._optimization.certificate import KKT
from ..._splines.arrays import Floats, by_chunks
from ..._splines.minima import lowest_value
from ..._splines.space import SplineSpace, knot_vector
from .. import inputs
from ..extrapolation import read_extrapolate
from ..inputs import Array, Column, Places, Values
from ..observations import Observations, labelled
from ..piecewise import HighDegreeSpline, Piecewise
from ..record import Record, solver_in_words

if TYPE_CHECKING:
    pass

DataT = TypeVar("DataT", bound=Observations)
RecordT = TypeVar("RecordT", bound=Record)


class FittedCurve(Results, ResultsWrapper, Generic[DataT, RecordT]):
    """A fitted spline in the user's units."""

    model: Any
    params: Column

    # statsmodels returns its results inside a ``ResultsWrapper``. A result here is its own wrapper, so that code which
    # expects one still works while the user sees the real class. The next two lines turn off the wrapper's forwarding
    # of attributes. The result attaches pandas labels itself, because the wrapper would need the data that
    # `remove_data` drops.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(
        self,
        model: Any,
        data: DataT,
        record: RecordT,
        uncertainty: Uncertainty | Callable[[], Uncertainty],
        measures: dict[str, float] | None = None,
    ) -> None:
        """Make a result of a new, saved or drawn fit.

        ``uncertainty`` may be a function that returns it, which is called on first use. ``measures`` are the measures
        of fit that were computed earlier; without them, they are computed from the data on first use.
        """
        Results.__init__(self, model, record.coef * record.y_scale)
        self._data = data
        self._record = record
        self._deferred_uncertainty = uncertainty
        self._known_measures = measures
        if data.labels.is_pandas:
            self.params = pd.Series(self.params, pd.RangeIndex(len(record.coef), name="basis"), name=data.labels.y)
        self.cost = record.cost
        self.gap = record.gap
        self.lam = record.lam
        self.nobs = record.nobs
        self.method = record.method
        self.solver = solver_in_words(record)
        self.criterion = record.criterion
        self.degree = record.degree
        self.kkt = KKT(**record.kkt)
        self.converged = not record.failure
        self.fit_history = copy.deepcopy(record.history)
        self.cost_trajectory = np.array(record.history["cost"])

    @property
    def knots(self) -> Array | pd.Index:
        """The breakpoints of the spline. They are times if x held times."""
        clock = self._data.labels.clock
        return clock.to_times(self._record.knots) if clock else self._record.knots.copy()

    @property
    def spline(self) -> BSpline:
        """The curve as a SciPy spline, NaN outside the knots. Datetimes count as days since the earliest."""
        record = self._record
        kind = BSpline if self.degree <= 5 else HighDegreeSpline
        return kind(knot_vector(record.knots, record.degree), record.coef * record.y_scale, record.degree, False)

    @property
    def bernstein(self) -> Array:
        """The Bernstein coefficients, of shape ``(pieces, degree + 1)``.

        The pieces that they define are nonnegative in exact arithmetic, unless the method was ``"unconstrained"``.
        """
        return self._curve.coef.T.copy()

    @cached_property
    def min_value(self) -> float:
        """The minimum of the curve over all x."""
        return lowest_value(self._curve.coef)

    @property
    def fittedvalues(self) -> Column | None:
        """The fit to each value of the data, in its units and order; None after `remove_data`."""
        return None if not self._data.has_values else self._with_row_labels(self._fitted())

    @property
    def resid(self) -> Column | None:
        """The data less `fittedvalues`; None after `remove_data`."""
        return None if not self._data.has_values else self._with_row_labels(self._data.endog - self._fitted())

    def predict(
        self,
        x: Places | None = None,
        der: int = 0,
        *,
        extrapolate: str | None = None,
        transform: bool = True,
        exog: Places | None = None,
    ) -> Values:
        """Evaluate the curve or one of its derivatives.

        Parameters
        ----------
        x : array_like, optional
            Where to evaluate: by default at the data's x, or at the centres of the bins. A Series, a DataFrame or one
            row of a frame gives a Series.
        der : int, default 0
            The order of the derivative. If x holds times, derivatives are per day.
        extrapolate : {"constant", "linear"}, optional
            How to continue the curve beyond the knots, where it is NaN by default. It stays within its bounds.
        transform : bool, default True
            For a model made from a formula, whether ``x`` holds the raw columns, to which the formula is then applied.
        exog : array_like, optional
            The name that statsmodels has for ``x``. Pass only one of the two.

        Returns
        -------
        float, ndarray or Series
            The value at each x. For a density or a spectrum, it leaves out any atoms or lines.

        Examples
        --------
        >>> from statsmodels_nnspline import NonnegSpline
        >>> res = NonnegSpline([7, 5, 3, 1], [0, 1, 2, 3]).fit()
        >>> print(f"{res.predict(1.5):.1f} {res.predict(1.5, der=1):.1f}")
        4.0 -2.0
        >>> print(f"{res.predict(10):.1f} {res.predict(10, extrapolate='linear'):.1f}")
        nan 0.0
        """
        points, index = self._data.read_x(x_or_exog(x, exog), transform)
        values = self._evaluate(points, inputs.integer(der, "der", 0), extrapolate)
        return labelled(values, index, self._data.labels.y)

    # ---- What a model may change.

    @property
    def _limits(self) -> tuple[float, float]:
        """Return the curve's lower and upper bounds, to which its values and intervals are clipped.

        By default they are 0 and infinity, and an unconstrained fit has none.
        """
        return -np.inf if self.method == "unconstrained" else 0.0, np.inf

    def _fitted(self) -> Floats:
        """Return the fitted value for each entry of ``endog``, in the same units and order.

        By default it is the curve at the data's x. This is called only while the data are present.
        """
        return self._evaluate(self._data.x, extrapolate="linear")  # Rows of zero weight may lie beyond the knots.

    # ---- Evaluation of the curve.

    @property
    def _results(self) -> Self:
        """The object that statsmodels expects to find inside a wrapper, which here is the result itself."""
        return self

    @cached_property
    def _space(self) -> SplineSpace:
        if isinstance(self._deferred_uncertainty, Uncertainty) and self._deferred_uncertainty.region:
            return self._deferred_uncertainty.region.space  # All draws share this space, so none has to build one.
        return SplineSpace(self._record.breaks, self._record.degree, self._data.axis.is_periodic)

    @cached_property
    def _curve(self) -> Piecewise:
        return self._derivative(0)

    def _derivative(self, der: int) -> Piecewise:
        """Return the derivative of order ``der`` in the user's units; order 0 is the curve."""
        record = self._record
        axis = self._data.axis
        # The spline is C2, so only two derivatives are splines too. Higher ones are taken piece by piece, and all those
        # from order degree + 1 on are zero.
        if der > 2:
            return self._derivative(min(der, record.degree + 1) - 1).derivative()
        coef = self._space.to_bernstein(record.coef, der) * (record.y_scale / axis.length**der)
        return Piecewise(coef, record.breaks, axis)

    def _evaluate(self, x: Floats, der: int = 0, extrapolate: str | None = None) -> Floats:
        """Return the curve or a derivative at ``x``, an array of any shape. ``extrapolate`` is as in `predict`."""
        curve = self._derivative(der) if der else self._curve
        return by_chunks(lambda part: self._extrapolated(curve, self._data.axis.wrap(part), der, extrapolate), x)

    def _extrapolated(self, curve: Piecewise, x: Floats, der: int, extrapolate: str | None) -> Floats:
        """Evaluate ``curve``, the derivative of order ``der``, and continue it beyond the knots as asked."""
        axis = self._data.axis
        values = curve(x)
        u = axis.to_unit(x)
        beyond = (u < 0) | (u > 1)
        if (extrapolate := read_extrapolate(extrapolate)) is None:
            outside: Any = np.nan
        elif extrapolate == "constant":
            outside = 0.0 if der else values
        else:
            slope = self._derivative(1)(x)
            line = self._curve(x) + slope * (x - np.clip(x, axis.low, axis.high))
            # Where the line has crossed a bound it is held there, so its slope is 0.
            outside = line if der == 0 else slope * (der == 1) * (line == np.clip(line, *self._limits))
        values = np.where(beyond, outside, values)
        return values if der else np.clip(values, *self._limits)

    def _with_row_labels(self, values: Floats) -> Column:
        return labelled(values, self._data.labels.index, self._data.labels.y)


def x_or_exog(x: Any, exog: Any) -> Any:
    if x is not None and exog is not None:
        raise ValueError("x and exog are two names for one argument: pass only one")
    return exog if x is None else x
