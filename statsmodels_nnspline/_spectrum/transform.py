"""The exact Fourier transform of a spectrum: of its polynomial pieces, and of its lines."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from .._base.piecewise import Piecewise
from .._splines import bernstein
from .._splines.arrays import TINY, Floats

MOST_TERMS = 250_000_000  # times, multiplied by pieces and lines: about 15 seconds
_TERMS_AT_A_TIME = 200_000
_ORDERS = np.arange(52)  # of Taylor's series, whose argument stays below 11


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
