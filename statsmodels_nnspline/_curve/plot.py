"""The plots of a curve: the fit with its data and its band, and the residuals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._base.reporting import plots, time_axis
from .._base.reporting.plots import Canvas, Style
from .._splines.arrays import Floats, Mask
from .observations import CurveObservations

# Positive values that span a factor of over 100 are shown on a log axis if half of them lie within this share of their
# range from its low end.
_CROWDED = 0.05
# A row is imprecise if its exposure, or its 1 / sigma^2, is below this share of the upper quartile of them all.
_IMPRECISE = 0.1
_MOST_ERROR_BARS = 300  # More error bars than this would merge into a block.


def plot(fit: plots.PlottedFit[CurveObservations], ax: Any, style: Style, robustness: Floats | None) -> Any:
    """Draw the data, the curve, its confidence band and any misfits, and return the figure.

    ``robustness`` holds each row's robustness weight, or is None if the data were removed. Neither discounted nor
    imprecise rows may flatten the curve, so any that lie far off are shown by a triangle at the edge.
    """
    data = fit.data
    grid = fit.curve.grid()
    band = fit.band(grid, style.alpha)
    canvas = _canvas(fit, ax, f"{data.labels.y} / exposure" if data.has_exposure else data.labels.y, style)
    place = time_axis.placing(canvas.ax, data.labels.clock, fit.knots)
    # Without the data, the curve stands in for them in the choice of the view.
    stand_in = grid, band["mean"].to_numpy(), *np.zeros((2, len(grid)), bool)
    x, y, is_discounted, is_minor = stand_in if robustness is None else _dots(data, robustness)
    # A log y axis is suggested only with a family or a log x axis. Otherwise the noise is taken to be even, which suits
    # a linear axis.
    is_relative = not data.is_normal or canvas.ax.get_xscale() != "linear"
    canvas.scale("y", canvas.is_log("y", is_relative and _suits_log_axis(y[~is_minor])))
    if data.has_values:
        plots.draw_points(canvas.ax, place(x), y, "data")
    if data.sigma is not None and len(y) <= _MOST_ERROR_BARS:
        canvas.ax.vlines(
            place(x), y - data.sigma, y + data.sigma, color=plots.DATA_COLOUR, linewidth=0.7, alpha=0.6, zorder=1
        )
    if is_discounted.any():
        canvas.ax.plot(place(x[is_discounted]), y[is_discounted], "x", color="C3", label="discounted", zorder=4)
    plots.draw_curve(canvas, place(grid), band)
    plots.mark_misfits(canvas.ax, place(fit.misfits))
    is_log = canvas.ax.get_yscale() == "log"
    is_far = is_minor & _are_far(y, np.append(y[~is_minor], band["mean"]), is_log)
    figure = _finish(fit, canvas, _y_view(y[~is_far], band, is_log))
    for rows, colour in (is_far & ~is_discounted, plots.DATA_COLOUR), (is_far & is_discounted, "C3"):
        _mark_at_edges(canvas.ax, place, x[rows], y[rows], colour)
    return figure


def _dots(data: CurveObservations, robustness: Floats) -> tuple[Floats, Floats, Mask, Mask]:
    """Return the x and the y of the dots, a mask of the discounted ones, and a mask that adds the imprecise ones.

    With an exposure the dots are rates, which a row without exposure lacks.
    """
    shown = data.exposures > 0
    is_discounted = robustness[shown] < 1
    precisions = (data.weights if data.has_sigma else data.exposures)[shown]
    is_imprecise = precisions < _IMPRECISE * np.quantile(precisions[~is_discounted], 0.75)
    rates = data.endog[shown] / data.exposures[shown]
    return data.axis.wrap(data.x[shown]), rates, is_discounted, is_discounted | is_imprecise


def _are_far(y: Floats, others: Floats, is_log: bool) -> Mask:
    """Mark the y that lie beyond the ``others`` by more than half of their range, on the scale of the axis."""
    if is_log:
        with np.errstate(all="ignore"):
            y = np.log(np.where(y > 0, y, np.nan))
            others = np.log(others[others > 0])
    if not len(others):
        return np.zeros(len(y), bool)
    return np.abs(y - (others.min() + others.max()) / 2) > np.ptp(others)


def _mark_at_edges(ax: Any, place: Callable[[Floats], Any], x: Floats, y: Floats, colour: Any) -> None:
    """Draw a triangle on the top or the bottom edge for each point that lies beyond it."""
    bottom, top = ax.get_ylim()
    beyond = np.sign(top - bottom) * np.array([bottom - y, y - top]) > 0  # The axis may be inverted.
    for edge, marker in enumerate("v^"):
        if count := beyond[edge].sum():
            where = place(x[beyond[edge]]), np.full(count, edge)
            ax.plot(*where, marker, color=colour, markersize=5, transform=ax.get_xaxis_transform(), clip_on=False)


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


def plot_residuals(fit: plots.PlottedFit[CurveObservations], ax: Any, x: Floats, residuals: Floats) -> Any:
    canvas = _canvas(fit, ax, plots.RESIDUAL_LABEL, Style())
    place = time_axis.placing(canvas.ax, fit.data.labels.clock, fit.knots)
    plots.draw_residuals(canvas, place(x), residuals, place(fit.misfits))
    return _finish(fit, canvas)


def _canvas(fit: plots.PlottedFit[CurveObservations], ax: Any, y_label: str, style: Style) -> Canvas:
    """Label both axes, and choose the scale of the x axis."""
    labels = fit.data.labels
    knots = fit.knots
    canvas = Canvas(ax, labels.x + (" (days)" if labels.clock and not _is_dated(fit) else ""), y_label, style)
    places = fit.data.x if fit.data.has_values else knots
    if not _is_dated(fit):
        is_log = canvas.is_log("x", _suits_log_axis(places))
        canvas.scale("x", is_log, float(np.abs(knots[knots != 0]).min()) if knots[0] <= 0 else 0.0)
    return canvas


def _finish(fit: plots.PlottedFit[CurveObservations], canvas: Canvas, ylim: tuple[float, float] | None = None) -> Any:
    if _is_dated(fit):
        time_axis.label(canvas.ax, fit.data.labels.clock)
    return canvas.finish(ylim=ylim)


def _suits_log_axis(values: Floats) -> bool:
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return bool(0 < 100 * low < high and middle - low < _CROWDED * (high - low))


def _is_dated(fit: plots.PlottedFit[CurveObservations]) -> bool:
    """Whether x holds dates, as opposed to numbers or durations."""
    clock = fit.data.labels.clock
    return bool(clock and clock.is_dated)
