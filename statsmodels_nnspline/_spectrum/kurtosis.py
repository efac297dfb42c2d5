"""The variance that a series which is not Gaussian adds to the level of its spectrum.

Whittle's likelihood takes the ordinates as independent, which holds for a Gaussian process. Heavy tails or bursts move
all the ordinates together: for a linear process, any two have a relative covariance of the innovations' excess kurtosis
over the length of the series. No averaging over frequency removes that, so it rules the error of a wide band's power.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft

from .._splines.arrays import TINY, Floats
from .tapers import TaperedSeries

_BLOCKS = 16  # Bursts that last up to about this share of the record are allowed for.


def level_variances(series: TaperedSeries, spectrum: Callable[[Floats], Floats]) -> tuple[float, float]:
    """The relative variance of the whitened series' power: what a Gaussian series would have, and this one's excess.

    ``spectrum`` takes cycles per sample. The variance is estimated from single samples, which shows heavy tails, and
    from sums over blocks, which also shows bursts. The larger estimate counts.
    """
    count, squared_taper = len(series.values), series.taper**2
    transform = fft.rfft(series.taper * series.values) / np.sqrt(np.maximum(spectrum(fft.rfftfreq(count)), 1e-30))
    transform[: series.first * count // series.length] = 0  # The taper mixes these with the mean.
    squares = fft.irfft(transform, count) ** 2
    deviations = squares / (squares.sum() + TINY) - squared_taper / squared_taper.sum()
    by_block = np.bincount(np.arange(count) * _BLOCKS // count, deviations)
    measured = max(deviations @ deviations, by_block @ by_block * _BLOCKS / (_BLOCKS - 1))
    gaussian = 2 * float(squared_taper @ squared_taper / squared_taper.sum() ** 2)
    return gaussian, max(float(measured) - gaussian, 0.0)
