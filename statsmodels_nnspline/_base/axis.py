"""The user's x axis. `Axis` maps numbers to the unit interval, and `Clock` converts times to numbers of days."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._splines.arrays import EPS, Floats

_SECONDS_PER_DAY = 86_400
# A longer span is counted in microseconds, because 106,752 days overflow a 64-bit count of nanoseconds.
_MOST_DAYS_IN_NANOSECONDS = 100_000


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
        """Map ``[low, high]`` to [0, 1]. A point that lies outside only through rounding is moved onto the end."""
        u = (x - self.low) / self.length
        inside = np.clip(u, 0, 1)
        return np.where(np.abs(u - inside) <= 4 * EPS * max(abs(self.low), abs(self.high)) / self.length, inside, u)

    def from_unit(self, u: Floats) -> Floats:
        """Map [0, 1] to ``[low, high]``. 1 gives exactly ``high``, and nothing exceeds it."""
        return np.where(u == 1, self.high, np.minimum(self.low + self.length * u, self.high))

    def wrap(self, x: Floats) -> Floats:
        """Move each x into the first period. An axis that is not periodic leaves x as it is."""
        if not self.is_periodic:
            return x
        with np.errstate(invalid="ignore"):
            return np.where((x < self.low) | (x > self.high), self.low + (x - self.low) % self.length, x)


def start_of_period(values: Floats, period: float) -> float:
    """Return ``-period / 2`` if some values are negative and all lie within half a period of 0, and otherwise 0."""
    is_centred = values.min() < 0 and np.abs(values).max() <= period / 2 * (1 + 1e-9)
    return -period / 2 if is_centred else 0.0


@dataclass(frozen=True)
class Clock:
    """The conversion between times, of any resolution, and days since ``origin``.

    The origin is the earliest timestamp for datetimes, and a zero timedelta for durations.
    """

    origin: pd.Timestamp | pd.Timedelta

    @classmethod
    def of(cls, values: Any) -> Clock | None:
        """Return the clock for these values, or None if they are not times or are all missing."""
        times = as_times(values)
        if times is None or times.isna().all():
            return None
        return cls(times.min() if isinstance(times, pd.DatetimeIndex) else pd.Timedelta(0, "s"))

    def to_days(self, values: Any, name: str) -> Floats:
        """Convert the argument ``name`` to days, keeping its shape. Missing times become NaN.

        A clock of datetimes also reads strings, and takes them to be in its own time zone unless they give one.
        """
        times = as_times(values)
        is_dated = isinstance(self.origin, pd.Timestamp)
        if times is None and is_dated and pd.api.types.infer_dtype(np.ravel(values)) == "string":
            times = pd.DatetimeIndex(np.ravel(values))
            times = times.tz_localize(self.origin.tz) if times.tz is None else times
        if times is None or isinstance(times, pd.DatetimeIndex) != is_dated:
            raise ValueError(f"{name} must hold {'datetimes' if is_dated else 'timedeltas'}, as the fitted data did")
        if is_dated and (times.tz is None) != (self.origin.tz is None):
            raise ValueError(f"{name} and the fitted data must both have a time zone, or neither: use tz_localize")
        whole, fraction = _split_seconds(times)
        origin_whole, origin_fraction = _split_seconds(pd.Index(np.array([self.origin.asm8])))
        days = np.where(
            times.isna(), np.nan, ((whole - origin_whole) + (fraction - origin_fraction)) / _SECONDS_PER_DAY
        )
        return days.reshape(np.shape(values))

    def to_times(self, days: Floats) -> pd.Index:
        """Convert days to times, rounded to microseconds.

        Nanoseconds are kept if the origin has them and every time is within 30 days of it, where a float can still
        resolve them.
        """
        unit, per_second = ("ns", 1e9) if self.origin.unit == "ns" and np.abs(days).max(initial=0) < 30 else ("us", 1e6)
        ticks = np.round(days * (_SECONDS_PER_DAY * per_second)).astype(np.int64)
        is_too_long = self.origin.unit == "ns" and np.abs(days).max(initial=0) > _MOST_DAYS_IN_NANOSECONDS
        return (self.origin.as_unit("us") if is_too_long else self.origin) + pd.TimedeltaIndex(
            ticks.view(f"m8[{unit}]")
        )


def as_times(values: Any) -> pd.DatetimeIndex | pd.TimedeltaIndex | None:
    """Return the values as a flat index of times, or None if they are not times. A period counts as its start."""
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
    """Whether the values are times in a zone whose offset from UTC changes among them, as with daylight saving."""
    times = as_times(values)
    if not isinstance(times, pd.DatetimeIndex) or times.tz is None:
        return False
    return (times.tz_localize(None) - times.tz_convert(None)).nunique() > 1


def _split_seconds(times: pd.Index) -> tuple[np.ndarray, Floats]:
    """Split times into whole seconds and fractions, since no single number type holds every date to the nanosecond."""
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[times.unit]
    whole, rest = np.divmod(np.where(times.isna(), 0, times.asi8), per_second)
    return whole, rest / per_second
