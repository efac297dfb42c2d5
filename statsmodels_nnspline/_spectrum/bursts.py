"""The error that heavy tails and bursts add to the level of a spectrum.

Whittle's likelihood takes the ordinates as independent, which holds for a Gaussian process. Heavy tails or bursts move
all the ordinates together. For a linear process, the relative covariance of any two ordinates is the excess kurtosis of
the innovations divided by the length of the series. Averaging over frequency does not reduce this error, so it
dominates the error of the power in a wide band. Trials that differ in level have the same effect.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from .._splines.arrays import TINY, Floats

# The data are cut into at least this many blocks, so the intervals allow for bursts up to about a block long.
_BLOCKS = 16


def level_variances(
    tapered: Sequence[tuple[Floats, Floats, int]], spectrum: Callable[[Floats], Floats]
) -> tuple[float, float]:
    """Return the relative variance that the whitened data's power would have if Gaussian, and the excess over that.

    Each item of ``tapered`` holds series of one length as rows, their taper, and the number of Fourier frequencies that
    the taper mixes with the mean. ``spectrum`` is a function of frequency in cycles per sample, and is infinite where
    the data are to be ignored.

    The variance is estimated both from single samples, which shows heavy tails, and from sums over blocks, which also
    shows bursts. No block spans two series. The larger estimate is used.
    """
    squares, expected, blocks, is_used, block_count = [], [], [], [], 0
    samples = sum(rows.size for rows, _, _ in tapered)
    for rows, taper, smeared in tapered:
        count = len(taper)
        levels = np.maximum(spectrum(fft.rfftfreq(count)), 1e-30)
        transform = fft.rfft(taper * rows) / np.sqrt(levels)
        transform[:, :smeared] = 0
        squares.append(fft.irfft(transform, count).ravel() ** 2)
        expected.append(np.tile(taper**2, len(rows)))
        is_used.append(np.isfinite(levels))
        per_row = -(-_BLOCKS * count // samples)
        firsts = block_count + per_row * np.arange(len(rows))
        blocks.append(np.add.outer(firsts, np.arange(count) * per_row // count).ravel())
        block_count += per_row * len(rows)

    # Each sample's share of the whitened power is compared with the share that the taper leads us to expect.
    power, squared_taper = np.concatenate(squares), np.concatenate(expected)
    deviations = power / (power.sum() + TINY) - squared_taper / squared_taper.sum()
    by_block = np.bincount(np.concatenate(blocks), deviations)
    of_white = 2 * float(squared_taper @ squared_taper / squared_taper.sum() ** 2)
    # Noise that fills only a part of the band is correlated. That shows in the blocks, but not in single samples.
    gaussian = of_white / max(float(np.concatenate(is_used).mean()), TINY)
    of_blocks = by_block @ by_block * block_count / (block_count - 1)
    return gaussian, max(float(deviations @ deviations) - of_white, float(of_blocks) - gaussian, 0.0)
