"""A series under a taper, and the default periodogram, which blends several tapers by frequency.

At each frequency the blend uses the lightest taper that does not leak there, and the lightest is no taper at all. A
taper stops leakage, but loses whatever happens near the ends of the record. Reflecting the series at its ends removes
the jump between them and loses nothing. The result is the discrete cosine transform, which keeps the variance exactly,
and whose coefficients are independent for a random walk as well as for white noise. The reflected series still has a
kink at each end, which leaks from a sharp peak or down a very steep slope. At the frequencies that this leakage
reaches, the `TAPERS` take over in turn.

A *Fourier step* is 1 / n cycles per sample for a series of n values. The cosine transform has two coefficients a step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, signal
from scipy.ndimage import convolve1d

from .._splines.arrays import EPS, TINY, Floats, Ints, Mask

# Removing the mean distorts the lowest ordinates. Their number is this factor times the inflation.
SMEARED = 0.6

# The tapers run from the lightest to the heaviest. Each keeps about half of the information of the one before.
TAPERS = ("tukey", 0.2), "hann", ("kaiser", 14)

# The summary uses these names for the periodograms in a blend.
_NAMES = "reflected", "tukey 0.2", "hann", "kaiser 14"
# Where leakage would add this share to the spectrum, a periodogram gets half of the weight that is open to it.
_TOLERATED_LEAKAGE = 0.1
# Leakage comes from the few samples at the ends, so by chance it may well be this many times its expectation.
_MOST_CHANCE_LEAKAGE = 4.0
# The expected leakage is computed to about this share of the highest level of the spectrum.
_ROUNDING = EPS
# Leakage and the spectrum are smoothed by this window before they are compared. Its points are half a Fourier step
# apart.
_SMOOTHING = np.hanning(35)


@dataclass(frozen=True, eq=False)
class TaperedSeries:
    """An evenly sampled series with its taper. The names of the fields are keys in saved files."""

    values: Floats  # The values are detrended, but not multiplied by the taper.
    taper: Floats
    length: int  # The transform has this length, which includes any zero-padding.
    trend: str  # The trend that was removed is "constant", "linear", or "" for neither.
    intact: Mask | None = None  # The mask is true outside the long gaps, and is None if there are no long gaps.
    observed: float = 1.0  # This share of the intact values was observed, and the rest was filled in.
    window: str = "given"  # The summary shows this name for the taper.
    is_automatic: bool = False  # This flag is set if the package chose the taper, and not the user.

    @cached_property
    def sidelobe(self) -> float:
        """Twice the height of the highest sidelobe that long gaps give a line, relative to its peak, and at most 1."""
        if self.intact is None:
            return 0.0
        # The spectral window has 4 points to a Fourier step, and its sidelobes are taken to start 3 steps out.
        kernel = np.abs(fft.rfft(self.taper, 4 * len(self.taper))) ** 2
        return min(2 * float(kernel[4 * 3 :].max() / kernel[0]), 1.0)

    def under(self, window: Any, is_symmetric: bool = False) -> TaperedSeries:
        """Return the series with a new taper: SciPy's ``window``, applied to each intact stretch separately."""
        flags = np.ones(len(self.values), bool) if self.intact is None else self.intact
        taper = np.zeros(len(flags))
        for start, stop in runs(flags):
            taper[start:stop] = window_of(window, stop - start, is_symmetric)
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
        """The number of ordinates per independent one: the sum of their correlations, for a locally flat spectrum."""
        return float(self.length * np.sum(self.taper**4) / np.sum(self.taper**2) ** 2)

    @property
    def first(self) -> int:
        """The index of the first ordinate that is clear of zero frequency. As many are left out at Nyquist."""
        return max(round(self.length / len(self.values)), int(np.ceil(SMEARED * self.inflation)))

    def normalized(self) -> TaperedSeries:
        """Return the series scaled to a largest absolute value of 1, so that its power cannot overflow."""
        return replace(self, values=self.values / np.abs(self.values).max())

    def frequency(self, place: Floats) -> Floats:
        """Convert positions in `ordinates`, which may be fractional, to cycles per sample."""
        return (place + self.first) / self.length

    def detrend(self, values: Floats) -> Floats:
        """Remove this series' kind of trend from ``values``. Long gaps are left out of the fit, and set to zero."""
        if self.intact is None:
            return signal.detrend(values, type=self.trend) if self.trend else values
        time, order = np.linspace(-1, 1, len(values)), {"constant": 0, "linear": 1}.get(self.trend)
        trend = 0 if order is None else np.polyval(np.polyfit(time[self.intact], values[self.intact], order), time)
        return (values - trend) * self.intact

    def periodogram(self, values: Floats) -> Floats:
        """Return the one-sided periodogram of ``values`` under this taper, as power per cycle per sample."""
        return signal.periodogram(values, window=self.taper, nfft=self.length, detrend=False)[1]

    def ordinates(self, values: Floats) -> Floats:
        """Return the periodogram of ``values`` without the ordinates near zero frequency and Nyquist."""
        return self.periodogram(values)[self.first : (self.length + 1) // 2 - self.first + 1]


def window_of(name: Any, length: int, is_symmetric: bool) -> Floats:
    """Return SciPy's periodic window, or a symmetric version, under which reversing the series changes nothing."""
    return signal.get_window(name, 2 * length)[1::2] if is_symmetric else signal.get_window(name, length)


def runs(flags: Mask) -> Ints:
    """Return a row for each run of true values, with its start and its exclusive stop."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


class Blend(NamedTuple):
    """A weighted mean of periodograms. The last axis of each array follows `TaperedSeries.periodogram`."""

    power: Floats
    inflation: Floats  # The inflation is the number of ordinates per independent one.
    weights: Floats  # The first row is for the reflected periodogram, and the others for the `TAPERS`.


def blended_periodogram(series: TaperedSeries, may_taper: bool = True) -> Blend:
    """Blend the reflected periodogram and those under the `TAPERS`, by how much each would leak at each frequency.

    The expected leakage is computed as if the true spectrum were the periodogram under the heaviest taper, which hardly
    leaks. The series' own taper is not used. If ``may_taper`` is false, leakage is ignored, so the lightest periodogram
    that can be used gets all the weight.
    """
    count, tapered = len(series.values), [series.under(window, is_symmetric=True) for window in TAPERS]
    places = np.arange(series.length // 2 + 1) * 2 * count / series.length  # The unit is half a Fourier step.
    reference = _on_half_steps(tapered[-1])
    covariance, reference = fft.irfft(reference)[:count], _smoothed(reference[:count])

    def share(bias: Floats, power: Floats) -> Floats:
        """Return the share that a periodogram takes of the weight that the lighter ones have left."""
        shares = share_by_leakage(_smoothed(bias), reference, _smoothed(power[:count]))
        return np.interp(places, np.arange(count), shares) if may_taper else np.ones(len(places))

    squares = fft.dct(series.values, norm="ortho") ** 2
    # The reflection is not used at zero frequency and Nyquist, which keep SciPy's conventions. Nor is it used if there
    # is a long gap, since the edges of the gap need a taper.
    may_reflect = (places >= 2) & (places < count) & (series.intact is None)
    shares = [may_reflect * share(_bias_of_reflection(covariance), squares)]
    shares += [share(_bias_of_taper(covariance, each.taper), _on_half_steps(each)) for each in tapered[:-1]]
    weights = np.array([*shares, np.ones(len(places))])
    weights[1:] *= np.cumprod(1 - np.array(shares), axis=0)

    powers = [_reflected(squares, places), *(each.periodogram(each.values) for each in tapered)]
    inflations = np.array([series.length / count, *(each.inflation for each in tapered)])
    return Blend(np.sum(weights * powers, axis=0), inflations @ weights, weights)


def share_by_leakage(bias: Floats, reference: Floats, power: Floats) -> Floats:
    """Return the share of the open weight that a periodogram takes, if it has this ``bias`` under ``reference``."""
    # Power far above what leakage could explain comes from an event near an end of the series. The heaviest taper has
    # cut that event away, so the reference is too low there.
    level = np.maximum(reference, power / _MOST_CHANCE_LEAKAGE)
    # A bias below the rounding error of its transform is unknown. Its sign would switch the tapers on and off at
    # random.
    bias = np.maximum(bias, _ROUNDING * reference.max())
    leakage = np.minimum(bias / (level + TINY), 1e6)
    return 1 / (1 + (leakage / _TOLERATED_LEAKAGE) ** 4)


def blend_name(shares: Sequence[float]) -> str:
    """Name a blend for the summary, by the lightest and the heaviest periodogram with a notable share of the band."""
    names = [name for name, share in zip(_NAMES, shares, strict=True) if share > 0.05]
    return names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"


def _reflected(squares: Floats, places: Floats) -> Floats:
    """Return the one-sided periodogram at ``places`` (in half Fourier steps) from the squared cosine coefficients.

    Each Fourier step gets one square and half of each neighbouring square, which makes 2 degrees of freedom a step. The
    first step gets all of the slowest cosine, since zero frequency is never fitted.
    """
    by_step = convolve1d(squares, [0.5, 1, 0.5], mode="mirror")[::2]
    by_step[1] += squares[1] / 2
    return np.interp(places, 2 * np.arange(len(by_step)), by_step)


def _on_half_steps(series: TaperedSeries) -> Floats:
    """Return the two-sided periodogram at the frequencies of the cosine transform, and at Nyquist."""
    return np.abs(fft.rfft(series.taper * series.values, 2 * len(series.values))) ** 2 / (series.taper @ series.taper)


def expected_cosine_squares(covariance: Floats) -> Floats:
    """Return the expected square of each cosine coefficient but the first, for a series with this autocovariance."""
    spectrum = 2 * fft.rfft(covariance, 2 * len(covariance))[:-1].real - covariance[0]
    return spectrum + _bias_of_reflection(covariance)


def _bias_of_reflection(covariance: Floats) -> Floats:
    """Return the expectation of each squared cosine coefficient, minus the two-sided spectrum at its frequency.

    For n values with the autocovariance g, the coefficient at the angular frequency w has the expected square

        sum over all lags t of g(t) * ((1 - |t| / n) cos(w t) - sin(w |t|) / (n sin w)),

    and the spectrum is the sum of ``g(t) cos(w t)``.
    """
    count, lags = len(covariance), np.arange(len(covariance))
    transforms = fft.rfft([lags * covariance, covariance], 2 * count)[:, :count]
    return 2 * (transforms[1].imag / np.sin(np.pi * np.maximum(lags, 1) / count) - transforms[0].real) / count


def _bias_of_taper(covariance: Floats, taper: Floats) -> Floats:
    """Return the expectation of the two-sided tapered periodogram minus the spectrum, at every half Fourier step.

    The expectation is the Fourier transform of the product of the autocovariance and the taper's autocorrelation.
    """
    count = len(covariance)
    correlation = fft.irfft(np.abs(fft.rfft(taper, 2 * count)) ** 2)[:count] / (taper @ taper)
    return 2 * fft.rfft(covariance * (correlation - 1), 2 * count)[:count].real


def _smoothed(values: Floats) -> Floats:
    return convolve1d(values, _SMOOTHING, mode="mirror")
