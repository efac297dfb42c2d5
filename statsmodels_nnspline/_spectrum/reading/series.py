"""A series as people have it: its values, its gaps and its sampling rate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, signal, sparse
from scipy.sparse.linalg import spsolve

from ..._base import inputs
from ..._base.axis import as_times
from ..._splines.arrays import EPS, Floats, Mask
from ..tapers import TaperedSeries, runs

MOST_PADDING = 32  # times the series: a longer transform only interpolates, and slows the search for lines
_LONGEST_TRANSFORM = 2**24
_SHORTEST_SERIES = 16
_JITTER = 0.01  # of a step: more is an uneven index
_DAY = 86_400.0  # These two are in seconds.
_MEAN_MONTH = 365.2425 / 12 * _DAY
_CALENDAR_JITTER = 0.11  # months differ by so much
_MOST_MISSING = 20  # times the values that there are: an index that implies more is no grid with gaps

_LONGEST_FILLED = 16  # samples: across more, an autoregression loses the phase of a line
_SHORTEST_STRETCH, _SPARE = 16, 0.2  # samples, and a share of them all
_HIGHEST_ORDER = 32
_FILLING_ROUNDS = 12  # of fitting and filling; the first fit is to straight lines across the gaps


class Sampling(NamedTuple):
    """What ``fs="index"`` reads from an index."""

    rate: float  # This is in samples per unit of the index.
    is_in_hertz: bool
    steps: Floats  # These are the whole numbers of samples from each row to the next.


def read(
    series: Any, detrend: Any, length: int | None, drops_missing: bool, sampling: Sampling | None
) -> TaperedSeries:
    """Detrended, and not yet tapered. As in SciPy, a short transform cuts the series.

    If the rate came from the index, its ``sampling`` places the values. Otherwise the index is searched for gaps.
    """
    if np.iscomplexobj(series):
        raise ValueError("series is complex: pass its two-sided scipy.signal.periodogram to NonnegSplineSpectrum")
    values = inputs.as_vector(series, "series")
    inputs.require_none(
        np.isinf(values[:length]), "series", "infinite", "replace them with NaN, and pass missing='drop'"
    )
    steps = None
    if sampling:
        steps = sampling.steps if sampling.steps.max() > 1 else None
    elif isinstance(series, pd.Series | pd.DataFrame):
        steps = _steps_with_gaps(series.index)
    if steps is not None:
        if not drops_missing:
            raise ValueError(
                f"series has gaps in its index, the widest after {series.index[steps.argmax()]}: pass missing='drop', "
                "or series.to_numpy() if the values are evenly spaced after all"
            )
        values = _on_grid(values, steps)
    values = values[:length]
    if length and length > (longest := max(_LONGEST_TRANSFORM, MOST_PADDING * len(values))):
        raise ValueError(
            f"nfft={length:,} is over the limit of {longest:,}: leave it out, since psd takes any frequency"
        )
    if not drops_missing:
        inputs.require_none(np.isnan(values), "series", "NaN or missing", "pass missing='drop' to work around the gaps")
    seen = values[~np.isnan(values)]
    if len(seen) < _SHORTEST_SERIES:
        raise ValueError(f"series has only {len(seen)} values: a spectrum needs at least {_SHORTEST_SERIES}")
    if not np.ptp(seen):
        raise ValueError("series is constant, so it has no spectrum")
    is_seen = ~np.isnan(values)
    values, intact = (values, is_seen) if is_seen.all() else filled(values)
    trend, observed = _trend_named(detrend), float(is_seen[intact].mean())
    plain = TaperedSeries(
        values, 1.0 * intact, length or len(values), trend, None if intact.all() else intact, observed
    )
    if callable(detrend):
        rest = inputs.finite_vector(detrend(np.where(intact, values, seen.mean())), "the output of detrend")
        inputs.require_same_length(series=values, detrend=rest)
    else:
        rest = plain.detrend(values)
    if np.ptp(rest[intact]) <= 16 * EPS * np.abs(values).max():
        raise ValueError("series is constant once detrended, so it has no spectrum")
    return replace(plain, values=rest * intact)


def under_window(series: TaperedSeries, window: Any) -> TaperedSeries:
    """As in SciPy, a number is the parameter of a Kaiser window."""
    if window is None or isinstance(window, str | tuple) or np.ndim(window) == 0:
        try:
            return series.under("boxcar" if window is None else window)
        except (ValueError, TypeError) as error:
            raise ValueError(f"window {window!r} is unknown to scipy.signal.get_window ({error})") from error
    taper = inputs.finite_vector(window, "window")
    if len(taper) != len(series.values) or taper @ series.taper <= 0:
        raise ValueError(f"window must have the series' length, {len(series.values)}, and a positive sum")
    return replace(series, taper=taper * series.taper)


def rate_of(series: Any, drops_missing: bool) -> Sampling:
    steps, is_time = _steps(series.index) if isinstance(series, pd.Series | pd.DataFrame) else (None, False)
    if steps is None:
        raise ValueError("fs='index' needs a Series with a time or numeric index: pass the sampling rate as a number")
    step = _usual_step(steps)
    multiples = np.round(steps / step) if drops_missing and step > 0 else np.ones(len(steps))
    step = float(steps.sum() / multiples.sum())
    jitter = _CALENDAR_JITTER if is_time and step > 27 * _DAY else _JITTER
    if not step > 0 or not np.abs(steps - multiples * step).max() <= jitter * step or multiples.min() < 1:
        raise ValueError(
            "fs='index' needs an evenly increasing index, but its steps run from "
            f"{steps.min():g} to {steps.max():g}: sort and resample it, or pass missing='drop' if it only has gaps"
        )
    return Sampling(1 / step, is_time, multiples)


def has_a_rate(series: Any) -> bool:
    """Whether its index suggests a sampling rate other than 1."""
    steps, is_time = _steps(series.index) if isinstance(series, pd.Series | pd.DataFrame) else (None, False)
    return steps is not None and (is_time or bool(np.median(steps) > 0 and not np.isclose(np.median(steps), 1)))


def _trend_named(detrend: Any) -> str:
    if callable(detrend) or detrend is False or detrend is None:
        return ""
    return inputs.one_of(detrend, "detrend, unless False or a function,", ("constant", "linear"))


def _steps(index: pd.Index, counts_weekends: bool = True) -> tuple[Floats | None, bool]:
    """Between the labels, if they are numbers or times; and whether they are times, whose steps are in seconds."""
    times = as_times(index) if len(index) > 2 else None
    if times is None:
        return (np.diff(np.asarray(index, float)) if index.dtype.kind in "iuf" and len(index) > 2 else None), False
    elapsed = _seconds_between(times)
    if not isinstance(times, pd.DatetimeIndex) or times.hasnans:
        return elapsed, True
    # The series' own calendar unit is the one in which its steps are whole, with the fewest rows missing.
    whole = [steps for steps in (elapsed, *_calendar_steps(times, counts_weekends)) if _are_whole(np.abs(steps))]
    return min(whole, key=lambda steps: round(abs(steps.sum()) / _usual_step(np.abs(steps))), default=elapsed), True


def _calendar_steps(times: pd.DatetimeIndex, counts_weekends: bool) -> Iterator[Floats]:
    """The steps by the clock on the wall, in months and in business days, where those apply; all in seconds."""
    local = times.tz_localize(None)
    yield (on_the_wall := _seconds_between(local))
    months = np.diff(12 * local.year + local.month) * _MEAN_MONTH
    if np.abs(months - on_the_wall).max() < 6 * _DAY:  # Months differ by three days, and a weekend may move an end.
        yield months
    if not counts_weekends and set(local.day_of_week) == set(range(5)):
        days = local.to_numpy().astype("M8[D]")
        yield np.busday_count(days[:-1], days[1:]) * _DAY


def _seconds_between(times: pd.Index) -> Floats:
    return np.asarray((times[1:] - times[:-1]) / pd.Timedelta(1, "s"))


def _are_whole(steps: Floats) -> bool:
    """Whether all are positive multiples of the usual one."""
    multiples = steps / _usual_step(steps) if steps.min() > 0 else np.array([0.5])
    return bool(np.abs(multiples - np.round(multiples)).max() < 1e-6)


def _steps_with_gaps(index: pd.Index) -> Floats | None:
    """The steps of an index that skips rows, or None. Business days follow one another without a gap."""
    steps, times = _steps(index, counts_weekends=False)[0], as_times(index)
    if steps is None or (times is not None and (times.hasnans or times.freq is not None)):
        return None
    return np.abs(steps) if np.abs(steps).max() > 1.5 * np.median(np.abs(steps)) > 0 else None


def _usual_step(steps: Floats) -> float:
    return float(np.quantile(steps, 0.25, method="lower"))


def _on_grid(values: Floats, steps: Floats) -> Floats:
    """With NaN for each row that the index skips."""
    multiples = steps / _usual_step(steps)
    is_grid = np.all(np.abs(multiples - np.round(multiples)) < _CALENDAR_JITTER * np.sqrt(multiples))
    if not is_grid or multiples.min() < 0.5 or multiples.sum() > _MOST_MISSING * len(values):
        raise ValueError(
            "the index of series is not an even grid with gaps: resample it, or see scipy.signal.lombscargle"
        )
    places = np.append(0, np.cumsum(np.round(multiples))).astype(int)
    spread = np.full(places[-1] + 1, np.nan)
    spread[places] = values
    return spread


def filled(values: Floats) -> tuple[Floats, Mask]:
    """The series with its short gaps filled, and 0 in its long ones; and where it is not in a long one."""
    is_missing, intact = np.isnan(values), np.ones(len(values), bool)
    for start, stop in runs(is_missing):
        intact[start:stop] = stop - start <= _LONGEST_FILLED and start > 0 and stop < len(values)
    intact &= ~_scraps(intact)
    mean, time = np.nanmean(values), np.arange(len(values))
    series = np.interp(time, time[~is_missing], values[~is_missing] - mean)
    wanted = np.flatnonzero(is_missing & intact)
    order = min(_HIGHEST_ORDER, int(np.sum(~is_missing)) // 20 + 1)
    rng, scale = np.random.default_rng(0), np.abs(series).max()  # seeded: a fit must not depend on chance
    for _ in range(_FILLING_ROUNDS if len(wanted) else 0):
        noise = rng.standard_normal(len(values))  # anew, or the autoregression would learn its quirks and amplify them
        series[wanted] = scale * _conditional_draw(series / scale, intact, wanted, order, noise)
    if len(early := wanted[wanted < order]):  # These have no innovations of their own, so they are drawn backwards.
        backwards = len(values) - 1 - early[::-1]
        series[early] = scale * _conditional_draw(series[::-1] / scale, intact[::-1], backwards, order, noise)[::-1]
    return np.where(intact, series + mean, 0.0), intact


def _scraps(intact: Mask) -> Mask:
    """Stretches too short for any taper to stop their leakage, if the series can spare them."""
    is_scrap = np.zeros(len(intact), bool)
    for start, stop in runs(intact):
        is_scrap[start:stop] = stop - start < _SHORTEST_STRETCH
    return is_scrap & (is_scrap.sum() < _SPARE * intact.sum())


def _conditional_draw(series: Floats, intact: Mask, wanted: np.ndarray, order: int, noise: Floats) -> Floats:
    """The values at ``wanted`` whose innovations come nearest to ``noise``, which is a draw given all the others."""
    rows = np.lib.stride_tricks.sliding_window_view(series, order + 1)[:, ::-1]
    is_whole = np.convolve(~intact, np.ones(order + 1), "valid") == 0
    rows = rows[is_whole][:: max(len(rows) // 50_000, 1)] if is_whole.sum() > 2 * order else rows
    ar = np.append(1, -linalg.lstsq(rows[:, 1:], rows[:, 0])[0])
    deviation, known = np.std(rows @ ar), series.copy()
    known[wanted] = 0
    places = wanted[:, None] + np.arange(order + 1)
    counts = (places >= order) & (places < len(series))  # the innovations that the series determines
    columns = np.broadcast_to(np.arange(len(wanted))[:, None], places.shape)
    effect = sparse.csc_array(((ar * counts)[counts], (places[counts], columns[counts])), (len(series), len(wanted)))
    target = deviation * noise[: len(series)] - signal.lfilter(ar, 1, known)
    normal = effect.T @ effect + deviation**2 * sparse.eye_array(len(wanted))  # no value strays beyond the series' size
    return np.atleast_1d(spsolve(normal.tocsc(), effect.T @ target))
