"""Removal of spectral lines from a series, by fitting sinusoids and subtracting them."""

from __future__ import annotations

from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy import signal

from ..._splines.arrays import TINY, Floats
from ..tapers import TaperedSeries
from .detection import MOST_LINES, Line, LineTest, Separated, ordinates_at

_HOLE = 0.7  # Fourier steps on each side, whose noise a fitted sinusoid takes with it
_PASSES = 12  # a strong line's leakage can hide a weaker one until it is gone
_MOST_COMPANIONS = 3  # tones close to another; with more, a resonance would pass for a cluster of them
_CLOSEST, _CLOSE = 0.8, 5.0  # in Fourier steps: between two tones that can be told apart, and that hide each other
_MOST_CLUSTERS = 12  # that are tried in one series: each costs several fits
_FEWEST_CYCLES = 1.5  # of a tone; fewer are a trend


def subtract_lines(series: TaperedSeries, power: Floats, test: LineTest) -> tuple[Separated, Floats]:
    """The ordinates and the series without their lines."""
    search = _Search(series, power, test)
    for _ in range(_PASSES):
        if not search.add_peaks():
            break
    search.add_slow_tone()
    weights, padding = np.ones(len(power)), search.padding
    for place in search.tones.places:  # the fit took the noise there with it
        weights[max(int(np.ceil(place - _HOLE * padding)), 0) : max(int(place + _HOLE * padding) + 1, 0)] = 0
    places, amplitudes, rest = search.tones
    heights = search.heights(amplitudes)
    noise = np.minimum(search.background(places) / heights, 1)  # the share of each peak that was noise
    areas = np.abs(amplitudes) ** 2 / 2 * (1 - noise) * series.length
    return Separated(search.residual, weights, list(map(Line, places.tolist(), areas.tolist()))), rest


class _Tones(NamedTuple):
    places: Floats
    amplitudes: np.ndarray
    rest: Floats  # the series without them


class _Search:
    def __init__(self, series: TaperedSeries, power: Floats, test: LineTest) -> None:
        self.series, self.test, self.padding = series, test, series.length / len(series.values)
        self.tones, self.residual = _Tones(np.zeros(0), np.zeros(0, complex), series.values), power
        self.tested, self.clusters_left = np.zeros(len(power), bool), _MOST_CLUSTERS
        self.hole = int(np.ceil(_HOLE * self.padding))

    def heights(self, amplitudes: np.ndarray) -> Floats:
        """Of the peaks that such tones make in the periodogram."""
        taper = self.series.taper
        return np.abs(amplitudes * taper.sum()) ** 2 / (2 * taper @ taper)

    def background(self, places: Floats) -> Floats:
        steps = np.outer([-1, 1], self.hole + 1 + np.arange(self.test.reach)).ravel()
        return np.array([ordinates_at(self.residual, round(place) + steps).mean() for place in places])

    def add_peaks(self) -> bool:
        """Try those that pass the test now, and say whether there were any."""
        peaks = self.test.find(self.residual, self.tested)[0][: MOST_LINES - len(self.tones.places)]
        if not len(peaks):
            return False
        # Gaps give a line sidelobes that look like lines. They go with it, so what might be one waits a pass.
        peaks = peaks[self.residual[peaks] >= self.series.sidelobe * self.residual[peaks].max()]
        for peak in peaks:
            self.tested[max(peak - self.test.guard, 0) : peak + self.test.guard + 1] = True
        heights, known = self.residual[peaks], len(self.tones.places)
        tones, residual = self._with(peaks)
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
        """One of a few cycles has no neighbours below, so its background is carried down from those above."""
        count = self.test.guard + 2 + round(self.padding)
        peak, above = int(self.residual[:count].argmax()), np.arange(count, count + 2 * self.test.reach)
        if above[-1] >= len(self.residual) or np.any(np.abs(self.tones.places - peak) < self.padding):
            return
        if not self.test.stands_out(self.residual[peak] / self.residual[above].mean(), len(above), len(self.residual)):
            return
        tones, residual = self._with(np.array([peak]))
        cycles = self.series.frequency(np.append(tones.places[-1], above)) * len(self.series.values)
        if not _FEWEST_CYCLES <= cycles[0] < cycles[1]:
            return
        slope = min(np.polyfit(np.log(cycles[1:]), np.log(residual[above] + TINY), 1)[0], 0)
        level = max(np.mean(residual[above] * (cycles[0] / cycles[1:]) ** slope), residual[:count].mean())
        if self.test.stands_out(self.heights(tones.amplitudes)[-1] / level, _MOST_COMPANIONS, len(residual)):
            self.tones, self.residual = tones, residual

    def _add_cluster(self, peak: int, is_kept: bool) -> None:
        """Close tones hide each other. Together they leave a residual that each of them towers over."""
        reach, test = round(_CLOSE * self.padding), self.test
        around = np.arange(max(peak - reach, 0), min(peak + reach + 1, len(self.residual)))
        beyond = ordinates_at(self.residual, peak + np.outer([-1, 1], reach + 1 + np.arange(test.reach)).ravel())
        if not self.clusters_left or not len(beyond):
            return
        level = np.median(beyond) / np.log(2)
        if not test.stands_out(self.residual[around].max() / level, len(beyond), len(self.residual)):
            return
        self.clusters_left -= 1
        before, known = (self.tones, self.residual), len(self.tones.places)
        for _ in range(_MOST_COMPANIONS + (not is_kept)):
            is_free = np.abs(around[:, None] - self.tones.places).min(axis=1, initial=np.inf) >= _CLOSEST * self.padding
            if not is_free.any() or len(self.tones.places) >= MOST_LINES:
                break
            tones, residual = self._with(around[is_free][[self.residual[around[is_free]].argmax()]])
            if np.diff(np.sort(tones.places)).min(initial=np.inf) < _CLOSEST * self.padding:
                break
            self.tones, self.residual = tones, residual
        # The fit has taken the largest ordinates, so those that are left understate the level.
        level = 2 * ordinates_at(self.residual, peak + np.arange(-reach - test.guard, reach + test.guard + 1)).mean()
        ratios = self.heights(self.tones.amplitudes[known:]) / level
        cycles = self.series.frequency(self.tones.places[known:]) * len(self.series.values)
        ratios[cycles < _CLOSE] = 0  # a wandering level passes for a cluster of slow tones
        kept = np.array(
            [True] * known + [test.stands_out(each, _MOST_COMPANIONS, len(self.residual)) for each in ratios]
        )
        if kept.sum() == known:
            self.tones, self.residual = before
        elif not kept.all():
            self.tones = _fit(self.series, self.tones.places[kept], self.tones.amplitudes[kept])
            self.residual = self.series.ordinates(self.tones.rest)

    def _with(self, places: np.ndarray) -> tuple[_Tones, Floats]:
        tones = _fit(self.series, np.append(self.tones.places, places), self.tones.amplitudes)
        return tones, self.series.ordinates(tones.rest)


def without_tones(values: Floats, frequencies: Floats) -> Floats:
    """A series less the sinusoids that fit it best near these frequencies, in cycles per sample."""
    series = TaperedSeries(values, signal.get_window("hann", len(values)), len(values), "")
    places = frequencies * len(values) - series.first
    return _fit(
        series, places[(frequencies * len(values) >= _FEWEST_CYCLES) & (frequencies < 0.5)], np.zeros(0, complex)
    ).rest


def _fit(series: TaperedSeries, places: Floats, known: np.ndarray) -> _Tones:
    """Gauss-Newton on all the sinusoids at once; those beyond the ``known`` amplitudes start from a fine scan."""
    count, taper = len(series.values), series.taper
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
        slip = 2 * (waves.analyze(time * residual) / amplitudes).imag / (taper @ time**2) / (2 * np.pi)
        slip = np.clip(slip * count, -0.25, 0.25)
        places += slip * series.length / count
        if np.max(np.abs(change) + np.abs(slip * amplitudes)) < 1e-3 * np.linalg.norm(residual) / taper.sum():
            break
    return _Tones(places, amplitudes, remainder())


class _Waves:
    """Complex exponentials, factored over blocks of time so that long series need only matrix products."""

    def __init__(self, frequencies: Floats, time: Floats) -> None:
        self.count, block = len(time), int(np.sqrt(len(time))) + 1
        self.within = np.exp(2j * np.pi * np.outer(np.arange(block), frequencies))
        self.between = np.exp(2j * np.pi * np.outer(time[::block], frequencies))

    def analyze(self, values: Floats) -> np.ndarray:
        blocks = np.pad(values, (0, -self.count % len(self.within))).reshape(len(self.between), -1)
        return np.sum((blocks @ self.within.real - 1j * (blocks @ self.within.imag)) * self.between.conj(), axis=0)

    def synthesize(self, amplitudes: np.ndarray) -> Floats:
        scaled = self.between * amplitudes
        return (scaled.real @ self.within.real.T - scaled.imag @ self.within.imag.T).ravel()[: self.count]
