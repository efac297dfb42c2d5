"""What a fitted spectrum implies in the time domain: simulated series, a whitening filter and the autocovariance.

Throughout, ``density`` is the smooth spectral density in the user's units, ``rate`` is the sampling rate, and each row
of ``lines`` holds a frequency and a power. The spectrum is two-sided if its band reaches below zero.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import fft, signal, special
from scipy.ndimage import convolve1d

from .._base.piecewise import Piecewise
from .._splines import bernstein
from .._splines.arrays import TINY, Floats
from . import exclusion
from .lines.sinusoids import without_tones

# A simulated series is the start of a periodic one, whose period is at least this many samples and 4 times its size.
_SHORTEST_PERIOD = 4096
_LONGEST_AT_ONCE = 2**20  # A series of more samples than this is simulated in combs of frequencies.
_COMBS = 64  # With so many, the work arrays take about as much memory as the series itself.
# Before whitening, a series is extended at both ends by an autoregression of at most this order.
_PREDICTION_ORDER = 32
# Where a least-squares fit is zero, whitening uses this share of the highest density instead, to keep the gain finite.
_DEEPEST = 1e-12
# The whitened series' periodogram is averaged under this window, which spans about 16 independent ordinates.
_LOCAL_MEAN = np.hanning(75)
# That average is 1 for white noise, and exceeds this value about once in 10,000.
_MOST_EXCESS = 2.2

# In one call of `fourier`, the number of times multiplied by the number of pieces and lines may be at most this, which
# takes about 15 seconds.
MOST_TERMS = 250_000_000
# `fourier` computes about this many of those terms at once.
_TERMS_AT_A_TIME = 200_000
# The Taylor series of exp(i z) is summed over these orders, which is enough because |z| stays below 11.
_ORDERS = np.arange(52)


def simulate(
    density: Piecewise, lines: Floats, rate: float, size: int, rng: np.random.Generator | np.random.RandomState
) -> np.ndarray:
    """Return ``size`` samples of a Gaussian series with this density, plus a sinusoid of random phase for each line.

    Each Fourier frequency gets an independent complex normal coefficient, whose variance is the power in its cell. To
    save memory, a long series takes the frequencies in interleaved combs, as one step of the FFT's decimation does:
    those with the index ``r + combs * j`` add ``exp(2 pi i r t / length)`` times a transform of ``length / combs``.
    """
    combs = 1 if size <= _LONGEST_AT_ONCE else _COMBS
    period = fft.next_fast_len(-(-max(4 * size, _SHORTEST_PERIOD) // combs))
    length = combs * period
    is_complex = density.axis.low < 0
    first, last = int(np.floor(density.axis.low / rate * length)), int(np.ceil(density.axis.high / rate * length))
    series = np.zeros(size, complex if is_complex else float)
    block = min(period, size)

    def add(start: int, values: np.ndarray) -> None:
        series[start : start + block] += (values if is_complex else np.sqrt(2) * values.real)[: size - start]

    for residue in range(combs):
        steps = np.arange(first + (residue - first) % combs, last + 1, combs)
        cells = ((steps[:, None] + [-0.5, 0.5]) * (rate / length)).ravel()
        powers = _powers(density, cells)[::2] if len(steps) else np.zeros(0)
        transform = np.zeros(period, complex)
        np.add.at(
            transform, steps // combs % period, np.sqrt(powers / 2) * ([1, 1j] @ rng.standard_normal((2, len(steps))))
        )
        transform = fft.ifft(transform, norm="forward", overwrite_x=True)[:block]
        transform *= np.exp(2j * np.pi * residue / length * np.arange(block))
        for start in range(0, size, block):
            add(start, transform * np.exp(2j * np.pi * residue * start / length))

    for (frequency, power), phase in zip(lines, rng.uniform(size=len(lines)), strict=True):
        # A real line at Nyquist has a random sign, but no phase. An eighth of a turn cancels the sqrt(2) above.
        is_alternating = not is_complex and np.isclose(frequency, rate / 2)
        offset = np.round(phase) / 2 + 1 / 8 if is_alternating else phase
        for start in range(0, size, block):
            add(
                start,
                np.sqrt(power) * np.exp(2j * np.pi * (frequency / rate * np.arange(start, start + block) + offset)),
            )
    return series


def whiten(values: np.ndarray, density: Piecewise, lines: Floats, line_bands: Floats, rate: float) -> np.ndarray:
    """Remove the mean and the lines, and apply a zero-phase filter with the gain 1 / sqrt(spectrum) in the band.

    A line of a given periodogram may stand for several tones, or a drifting one, anywhere in its row of ``line_bands``.
    Subtracting one sinusoid does not remove those, so the gain is lowered wherever they still show in that band.
    """
    count = len(values)
    is_two_sided = density.axis.low < 0
    values = _without_lines(values - values.mean(), lines[:, 0] / rate)
    # The filter would treat a jump at either end as signal. The series is therefore extended in both directions by
    # linear prediction, and the extensions fade to zero.
    ar = _burg(values, min(_PREDICTION_ORDER, count // 4))
    fade = np.cos(np.linspace(0, np.pi / 2, count - 1)) ** 2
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
    transform = fft.fft(padded, length) * gain
    excess = convolve1d(np.abs(transform) ** 2 / count, _LOCAL_MEAN / _LOCAL_MEAN.sum(), mode="wrap")
    is_left_over = exclusion.within(freqs, line_bands) & (excess > _MOST_EXCESS)
    transform[is_left_over] /= np.sqrt(excess[is_left_over])
    white = fft.ifft(transform)[count - 1 : 2 * count - 1]
    return white if is_two_sided or np.iscomplexobj(values) else white.real


def _burg(values: np.ndarray, order: int) -> np.ndarray:
    """Fit an autoregressive polynomial by Burg's method, which always gives a stable one.

    The version in statsmodels does not take a complex series.
    """
    ar = np.ones(1, values.dtype)
    forward = values
    backward = values
    for _ in range(order):
        forward, backward = forward[1:], backward[:-1]
        reflection = -2 * np.vdot(backward, forward) / (np.vdot(forward, forward) + np.vdot(backward, backward) + TINY)
        forward, backward = forward + reflection * backward, backward + reflection.conjugate() * forward
        ar = np.append(ar, 0) + reflection * np.append(0, ar[::-1].conj())
    return ar


def _powers(density: Piecewise, edges: Floats) -> Floats:
    """Return the power between successive ``edges``.

    The density is integrated by Gauss quadrature on each piece, so a peak narrower than the spacing keeps its power.
    """
    edges = edges.clip(density.axis.low, density.axis.high)
    cells = np.union1d(edges, density.axis.from_unit(density.breaks).clip(edges[0], edges[-1]))
    nodes, weights = bernstein.gauss_legendre(len(density.coef) // 2 + 1)
    parts = sum(
        weight * density(cells[:-1] + node * np.diff(cells)) for node, weight in zip(nodes, weights, strict=True)
    )
    owner = np.searchsorted(edges, cells[:-1], side="right") - 1
    return np.maximum(np.bincount(owner, parts * np.diff(cells), len(edges) - 1), 0)


def _without_lines(values: np.ndarray, frequencies: Floats) -> np.ndarray:
    """Subtract the best-fitting sinusoids near these ``frequencies``, which are in cycles per sample."""
    if np.iscomplexobj(values):
        return _without_lines(values.real, frequencies) + 1j * _without_lines(values.imag, frequencies)
    if np.any(np.isclose(np.abs(frequencies), 0.5)):
        alternating = (-1.0) ** np.arange(len(values))
        values = values - alternating * np.mean(alternating * values)
    return without_tones(values, np.unique(np.abs(frequencies))) if values.any() else values


def fourier(density: Piecewise, lines: Floats, times: Floats) -> np.ndarray:
    """Return the Fourier transform of the spectrum at ``times``, which is its autocovariance.

    At the time t it is the integral of ``density(f) exp(2 pi i f t)``, plus ``power * exp(2 pi i f t)`` for each line.

    A piece that spans enough of a cycle of the exponential is integrated by parts, which leaves only the derivatives at
    its ends. On a narrower piece those terms would cancel, so the exponential is expanded in a Taylor series about the
    piece's centre instead. All the times in one octave share the same division into wide and narrow pieces.
    """
    angular_times = 2 * np.pi * np.abs(times)
    transform = np.zeros(len(times), complex)
    octaves = np.frexp(angular_times + TINY)[1]
    ends = _end_derivatives(density)
    moments = _moments(density)
    knots = density.axis.from_unit(density.breaks)
    length = density.axis.length
    for octave in np.unique(octaves):
        top = 2.0**octave
        chosen = np.flatnonzero(octaves == octave)
        is_wide = top / 2 * density.widths > len(density.coef)
        jumps = np.pad(ends[1] * is_wide, ((0, 0), (1, 0))) - np.pad(ends[0] * is_wide, ((0, 0), (0, 1)))
        is_end = jumps.any(axis=0)
        centres = (knots[1:] + knots[:-1])[~is_wide] / 2
        taylor = (moments * density.widths)[:, ~is_wide] * (0.5j * top * density.widths[~is_wide]) ** _ORDERS[:, None]
        for part in np.array_split(chosen, len(chosen) * (len(knots) + len(lines)) // _TERMS_AT_A_TIME + 1):
            angular = angular_times[part]
            transform[part] = np.exp(1j * np.outer(angular, lines[:, 0])) @ lines[:, 1]
            if len(centres):
                transform[part] += polyval(
                    angular / top, taylor @ np.exp(1j * np.outer(centres, angular)), tensor=False
                )
            if is_end.any():
                terms = jumps[:, is_end] @ np.exp(1j * np.outer(knots[is_end], angular))
                transform[part] += polyval(1j / (angular * length), terms, tensor=False) / (1j * angular)
    return np.where(times < 0, transform.conj(), transform)


def _moments(density: Piecewise) -> Floats:
    """Return the mean over each piece of ``density * u ** k / k!``, where u runs from -1 to 1 across the piece.

    The array has a row for each order k and a column for each piece.
    """
    nodes, weights = bernstein.gauss_legendre((len(density.coef) + len(_ORDERS)) // 2 + 1)
    values = bernstein.evaluate(density.coef, nodes[:, None] + 0 * density.widths)
    return ((2 * nodes - 1) ** _ORDERS[:, None] * weights) @ values / special.factorial(_ORDERS)[:, None]


def _end_derivatives(density: Piecewise) -> Floats:
    """Return the derivatives on the unit axis at both ends of each piece, with the shape (2, degree + 1, pieces)."""
    coef = density.coef
    ends = []
    while len(coef):
        ends.append(coef[[0, -1]])
        coef = bernstein.derivative(coef) / np.diff(density.breaks)
    return np.stack(ends, axis=1)
