"""Drawing, with Matplotlib imported only when it is needed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DATA_COLOUR = "0.65"
_MOST_VECTOR_POINTS = 5000


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plotting needs Matplotlib: run 'pip install matplotlib' (the 'plot' extra)") from error
    return plt


def axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    if ax is None:
        ax = _pyplot().subplots(layout="constrained")[1]
        ax.ticklabel_format(axis="x", scilimits=(-3, 6))  # labels such as 0.00002 Hz would run into each other
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    return ax


def draw_points(ax: Axes, x: Any, y: Any, label: str) -> None:
    size = float(np.clip(45 / np.sqrt(len(x)) + 1, 1, 7))
    ax.plot(
        x, y, ".", color=DATA_COLOUR, markersize=size, label=label, zorder=1, rasterized=len(x) > _MOST_VECTOR_POINTS
    )


def draw_curve(ax: Axes, x: Any, frame: pd.DataFrame, alpha: float) -> None:
    colour = ax.plot(x, frame["mean"].to_numpy(), label="spline", zorder=3)[0].get_color()
    band = frame["mean_ci_lower"].to_numpy(), frame["mean_ci_upper"].to_numpy()
    ax.fill_between(x, *band, color=colour, alpha=0.3, linewidth=0, label=f"{100 * (1 - alpha):g}% interval", zorder=2)


def draw_atoms(ax: Axes, values: Any, masses: Any) -> None:
    """Stems, labelled with their mass. A density's scale has no place for them, so they stand on that of the axes."""
    for number, (value, mass) in enumerate(zip(values, masses, strict=True)):
        style: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": "C3"}
        height = 0.05 + 0.85 * mass
        ax.plot([value, value], [0, height], marker="o", markevery=[1], label=None if number else "atom", **style)
        ax.text(value, height, f"  {mass:.1%}", va="center", clip_on=True, **style)


def mark_misfits(ax: Axes, stretches: Any) -> None:
    """Shade each stretch. The outline keeps one of no width visible."""
    for number, (start, end) in enumerate(stretches):
        ax.axvspan(start, end, color="C1", alpha=0.25, linewidth=1.5, zorder=0, label=None if number else "misfit")


def shorten_dates(ax: Axes, zone: Any) -> None:
    from matplotlib.dates import ConciseDateFormatter

    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), tz=zone))


def finish(ax: Axes) -> Any:
    """Add the legend. Searching a million points for its best place would take longer than the fit."""
    crowded = any(len(line.get_xydata()) > 10 * _MOST_VECTOR_POINTS for line in ax.lines)  # type: ignore[arg-type]
    ax.legend(loc="upper right" if crowded else "best")
    return ax.figure


def diagnostics(history: dict[str, list[float]], fig: Figure | None) -> Figure:
    fig = fig or _pyplot().figure(figsize=(11, 3.4), layout="constrained")
    cost, violation, residuals = fig.subplots(1, 3, sharex=True)
    rounds, floor = np.arange(1, len(history["cost"]) + 1), 1e-17
    cost.plot(rounds, history["cost"], "o-")
    violation.semilogy(rounds, np.maximum(history["violation"], floor), "o-")
    for name in "stationarity", "equality", "dual", "complementarity":
        residuals.semilogy(rounds, np.maximum(history[name], floor), "o-", label=name)
    residuals.legend(fontsize="small")
    for ax, title in (cost, "Cost"), (violation, "Worst violation"), (residuals, "KKT residuals"):
        ax.set(title=title, xlabel="round")
        ax.locator_params("x", integer=True, min_n_ticks=1)
    for ax in violation, residuals:
        ax.set_ylabel(f"zero is drawn at {floor:g}")
    return fig
