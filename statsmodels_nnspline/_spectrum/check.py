"""The check of a spectrum against the ordinates or the series as given.

It has two parts. The ratios of the ordinates to the curve are tested over windows of every length (see
`_estimation.check`). The power in each octave, and in a narrow band about each line, is compared with that of the curve
and its lines.

The check does not use the fit's taper, pooling, masks or degrees of freedom. For a series it has its own periodogram.
The noise comes from theory or from the ordinates alone, so a worse curve never gets a more lenient test. Bands that the
user excluded are not tested.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import signal
from scipy.ndimage import label, maximum_filter1d

from .._estimation.check import TOTALS_LEVEL, Check, GammaResiduals, Windows, failing_windows, stretches
from .._splines.arrays import TINY, Floats, Ints, Mask, slice_sums
from .._splines.space import SplineSpace
from .lines.masking import FEWEST_IN_SIDELOBE
from .ordinates.frequencies import cell_widths
from .ordinates.noise import TOLERATED_LEAKAGE, measure_noise
from .series.average import Average

# A taper spreads a line, or the mean, over this many independent ordinates on each side.
_MAIN_LOBE = 2.0
# The lowest octave holds at least this many ordinates.
_FEWEST_IN_OCTAVE = 8
# A band does not fail if its power is off by less than this factor, about 1 dB, however significant the error is.
_NEGLIGIBLE_RATIO = 1.25


@dataclass(frozen=True, eq=False)
class GivenOrdinates:
    """Ordinates at increasing frequencies on [0, 1], with their power in the units of the spline's coefficients."""

    freqs: Floats
    power: Floats
    dof: Floats
    origin: float  # Zero frequency lies at this point of the unit axis.
    inflation: Floats | None = None  # The ordinates per independent one are known only for a series or trials.
    is_excluded: Mask | np.bool_ = np.False_
    tolerated_leakage: float = TOLERATED_LEAKAGE

    @classmethod
    def of_trials(cls, average: Average, freqs: Floats, origin: float, unit: float) -> GivenOrdinates:
        """Take the ordinates from the ``average`` of the trials as given, whose frequencies on [0, 1] are ``freqs``.

        ``unit`` is the average's power that a coefficient of 1 stands for.
        """
        is_excluded = average.shapes == 0
        dof = 2 * np.where(is_excluded, 1, average.shapes * average.inflation)
        # Averaging lowers the noise but not the leakage, so less of that can be tolerated.
        tolerated = TOLERATED_LEAKAGE / np.sqrt(average.trials.samples / average.trials.typical_length)
        return cls(freqs, average.power / unit, dof, origin, average.inflation, is_excluded, tolerated)

    def check(self, space: SplineSpace, coef: Floats, lines: Floats) -> Check | None:
        """Test the spline and its lines against the ordinates. Return None if too few ordinates have any power.

        Each row of ``lines`` holds a line's frequency and its area on the unit axis. Failing bands are reported as
        misfits only if no window fails.
        """
        curve = np.maximum(space.evaluate(coef, self.freqs), 1e-12 * self.power + TINY)
        areas = self._line_areas(lines)
        is_inner = self._is_inner(1.0) & (self.power > 0) & ~self.is_excluded
        if is_inner.sum() < 3:
            return None
        dof, inflation = self._noise(is_inner)
        lobe = max(float(min(np.median(inflation), len(curve) / 16)), 1)
        is_inner &= self._is_inner(np.clip(inflation, 1, max(len(curve) / 16, 1)))
        if not is_inner.any():
            return Check(np.zeros((0, 5)))
        is_at_line = _main_lobes(areas, lobe)
        leakage = _leakage(areas, lobe)
        is_clear = is_inner & ~is_at_line & (leakage < self.tolerated_leakage * curve)
        shapes = dof / 2 / inflation

        # Beside a line, the mean of an ordinate is at least the curve, and at most the curve plus the line's leakage.
        # Leakage and noise may cancel in a null, so a dip there counts only if it is as long as a sidelobe.
        leakage = np.minimum(leakage, _leakage_shown(self.power, areas, lobe))
        is_beside = is_inner & ~is_clear
        misfits = np.vstack(
            [
                self._misfits(is_clear, curve, shapes, signs=(-1, 1)),
                self._misfits(is_beside, curve, shapes, signs=(-1,), shortest=FEWEST_IN_SIDELOBE),
                self._misfits(is_beside & ~is_at_line, curve + leakage, shapes, signs=(1,)),
            ]
        )
        if not len(misfits):
            kept = np.flatnonzero(is_inner)
            bands = self._failing_bands(kept, is_at_line, curve, shapes, areas, leakage)
            misfits = self._misfit_rows(bands, kept, curve + areas)
        return Check(misfits[np.argsort(misfits[:, 0])])

    def _noise(self, is_inner: Mask) -> tuple[Floats, Floats]:
        """Return the degrees of freedom and the inflation at each ordinate, measuring them unless they are known."""
        if self.inflation is not None:
            return self.dof, self.inflation
        noise = measure_noise(self.freqs[is_inner], self.power[is_inner], self.dof[is_inner])
        inflation = noise.scatter.inflation * np.maximum(noise.resolution / cell_widths(self.freqs), 1)
        # A measured dof is uncertain, so the test takes its lowest plausible value.
        dof = np.minimum(noise.dof, noise.scatter.least_dof or np.inf)
        return np.interp(self.freqs, self.freqs[is_inner], dof), inflation

    def _misfits(
        self, is_tested: Mask, expected: Floats, shapes: Floats, signs: tuple[int, ...], shortest: int = 1
    ) -> Floats:
        """Test windows of these ordinates, and return a row for each stretch that departs with one of the ``signs``."""
        kept = np.flatnonzero(is_tested)
        if not len(kept):
            return np.zeros((0, 5))
        ratios = np.maximum(self.power[kept] / expected[kept], 1e-12)
        found = failing_windows(GammaResiduals(self.freqs[kept], self.freqs[kept], shapes[kept] * ratios, shapes[kept]))
        found = found.take(np.isin(np.sign(found.excess), signs) & (found.stop - found.start >= shortest))
        return self._misfit_rows(stretches(found), kept, expected)

    def _is_inner(self, lobe: Floats | float) -> np.ndarray:
        """Mark the ordinates that are clear of both ends, given that ``lobe`` ordinates make one independent one.

        The ordinate at zero frequency either holds the mean or has lost it by detrending, and the last ordinate may be
        at Nyquist, where it is halved. A taper spreads both effects to their neighbours.
        """
        index = np.arange(len(self.freqs))
        from_zero = np.abs(self.freqs - self.origin) / cell_widths(self.freqs)
        return (from_zero > _MAIN_LOBE * lobe - 1.1) & (index[::-1] > lobe - 0.1)

    def _line_areas(self, lines: Floats) -> Floats:
        """Return the lines as a spectral density at the ordinates, with all of each line on its nearest ordinate."""
        count = len(self.freqs)
        nearest = np.interp(lines[:, 0], self.freqs, np.arange(count)).round().astype(int)
        return np.bincount(nearest, lines[:, 1], count) / cell_widths(self.freqs)

    def _failing_bands(
        self, kept: Ints, is_at_line: Mask, curve: Floats, shapes: Floats, areas: Floats, leakage: Floats
    ) -> Windows:
        """Return the bands of the ``kept`` ordinates whose summed power the curve and its lines cannot explain.

        The bands are the octaves, with a narrow band cut out for the main lobe of each line or run of close lines.
        A sum of ordinates is taken as a gamma variable with the same mean and variance (Satterthwaite's approximation).
        Its mean is at least the power of the curve and the lines in the band, and at most that plus the ``leakage``.
        The test uses the mean in that range which is nearest to the observed sum, with a Bonferroni correction for the
        number of bands. A band that lacks some of its ordinates may hold any part of its lines.
        """
        distance = np.abs(self.freqs[kept] - self.origin)
        lowest = np.sort(distance)[min(_FEWEST_IN_OCTAVE, len(kept)) - 1]
        # Octaves are counted down from the highest frequency, and the lowest octave takes in all that lies below it.
        octave = np.floor(np.log2(distance.max() / distance) + 1e-6).clip(0, int(np.log2(distance.max() / lowest)))
        lobes = label(is_at_line)[0]  # The ordinates of each run of main lobes share a number from 1 up.
        start = np.flatnonzero(np.diff(np.where(is_at_line[kept], -lobes[kept], octave), prepend=np.inf))
        stop = np.append(start[1:], len(kept))

        widths = cell_widths(self.freqs)
        observed, smooth, leaked, variance = (
            np.add.reduceat((widths * each)[kept], start)
            for each in (self.power, curve, leakage, widths * curve * (curve + 2 * areas) / shapes)
        )
        lobe_of_band = lobes[kept[start]]
        of_lines = np.bincount(lobes, widths * areas)[lobe_of_band]
        least = smooth + of_lines * (np.bincount(lobes)[lobe_of_band] == stop - start)
        most = smooth + of_lines + leaked
        expected = np.clip(observed, least, most)
        shape = np.maximum(least**2 / (variance + TINY), 0.5)
        ratio = observed / expected
        sums = GammaResiduals(start, stop, shape * ratio, shape)
        p_value = 2 * len(start) * sums.tail(sums.seen, sums.size, start, stop)
        fails = (p_value < TOTALS_LEVEL) & (np.abs(np.log(ratio)) > np.log(_NEGLIGIBLE_RATIO))
        return Windows(start, stop, sums.excess(sums.seen, sums.size), p_value).take(fails)

    def _misfit_rows(self, found: Windows, kept: np.ndarray, fitted: Floats) -> Floats:
        """Return a row for each window: its two ends, the mean observed and fitted power, and its p-value."""
        start = found.start
        stop = found.stop
        freqs = self.freqs[kept]
        means = [slice_sums(each[kept], start, stop) / (stop - start) for each in (self.power, fitted)]
        return np.column_stack([freqs[start], freqs[stop - 1], *means, found.p_value])


def _main_lobes(areas: Floats, lobe: float) -> Mask:
    """Mark the ordinates that may lie in a line's main lobe. ``lobe`` ordinates make one independent one."""
    return maximum_filter1d(areas > 0, 2 * int(np.ceil(_MAIN_LOBE * lobe)) + 1)


def _leakage_shown(power: Floats, areas: Floats, lobe: float) -> Floats:
    """Return the most leakage that the ordinates allow, given that it falls from each line towards the next."""
    places = np.flatnonzero(areas)
    shown = np.zeros(len(power))
    for start, stop in pairwise([*places, len(power)]):
        shown[start:stop] = _falling_envelope(power[start:stop], lobe)
    for start, stop in pairwise([0, *(places + 1)]):
        shown[start:stop] = np.maximum(shown[start:stop], _falling_envelope(power[start:stop][::-1], lobe)[::-1])
    return shown


def _falling_envelope(outwards: Floats, lobe: float) -> Floats:
    """Return the highest that leakage can be at each of the ordinates ``outwards``, which start at a line's peak.

    Leakage falls with distance, apart from the nulls between its sidelobes. So it is nowhere higher than the ordinates
    were at their lowest on the way out, once a running maximum has bridged the nulls.
    """
    window = max(round(lobe), FEWEST_IN_SIDELOBE)
    return np.minimum.accumulate(maximum_filter1d(outwards, window, origin=(window - 1) // 2, mode="nearest"))


def _leakage(areas: Floats, lobe: float) -> Floats:
    """Return the most that the lines could add to each ordinate beyond their main lobes.

    Without a taper, a line leaks ``1 / (pi d)^2`` of its peak to a distance of d independent ordinates, each of which
    is ``lobe`` ordinates wide. A taper leaks less than that, but only beyond a wider main lobe.
    """
    if not areas.any():
        return areas
    distance = np.abs(np.arange(1 - len(areas), len(areas))) / lobe
    kernel = (distance > _MAIN_LOBE) / (np.pi * np.maximum(distance - 1, 1)) ** 2 / lobe
    return np.abs(signal.fftconvolve(areas, kernel, "same"))
