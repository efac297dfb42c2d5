"""Validation of the user's arguments, and their conversion to new float arrays and plain Python values.

Each error names the argument and the cure. Throughout, ``name`` is the argument's name as the error should give it.
"""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Collection, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from statsmodels.tools.sm_exceptions import ValueWarning

from .._estimation.constraints import SHAPES
from .._splines.arrays import Floats

Data: TypeAlias = ArrayLike | pd.Series | pd.DataFrame | pd.Index
DataOrTimes: TypeAlias = Data | Sequence[date] | Sequence[timedelta]
Places: TypeAlias = DataOrTimes | date | timedelta | Mapping[str, Data]  # A mapping holds the columns of a formula.
Support: TypeAlias = tuple[float | None, float | None]
Duration: TypeAlias = timedelta | np.timedelta64 | str
Time: TypeAlias = date | np.datetime64 | Duration
TimeSupport: TypeAlias = tuple[float | Time | None, float | Time | None]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | np.random.RandomState | None

Array: TypeAlias = NDArray[np.float64]
Column: TypeAlias = Array | pd.Series
Values: TypeAlias = np.float64 | Column  # A number gives a number, an array an array, and pandas input a Series.


def as_floats(values: Any, name: str) -> Floats:
    """Return a float copy of the same shape, with NaN for masked and missing entries."""
    if isinstance(values, np.ma.MaskedArray):
        filled = as_floats(np.where(np.ma.getmaskarray(values), 0, values.data), name)
        return np.where(np.ma.getmaskarray(values), np.nan, filled)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: pass one flat sequence of numbers") from error
    if array.dtype == object:
        missing = pd.isna(array)
        for value in array[~np.asarray(missing)].flat:
            if not isinstance(value, numbers.Real | Decimal | np.bool_):
                raise ValueError(_not_real_message(name, np.asarray(value).dtype.kind, repr(value)[:40]))
        array = np.where(missing, np.nan, array)
    elif array.dtype.kind not in "biuf":
        raise ValueError(_not_real_message(name, array.dtype.kind, str(array.dtype)))
    return np.array(array, dtype=float)


def _not_real_message(name: str, kind: str, found: str) -> str:
    """Word the error for values that are not real. ``kind`` is their dtype's kind, and ``found`` describes them."""
    if kind == "c":
        return f"{name} is complex: pass real numbers, such as abs({name}) ** 2 for a Fourier transform"
    if kind in "UST":
        return f"{name} holds text ({found}): convert it with pd.to_numeric, or pd.to_datetime for dates"
    return f"{name} must hold real numbers, not {found}"


def as_vector(values: Any, name: str) -> Floats:
    """Return a nonempty vector of floats. A single row or column of a table is accepted too."""
    array = as_floats(values, name)
    if array.ndim > 1 and array.size != max(array.shape):
        raise ValueError(
            f"{name} must be one-dimensional, not of shape {array.shape}: "
            "pass a single column, or make a model of each and call fit_many"
        )
    if not array.size:
        raise ValueError(f"{name} is empty")
    return array.ravel()


def finite_vector(values: Any, name: str, cure: str = "remove or replace them") -> Floats:
    array = as_vector(values, name)
    require_none(~np.isfinite(array), name, "NaN, missing or infinite", cure)
    return array


def require_none(bad: np.ndarray, name: str, what: str, cure: str) -> None:
    """Raise an error if any entry of the mask ``bad`` is true. ``what`` describes those values, as in "negative"."""
    if bad.any():
        raise ValueError(f"{name} has {what} values ({bad.sum()}, the first at position {bad.argmax()}): {cure}")


def require_same_length(**arrays: Floats) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise ValueError(f"{' and '.join(arrays)} must have the same length, but {lengths} values")


def common_index(**arguments: Any) -> pd.Index | None:
    """Return the index that the pandas arguments share, or None if there are none. Differing indexes are an error."""
    indexes = {name: value.index for name, value in arguments.items() if isinstance(value, pd.Series | pd.DataFrame)}
    first_name, first = next(iter(indexes.items()), ("", None))
    for name, index in indexes.items():
        if not index.equals(first):
            raise ValueError(
                f"the indexes of {first_name} and {name} are not aligned: "
                "reindex one like the other, or pair them by position with .to_numpy()"
            )
    return first


def as_pandas(values: Any) -> Any:
    """Convert a frame of polars to one of pandas, column by column, which needs no pyarrow. Return anything else."""
    if type(values).__module__.partition(".")[0] != "polars" or not hasattr(values, "get_columns"):
        return values
    columns = {}
    for column in values.get_columns():
        series = pd.Series(column.to_numpy())
        zone = getattr(column.dtype, "time_zone", None)
        columns[column.name] = series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
    return pd.DataFrame(columns)


def name_of(values: Any, default: str) -> str:
    """Return the name of a Series, an Index or a frame's only column, or else ``default``."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return str(values.columns[0])
    name = values.name if isinstance(values, pd.Series | pd.Index) else None
    return default if name is None else str(name)


def number(value: Any, name: str, minimum: float = -np.inf, positive: bool = False) -> float:
    """Return a finite float of at least ``minimum``, and above 0 if ``positive``. A bool is refused."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    is_real = isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)
    if not is_real or not np.isfinite(float(value)) or value < minimum or (positive and value <= 0):
        wanted = "above 0" if positive else f"of at least {minimum:g}" if np.isfinite(minimum) else "that is finite"
        raise ValueError(f"{name} must be a number {wanted}, not {value!r}")
    return float(value)


def integer(value: Any, name: str, minimum: int, maximum: int | None = None) -> int:
    is_integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not is_integer or value < minimum or (maximum is not None and value > maximum):
        wanted = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be an integer {wanted}, not {value!r}")
    return int(value)


def probability(value: Any, name: str) -> float:
    """Return a float strictly between 0 and 1."""
    if not number(value, name, positive=True) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.05, not {value!r}")
    return float(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def generator(rng: Any) -> np.random.Generator | np.random.RandomState:
    try:
        return rng if isinstance(rng, np.random.RandomState) else np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ValueError(f"rng must be a seed or a Generator ({error})") from error


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """Return ``value`` in lower case, which must be one of the ``choices``."""
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value.lower()


def shapes_of(shape: Any) -> tuple[str, ...]:
    """Validate the argument ``shape``, and return the names of the shapes in a fixed order."""
    requested = () if shape is None else shape if isinstance(shape, tuple | list | set | frozenset) else (shape,)
    shapes = {one_of(item, "shape", [*SHAPES, "unimodal"]) for item in requested}
    for first, second, only in ("increasing", "decreasing", "a constant"), ("convex", "concave", "a straight line"):
        if {first, second} <= shapes:
            raise ValueError(f"shape asks for both {first!r} and {second!r}, which only {only} is: drop one")
    if {"unimodal", "convex"} <= shapes and not {"increasing", "decreasing"} & shapes:
        raise ValueError("shape asks for 'unimodal' and 'convex', which is monotone: say 'increasing' or 'decreasing'")
    # "unimodal" is kept only if it stands alone. Every other combination that is allowed here already implies it.
    return tuple(name for name in SHAPES if name in shapes) or tuple(shapes)


def warn(message: str) -> None:
    """Issue a ``ValueWarning`` about the input, attributed to the nearest calling line outside this package."""
    frame = inspect.currentframe()
    level = 1
    while (
        frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __name__.partition(".")[0]
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, ValueWarning, stacklevel=level)
