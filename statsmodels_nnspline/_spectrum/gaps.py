"""Short gaps in a series, filled with a draw from an autoregression so that they leak no power."""

from __future__ import annotations

import numpy as np
from scipy import linalg, signal, sparse
from scipy.sparse.linalg import spsolve

from .._splines.arrays import Floats, Mask
from .tapers import runs

_LONGEST_FILLED = 16  # samples: across more, an autoregression loses the phase of a line
_SHORTEST_STRETCH, _SPARE = 16, 0.2  # samples, and a share of them all
_HIGHEST_ORDER = 32
_ROUNDS = 12  # of fitting and filling; the first fit is to straight lines across the gaps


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
    for _ in range(_ROUNDS if len(wanted) else 0):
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
