"""From whatever the caller has to fresh float vectors, or an error that names the argument and the cure."""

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
Places: TypeAlias = DataOrTimes | date | timedelta | Mapping[str, Data]  # a mapping holds the columns of a formula
Support: TypeAlias = tuple[float | None, float | None]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | np.random.RandomState | None

Array: TypeAlias = NDArray[np.float64]
Column: TypeAlias = Array | pd.Series
Values: TypeAlias = np.float64 | Column  # a number for a number, an array for an array, a Series for pandas


def as_floats(values: Any, name: str) -> Floats:
    """A float copy of any shape, with NaN for masked and missing entries."""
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
                raise ValueError(_not_real(name, np.asarray(value).dtype.kind, repr(value)[:40]))
        array = np.where(missing, np.nan, array)
    elif array.dtype.kind not in "biuf":
        raise ValueError(_not_real(name, array.dtype.kind, str(array.dtype)))
    return np.array(array, dtype=float)


def _not_real(name: str, kind: str, found: str) -> str:
    if kind == "c":
        return f"{name} is complex: pass real numbers, such as abs({name}) ** 2 for a Fourier transform"
    if kind in "UST":
        return f"{name} holds text ({found}): convert it with pd.to_numeric, or pd.to_datetime for dates"
    return f"{name} must hold real numbers, not {found}"


def as_vector(values: Any, name: str) -> Floats:
    """One-dimensional floats; a single row or column counts."""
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
    if bad.any():
        raise ValueError(f"{name} has {what} values ({bad.sum()}, the first at position {bad.argmax()}): {cure}")


def require_same_length(**arrays: Floats) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise ValueError(f"{' and '.join(arrays)} must have the same length, but {lengths} values")


def common_index(**arguments: Any) -> pd.Index | None:
    """The index that the pandas arguments share."""
    indexes = {name: value.index for name, value in arguments.items() if isinstance(value, pd.Series | pd.DataFrame)}
    first_name, first = next(iter(indexes.items()), ("", None))
    for name, index in indexes.items():
        if not index.equals(first):
            raise ValueError(
                f"the indexes of {first_name} and {name} are not aligned: "
                "reindex one like the other, or pair them by position with .to_numpy()"
            )
    return first


def name_of(values: Any, default: str) -> str:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return str(values.columns[0])
    name = values.name if isinstance(values, pd.Series | pd.Index) else None
    return default if name is None else str(name)


def number(value: Any, name: str, minimum: float = -np.inf, positive: bool = False) -> float:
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
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value.lower()


def shapes_of(shape: Any) -> tuple[str, ...]:
    requested = () if shape is None else shape if isinstance(shape, tuple | list | set | frozenset) else (shape,)
    shapes = {one_of(item, "shape", [*SHAPES, "unimodal"]) for item in requested}
    for first, second, only in ("increasing", "decreasing", "a constant"), ("convex", "concave", "a straight line"):
        if {first, second} <= shapes:
            raise ValueError(f"shape asks for both {first!r} and {second!r}, which only {only} is: drop one")
    if {"unimodal", "convex"} <= shapes and not {"increasing", "decreasing"} & shapes:
        raise ValueError("shape asks for 'unimodal' and 'convex', which is monotone: say 'increasing' or 'decreasing'")
    return tuple(name for name in SHAPES if name in shapes) or tuple(shapes)  # any of the others implies one mode


def warn(message: str) -> None:
    """About the input, at the line of the caller's code that passed it."""
    frame, level = inspect.currentframe(), 1
    while (
        frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __name__.partition(".")[0]
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ValueWarning, stacklevel=level)
