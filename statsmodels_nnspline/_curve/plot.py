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


def plot(fit: plots.PlottedFit[CurveObservations], ax: Any, style: Style, discounted: Floats) -> Any:
    """Draw the data, the curve, its confidence band and any misfits, and return the figure.

    ``discounted`` holds the positions, among the rows in use, of those that get a cross. Neither they nor
    imprecise rows may flatten the curve, so any that lie far off are shown by a triangle at the edge.
    """
    data, x = fit.data, fit.curve.grid()
    label = data.labels.y + " / exposure" * data.has_exposure
    canvas, band = _canvas(fit, ax, label, style), fit.band(x, style.alpha)
    place = time_axis.placing(canvas.ax, data.labels.clock, fit.knots)
    points, y, is_minor = (
        _points(data, discounted) if data.has_values else (x, band["mean"].to_numpy(), np.zeros(len(x), bool))
    )
    # A log y axis is suggested only with a family or a log x axis. Otherwise the noise is taken to be even, which suits
    # a linear axis.
    is_relative = not data.is_normal or canvas.ax.get_xscale() != "linear"
    canvas.scale("y", canvas.is_log("y", is_relative and _suits_log_axis(y[~is_minor])))
    if data.has_values:
        plots.draw_points(canvas.ax, place(data.axis.wrap(points)), y, "data")
        if data.has_sigma and len(y) <= _MOST_ERROR_BARS:
            sigma = data.weights**-0.5
            bars = place(data.axis.wrap(points)), y - sigma, y + sigma
            canvas.ax.vlines(*bars, color=plots.DATA_COLOUR, linewidth=0.7, alpha=0.6, zorder=1)
        if len(rows := discounted.astype(int)):
            crosses = place(data.places[rows]), data.endog[data.is_used][rows] / data.exposures[data.is_used][rows]
            canvas.ax.plot(*crosses, "x", color="C3", label="discounted", zorder=4)
    plots.draw_curve(canvas, place(x), band)
    plots.mark_misfits(canvas.ax, place(fit.misfits))
    is_log = canvas.ax.get_yscale() == "log"
    is_far = is_minor & _are_far(y, np.append(y[~is_minor], band["mean"]), is_log)
    figure = _finish(fit, canvas, _y_view(y[~is_far], band, is_log))
    if is_far.any():
        is_discounted = _are_discounted(data, discounted)
        for rows, colour in (is_far & ~is_discounted, plots.DATA_COLOUR), (is_far & is_discounted, "C3"):
            _mark_at_edges(canvas.ax, place, data.axis.wrap(points[rows]), y[rows], colour)
    return figure


def _points(data: CurveObservations, discounted: Floats) -> tuple[Floats, Floats, Mask]:
    """Return the x and the y of the dots, and a mask of those that are discounted or imprecise.

    With an exposure the dots are rates, which a row without exposure lacks.
    """
    x, y, precisions = data.x, data.endog, data.weights if data.has_sigma else np.ones(len(data.x))
    if data.exposure is not None:
        is_exposed = data.exposure > 0
        precisions = data.exposure[is_exposed]
        x, y = x[is_exposed], y[is_exposed] / precisions
    is_discounted = _are_discounted(data, discounted)
    return x, y, is_discounted | (precisions < _IMPRECISE * np.quantile(precisions[~is_discounted], 0.75))


def _are_discounted(data: CurveObservations, discounted: Floats) -> Mask:
    """Turn positions among the rows in use into a mask of the dots."""
    mask = np.zeros(len(data.x), bool)
    mask[np.flatnonzero(data.is_used)[discounted.astype(int)]] = True
    return mask if data.exposure is None else mask[data.exposure > 0]


def _are_far(y: Floats, others: Floats, is_log: bool) -> Mask:
    """Mark the y that lie beyond the ``others`` by more than half of their range, on the scale of the axis."""
    if is_log:
        with np.errstate(all="ignore"):
            y, others = np.log(np.where(y > 0, y, np.nan)), np.log(others[others > 0])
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
    labels, knots = fit.data.labels, fit.knots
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
