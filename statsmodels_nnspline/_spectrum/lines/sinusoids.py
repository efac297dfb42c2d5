"""Removal of spectral lines from a series, by fitting sinusoids and subtracting them."""

from __future__ import annotations

import numpy as np

from ..._splines.arrays import Floats
from ..tapers import TaperedSeries
from .detection import MOST_LINES, Line, LineTest, Separated

_HOLE = 0.7  # Fourier steps on each side, whose noise a fitted sinusoid takes with it
_PASSES = 4  # a strong line's leakage can hide a weaker one until it is gone


def subtract_lines(series: TaperedSeries, power: Floats, test: LineTest) -> tuple[Separated, Floats]:
    """The ordinates and the series without their lines."""
    padding = series.length / len(series.values)
    hole = int(np.ceil(_HOLE * padding))
    tested, places, residual = np.zeros(len(power), bool), np.zeros(0), power
    rest = series.values
    amplitudes, noise = np.zeros(0, complex), np.zeros(0)
    for _ in range(_PASSES):
        peaks, backgrounds = (found[: MOST_LINES - len(places)] for found in test.find(residual, tested))
        if not len(peaks):
            break
        for peak in peaks:
            tested[max(peak - test.guard, 0) : peak + test.guard + 1] = True
        heights = residual[peaks]
        places, amplitudes, rest = _fit(series, np.append(places, peaks), amplitudes)
        residual = series.ordinates(rest)
        narrow = [test.is_narrow(height, residual, peak, hole) for height, peak in zip(heights, peaks, strict=True)]
        stayed = np.abs(places[-len(peaks) :] - peaks) <= test.guard
        kept = np.append(np.ones(len(noise), bool), stayed & narrow)
        noise = np.append(noise, backgrounds / heights)[kept]
        if not kept.all():
            places, amplitudes, rest = _fit(series, places[kept], amplitudes[kept])
            residual = series.ordinates(rest)
    weights = np.ones(len(power))
    for place in places:  # the fit took the noise there with it
        weights[max(int(np.ceil(place - _HOLE * padding)), 0) : int(place + _HOLE * padding) + 1] = 0
    areas = np.abs(amplitudes) ** 2 / 2 * (1 - noise) * series.length
    return Separated(
        residual, weights, [Line(*line) for line in zip(places.tolist(), areas.tolist(), strict=True)]
    ), rest


def _fit(series: TaperedSeries, places: Floats, known: np.ndarray) -> tuple[Floats, np.ndarray, Floats]:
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
    return places, amplitudes, remainder()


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
