"""What the plots of the three models share: the handling of axes, the common layers, and the solver's diagnostics.

Matplotlib is optional, and is imported only when a plot is drawn.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ..._splines.arrays import Floats
from .. import inputs
from ..observations import Observations
from ..piecewise import Piecewise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Limits = tuple[Any, Any]

_OUR_LEGEND = "nnspline legend"  # This id tells a legend that was drawn here from one of the user's.
_MOST_HEADROOM = 0.4  # The strip for the legend takes at most this share of the axes' height.

DATA_COLOUR = "0.65"
MARK_COLOUR = "C3"
RESIDUAL_LABEL = "residual (standard deviations)"
_MOST_VECTOR_POINTS = 5000  # More data points than this are rasterised, even in a vector format.
_KKT_LABELS = {
    "stationarity": "remaining gradient (stationarity)",
    "equality": "mass, mean or seam (equality)",
    "dual": "negative multipliers (dual)",
    "complementarity": "slack cuts (complementarity)",
}


DataT = TypeVar("DataT", bound=Observations)


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plotting needs Matplotlib: run 'pip install matplotlib' (the 'plot' extra)") from error
    return plt


@dataclass
class Style:
    """The validated arguments of ``plot``. A scale or a limit that is None is chosen from the fit."""

    alpha: float = 0.05
    logx: bool | None = None
    logy: bool | None = None
    xlim: Limits | None = None
    ylim: Limits | None = None
    line: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.alpha = inputs.probability(self.alpha, "alpha")
        for name in "logx", "logy":
            if getattr(self, name) is not None:
                setattr(self, name, inputs.flag(getattr(self, name), name))
        for name in "xlim", "ylim":
            if getattr(self, name) is not None and np.shape(getattr(self, name)) != (2,):
                raise ValueError(f"{name} must be a pair (low, high), not {getattr(self, name)!r}")


class Canvas:
    """Matplotlib axes, new or the user's, with the rules for their scales, limits and legend.

    An axis that already shows a plot, of its own or on axes that share it, keeps its scale, and its limits only grow.
    An inverted axis stays inverted. The ``style`` overrules all of that.
    """

    def __init__(self, ax: Axes | None, x_label: str, y_label: str, style: Style | None = None) -> None:
        self.ax: Any = pyplot().subplots(layout="constrained")[1] if ax is None else ax
        self.style = style or Style()
        sharing = {axis: getattr(self.ax, f"get_shared_{axis}_axes")().get_siblings(self.ax) for axis in "xy"}
        self._is_used = {axis: any(each.has_data() for each in sharing[axis]) for axis in "xy"}
        self._is_inverted = {"x": self.ax.xaxis_inverted(), "y": self.ax.yaxis_inverted()}
        # Leave out the strip that was added for an earlier legend, since `finish` adds a new one.
        without_strip = self._stretched_upwards(self.ax.get_ylim(), 1 - max(map(_headroom, sharing["y"])))
        self._earlier_limits = {"x": self.ax.get_xlim(), "y": without_strip}
        if ax is None:
            self.ax.ticklabel_format(axis="x", scilimits=(-3, 6))  # Tick labels as long as 0.00002 would overlap.
        self.ax.set_xlabel(x_label.replace("$", r"\$"))  # A $ in a column's name must not start mathtext.
        self.ax.set_ylabel(y_label.replace("$", r"\$"))

    def is_log(self, axis: str, suggested: bool) -> bool:
        """Whether the axis "x" or "y" is to be logarithmic.

        The user's request comes first, then the scale that the axes already have. The fit's ``suggested`` scale counts
        only on empty axes.
        """
        asked = getattr(self.style, f"log{axis}")
        is_log_now = getattr(self.ax, f"get_{axis}scale")() != "linear"
        return bool(asked if asked is not None else is_log_now or (suggested and not self._is_used[axis]))

    def scale(self, axis: str, is_log: bool, linear_within: float = 0.0) -> None:
        """Set the scale of the axis "x" or "y", unless the axes hold a plot and the user asked for no scale.

        A log axis that must show zero is linear within the distance ``linear_within`` of it (Matplotlib's symlog).
        """
        name = "linear" if not is_log else "symlog" if linear_within else "log"
        is_asked = getattr(self.style, f"log{axis}") is not None
        if name != getattr(self.ax, f"get_{axis}scale")() and (is_asked or not self._is_used[axis]):
            getattr(self.ax, f"set_{axis}scale")(name, **({"linthresh": linear_within} if name == "symlog" else {}))

    def finish(self, xlim: Limits | None = None, ylim: Limits | None = None) -> Any:
        """Set the limits, put the legend in a strip above the data, and return the figure.

        By default the limits enclose all that was drawn. The user's own limits overrule ``xlim`` and ``ylim``.
        """
        ax = self.ax
        ax.autoscale()
        for axis, view in ("x", xlim or ax.get_xlim()), ("y", ylim or ax.get_ylim()):
            ends = [*view, *self._earlier_limits[axis]] if self._is_used[axis] else view
            low, high = min(ends), max(ends)
            getattr(ax, f"set_{axis}lim")((high, low) if self._is_inverted[axis] else (low, high))
        self._add_legend()
        ax.set_ylim(self._stretched_upwards(ax.get_ylim(), 1 / (1 - _headroom(ax))))
        ax.set(**{name: value for name in ("xlim", "ylim") if (value := getattr(self.style, name)) is not None})
        return ax.figure

    def _add_legend(self) -> None:
        """Add a legend with one entry for each distinct label, in as many columns as fit, up to five."""
        handles, labels = self.ax.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        for columns in range(min(len(entries), 5), 0, -1):
            legend = self.ax.legend(
                entries.values(), entries, loc="upper center", ncols=columns, frameon=False, fontsize="small",
                columnspacing=1.2, handlelength=1.5, borderaxespad=0.2,
            )  # fmt: skip
            legend.set_gid(_OUR_LEGEND)
            if legend.get_window_extent().width < 0.95 * self.ax.bbox.width:
                break

    def _stretched_upwards(self, limits: Limits, factor: float) -> Limits:
        """Move the limit at the top so that the range, on the y axis' own scale, is multiplied by ``factor``."""
        scale = self.ax.yaxis.get_transform()
        low, high = scale.transform(np.array(limits, float))
        return limits[0], float(scale.inverted().transform(np.array([low + factor * (high - low)]))[0])


def _headroom(ax: Any) -> float:
    """Return the share of the axes' height that our legend needs, or 0 if the axes have no legend of ours."""
    legend = ax.get_legend()
    if legend is None or legend.get_gid() != _OUR_LEGEND:
        return 0.0
    return float(min(1.25 * legend.get_window_extent().height / ax.bbox.height, _MOST_HEADROOM))


@dataclass(frozen=True, eq=False)
class PlottedFit(Generic[DataT]):
    """What a result hands to its plots, in the user's units."""

    data: DataT
    curve: Piecewise
    knots: Floats
    misfits: Floats  # Each row holds the start and the end of a misfit.
    band: Callable[[Floats, float], pd.DataFrame]  # This takes x and alpha, and returns a prediction's summary frame.


def draw_points(ax: Axes, x: Any, y: Any, label: str) -> None:
    """Draw data as dots, which are smaller the more of them there are."""
    size = float(np.clip(45 / np.sqrt(len(x)) + 1, 1, 7))
    ax.plot(
        x, y, ".", color=DATA_COLOUR, markersize=size, label=label, zorder=1, rasterized=len(x) > _MOST_VECTOR_POINTS
    )


def draw_curve(canvas: Canvas, x: Any, frame: pd.DataFrame) -> Any:
    """Draw the curve and its band from a prediction's summary frame, and return their colour.

    If the user labelled the curve, the band gets no entry of its own in the legend.
    """
    ax = canvas.ax
    style = canvas.style
    colour = ax.plot(x, frame["mean"].to_numpy(), **{"label": "spline", "zorder": 3, **style.line})[0].get_color()
    label = None if "label" in style.line else f"{100 * (1 - style.alpha):g}% interval"
    band = frame["mean_ci_lower"].to_numpy(), frame["mean_ci_upper"].to_numpy()
    ax.fill_between(x, *band, color=colour, alpha=0.3, linewidth=0, label=label, zorder=2)
    return colour


def mark_misfits(ax: Axes, stretches: Any) -> None:
    """Shade each stretch ``(start, end)``. The outline keeps a stretch of zero width visible."""
    for start, end in stretches:
        ax.axvspan(start, end, color="C1", alpha=0.25, linewidth=1.5, zorder=0, label="misfit")


def draw_residuals(canvas: Canvas, x: Any, residuals: Floats, misfits: Any) -> None:
    """Draw standardised residuals, with lines at 0 and at 2 standard deviations, and shade the misfits."""
    draw_points(canvas.ax, x, residuals, "residual")
    canvas.ax.lines[-1].set_color("C0")
    canvas.ax.axhline(0, color="0.3", linewidth=0.8)
    for level in -2, 2:
        canvas.ax.axhline(level, color="0.3", linewidth=0.8, linestyle=":", label="95% should lie within")
    mark_misfits(canvas.ax, misfits)


def padded(low: float, high: float, is_log: bool, share: float = 0.03) -> tuple[float, float]:
    """Widen the limits at each end by ``share`` of their range, on the log scale if ``is_log`` and ``low > 0``."""
    if is_log and low > 0:
        factor = (high / low) ** share
        return low / factor, high * factor
    return low - share * (high - low), high + share * (high - low)


def diagnostics(history: dict[str, list[float]], fig: Figure | None) -> Figure:
    """Draw the cost, the worst violation and the other KKT residuals by round, in three panels."""
    fig = fig or pyplot().figure(figsize=(11, 3.8), layout="constrained")
    cost, violation, residuals = fig.subplots(1, 3, sharex=True)
    rounds = np.arange(1, len(history["cost"]) + 1)
    floor = 1e-17  # A log axis cannot show 0, so smaller values are drawn at this level.
    cost.plot(rounds, history["cost"], "o-")
    cost.set(title="Cost", ylabel="loss plus penalty")
    cost.ticklabel_format(axis="y", useOffset=False)
    violation.semilogy(rounds, np.maximum(history["violation"], floor), "o-")
    violation.set(title="Worst violation of a constraint", ylabel=f"share of the curve's level (0 at {floor:g})")
    for name, label in _KKT_LABELS.items():
        residuals.semilogy(rounds, np.maximum(history[name], floor), "o-", label=label)
    residuals.set(title="Distance from optimality (KKT)", ylabel=f"relative residual (0 at {floor:g})")
    fig.legend(loc="outside lower right", ncols=4, fontsize="small", frameon=False)
    for ax in cost, violation, residuals:
        ax.set_xlabel("Newton step" if "rounds" in history else "round of cuts")
        ax.locator_params("x", integer=True, min_n_ticks=1)
    return fig
