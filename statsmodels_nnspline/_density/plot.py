"""The plots of a fitted density and of its residuals.

A heavy tail would squeeze the bulk of the distribution into a line, so the limits and scales of the axes are chosen
from the quantiles.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.reporting import plots, time_axis
from .._base.reporting.plots import Canvas, Style
from .._splines.arrays import TINY, Floats
from .inference.distribution import Distribution
from .observations import DensityObservations
from .reading import times

# The fences lie this many interquartile ranges beyond the quartiles. A linear axis can reach them and still show the
# bulk.
_FENCE = 5
_MOST_HIDDEN = 0.02  # If more than this share of the mass lies beyond the fences, x needs a log axis.
_TAIL_SHARE = 1e-3  # This share of the mass at each end may be left out of view.
# If the greatest height is over this many times the height at a typical value, y needs a log axis.
_LARGEST_HEIGHT_RATIO = 12
_LEVELS = np.linspace(0, 1, 401)  # The quantiles at these levels give points that are spread as the mass is.


def plot(fit: plots.PlottedFit[DensityObservations], distribution: Distribution, ax: Any, style: Style) -> Any:
    """Draw the density and its band, with the histogram, the atoms and any misfits. Return the figure."""
    clock = fit.data.labels.clock
    canvas = Canvas(ax, fit.data.labels.x, "density (per day)" if clock else "density", style)
    place = time_axis.placing(canvas.ax, clock, fit.knots[:1])
    asked: Any = (None, None) if style.xlim is None else style.xlim
    if clock and style.xlim is not None:
        days = [times.one_time(clock, end, "xlim") for end in asked]
        asked = [None if np.isnan(end) else end for end in days]
        left, right = (None if end is None else float(place(end)) for end in asked)
        canvas.style = replace(style, xlim=(left, right))
    low, high = _x_view(fit, distribution, canvas)
    low, high = view = low if asked[0] is None else asked[0], high if asked[1] is None else asked[1]
    axis = fit.data.axis
    quantiles = distribution.smooth.ppf(_LEVELS)
    x = np.unique(np.r_[fit.curve.grid(), quantiles, np.linspace(low, high, 400)].clip(axis.low, axis.high))
    band = fit.band(x, style.alpha)
    is_seen = (x >= low) & (x <= high)
    heights = fit.band(quantiles[1:-1], style.alpha)["mean"].to_numpy()
    seen = band[is_seen] if is_seen.any() else band
    # The y axis covers the band, but only up to 1.5 times the greatest density in view.
    top = float(seen["mean_ci_upper"].fillna(0).clip(seen["mean"], 1.5 * seen["mean"].max()).max())
    is_log = canvas.is_log("y", top > _LARGEST_HEIGHT_RATIO * np.median(heights))
    canvas.scale("y", is_log)

    colour = plots.draw_curve(canvas, place(x), band)
    if fit.data.has_values:
        top = max(top, _draw_bins(fit, distribution, canvas.ax, x, band["mean"].to_numpy(), colour, view, is_log))
    _draw_atoms(canvas.ax, np.column_stack([place(distribution.values), distribution.masses]), place(view))
    plots.mark_misfits(canvas.ax, place(fit.misfits))
    _note_hidden(distribution, canvas.ax, view)
    bottom = max(np.quantile(heights, 0.01) / 5, 1e-12 * top) if is_log else min(0.0, seen["mean"].min())
    time_axis.label(canvas.ax, clock)
    return canvas.finish(_with_margin(canvas, place(view)), (bottom, plots.padded(bottom, top, is_log)[1]))


def plot_residuals(
    fit: plots.PlottedFit[DensityObservations], distribution: Distribution, ax: Any, residuals: Floats
) -> Any:
    """Draw the residual of each bin at the fitted median within it. Return the figure."""
    canvas = Canvas(ax, fit.data.labels.x, plots.RESIDUAL_LABEL)
    view = _x_view(fit, distribution, canvas)
    counts, edges = fit.data.closed_bins
    smooth = distribution.smooth
    middles = smooth.ppf((smooth.cdf(edges[1:]) + smooth.cdf(edges[:-1])) / 2).clip(edges[:-1], edges[1:])
    place = time_axis.placing(canvas.ax, fit.data.labels.clock, fit.knots[:1])
    shown = middles[counts > 0]
    plots.draw_residuals(canvas, place(middles), residuals, place(fit.misfits))
    time_axis.label(canvas.ax, fit.data.labels.clock)
    return canvas.finish(_with_margin(canvas, place([min(view[0], shown.min()), max(view[1], shown.max())])))


def _x_view(
    fit: plots.PlottedFit[DensityObservations], distribution: Distribution, canvas: Canvas
) -> tuple[float, float]:
    """Set the scale of the x axis, and return the range to show. It holds every atom."""
    smooth = distribution.smooth
    atoms = distribution.values
    start, lowest, first, third, highest, end = smooth.ppf(np.array([0, _TAIL_SHARE, 0.25, 0.75, 1 - _TAIL_SHARE, 1]))
    fences = first - _FENCE * (third - first), third + _FENCE * (third - first)
    is_heavy = 1 - np.diff(smooth.cdf(np.array(fences)))[0] > _MOST_HIDDEN
    clock = fit.data.labels.clock
    if (is_dated := bool(clock and clock.is_dated)) and canvas.style.logx:
        raise ValueError("logx does not apply to dates, which have no zero: leave it out")
    is_log = not is_dated and canvas.is_log("x", is_heavy and not fit.data.axis.is_periodic)
    if is_log:
        low, high = float(smooth.ppf(np.array([5 * _TAIL_SHARE]))[0]), highest
    else:
        low, high = (lowest, highest) if is_heavy else (max(lowest, fences[0]), min(highest, fences[1]))
        near = (high - low) / 8  # An end of the support is shown too if it is within this distance.
        low, high = start if low - start < near else low, end if end - high < near else high
    low, high = float(np.min([low, *atoms])), float(np.max([high, *atoms]))
    # A log axis that reaches zero or below needs a linear stretch around zero, which this quantile of |x| sets.
    near_zero = np.quantile(np.abs(smooth.ppf(_LEVELS[1:-1])), 0.1 if low >= 0 else 0.4)
    canvas.scale("x", is_log, 10 ** np.ceil(np.log10(near_zero + TINY)) if low <= 0 else 0.0)
    return low, high


def _with_margin(canvas: Canvas, view: Floats) -> tuple[float, float]:
    """Widen the view by a small margin, measured on the scale of the x axis."""
    scale = canvas.ax.xaxis.get_transform()
    low, high = scale.transform(np.array(view))
    low, high = scale.inverted().transform(np.array(plots.padded(low, high, False, 0.02)))
    return low, high


def _draw_bins(
    fit: plots.PlottedFit[DensityObservations],
    distribution: Distribution,
    ax: Any,
    x: Floats,
    density: Floats,
    colour: Any,
    view: tuple[float, float],
    is_log: bool,
) -> float:
    """Draw the histogram, and return the greatest height of a bin in view.

    An open bin has no height, so the area under the curve is hatched there, and the legend gives the bin's share.
    """
    data = fit.data
    counts, edges = fit.data.closed_bins
    shares = distribution.share * counts / counts.sum()
    heights = shares / np.diff(edges)
    place = time_axis.placing(ax, data.labels.clock, fit.knots[:1])
    for end, inner, sign in (0, edges[1], -1), (-1, edges[-2], 1):
        if shares[end] and np.isinf(data.edges[end]) and np.isinf(data.support[end]):
            label = f"open bin ({100 * shares[end]:.3g}%)"
            heights[end] = 0
            hatch = {"facecolor": "none", "edgecolor": colour, "hatch": "///", "linewidth": 0}
            ax.fill_between(place(x), density, where=sign * (x - inner) >= 0, label=label, **hatch)
    ax.stairs(
        heights, place(edges), baseline=TINY if is_log else 0, fill=True, color="0.85", label="histogram", zorder=0.5
    )
    return float(heights[(edges[1:] > view[0]) & (edges[:-1] < view[1])].max(initial=0))


def _draw_atoms(ax: Any, atoms: Floats, view: Floats) -> None:
    """Draw each atom as a stem, and label it with its mass unless the label of a larger atom is too near.

    A mass has no height on the scale of a density, so the stems' heights are fractions of the height of the axes.
    """
    style = {"transform": ax.get_xaxis_transform(), "color": plots.MARK_COLOUR}
    labelled = [np.inf]
    room = (view[1] - view[0]) / 8
    for value, mass in atoms[np.argsort(-atoms[:, 1])]:
        height = 0.15 + 0.6 * mass
        side = "right" if value > view[1] - room else "left"
        ax.plot([value, value], [0, height], marker="o", markevery=[1], label="atom", zorder=4, **style)
        if np.abs(np.subtract(labelled, value)).min() > room:
            labelled.append(value)
            ax.text(value, height, f"  {mass:.1%}  ", ha=side, clip_on=True, **style)


def _note_hidden(distribution: Distribution, ax: Any, view: tuple[float, float]) -> None:
    """Say in the legend how much of the mass lies out of view, unless it is very little."""
    hidden = distribution.cdf(np.array(view[:1]), "left")[0] + distribution.sf(np.array(view[1:]))[0]
    if hidden > 7 * _TAIL_SHARE:
        ax.plot([], [], " ", label=f"{hidden:.1%} off axis")
