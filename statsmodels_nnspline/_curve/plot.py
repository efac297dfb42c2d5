"""The plots of a curve: the fit with its data and its band, and the residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._base.reporting import plots, time_axis
from .._base.reporting.plots import Canvas, Style
from .._splines.arrays import Floats
from .record import CurveData

# Positive values that span a factor of over 100 are shown on a log axis if half of them lie within this share of their
# range from its low end.
_CROWDED = 0.05


def plot(fit: plots.PlottedFit[CurveData], ax: Any, style: Style, discounted: Floats) -> Any:
    """Draw the data, the curve, its confidence band and any misfits, and return the figure.

    ``discounted`` holds the positions, among the rows in use, of those that get a cross.
    """
    data, x = fit.data, fit.curve.grid()
    label = data.labels.y + " / exposure" * data.has_exposure
    canvas, band = _canvas(fit, ax, label, style), fit.band(x, style.alpha)
    place = time_axis.placing(canvas.ax, data.labels.clock, fit.knots)
    points, y = _points(data) if data.has_values else (x, band["mean"].to_numpy())
    # A log y axis is suggested only with a family or a log x axis. Otherwise the noise is taken to be even, which suits
    # a linear axis.
    is_relative = data.family is not None or canvas.ax.get_xscale() != "linear"
    canvas.scale("y", canvas.is_log("y", is_relative and _suits_log_axis(y)))
    if data.has_values:
        plots.draw_points(canvas.ax, place(data.axis.wrap(points)), y, "data")
        if len(rows := discounted.astype(int)):
            crosses = place(data.places()[rows]), data.sample().y[rows]
            canvas.ax.plot(*crosses, "x", color="C3", label="discounted", zorder=4)
    plots.draw_curve(canvas, place(x), band)
    plots.mark_misfits(canvas.ax, place(fit.misfits))
    return _finish(fit, canvas, _y_view(y, band, canvas.ax.get_yscale() == "log"))


def _points(data: CurveData) -> tuple[Floats, Floats]:
    """Return the x and the y of the dots. With an exposure they are rates, which a row without exposure lacks."""
    if data.exposure is None:
        return data.x, data.endog
    is_exposed = data.exposure > 0
    return data.x[is_exposed], data.endog[is_exposed] / data.exposure[is_exposed]


def _y_view(y: Floats, band: pd.DataFrame, is_log: bool) -> tuple[float, float] | None:
    """Return the limits of the y axis, or None to leave them automatic.

    A linear axis shows the data and the curve, and as much of the band as leaves them a third of the height. A log axis
    shows the positive data.
    """
    shown = y[y > 0] if is_log else np.append(y, band["mean"])
    if not len(shown) or not (span := np.ptp(shown)):
        return None
    if not is_log:
        limits = band[["mean_ci_lower", "mean_ci_upper"]].to_numpy()
        shown = np.append(shown, limits[np.isfinite(limits)].clip(shown.min() - span, shown.max() + span))
    return plots.padded(shown.min(), shown.max(), is_log, 0.04)


def plot_residuals(fit: plots.PlottedFit[CurveData], ax: Any, x: Floats, residuals: Floats) -> Any:
    canvas = _canvas(fit, ax, plots.RESIDUAL_LABEL, Style())
    place = time_axis.placing(canvas.ax, fit.data.labels.clock, fit.knots)
    plots.draw_residuals(canvas, place(x), residuals, place(fit.misfits))
    return _finish(fit, canvas)


def _canvas(fit: plots.PlottedFit[CurveData], ax: Any, y_label: str, style: Style) -> Canvas:
    """Label both axes, and choose the scale of the x axis."""
    labels, knots = fit.data.labels, fit.knots
    canvas = Canvas(ax, labels.x + (" (days)" if labels.clock and not _is_dated(fit) else ""), y_label, style)
    places = fit.data.x if fit.data.has_values else knots
    if not _is_dated(fit):
        is_log = canvas.is_log("x", _suits_log_axis(places))
        canvas.scale("x", is_log, float(np.abs(knots[knots != 0]).min()) if knots[0] <= 0 else 0.0)
    return canvas


def _finish(fit: plots.PlottedFit[CurveData], canvas: Canvas, ylim: tuple[float, float] | None = None) -> Any:
    if _is_dated(fit):
        time_axis.label(canvas.ax, fit.data.labels.clock)
    return canvas.finish(ylim=ylim)


def _suits_log_axis(values: Floats) -> bool:
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return bool(0 < 100 * low < high and middle - low < _CROWDED * (high - low))


def _is_dated(fit: plots.PlottedFit[CurveData]) -> bool:
    """Whether x holds dates, as opposed to numbers or durations."""
    clock = fit.data.labels.clock
    return bool(clock and clock.is_dated)
