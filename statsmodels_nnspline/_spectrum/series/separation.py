"""The separation of a series, or of trials, into spectral lines and the average periodogram of what is left."""

from __future__ import annotations

import numpy as np

from ..._splines.arrays import Floats
from ..lines.subtraction import subtract_lines
from ..ordinates.noise import Scatter
from ..whittle import WhittleData, floored, require_ordinates
from .average import Average
from .batches import AUTOMATIC, Batch
from .tapers import TAPERS
from .trials import Trials

# A taper is too light if it leaks over this share of the band.
_LEAKING_SHARE = 1 / 8


def separate(trials: Trials, bands: Floats, false_alarm: float, fs: float, unit: float) -> WhittleData:
    """Subtract the lines, and return them with the ordinates of the remainder that are clear of the ``bands``.

    ``bands`` and the result are at the user's frequencies, and the result's power is in multiples of ``unit``. A
    ``false_alarm`` rate of 0 means that no lines are sought.

    The lines are sought under the lightest taper that hardly leaks. Leakage is judged after they have been subtracted,
    since they then leak nothing. In several trials the test of a line's width needs Hann's taper or a heavier one.
    """
    windows = TAPERS[min(trials.count - 1, 1) :] if trials.window == AUTOMATIC else [None]
    for window in windows:
        found = subtract_lines(trials, window, bands / fs, false_alarm)
        average = Average(found.rest, bands / fs, found.lines[:, 0])
        kept = average.shapes > 0
        require_ordinates(kept.sum())
        if window is None or lightest_taper(average) <= TAPERS.index(window):
            break
    variance = trials.scale**2 / unit
    power = floored(average.power[kept], highest_line=found.lines[:, 1].max(initial=0) * trials.longest)
    observed = np.average([batch.observed for batch in trials.batches])
    return WhittleData(
        trials.freqs[kept] * fs,
        power * (variance / fs),
        average.shapes[kept],
        found.lines * [fs, variance],
        Scatter(float(np.median(average.dof[kept] / 2 / average.shapes[kept]) * observed)),
        # A reflected ordinate averages three squares with the weights 1/4, 1/2 and 1/4, which gives it 8/3 dof.
        marginal_dof=((1 + average.weights[0] / 3) * average.dof)[kept],
        average=average,
        line_bandwidth=found.bandwidth * fs,
        line_trials=found.trials,
    ).without(bands)


def taper_shares(average: Average) -> Floats:
    """Return the mean weight of each periodogram of the blend, over the ordinates that are used."""
    return average.weights[:, average.shapes > 0].mean(axis=1)


def lightest_taper(average: Average) -> int:
    """Return the index of the lightest of the `TAPERS` that hardly leaks, so that heavier ones get little weight."""
    shares = taper_shares(average)
    return next(number for number in range(len(TAPERS)) if shares[number + 2 :].sum() < _LEAKING_SHARE)


def tapered_batches(average: Average) -> list[Batch]:
    """Return the trials of an average under the user's window, or else under the `lightest_taper`."""
    if average.trials.window != AUTOMATIC:
        return list(average.trials.batches)
    window = TAPERS[lightest_taper(average)]
    return [batch.under(window) for batch in average.trials.batches]
