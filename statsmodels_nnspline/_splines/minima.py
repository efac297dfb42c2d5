"""Stationary points and minima of many Bernstein polynomials at once."""

from __future__ import annotations

from functools import cache
from math import comb

import numpy as np

from . import bernstein
from .arrays import TINY, Floats

MAX_CLOSED_FORM_DEGREE = 5


def minimize_pieces(coef: Floats, numeric: bool = False) -> tuple[Floats, Floats]:
    """Where on [0, 1] each polynomial is lowest, and its value there."""
    tau = candidates(coef, numeric)
    values = bernstein.evaluate(coef, tau)
    lowest = values.argmin(axis=0), np.arange(coef.shape[1])
    return tau[lowest], values[lowest]


def lowest_value(coef: Floats) -> float:
    """The minimum over all pieces."""
    at_ends = float(coef[[0, -1]].min())
    contenders = coef[:, coef.min(axis=0) < at_ends]
    return float(minimize_pieces(contenders)[1].min(initial=at_ends))


def candidates(coef: Floats, numeric: bool = False) -> Floats:
    """Points of [0, 1], starting with 0 and ending with 1, that include every stationary point of each piece.

    A complex root stands in by its real part: a needless candidate is harmless, a lost double root is not.
    """
    slope = coef[1:] - coef[:-1]
    slope /= np.maximum(np.abs(slope).max(axis=0), TINY)
    tau = np.zeros((len(coef), coef.shape[1]))
    with np.errstate(all="ignore"):
        if len(slope) == 2:
            tau[1] = slope[0] / (slope[0] - slope[1])
        elif len(slope) == 3 and not numeric:
            tau[1:-1] = _quadratic_roots(slope[0] - 2 * slope[1] + slope[2], 2 * (slope[1] - slope[0]), slope[0])
        elif len(slope) > 2:
            tau[1:-1] = _roots_by_inversion(slope, numeric)
    tau[-1] = 1
    return np.fmin(np.fmax(tau, 0), 1)  # unlike clip, these turn the NaN of a constant piece into 0


def _roots_by_inversion(coef: Floats, numeric: bool) -> Floats:
    """Roots through ``tau = pole + 1 / v``, with the pole where the polynomial is large.

    The polynomial in ``v`` then leads with that large value, so a vanishing top power in ``tau`` is just a root
    at ``v = 0``, and no formula divides by a small number.
    """
    degree, pieces = len(coef) - 1, np.arange(coef.shape[1])
    poles, to_taylor = _taylor_maps(degree)
    best = np.abs(to_taylor[:, 0] @ coef).argmax(axis=0)
    taylor = (to_taylor @ coef)[best, :, pieces].T
    monic = taylor[1:] / np.where(taylor[0] == 0, 1, taylor[0])
    if numeric or degree >= MAX_CLOSED_FORM_DEGREE:
        inverse_roots = _companion_roots(monic)
    else:
        inverse_roots = _cubic_roots(*monic) if degree == 3 else _quartic_roots(*monic)
    return poles[best] + 1 / inverse_roots


@cache
def _taylor_maps(degree: int) -> tuple[Floats, Floats]:
    """Chebyshev points, and for each the matrix from Bernstein coefficients to Taylor coefficients there."""
    poles = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    orders = [
        comb(degree, k) * bernstein.basis(degree - k, poles).T @ np.diff(np.eye(degree + 1), k, axis=0)
        for k in range(degree + 1)
    ]
    return poles, np.stack(orders, axis=1)


def _quadratic_roots(a: Floats | float, b: Floats, c: Floats) -> Floats:
    discriminant = b * b - 4 * a * c
    half = -(b + np.copysign(np.sqrt(np.maximum(discriminant, 0)), b)) / 2
    return np.array([half / a, np.where(discriminant > 0, c / half, half / a)])


def _cubic_roots(a: Floats, b: Floats, c: Floats) -> Floats:
    """Real parts of the roots of ``v^3 + a v^2 + b v + c``; the first is the largest real root."""
    shift = a / 3
    q, r = shift * shift - b / 3, shift * (shift * shift - b / 2) + c / 2
    excess, radius = r * r - q * q * q, np.sqrt(np.maximum(q, 0))
    by_cosine = 2 * radius * np.cos(np.arccos(np.clip(-r / (q * radius), -1, 1)) / 3)
    cube = -np.copysign(np.cbrt(np.abs(r) + np.sqrt(np.maximum(excess, 0))), r)
    first = np.where(excess < 0, by_cosine, cube + np.where(cube == 0, 0, q / cube))
    spread = np.sqrt(np.maximum(3 * q - 0.75 * first * first, 0))
    return np.array([first, -first / 2 + spread, -first / 2 - spread]) - shift


def _quartic_roots(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """Real parts of the roots of ``v^4 + a v^3 + b v^2 + c v + d``, by Descartes' split into two quadratics."""
    shift = a / 4
    square = shift * shift
    p, q = b - 6 * square, c - 2 * shift * (b - 4 * square)
    r = d - shift * c + square * (b - 3 * square)
    z = np.maximum(_cubic_roots(2 * p, p * p - 4 * r, -q * q)[0], 0)
    # linear * skew = q. Take the larger of the two from its square, and the smaller from that product.
    skew_squared = np.maximum((p + z) ** 2 - 4 * r, 0)
    linear_is_larger = z * (np.abs(p) + z) >= skew_squared
    linear, skew = np.sqrt(z), np.copysign(np.sqrt(skew_squared), q)
    linear, skew = (
        np.where(linear_is_larger, linear, q / skew),
        np.where(linear_is_larger & (z > 0), q / linear, skew),
    )
    pairs = _quadratic_roots(1, linear, (p + z - skew) / 2), _quadratic_roots(1, -linear, (p + z + skew) / 2)
    return np.concatenate(pairs) - shift


def _companion_roots(monic: Floats) -> Floats:
    companion = np.tile(np.eye(len(monic), k=-1), (monic.shape[1], 1, 1))
    companion[:, 0] = -monic.T
    return np.linalg.eigvals(companion).real.T
