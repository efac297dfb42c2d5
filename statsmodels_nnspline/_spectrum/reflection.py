"""A periodogram that gives every sample of a series its full weight, except at frequencies where that would leak.

A taper stops leakage, but loses whatever happens near the ends of the record. Reflecting the series at its ends removes
the jump between them and loses nothing. That is the cosine transform: it keeps the variance exactly, and its
coefficients are independent for a random walk as well as for white noise. The reflection still has a kink, which leaks
from a sharp peak or down a very steep slope. At those frequencies a tapered periodogram takes over.
"""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.ndimage import convolve1d

from .._splines.arrays import TINY, Floats
from .tapers import TaperedSeries

_TOLERATED_LEAKAGE = 0.1  # Where leakage would add this share to the spectrum, the two periodograms weigh the same.
_SMOOTHING = np.hanning(35)  # Leakage is compared with the spectrum over this window of cosine coefficients.


def blended_periodogram(series: TaperedSeries, values: Floats) -> tuple[Floats, Floats]:
    """At the frequencies of ``series.periodogram``: the power, and the number of ordinates per independent one."""
    tapered = series.periodogram(values)
    if series.intact is not None:  # A long gap has ends of its own, which need the taper.
        return tapered, np.full(len(tapered), series.inflation)
    count = len(values)
    places = np.arange(len(tapered)) * 2 * count / series.length  # These count the cosine transform's half steps.
    weight = np.interp(places, np.arange(count), 1 / (1 + (_leakage(series, values) / _TOLERATED_LEAKAGE) ** 4))
    # Each Fourier step holds one cosine coefficient and half of each neighbour, and so has 2 degrees of freedom.
    reflected = convolve1d(fft.dct(values, norm="ortho") ** 2, [0.5, 1, 0.5], mode="mirror")
    weight[[0, -1]] = 0  # Zero frequency and Nyquist keep SciPy's conventions.
    power = weight * np.interp(places, np.arange(0, count, 2), reflected[::2]) + (1 - weight) * tapered
    return power, weight * series.length / count + (1 - weight) * series.inflation


def _leakage(series: TaperedSeries, values: Floats) -> Floats:
    """The relative bias of each squared cosine coefficient, if the tapered periodogram were the true spectrum.

    With the autocovariance g, the coefficient at the angle w has the expected square

        sum over all lags t of g(t) * ((1 - |t| / n) cos(w t) - sin(w |t|) / (n sin w)),

    and the spectrum is the sum of ``g(t) cos(w t)``.
    """
    count, taper = len(values), series.taper
    power = np.abs(fft.rfft(taper * values, 2 * count)) ** 2
    covariance, lags = fft.irfft(power)[:count], np.arange(count)
    sines = np.sin(np.pi * np.maximum(lags, 1) / count)
    transforms = fft.rfft([lags * covariance, covariance], 2 * count)[:, :count]
    bias = 2 * (transforms[1].imag / sines - transforms[0].real) / count
    bias, level = (convolve1d(each, _SMOOTHING, mode="mirror") for each in (bias, power[:count]))
    return np.clip(bias / (level + TINY), 0, 1e6)
