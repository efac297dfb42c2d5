"""The sampling of a series, as its pandas index shows it: the rate, and any rows that the index skips."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.axis import as_times
from ..._splines.arrays import Floats

_DAY = 86_400.0  # The lengths of a day and of a month are in seconds.
_MEAN_MONTH = 365.2425 / 12 * _DAY
_JITTER = 0.01  # An index is uneven if its steps are off by more than this share of a step.
_CALENDAR_JITTER = 0.11  # The lengths of months differ by up to this share.
_LONGEST_GRID = 20  # An index that spans over this many steps for each of its rows is not a grid with gaps.


class Sampling(NamedTuple):
    """The sampling that ``fs="index"`` reads from an index."""

    rate: float  # The rate is in samples per unit of the index, or per second for times.
    is_in_hertz: bool
    steps: Floats  # Each entry is the whole number of samples from one row to the next, so it exceeds 1 at a gap.


def sampling_from_index(series: Any, drops_missing: bool) -> Sampling:
    """Read the sampling from the index, which must increase evenly, apart from gaps if ``drops_missing`` is true."""
    steps, is_time = _index_steps(series.index) if isinstance(series, pd.Series | pd.DataFrame) else (None, False)
    if steps is None:
        raise ValueError("fs='index' needs a Series with a time or numeric index: pass the sampling rate as a number")
    step = _usual_step(steps)
    multiples = np.round(steps / step) if drops_missing and step > 0 else np.ones(len(steps))
    # The mean step is more precise than any single one.
    step = float(steps.sum() / multiples.sum())
    jitter = _CALENDAR_JITTER if is_time and step > 27 * _DAY else _JITTER
    if not step > 0 or not np.abs(steps - multiples * step).max() <= jitter * step or multiples.min() < 1:
        raise ValueError(
            "fs='index' needs an evenly increasing index, but its steps run from "
            f"{steps.min():g} to {steps.max():g}: sort and resample it, or pass missing='drop' if it only has gaps"
        )
    return Sampling(1 / step, is_time, multiples)


def index_suggests_rate(series: Any) -> bool:
    """Return whether the series' index suggests a sampling rate: it holds times, or numbers whose step is not 1."""
    steps, is_time = _index_steps(series.index) if isinstance(series, pd.Series | pd.DataFrame) else (None, False)
    return steps is not None and (is_time or bool(np.median(steps) > 0 and not np.isclose(np.median(steps), 1)))


def sign_of_trials_in_columns(trials: Any) -> str:
    """Return what suggests that a DataFrame has a trial in each column, or an empty string if nothing does."""
    if not isinstance(trials, pd.DataFrame) or index_suggests_rate(pd.Series(0, trials.columns)):
        return ""
    if index_suggests_rate(trials):
        return "its index looks like time"
    # A file's header turns times into strings, so a label that reads as a number is no name.
    has_names = pd.to_numeric(trials.columns.to_flat_index().map(str), errors="coerce").isna().all()
    return "its columns have names" if has_names and len(trials) > len(trials.columns) else ""


def _index_steps(index: pd.Index, counts_weekends: bool = True) -> tuple[Floats | None, bool]:
    """Return the steps between the labels of an index, and whether the labels are times.

    Steps of time are in seconds. The steps are None if the labels are neither numbers nor times, or if there are fewer
    than three. Unless ``counts_weekends`` is true, Friday to Monday may count as one day.
    """
    times = as_times(index) if len(index) > 2 else None
    if times is None:
        return (np.diff(np.asarray(index, float)) if index.dtype.kind in "iuf" and len(index) > 2 else None), False
    elapsed = _seconds_between(times)
    if not isinstance(times, pd.DatetimeIndex) or times.hasnans:
        return elapsed, True
    # Of the ways to count time in which all steps are whole multiples of the usual one, choose the one that implies the
    # fewest missing rows.
    whole = [steps for steps in (elapsed, *_calendar_steps(times, counts_weekends)) if _are_whole(np.abs(steps))]
    return min(whole, key=lambda steps: round(abs(steps.sum()) / _usual_step(np.abs(steps))), default=elapsed), True


def _calendar_steps(times: pd.DatetimeIndex, counts_weekends: bool) -> Iterator[Floats]:
    """Yield the steps on the local clock, and then in months and in business days where those apply.

    All are converted to seconds, with every month given the mean length.
    """
    local = times.tz_localize(None)
    local_steps = _seconds_between(local)
    yield local_steps
    months = np.diff(12 * local.year + local.month) * _MEAN_MONTH
    if np.abs(months - local_steps).max() < 6 * _DAY:  # Months differ by 3 days, and a weekend may move a date.
        yield months
    if not counts_weekends and set(local.day_of_week) == set(range(5)):
        days = local.to_numpy().astype("M8[D]")
        yield np.busday_count(days[:-1], days[1:]) * _DAY


def _seconds_between(times: pd.Index) -> Floats:
    return np.asarray((times[1:] - times[:-1]) / pd.Timedelta(1, "s"))


def _are_whole(steps: Floats) -> bool:
    """Return whether all the steps are positive whole multiples of the usual step."""
    multiples = steps / _usual_step(steps) if steps.min() > 0 else np.array([0.5])
    return bool(np.abs(multiples - np.round(multiples)).max() < 1e-6)


def steps_with_gaps(index: pd.Index) -> Floats | None:
    """Return the sizes of the steps of an index that skips rows, or None if it skips none.

    Business days follow one another without a gap, and so do times that have a pandas ``freq``.
    """
    steps = _index_steps(index, counts_weekends=False)[0]
    times = as_times(index)
    if steps is None or (times is not None and (times.hasnans or times.freq is not None)):
        return None
    return np.abs(steps) if np.abs(steps).max() > 1.5 * np.median(np.abs(steps)) > 0 else None


def _usual_step(steps: Floats) -> float:
    """Return the sampling step, estimated by the lower quartile of the steps, since gaps only lengthen steps."""
    return float(np.quantile(steps, 0.25, method="lower"))


def on_grid(values: Floats, steps: Floats) -> Floats:
    """Return the values on an even grid, with NaN for each row that the index skips."""
    multiples = steps / _usual_step(steps)
    is_grid = np.all(np.abs(multiples - np.round(multiples)) < _CALENDAR_JITTER * np.sqrt(multiples))
    if not is_grid or multiples.min() < 0.5 or multiples.sum() > _LONGEST_GRID * len(values):
        raise ValueError(
            "the index of series is not an even grid with gaps: resample it, or see scipy.signal.lombscargle"
        )
    places = np.append(0, np.cumsum(np.round(multiples))).astype(int)
    spread = np.full(places[-1] + 1, np.nan)
    spread[places] = values
    return spread
