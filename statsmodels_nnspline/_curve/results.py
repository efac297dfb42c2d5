"""The result of a smoother's fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base import plots
from .._base.prediction import reaches
from .._base.results import SplineResults
from .._base.summary import Pairs
from .._splines.arrays import Floats
from . import remarks
from .bands import shaped, skewed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .model import NonnegSpline

_SHAPING_POINTS = 4000


class NonnegSplineResults(SplineResults):
    """The result of `NonnegSpline.fit`."""

    model: NonnegSpline
    _title = "Nonnegative Spline Results"

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._record.extras.get("ssr", self._record.loss)

    @property
    def deviance(self) -> float:
        """The family's deviance; `ssr` without one."""
        return self._record.loss

    @property
    def df_resid(self) -> float:
        """``nobs`` less the degrees of freedom that the fit has spent."""
        return self.nobs - self._found.get("spent", self.edf)

    @property
    def scale(self) -> float:
        """The mean variance of an observation of weight 1, or a family's dispersion; NaN if the curve interpolates.

        The dispersion is Pearson's. For counts it is 1, unless they clearly scatter more or less than that.
        """
        return self._found.get("dispersion", self.ssr / self.df_resid if self.df_resid > 1e-5 else np.nan)

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw the data, the curve and its ``1 - alpha`` band."""
        model, x = self.model, self._plot_grid()
        clock, band = model._labels.clock, self._band(x, alpha)
        calendar = clock if clock and isinstance(clock.origin, pd.Timestamp) else None
        shown = calendar.to_times if calendar else np.asarray
        ax = plots.axes(ax, model._labels.x + (" (days)" if clock and not calendar else ""), model._labels.y)
        if model.endog is not None:
            plots.draw_points(ax, shown(self._on_axis(model.exog[:, 0])), model.endog, "data")
        plots.draw_curve(ax, shown(x), band, alpha)
        plots.mark_misfits(ax, [shown(row[:2]) for row in self._misfit_rows])
        if calendar:
            plots.shorten_dates(ax, calendar.origin.tz)
        return plots.finish(ax)

    @property
    def _limits(self) -> tuple[float, float]:
        low, high = super()._limits
        return low, high if self.method == "unconstrained" else self.model._ceiling or high

    @property
    def _noise_dof(self) -> float:  # type: ignore[override]
        return np.inf if self._found.get("dispersion") == 1 else max(self.df_resid, 1.0)

    @property
    def _found(self) -> dict[str, Any]:
        """About the noise; nothing in older files."""
        return self._uncertainty.noise

    def _interval(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        """Shaped on a fixed grid, so that the limits at one x do not depend on which others were asked for."""
        if not self.model.shape or self.method == "unconstrained" or not self._found or np.isnan(self.scale):
            return self._pointwise(x, mean, se, alpha)
        grid = self._plot_grid(_SHAPING_POINTS)
        centre, errors = self._mean_and_error(grid)
        limits = shaped(grid, centre, self._pointwise(grid, centre, errors, alpha), self.model.shape)
        lower, upper = (np.interp(x, grid, limit) for limit in limits)
        return np.column_stack([np.minimum(lower, mean), np.maximum(upper, mean)])

    def _pointwise(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        family = self.model._variance
        if not family or self.method == "unconstrained":
            return super()._interval(x, mean, se, alpha)
        return np.clip(skewed(family, mean, se, reaches(se, alpha, self._noise_dof)), *self._limits)

    def _noise(self, x: Floats, mean: Floats) -> float:
        return float(np.sqrt(self.scale / self._record.cost_scale) * self._record.y_scale)

    def _cures(self) -> list[str]:
        asked = [name for name in ("shape", "upper") if getattr(self.model, name)]
        return [*(f"without the given {name}" for name in asked), "without any outlying or negative values there"]

    def _data_rows(self) -> Pairs:
        model = self.model
        upper = [] if model._ceiling is None else [f"<= {model._ceiling:g}"]
        asked = "none" if self.method == "unconstrained" else ", ".join([">= 0", *upper, *model.shape])
        rows = [("No. Observations", str(self.nobs)), ("Constraints", asked)]
        if model._family:
            name, parameter, _ = model._family
            rows += [("Family", f"{name}({parameter:g})" if name in ("NegativeBinomial", "Tweedie") else name)]
        return rows + ([("Period", f"{model.period:g}" + " days" * bool(model._labels.clock))] if model.period else [])

    def _fit_rows(self) -> Pairs:
        rows = [("Df Residuals", f"{self.df_resid:.2f}")]
        if self.model._variance:
            return [*rows, ("Deviance", f"{self.deviance:.5g}"), ("Dispersion (scale)", f"{self.scale:.5g}")]
        return [*rows, ("Residual std. error", f"{np.sqrt(self.scale):.5g}")]

    def _doubts(self) -> list[str]:
        return remarks.contradiction(self._record.extras.get("contradicted", ""), self.model.shape, self.model.upper)

    def _notes(self) -> list[str]:
        model, found = self.model, self._found
        x, y = found.get("outliers", np.zeros((0, 2))).T
        notes = remarks.outliers([*map(self._place, model._axis.from_unit(x))], y * self._record.y_scale)
        notes += (
            remarks.uneven_noise(found)
            + remarks.correlation(found.get("correlation"), self.edf)
            + found.get("notes", [])
        )
        if model._family:
            notes += remarks.family(model._family[2], model._variance, self.scale)
        return notes
