"""Finding x among what the caller passes to ``predict``, and doubts that it is x at all."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from . import inputs

if TYPE_CHECKING:
    from .model import Labels


def as_frame_if_row(x: Any, columns: list[str]) -> Any:
    """A Series whose index names the columns is one row of a frame, as in statsmodels."""
    if not isinstance(x, pd.Series) or x.index.dtype.kind != "O" or str(x.name) in columns:
        return x
    is_row = bool(columns) and set(columns) <= set(map(str, x.index))
    return x.to_frame().T.infer_objects() if is_row else x


def named(table: pd.DataFrame | dict[Any, Any], label: str, argument: str) -> Any:
    if label not in map(str, table) and len(table.keys()) != 1:
        raise ValueError(f"{argument} must have a single column, or one named {label!r}")
    return table[next((column for column in table if str(column) == label), next(iter(table)))]


def doubt(x: Any, labels: Labels, transform: bool) -> None:
    """Both slips give numbers that look right, so neither may pass in silence."""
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
    return x.ndim == 2 and x.shape[1] == 2 and len(x) > 0 and (x == 1).all(axis=0).sum() == 1
