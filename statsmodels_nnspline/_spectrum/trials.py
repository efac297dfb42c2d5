"""The average periodogram of several trials, and the bias that their finite length gives it.

As for one series (see `tapers`), each trial's periodogram is a blend of the reflected one and those under the `TAPERS`.
Here the leakage is predicted from the long trials together. The blends are interpolated to the Fourier frequencies of
the longest trial, and averaged with weights in proportion to their information.

Averaging removes noise, but not bias: the expected periodogram of n samples is the spectrum blurred over about 1 / n,
however many trials there are. `Average.blur` estimates that bias, for the intervals.

Frequencies are in cycles per sample, and power is one-sided. A *batch* is an array whose rows are the trials of one
length, each without its mean. The *half steps* of a batch of length n are the frequencies k / (2 n), for k = 0 to n.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import convolve1d, gaussian_filter1d, uniform_filter1d

from .._splines.arrays import TINY, Floats, Mask
from . import exclusion
from .tapers import SMEARED, TAPERS, expected_cosine_squares, share_by_leakage, window_of

# With one trial, leakage and the spectrum are smoothed over this standard deviation, in half steps, before they are
# compared. That is about what `tapers` does. More trials need less, and a steep spectrum in short trials allows less.
_SMOOTHING = 6.0
# The fitted spectrum is sampled at this many points to a Fourier step of the longest trial, to find its blur.
_POINTS_PER_STEP = 4
# The blur is undone by this many iterations. One alone would understate it, since the fit is itself blurred.
_DEBLURRING_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Trials:
    """The trials, in batches of increasing length."""

    batches: Sequence[Floats]

    @property
    def longest(self) -> int:
        return self.batches[-1].shape[1]

    @property
    def count(self) -> int:
        return sum(map(len, self.batches))

    @property
    def samples(self) -> int:
        return sum(batch.size for batch in self.batches)

    @property
    def typical_length(self) -> float:
        """The mean, over all the samples, of the length of the trial that holds the sample."""
        return sum(batch.size * batch.shape[1] for batch in self.batches) / self.samples

    @property
    def variance(self) -> float:
        return sum(float(np.sum(batch**2)) for batch in self.batches) / self.samples

    @property
    def variance_between_short_ones(self) -> float:
        """What the short trials lost of `variance` with their means, although the `long_ones` show it in the spectrum.

        With the autocovariance g of the long trials, a mean of n values has the variance ``sum((n - |t|) g(t)) / n^2``.
        """
        covariance = fft.irfft(self.long_ones.mean_periodogram("boxcar", _half_steps(self.longest)) / 2)
        sums = np.cumsum(2 * np.cumsum(covariance) - covariance[0])
        shapes = [batch.shape for batch in self.batches if 2 * batch.shape[1] < self.longest]
        return float(sum(count * sums[length - 1] / length for count, length in shapes)) / self.samples

    @property
    def trend_share(self) -> float:
        """The share of the variance that a straight line for each trial explains."""
        times = [np.linspace(-1, 1, batch.shape[1]) for batch in self.batches]
        explained = sum(np.sum((batch @ t) ** 2) / (t @ t) for batch, t in zip(self.batches, times, strict=True))
        return float(explained / (self.variance * self.samples))

    @cached_property
    def freqs(self) -> Floats:
        """The Fourier frequencies of the longest trial."""
        return np.arange(self.longest // 2 + 1) / self.longest

    def mean_periodogram(self, window: object, freqs: Floats) -> Floats:
        """Return the mean of the trials' periodograms under one taper, weighted by their lengths."""
        total = np.zeros(len(freqs))
        for batch in self.batches:
            total += batch.shape[1] * _interpolated(freqs, _tapered(batch, window).sum(axis=0))
        return total / self.samples

    @cached_property
    def long_ones(self) -> Trials:
        """The trials that are at least half as long as the longest. They are the least blurred."""
        return self.of_lengths(self.longest / 2)

    def of_lengths(self, shortest: float, longest: float = np.inf) -> Trials:
        """Return the trials whose lengths lie in this range, ends included."""
        return Trials([batch for batch in self.batches if shortest <= batch.shape[1] <= longest])

    def effective_share(self, bands: Floats) -> float:
        """Return the share of their degrees of freedom that the trials keep if they differ in level.

        A trial's level is the mean ratio of its periodogram to that of the long trials, outside the ``bands``. If the
        levels have the relative variance v beyond what chance explains, the share is Kish's ``1 / (1 + v)``.
        """
        pooled, row = self.long_ones.mean_periodogram("hann", _half_steps(self.longest)), 1 + TAPERS.index("hann")
        covariance, sums = fft.irfft(pooled / 2), np.zeros(3)
        for batch in self.batches:
            count, freqs = batch.shape[1], _half_steps(batch.shape[1])
            inflation = _inflations(count)[row]
            is_used = ~exclusion.within(freqs, bands, exclusion.MAIN_LOBE * inflation / count)
            if is_used.any():
                usual = _expected(covariance[:count])[row] if 2 * count < self.longest else _interpolated(freqs, pooled)
                levels = np.mean((_tapered(batch, "hann") / np.maximum(usual, TINY))[:, is_used], axis=1)
                by_chance = 2 * inflation / is_used.sum()
                sums += count * np.array([len(levels), levels.sum(), levels @ levels / (1 + by_chance)])
        return float(min(sums[1] ** 2 / (sums[0] * sums[2]), 1)) if sums[2] else 1.0

    def average(self, bands: Floats, tones: Iterable[float] = (), may_taper: bool = True) -> Average:
        """Average the blended periodograms.

        A trial takes no part where its main lobe reaches one of the ``bands``, or near the frequencies of any ``tones``
        that were subtracted, which took the noise there with them. If ``may_taper`` is false, leakage is ignored.
        """
        reference = self.long_ones.mean_periodogram(TAPERS[-1], _half_steps(self.longest))
        covariance, holes = fft.irfft(reference / 2), np.repeat(list(tones), 2).reshape(-1, 2)
        blends, powers = [], []
        for batch in self.batches:
            count, is_short = batch.shape[1], 2 * batch.shape[1] < self.longest
            reflected = _by_step(fft.dct(batch, norm="ortho") ** 2)
            observed = np.array([each.mean(axis=0) for each in (reflected, *(_tapered(batch, w) for w in TAPERS))])
            level = self._local_level(reference, count) if is_short else _interpolated(_half_steps(count), reference)
            expected, smoothing = _expected(covariance[:count]), _SMOOTHING * np.sqrt(count / self.long_ones.samples)
            weights = _weights(observed, expected, level, smoothing, may_taper)
            # Beside long trials, short ones would only spoil the average wherever blur or leakage doubles their power.
            excess = np.clip(np.sum(weights * expected, axis=0) / (level + TINY) - 1, 0, 1e12) * is_short
            blends.append(_BatchBlend(len(batch), count, weights, 1 / (1 + excess**4), bands, holes))
            powers.append(observed)
        return Average(self, blends, powers, self.effective_share(bands))

    def _local_level(self, reference: Floats, length: int) -> Floats:
        """Return the level of ``reference`` within a Fourier step of each half step of a trial of this ``length``.

        It is a geometric mean of local means. An arithmetic mean would be as blurred as that trial is.
        """
        smoothed = gaussian_filter1d(reference, _SMOOTHING * np.sqrt(self.longest / self.long_ones.samples))
        logs = uniform_filter1d(np.log(smoothed + TINY), 2 * round(2 * self.longest / length) + 1, mode="mirror")
        return np.exp(_interpolated(_half_steps(length), logs))


@dataclass(frozen=True, eq=False)
class _BatchBlend:
    """How ``count`` trials of one ``length`` enter the average."""

    count: int
    length: int
    weights: Floats  # Each of the four periodograms has a row of weights, at the half steps.
    trust: Floats  # This factor, from 0 to 1 at each half step, lowers the weight of trials that are too short there.
    bands: Floats
    holes: Floats  # Each row holds the frequency of a subtracted tone, twice.

    def information(self, freqs: Floats) -> tuple[Floats, Mask]:
        """Return the number of independent ordinates per unit of frequency, and where they may be used."""
        inflation, steps = _interpolated(freqs, _inflations(self.length) @ self.weights), freqs * self.length
        # The mean distorts the lowest ordinates, and those at Nyquist have half the degrees of freedom.
        is_used = np.minimum(steps, self.length / 2 - steps) > np.maximum(SMEARED * inflation, 1) - 1e-6
        is_used &= ~exclusion.within(freqs, self.bands, exclusion.MAIN_LOBE * inflation / self.length)
        is_used &= ~exclusion.within(freqs, self.holes, (1 + inflation / 2) / self.length)
        return self.count * self.length / inflation * _interpolated(freqs, self.trust), is_used


@dataclass(frozen=True, eq=False)
class Average:
    """The average of the blended periodograms. Every array follows `Trials.freqs`."""

    trials: Trials
    blends: list[_BatchBlend]
    observed: list[Floats]  # Each batch has the means of its four periodograms, at its half steps.
    effective_share: float  # See `Trials.effective_share`.

    @cached_property
    def power(self) -> Floats:
        return self._blended(self.observed)

    @cached_property
    def shapes(self) -> Floats:
        """The gamma shapes, reduced for correlation. They are zero where no trial may be used."""
        total = sum(np.multiply(*blend.information(self.trials.freqs)) for blend in self.blends)
        return np.asarray(total) * self.effective_share / self.trials.longest

    @cached_property
    def inflation(self) -> Floats:
        """The mean over the trials of their ordinates per independent one. It tells how far a line spreads."""
        return self._mean(_inflations(b.length) @ b.weights * self.trials.longest / b.length for b in self.blends)

    @cached_property
    def dof(self) -> Floats:
        """The degrees of freedom of each ordinate taken alone, or zero where no trial may be used.

        By Satterthwaite's approximation they are ``2 sum(w)^2 / sum(w^2)``, where w is each trial's weight. That is far
        less than twice the number of trials if a few long ones have much of the weight.
        """
        sums = np.zeros((2, len(self.trials.freqs)))
        for blend in self.blends:
            weight = np.multiply(*blend.information(self.trials.freqs))
            sums += [weight, weight**2 / blend.count]
        return 2 * self.effective_share * sums[0] ** 2 / np.maximum(sums[1], TINY)

    @cached_property
    def weights(self) -> Floats:
        """The weight of each of the four periodograms, in a row of its own."""
        return np.array([self._mean(blend.weights[row] for blend in self.blends) for row in range(1 + len(TAPERS))])

    def blur(self, log_spectrum: Callable[[Floats], Floats], x: Floats) -> Floats:
        """Return a root of the mean squared error that blur gives the log spectrum, with a row for each ``x``.

        The first column is the log of the ratio of a deblurred spectrum to the fitted one. The second is its change
        over half a Fourier step, since the places where it passes through zero are known no better than that.

        ``log_spectrum`` is the fit, on an axis that has Nyquist at 1. The deblurred spectrum is one whose expected
        average is nearer to the fit. It is found by Gold's iteration, which multiplies a spectrum by the ratio of the
        fit to that expectation. The trials do not show what lies below their first ordinate, so the iteration starts
        from a spectrum that goes on there as it did above.
        """
        grid = np.linspace(0, 1, _POINTS_PER_STEP * self.trials.longest // 2 + 1)
        is_used = self.shapes > 0
        nodes, fitted, first = 2 * self.trials.freqs[is_used], log_spectrum(grid), 2 * self.trials.freqs[is_used][0]
        below = exclusion.continuation(log_spectrum, grid.clip(first / _POINTS_PER_STEP, first), first, 0.0)
        change, limit = below, exclusion.LARGEST_LOG_ERROR
        for _ in range(_DEBLURRING_ROUNDS):
            covariance = fft.irfft(np.exp(fitted + change.clip(-limit, limit)) / 2)
            expected = self._blended(_expected(covariance[: blend.length]) for blend in self.blends)[is_used]
            change = change + np.interp(grid, nodes, log_spectrum(nodes) - np.log(np.maximum(expected, TINY)))
        half_step = 1 / self.trials.typical_length
        before, at, after = (np.interp(x + side * half_step, grid, change.clip(-limit, limit)) for side in (-1, 0, 1))
        return np.column_stack([at, (after - before) / 2])

    def _blended(self, periodograms: Iterable[Floats]) -> Floats:
        pairs = zip(self.blends, periodograms, strict=True)
        return self._mean(np.sum(blend.weights * rows, axis=0) for blend, rows in pairs)

    def _mean(self, by_batch: Iterable[Floats]) -> Floats:
        """Average values at each batch's half steps. Where no batch may be used, all are, for the sake of the plot."""
        freqs = self.trials.freqs
        sums = np.zeros((2, 2, len(freqs)))
        for blend, values in zip(self.blends, by_batch, strict=True):
            information, is_used = blend.information(freqs)
            terms = np.array([information * _interpolated(freqs, values), information])
            sums += [terms * is_used, terms]
        total, weight = np.where(sums[0, 1] > 0, *sums)
        return total / weight


def _weights(observed: Floats, expected: Floats, reference: Floats, smoothing: float, may_taper: bool) -> Floats:
    """Return the weights of a batch's four ``observed`` periodograms, by how much each would leak.

    The true spectrum is taken to be ``reference``, which gives them the ``expected`` values. Leakage is only what a
    heavier taper would remove. On the flank of a peak every periodogram is too high, and the heavier ones more so.
    """
    expected, observed, reference = (
        gaussian_filter1d(each, smoothing, mode="mirror") for each in (expected, observed, reference)
    )
    shares = np.ones(expected.shape)
    for row in range(len(TAPERS) if may_taper else 0):
        level = np.maximum(reference, expected[row + 1 :].min(axis=0))
        shares[row] = share_by_leakage(expected[row] - level, level, observed[row])
    shares[1:] *= np.cumprod(1 - shares[:-1], axis=0)
    return shares


def _expected(covariance: Floats) -> Floats:
    """Return the expectations of the four periodograms of a trial with this autocovariance, at its half steps.

    With X the transform of the tapered trial, H that of the taper and m the trial's mean, the periodogram is in
    proportion to ``|X - m H|^2``. Its expectation is ``E|X|^2 - 2 Re(cov(X, m) conj(H)) + var(m) |H|^2``.
    """
    count, sums = len(covariance), np.cumsum(covariance)
    with_mean = (sums + sums[::-1] - covariance[0]) / count  # This is each sample's covariance with the mean.
    rows = [_by_step(expected_cosine_squares(covariance))]
    for window in TAPERS:
        taper = window_of(window, count, True)
        kernel, cross = fft.rfft([taper, taper * with_mean], 2 * count)
        products = covariance * fft.irfft(np.abs(kernel) ** 2)[:count]
        squares = 2 * fft.rfft(products, 2 * count).real - products[0]
        squares += with_mean.mean() * np.abs(kernel) ** 2 - 2 * (cross * kernel.conj()).real
        rows.append(2 * squares / (taper @ taper))
    return np.array(rows)


def _by_step(squares: Floats) -> Floats:
    """Return the reflected periodogram at the half steps: each squared cosine coefficient, and half of each neighbour.

    The first coefficient is the mean, which was removed.
    """
    inner = convolve1d(squares[..., 1:], [0.5, 1, 0.5], mode="nearest")
    return np.concatenate([0 * inner[..., :1], inner, inner[..., -1:]], axis=-1)


def _tapered(batch: Floats, window: object) -> Floats:
    """Return each trial's periodogram under a taper, at the half steps."""
    taper = window_of(window, batch.shape[1], True)
    return 2 * np.abs(fft.rfft(batch * taper, 2 * len(taper))) ** 2 / (taper @ taper)


@lru_cache(1024)
def _inflations(length: int) -> Floats:
    """Return the Fourier steps per independent ordinate, for each of the four periodograms."""
    tapers = [np.ones(length), *(window_of(window, length, True) for window in TAPERS)]
    return np.array([length * np.sum(taper**4) / np.sum(taper**2) ** 2 for taper in tapers])


def _half_steps(length: int) -> Floats:
    return np.arange(length + 1) / (2 * length)


def _interpolated(freqs: Floats, at_half_steps: Floats) -> Floats:
    return np.interp(freqs, _half_steps(len(at_half_steps) - 1), at_half_steps)
