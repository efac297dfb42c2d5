"""Removal of the spectral lines that a series has, or that several trials share, such as mains hum.

The lines are sought in one group of trials of similar lengths (see `sinusoids`), and then subtracted from all of them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._splines.arrays import TINY, Floats
from ..series.batches import Batch
from ..series.trials import Trials
from .detection import LineTest
from .sinusoids import find_tones


class Subtracted(NamedTuple):
    """Lines, and the trials without them."""

    lines: Floats  # Each row holds a frequency and a power.
    rest: Trials
    bandwidth: float = 0.0  # Each trial that the lines were fitted to has this bandwidth of noise.
    trials: float = 1.0  # Those trials count for this many independent ones.


def subtract_lines(trials: Trials, window: object, bands: Floats, false_alarm: float) -> Subtracted:
    """Find and subtract the lines, under SciPy's ``window`` or, if that is None, under the trials' own taper.

    What lies in the excluded ``bands`` does not count towards the degrees of freedom of the test.
    """
    if not false_alarm:
        return Subtracted(np.zeros((0, 2)), trials)
    group = _most_sensitive(trials)
    searched = _stacked([batch.under(window) if window else batch for batch in group.batches])
    count = float(searched.energies.sum() ** 2 / np.sum(searched.energies**2)) * group.effective_share(bands)
    lines, backgrounds, rest = find_tones(searched, LineTest(2 * count, searched.inflation, false_alarm))
    if not len(lines):
        return Subtracted(lines, trials)
    if trials.count == 1:
        batches = [replace(trials.batches[0], values=rest)]
    else:
        batches = [_without_tones(batch, lines[:, 0], backgrounds) for batch in trials.batches]
    bandwidth = float(np.mean(searched.energies / searched.by_trial(searched.taper) ** 2))
    return Subtracted(lines, replace(trials, batches=batches), bandwidth, count)


def _most_sensitive(trials: Trials) -> Trials:
    """Return the trials, with lengths within a factor of two, among which a weak line would stand out most.

    The test needs periodograms of about one resolution. In a mean with many short trials, the chance peaks of a long
    one would pass for lines. A line's height grows with the length n, and the noise falls with the square root of the
    number of trials, so the squared ratio of the two is in proportion to ``sum(n^2)``.
    """
    counts, lengths = np.array([batch.values.shape for batch in trials.batches], float).T
    sums = np.append(0, np.cumsum(counts * lengths**2))
    longest = lengths[np.argmax(sums[1:] - sums[np.searchsorted(lengths, lengths / 2)])]
    return Trials([batch for batch in trials.batches if longest / 2 <= batch.length <= longest])


def _stacked(batches: list[Batch]) -> Batch:
    """Join batches of increasing length into one, with each shorter trial centred between two gaps."""
    if len(batches) == 1:
        return batches[0]

    def joined(name: str) -> np.ndarray:
        rows = [np.broadcast_to(getattr(batch, name), batch.values.shape) for batch in batches]
        spare = [batches[-1].length - batch.length for batch in batches]
        return np.vstack([np.pad(each, ((0, 0), (n // 2, n - n // 2))) for each, n in zip(rows, spare, strict=True)])

    return Batch(joined("values"), joined("intact"), joined("taper"), batches[0].trend)


def _without_tones(batch: Batch, frequencies: Floats, backgrounds: Floats) -> Batch:
    """Subtract tones of these frequencies from each trial, with what they leave if their frequency varies a little.

    The tones are fitted jointly, since a short trial may not resolve them, by least squares with Hann's taper as the
    weights. To first order, a drifting frequency such as that of the mains leaves time multiplied by the cosine and the
    sine. Their coefficients are shrunk by the share of their mean square that noise of the density in ``backgrounds``
    explains, so that a steady tone takes little more noise with it.
    """
    taper = batch.under("hann").taper
    time = np.arange(batch.length) - (batch.length - 1) / 2
    angles = 2 * np.pi * np.outer(frequencies, time)
    waves = np.vstack([np.ones(batch.length), np.cos(angles), np.sin(angles)])
    root = np.sqrt(taper)
    rest = batch.values - np.linalg.lstsq((waves * root).T, (batch.values * root).T, rcond=None)[0].T @ waves
    for angle, background in zip(angles, backgrounds, strict=True):
        drifts = time * np.array([np.cos(angle), np.sin(angle)])
        drifts -= (drifts @ taper / taper.sum())[:, None]
        filters = drifts * taper / (drifts**2 @ taper + TINY)[:, None]
        slopes = rest @ filters.T
        by_noise = batch.count * background / 2 * np.sum(filters**2)
        if background:  # A line at Nyquist has none, and cannot drift.
            rest = rest - max(1 - by_noise / (np.sum(slopes**2) + TINY), 0) * slopes @ drifts
    return replace(batch, values=batch.detrend(rest))
