"""What the plots of the three models draw in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from .._splines.arrays import Floats
from .canvas import Canvas, pyplot
from .data import ModelData
from .piecewise import Piecewise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DATA_COLOUR, MARK_COLOUR = "0.65", "C3"
RESIDUAL = "residual (standard deviations)"
_MOST_VECTOR_POINTS = 5000
_RESIDUALS = {
    "stationarity": "slope left (stationarity)",
    "equality": "mass, mean or seam (equality)",
    "dual": "cuts that pull (dual)",
    "complementarity": "slack cuts (complementarity)",
}


DataT = TypeVar("DataT", bound=ModelData)


@dataclass(frozen=True, eq=False)
class PlottedFit(Generic[DataT]):
    """What a result hands to its plots, in the user's units."""

    data: DataT
    curve: Piecewise
    knots: Floats
    misfits: Floats  # Each row holds the start and the end of one.
    band: Callable[[Floats, float], pd.DataFrame]  # This takes x and alpha, and returns a prediction's summary frame.


def draw_points(ax: Axes, x: Any, y: Any, label: str) -> None:
    size = float(np.clip(45 / np.sqrt(len(x)) + 1, 1, 7))
    ax.plot(
        x, y, ".", color=DATA_COLOUR, markersize=size, label=label, zorder=1, rasterized=len(x) > _MOST_VECTOR_POINTS
    )


def draw_curve(canvas: Canvas, x: Any, frame: pd.DataFrame) -> Any:
    """Returns its colour. A curve with a label of its own stands for its band in the legend."""
    ax, style = canvas.ax, canvas.style
    colour = ax.plot(x, frame["mean"].to_numpy(), **{"label": "spline", "zorder": 3, **style.line})[0].get_color()
    label = None if "label" in style.line else f"{100 * (1 - style.alpha):g}% interval"
    band = frame["mean_ci_lower"].to_numpy(), frame["mean_ci_upper"].to_numpy()
    ax.fill_between(x, *band, color=colour, alpha=0.3, linewidth=0, label=label, zorder=2)
    return colour


def mark_misfits(ax: Axes, stretches: Any) -> None:
    """Shade each stretch. The outline keeps one of no width visible."""
    for start, end in stretches:
        ax.axvspan(start, end, color="C1", alpha=0.25, linewidth=1.5, zorder=0, label="misfit")


def draw_residuals(canvas: Canvas, x: Any, residuals: Floats, misfits: Any) -> None:
    draw_points(canvas.ax, x, residuals, "residual")
    canvas.ax.lines[-1].set_color("C0")
    canvas.ax.axhline(0, color="0.3", linewidth=0.8)
    for level in -2, 2:
        canvas.ax.axhline(level, color="0.3", linewidth=0.8, linestyle=":", label="95% should lie within")
    mark_misfits(canvas.ax, misfits)


def padded(low: float, high: float, is_log: bool, share: float = 0.03) -> tuple[float, float]:
    if is_log and low > 0:
        factor = (high / low) ** share
        return low / factor, high * factor
    return low - share * (high - low), high + share * (high - low)


def shorten_dates(ax: Axes, zone: Any) -> None:
    from matplotlib.dates import ConciseDateFormatter

    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), tz=zone))


def diagnostics(history: dict[str, list[float]], fig: Figure | None) -> Figure:
    fig = fig or pyplot().figure(figsize=(11, 3.8), layout="constrained")
    cost, violation, residuals = fig.subplots(1, 3, sharex=True)
    rounds, floor = np.arange(1, len(history["cost"]) + 1), 1e-17
    cost.plot(rounds, history["cost"], "o-")
    cost.set(title="Cost", ylabel="loss plus penalty")
    cost.ticklabel_format(axis="y", useOffset=False)
    violation.semilogy(rounds, np.maximum(history["violation"], floor), "o-")
    violation.set(title="Deepest breach of a constraint", ylabel=f"share of the curve's level (0 at {floor:g})")
    for name, label in _RESIDUALS.items():
        residuals.semilogy(rounds, np.maximum(history[name], floor), "o-", label=label)
    residuals.set(title="Distance from optimality (KKT)", ylabel=f"relative residual (0 at {floor:g})")
    fig.legend(loc="outside lower right", ncols=4, fontsize="small", frameon=False)
    for ax in cost, violation, residuals:
        ax.set_xlabel("Newton step" if "rounds" in history else "round of cuts")
        ax.locator_params("x", integer=True, min_n_ticks=1)
    return fig
