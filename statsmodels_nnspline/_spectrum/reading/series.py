"""Reading of the user's series, with its gaps and its sampling rate, or of several trials.

A gap is a run of NaN, or of rows that the index skips. Under ``missing="drop"``, a short gap is filled by a draw from
an autoregression, and a long one is left out. The samples outside the long gaps, filled ones included, are called
*intact*.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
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

# The fit uses a transform of at most this many times the series' length. A longer one would only interpolate, and
# would slow the search for lines.
MOST_PADDING = 32
_LONGEST_TRANSFORM = 2**24  # An nfft is refused if it exceeds both this length and the padding above.
_SHORTEST_SERIES = 16  # A series needs this many values that are not missing.

_DAY = 86_400.0  # The lengths of a day and of a month are in seconds.
_MEAN_MONTH = 365.2425 / 12 * _DAY
_JITTER = 0.01  # An index is uneven if its steps are off by more than this share of a step.
_CALENDAR_JITTER = 0.11  # The lengths of months differ by up to this share.
_LONGEST_GRID = 20  # An index that spans over this many steps for each of its rows is not a grid with gaps.

# Gaps of up to this many samples are filled. Across a longer one, an autoregression loses the phase of a line.
_LONGEST_FILLED = 16
_SHORTEST_STRETCH = 16  # A stretch between long gaps is left out if it has fewer samples than this.
_MOST_LEFT_OUT = 0.2  # The short stretches are all kept if together they hold this share of the intact samples or more.
_HIGHEST_ORDER = 32  # The autoregression that fills the gaps has at most this order.
_FILLING_ROUNDS = 12  # Fitting and filling alternate this many times, starting from straight lines across the gaps.
_FITTED_ROWS = 50_000  # The regression for a long series is thinned to roughly this many rows.


class Sampling(NamedTuple):
    """The sampling that ``fs="index"`` reads from an index."""

    rate: float  # The rate is in samples per unit of the index, or per second for times.
    is_in_hertz: bool
    steps: Floats  # Each entry is the whole number of samples from one row to the next, so it exceeds 1 at a gap.


def read(
    series: Any, detrend: Any, length: int | None, drops_missing: bool, sampling: Sampling | None
) -> TaperedSeries:
    """Validate the series, fill its short gaps and detrend it. Its taper is 1 throughout, but 0 in long gaps.

    ``length`` is the user's ``nfft``. As in SciPy, a transform that is shorter than the series cuts the series. If the
    rate came from the index, ``sampling`` says where each value lies. Otherwise the index is searched for gaps.
    """
    if np.iscomplexobj(series):
        raise ValueError("series is complex: pass its two-sided scipy.signal.periodogram to NonnegSplineSpectrum")
    values = inputs.as_vector(series, "series")
    inputs.require_none(
        np.isinf(values[:length]), "series", "infinite", "replace them with NaN, and pass missing='drop'"
    )

    # Insert NaN for the rows that the index skips.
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
    values, intact = (values, is_seen) if is_seen.all() else _fill_gaps(values)
    trend = _trend_name(detrend)
    observed = float(is_seen[intact].mean())
    untapered = TaperedSeries(
        values, 1.0 * intact, length or len(values), trend, None if intact.all() else intact, observed
    )

    # The user's own function sees the long gaps filled with the mean.
    if callable(detrend):
        detrended = inputs.finite_vector(detrend(np.where(intact, values, seen.mean())), "the output of detrend")
        inputs.require_same_length(series=values, detrend=detrended)
    else:
        detrended = untapered.detrend(values)
    if np.ptp(detrended[intact]) <= 16 * EPS * np.abs(values).max():
        raise ValueError("series is constant once detrended, so it has no spectrum")
    return replace(untapered, values=detrended * intact)


def read_trials(trials: Any) -> tuple[list[Floats], float]:
    """Validate the trials and remove each one's mean.

    Return an array for each length, with a trial in each row, and the share of the variance that the means held. The
    arrays and their rows are sorted, so that the order of the trials does not even affect the rounding.
    """
    rows = trials.to_numpy() if isinstance(trials, pd.DataFrame) else trials
    if isinstance(rows, str | Mapping) or not np.iterable(rows):
        raise ValueError(f"trials must be the rows of an array or a list of series, not a {type(trials).__name__}")
    by_length: dict[int, list[Floats]] = {}
    for number, row in enumerate(np.asarray(rows) if isinstance(rows, np.matrix) else rows):
        name = f"trials[{number}]"
        if not hasattr(row, "__len__"):
            raise ValueError("trials must hold one series in each row: for a single series, use from_series")
        try:
            is_complex = np.iscomplexobj(row)
        except ValueError as error:  # NumPy cannot make an array of a pair (key, series).
            raise ValueError(
                f"{name} is not one series of numbers: for a groupby, pass [group for _, group in grouped]"
            ) from error
        if is_complex:
            raise ValueError(f"{name} is complex: pass the mean of the two-sided periodograms to NonnegSplineSpectrum")
        values = inputs.finite_vector(row, name, "cut the trial at its gaps, and pass the parts as trials")
        if isinstance(row, pd.Series | pd.DataFrame) and _steps_with_gaps(row.index) is not None:
            raise ValueError(f"{name} has gaps in its index: pass the parts between them as trials, or its to_numpy()")
        if len(values) < _SHORTEST_SERIES:
            raise ValueError(
                f"{name} has only {len(values)} values, and needs {_SHORTEST_SERIES}: leave it out, or transpose an "
                "array whose trials are its columns"
            )
        if np.ptp(values) <= 16 * EPS * np.abs(values).max():
            raise ValueError(f"{name} is constant, so it has no spectrum: leave it out")
        by_length.setdefault(len(values), []).append(values)
    if not by_length:
        raise ValueError("trials is empty")
    given = [np.array(sorted(by_length[length], key=np.ndarray.tobytes)) for length in sorted(by_length)]
    batches = [batch - batch.mean(axis=1, keepdims=True) for batch in given]
    scale = max(np.abs(batch).max() for batch in given)
    total, within = (np.var(np.concatenate([batch.ravel() / scale for batch in each])) for each in (given, batches))
    return batches, float(1 - within / total)


def under_window(series: TaperedSeries, window: Any) -> TaperedSeries:
    """Return the series tapered by the user's ``window``, which is an array or a window of SciPy's.

    As in SciPy, a number is the parameter of a Kaiser window. None means no taper.
    """
    if window is None or isinstance(window, str | tuple) or np.ndim(window) == 0:
        try:
            return series.under("boxcar" if window is None else window)
        except (ValueError, TypeError) as error:
            raise ValueError(f"window {window!r} is unknown to scipy.signal.get_window ({error})") from error
    taper = inputs.finite_vector(window, "window")
    if len(taper) != len(series.values) or taper @ series.taper <= 0:
        raise ValueError(f"window must have the series' length, {len(series.values)}, and a positive sum")
    return replace(series, taper=taper * series.taper)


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


def _trend_name(detrend: Any) -> str:
    """Return "constant" or "linear", or an empty string if ``detrend`` is off or is the user's own function."""
    if callable(detrend) or detrend is False or detrend is None:
        return ""
    return inputs.one_of(detrend, "detrend, unless False or a function,", ("constant", "linear"))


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


def _steps_with_gaps(index: pd.Index) -> Floats | None:
    """Return the sizes of the steps of an index that skips rows, or None if it skips none.

    Business days follow one another without a gap, and so do times that have a pandas ``freq``.
    """
    steps, times = _index_steps(index, counts_weekends=False)[0], as_times(index)
    if steps is None or (times is not None and (times.hasnans or times.freq is not None)):
        return None
    return np.abs(steps) if np.abs(steps).max() > 1.5 * np.median(np.abs(steps)) > 0 else None


def _usual_step(steps: Floats) -> float:
    """Return the sampling step, estimated by the lower quartile of the steps, since gaps only lengthen steps."""
    return float(np.quantile(steps, 0.25, method="lower"))


def _on_grid(values: Floats, steps: Floats) -> Floats:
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


def _fill_gaps(values: Floats) -> tuple[Floats, Mask]:
    """Return the series with its short gaps filled and 0 in its long gaps, and the mask of its intact samples.

    A gap at either end counts as long, and very short stretches between long gaps may be left out with them. The
    filling alternates between fitting an autoregression and drawing the missing values from it, as in stochastic EM.
    """
    is_missing, intact = np.isnan(values), np.ones(len(values), bool)
    for start, stop in runs(is_missing):
        intact[start:stop] = stop - start <= _LONGEST_FILLED and start > 0 and stop < len(values)
    intact &= ~_short_stretches(intact)
    mean, time = np.nanmean(values), np.arange(len(values))
    series = np.interp(time, time[~is_missing], values[~is_missing] - mean)
    to_fill = np.flatnonzero(is_missing & intact)
    order = min(_HIGHEST_ORDER, int(np.sum(~is_missing)) // 20 + 1)
    rng = np.random.default_rng(0)  # The seed is fixed, so that the same data always give the same fit.
    scale = np.abs(series).max()
    for _ in range(_FILLING_ROUNDS if len(to_fill) else 0):
        # Each round needs new noise, or the autoregression would fit the chance features of one draw and amplify them.
        noise = rng.standard_normal(len(values))
        series[to_fill] = scale * _conditional_draw(series / scale, intact, to_fill, order, noise)
    # The first `order` samples have no innovations of their own, so gaps among them are drawn again in reversed time.
    if len(early := to_fill[to_fill < order]):
        backwards = len(values) - 1 - early[::-1]
        series[early] = scale * _conditional_draw(series[::-1] / scale, intact[::-1], backwards, order, noise)[::-1]
    return np.where(intact, series + mean, 0.0), intact


def _short_stretches(intact: Mask) -> Mask:
    """Return a mask of the intact stretches that are too short for any taper to stop their leakage.

    The mask is all false if those stretches hold too much of the series to be left out.
    """
    is_short = np.zeros(len(intact), bool)
    for start, stop in runs(intact):
        is_short[start:stop] = stop - start < _SHORTEST_STRETCH
    return is_short & (is_short.sum() < _MOST_LEFT_OUT * intact.sum())


def _conditional_draw(series: Floats, intact: Mask, to_fill: np.ndarray, order: int, noise: Floats) -> Floats:
    """Fit an autoregression, and draw the values at the indexes ``to_fill`` given all the other values.

    ``series`` is centred and scaled to a size of about 1, and ``noise`` is standard normal. The innovations are linear
    in the missing values. Choosing those values by least squares, to bring the innovations nearest to ``noise`` times
    their standard deviation, gives a draw from the conditional normal distribution.
    """
    # Regress each value on the `order` values before it. Rows that touch a long gap are dropped if enough others
    # remain.
    rows = np.lib.stride_tricks.sliding_window_view(series, order + 1)[:, ::-1]
    is_complete = np.convolve(~intact, np.ones(order + 1), "valid") == 0
    rows = rows[is_complete][:: max(len(rows) // _FITTED_ROWS, 1)] if is_complete.sum() > 2 * order else rows
    ar = np.append(1, -linalg.lstsq(rows[:, 1:], rows[:, 0])[0])
    deviation = np.std(rows @ ar)

    # The innovations are those of the known values, plus `effect` times the missing values. Each missing value enters
    # its own innovation and the next `order`, but the series determines only those from index `order` to its end.
    known = series.copy()
    known[to_fill] = 0
    places = to_fill[:, None] + np.arange(order + 1)
    is_determined = (places >= order) & (places < len(series))
    columns = np.broadcast_to(np.arange(len(to_fill))[:, None], places.shape)
    entries = (ar * is_determined)[is_determined]
    effect = sparse.csc_array((entries, (places[is_determined], columns[is_determined])), (len(series), len(to_fill)))
    target = deviation * noise[: len(series)] - signal.lfilter(ar, 1, known)

    # The ridge term is a standard normal prior on each value, which keeps it from straying beyond the series' size.
    normal_matrix = effect.T @ effect + deviation**2 * sparse.eye_array(len(to_fill))
    return np.atleast_1d(spsolve(normal_matrix.tocsc(), effect.T @ target))
