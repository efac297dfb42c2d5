"""Spectra and series as people have them, checked and put in order."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from .._base import inputs
from .._base.axis import as_times
from .._splines.arrays import EPS, Floats
from .separation import FEWEST_ORDINATES

_SHORTEST_SERIES = 16


def checked(freqs: Any, power: Any, dof: Any) -> tuple[Floats, Floats, float | Floats]:
    f, p = inputs.finite_vector(freqs, "freqs"), inputs.finite_vector(power, "power", "drop those frequencies")
    inputs.require_same_length(freqs=f, power=p)
    if len(f) > 3 and _is_grid(p) and not _is_grid(f) and np.ptp(np.sign(np.diff(f))) > 0:
        raise ValueError("power is an even grid and freqs is not, so they look swapped: pass freqs first, then power")
    inputs.require_none(p < 0, "power", "negative", "if it is in dB, pass 10 ** (power / 10)")
    if not np.diff(np.sort(f)).all():
        raise ValueError("freqs has repeated values: average their power, and raise dof to match")
    if len(f) < FEWEST_ORDINATES + 2:
        raise ValueError(f"freqs has only {len(f)} values: a spectrum needs at least {FEWEST_ORDINATES + 2}")
    if np.ndim(dof) == 0:
        return f, p, inputs.number(dof, "dof", positive=True)
    each = inputs.finite_vector(dof, "dof")
    inputs.require_same_length(power=p, dof=each)
    inputs.require_none(each <= 0, "dof", "zero or negative", "a single periodogram has dof=2")
    return f, p, each


def _is_grid(values: Floats) -> bool:
    steps = np.diff(np.sort(values))
    return bool(steps.min() > 0 and np.ptp(steps) < 1e-3 * steps.mean())


def is_mirrored(freqs: Floats, power: Floats) -> bool:
    """Whether these are both halves of a real series' spectrum."""
    order = np.argsort(np.abs(freqs), kind="stable")
    below, above = order[freqs[order] < 0], order[freqs[order] > 0]
    pairs = min(len(below), len(above))
    if not pairs or abs(len(below) - len(above)) > 1:
        return False
    below, above = below[:pairs], above[:pairs]
    return np.allclose(freqs[below], -freqs[above], rtol=1e-6, atol=0) and np.allclose(
        power[below], power[above], rtol=1e-4, atol=1e-12 * power.max()
    )


def folded(freqs: Floats, power: Floats, dof: Floats) -> tuple[Floats, Floats, Floats]:
    """The one-sided spectrum. As in SciPy, 0 and Nyquist have no mirror image and are not doubled."""
    side = freqs <= 0 if np.sum(freqs < 0) > np.sum(freqs > 0) else freqs >= 0
    has_image = (freqs != 0) & (np.abs(freqs) <= np.abs(freqs[~side]).max() * (1 + 1e-6))
    return np.abs(freqs[side]), (power * (1 + has_image))[side], dof[side]


def checked_series(series: Any, detrend: Any, length: int | None) -> tuple[Floats, str]:
    """The detrended values, and the name of the trend. As in SciPy, a short transform cuts the series."""
    if np.iscomplexobj(series):
        raise ValueError("series is complex: pass its two-sided scipy.signal.periodogram to NonnegSplineSpectrum")
    values = inputs.finite_vector(series, "series", "fill these gaps, or use the longest stretch without one")[:length]
    if isinstance(series, pd.Series | pd.DataFrame):
        _require_no_gaps(series.index)
    if len(values) < _SHORTEST_SERIES:
        raise ValueError(f"series has only {len(values)} values: a spectrum needs at least {_SHORTEST_SERIES}")
    if not np.ptp(values):
        raise ValueError("series is constant, so it has no spectrum")
    if callable(detrend):
        trend, rest = "", inputs.finite_vector(detrend(values.copy()), "the output of detrend")
        inputs.require_same_length(series=values, detrend=rest)
    else:
        trend = (
            ""
            if detrend is False or detrend is None
            else inputs.one_of(detrend, "detrend, unless False or a function,", ("constant", "linear"))
        )
        rest = signal.detrend(values, type=trend) if trend else values
    if np.ptp(rest) <= 16 * EPS * np.abs(values).max():
        raise ValueError("series is constant once detrended, so it has no spectrum")
    return rest, trend


def _require_no_gaps(index: pd.Index) -> None:
    times = as_times(index) if len(index) > 2 else None
    if times is not None and (times.hasnans or times.freq is not None or _are_weekdays(times)):
        return
    if times is None and (index.dtype.kind not in "iuf" or len(index) < 3):
        return
    steps = np.abs(np.diff(np.asarray(index, float) if times is None else times.asi8))
    if steps.max() > 1.5 * np.median(steps) > 0:
        raise ValueError(
            f"series has gaps in its index, the widest after {index[steps.argmax()]}: resample and fill them, "
            "or pass series.to_numpy() if the values are evenly spaced after all"
        )


def _are_weekdays(times: pd.Index) -> bool:
    if not isinstance(times, pd.DatetimeIndex):
        return False
    days = times.tz_localize(None).to_numpy().astype("M8[D]")
    return bool(np.all(np.busday_count(days[:-1], days[1:]) == 1))


def taper_of(window: Any, count: int) -> Floats:
    if window is None or isinstance(window, str | tuple):
        try:
            return signal.get_window(window or "boxcar", count)
        except (ValueError, TypeError) as error:
            raise ValueError(f"window {window!r} is unknown to scipy.signal.get_window ({error})") from error
    taper = inputs.finite_vector(window, "window")
    if len(taper) != count or taper.sum() <= 0:
        raise ValueError(f"window must have the series' length, {count}, and a positive sum")
    return taper
