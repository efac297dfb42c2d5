"""The default periodogram of a batch of trials, which blends several tapers by frequency.

At each frequency the blend uses the lightest taper that does not leak there, and the lightest is no taper at all. A
taper stops leakage, but loses whatever happens near the ends of the record. Reflecting the series at its ends removes
the jump between them and loses nothing. The result is the discrete cosine transform, which keeps the variance exactly,
and whose coefficients are independent for a random walk as well as for white noise. The reflected series still has a
kink at each end, which leaks from a sharp peak or down a very steep slope. At the frequencies that this leakage
reaches, the `TAPERS` take over in turn.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.ndimage import convolve1d, gaussian_filter1d

from ..._splines.arrays import EPS, TINY, Floats
from .batches import AUTOMATIC, Batch

# The tapers run from the lightest to the heaviest. Each keeps about half of the information of the one before.
TAPERS = ("tukey", 0.2), "hann", ("kaiser", 14)

# The summary uses these names for the periodograms in a blend.
_NAMES = "reflected", "tukey 0.2", "hann", "kaiser 14"
# Where leakage would add this share to the spectrum, a periodogram gets half of the weight that is open to it.
_TOLERATED_LEAKAGE = 0.1
# Leakage comes from the few samples at the ends, so by chance it may well be this many times its expectation.
_MOST_CHANCE_LEAKAGE = 4.0
# The expected leakage is computed to about this share of the highest level of the spectrum.
_ROUNDING = 10 * EPS


@dataclass(frozen=True, eq=False)
class Periodograms:
    """The periodograms of a batch at its half steps: the reflected one, and then one under each taper.

    Each array has a row for each of them. If the user gave a window, it takes the place of all the `TAPERS`.
    """

    batch: Batch

    @cached_property
    def tapered(self) -> list[Batch]:
        return [self.batch.under(window) for window in TAPERS] if self.batch.window == AUTOMATIC else [self.batch]

    @cached_property
    def inflations(self) -> Floats:
        """The number of Fourier steps per independent ordinate."""
        return np.array([1, *(each.inflation for each in self.tapered)])

    @cached_property
    def cosine_squares(self) -> Floats:
        """The mean over the trials of each squared coefficient of the cosine transform. This is a single row."""
        return np.mean(fft.dct(self.batch.values, norm="ortho") ** 2, axis=0)

    @cached_property
    def observed(self) -> Floats:
        return np.array([_by_step(self.cosine_squares), *(each.periodogram(2 * each.length) for each in self.tapered)])

    def expected(self, covariance: Floats) -> Floats:
        """Return their expectations for a process whose autocovariance starts with ``covariance``.

        With X the transform of a tapered trial, H that of the taper and m the trial's mean, the periodogram is in
        proportion to ``|X - m H|^2``. Its expectation is ``E|X|^2 - 2 Re(cov(X, m) conj(H)) + var(m) |H|^2``.
        """
        count = self.batch.length
        covariance = covariance[:count]
        sums = np.cumsum(covariance)
        with_mean = (sums + sums[::-1] - covariance[0]) / count  # This is each sample's covariance with the mean.
        rows = [_by_step(_expected_cosine_squares(covariance))]
        for taper in (each.taper for each in self.tapered):
            kernel, cross = fft.rfft([taper, taper * with_mean], 2 * count)
            products = covariance * fft.irfft(np.abs(kernel) ** 2)[:count]
            squares = 2 * fft.rfft(products, 2 * count).real - products[0]
            squares += with_mean.mean() * np.abs(kernel) ** 2 - 2 * (cross * kernel.conj()).real
            rows.append(2 * squares / (taper @ taper))
        return np.array(rows)

    def weights(self, expected: Floats, reference: Floats, smoothing: float, is_single: bool) -> Floats:
        """Return their weights in the blend, by how much each would leak.

        The true spectrum is taken to be ``reference``, which gives them the ``expected`` values. All are first smoothed
        over ``smoothing`` half steps. On the flank of a peak every periodogram is too high, and the heavier ones more
        so. The wide smoothing of a single series averages that out. In several trials, leakage is only what a heavier
        taper would remove.
        """
        expected, observed, reference = (
            gaussian_filter1d(each, smoothing, mode="mirror") for each in (expected, self.observed[:-1], reference)
        )
        # Each periodogram takes a share of the weight that the lighter ones have left.
        shares = np.ones(expected.shape)
        for row, power in enumerate(observed):
            level = reference if is_single else np.maximum(reference, expected[row + 1 :].min(axis=0))
            # Leakage below the rounding error of its transform is unknown, and must not switch the tapers at random.
            leakage = np.maximum(expected[row] - level, _ROUNDING * reference.max())
            # Power far above what leakage could explain comes from an event near an end of the series. The heaviest
            # taper has cut that event away, so the reference is too low there.
            level = np.maximum(level, power / _MOST_CHANCE_LEAKAGE)
            shares[row] = 1 / (1 + (np.minimum(leakage / (level + TINY), 1e6) / _TOLERATED_LEAKAGE) ** 4)
        if self.batch.has_gaps or self.batch.window != AUTOMATIC:  # The edges of a gap need a taper.
            shares[0] = 0
        shares[1:] *= np.cumprod(1 - shares[:-1], axis=0)
        return shares


def blend_name(shares: Floats) -> str:
    """Name a blend for the summary, by the lightest and the heaviest periodogram with a notable share of the band."""
    names = [name for name, share in zip(_NAMES, shares, strict=True) if share > 0.05]
    return names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"


def _by_step(squares: Floats) -> Floats:
    """Return the reflected periodogram at the half steps: each squared cosine coefficient, and half of each neighbour.

    That makes 2 degrees of freedom for each Fourier step. The first coefficient is the mean, which is left out.
    """
    inner = convolve1d(squares[1:], [0.5, 1, 0.5], mode="nearest")
    return np.concatenate([[0], inner, inner[-1:]])


def _expected_cosine_squares(covariance: Floats) -> Floats:
    """Return the expected square of each cosine coefficient but the first, for a series with this autocovariance.

    For n values with the autocovariance g, the coefficient at the angular frequency w has the expected square

        sum over all lags t of g(t) * ((1 - |t| / n) cos(w t) - sin(w |t|) / (n sin w)).
    """
    count = len(covariance)
    lags = np.arange(count)
    of_cosines, of_sines = fft.rfft([(1 - lags / count) * covariance, covariance], 2 * count)[:, :count]
    sines = np.sin(np.pi * np.maximum(lags, 1) / count)
    return 2 * of_cosines.real - covariance[0] + 2 * of_sines.imag / (count * sines)
