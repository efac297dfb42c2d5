"""What the three kinds of result share."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from statsmodels.base.model import Results
from statsmodels.base.wrapper import ResultsWrapper

from .._estimation.draws import Sampler
from .._estimation.posterior import Uncertainty
from .._estimation.regions import SHAPES
from .._optimization.certificate import KKT, strong_convexity
from .._splines.arrays import Floats, by_chunks
from .._splines.banded import Factor
from .._splines.knots import distinct
from .._splines.minima import lowest_value
from .._splines.space import SplineSpace, knot_vector
from . import agreement, columns, inputs, plots, report, saved, storage
from .canvas import Limits, Style
from .functionals import Functionals
from .piecewise import HighDegreeSpline, Piecewise
from .prediction import Prediction, reaches, symmetric
from .record import Record, solver_in_words
from .summary import Pairs, Section, SplineSummary
from .types import Array, Column, Data, Places, Seed, Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LARGEST_MATRIX = 10_000  # coefficients: their covariance matrix then takes 800 MB
_DRAWN = "This curve is a random draw. What is said of the data, the errors and the certificate is of the original fit."


class SplineResults(Results, ResultsWrapper):
    """What every result has.

    Attributes
    ----------
    model : Model
    cost : float
        The loss plus the penalty, in the data's units.
    gap : float
        The optimum of the method's problem lies in ``[cost - gap, cost]``, converged or not. For Whittle's
        likelihood, which is not convex, that holds only of its convex model at the solution.
    kkt : KKT
        The residuals ``stationarity``, ``primal``, ``equality``, ``dual`` and ``complementarity``.
    converged : bool
    fit_history : dict of lists
        By round: ``cost``, ``cuts``, ``violation``, the five KKT residuals, and ``seconds``. Under a likelihood
        these are by Newton step; ``rounds`` then counts each step's cutting-plane rounds, and ``cutting_plane`` holds
        their history.
    cost_trajectory : ndarray
        By round. Under least squares, the relaxed cost, which rises to the optimum. Under a likelihood, the cost
        after each Newton step, which falls to it.
    lam : float
        As given, even where an extreme value was solved as the nearest one that still changes the curve.
    criterion : str
        What chose ``lam``: ``"reml"``, ``"gcv"``, ``"aic"``, ``"edf"`` or ``"fixed"``.
    method : str
    solver : str
        What solved the last quadratic program with cuts, or ``"none (constraint never bound)"``.
    degree : int
    nobs : float
    """

    model: Any
    params: Column
    _title: ClassVar[str]
    _size_argument: ClassVar[str] = ""  # the one that says how much data there are

    # Each result is its own statsmodels wrapper, so that code which expects one works and nothing hides the class.
    # It attaches its own labels, because statsmodels would need the data that `remove_data` drops.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(self, model: Any, record: Record, uncertainty: Uncertainty | Callable[[], Uncertainty]) -> None:
        self._record, self._assessment = record, uncertainty
        Results.__init__(self, model, record.coef * record.y_scale)
        if model._labels.is_pandas:
            self.params = pd.Series(self.params, pd.RangeIndex(len(record.coef), name="basis"), name=model._labels.y)
        self.cost, self.gap, self.lam, self.nobs = record.cost, record.gap, record.lam, record.nobs
        self.method, self.solver, self.criterion = record.method, solver_in_words(record), record.criterion
        self.degree, self.kkt, self.converged = record.degree, KKT(**record.kkt), not record.failure
        self.fit_history = copy.deepcopy(record.history)
        self.cost_trajectory = np.array(record.history["cost"])

    @property
    def _results(self) -> Self:
        return self

    def __repr__(self) -> str:
        labels, state = self.model._labels, "converged" if self.converged else "NOT CONVERGED"
        state += f", MISFITS: {len(self._misfit_rows)}" if len(self._misfit_rows) else ""
        return (
            f"<{type(self).__name__}: {labels.y} ~ {labels.x}, {len(self._record.breaks) - 1} pieces, "
            f"lam={self.lam:.4g}, edf={self.edf:.1f}, cost={self.cost:.6g}, {state}>"
        )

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
    def edf(self) -> float:
        """The effective degrees of freedom. A curve's count the constraints that bind, unless they were asked for."""
        return self._uncertainty.edf

    @property
    def df_model(self) -> float:
        """`edf`, less 1 for a curve's constant, as in statsmodels."""
        return self._parameter_count

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty.

        It is normal or the family's for a curve, multinomial for a table, the sum of `logpdf` for a sample, and
        Whittle's for a spectrum, without the lines.
        """
        return self._measure("llf")

    @property
    def aic(self) -> float:
        """Akaike's criterion, with `edf` as the number of parameters."""
        return 2 * (self._parameter_count - self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `edf` as the number of parameters."""
        return float(np.log(self.nobs)) * self._parameter_count - 2 * self.llf

    @property
    def bse(self) -> Column:
        """The standard errors of ``params``, the B-spline coefficients."""
        errors = np.sqrt(np.maximum(self._uncertainty.covariance[:, 0], 0)) * self._coefficient_noise
        return self._like(errors, getattr(self.params, "index", None), self.model._labels.y)

    @property
    def misfits(self) -> pd.DataFrame:
        """The stretches where the curve contradicts the data; empty if it agrees with them.

        The columns are ``start``, ``end``, ``observed``, ``fitted`` and ``p_value``, which is family-wise and below
        0.01. ``observed`` and ``fitted`` are counts for a density, and means over the stretch otherwise.
        """
        if "misfits" not in self._findings:
            raise ValueError("this result was saved without its data, by a release that had no misfits: fit it again")
        table, clock = pd.DataFrame(self._misfit_rows.copy(), columns=agreement.COLUMNS), self.model._labels.clock
        if clock:
            table["start"], table["end"] = (clock.to_times(days) for days in self._misfit_rows[:, :2].T)
        return table

    @property
    def lam_path(self) -> pd.DataFrame:
        """The columns ``lam`` and ``score`` of the search, the lowest score being best; empty without a search."""
        return pd.DataFrame(self._record.lam_path.copy(), columns=["lam", "score"])

    @cached_property
    def strong_convexity(self) -> float:
        """Gamma of the paper's appendix A: the cost's least curvature in the distinct Bernstein coefficients."""
        record = self._record
        gamma = strong_convexity(Factor(record.hessian_root), self._space.bernstein_rows().gram())
        return gamma * record.cost_scale / record.y_scale / record.y_scale

    @property
    def distance_bound(self) -> float:
        """The paper's theorem 3: how far the distinct Bernstein coefficients can be from the optimum's, in 2-norm."""
        return float(np.sqrt(2 * self.gap) / np.sqrt(self.strong_convexity))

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
        points, index = self._points(_either(x, exog), transform)
        values = self._evaluate(points, inputs.integer(der, "der", 0), extrapolate)
        return self._like(values, index, self.model._labels.y)

    def get_prediction(
        self,
        x: Places | None = None,
        der: int = 0,
        which: str = "mean",
        *,
        transform: bool = True,
        exog: Places | None = None,
        weights: Data | None = None,
    ) -> Prediction:
        """Estimates with standard errors and pointwise intervals; see `Prediction`.

        Parameters
        ----------
        x, der, transform, exog
            As in `predict`.
        which : {"mean", "integral", "cdf", "ppf"}
            ``"mean"`` is the curve. ``"integral"`` gives a row for each pair of consecutive x: an area, a bin's share
            with its atoms, or a band's power with its lines. The last two are for densities; ``"ppf"`` takes
            probabilities as ``x``.
        weights : array_like, optional
            Of the new observations of ``conf_int(obs=True)``; for a Binomial, their trials. By default 1, or without
            ``x`` the data's own.
        """
        x, der = _either(x, exog), inputs.integer(der, "der", 0)
        if inputs.one_of(which, "which", self._whiches) != "mean":
            if der or x is None or weights is not None:
                raise ValueError(f"which={which!r} needs x, and takes neither der nor weights")
            self._require_roots(f"which={which!r}")
            return self._predict_other(x, which.lower(), transform)
        points, index = self._points(x, transform)
        points = self._on_axis(points.ravel())
        prediction = replace(self._pointwise(points, der), row_labels=index)
        return prediction if der else self._with_observations(prediction, points, weights, x is None)

    def draws(self, n: int, rng: Seed = None) -> list[Self]:
        """``n`` results drawn from the fit's uncertainty, for the intervals of anything that they compute.

        Each is exactly nonnegative and meets every constraint, unless the method was ``"unconstrained"``. Its atoms
        or lines are drawn too. ``rng`` is a seed or a ``Generator``.
        """
        n, generator = inputs.integer(n, "n", 0, 10**6), inputs.generator(rng)
        self._require_roots("draws")
        if np.isnan(self._coefficient_noise).any():
            raise ValueError("draws need the size of the noise, which a curve through every point hides: raise lam")
        region = None if self.method == "unconstrained" else self._uncertainty.region
        assert self._functionals.covariance
        errors = np.asarray(self.bse) / self._record.y_scale
        sampler = Sampler(self._record.coef, errors, self._functionals.covariance, region, self._noise_dof)
        with np.errstate(all="ignore"):
            return [self._as_drawn(sampler.draw(generator), generator) for _ in range(n)]

    def cov_params(self) -> Array | pd.DataFrame:
        """The covariance matrix of ``params``, the B-spline coefficients. It is dense, so at most 10,000 square."""
        self._require_roots("cov_params")
        if self._space.size > _LARGEST_MATRIX:
            raise ValueError(
                f"cov_params would be dense in {self._space.size:,} coefficients, over the limit of "
                f"{_LARGEST_MATRIX:,}: use bse, get_prediction or draws"
            )
        covariance, index = self._functionals.covariance, getattr(self.params, "index", None)
        matrix = covariance.matrix() * self._record.y_scale**2 if covariance else np.outer(self.bse, self.bse)
        return matrix if index is None else pd.DataFrame(matrix, index, index)

    def conf_int(self, alpha: float = 0.05) -> Array | pd.DataFrame:
        """Lower and upper limits for ``params``. For those of the curve, see `get_prediction`."""
        alpha = inputs.probability(alpha, "alpha")
        limits = symmetric(np.asarray(self.params), np.asarray(self.bse), alpha, self._noise_dof)
        return pd.DataFrame(limits, self.params.index) if isinstance(self.params, pd.Series) else limits

    def summary(self, alpha: float = 0.05) -> SplineSummary:
        """A statsmodels ``Summary`` with ``1 - alpha`` intervals, as text, HTML, LaTeX or CSV."""
        with np.errstate(all="ignore"):
            return report.summary(self, inputs.probability(alpha, "alpha"))

    def plot(
        self,
        ax: Axes | None = None,
        alpha: float = 0.05,
        *,
        logx: bool | None = None,
        logy: bool | None = None,
        xlim: Limits | None = None,
        ylim: Limits | None = None,
        **line: Any,
    ) -> Figure:
        """Draw the data, the curve, its ``1 - alpha`` band and any misfits.

        Parameters
        ----------
        ax : Axes, optional
            One that already holds a plot keeps its scales.
        logx, logy, xlim, ylim : optional
            By default they are chosen from the fit.
        **line
            For the curve, such as ``color`` and ``label``.
        """
        return self._plot(ax, Style(alpha, logx, logy, xlim, ylim, line))

    def plot_residuals(self, ax: Axes | None = None) -> Figure:
        """Draw the residuals in standard deviations of the noise, and shade any misfits."""
        if self.model.endog is None:
            raise ValueError("plot_residuals needs the data, which remove_data has removed")
        with np.errstate(all="ignore"):
            return self._plot_residuals(ax)

    def plot_diagnostics(self, fig: Figure | None = None) -> Figure:
        """Draw how the solve went: the cost, the worst violation and the KKT residuals by round."""
        return plots.diagnostics(self._record.history, fig)

    def remove_data(self) -> None:
        """Forget the data. The result still predicts, gives intervals, summarises and plots its curve."""
        self._settle()
        self.model = self.model._without_data()

    def save(self, fname: storage.File, remove_data: bool = False) -> None:
        """Write the result to a path or a binary file, in a format that later releases read."""
        if remove_data:
            self.remove_data()
        storage.write(self, fname)

    @classmethod
    def load(cls, fname: storage.File) -> Self:
        """Read a saved result. The file is a pickle, so load only files that you trust."""
        results = storage.read(fname)
        if not isinstance(results, SplineResults):
            raise ValueError(f"fname holds a {type(results).__name__}, not a saved statsmodels-nnspline result")
        return cast("Self", results)

    def to_state(self) -> dict[str, Any]:
        """The whole result as versioned built-in data, which `from_state` turns back."""
        kind = next(name for name, model_class in storage.KINDS.items() if isinstance(self.model, model_class))
        state = {
            "record": vars(self._record),
            "measures": self._measures,
            **saved.state_of(self._uncertainty, self._record),
        }
        return storage.pack({"kind": kind, "model": self.model._to_state(), **state})

    def __reduce__(self) -> tuple[Any, ...]:
        return from_state, (self.to_state(),)

    @cached_property
    def _findings(self) -> dict[str, Any]:
        """Older files lack the check, but it can be made from their data."""
        record = self._record
        if "misfits" in record.extras or self.model.endog is None:
            return record.extras
        return self.model._check(self._space, record.coef)

    @property
    def _misfit_rows(self) -> Floats:
        rows = self._findings.get("misfits")
        return np.zeros((0, len(agreement.COLUMNS))) if rows is None else rows

    @cached_property
    def _space(self) -> SplineSpace:
        return SplineSpace(self._record.breaks, self._record.degree)

    @cached_property
    def _curve(self) -> Piecewise:
        return self._derivative(0)

    @property
    def _uncertainty(self) -> Uncertainty:
        """Worked out on first use, since that can take as long as the fit."""
        if callable(self._assessment):
            with np.errstate(all="ignore"):
                self._assessment = self._assessment()
        return self._assessment

    @property
    def _limits(self) -> tuple[float, float]:
        return -np.inf if self.method == "unconstrained" else 0.0, np.inf

    @cached_property
    def _measures(self) -> dict[str, float] | None:
        """Those of the fit that need the data."""
        with np.errstate(all="ignore"):
            return None if self.model.endog is None else self._measured()

    def _settle(self) -> None:
        """Work out now what otherwise waits for its first use, and needs the data or the workings of the fit."""
        self._assessment, self._measures = self._uncertainty, self._measures

    def _measure(self, name: str) -> float:
        if self._measures is None:
            raise ValueError(f"{name} needs the data, and this result was saved without them in format 1: refit it")
        return self._measures[name]

    def _require_roots(self, what: str) -> None:
        if self._uncertainty.whole is None:
            raise ValueError(f"{what} needs more than this result kept when it was saved in format 1: refit it")

    @property
    def _parameter_count(self) -> float:
        return self.edf

    @cached_property
    def _coefficient_noise(self) -> Floats:
        x = self.model._axis.from_unit(self._space.greville.clip(0, 1))
        return np.broadcast_to(self._noise(x, self._evaluate(x)), x.shape)

    @cached_property
    def _functionals(self) -> Functionals:
        record, whole, noise = self._record, self._uncertainty.whole, self._coefficient_noise / self._record.y_scale
        covariance = whole.scaled(noise) if whole and np.isfinite(noise).all() else None
        return Functionals(
            self._space, self.model._axis, bool(self.model.period), record.coef, record.y_scale, covariance
        )

    def _as_drawn(self, coef: Floats, rng: np.random.Generator | np.random.RandomState) -> Self:
        record = replace(self._record, coef=coef, notes=[_DRAWN, *self._record.notes])
        drawn = type(self)(self.model, self._with_drawn_extras(record, rng), self._uncertainty)
        drawn.__dict__.update(_space=self._space, _measures=self._measures)
        return drawn

    _noise_dof = np.inf
    _is_relative = False
    _is_convex = True
    _whiches: ClassVar[tuple[str, ...]] = ("mean", "integral")

    def _derivative(self, der: int) -> Piecewise:
        record, axis = self._record, self.model._axis
        if der > 2:
            return self._derivative(min(der, record.degree + 1) - 1).derivative()
        coef = self._space.to_bernstein(record.coef, der) * (record.y_scale / axis.length**der)
        return Piecewise(coef, record.breaks, axis)

    def _on_axis(self, x: Floats) -> Floats:
        """A periodic curve brings x into its first period."""
        return self.model._axis.wrap(x) if self.model.period else x

    def _mean_and_error(self, x: Floats, der: int = 0) -> tuple[Floats, Floats]:
        mean = self._evaluate(x, der)
        if der > self.degree:
            return mean, 0 * mean
        uncertainty = self._uncertainty
        band = uncertainty.of_slopes if der and uncertainty.of_slopes is not None else uncertainty.covariance
        variance = by_chunks(lambda part: self._space.rows_at(*self._curve.locate(part), der).quadratic_forms(band), x)
        noise = self._noise(x, self._evaluate(x) if der else mean) / self.model._axis.length**der
        return mean, np.where(np.isnan(mean), np.nan, np.sqrt(np.maximum(variance, 0)) * noise)

    def _pointwise(self, x: Floats, der: int = 0) -> Prediction:
        mean, se = self._mean_and_error(x, der)
        if not der:
            return Prediction(mean, se, None, partial(self._interval, x, mean, se))
        shapes = [SHAPES[name] for name in getattr(self.model, "shape", ()) if name in SHAPES]
        signs = [each.sign for each in shapes if each.der == der and self.method != "unconstrained"]
        limits = 0.0 if 1 in signs else -np.inf, 0.0 if -1 in signs else np.inf
        return Prediction(mean, se, None, partial(symmetric, mean, se, dof=self._noise_dof, limits=limits))

    def _interval(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        reach, centre = reaches(se, alpha, self._noise_dof), mean[:, None]
        with np.errstate(all="ignore"):
            return np.clip(centre * np.exp(reach / centre) if self._is_relative else centre + reach, *self._limits)

    def _predict_other(self, x: Places, which: str, transform: bool) -> Prediction:
        """Integrals; a density has more."""
        edges, index = self._points(x, transform)
        edges = edges.ravel()
        if len(edges) < 2 or not np.all(edges[1:] >= edges[:-1]):
            raise ValueError("x must be at least two increasing values for which='integral': the ends of the stretches")
        return replace(self._integrals(edges), row_labels=None if index is None else index[:-1])

    def _summits(self, x: Floats) -> Prediction:
        """The places of these interior peaks: an error in the slope moves each by that over its curvature."""
        axis, se = self.model._axis, self._mean_and_error(x, 1)[1] / np.abs(self._evaluate(x, 2))
        se = np.where((x > axis.low) & (x < axis.high), np.minimum(se, axis.length / 2), np.nan)
        limits = (-np.inf, np.inf) if self.model.period else (axis.low, axis.high)
        return Prediction(x, se, None, partial(symmetric, x, se, limits=limits))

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

    def _band(self, x: Floats, alpha: float) -> pd.DataFrame:
        return self._pointwise(x).summary_frame(alpha)

    def _cures(self) -> list[str]:
        """For misfits, apart from those settings: each goes on from "Try a fit"."""
        return []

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

    def _noise(self, x: Floats, mean: Floats) -> Floats | float:
        """The factor from the root of the normalised covariance to a standard error."""
        raise NotImplementedError

    def _integrals(self, edges: Floats) -> Prediction:
        raise NotImplementedError

    def _with_observations(self, prediction: Prediction, x: Floats, weights: Any, is_at_data: bool) -> Prediction:
        if weights is not None:
            raise ValueError("weights are for new observations of a NonnegSpline: leave them out")
        return prediction

    def _with_drawn_extras(self, record: Record, rng: np.random.Generator | np.random.RandomState) -> Record:
        return record

    def _measured(self) -> dict[str, float]:
        raise NotImplementedError

    def _plot(self, ax: Axes | None, style: Style) -> Figure:
        raise NotImplementedError

    def _plot_residuals(self, ax: Axes | None) -> Figure:
        raise NotImplementedError

    def _estimates(self) -> report.Estimates:
        raise NotImplementedError

    def _data_rows(self) -> Pairs:
        raise NotImplementedError

    def _fit_rows(self) -> Pairs:
        raise NotImplementedError

    def _sections(self) -> list[Section]:
        return []

    def _doubts(self) -> list[str]:
        """Notes that `fit` also gives as warnings."""
        return []

    def _notes(self) -> list[str]:
        return []


def _either(x: Any, exog: Any) -> Any:
    if x is not None and exog is not None:
        raise ValueError("x and exog are two names for one argument: pass only one")
    return exog if x is None else x


def from_state(state: dict[str, Any]) -> SplineResults:
    """Rebuild a result from what its ``to_state`` returned. Every saved file calls this function."""
    state = storage.unpack(state)
    model = storage.KINDS[state["kind"]]._from_state(state["model"])
    record = Record(**state["record"])
    results = model._results_class(model, record, saved.uncertainty_of(state, record))
    if state["measures"]:
        results._measures = state["measures"]
    return results


from_state.__module__ = "statsmodels_nnspline"  # pickles must name the public place
