"""The search for spectral lines in a batch of trials, by fitting sinusoids and subtracting them.

A *tone* is the sinusoid ``Re(amplitude * exp(2 pi i f t))``. It has one frequency, and a complex amplitude of its own
in each trial. Its *place* is its frequency as a fractional index into `ordinates`. Tones are added at the significant
peaks of the mean periodogram of what is left, and all are then fitted together, by least squares with the taper as the
weights.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ..._splines.arrays import TINY, Floats, Mask
from ..series.batches import Batch
from ..whittle import floored
from .detection import MOST_LINES, LineTest, ordinates_at

# The search makes at most this many passes. The leakage of a strong line can hide a weaker one until it is subtracted.
_PASSES = 12
# At most this many tones are added close to another. With more, a resonance would pass for a cluster of tones.
_MOST_COMPANIONS = 3
# Two tones can be told apart if they are at least this many Fourier steps apart.
_CLOSEST = 0.8
# Two tones can hide each other if they are within this many Fourier steps.
_CLOSE = 5
# At most this many clusters are tried in one series, since each costs several fits.
_MOST_CLUSTERS = 12
# A tone must complete this many cycles in the record. Anything slower counts as a trend.
_FEWEST_CYCLES = 1.5
# In several trials a peak is judged at these distances, in Fourier steps: at its shoulders, and then beyond them.
_BESIDE = np.outer([-1, 1], [2, 4, 5, 6])
# Under Hann's taper, a Gaussian peak whose standard deviation is one step has this share of its height at the
# shoulders.
_SHOULDER_SHARE = 0.22
# The test against such a peak has this significance level.
_SHOULDER_LEVEL = 0.01


def find_tones(batch: Batch, test: LineTest) -> tuple[Floats, Floats, Floats]:
    """Return the lines as rows of frequency and power, the background at each, and the trials without them."""
    # A line at Nyquist is a multiple of +1, -1, +1, ..., and has no phase to fit, so it is tested on its own.
    alternating = (-1.0) ** np.arange(batch.length) * batch.intact
    amplitudes = batch.by_trial(batch.taper * alternating * batch.values) / batch.by_trial(batch.taper)
    without = replace(batch, values=batch.values - amplitudes * alternating)
    is_at_nyquist = test.is_at_nyquist(4 * _heights(batch, amplitudes)[0], ordinates(without))

    search = _Search(without if is_at_nyquist else batch, test)
    for _ in range(_PASSES):
        if not search.add_peaks():
            break
    if batch.count == 1:
        search.add_slow_tone()
    places, of_tones, rest = search.tones
    backgrounds = search.background(places)
    # Each tone's power, |amplitude|^2 / 2, is reduced by the share of its peak that was noise.
    powers = _mean_squares(batch, of_tones) / 2 * (1 - np.minimum(backgrounds / _heights(batch, of_tones), 1))
    rows = np.column_stack([_cycles(batch, places) / batch.length, powers, backgrounds])[np.argsort(places)]
    if is_at_nyquist:
        rows = np.vstack([rows, [0.5, _mean_squares(batch, amplitudes)[0], 0]])
    return rows[:, :2], rows[:, 2], rest


def ordinates(batch: Batch) -> Floats:
    """Return the mean periodogram without the ordinates near zero frequency and Nyquist."""
    return batch.periodogram(batch.length)[batch.first : (batch.length + 1) // 2 - batch.first + 1]


def _cycles(batch: Batch, places: Floats) -> Floats:
    """Convert places to the number of cycles in the batch's length."""
    return places + batch.first


def _heights(batch: Batch, amplitudes: np.ndarray) -> Floats:
    """Return the heights of the peaks that tones with these amplitudes make in the mean periodogram."""
    return np.sum(np.abs(amplitudes * batch.by_trial(batch.taper)) ** 2, axis=0) / (2 * batch.energies.sum())


def _mean_squares(batch: Batch, amplitudes: np.ndarray) -> Floats:
    """Return the mean over the trials of each tone's squared amplitude, weighted by their lengths."""
    return np.average(np.abs(amplitudes) ** 2, axis=0, weights=batch.by_trial(batch.intact)[:, 0])


class _Tones(NamedTuple):
    """Sinusoids that were fitted to a batch."""

    places: Floats
    amplitudes: np.ndarray  # There is a row for each trial and a column for each tone.
    rest: Floats  # The rest is the trials minus the tones, detrended.


class _Search:
    """The state of the search for tones.

    `tones` holds those accepted so far, `residual` the ordinates of the trials without them, and `tested` marks the
    ordinates near peaks that have been tried.
    """

    def __init__(self, batch: Batch, test: LineTest) -> None:
        self.batch = batch
        self.test = test
        self.tones = _Tones(np.zeros(0), np.zeros((batch.count, 0), complex), batch.values)
        self.residual = floored(ordinates(batch))
        self.tested = np.zeros(len(self.residual), bool)
        self.clusters_left = _MOST_CLUSTERS if batch.count == 1 else 0  # Averaging makes any resonance stand out.

    def background(self, places: Floats) -> Floats:
        """Return the mean of the residual ordinates on both sides of each place, outside its hole."""
        steps = np.outer([-1, 1], 2 + np.arange(self.test.reach)).ravel()
        return np.array([ordinates_at(self.residual, round(place) + steps).mean() for place in places])

    def add_peaks(self) -> bool:
        """Fit a tone at each untested significant peak, and keep the narrow ones. Return whether any peak was tried."""
        peaks = self.test.find(self.residual, self.tested)[0][: MOST_LINES - len(self.tones.places)]
        if not len(peaks):
            return False
        peaks = peaks[self.residual[peaks] >= self._sidelobe * self.residual[peaks].max()]
        for peak in peaks:
            self.tested[max(peak - self.test.guard, 0) : peak + self.test.guard + 1] = True
        known = len(self.tones.places)
        tones, residual = self._with_tones(peaks)
        kept = np.array([self._is_tone(*each, residual) for each in zip(peaks, tones.places[known:], strict=True)])
        self.tones, self.residual = tones, residual
        self._keep_only(np.append(np.ones(known, bool), kept))
        for peak, is_kept in sorted(zip(peaks, kept, strict=True), key=lambda each: -self.residual[each[0]]):
            self._add_cluster(peak, is_kept)
        return True

    @cached_property
    def _sidelobe(self) -> float:
        """Twice the height of the highest sidelobe that long gaps give a line, relative to its peak, and at most 1.

        Such sidelobes look like lines, but vanish when the line is subtracted. A peak that is low enough to be one
        therefore waits for the next pass.
        """
        if self.batch.count > 1 or not self.batch.has_gaps:
            return 0.0
        # The spectral window has 4 points to a Fourier step, and its sidelobes are taken to start 3 steps out.
        kernel = np.abs(fft.rfft(self.batch.taper.ravel(), 4 * self.batch.length)) ** 2
        return min(2 * float(kernel[4 * 3 :].max() / kernel[0]), 1.0)

    def _is_tone(self, peak: int, place: float, residual: Floats) -> bool:
        """Whether the ``residual`` ordinates, once a tone at ``place`` is subtracted, lack the flanks of a resonance.

        Averaging makes even a low peak significant, long before its shoulders are. So in several trials the shoulders
        must be significantly lower than those of the narrowest peak that the trials resolve.
        """
        height = self.residual[peak]
        if abs(place - peak) > self.test.guard:
            return False
        if self.batch.count == 1:
            return self.test.is_narrow(height, residual, peak, 1)
        step = self.batch.length / self.batch.by_trial(self.batch.intact).mean()
        beside = np.interp(place + step * _BESIDE, np.arange(len(residual)), residual)
        level = np.sqrt(beside[:, 1:].mean(axis=1).prod())
        ratio = beside[:, 0].mean() / (level + _SHOULDER_SHARE * (height - level))
        is_narrower = special.fdtr(2 * self.test.dof, 4 * self.test.dof, ratio) < _SHOULDER_LEVEL
        return bool(is_narrower) and self.test.is_alone(height, residual, peak)

    def _keep_only(self, kept: Mask) -> None:
        """Drop the tones that are not ``kept``, and fit the others again."""
        if not kept.all():
            self.tones = _fit(self.batch, self.tones.places[kept], self.tones.amplitudes[:, kept])
            self.residual = ordinates(replace(self.batch, values=self.tones.rest))

    def add_slow_tone(self) -> None:
        """Look for one tone of only a few cycles, which `LineTest.find` cannot test.

        Such a tone has no neighbours below it. Its background is extrapolated from the ordinates above it, by a power
        law that is level or rises towards zero frequency.
        """
        count = self.test.guard + 3
        peak = int(self.residual[:count].argmax())
        above = np.arange(count, count + 2 * self.test.reach)
        if above[-1] >= len(self.residual) or np.any(np.abs(self.tones.places - peak) < 1):
            return
        if not self.test.stands_out(self.residual[peak] / self.residual[above].mean(), len(above), len(self.residual)):
            return
        tones, residual = self._with_tones(np.array([peak]))
        cycles = _cycles(self.batch, np.append(tones.places[-1], above))
        if not _FEWEST_CYCLES <= cycles[0] < cycles[1]:
            return
        slope = min(np.polyfit(np.log(cycles[1:]), np.log(residual[above] + TINY), 1)[0], 0)
        level = max(np.mean(residual[above] * (cycles[0] / cycles[1:]) ** slope), residual[:count].mean())
        # The extrapolated level counts as a mean of only a few ordinates, which makes the test strict.
        if self.test.stands_out(_heights(self.batch, tones.amplitudes)[-1] / level, _MOST_COMPANIONS, len(residual)):
            self.tones, self.residual = tones, residual

    def _add_cluster(self, peak: int, is_kept: bool) -> None:
        """Try further tones near ``peak``, where ``is_kept`` says whether a tone was accepted at the peak itself.

        Close tones hide each other from the test. They are therefore fitted together, and each new one is kept only if
        it stands far above the residual that they leave together.
        """
        reach = _CLOSE
        test = self.test
        around = np.arange(max(peak - reach, 0), min(peak + reach + 1, len(self.residual)))
        beyond = ordinates_at(self.residual, peak + np.outer([-1, 1], reach + 1 + np.arange(test.reach)).ravel())
        if not self.clusters_left or not len(beyond):
            return
        # The median of an exponential variable is log(2) times its mean.
        level = np.median(beyond) / np.log(2)
        if not test.stands_out(self.residual[around].max() / level, len(beyond), len(self.residual)):
            return
        self.clusters_left -= 1
        before = (self.tones, self.residual)
        known = len(self.tones.places)
        for _ in range(_MOST_COMPANIONS + (not is_kept)):
            is_free = np.abs(around[:, None] - self.tones.places).min(axis=1, initial=np.inf) >= _CLOSEST
            if not is_free.any() or len(self.tones.places) >= MOST_LINES:
                break
            tones, residual = self._with_tones(around[is_free][[self.residual[around[is_free]].argmax()]])
            if np.diff(np.sort(tones.places)).min(initial=np.inf) < _CLOSEST:
                break
            self.tones, self.residual = tones, residual
        # The fit has removed the largest ordinates, so those that are left understate the level, and are doubled.
        level = 2 * ordinates_at(self.residual, peak + np.arange(-reach - test.guard, reach + test.guard + 1)).mean()
        ratios = _heights(self.batch, self.tones.amplitudes[:, known:]) / level
        cycles = _cycles(self.batch, self.tones.places[known:])
        # A wandering level would pass for a cluster of slow tones, so slow tones are rejected.
        ratios[cycles < _CLOSE] = 0
        kept = np.array(
            [True] * known + [test.stands_out(each, _MOST_COMPANIONS, len(self.residual)) for each in ratios]
        )
        if kept.sum() == known:
            self.tones, self.residual = before
        else:
            self._keep_only(kept)

    def _with_tones(self, places: np.ndarray) -> tuple[_Tones, Floats]:
        """Return the fit with further tones at ``places``, and its residual ordinates. The search is not changed."""
        tones = _fit(self.batch, np.append(self.tones.places, places), self.tones.amplitudes)
        return tones, ordinates(replace(self.batch, values=tones.rest))


def without_tones(values: Floats, frequencies: Floats) -> Floats:
    """Subtract from a series the sinusoids that fit it best near these frequencies, in cycles per sample."""
    batch = Batch(values[None], np.ones(len(values), bool), np.ones(len(values)), "").under("hann", is_symmetric=False)
    cycles = frequencies[frequencies < 0.5] * len(values)
    return _fit(batch, cycles[cycles >= _FEWEST_CYCLES] - batch.first, np.zeros((1, 0), complex)).rest[0]


def _fit(batch: Batch, places: Floats, known: np.ndarray) -> _Tones:
    """Fit tones near ``places`` by Gauss-Newton steps that ignore the coupling between different tones.

    The first tones start from the ``known`` amplitudes. Each of the others starts from the best of a fine scan of
    frequencies around its place.
    """
    taper = batch.taper
    sums = batch.by_trial(taper)
    # Time is measured from the tapers' centroid, which decouples a tone's frequency from its phase.
    time = np.arange(batch.length) - batch.by_trial(np.arange(batch.length) * taper).sum() / sums.sum()
    spreads = batch.by_trial(time**2 * taper)
    places = places.astype(float)
    amplitudes = np.pad(known, ((0, 0), (0, len(places) - known.shape[1])))

    def waves_at(places: Floats) -> _Waves:
        return _Waves(_cycles(batch, places) / batch.length, time)

    def remainder() -> Floats:
        return batch.detrend(batch.values - waves_at(places).synthesize(amplitudes))

    if len(places) > known.shape[1]:
        residual = taper * remainder()
        new = slice(known.shape[1], None)
        offsets = np.linspace(-0.5, 0.5, 5)
        scan = np.array([waves_at(places[new] + offset).analyze(residual) for offset in offsets])
        best = np.sum(np.abs(scan) ** 2, axis=1).argmax(axis=0)
        places[new] += offsets[best]
        amplitudes[:, new] = 2 * np.choose(best, scan) / sums
    for _ in range(30 if len(places) else 0):
        residual = taper * remainder()
        waves = waves_at(places)
        change = 2 * waves.analyze(residual) / sums
        amplitudes += change
        gradient = 2 * np.sum(waves.analyze(time * residual) * amplitudes.conj(), axis=0).imag
        shift = gradient / (np.sum(spreads * np.abs(amplitudes) ** 2, axis=0) + TINY) / (2 * np.pi)
        # The step in frequency is converted to Fourier steps, and limited to a quarter of one.
        shift = np.clip(shift * batch.length, -0.25, 0.25)
        places += shift
        if np.all(np.abs(change) + np.abs(shift * amplitudes) < 1e-3 * np.sqrt(batch.by_trial(residual**2)) / sums):
            break
    return _Tones(places, amplitudes, remainder())


class _Waves:
    """The complex exponentials ``exp(2 pi i f t)`` for several frequencies, at times one sample apart.

    Each is stored as a factor for the start of a block of time, times a factor within the block. With about sqrt(n)
    blocks, sums over a long series then need only matrix products.
    """

    def __init__(self, frequencies: Floats, time: Floats) -> None:
        self.count = len(time)
        block = int(np.sqrt(len(time))) + 1
        self.within = np.exp(2j * np.pi * np.outer(np.arange(block), frequencies))
        self.between = np.exp(2j * np.pi * np.outer(time[::block], frequencies))

    def analyze(self, values: Floats) -> np.ndarray:
        """Return the sum over time of ``values * exp(-2 pi i f t)``, for each row of the values and each frequency."""
        blocks = np.pad(values, ((0, 0), (0, -self.count % len(self.within)))).reshape(-1, len(self.within))
        by_block = blocks @ self.within.real - 1j * (blocks @ self.within.imag)
        return np.sum(by_block.reshape(len(values), *self.between.shape) * self.between.conj(), axis=1)

    def synthesize(self, amplitudes: np.ndarray) -> Floats:
        """Return the real part of the sum over frequencies of ``amplitudes * exp(2 pi i f t)``, with a row for each."""
        scaled = self.between * amplitudes[:, None]
        blocks = scaled.real @ self.within.real.T - scaled.imag @ self.within.imag.T
        return blocks.reshape(len(amplitudes), -1)[:, : self.count]
