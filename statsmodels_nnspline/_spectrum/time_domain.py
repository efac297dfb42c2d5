"""From a fitted spectrum back to time: simulation, whitening and the autocovariance.

Lines are rows of frequency and power.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import fft, signal, special

from .._base.piecewise import Piecewise
from .._splines import bernstein
from .._splines.arrays import TINY, Floats
from .lines.sinusoids import without_tones

_SHORTEST_CYCLE = 4096  # a simulated series repeats after at least this many samples, and after four times its size
_PREDICTION_ORDER = 32
_DEEPEST = 1e-12  # of the highest power: where a least-squares fit touches zero, the gain stops here

MOST_TERMS = 250_000_000  # times, multiplied by pieces and lines: about 15 seconds
_TERMS_AT_A_TIME = 200_000
_ORDERS = np.arange(52)  # of Taylor's series, whose argument stays below 11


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


def fourier(density: Piecewise, lines: Floats, times: Floats) -> np.ndarray:
    """The integral of ``s(f) exp(2 pi i f t)``, plus each line's power times the same.

    A piece that holds enough of a cycle is integrated by parts. On the others that would cancel, and Taylor's series
    converges instead. Times within a factor of 2 divide the pieces alike.
    """
    rates, transform = 2 * np.pi * np.abs(times), np.zeros(len(times), complex)
    octaves, ends, moments = np.frexp(rates + TINY)[1], _end_derivatives(density), _moments(density)
    knots, length = density.axis.from_unit(density.breaks), density.axis.length
    for octave in np.unique(octaves):
        top, chosen = 2.0**octave, np.flatnonzero(octaves == octave)
        is_wide = top / 2 * density.widths > len(density.coef)
        jumps = np.pad(ends[1] * is_wide, ((0, 0), (1, 0))) - np.pad(ends[0] * is_wide, ((0, 0), (0, 1)))
        is_end, centres = jumps.any(axis=0), (knots[1:] + knots[:-1])[~is_wide] / 2
        series = (moments * density.widths)[:, ~is_wide] * (0.5j * top * density.widths[~is_wide]) ** _ORDERS[:, None]
        for part in np.array_split(chosen, len(chosen) * (len(knots) + len(lines)) // _TERMS_AT_A_TIME + 1):
            rate = rates[part]
            transform[part] = np.exp(1j * np.outer(rate, lines[:, 0])) @ lines[:, 1]
            if len(centres):
                transform[part] += polyval(rate / top, series @ np.exp(1j * np.outer(centres, rate)), tensor=False)
            if is_end.any():
                terms = jumps[:, is_end] @ np.exp(1j * np.outer(knots[is_end], rate))
                transform[part] += polyval(1j / (rate * length), terms, tensor=False) / (1j * rate)
    return np.where(times < 0, transform.conj(), transform)


def _moments(density: Piecewise) -> Floats:
    """By order and piece: the mean of the piece times a power of its place from -1 to 1, over the factorial."""
    nodes, weights = bernstein.gauss_legendre((len(density.coef) + len(_ORDERS)) // 2 + 1)
    values = bernstein.evaluate(density.coef, nodes[:, None] + 0 * density.widths)
    return ((2 * nodes - 1) ** _ORDERS[:, None] * weights) @ values / special.factorial(_ORDERS)[:, None]


def _end_derivatives(density: Piecewise) -> Floats:
    """By end, order and piece, on the unit axis."""
    coef, ends = density.coef, []
    while len(coef):
        ends.append(coef[[0, -1]])
        coef = bernstein.derivative(coef) / np.diff(density.breaks)
    return np.stack(ends, axis=1)
