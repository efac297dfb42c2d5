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
_MOST_DAYS = 1e8  # A 64-bit count of microseconds overflows a little beyond this.

DURATIONS = datetime.timedelta, np.timedelta64, str  # A length of one of these types carries its own unit of time.
# Each unit in which a duration may be shown maps to its length in seconds.
_UNITS = {"d": _SECONDS_PER_DAY, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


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

    The origin is a timestamp for datetimes, and a zero timedelta for durations.
    """

    origin: pd.Timestamp | pd.Timedelta

    @classmethod
    def of(cls, values: Any) -> Clock | None:
        """Return the clock for these values, or None if they are not times or are all missing."""
        times = as_times(values)
        if times is None or times.isna().all():
            return None
        return cls(times.min() if isinstance(times, pd.DatetimeIndex) else pd.Timedelta(0, "s"))

    @classmethod
    def for_distribution(cls, arrays: list[Any], is_periodic: bool) -> Clock | None:
        """Return the clock for the x of a density, from the first of the ``arrays`` that holds times, if any does.

        Datetimes count from the middle of their range or, if periodic, from the last midnight in UTC before them.
        Neither depends on their time zone or their resolution.
        """
        found = [(clock, values) for values in arrays if (clock := cls.of(values))]
        if not found or not found[0][0].is_dated:
            return DURATION_CLOCK if found else None
        first = found[0][0]
        days = np.concatenate([first.to_days(values, "each array of times").ravel() for _, values in found])
        low, high = np.nanmin(days), np.nanmax(days)
        # Only a span of under a second needs nanoseconds, whose range of dates is too short for some tails.
        origin = first.to_times(np.array([low if is_periodic else (low + high) / 2]))[0]
        origin = origin if (high - low) * _SECONDS_PER_DAY < 1 else origin.as_unit("us")
        if is_periodic:
            origin = origin.tz_convert("UTC").normalize().tz_convert(origin.tz) if origin.tz else origin.normalize()
        return cls(origin)

    @property
    def is_dated(self) -> bool:
        """Whether the times are datetimes, as opposed to durations."""
        return isinstance(self.origin, pd.Timestamp)

    def format(self, days: float, step: float) -> str:
        """Format a time, finely enough to show a change of ``step`` days. A duration gets four digits or more."""
        if not np.isfinite(days):
            return str(days)
        if not self.is_dated:
            name, length = unit_of_duration(days)
            digits = int(np.clip(np.log10(abs(days) / step + 1) + 2, 4, 12)) if step > 0 else 5
            return f"{days / length:.{digits}g} {name}" if days else "0"
        fitting = [unit for unit in ("min", "s", "ms", "us") if _UNITS[unit] <= step * _SECONDS_PER_DAY]
        time = self.to_times(np.array([days]))[0]
        # The local time is rounded without its zone, because rounding fails in the hour that the clocks repeat.
        local = time.tz_localize(None).round(fitting[0] if fitting else "us" if step > 0 else "s")
        text = (
            str(local) if local.second or local.microsecond else str(local).removesuffix(":00").removesuffix(" 00:00")
        )
        return f"{text} {time.tzname()}" if time.tz else text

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
        resolve them. NaN becomes NaT, and so does a time that is too far off to be stored.
        """
        is_known = np.abs(days) < _MOST_DAYS
        days = np.where(is_known, days, 0)
        unit, per_second = ("ns", 1e9) if self.origin.unit == "ns" and np.abs(days).max(initial=0) < 30 else ("us", 1e6)
        ticks = np.round(days * (_SECONDS_PER_DAY * per_second)).astype(np.int64)
        ticks[~is_known] = np.iinfo(np.int64).min  # This is how NumPy stores NaT.
        is_too_long = self.origin.unit == "ns" and np.abs(days).max(initial=0) > _MOST_DAYS_IN_NANOSECONDS
        return (self.origin.as_unit("us") if is_too_long else self.origin) + pd.TimedeltaIndex(
            ticks.view(f"m8[{unit}]")
        )

    def to_shaped_times(self, days: Floats) -> Any:
        """Convert days to one time, an index, or an array of more dimensions, which holds objects if it has a zone."""
        times = self.to_times(np.ravel(days))
        return times[0] if np.ndim(days) == 0 else times if np.ndim(days) == 1 else times.to_numpy().reshape(days.shape)


DURATION_CLOCK = Clock(pd.Timedelta(0, "ns").as_unit("ns"))  # This clock keeps the nanoseconds of short durations.


def unit_of_duration(days: float) -> tuple[str, float]:
    """Return the name of the longest unit that a duration fills, and that unit's length in days."""
    name = next((name for name, seconds in _UNITS.items() if abs(days) * _SECONDS_PER_DAY > 0.9999 * seconds), "ns")
    return name, _UNITS[name] / _SECONDS_PER_DAY


def duration_in_days(value: Any, name: str) -> float:
    """Convert the argument ``name``, which is one of the `DURATIONS`, to days."""
    try:
        return float(DURATION_CLOCK.to_days([pd.Timedelta(value)], name)[0])
    except ValueError as error:
        raise ValueError(f"{name} must be a fixed length of time, such as '7D' or '250ms' ({error})") from error


def format_place(x: float, clock: Clock | None, length: float = 0.0) -> str:
    """Format a value of x for a message. ``length`` is that of the range in which it lies, if that is known."""
    return clock.format(x, length / 1000) if clock else f"{x:.6g}"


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
