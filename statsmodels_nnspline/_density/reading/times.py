"""Dates and durations as the x of a density. They are converted to days, in which the whole fit is made.

Durations count from zero, so the rules for data of one sign apply to them. Dates have no zero of their own. They count
from the middle of their range, which gives them both signs, so that none of those rules applies.
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from ..._base import inputs
from ..._base.axis import DURATIONS, Clock, as_times, duration_in_days, spans_a_clock_change
from ..._splines.arrays import Floats

_DAY_AND_WEEK = 1.0, 7.0  # People usually mean these periods, in days, by the local clock and not in elapsed time.


def in_days(options: dict[str, Any], **places: Any) -> tuple[Clock | None, list[Any], dict[str, Any]]:
    """Return the clock of the ``places``, the places in days, and the ``options`` with their times in days.

    Each keyword names an argument of the user's that holds values of x. Among times, an infinite number stays infinite,
    and a missing time becomes NaN. The options that are converted are ``support``, ``mean`` and ``period``; ``knots``
    are converted when they are read. If the places are not times, the clock is None and nothing is changed.
    """
    finite = [_split_infinite(values)[0] for values in places.values()]
    clock = Clock.for_distribution(finite, is_periodic=options.get("period") is not None)
    if clock is None:
        return None, list(places.values()), options
    options = dict(options)
    if (support := options.get("support")) is not None:
        if np.shape(support) != (2,):
            raise ValueError(f"support must be (low, high), with None for an open end, not {support!r}")
        options["support"] = low, high = tuple(one_time(clock, bound, "support") for bound in support)
        if low >= high:
            raise ValueError(f"support must be (low, high) with low < high, not {support!r}")
    if options.get("mean") is not None:
        options["mean"] = one_time(clock, options["mean"], "mean")
    if isinstance(options.get("period"), DURATIONS):
        options["period"] = duration_in_days(options["period"], "period")
    if options.get("period") in _DAY_AND_WEEK and any(map(spans_a_clock_change, finite)):
        inputs.warn(
            f"period is in elapsed time, but the clocks change within {' and '.join(places)}: for local times of day, "
            "pass the times through tz_localize(None); otherwise through tz_convert('UTC')."
        )
    return clock, [to_days(clock, values, name) for name, values in places.items()], options


def edges_in_days(options: dict[str, Any], edges: Any) -> tuple[Clock | None, Any, dict[str, Any]]:
    """Do as `in_days` does for the edges of a table, among which a missing first or last time is an open end."""
    clock, (places,), options = in_days(options, edges=edges)
    return clock, with_open_ends(places) if clock else places, options


def to_days(clock: Clock, values: Any, name: str) -> Floats:
    """Convert the argument ``name`` to days. Unlike `Clock.to_days`, this lets infinite numbers mark open ends."""
    finite, infinite = _split_infinite(values)
    if infinite is None:
        return clock.to_days(values, name)
    days = infinite.copy()
    if len(finite):
        days[np.isnan(infinite)] = clock.to_days(finite, name)
    return days


def with_open_ends(edges: Floats) -> Floats:
    """Return the edges with a missing first or last one made infinite, since an array of times cannot hold infinity."""
    edges = inputs.as_vector(edges, "edges")
    edges[[0, -1]] = np.where(np.isnan(edges[[0, -1]]), [-np.inf, np.inf], edges[[0, -1]])
    return edges


def _split_infinite(values: Any) -> tuple[Any, Floats | None]:
    """Return the entries other than infinite numbers, and an array that holds those numbers and is NaN elsewhere.

    If there are no infinite numbers among objects, return the values as they are, and None.
    """
    is_mixed = isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object)
    if not is_mixed or np.iterable(values) is False:
        return values, None
    infinite = np.array([each if isinstance(each, float) and abs(each) == np.inf else np.nan for each in values])
    if np.isnan(infinite).all():
        return values, None
    return [each for each, is_kept in zip(values, np.isnan(infinite), strict=True) if is_kept], infinite


def one_time(clock: Clock, value: Any, name: str) -> float:
    """Convert one time, or a string that names one, to days. A missing one gives NaN.

    Infinity needs no unit, and neither does a duration of zero.
    """
    if value is None or value != value:  # Only a missing value differs from itself.
        return np.nan
    is_number = isinstance(value, numbers.Real) and as_times(value) is None
    if is_number and (abs(value) == np.inf or (value == 0 and not clock.is_dated)):
        return float(value)
    if isinstance(value, str) and not clock.is_dated:
        return duration_in_days(value, name)
    return float(clock.to_days([value], name)[0])
