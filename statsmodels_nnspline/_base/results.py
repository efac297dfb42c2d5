"""What the three kinds of result share."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from statsmodels.base.model import Results
from statsmodels.base.wrapper import ResultsWrapper

from .._estimation.posterior import Uncertainty
from .._optimization.certificate import KKT, strong_convexity
from .._splines.arrays import Floats
from .._splines.banded import Factor
from .._splines.knots import distinct
from .._splines.minima import lowest_value
from .._splines.space import SplineSpace, knot_vector
from . import agreement, columns, inputs, plots, storage
from .piecewise import Piecewise
from .prediction import Prediction, reaches
from .record import Record, solver_in_words
from .summary import Pairs, Section, SplineSummary, two_columns
from .types import Array, Column, Places, Values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHOD_NOTES = {
    "unconstrained": "The method is unconstrained: the curve may go negative, and the gap is that of its own problem.",
    "sufficient": "The gap is to the optimum under the sufficient condition. The exact optimum may cost less.",
    "lrsqp": "LRSQP follows the outline in the paper; it is not MATLAB's fseminf.",
}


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
        record = self._record
        return BSpline(knot_vector(record.knots, record.degree), record.coef * record.y_scale, record.degree, False)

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
        self, x: Places | None = None, *, transform: bool = True, exog: Places | None = None
    ) -> Prediction:
        """The curve with pointwise intervals within its bounds; see `Prediction`. Arguments as in `predict`."""
        points, index = self._points(_either(x, exog), transform)
        points = self._on_axis(points.ravel())
        mean, se = self._mean_and_error(points)
        return Prediction(mean, se, index, partial(self._interval, points, mean, se))

    def summary(self) -> SplineSummary:
        """A statsmodels ``Summary``, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        record, labels = self._record, self.model._labels
        fit = [("Dep. Variable", labels.y), ("Indep. Variable", labels.x), *self._data_rows()]
        fit += [("Degree", str(self.degree)), ("Pieces", str(len(record.breaks) - 1))]
        fit += [
            (f"lam ({self.criterion})", f"{self.lam:.5g}"),
            ("Effective df (edf)", f"{self.edf:.2f}"),
            *self._fit_rows(),
        ]
        fit += [("Agrees with data", agreement.verdict(self._findings.get("misfits")))]
        misfits = [agreement.section(self._misfit_rows, self._place)] if len(self._misfit_rows) else []
        notes = [] if self.converged else [self._failure_message()]
        notes += (
            self._doubts()
            + self._agreement_notes()
            + [note for method, note in _METHOD_NOTES.items() if method == self.method]
        )
        notes += [*record.notes, *self._notes(), self._scope_note()]
        sections = [two_columns(self._title, fit), *misfits, *self._sections()]
        return SplineSummary([*sections, two_columns("Certificate", self._certificate_rows())], notes)

    def plot_diagnostics(self, fig: Figure | None = None) -> Figure:
        """Draw the cost, the worst violation and the KKT residuals by round."""
        return plots.diagnostics(self._record.history, fig)

    def remove_data(self) -> None:
        """Forget the data. The result still predicts, gives intervals, summarises and plots its curve."""
        self._assessment = self._uncertainty  # until then it holds the data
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
        state = {"record": vars(self._record), **vars(self._uncertainty)}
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

    _noise_dof = np.inf
    _is_relative = False

    def _derivative(self, der: int) -> Piecewise:
        record, axis = self._record, self.model._axis
        if der > 2:
            return self._derivative(min(der, record.degree + 1) - 1).derivative()
        coef = self._space.to_bernstein(record.coef, der) * (record.y_scale / axis.length**der)
        return Piecewise(coef, record.breaks, axis)

    def _on_axis(self, x: Floats) -> Floats:
        """A periodic curve brings x into its first period."""
        return self.model._axis.wrap(x) if self.model.period else x

    def _mean_and_error(self, x: Floats) -> tuple[Floats, Floats]:
        mean, design = self._evaluate(x), self._space.rows_at(*self._curve.locate(x))
        variance = np.maximum(design.quadratic_forms(self._uncertainty.covariance), 0)
        return mean, np.where(np.isnan(mean), np.nan, np.sqrt(variance) * self._noise(x, mean))

    def _interval(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        reach, centre = reaches(se, alpha, self._noise_dof), mean[:, None]
        with np.errstate(all="ignore"):
            return np.clip(centre * np.exp(reach / centre) if self._is_relative else centre + reach, *self._limits)

    def _evaluate(self, x: Floats, der: int = 0, extrapolate: str | None = None) -> Floats:
        x = self._on_axis(x)
        axis, values = self.model._axis, (self._derivative(der) if der else self._curve)(x)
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
        clock = self.model._labels.clock
        return self.get_prediction(clock.to_times(x) if clock else x, transform=False).summary_frame(alpha)

    def _certificate_rows(self) -> Pairs:
        history = self._record.history
        rounds = sum(history["rounds"]) if "rounds" in history else len(history["cost"])
        steps = (
            f" in {len(history['cost'])} Newton step{'s' * (len(history['cost']) > 1)}" if "rounds" in history else ""
        )
        rows = [("Converged", "yes" if self.converged else "NO"), ("Method", self.method), ("Solver", self.solver)]
        rows += [("Rounds", f"{rounds}{steps}"), ("Cost", f"{self.cost:.8g}"), ("Gap", f"{self.gap:.1e}")]
        rows += [("Minimum value", f"{self.min_value:.3g}")]
        return rows + [(f"KKT {name}", f"{value:.1e}") for name, value in self._record.kkt.items()]

    def _scope_note(self) -> str:
        """What is certified, and what is only estimated."""
        pilots, given = self._record.pilots, "lam and the knots"
        if pilots:
            leading = sorted(pilots.items(), key=lambda item: -item[1])[:3]
            given = (
                f"lam, the knots and a first estimate ({', '.join(f'{name} {share:.0%}' for name, share in leading)})"
            )
        return (
            f"The certificate proves only that the spline is the best one that meets the constraints, given {given}; "
            "how near it lies to the truth, and its intervals, are estimates."
        )

    def _agreement_notes(self) -> list[str]:
        findings, notes = self._findings, []
        if len(self._misfit_rows):
            notes.append(agreement.advice(self._settings_to_drop() + self._cures() or ["with a smaller lam"]))
        if len(findings.get("refined", ())):
            notes.append(agreement.refinement(findings["refined"], self._place))
        return notes + agreement.overdispersion(findings.get("dispersion", 1), self._size_argument)

    def _settings_to_drop(self) -> list[str]:
        """Those that keep a fit from being refined."""
        given = {
            "with automatic smoothing": self.criterion in ("fixed", "edf"),
            "with automatic knots": not isinstance(self.model.knots, str) or self.model.knots != "auto",
            "with loss='likelihood'": getattr(self.model, "loss", None) == "squares",
        }
        return [cure for cure, applies in given.items() if applies]

    def _cures(self) -> list[str]:
        """For misfits, apart from those settings: each goes on from "Try a fit"."""
        return []

    def _place(self, x: float) -> str:
        clock = self.model._labels.clock
        if clock:
            return str(clock.to_times(np.array([x]))[0].round("s")).removesuffix(" 00:00:00")
        axis = self.model._axis
        return f"{x:.{5 + max(int(np.log10(abs(x) / axis.length + 1)), 0)}g}"

    def _failure_message(self) -> str:
        cure = (
            "raise maxiter"
            if self._record.failure.startswith("maxiter")
            else "try another solver, fewer knots or another lam"
        )
        bound = f"Its gap is {self.gap:.2g}"
        return f"The fit did not converge: {self._record.failure}. {bound}; {cure}."

    def _data_points(self) -> Floats:
        return self.model.exog[:, 0]

    def _fitted(self) -> Floats:
        return self._evaluate(self.model.exog[:, 0], extrapolate="linear")  # rows of zero weight may lie outside

    def _noise(self, x: Floats, mean: Floats) -> Floats | float:
        """The factor from the root of the normalised covariance to a standard error."""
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
    uncertainty = Uncertainty(state["covariance"], state["edf"], state.get("noise", {}))
    return model._results_class(model, Record(**state["record"]), uncertainty)


from_state.__module__ = "statsmodels_nnspline"  # pickles must name the public place
