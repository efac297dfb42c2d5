"""The plots of a spectrum: the fit over its periodogram, and the residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from .._base.reporting import plots
from .._base.reporting.plots import Canvas, Style
from .._estimation.families import gamma_tails
from .._splines.arrays import Floats
from .observations import SpectrumObservations
from .ordinates.frequencies import cell_widths
from .record import SpectrumRecord

# The frequency axis is logarithmic by default if over half of the total variation of the log spectrum lies within this
# share of the band, at its low end.
_LOW_END = 0.04
# A least-squares fit may touch zero, so the plot takes this share of its maximum as its lowest level.
_DEEPEST = 1e-6


def plot(fit: plots.PlottedFit[SpectrumObservations], record: SpectrumRecord, ax: Any, style: Style, db: bool) -> Any:
    """Draw the periodogram, the curve with its confidence band, any misfits, excluded bands and lines."""
    canvas = Canvas(ax, fit.data.labels.x, "spectral density" + (" (dB)" if db else ""), style)
    is_log = not db and canvas.is_log("y", True)
    canvas.scale("y", is_log)
    low, high = _x_view(fit, canvas)
    axis = fit.data.axis
    f = fit.curve.grid()
    f = np.union1d(f, np.geomspace(low, high, 400).clip(axis.low, axis.high)) if low > 0 else f
    band = fit.band(f, style.alpha)
    floor = max(band["mean"].min(), 0 if fit.data.loss == "likelihood" else _DEEPEST * band["mean"].max(), 1e-300) / 10
    top = band["mean_ci_upper"].clip(upper=10 * band["mean"]).max()

    def shown(values: Any) -> Any:
        """Convert power to the plotted scale, with a floor that keeps its log finite."""
        return 10 * np.log10(np.maximum(values, floor / 100)) if db else np.maximum(values, floor / 100 * is_log)

    places, line_powers = record.lines.T
    spacing: Floats | float = axis.length / record.nobs
    if fit.data.has_values:
        freqs, power, _ = fit.data.ordinates
        spacing = np.interp(places, freqs, cell_widths(freqs))
        plots.draw_points(canvas.ax, freqs, shown(power), "periodogram")
        top = np.fmax(top, power[(freqs >= low) & (freqs <= high)].max(initial=0))
        floor = np.clip(np.quantile(power, 0.02) / 2, floor / 10, 5 * floor)
    plots.draw_curve(canvas, f, shown(band))
    plots.mark_misfits(canvas.ax, fit.misfits)
    _mark_excluded(canvas.ax, record.excluded)
    # A periodogram spreads a line's power over about one independent ordinate, which gives the line its height there.
    heights = fit.curve(places) + line_powers / (spacing * record.inflation)
    _draw_lines(canvas.ax, places, shown(fit.curve(places)), shown(heights))
    top = np.fmax(top, heights.max(initial=0))
    bottom, top = shown(floor) if db or is_log else 0.0, shown(np.fmax(top, 10 * floor))
    return canvas.finish(
        plots.padded(low, high, canvas.ax.get_xscale() == "log", 0.02), plots.padded(bottom, top, is_log)
    )


def plot_residuals(
    fit: plots.PlottedFit[SpectrumObservations], excluded: Floats, ax: Any, freqs: Floats, ratios: Floats, dof: Floats
) -> Any:
    """Plot the quantile residuals: each ratio of an ordinate to the curve, as the normal deviate of equal tail area."""
    canvas = Canvas(ax, fit.data.labels.x, plots.RESIDUAL_LABEL)
    low, high = _x_view(fit, canvas)
    below, above = (chance.clip(1e-300) for chance in gamma_tails(ratios * dof / 2, dof / 2))
    scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    plots.draw_residuals(canvas, freqs, scores, fit.misfits)
    _mark_excluded(canvas.ax, excluded)
    return canvas.finish(plots.padded(low, high, canvas.ax.get_xscale() == "log", 0.02))


def _x_view(fit: plots.PlottedFit[SpectrumObservations], canvas: Canvas) -> tuple[float, float]:
    """Set the scale of the x axis, and return its limits. A log axis starts at the lowest positive frequency."""
    axis = fit.data.axis
    f, values = fit.curve.turning_points()
    changes = np.abs(np.diff(np.log(np.maximum(values, max(_DEEPEST**4 * values.max(), 1e-300)))))
    is_red = changes[f[1:] < _LOW_END * axis.high].sum() > max(changes.sum() / 2, np.log(10))
    is_log = canvas.is_log("x", axis.low >= 0 and is_red and fit.data.loss == "likelihood")
    freqs = fit.knots if not fit.data.has_values else fit.data.ordinates[0]
    lowest = float(np.abs(freqs[freqs != 0]).min())
    canvas.scale("x", is_log, 10 * lowest if axis.low < 0 else 0.0)
    return lowest if is_log and axis.low >= 0 else axis.low, axis.high


def _mark_excluded(ax: Any, bands: Floats) -> None:
    """Shade the excluded bands in grey. The outline keeps a narrow one visible."""
    for low, high in bands:
        ax.axvspan(low, high, color="0.5", alpha=0.2, linewidth=1, zorder=0, label="excluded")


def _draw_lines(ax: Any, frequencies: Floats, feet: Floats, heights: Floats) -> None:
    """Draw each line as a stem that rises from the curve, with a triangle at its height."""
    if len(frequencies):
        size = 5 if len(frequencies) < 20 else 3
        ax.vlines(frequencies, feet, heights, color=plots.MARK_COLOUR, linewidth=size / 5, zorder=2)
        ax.plot(frequencies, heights, "^", color=plots.MARK_COLOUR, markersize=size, label="line")
