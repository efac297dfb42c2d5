"""What a result reports: its check against the data, its certificate, its summary and its plots."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._optimization.certificate import strong_convexity
from ..._splines.arrays import Floats
from ..._splines.banded import Factor
from .. import inputs
from ..reporting import plots, report
from ..reporting.plots import Limits, Style
from ..reporting.summary import SplineSummary
from .curve import DataT, RecordT
from .uncertainty import UncertainCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ReportedCurve(UncertainCurve[DataT, RecordT]):
    """A fitted spline with its uncertainty and its reports."""

    def __repr__(self) -> str:
        labels = self._data.labels
        state = "converged" if self.converged else "NOT CONVERGED"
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
        if self._checked_record.predates_check:
            raise ValueError("this result was saved without its data, by a release that had no misfits: fit it again")
        table = pd.DataFrame(self._misfit_rows.copy(), columns=report.MISFIT_COLUMNS)
        clock = self._data.labels.clock
        if clock:
            table["start"], table["end"] = (clock.to_times(days) for days in self._misfit_rows[:, :2].T)
        return table

    @property
    def lam_path(self) -> pd.DataFrame:
        """Each ``lam`` that the search tried, with its ``score`` (lowest is best); empty if there was no search."""
        return pd.DataFrame(self._record.lam_path.copy(), columns=["lam", "score"])

    @cached_property
    def strong_convexity(self) -> float:
        """The cost's least curvature in the distinct Bernstein coefficients: gamma in the paper's appendix A."""
        record = self._record
        gamma = strong_convexity(Factor(record.hessian_root), self._space.bernstein_rows().gram())
        return gamma * record.cost_scale / record.y_scale / record.y_scale

    @property
    def distance_bound(self) -> float:
        """A bound on the 2-norm distance of the distinct Bernstein coefficients from those of the optimum.

        It is ``sqrt(2 * gap / strong_convexity)``, by the paper's theorem 3.
        """
        return float(np.sqrt(2 * self.gap) / np.sqrt(self.strong_convexity))

    def summary(self, alpha: float = 0.05) -> SplineSummary:
        """Summarise the estimates, their agreement with the data and the certificate, with notes on the fit.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. The default gives 95% intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.

        Examples
        --------
        ``print(res.summary())`` shows all of these tables.

        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5]).fit()
        >>> for table in res.summary().tables:
        ...     print(table.title)
        Nonnegative Spline Density Results
        Estimates
        Agreement with the data
        Certificate
        """
        alpha = inputs.probability(alpha, "alpha")
        with np.errstate(all="ignore"):
            content = report.Report(
                of_model=self._report(),
                data=self._data,
                record=self._checked_record,
                edf=self.edf,
                min_value=self.min_value,
                llf_and_aic=(self.llf, self.aic) if self._measures else None,
                warnings=self._warnings(),
                lacks_covariance=self._uncertainty.full_covariance is None,
            )
            return report.summary(content, alpha)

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
        """Draw the data, the curve, its confidence band and any misfits. This needs Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. Axes that already hold a plot keep their scales, their direction
            and any dates of pandas, and their limits only grow. So do axes that share an axis with another plot.
        alpha : float, default 0.05
            The significance level. The default gives a 95% pointwise confidence band.
        logx, logy : bool, optional
            Whether each axis is logarithmic. By default that is chosen from the fit.
        xlim, ylim : (low, high), optional
            The limits of each axis. By default they are chosen from the fit.
        **line
            Matplotlib's options for the curve, such as ``color`` and ``label``.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5]).fit()
        >>> fig = res.plot(alpha=0.1, color="black", label="fitted density")
        >>> plt.close(fig)
        """
        return self._plot(ax, Style(alpha, logx, logy, xlim, ylim, line))

    def plot_residuals(self, ax: Axes | None = None) -> Figure:
        """Draw the residuals in standard deviations of the noise, and shade any misfits.

        This needs the data, so it is not available after `remove_data`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        if not self._data.has_values:
            raise ValueError("plot_residuals needs the data, which remove_data has removed")
        with np.errstate(all="ignore"):
            return self._plot_residuals(ax)

    def plot_diagnostics(self, fig: Figure | None = None) -> Figure:
        """Draw how the solve went: the cost, the worst violation and the KKT residuals by round.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional
            The figure to which the three panels are added; by default a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        return plots.diagnostics(self._record.history, fig)

    # ---- What each model must supply.

    def _report(self) -> report.ModelReport:
        """Return the parts of the summary that are this model's own. This must work after `remove_data` too."""
        raise NotImplementedError

    def _plot(self, ax: Axes | None, style: Style) -> Figure:
        """Draw the plot that `plot` describes on ``ax``, or on new axes if it is None, and return the figure.

        This must work after `remove_data` too. `_plotted` collects what there is to draw.
        """
        raise NotImplementedError

    def _plot_residuals(self, ax: Axes | None) -> Figure:
        """Draw the standardised residuals on ``ax``, or on new axes if it is None, and return the figure.

        This is called only while the data are present.
        """
        raise NotImplementedError

    # ---- What a model may change.

    def _warnings(self) -> list[str]:
        """Return the notes of the summary that ``fit`` and ``fit_many`` should also issue as warnings."""
        return []

    # ---- What the reports need.

    @cached_property
    def _checked_record(self) -> RecordT:
        """The record, including its check. For an older file that lacks one, the check is run on the saved data.

        If that file has no data either, the record still has ``predates_check`` set.
        """
        if not self._record.predates_check or not self._data.has_values:
            return self._record
        with np.errstate(all="ignore"):
            check = self._data.check_saved(self._space, self._record)
            return replace(self._record, predates_check=False, **self._data.check_fields(check))

    @property
    def _misfit_rows(self) -> Floats:
        """The rows of `misfits` as an array, which is empty if the fit passed the check or was not checked."""
        rows = self._checked_record.misfits
        return np.zeros((0, len(report.MISFIT_COLUMNS))) if rows is None else rows

    def _plotted(self) -> plots.PlottedFit[DataT]:
        def band(x: Floats, alpha: float) -> pd.DataFrame:
            return self._pointwise(x).summary_frame(alpha)

        return plots.PlottedFit(self._data, self._curve, self._record.knots, self._misfit_rows[:, :2], band)


def warnings_of(results: ReportedCurve) -> list[str]:
    """The notes of a summary that ``fit`` and ``fit_many`` also give as warnings."""
    return results._warnings()  # noqa: SLF001 (As a method, this would become part of the public API.)
