"""The result of a smoother's fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._base import plots
from .._base.results import SplineResults
from .._base.summary import Pairs
from .._splines.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .model import NonnegSpline


class NonnegSplineResults(SplineResults):
    """The result of `NonnegSpline.fit`."""

    model: NonnegSpline
    _title = "Nonnegative Spline Results"

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._record.loss

    @property
    def df_resid(self) -> float:
        """``nobs - edf``."""
        return self.nobs - self.edf

    @property
    def scale(self) -> float:
        """The estimated variance of an observation of weight 1; NaN if the curve interpolates."""
        return self.ssr / self.df_resid if self.df_resid > 1e-5 else np.nan

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw the data, the curve and its ``1 - alpha`` band."""
        model, x = self.model, self._plot_grid()
        clock, band = model._labels.clock, self._band(x, alpha)
        calendar = clock if clock and isinstance(clock.origin, pd.Timestamp) else None
        shown = calendar.to_times if calendar else np.asarray
        ax = plots.axes(ax, model._labels.x + (" (days)" if clock and not calendar else ""), model._labels.y)
        if model.endog is not None:
            plots.draw_points(ax, shown(model.exog[:, 0]), model.endog, "data")
        plots.draw_curve(ax, shown(x), band, alpha)
        plots.mark_misfits(ax, [shown(row[:2]) for row in self._misfit_rows])
        if calendar:
            plots.shorten_dates(ax, calendar.origin.tz)
        return plots.finish(ax)

    @property
    def _limits(self) -> tuple[float, float]:
        low, high = super()._limits
        return low, high if self.method == "unconstrained" else self.model.upper or high

    @property
    def _noise_dof(self) -> float:  # type: ignore[override]
        return max(self.df_resid, 1.0)

    def _noise(self, x: Floats, mean: Floats) -> float:
        return float(np.sqrt(self.scale / self._record.cost_scale) * self._record.y_scale)

    def _cures(self) -> list[str]:
        asked = [name for name in ("shape", "upper") if getattr(self.model, name)]
        return [*(f"without the given {name}" for name in asked), "without any outlying or negative values there"]

    def _data_rows(self) -> Pairs:
        upper = [] if self.model.upper is None else [f"<= {self.model.upper:g}"]
        asked = "none" if self.method == "unconstrained" else ", ".join([">= 0", *upper, *self.model.shape])
        return [("No. Observations", str(self.nobs)), ("Constraints", asked)]

    def _fit_rows(self) -> Pairs:
        return [("Df Residuals", f"{self.df_resid:.2f}"), ("Residual std. error", f"{np.sqrt(self.scale):.5g}")]
