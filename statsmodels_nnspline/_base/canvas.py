"""The axes of one plot: its scales, limits and legend. Matplotlib is imported only when it is needed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from . import inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Limits = tuple[Any, Any]

_OUR_LEGEND = "nnspline legend"
_MOST_HEADROOM = 0.4  # of the axes' height


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plotting needs Matplotlib: run 'pip install matplotlib' (the 'plot' extra)") from error
    return plt


@dataclass
class Style:
    """What the caller of ``plot`` asked for. None leaves it to the fit."""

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
    """Axes that already hold something keep their scales, and their limits only grow."""

    def __init__(self, ax: Axes | None, x_label: str, y_label: str, style: Style | None = None) -> None:
        self.ax: Any = pyplot().subplots(layout="constrained")[1] if ax is None else ax
        self.style, self._was_used = style or Style(), self.ax.has_data()
        if self._was_used:
            self._before = self.ax.get_xlim(), self._stretched(self.ax.get_ylim(), 1 - self._headroom())
        if ax is None:
            self.ax.ticklabel_format(axis="x", scilimits=(-3, 6))  # labels such as 0.00002 Hz would collide
        self.ax.set_xlabel(x_label.replace("$", r"\$"))  # a column's name is not mathtext
        self.ax.set_ylabel(y_label.replace("$", r"\$"))

    def is_log(self, axis: str, suggested: bool) -> bool:
        asked, is_log_now = getattr(self.style, f"log{axis}"), getattr(self.ax, f"get_{axis}scale")() != "linear"
        return bool(asked if asked is not None else is_log_now or (suggested and not self._was_used))

    def scale(self, axis: str, is_log: bool, linear_within: float = 0.0) -> None:
        """A log axis that must show zero is linear within that distance of it."""
        name = "linear" if not is_log else "symlog" if linear_within else "log"
        is_asked = getattr(self.style, f"log{axis}") is not None
        if name != getattr(self.ax, f"get_{axis}scale")() and (is_asked or not self._was_used):
            getattr(self.ax, f"set_{axis}scale")(name, **({"linthresh": linear_within} if name == "symlog" else {}))

    def finish(self, xlim: Limits | None = None, ylim: Limits | None = None) -> Any:
        """Set the limits, by default around all that was drawn, and put the legend in a strip above the data."""
        ax = self.ax
        ax.autoscale()
        views = xlim or ax.get_xlim(), ylim or ax.get_ylim()
        if self._was_used:
            views = tuple((min(*new, *old), max(*new, *old)) for new, old in zip(views, self._before, strict=True))  # type: ignore[assignment]
        ax.set(xlim=views[0], ylim=views[1])
        self._add_legend()
        ax.set_ylim(self._stretched(ax.get_ylim(), 1 / (1 - self._headroom())))
        ax.set(**{name: value for name in ("xlim", "ylim") if (value := getattr(self.style, name)) is not None})
        return ax.figure

    def _add_legend(self) -> None:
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

    def _headroom(self) -> float:
        legend = self.ax.get_legend()
        if legend is None or legend.get_gid() != _OUR_LEGEND:
            return 0.0
        return float(min(1.25 * legend.get_window_extent().height / self.ax.bbox.height, _MOST_HEADROOM))

    def _stretched(self, limits: Limits, factor: float) -> Limits:
        """Upwards, on the scale of the y axis."""
        scale = self.ax.yaxis.get_transform()
        low, high = scale.transform(np.array(limits, float))
        return limits[0], float(scale.inverted().transform(np.array([low + factor * (high - low)]))[0])
