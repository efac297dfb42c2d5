"""The plots of a curve."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base import plots
from .._base.canvas import Canvas, Style
from .._splines.arrays import Floats

if TYPE_CHECKING:
    from .results import NonnegSplineResults

_CROWDED = 0.05  # of the range: if half of the values lie this near its low end, a log axis shows them better


def plot(results: NonnegSplineResults, ax: Any, style: Style) -> Any:
    model, x = results.model, results._plot_grid()
    canvas, band = _canvas(results, ax, model._labels.y, style), results._band(x, style.alpha)
    y = band["mean"].to_numpy() if model.endog is None else model.endog
    is_relative = model._variance is not None or canvas.ax.get_xscale() != "linear"  # else the noise is even
    canvas.scale("y", canvas.is_log("y", is_relative and _is_crowded(y)))
    if model.endog is not None:
        plots.draw_points(canvas.ax, _shown(results, results._on_axis(model.exog[:, 0])), y, "data")
    plots.draw_curve(canvas, _shown(results, x), band)
    plots.mark_misfits(canvas.ax, [_shown(results, row[:2]) for row in results._misfit_rows])
    return _finish(results, canvas, _y_view(y, band, canvas.ax.get_yscale() == "log"))


def _y_view(y: Floats, band: pd.DataFrame, is_log: bool) -> tuple[float, float] | None:
    """The data and the curve, and as much of the band as leaves them a third of the height."""
    shown = y[y > 0] if is_log else np.append(y, band["mean"])
    if not len(shown) or not (span := np.ptp(shown)):
        return None
    if not is_log:
        limits = band[["mean_ci_lower", "mean_ci_upper"]].to_numpy()
        shown = np.append(shown, limits[np.isfinite(limits)].clip(shown.min() - span, shown.max() + span))
    return plots.padded(shown.min(), shown.max(), is_log, 0.04)


def plot_residuals(results: NonnegSplineResults, ax: Any, x: Floats, residuals: Floats) -> Any:
    canvas = _canvas(results, ax, plots.RESIDUAL, Style())
    plots.draw_residuals(
        canvas, _shown(results, x), residuals, [_shown(results, row[:2]) for row in results._misfit_rows]
    )
    return _finish(results, canvas)


def _canvas(results: NonnegSplineResults, ax: Any, y_label: str, style: Style) -> Canvas:
    labels, knots = results.model._labels, results._record.knots
    canvas = Canvas(ax, labels.x + (" (days)" if labels.clock and not _is_dated(results) else ""), y_label, style)
    places = knots if results.model.exog is None else results.model.exog[:, 0]
    if not _is_dated(results):
        is_log = canvas.is_log("x", _is_crowded(places))
        canvas.scale("x", is_log, float(np.abs(knots[knots != 0]).min()) if knots[0] <= 0 else 0.0)
    return canvas


def _finish(results: NonnegSplineResults, canvas: Canvas, ylim: tuple[float, float] | None = None) -> Any:
    if _is_dated(results):
        plots.shorten_dates(canvas.ax, results.knots.tz)  # type: ignore[union-attr]
    return canvas.finish(ylim=ylim)


def _is_crowded(values: Floats) -> bool:
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return bool(0 < 100 * low < high and middle - low < _CROWDED * (high - low))


def _is_dated(results: NonnegSplineResults) -> bool:
    clock = results.model._labels.clock
    return bool(clock and isinstance(clock.origin, pd.Timestamp))


def _shown(results: NonnegSplineResults, x: Floats) -> Any:
    clock = results.model._labels.clock
    return clock.to_times(x) if clock and _is_dated(results) else x
