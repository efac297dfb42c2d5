"""Stationary points and minima on [0, 1] of many Bernstein polynomials at once.

A polynomial is lowest at 0, at 1 or at a root of its derivative. The roots are found in closed form where possible, and
otherwise as the eigenvalues of companion matrices. ``numeric=True`` asks for companion matrices whenever the derivative
is at least quadratic. Coefficients have shape ``(degree + 1, pieces)``, as in `bernstein`.
"""

from __future__ import annotations

from functools import cache
from math import comb

import numpy as np

from . import bernstein
from .arrays import TINY, Floats

MAX_CLOSED_FORM_DEGREE = 5  # The derivative is then a quartic, the highest degree with a formula for its roots.


def minimize_pieces(coef: Floats, numeric: bool = False) -> tuple[Floats, Floats]:
    """Return the point ``tau`` of [0, 1] at which each polynomial is lowest, and its value there."""
    if not coef.size:
        return np.zeros(0), np.zeros(0)
    tau = critical_points(coef, numeric)
    values = bernstein.evaluate(coef, tau)
    lowest = values.argmin(axis=0), np.arange(coef.shape[1])
    return tau[lowest], values[lowest]


def lowest_value(coef: Floats) -> float:
    """Return the minimum over all the pieces."""
    at_ends = float(coef[[0, -1]].min())
    # A polynomial is never below its least Bernstein coefficient, so only these pieces can go below ``at_ends``.
    maybe_lower = coef[:, coef.min(axis=0) < at_ends]
    return float(minimize_pieces(maybe_lower)[1].min(initial=at_ends))


def critical_points(coef: Floats, numeric: bool = False) -> Floats:
    """Return points of [0, 1] that include both ends and every stationary point of each polynomial.

    The result has the shape of ``coef``. Its first row is 0, its last row is 1, and the rows between are not sorted. A
    complex root is replaced by its real part, because rounding can make a double root complex: an extra point is
    harmless, but a lost root is not.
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
    return np.fmin(np.fmax(tau, 0), 1)  # Unlike np.clip, these turn the NaN of a constant piece into 0.


def _roots_by_inversion(coef: Floats, numeric: bool) -> Floats:
    """Return the roots of each polynomial, found by the substitution ``tau = pole + 1 / v``.

    The pole is the Chebyshev point at which the polynomial is largest in magnitude. The coefficients of the polynomial
    in ``v``, from the highest power down, are the Taylor coefficients at the pole, so the leading one is that large
    value. If the highest power of ``tau`` vanishes, there is merely a root at ``v = 0``, and no formula divides by a
    small number. Only the real part of each root in ``v`` is used.
    """
    degree = len(coef) - 1
    pieces = np.arange(coef.shape[1])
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
    """Return Chebyshev points of [0, 1], and the matrix from Bernstein to Taylor coefficients at each point."""
    poles = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    orders = [
        comb(degree, k) * bernstein.basis(degree - k, poles).T @ np.diff(np.eye(degree + 1), k, axis=0)
        for k in range(degree + 1)
    ]
    return poles, np.stack(orders, axis=1)


def _quadratic_roots(a: Floats | float, b: Floats, c: Floats) -> Floats:
    """Return the real parts of the roots of ``a v^2 + b v + c``, by the formula that avoids cancellation."""
    discriminant = b * b - 4 * a * c
    half = -(b + np.copysign(np.sqrt(np.maximum(discriminant, 0)), b)) / 2
    return np.array([half / a, np.where(discriminant > 0, c / half, half / a)])


def _cubic_roots(a: Floats, b: Floats, c: Floats) -> Floats:
    """Return the real parts of the roots of ``v^3 + a v^2 + b v + c``. The first is the largest real root."""
    # In ``u = v + shift`` the cubic is ``u^3 - 3 q u + 2 r``. If ``excess < 0`` it has three real roots, and the
    # trigonometric formula gives the largest. Otherwise Cardano's formula applies.
    shift = a / 3
    q = shift * shift - b / 3
    r = shift * (shift * shift - b / 2) + c / 2
    excess = r * r - q * q * q
    radius = np.sqrt(np.maximum(q, 0))
    by_cosine = 2 * radius * np.cos(np.arccos(np.clip(-r / (q * radius), -1, 1)) / 3)
    cube = -np.copysign(np.cbrt(np.abs(r) + np.sqrt(np.maximum(excess, 0))), r)
    first = np.where(excess < 0, by_cosine, cube + np.where(cube == 0, 0, q / cube))
    # The other two roots are those of the quadratic that is left after dividing out the first.
    spread = np.sqrt(np.maximum(3 * q - 0.75 * first * first, 0))
    return np.array([first, -first / 2 + spread, -first / 2 - spread]) - shift


def _quartic_roots(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """Return the real parts of the roots of ``v^4 + a v^3 + b v^2 + c v + d``, by Descartes' method.

    In ``u = v + a / 4`` the quartic is ``u^4 + p u^2 + q u + r``, which factorises as

        (u^2 + linear u + (p + z - skew) / 2) (u^2 - linear u + (p + z + skew) / 2).

    Here ``z = linear^2`` is the largest root of the resolvent cubic, and ``skew^2 = (p + z)^2 - 4 r``.
    """
    shift = a / 4
    square = shift * shift
    p = b - 6 * square
    q = c - 2 * shift * (b - 4 * square)
    r = d - shift * c + square * (b - 3 * square)
    z = np.maximum(_cubic_roots(2 * p, p * p - 4 * r, -q * q)[0], 0)
    # Since ``linear * skew = q``, take the larger of the two from its square, and the smaller from that product.
    skew_squared = np.maximum((p + z) ** 2 - 4 * r, 0)
    linear_is_larger = z * (np.abs(p) + z) >= skew_squared
    linear = np.sqrt(z)
    skew = np.copysign(np.sqrt(skew_squared), q)
    linear, skew = (
        np.where(linear_is_larger, linear, q / skew),
        np.where(linear_is_larger & (z > 0), q / linear, skew),
    )
    pairs = _quadratic_roots(1, linear, (p + z - skew) / 2), _quadratic_roots(1, -linear, (p + z + skew) / 2)
    return np.concatenate(pairs) - shift


def _companion_roots(monic: Floats) -> Floats:
    """Return the real parts of the roots of monic polynomials, as eigenvalues of their companion matrices.

    Each column of ``monic`` holds the coefficients after the leading 1, from the highest power down.
    """
    companion = np.tile(np.eye(len(monic), k=-1), (monic.shape[1], 1, 1))
    companion[:, 0] = -monic.T
    return np.linalg.eigvals(companion).real.T
