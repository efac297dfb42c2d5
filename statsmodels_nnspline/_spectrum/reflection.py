"""A periodogram that gives every sample of a series its full weight, except at frequencies where that would leak.

A taper stops leakage, but loses whatever happens near the ends of the record. Reflecting the series at its ends removes
the jump between them and loses nothing. That is the cosine transform: it keeps the variance exactly, and its
coefficients are independent for a random walk as well as for white noise. The reflection still has a kink, which leaks
from a sharp peak or down a very steep slope. At those frequencies a tapered periodogram takes over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import convolve1d

from .._splines.arrays import TINY, Floats
from .tapers import TaperedSeries

_TOLERATED_LEAKAGE = 0.1  # Where leakage would add this share to the spectrum, the two periodograms weigh the same.
_LUCKY_LEAKAGE = 4.0  # Leakage comes from the two end points alone, and so may well be this many times its mean.
_SMOOTHING = np.hanning(35)  # Leakage is compared with the spectrum over this window of cosine coefficients.


class Blend(NamedTuple):
    """Each field has a value for each frequency of `TaperedSeries.periodogram`."""

    power: Floats
    inflation: Floats  # These are the ordinates per independent one.
    reflected: Floats  # This is the weight of the reflected periodogram, from 0 to 1. The tapered one has the rest.


def blended_periodogram(series: TaperedSeries, values: Floats, may_taper: bool = True) -> Blend:
    """The periodogram of these ``values``, which stand in for the series' own."""
    tapered, count = series.periodogram(values), len(values)
    if series.intact is not None:  # A long gap has ends of its own, which need the taper.
        return Blend(tapered, np.full(len(tapered), series.inflation), np.zeros(len(tapered)))
    places = np.arange(len(tapered)) * 2 * count / series.length  # These count the cosine transform's half steps.
    squares = fft.dct(values, norm="ortho") ** 2
    leakage = _leakage(series, values, squares) if may_taper else np.zeros(count)
    weight = np.interp(places, np.arange(count), 1 / (1 + (leakage / _TOLERATED_LEAKAGE) ** 4))
    weight[(places < 2) | (places >= count)] = 0  # Zero frequency and Nyquist keep SciPy's conventions.

    # Each Fourier step holds one cosine coefficient and half of each neighbour, which makes 2 degrees of freedom.
    # The first step holds all of the slowest cosine, since zero frequency is never fitted.
    squares[1] *= 2
    reflected = np.interp(places, np.arange(0, count, 2), convolve1d(squares, [0.5, 1, 0.5], mode="mirror")[::2])
    inflation = weight * series.length / count + (1 - weight) * series.inflation
    return Blend(weight * reflected + (1 - weight) * tapered, inflation, weight)


def _leakage(series: TaperedSeries, values: Floats, squares: Floats) -> Floats:
    """The relative bias of the cosine coefficients' ``squares``, were the tapered periodogram the true spectrum.

    With the autocovariance g, the coefficient at the angle w has the expected square

        sum over all lags t of g(t) * ((1 - |t| / n) cos(w t) - sin(w |t|) / (n sin w)),

    and the spectrum is the sum of ``g(t) cos(w t)``.
    """
    count, taper = len(values), series.taper
    power = np.abs(fft.rfft(taper * values, 2 * count)) ** 2 / (taper @ taper)
    covariance, lags = fft.irfft(power)[:count], np.arange(count)
    sines = np.sin(np.pi * np.maximum(lags, 1) / count)
    transforms = fft.rfft([lags * covariance, covariance], 2 * count)[:, :count]
    bias = 2 * (transforms[1].imag / sines - transforms[0].real) / count
    bias, tapered, reflected = (convolve1d(each, _SMOOTHING, mode="mirror") for each in (bias, power[:count], squares))
    # Power far beyond what leakage could explain is an event near an end, which the taper has cut away.
    return np.clip(bias / (np.maximum(tapered, reflected / _LUCKY_LEAKAGE) + TINY), 0, 1e6)
