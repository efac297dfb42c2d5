"""What a result knows of its model's data: their names, their axis and their values, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._splines.arrays import Floats
from . import inputs
from .axis import Axis, Clock
from .formula import Regressor


@dataclass(frozen=True)
class Labels:
    """The user's names and index, which a result puts back on what it returns."""

    y: str
    x: str
    index: pd.Index | None = None
    is_pandas: bool = False
    clock: Clock | None = None  # There is a clock only if x holds times.
    regressor: Regressor | None = None  # There is a regressor only if the model came from a formula.

    def __post_init__(self) -> None:
        if self.index is not None:  # Keep a copy, since the caller may later rename or change the original.
            object.__setattr__(self, "index", self.index.copy(deep=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelData:
    """The data and settings that a model hands to its results. Each model adds its own in a subclass."""

    labels: Labels
    axis: Axis
    endog: Any  # Both `endog` and `exog` are arrays, or None after ``remove_data``.
    exog: Any
    has_automatic_knots: bool
    shapes: tuple[str, ...] = ()
    loss: str | None = None  # It is None for a curve, whose model has no ``loss`` argument.

    @property
    def has_values(self) -> bool:
        return self.endog is not None

    @property
    def x(self) -> Floats:
        """The x of each value of `endog`, at which ``predict`` evaluates by default."""
        return self.exog[:, 0]

    def read_x(self, x: Any, transform: bool = False, name: str = "x") -> tuple[Floats, pd.Index | None]:
        """Convert the user's argument ``name`` to floats, and return them with its pandas index, if it has one.

        None stands for the data's own x. The shape is kept, except that a single column becomes a vector. Times become
        days. With ``transform``, the right-hand side of the model's formula, if any, is applied first.
        """
        labels = self.labels
        if x is None:
            if not self.has_values:
                raise ValueError("x is needed, because remove_data has removed the data")
            return self.x, labels.index
        x = _as_frame_if_row(
            inputs.as_pandas(x), labels.regressor.columns if transform and labels.regressor else [labels.x]
        )
        index = x.index if isinstance(x, pd.Series | pd.DataFrame) else x if isinstance(x, pd.Index) else None
        if name == "x":
            _warn_if_not_x(x, labels, transform)
        if transform and labels.regressor:
            x = labels.regressor.evaluate(x)
        elif isinstance(x, pd.DataFrame | dict):
            x = _named_column(x, labels.x, name)
        points = labels.clock.to_days(x, name) if labels.clock else inputs.as_floats(x, name)
        return points[:, 0] if points.ndim == 2 and points.shape[1] == 1 else points, index

    def format_x(self, x: float) -> str:
        """Format an x for the summary: as a time, or with enough digits to place it within the axis."""
        if clock := self.labels.clock:
            return str(clock.to_times(np.array([x]))[0].round("s")).removesuffix(" 00:00:00")
        return f"{x:.{5 + max(int(np.log10(abs(x) / self.axis.length + 1)), 0)}g}"


def labelled(values: Floats, index: pd.Index | None, name: str) -> Any:
    """Return a Series if the caller's argument had an index, and otherwise an array or a number."""
    return values[()] if index is None else pd.Series(values, index, name=name)


def _as_frame_if_row(x: Any, columns: list[str]) -> Any:
    """Turn a Series whose index names the ``columns`` into a frame of one row, as statsmodels does."""
    if not isinstance(x, pd.Series) or x.index.dtype.kind != "O" or str(x.name) in columns:
        return x
    is_row = bool(columns) and set(columns) <= set(map(str, x.index))
    return x.to_frame().T.infer_objects() if is_row else x


def _named_column(table: pd.DataFrame | dict[Any, Any], label: str, argument: str) -> Any:
    """Return the column named ``label``, or else the only column. ``argument`` is the name to use in the error."""
    if label not in map(str, table) and len(table.keys()) != 1:
        raise ValueError(f"{argument} must have a single column, or one named {label!r}")
    return table[next((column for column in table if str(column) == label), next(iter(table)))]


def _warn_if_not_x(x: Any, labels: Labels, transform: bool) -> None:
    """Warn if ``x`` is named like the wrong column, or includes a constant column as from ``add_constant``.

    Either mistake gives predictions that look plausible, so the user would not otherwise notice it.
    """
    wanted = labels.regressor.columns if transform and labels.regressor else [labels.x]
    if isinstance(x, pd.DataFrame | dict):
        names = list(x) if len(x.keys()) == 1 and not labels.regressor else []
        has_name = labels.is_pandas and labels.x != "x"
        wrong = [name for name in names if isinstance(name, str) and (has_name or name == labels.y)]
        has_constant = "const" in x and "const" not in wanted and len(x.keys()) == 2
    else:
        wrong = [x.name] if isinstance(x, pd.Series) and labels.is_pandas and x.name == labels.y else []
        has_constant = isinstance(x, np.ndarray) and x.dtype.kind in "iuf" and _has_constant(x)
    if wrong and wrong[0] not in wanted:
        inputs.warn(f"x is named {wrong[0]!r}, but the curve was fitted against {labels.x!r}: pass that column.")
    if has_constant:
        inputs.warn(
            "x holds a constant column, as from add_constant. The spline has its own intercept: pass x alone. "
            "Every entry of an array is taken as an x."
        )


def _has_constant(x: np.ndarray) -> bool:
    """Whether ``x`` has two columns, of which exactly one is all ones."""
    return x.ndim == 2 and x.shape[1] == 2 and len(x) > 0 and (x == 1).all(axis=0).sum() == 1
