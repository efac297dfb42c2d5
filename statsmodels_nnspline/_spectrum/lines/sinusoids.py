"""Removal of spectral lines from a series, by fitting sinusoids and subtracting them.

A *tone* is the sinusoid ``Re(amplitude * exp(2 pi i f t))``, with a complex amplitude. Its *place* is its frequency as
a fractional index into `TaperedSeries.ordinates`. Tones are added at the significant peaks of the periodogram of what
is left, and all are then fitted together, by least squares with the taper as the weights.
"""

from __future__ import annotations

from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy import signal

from ..._splines.arrays import TINY, Floats
from ..tapers import TaperedSeries
from .detection import MOST_LINES, Line, LineTest, Separated, ordinates_at

# A fitted sinusoid also removes the noise within this many Fourier steps on each side, which leaves a hole there.
_HOLE = 0.7
# The search makes at most this many passes. The leakage of a strong line can hide a weaker one until it is subtracted.
_PASSES = 12
# At most this many tones are added close to another. With more, a resonance would pass for a cluster of tones.
_MOST_COMPANIONS = 3
# Two tones can be told apart if they are at least this many Fourier steps apart.
_CLOSEST = 0.8
# Two tones can hide each other if they are within this many Fourier steps.
_CLOSE = 5.0
# At most this many clusters are tried in one series, since each costs several fits.
_MOST_CLUSTERS = 12
# A tone must complete this many cycles in the record. Anything slower counts as a trend.
_FEWEST_CYCLES = 1.5


def subtract_lines(series: TaperedSeries, power: Floats, test: LineTest) -> tuple[Separated, Floats]:
    """Find and subtract the lines of a series whose ordinates are ``power``. Also return the series without them."""
    search = _Search(series, power, test)
    for _ in range(_PASSES):
        if not search.add_peaks():
            break
    search.add_slow_tone()
    weights, padding = np.ones(len(power)), search.padding
    # The ordinates in each tone's hole have lost their noise, so they get no weight.
    for place in search.tones.places:
        weights[max(int(np.ceil(place - _HOLE * padding)), 0) : max(int(place + _HOLE * padding) + 1, 0)] = 0
    places, amplitudes, rest = search.tones
    heights = search.heights(amplitudes)
    # Each tone's power, |amplitude|^2 / 2, is reduced by the share of its peak that was noise.
    noise_share = np.minimum(search.background(places) / heights, 1)
    areas = np.abs(amplitudes) ** 2 / 2 * (1 - noise_share) * series.length
    return Separated(search.residual, weights, list(map(Line, places.tolist(), areas.tolist()))), rest


class _Tones(NamedTuple):
    """Sinusoids that were fitted to a series."""

    places: Floats
    amplitudes: np.ndarray
    rest: Floats  # The rest is the series minus the tones, detrended.


class _Search:
    """The state of the search for tones.

    `tones` holds those accepted so far, `residual` the ordinates of the series without them, and `tested` marks the
    ordinates near peaks that have been tried. There are `padding` ordinates to a Fourier step.
    """

    def __init__(self, series: TaperedSeries, power: Floats, test: LineTest) -> None:
        self.series, self.test, self.padding = series, test, series.length / len(series.values)
        self.tones, self.residual = _Tones(np.zeros(0), np.zeros(0, complex), series.values), power
        self.tested, self.clusters_left = np.zeros(len(power), bool), _MOST_CLUSTERS
        self.hole = int(np.ceil(_HOLE * self.padding))

    def heights(self, amplitudes: np.ndarray) -> Floats:
        """Return the heights of the peaks that tones with these amplitudes make in the periodogram."""
        taper = self.series.taper
        return np.abs(amplitudes * taper.sum()) ** 2 / (2 * taper @ taper)

    def background(self, places: Floats) -> Floats:
        """Return the mean of the residual ordinates on both sides of each place, outside its hole."""
        steps = np.outer([-1, 1], self.hole + 1 + np.arange(self.test.reach)).ravel()
        return np.array([ordinates_at(self.residual, round(place) + steps).mean() for place in places])

    def add_peaks(self) -> bool:
        """Fit a tone at each untested significant peak, and keep the narrow ones. Return whether any peak was tried."""
        peaks = self.test.find(self.residual, self.tested)[0][: MOST_LINES - len(self.tones.places)]
        if not len(peaks):
            return False
        # Gaps give a line sidelobes that look like lines, but that vanish when the line is subtracted. A peak that is
        # low enough to be a sidelobe therefore waits for the next pass.
        peaks = peaks[self.residual[peaks] >= self.series.sidelobe * self.residual[peaks].max()]
        for peak in peaks:
            self.tested[max(peak - self.test.guard, 0) : peak + self.test.guard + 1] = True
        heights, known = self.residual[peaks], len(self.tones.places)
        tones, residual = self._with_tones(peaks)
        narrow = [self.test.is_narrow(*each, self.hole) for each in zip(heights, repeat(residual), peaks)]
        kept = np.array(narrow) & (np.abs(tones.places[known:] - peaks) <= self.test.guard)
        if not kept.all():
            every = np.append(np.ones(known, bool), kept)
            tones = _fit(self.series, tones.places[every], tones.amplitudes[every])
            residual = self.series.ordinates(tones.rest)
        self.tones, self.residual = tones, residual
        for peak, is_kept in sorted(zip(peaks, kept, strict=True), key=lambda each: -self.residual[each[0]]):
            self._add_cluster(peak, is_kept)
        return True

    def add_slow_tone(self) -> None:
        """Look for one tone of only a few cycles, which `LineTest.find` cannot test.

        Such a tone has no neighbours below it. Its background is extrapolated from the ordinates above it, by a power
        law that is level or rises towards zero frequency.
        """
        count = self.test.guard + 2 + round(self.padding)
        peak, above = int(self.residual[:count].argmax()), np.arange(count, count + 2 * self.test.reach)
        if above[-1] >= len(self.residual) or np.any(np.abs(self.tones.places - peak) < self.padding):
            return
        if not self.test.stands_out(self.residual[peak] / self.residual[above].mean(), len(above), len(self.residual)):
            return
        tones, residual = self._with_tones(np.array([peak]))
        cycles = self.series.frequency(np.append(tones.places[-1], above)) * len(self.series.values)
        if not _FEWEST_CYCLES <= cycles[0] < cycles[1]:
            return
        slope = min(np.polyfit(np.log(cycles[1:]), np.log(residual[above] + TINY), 1)[0], 0)
        level = max(np.mean(residual[above] * (cycles[0] / cycles[1:]) ** slope), residual[:count].mean())
        # The extrapolated level counts as a mean of only a few ordinates, which makes the test strict.
        if self.test.stands_out(self.heights(tones.amplitudes)[-1] / level, _MOST_COMPANIONS, len(residual)):
            self.tones, self.residual = tones, residual

    def _add_cluster(self, peak: int, is_kept: bool) -> None:
        """Try further tones near ``peak``, where ``is_kept`` says whether a tone was accepted at the peak itself.

        Close tones hide each other from the test. They are therefore fitted together, and each new one is kept only if
        it stands far above the residual that they leave together.
        """
        reach, test = round(_CLOSE * self.padding), self.test
        around = np.arange(max(peak - reach, 0), min(peak + reach + 1, len(self.residual)))
        beyond = ordinates_at(self.residual, peak + np.outer([-1, 1], reach + 1 + np.arange(test.reach)).ravel())
        if not self.clusters_left or not len(beyond):
            return
        # The median of an exponential variable is log(2) times its mean.
        level = np.median(beyond) / np.log(2)
        if not test.stands_out(self.residual[around].max() / level, len(beyond), len(self.residual)):
            return
        self.clusters_left -= 1
        before, known = (self.tones, self.residual), len(self.tones.places)
        for _ in range(_MOST_COMPANIONS + (not is_kept)):
            is_free = np.abs(around[:, None] - self.tones.places).min(axis=1, initial=np.inf) >= _CLOSEST * self.padding
            if not is_free.any() or len(self.tones.places) >= MOST_LINES:
                break
            tones, residual = self._with_tones(around[is_free][[self.residual[around[is_free]].argmax()]])
            if np.diff(np.sort(tones.places)).min(initial=np.inf) < _CLOSEST * self.padding:
                break
            self.tones, self.residual = tones, residual
        # The fit has removed the largest ordinates, so those that are left understate the level, and are doubled.
        level = 2 * ordinates_at(self.residual, peak + np.arange(-reach - test.guard, reach + test.guard + 1)).mean()
        ratios = self.heights(self.tones.amplitudes[known:]) / level
        cycles = self.series.frequency(self.tones.places[known:]) * len(self.series.values)
        # A wandering level would pass for a cluster of slow tones, so slow tones are rejected.
        ratios[cycles < _CLOSE] = 0
        kept = np.array(
            [True] * known + [test.stands_out(each, _MOST_COMPANIONS, len(self.residual)) for each in ratios]
        )
        if kept.sum() == known:
            self.tones, self.residual = before
        elif not kept.all():
            self.tones = _fit(self.series, self.tones.places[kept], self.tones.amplitudes[kept])
            self.residual = self.series.ordinates(self.tones.rest)

    def _with_tones(self, places: np.ndarray) -> tuple[_Tones, Floats]:
        """Return the fit with further tones at ``places``, and its residual ordinates. The search is not changed."""
        tones = _fit(self.series, np.append(self.tones.places, places), self.tones.amplitudes)
        return tones, self.series.ordinates(tones.rest)


def without_tones(values: Floats, frequencies: Floats) -> Floats:
    """Subtract from a series the sinusoids that fit it best near these frequencies, in cycles per sample."""
    series = TaperedSeries(values, signal.get_window("hann", len(values)), len(values), "")
    places = frequencies * len(values) - series.first
    return _fit(
        series, places[(frequencies * len(values) >= _FEWEST_CYCLES) & (frequencies < 0.5)], np.zeros(0, complex)
    ).rest


def _fit(series: TaperedSeries, places: Floats, known: np.ndarray) -> _Tones:
    """Fit tones near ``places`` by Gauss-Newton steps that ignore the coupling between different tones.

    The first tones start from the ``known`` amplitudes. Each of the others starts from the best of a fine scan of
    frequencies around its place.
    """
    count, taper = len(series.values), series.taper
    # Time is measured from the taper's centroid, which decouples a tone's frequency from its phase.
    time = np.arange(count) - np.arange(count) @ taper / taper.sum()
    places, amplitudes = places.astype(float), np.append(known, np.zeros(len(places) - len(known)))

    def remainder() -> Floats:
        return series.detrend(series.values - _Waves(series.frequency(places), time).synthesize(amplitudes))

    if len(places) > len(known):
        residual, new = taper * remainder(), slice(len(known), None)
        offsets = np.linspace(-0.5, 0.5, 5)
        scan = [_Waves(series.frequency(places[new] + offset), time).analyze(residual) for offset in offsets]
        best = np.abs(scan).argmax(axis=0)
        places[new] += offsets[best]
        amplitudes[new] = 2 * np.choose(best, scan) / taper.sum()
    for _ in range(30 if len(places) else 0):
        residual, waves = taper * remainder(), _Waves(series.frequency(places), time)
        amplitudes += (change := 2 * waves.analyze(residual) / taper.sum())
        shift = 2 * (waves.analyze(time * residual) / amplitudes).imag / (taper @ time**2) / (2 * np.pi)
        # The step in frequency is converted to Fourier steps, and limited to a quarter of one.
        shift = np.clip(shift * count, -0.25, 0.25)
        places += shift * series.length / count
        if np.max(np.abs(change) + np.abs(shift * amplitudes)) < 1e-3 * np.linalg.norm(residual) / taper.sum():
            break
    return _Tones(places, amplitudes, remainder())


class _Waves:
    """The complex exponentials ``exp(2 pi i f t)`` for several frequencies, at times one sample apart.

    Each is stored as a factor for the start of a block of time, times a factor within the block. With about sqrt(n)
    blocks, sums over a long series then need only matrix products.
    """

    def __init__(self, frequencies: Floats, time: Floats) -> None:
        self.count, block = len(time), int(np.sqrt(len(time))) + 1
        self.within = np.exp(2j * np.pi * np.outer(np.arange(block), frequencies))
        self.between = np.exp(2j * np.pi * np.outer(time[::block], frequencies))

    def analyze(self, values: Floats) -> np.ndarray:
        """Return the sum over time of ``values * exp(-2 pi i f t)``, for each frequency."""
        blocks = np.pad(values, (0, -self.count % len(self.within))).reshape(len(self.between), -1)
        return np.sum((blocks @ self.within.real - 1j * (blocks @ self.within.imag)) * self.between.conj(), axis=0)

    def synthesize(self, amplitudes: np.ndarray) -> Floats:
        """Return the real part of the sum over frequencies of ``amplitudes * exp(2 pi i f t)``, at each time."""
        scaled = self.between * amplitudes
        return (scaled.real @ self.within.real.T - scaled.imag @ self.within.imag.T).ravel()[: self.count]
