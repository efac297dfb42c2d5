"""The observations of a model: its data, with all that the user said of them, in the user's units.

Each constructor of a model reads its input into one frozen object, of that model's subclass of `Observations`, and does
nothing else. The problem, the result and the plot all read from that object, and it is the model's part of a saved
result.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._estimation.check import Check
from .._splines.arrays import Floats
from .._splines.space import SplineSpace
from . import inputs
from .axis import Axis, Clock
from .formula import Regressor
from .knots import Knots
from .record import Record, Units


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
class Observations:
    """What every model knows of its data. A subclass adds its own fields, and the members that raise an error here."""

    # These map the name of each further field that is saved to its key in the file. A key must never change, and a
    # field that an older file may lack needs a default. `without_data` keeps the settings, and sets the data to None.
    saved_settings: ClassVar[dict[str, str]] = {}
    saved_data: ClassVar[dict[str, str]] = {}

    labels: Labels
    axis: Axis
    endog: Any  # `endog` is a vector and `exog` a matrix of one column, as in statsmodels. Both may have been removed.
    exog: Any
    degree: int
    knots: Knots
    shape: tuple[str, ...] = ()
    loss: str | None = None  # It is None for a curve, whose model has no ``loss`` argument.

    @cached_property
    def units(self) -> Units:
        """The factors that convert the normalised curve, cost and ``lam`` to the user's units."""
        raise NotImplementedError

    @cached_property
    def data_knots(self) -> Floats:
        """The sorted and distinct breakpoints that ``knots="data"`` stands for, from end to end of the data."""
        raise NotImplementedError

    def check_saved(self, space: SplineSpace, record: Record) -> Check | None:
        """Test the spline of an older file, which was saved without a check. Return None if the noise is unknown."""
        raise NotImplementedError

    @property
    def misfit_unit(self) -> float:
        """The factor that converts the observed and fitted values in a `Check` to the user's units."""
        return self.units.y

    def check_fields(self, check: Check | None) -> dict[str, Any]:
        """Return the fields of a record that say how its spline agrees with the data, in the user's units."""
        if check is None:
            return {"misfits": None}
        places, levels, p_values = np.hsplit(check.misfits, [2, 4])
        misfits = np.hstack([self.axis.from_unit(places), levels * self.misfit_unit, p_values])
        return {"misfits": misfits, "dispersion": check.dispersion}

    def to_state(self) -> dict[str, Any]:
        """Return the part of a result's state that has the key ``model``, not yet serialised."""
        labels = self.labels
        settings = {key: getattr(self, name) for name, key in self.saved_settings.items()}
        data = {key: getattr(self, name) for name, key in self.saved_data.items()}
        return {
            "labels": {
                **vars(labels),
                "clock": labels.clock and labels.clock.origin,
                "regressor": labels.regressor and labels.regressor.to_state(),
            },
            "domain": (self.axis.low, self.axis.high),
            "settings": {"degree": self.degree, "knots": self.knots, **settings},
            "data": {"endog": self.endog, "exog": self.exog, **data},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Invert `to_state`. No input is checked, so that a stricter release still opens an old file."""
        labels = dict(state["labels"])
        labels["clock"] = None if labels["clock"] is None else Clock(labels["clock"])
        labels["regressor"] = labels["regressor"] and Regressor.from_state(labels["regressor"])
        low, high = state["domain"]
        saved = state["settings"] | state["data"]
        keys = {name: name for name in ("endog", "exog", "degree", "knots")} | cls.saved_settings | cls.saved_data
        return cls(
            labels=Labels(**labels),
            axis=Axis(low, high, is_periodic=bool(saved.get("period"))),
            **{name: saved[key] for name, key in keys.items() if key in saved},
        )

    def without_data(self) -> Self:
        """Return a copy that has only the settings, for ``remove_data``."""
        removed: dict[str, Any] = dict.fromkeys(("endog", "exog", *self.saved_data))
        return replace(self, labels=replace(self.labels, index=None), **removed)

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
