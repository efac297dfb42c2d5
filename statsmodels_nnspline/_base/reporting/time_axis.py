"""Ticks for an x axis whose coordinates are days: dates, or durations in whichever unit suits the view.

Matplotlib counts dates in days too, so that the user can add dates of their own to the axes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..axis import DURATION_CLOCK, Clock, unit_of_duration
from .plots import pyplot, shorten_dates

_MOST_TICKS = 7  # More labels with units would overlap.
# A log axis has its ticks at these durations, which are listed in seconds and held in days.
_ROUND_DURATIONS = np.r_[10.0 ** np.arange(-9, 2), 60, 600, 3600, 21_600, 86_400 * 10.0 ** np.arange(9)] / 86_400


def shift_of(clock: Clock | None) -> float:
    """Return Matplotlib's coordinate for the origin of a clock of dates, and 0 for any other x."""
    if not clock or not clock.is_dated:
        return 0.0
    pyplot()  # This gives a clear error if Matplotlib is missing.
    from matplotlib.dates import date2num

    return float(date2num(clock.origin.asm8))


def label(ax: Any, clock: Clock | None) -> None:
    """Label the x axis with dates or durations, if there is a clock. Its scale must have been set already."""
    if not clock:
        return
    if clock.is_dated:
        ax.xaxis_date(clock.origin.tz)
        shorten_dates(ax, clock.origin.tz)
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
