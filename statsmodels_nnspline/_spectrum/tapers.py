"""A series under a taper, and the default periodogram, which blends tapers by frequency."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, signal
from scipy.ndimage import convolve1d

from .._splines.arrays import TINY, Floats, Ints, Mask

SMEARED = 0.6  # times the inflation: ordinates that share in the removed mean

TAPERS = ("tukey", 0.2), "hann", ("kaiser", 14)  # Each keeps about half of the information of the one before.

_NAMES = "reflected", "tukey 0.2", "hann", "kaiser 14"
_TOLERATED_LEAKAGE = 0.1  # Where leakage would add this share to the spectrum, a periodogram gets half of the weight.
_LUCKY_LEAKAGE = 4.0  # Leakage comes from the few samples at the ends, and so may well be this many times its mean.
_SMOOTHING = np.hanning(35)  # Leakage is compared with the spectrum over this window of half Fourier steps.


@dataclass(frozen=True, eq=False)
class TaperedSeries:
    values: Floats  # detrended
    taper: Floats
    length: int  # of the transform, zero-padding included
    trend: str  # "constant", "linear" or ""
    intact: Mask | None = None  # where the values are not in a long gap; None without one
    observed: float = 1.0  # the share of those that were not filled in
    window: str = "given"  # its name, for the summary
    is_automatic: bool = False  # This is true if we chose the taper, and the user did not.

    @cached_property
    def sidelobe(self) -> float:
        """Twice the height, over its peak, of the highest false peak that gaps give a line."""
        if self.intact is None:
            return 0.0
        kernel = np.abs(fft.rfft(self.taper, 4 * len(self.taper))) ** 2
        return min(2 * float(kernel[4 * 3 :].max() / kernel[0]), 1.0)

    def under(self, window: Any, is_symmetric: bool = False) -> TaperedSeries:
        """With each intact stretch under this window of SciPy's."""
        flags = np.ones(len(self.values), bool) if self.intact is None else self.intact
        taper = np.zeros(len(flags))
        for start, stop in runs(flags):
            taper[start:stop] = _window(window, stop - start, is_symmetric)
        name = (
            window
            if isinstance(window, str)
            else " ".join(map(str, window if isinstance(window, tuple) else ("kaiser", window)))
        )
        return replace(self, taper=taper, window=name)

    @property
    def variance(self) -> float:
        return float(np.var(self.values if self.intact is None else self.values[self.intact]))

    @property
    def trend_share(self) -> float:
        """The share of the variance that a straight line explains."""
        time = np.arange(len(self.values)) if self.intact is None else np.flatnonzero(self.intact)
        return float(np.corrcoef(time, self.normalized().values[time])[0, 1] ** 2)

    @cached_property
    def inflation(self) -> float:
        """Ordinates per independent one, for a locally flat spectrum: the sum of their correlations."""
        return float(self.length * np.sum(self.taper**4) / np.sum(self.taper**2) ** 2)

    @property
    def first(self) -> int:
        """The first ordinate that is clear of zero frequency; as many are left out at Nyquist."""
        return max(round(self.length / len(self.values)), int(np.ceil(SMEARED * self.inflation)))

    def normalized(self) -> TaperedSeries:
        """With 1 as its largest size, so that no power overflows."""
        return replace(self, values=self.values / np.abs(self.values).max())

    def frequency(self, place: Floats) -> Floats:
        return (place + self.first) / self.length

    def detrend(self, values: Floats) -> Floats:
        if self.intact is None:
            return signal.detrend(values, type=self.trend) if self.trend else values
        time, order = np.linspace(-1, 1, len(values)), {"constant": 0, "linear": 1}.get(self.trend)
        trend = 0 if order is None else np.polyval(np.polyfit(time[self.intact], values[self.intact], order), time)
        return (values - trend) * self.intact

    def periodogram(self, values: Floats) -> Floats:
        """One-sided, per cycle per sample."""
        return signal.periodogram(values, window=self.taper, nfft=self.length, detrend=False)[1]

    def ordinates(self, values: Floats) -> Floats:
        return self.periodogram(values)[self.first : (self.length + 1) // 2 - self.first + 1]


def _window(name: Any, length: int, is_symmetric: bool) -> Floats:
    """SciPy's windows are periodic. Under a symmetric one, reversing the series changes nothing."""
    return signal.get_window(name, 2 * length)[1::2] if is_symmetric else signal.get_window(name, length)


def runs(flags: Mask) -> Ints:
    """A row of the start and the stop of each run of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


# The default periodogram of a series: at each frequency, the lightest taper that does not leak there.
#
# The lightest is none at all. A taper stops leakage, but loses whatever happens near the ends of the record. Reflecting
# the series at its ends removes the jump between them and loses nothing. That is the cosine transform: it keeps the
# variance exactly, and its coefficients are independent for a random walk as well as for white noise. The reflection
# still has a kink, which leaks from a sharp peak or down a very steep slope. There the `TAPERS` take over, in turn.


class Blend(NamedTuple):
    """The arrays have a column for each frequency of `TaperedSeries.periodogram`."""

    power: Floats
    inflation: Floats  # These are the ordinates per independent one.
    weights: Floats  # The first row is for the reflected periodogram, and the others for the `TAPERS`.


def blended_periodogram(series: TaperedSeries, may_taper: bool = True) -> Blend:
    """The series' own taper is not used. The heaviest taper, which hardly leaks, stands in for the true spectrum."""
    count, tapered = len(series.values), [series.under(window, is_symmetric=True) for window in TAPERS]
    places = np.arange(series.length // 2 + 1) * 2 * count / series.length  # These count half Fourier steps.
    reference = _on_half_steps(tapered[-1])
    covariance, reference = fft.irfft(reference)[:count], _smoothed(reference[:count])

    def share(bias: Floats, power: Floats) -> Floats:
        """The weight that a periodogram takes of what the lighter ones have left."""
        # Power far beyond what leakage could explain is an event near an end, which the heaviest taper has cut away.
        level = np.maximum(reference, _smoothed(power[:count]) / _LUCKY_LEAKAGE)
        leakage = np.clip(_smoothed(bias) / (level + TINY), 0, 1e6) * may_taper
        return np.interp(places, np.arange(count), 1 / (1 + (leakage / _TOLERATED_LEAKAGE) ** 4))

    squares = fft.dct(series.values, norm="ortho") ** 2
    # Zero frequency and Nyquist keep SciPy's conventions. A long gap has ends of its own, which need a taper.
    may_reflect = (places >= 2) & (places < count) & (series.intact is None)
    shares = [may_reflect * share(_bias_of_reflection(covariance), squares)]
    shares += [share(_bias_of_taper(covariance, each.taper), _on_half_steps(each)) for each in tapered[:-1]]
    weights = np.array([*shares, np.ones(len(places))])
    weights[1:] *= np.cumprod(1 - np.array(shares), axis=0)

    powers = [_reflected(squares, places), *(each.periodogram(each.values) for each in tapered)]
    inflations = np.array([series.length / count, *(each.inflation for each in tapered)])
    return Blend(np.sum(weights * powers, axis=0), inflations @ weights, weights)


def blend_name(shares: Sequence[float]) -> str:
    """For the summary: the periodograms that have a notable share of the band, from the lightest to the heaviest."""
    names = [name for name, share in zip(_NAMES, shares, strict=True) if share > 0.05]
    return names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"


def _reflected(squares: Floats, places: Floats) -> Floats:
    """Each Fourier step holds one cosine coefficient and half of each neighbour, which makes 2 degrees of freedom.

    The first step holds all of the slowest cosine, since zero frequency is never fitted.
    """
    by_step = convolve1d(squares, [0.5, 1, 0.5], mode="mirror")[::2]
    by_step[1] += squares[1] / 2
    return np.interp(places, 2 * np.arange(len(by_step)), by_step)


def _on_half_steps(series: TaperedSeries) -> Floats:
    """The two-sided periodogram at the frequencies of the cosine transform, and at Nyquist."""
    return np.abs(fft.rfft(series.taper * series.values, 2 * len(series.values))) ** 2 / (series.taper @ series.taper)


def _bias_of_reflection(covariance: Floats) -> Floats:
    """With the autocovariance g, the cosine coefficient at the angle w has the expected square

        sum over all lags t of g(t) * ((1 - |t| / n) cos(w t) - sin(w |t|) / (n sin w)),

    where the spectrum is the sum of ``g(t) cos(w t)``.
    """
    count, lags = len(covariance), np.arange(len(covariance))
    transforms = fft.rfft([lags * covariance, covariance], 2 * count)[:, :count]
    return 2 * (transforms[1].imag / np.sin(np.pi * np.maximum(lags, 1) / count) - transforms[0].real) / count


def _bias_of_taper(covariance: Floats, taper: Floats) -> Floats:
    """A tapered periodogram's expectation is the transform of the autocovariance times the taper's autocorrelation."""
    count = len(covariance)
    correlation = fft.irfft(np.abs(fft.rfft(taper, 2 * count)) ** 2)[:count] / (taper @ taper)
    return 2 * fft.rfft(covariance * (correlation - 1), 2 * count)[:count].real


def _smoothed(values: Floats) -> Floats:
    return convolve1d(values, _SMOOTHING, mode="mirror")
