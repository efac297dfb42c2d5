"""The user's x, as numbers or times, and its map to the unit interval."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._splines.arrays import EPS, Floats

_SECONDS_PER_DAY = 86_400
_MOST_DAYS_IN_NANOSECONDS = 100_000  # a difference of 106,752 overflows


@dataclass(frozen=True)
class Axis:
    """The range of x that a spline covers, in the user's units. A periodic axis spans exactly one period."""

    low: float
    high: float
    is_periodic: bool = False

    @property
    def length(self) -> float:
        return self.high - self.low

    def to_unit(self, x: Floats) -> Floats:
        """Points that miss an end by rounding alone land on it."""
        u = (x - self.low) / self.length
        inside = np.clip(u, 0, 1)
        return np.where(np.abs(u - inside) <= 4 * EPS * max(abs(self.low), abs(self.high)) / self.length, inside, u)

    def from_unit(self, u: Floats) -> Floats:
        return np.where(u == 1, self.high, np.minimum(self.low + self.length * u, self.high))

    def wrap(self, x: Floats) -> Floats:
        """Move each x into the first period. An axis that is not periodic leaves x as it is."""
        if not self.is_periodic:
            return x
        with np.errstate(invalid="ignore"):
            return np.where((x < self.low) | (x > self.high), self.low + (x - self.low) % self.length, x)


def start_of_period(values: Floats, period: float) -> float:
    """0, unless the values are signed and lie within half a period of it."""
    is_centred = values.min() < 0 and np.abs(values).max() <= period / 2 * (1 + 1e-9)
    return -period / 2 if is_centred else 0.0


@dataclass(frozen=True)
class Clock:
    """Times as days since ``origin``, whatever their storage unit: a timestamp, or a zero timedelta."""

    origin: pd.Timestamp | pd.Timedelta

    @classmethod
    def of(cls, values: Any) -> Clock | None:
        times = as_times(values)
        if times is None or times.isna().all():
            return None
        return cls(times.min() if isinstance(times, pd.DatetimeIndex) else pd.Timedelta(0, "s"))

    def to_days(self, values: Any, name: str) -> Floats:
        times = as_times(values)
        is_dated = isinstance(self.origin, pd.Timestamp)
        if times is None and is_dated and pd.api.types.infer_dtype(np.ravel(values)) == "string":
            times = pd.DatetimeIndex(np.ravel(values))
            times = times.tz_localize(self.origin.tz) if times.tz is None else times
        if times is None or isinstance(times, pd.DatetimeIndex) != is_dated:
            raise ValueError(f"{name} must hold {'datetimes' if is_dated else 'timedeltas'}, as the fitted data did")
        if is_dated and (times.tz is None) != (self.origin.tz is None):
            raise ValueError(f"{name} and the fitted data must both have a time zone, or neither: use tz_localize")
        (whole, fraction), (start, offset) = _seconds(times), _seconds(pd.Index(np.array([self.origin.asm8])))
        days = np.where(times.isna(), np.nan, ((whole - start) + (fraction - offset)) / _SECONDS_PER_DAY)
        return days.reshape(np.shape(values))

    def to_times(self, days: Floats) -> pd.Index:
        """Rounded to microseconds, unless the span is short enough for floats to hold nanoseconds."""
        unit, per_second = ("ns", 1e9) if self.origin.unit == "ns" and np.abs(days).max(initial=0) < 30 else ("us", 1e6)
        ticks = np.round(days * (_SECONDS_PER_DAY * per_second)).astype(np.int64)
        is_too_long = self.origin.unit == "ns" and np.abs(days).max(initial=0) > _MOST_DAYS_IN_NANOSECONDS
        return (self.origin.as_unit("us") if is_too_long else self.origin) + pd.TimedeltaIndex(
            ticks.view(f"m8[{unit}]")
        )


def as_times(values: Any) -> pd.DatetimeIndex | pd.TimedeltaIndex | None:
    """The values as a flat index of times, or None if they are not times."""
    if isinstance(values, pd.DataFrame):
        return as_times(values.iloc[:, 0]) if values.shape[1] == 1 else None
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "mM":
        values = values.filled(values.dtype.type("NaT"))
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        try:
            values = np.ravel(values)
        except ValueError:
            return None
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(values).to_timestamp()
    first = next((value for value in values if not pd.isna(value)), None) if values.dtype == object else None
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(values).to_timestamp()
    if values.dtype.kind == "m" or isinstance(first, datetime.timedelta):
        return pd.TimedeltaIndex(values)
    if getattr(first, "tzinfo", None):
        return pd.DatetimeIndex(pd.to_datetime(values, utc=True)).tz_convert(first.tzinfo)  # type: ignore[union-attr]
    return pd.DatetimeIndex(values) if values.dtype.kind == "M" or isinstance(first, datetime.date) else None


def spans_a_clock_change(values: Any) -> bool:
    """Whether these are times in a zone whose offset differs among them, as with daylight saving."""
    times = as_times(values)
    if not isinstance(times, pd.DatetimeIndex) or times.tz is None:
        return False
    return (times.tz_localize(None) - times.tz_convert(None)).nunique() > 1


def _seconds(times: pd.Index) -> tuple[np.ndarray, Floats]:
    """Whole seconds and their fractions: no one integer or float type holds every date to the nanosecond."""
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[times.unit]
    whole, rest = np.divmod(np.where(times.isna(), 0, times.asi8), per_second)
    return whole, rest / per_second
