"""The error that heavy tails and bursts add to the level of a spectrum.

Whittle's likelihood takes the ordinates as independent, which holds for a Gaussian process. Heavy tails or bursts move
all the ordinates together. For a linear process, the relative covariance of any two ordinates is the excess kurtosis of
the innovations divided by the length of the series. Averaging over frequency does not reduce this error, so it
dominates the error of the power in a wide band. Trials that differ in level have the same effect.

A rhythm that waxes and wanes does the same to its own band alone, so each octave may get a further error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._splines.arrays import TINY, Floats, Ints
from .batches import Batch

# The data are cut into at least this many blocks, so the intervals allow for bursts up to about a block long.
_BLOCKS = 16
_OCTAVES = 8  # So many bands, an octave apart from Nyquist down, have an error of their own.
# A band's excess counts only beyond this many standard errors, since chance alone would otherwise widen every interval.
_LEAST_Z_SCORE = 2.0
_PEAK_SHARE = 0.25  # An octave's error applies in full down to this share of its typical level.


class Bursts(NamedTuple):
    """Relative variances of the level of a spectrum, beyond those of a Gaussian process."""

    common: float  # This error moves all frequencies together.
    by_octave: Floats  # These errors are independent of it, and of each other.
    levels: Floats  # Each octave's spectrum has this mean, weighted by its power.
    inflation: float  # The variance of some band's power is larger than a Gaussian one by this factor.

    def errors(self, x: Floats, spectrum: Floats) -> Floats:
        """Return a root of the covariance of the log ``spectrum``, with a row for each ``x``. Nyquist is at 1.

        An octave's variance was measured on its power, and so says little of where its spectrum is far below its peak.
        The error falls off there in proportion.
        """
        is_bursty = self.by_octave > 0
        nearness = np.minimum(spectrum / (_PEAK_SHARE * self.levels[is_bursty, None]), 1)
        columns = np.sqrt(self.by_octave[:, None] * _octave_weights(x))[is_bursty] * nearness
        return np.vstack([np.full(len(x), np.sqrt(self.common)), columns]).T


def find_bursts(batches: Sequence[Batch], spectrum: Callable[[Floats], Floats]) -> Bursts:
    """Measure how much more the data's power varies in time than a Gaussian process's would.

    ``spectrum`` is a function of frequency in cycles per sample, and is infinite where the data are to be ignored.

    The common variance is that of the whitened data's power. It is estimated both from single samples, which shows
    heavy tails, and from sums over blocks, which also shows bursts. The larger estimate is used. An octave's variance
    comes from the same blocks, after a band-pass filter.
    """
    transforms = []
    levels = []
    weights = []
    for batch in batches:
        cycles = fft.rfftfreq(batch.length)
        levels.append(np.maximum(spectrum(cycles), 1e-30))
        weights.append(_octave_weights(2 * cycles) * np.isfinite(levels[-1]))
        transforms.append(fft.rfft(batch.taper * batch.values))
        transforms[-1][:, : batch.first] = 0  # The taper mixes these frequencies with the mean.
    squared_taper = np.concatenate([np.tile(batch.taper**2, batch.count) for batch in batches])
    of_white = 2 * float(squared_taper @ squared_taper / squared_taper.sum() ** 2)
    expected_shares = squared_taper / squared_taper.sum()
    block = _block_of_each_sample([batch.values.shape for batch in batches])
    block_count = int(block[-1]) + 1

    def variances(gains: list[Floats]) -> tuple[float, float]:
        """Return the relative variance of the filtered data's power, from single samples and from blocks."""
        filtered = [
            fft.irfft(transform * gain, batch.length).ravel()
            for transform, gain, batch in zip(transforms, gains, batches, strict=True)
        ]
        # Each sample's share of the power is compared with the share that the taper leads us to expect.
        power = np.concatenate(filtered) ** 2
        deviations = power / (power.sum() + TINY) - expected_shares
        by_block = np.bincount(block, deviations)
        return float(deviations @ deviations), float(by_block @ by_block * block_count / (block_count - 1))

    def if_gaussian(level: Floats) -> float:
        """Return the variance for a Gaussian process with this spectrum: more than white noise's, unless it is flat."""
        return of_white * float(np.mean((level / max(level.mean(), TINY)) ** 2)) or np.inf

    level = np.nan_to_num(np.concatenate(levels), posinf=0)  # This is 0 where the data are ignored.
    gaussian = if_gaussian(1.0 * (level > 0))
    of_samples, of_blocks = variances([1 / np.sqrt(level) for level in levels])
    common = max(of_samples - of_white, of_blocks - gaussian, 0.0)

    by_octave, typical = np.zeros((2, _OCTAVES))
    inflation = 1 + common / gaussian
    for octave in range(_OCTAVES):
        passed = [weight[octave] for weight in weights]
        in_band = level * np.concatenate(passed)
        gaussian = if_gaussian(in_band)
        excess = variances([np.sqrt(each) for each in passed])[1] - gaussian - common
        # A variance from b blocks has the relative error sqrt(2 / (b - 1)). The excess is shrunk smoothly to zero at
        # the threshold, as in the nonnegative garrote.
        threshold = _LEAST_Z_SCORE * np.sqrt(2 / (block_count - 1)) * (gaussian + common)
        if excess > threshold:
            by_octave[octave] = excess - threshold**2 / excess
            typical[octave] = np.average(level, weights=in_band)
            inflation = max(inflation, 1 + (common + by_octave[octave]) / gaussian)
    return Bursts(common, by_octave, typical, inflation)


def _octave_weights(x: Floats) -> Floats:
    """Return a row for each octave, with weights that fall linearly in log(x) to 0 at the centres of its neighbours."""
    octaves_below_nyquist = -np.log2(np.maximum(x, TINY))
    return np.maximum(1 - np.abs(octaves_below_nyquist - np.arange(_OCTAVES)[:, None]), 0)


def _block_of_each_sample(shapes: list[tuple[int, ...]]) -> Ints:
    """Number the blocks of consecutive samples, for arrays of series with these shapes. No block spans two series."""
    samples = sum(rows * length for rows, length in shapes)
    blocks = []
    first = 0
    for rows, length in shapes:
        per_row = -(-_BLOCKS * length // samples)
        blocks.append(np.add.outer(first + per_row * np.arange(rows), np.arange(length) * per_row // length).ravel())
        first += per_row * rows
    return np.concatenate(blocks)
