"""The gaps in a series. A short one is filled by a draw from an autoregression, and a long one is left out.

The samples outside the long gaps, filled ones included, are called *intact*.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, signal, sparse
from scipy.sparse.linalg import spsolve

from ..._splines.arrays import Floats, Mask
from ..series.batches import runs

# Gaps of up to this many samples are filled. Across a longer one, an autoregression loses the phase of a line.
_LONGEST_FILLED = 16
_SHORTEST_STRETCH = 16  # A stretch between long gaps is left out if it has fewer samples than this.
_MOST_LEFT_OUT = 0.2  # The short stretches are all kept if together they hold this share of the intact samples or more.
_HIGHEST_ORDER = 32  # The autoregression that fills the gaps has at most this order.
_FILLING_ROUNDS = 12  # Fitting and filling alternate this many times, starting from straight lines across the gaps.
_FITTED_ROWS = 50_000  # The regression for a long series is thinned to roughly this many rows.


def fill_gaps(values: Floats) -> tuple[Floats, Mask]:
    """Return the series with its short gaps filled and 0 in its long gaps, and the mask of its intact samples.

    A gap at either end counts as long, and very short stretches between long gaps may be left out with them. The
    filling alternates between fitting an autoregression and drawing the missing values from it, as in stochastic EM.
    """
    is_missing = np.isnan(values)
    intact = np.ones(len(values), bool)
    for start, stop in runs(is_missing):
        intact[start:stop] = stop - start <= _LONGEST_FILLED and start > 0 and stop < len(values)
    intact &= ~_short_stretches(intact)
    mean = np.nanmean(values)
    time = np.arange(len(values))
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
