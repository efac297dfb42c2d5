"""From white noise to a series with a fitted spectrum, and back. Lines are rows of frequency and power."""

from __future__ import annotations

import numpy as np
from scipy import fft, signal

from .._base.piecewise import Piecewise
from .._splines import bernstein
from .._splines.arrays import TINY, Floats
from .lines.sinusoids import without_tones

_SHORTEST_CYCLE = 4096  # a simulated series repeats after at least this many samples, and after four times its size
_PREDICTION_ORDER = 32
_DEEPEST = 1e-12  # of the highest power: where a least-squares fit touches zero, the gain stops here


def simulate(
    density: Piecewise, lines: Floats, rate: float, size: int, rng: np.random.Generator | np.random.RandomState
) -> np.ndarray:
    length = fft.next_fast_len(max(4 * size, _SHORTEST_CYCLE))
    first = int(np.floor(density.axis.low / rate * length))
    steps = np.arange(first, int(np.ceil(density.axis.high / rate * length)) + 1)
    powers = _powers(density, (np.append(steps, steps[-1] + 1) - 0.5) * rate / length)
    transform = np.zeros(length, complex)
    np.add.at(transform, steps % length, np.sqrt(powers / 2) * ([1, 1j] @ rng.standard_normal((2, len(steps)))))
    series = length * fft.ifft(transform)[:size]
    for (frequency, power), phase in zip(lines, rng.uniform(size=len(lines)), strict=True):
        is_alternating = density.axis.low >= 0 and np.isclose(frequency, rate / 2)  # it has a sign, but no phase
        turns = frequency / rate * np.arange(size) + (np.round(phase) / 2 + 1 / 8 if is_alternating else phase)
        series += np.sqrt(power) * np.exp(2j * np.pi * turns)
    return series if density.axis.low < 0 else np.sqrt(2) * series.real


def whiten(values: np.ndarray, density: Piecewise, lines: Floats, rate: float) -> np.ndarray:
    count, is_two_sided = len(values), density.axis.low < 0
    values = _without_lines(values - values.mean(), lines[:, 0] / rate)
    # The filter would take a jump at the ends for signal, so the series goes on by linear prediction and fades out.
    ar, fade = _burg(values, min(_PREDICTION_ORDER, count // 4)), np.cos(np.linspace(0, np.pi / 2, count - 1)) ** 2
    before, after = (
        fade * signal.lfilter([1], each, np.zeros(count - 1, values.dtype), zi=signal.lfiltic([1], each, recent))[0]
        for each, recent in ((ar.conj(), values), (ar, values[::-1]))
    )
    padded = np.concatenate([before[::-1], values, after])
    length = fft.next_fast_len(len(padded))
    freqs = fft.fftfreq(length, 1 / rate)
    freqs = density.axis.low + (freqs - density.axis.low) % rate if is_two_sided else np.abs(freqs)
    level = density(freqs) * rate / (1 if is_two_sided else 2)
    if not level.max() > 0:
        raise ValueError("this spectrum is zero everywhere, so nothing can be whitened by it")
    is_inside = (freqs >= density.axis.low) & (freqs <= density.axis.high + rate / length)
    gain = is_inside / np.sqrt(np.where(level > 0, level, _DEEPEST * level.max()))
    white = fft.ifft(fft.fft(padded, length) * gain)[count - 1 : 2 * count - 1]
    return white if is_two_sided or np.iscomplexobj(values) else white.real


def _burg(values: np.ndarray, order: int) -> np.ndarray:
    """An autoregressive polynomial that is always stable. statsmodels' version takes no complex series."""
    ar, forward, backward = np.ones(1, values.dtype), values, values
    for _ in range(order):
        forward, backward = forward[1:], backward[:-1]
        reflection = -2 * np.vdot(backward, forward) / (np.vdot(forward, forward) + np.vdot(backward, backward) + TINY)
        forward, backward = forward + reflection * backward, backward + reflection.conjugate() * forward
        ar = np.append(ar, 0) + reflection * np.append(0, ar[::-1].conj())
    return ar


def _powers(density: Piecewise, edges: Floats) -> Floats:
    """Between the edges, by Gauss quadrature on each piece: a peak narrower than their spacing keeps its power."""
    edges = edges.clip(density.axis.low, density.axis.high)
    cells = np.union1d(edges, density.axis.from_unit(density.breaks))
    nodes, weights = bernstein.gauss_legendre(len(density.coef) // 2 + 1)
    parts = sum(
        weight * density(cells[:-1] + node * np.diff(cells)) for node, weight in zip(nodes, weights, strict=True)
    )
    owner = np.searchsorted(edges, cells[:-1], side="right") - 1
    return np.maximum(np.bincount(owner, parts * np.diff(cells), len(edges) - 1), 0)


def _without_lines(values: np.ndarray, frequencies: Floats) -> np.ndarray:
    if np.iscomplexobj(values):
        return _without_lines(values.real, frequencies) + 1j * _without_lines(values.imag, frequencies)
    if np.any(np.isclose(np.abs(frequencies), 0.5)):
        alternating = (-1.0) ** np.arange(len(values))
        values = values - alternating * np.mean(alternating * values)
    return without_tones(values, np.unique(np.abs(frequencies))) if values.any() else values
