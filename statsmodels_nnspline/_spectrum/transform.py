"""The exact Fourier transform of a spectrum: of its polynomial pieces, and of its lines."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._base.piecewise import Piecewise
from .._splines import bernstein
from .._splines.arrays import Floats, Mask

MOST_TERMS = 300_000_000  # times, multiplied by pieces and lines: about 15 seconds
_TERMS_AT_A_TIME = 200_000


def fourier(density: Piecewise, lines: Floats, times: Floats) -> np.ndarray:
    """The integral of ``s(f) exp(2 pi i f t)``, plus each line's power times the same."""
    order, legendre, ends = np.argsort(np.abs(times)), _legendre(density), _end_derivatives(density)
    knots, transform = density.axis.from_unit(density.breaks), np.zeros(len(times), complex)
    for part in np.array_split(order, len(times) * (len(knots) + len(lines)) // _TERMS_AT_A_TIME + 1):
        rates = 2 * np.pi * np.abs(times[part])[:, None]
        # By parts is far quicker, but cancels on a piece that holds too little of a cycle.
        is_wide = rates.min(initial=np.inf) * density.widths > len(density.coef) ** 2 / 4
        transform[part] = (
            _by_bessel(density, legendre, ~is_wide, rates) + np.exp(1j * rates * lines[:, 0]) @ lines[:, 1]
        )
        if is_wide.any():
            jumps = np.pad(ends[1] * is_wide, ((0, 0), (1, 0))) - np.pad(ends[0] * is_wide, ((0, 0), (0, 1)))
            powers = -((1j / (rates * density.axis.length)) ** np.arange(1, len(jumps) + 1))
            transform[part] += density.axis.length * np.sum(np.exp(1j * rates * knots) @ jumps.T * powers, axis=1)
    return np.where(times < 0, transform.conj(), transform)


def _by_bessel(density: Piecewise, legendre: np.ndarray, pieces: Mask, rates: Floats) -> np.ndarray:
    """The transform of a Legendre term is a spherical Bessel function."""
    widths, centres = density.widths[pieces], density.axis.from_unit((density.breaks[1:] + density.breaks[:-1]) / 2)
    terms = sum(row[pieces] * special.spherical_jn(n, rates * widths / 2) for n, row in enumerate(legendre))
    return (terms * np.exp(1j * rates * centres[pieces])) @ widths


def _legendre(density: Piecewise) -> np.ndarray:
    """The coefficients, each times its power of i."""
    orders = np.arange(len(density.coef))[:, None]
    nodes, weights = bernstein.gauss_legendre(len(orders))
    values = bernstein.evaluate(density.coef, nodes[:, None] + 0 * density.widths)
    return 1j**orders * ((2 * orders + 1) * special.eval_legendre(orders, 2 * nodes - 1) * weights @ values)


def _end_derivatives(density: Piecewise) -> Floats:
    """By end, order and piece, on the unit axis."""
    coef, ends = density.coef, []
    while len(coef):
        ends.append(coef[[0, -1]])
        coef = bernstein.derivative(coef) / np.diff(density.breaks)
    return np.stack(ends, axis=1)
