"""All the trials of a model, and the blend of periodograms that each length of trial gets. A series is a single trial.

The leakage that sets the weights of a blend is predicted from the long trials together: see `tapers`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from ..._splines.arrays import TINY, Floats
from .. import exclusion
from .batches import AUTOMATIC, Batch
from .tapers import TAPERS, Periodograms

# With one trial, leakage and the spectrum are smoothed over this standard deviation, in half steps, before they are
# compared. More trials need less, and a steep spectrum in short trials allows less.
_SMOOTHING = 6.0


class Blend(NamedTuple):
    """How the trials of one length enter the average."""

    periodograms: Periodograms
    weights: Floats  # Each of the periodograms has a row of weights, at the half steps.
    trust: Floats  # This factor, from 0 to 1 at each half step, lowers the weight of trials that are too short there.


@dataclass(frozen=True, eq=False)
class Trials:
    """The trials, in batches of increasing length. The names of the fields are keys in saved files."""

    batches: Sequence[Batch]
    scale: float = 1.0  # The user's values were divided by this, so that their power cannot overflow.
    share_in_means: float = 0.0  # The trials' means held this share of the variance before they were removed.

    @property
    def longest(self) -> int:
        return self.batches[-1].length

    @property
    def count(self) -> int:
        return sum(batch.count for batch in self.batches)

    @property
    def samples(self) -> int:
        return sum(batch.values.size for batch in self.batches)

    @property
    def typical_length(self) -> float:
        """The mean, over all the samples, of the length of the trial that holds the sample."""
        return sum(batch.values.size * batch.length for batch in self.batches) / self.samples

    @property
    def window(self) -> str:
        return self.batches[0].window

    @cached_property
    def freqs(self) -> Floats:
        """The Fourier frequencies of the longest trial."""
        return np.arange(self.longest // 2 + 1) / self.longest

    @property
    def variance(self) -> float:
        """The variance that the spectrum should hold, in the user's units.

        It is that within the trials, plus what the short trials lost with their means although the long ones show it.
        With the autocovariance g, a mean of n values has the variance ``sum((n - |t|) g(t)) / n^2``.
        """
        squares = sum(batch.squares_about("constant") for batch in self.batches)
        if short := [batch for batch in self.batches if self._is_short(batch)]:
            covariance = fft.irfft(self._long_periodogram("boxcar") / 2)
            sums = np.cumsum(2 * np.cumsum(covariance) - covariance[0])
            squares += sum(batch.count * sums[batch.length - 1] / batch.length for batch in short)
        return squares / sum(batch.count * batch.intact.sum() for batch in self.batches) * self.scale**2

    @property
    def trend_share(self) -> float:
        """The share of the variance that a straight line for each trial explains."""
        left, whole = (sum(batch.squares_about(trend) for batch in self.batches) for trend in ("linear", "constant"))
        return 1 - left / whole

    @cached_property
    def with_automatic_tapers(self) -> Trials:
        """The same trials without any window of the user's."""
        if self.window == AUTOMATIC:
            return self
        return replace(self, batches=[replace(batch, window=AUTOMATIC) for batch in self.batches])

    @cached_property
    def blends(self) -> list[Blend]:
        """A blend for each batch. The true spectrum is taken to be the long trials' under the heaviest taper."""
        reference = self._long_periodogram(TAPERS[-1])
        covariance = fft.irfft(reference / 2)
        blends = []
        for batch in self.batches:
            periodograms = Periodograms(batch)
            expected = periodograms.expected(covariance)
            level = self._level(reference, batch)
            weights = periodograms.weights(expected, level, self._smoothing(batch.length), self.count == 1)
            # Beside long trials, short ones would only spoil the average wherever blur or leakage doubles their power.
            excess = np.clip(np.sum(weights * expected, axis=0) / (level + TINY) - 1, 0, 1e12) * self._is_short(batch)
            blends.append(Blend(periodograms, weights, 1 / (1 + excess**4)))
        return blends

    def effective_share(self, bands: Floats) -> float:
        """Return the share of their degrees of freedom that the trials keep if they differ in level.

        A trial's level is the mean ratio of its periodogram to that of the long trials, outside the ``bands``. If the
        levels have the relative variance v beyond what chance explains, the share is Kish's ``1 / (1 + v)``.
        """
        if self.count == 1:
            return 1.0
        pooled = self._long_periodogram("hann")
        covariance = fft.irfft(pooled / 2)
        sums = np.zeros(3)
        for batch in self.batches:
            hann = replace(batch.under("hann"), window="hann")
            freqs = half_steps(batch.length)
            is_used = ~exclusion.within(freqs, bands, exclusion.MAIN_LOBE * hann.inflation / batch.length)
            if is_used.any():
                usual = Periodograms(hann).expected(covariance)[1] if self._is_short(batch) else at(freqs, pooled)
                own = 2 * np.abs(fft.rfft(batch.values * hann.taper, 2 * batch.length)) ** 2 / hann.energies
                levels = np.mean((own / np.maximum(usual, TINY))[:, is_used], axis=1)
                by_chance = 2 * hann.inflation / is_used.sum()
                sums += batch.length * np.array([len(levels), levels.sum(), levels @ levels / (1 + by_chance)])
        return float(min(sums[1] ** 2 / (sums[0] * sums[2]), 1)) if sums[2] else 1.0

    def _is_short(self, batch: Batch) -> bool:
        return 2 * batch.length < self.longest

    @cached_property
    def _long_ones(self) -> Trials:
        """The trials that are at least half as long as the longest. They are the least blurred."""
        return Trials([batch for batch in self.batches if not self._is_short(batch)])

    def _long_periodogram(self, window: object) -> Floats:
        """Return the long trials' mean periodogram under one taper, at the half steps of the longest."""
        freqs = half_steps(self.longest)
        batches = self._long_ones.batches
        periodograms = [at(freqs, each.under(window).periodogram(2 * each.length)) for each in batches]
        return np.average(periodograms, axis=0, weights=[each.values.size for each in batches])

    def _smoothing(self, length: int) -> float:
        return _SMOOTHING * np.sqrt(length / self._long_ones.samples)

    def _level(self, reference: Floats, batch: Batch) -> Floats:
        """Return the level of ``reference`` at the batch's half steps.

        For short trials it is a geometric mean of local means within a Fourier step. An arithmetic mean would be as
        blurred as those trials are.
        """
        if not self._is_short(batch):
            return at(half_steps(batch.length), reference)
        logs = np.log(gaussian_filter1d(reference, self._smoothing(self.longest)) + TINY)
        logs = uniform_filter1d(logs, 2 * round(2 * self.longest / batch.length) + 1, mode="mirror")
        return np.exp(at(half_steps(batch.length), logs))


def half_steps(length: int) -> Floats:
    return np.arange(length + 1) / (2 * length)


def at(freqs: Floats, at_half_steps: Floats) -> Floats:
    """Interpolate values at the half steps of some length to these frequencies."""
    return np.interp(freqs, half_steps(len(at_half_steps) - 1), at_half_steps)
