"""What the three kinds of result share. This last layer adds the certificate, the reports and saving."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import Results
from statsmodels.base.wrapper import ResultsWrapper

from .._estimation.posterior import Uncertainty
from .._optimization.certificate import KKT, strong_convexity
from .._splines.arrays import Floats
from .._splines.banded import Factor
from . import agreement, inputs, plots, report, saved, storage
from .canvas import Limits, Style
from .inference import Inference
from .record import Record, solver_in_words
from .summary import Pairs, SplineSummary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SplineResults(Inference, Results, ResultsWrapper):
    """A fitted spline, with its uncertainty, its check against the data and its certificate.

    Attributes
    ----------
    model : Model
    params : ndarray or Series
        The B-spline coefficients.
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

    _title: ClassVar[str]
    _is_convex = True
    _size_argument: ClassVar[str] = ""  # the one that says how much data there are

    # Each result is its own statsmodels wrapper, so that code which expects one works and nothing hides the class.
    # It attaches its own labels, because statsmodels would need the data that `remove_data` drops.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(self, model: Any, record: Record, uncertainty: Uncertainty | Callable[[], Uncertainty]) -> None:
        Inference.__init__(self, model, record, uncertainty)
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
        """Write the result to a path or a binary file, in a format that later releases read.

        As in statsmodels, ``remove_data=True`` strips this result too, unless the writing fails.
        """
        model = self.model
        if remove_data:
            self.remove_data()
        try:
            storage.write(self, fname)
        except BaseException:
            self.model = model
            raise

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

    def __copy__(self) -> Self:
        """With this model: a restored one may lack a formula's local functions."""
        twin = from_state(self.to_state())
        twin.model = self.model
        return cast("Self", twin)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = copy.copy(self)
        twin.model = copy.deepcopy(self.model, memo)
        return twin

    @cached_property
    def _findings(self) -> dict[str, Any]:
        """Older files lack the check, but it can be made from their data."""
        record = self._record
        if "misfits" in record.extras or self.model.endog is None:
            return record.extras
        with np.errstate(all="ignore"):
            return self.model._findings(self.model._check_saved(self._space, record))

    @property
    def _misfit_rows(self) -> Floats:
        rows = self._findings.get("misfits")
        return np.zeros((0, len(agreement.COLUMNS))) if rows is None else rows

    def _cures(self) -> list[str]:
        """For misfits, apart from those settings: each goes on from "Try a fit"."""
        return []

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

    def _doubts(self) -> list[str]:
        """Notes that `fit` also gives as warnings."""
        return []

    def _notes(self) -> list[str]:
        return []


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
