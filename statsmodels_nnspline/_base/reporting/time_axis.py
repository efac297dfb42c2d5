"""An x axis of times: where a time lies on it, and its ticks as dates, or as durations in a unit that suits the view.

Our coordinates are days. Matplotlib counts dates in days too, so that the user can add dates of their own to the axes.
On axes where pandas has drawn a regular time series, the coordinates are instead the numbers of its periods.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._splines.arrays import Floats
from ..axis import DURATION_CLOCK, Clock, unit_of_duration

Place = Callable[[Any], Floats]  # A `Place` maps an array of x, of any shape, to coordinates on the axes.

_MOST_TICKS = 7  # More labels with units would overlap.
# A log axis has its ticks at these durations, which are listed in seconds and held in days.
_ROUND_DURATIONS = np.r_[10.0 ** np.arange(-9, 2), 60, 600, 3600, 21_600, 86_400 * 10.0 ** np.arange(9)] / 86_400


def placing(ax: Any, clock: Clock | None, data_x: Floats) -> Place:
    """Return the function that places x on these axes. Only dates are changed by it. ``data_x`` holds the data's x."""
    if not clock or not clock.is_dated:
        return np.asarray
    if (frequency := _pandas_frequency(ax)) is None:
        from matplotlib.dates import date2num

        shift = float(date2num(clock.origin.asm8))
        return lambda days: np.asarray(days) + shift

    def periods(days: Any) -> Floats:
        return _in_periods(clock.to_times(np.ravel(days)), frequency).reshape(np.shape(days))

    # pandas draws a date at the start of its period. Dates such as the ends of months must be moved there too.
    offset = float(np.min(periods(data_x) % 1))
    return lambda days: periods(days) - offset


def _pandas_frequency(ax: Any) -> Any:
    """Return the frequency of the periods that pandas has drawn on these axes or on any that share x, or else None."""
    siblings = ax.get_shared_x_axes().get_siblings(ax)
    return next((each.freq for each in siblings if getattr(each, "freq", None) is not None), None)


def _in_periods(times: pd.Index, frequency: Any) -> Floats:
    """Return pandas' number for the period of each local time, plus the part of that period which has passed."""
    times = pd.DatetimeIndex(times).tz_localize(None)
    if frequency == "B":  # pandas warns of any new period in business days. It numbers them from the start of 1970.
        days = times.to_numpy().astype("datetime64[D]")
        passed = np.asarray((times - times.normalize()) / pd.Timedelta(days=1))
        return np.busday_count("1970-01-01", days) + passed * np.is_busday(days)
    periods = times.to_period(frequency)
    following = periods + 1
    passed = np.asarray((times - periods.start_time) / (following.start_time - periods.start_time))
    return periods.asi8 + passed * (following.asi8 - periods.asi8)


def label(ax: Any, clock: Clock | None) -> None:
    """Label the x axis with dates or durations, if there is a clock. Its scale must have been set already.

    An axis of periods keeps the labels that pandas gave it.
    """
    if not clock or _pandas_frequency(ax) is not None:
        return
    if clock.is_dated:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis_date(clock.origin.tz)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), tz=clock.origin.tz))
        return
    from matplotlib import ticker

    class DurationLocator(ticker.Locator):
        def __call__(self) -> Any:
            low, high = sorted(ax.get_xlim())
            ticks = np.r_[-_ROUND_DURATIONS[::-1], 0, _ROUND_DURATIONS]
            # Around zero, a symmetric log axis is linear, and the shorter durations would crowd together.
            shortest = getattr(ax.xaxis.get_transform(), "linthresh", 0) / 2
            ticks = ticks[(ticks >= low) & (ticks <= high) & ((ticks == 0) | (np.abs(ticks) >= shortest))]
            if ax.get_xscale() != "linear" and len(ticks) > 1:
                return ticks[:: len(ticks) // (_MOST_TICKS + 1) + 1]
            unit = unit_of_duration(max(abs(low), abs(high)))[1]
            return (
                np.array(ticker.MaxNLocator(_MOST_TICKS, steps=[1, 2, 5, 10]).tick_values(low / unit, high / unit))
                * unit
            )

    def text(days: float, position: int | None) -> str:
        low, high = ax.get_xlim()
        if ax.get_xscale() != "linear":
            return DURATION_CLOCK.format(days, 0)
        name, unit = unit_of_duration(max(abs(low), abs(high)))
        return f"{days / unit:.10g} {name}"

    ax.xaxis.set(major_locator=DurationLocator(), minor_locator=ticker.NullLocator())
    ax.xaxis.set_major_formatter(text)
