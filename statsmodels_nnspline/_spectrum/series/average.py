"""The average periodogram of the trials, and the bias that their finite length gives it.

The blend of each length is interpolated to the Fourier frequencies of the longest trial, and the blends are averaged
with weights in proportion to their information.

Averaging removes noise, but not bias: the expected periodogram of n samples is the spectrum blurred over about 1 / n,
however many trials there are. `Average.blur` estimates that bias, for the intervals.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft

from ..._splines.arrays import TINY, Floats
from .. import exclusion
from .batches import SMEARED
from .trials import Trials, at

# A subtracted sinusoid takes the noise with it for this many independent ordinates on each side. In several trials its
# drift is subtracted too, which doubles that.
HOLE = 0.7
# The fitted spectrum is sampled at this many points to a Fourier step of the longest trial, to find its blur.
_POINTS_PER_STEP = 4
# The blur is undone by this many iterations. One alone would understate it, since the fit is itself blurred.
_DEBLURRING_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Average:
    """The average of the blended periodograms. Every array follows `Trials.freqs`.

    A trial takes no part where its main lobe reaches one of the excluded `bands`, or in the hole that one of the
    subtracted `tones` has left.
    """

    trials: Trials
    bands: Floats
    tones: Floats = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def power(self) -> Floats:
        """The one-sided power. In a single series, the first Fourier frequency gets all of the slowest cosine.

        That keeps the series' variance exactly. In an average, the bias that it gives would exceed the noise.
        """
        power = self._blended(blend.periodograms.observed for blend in self.trials.blends)
        if self.trials.count == 1:
            power[1] += self.weights[0, 1] * self.trials.blends[0].periodograms.cosine_squares[1] / 2
        return power

    @cached_property
    def shapes(self) -> Floats:
        """The gamma shapes, reduced for correlation. They are zero where no trial may be used."""
        return self._usable_information.sum(axis=0) * self._effective_share / self.trials.longest

    @cached_property
    def inflation(self) -> Floats:
        """The mean over the trials of their ordinates per independent one. It tells how far a line spreads."""
        return self._mean(
            blend.periodograms.inflations @ blend.weights * self.trials.longest / blend.periodograms.batch.length
            for blend in self.trials.blends
        )

    @cached_property
    def dof(self) -> Floats:
        """The degrees of freedom of each ordinate taken alone, or zero where no trial may be used.

        By Satterthwaite's approximation they are ``2 sum(w)^2 / sum(w^2)``, where w is each trial's weight. That is far
        less than twice the number of trials if a few long ones have much of the weight.
        """
        by_batch = self._usable_information
        squares = np.array([1 / batch.count for batch in self.trials.batches]) @ by_batch**2
        return 2 * self._effective_share * by_batch.sum(axis=0) ** 2 / np.maximum(squares, TINY)

    @cached_property
    def weights(self) -> Floats:
        """The weight of each of the periodograms in the blends, in a row of its own."""
        return np.array(
            [self._mean(rows) for rows in zip(*(blend.weights for blend in self.trials.blends), strict=True)]
        )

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
        nodes = 2 * self.trials.freqs[is_used]
        fitted = log_spectrum(grid)
        first = 2 * self.trials.freqs[is_used][0]
        below = exclusion.continuation(log_spectrum, grid.clip(first / _POINTS_PER_STEP, first), first, 0.0)
        change = below
        limit = exclusion.LARGEST_LOG_ERROR
        for _ in range(_DEBLURRING_ROUNDS):
            covariance = fft.irfft(np.exp(fitted + change.clip(-limit, limit)) / 2)
            expected = self._blended(blend.periodograms.expected(covariance) for blend in self.trials.blends)[is_used]
            change = change + np.interp(grid, nodes, log_spectrum(nodes) - np.log(np.maximum(expected, TINY)))
        half_step = 1 / self.trials.typical_length
        before, at, after = (np.interp(x + side * half_step, grid, change.clip(-limit, limit)) for side in (-1, 0, 1))
        return np.column_stack([at, (after - before) / 2])

    @cached_property
    def _effective_share(self) -> float:
        return self.trials.effective_share(self.bands)

    @cached_property
    def _information(self) -> tuple[Floats, Floats]:
        """A row for each batch with its independent ordinates per unit of frequency, and a mask of where it is used."""
        freqs = self.trials.freqs
        holes = np.column_stack([self.tones, self.tones])
        hole = HOLE * min(self.trials.count, 2)
        information = []
        masks = []
        for periodograms, weights, trust in self.trials.blends:
            batch = periodograms.batch
            resolution = at(freqs, periodograms.inflations @ weights) / batch.length
            # The mean distorts the lowest ordinates, and those at Nyquist have half the degrees of freedom.
            is_used = np.minimum(freqs, 0.5 - freqs) > np.maximum(SMEARED * resolution, 1 / batch.length) * (1 - 1e-6)
            is_used &= ~exclusion.within(freqs, self.bands, exclusion.MAIN_LOBE * resolution)
            masks.append(is_used & ~exclusion.within(freqs, holes, hole * resolution))
            information.append(batch.count * batch.observed / resolution * at(freqs, trust))
        return np.array(information), np.array(masks)

    @cached_property
    def _usable_information(self) -> Floats:
        return np.multiply(*self._information)

    def _blended(self, by_batch: Iterable[Floats]) -> Floats:
        pairs = zip(self.trials.blends, by_batch, strict=True)
        return self._mean(np.sum(blend.weights * rows, axis=0) for blend, rows in pairs)

    def _mean(self, by_batch: Iterable[Floats]) -> Floats:
        """Average values at each batch's half steps. Where no batch may be used, all are, for the sake of the plot."""
        information, is_used = self._information
        weights = np.where(is_used.any(axis=0), self._usable_information, information)
        return np.average([at(self.trials.freqs, values) for values in by_batch], axis=0, weights=weights)
