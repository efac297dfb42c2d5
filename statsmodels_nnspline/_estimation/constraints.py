"""The feasible region of a curve on [0, 1] under its shapes, with a spline that lies strictly inside."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from .._optimization.region import NONNEGATIVE, Inequality, Region
from .._splines.arrays import Floats, Ints
from .._splines.space import SplineSpace

SHAPES = {
    "increasing": Inequality(1, 1.0),
    "decreasing": Inequality(1, -1.0),
    "convex": Inequality(2, 1.0),
    "concave": Inequality(2, -1.0),
}

_RAMP = 0.05  # the least relative step of an anchor's coefficients; smaller over a long stretch, to stay near the level


def curve_region(
    space: SplineSpace,
    shapes: tuple[str, ...],
    upper: float | None,
    level: Floats | None = None,
    mode: int | None = None,
) -> Region:
    """``level`` holds positive coefficients of about the curve's size, where that is far from 1 in places.

    ``mode`` is the breakpoint about which the curve has its only peak, in place of any ``shapes``.
    """
    shaped = tuple(SHAPES[shape] for shape in shapes) if mode is None else peaked_at(mode, space)
    if {"convex", "concave"} & set(shapes) or (shapes and level is None):
        slope = 0.5 * sum(inequality.sign for inequality in shaped if inequality.der == 1)
        bend = 0.2 * sum(inequality.sign for inequality in shaped if inequality.der == 2)
        anchor = space.parabola(1 - slope / 2 + bend / 4, slope - bend, bend)
    else:
        anchor = anchor_for(shaped, np.ones(space.size) if level is None else level, space)
    anchor = joined_at_seam(space, anchor)
    inequalities = (NONNEGATIVE, *shaped)
    if upper is not None:
        inequalities, anchor = (*inequalities, Inequality(0, -1.0, -upper)), anchor * min(1, upper / 2 / anchor.max())
    return Region(space, inequalities, space.seam, np.zeros(len(space.seam)), anchor)


def joined_at_seam(space: SplineSpace, coef: Floats) -> Floats:
    """Make the spline flat and equally high at both ends of a periodic space, so that it satisfies `space.seam`."""
    if not space.is_periodic:
        return coef
    ends, joined = [0, 1, 2, -3, -2, -1], coef.copy()
    joined[ends] = coef[ends].mean()
    return joined


def likeliest_mode(level: Floats, space: SplineSpace) -> int:
    """The inner breakpoint nearest the mode of the best unimodal fit to the coefficients ``level``."""
    peaks = np.flatnonzero((level >= np.append(0, level[:-1])) & (level >= np.append(level[1:], 0)))
    peaks = peaks[np.argsort(-level[peaks])][:20]
    mode = space.greville[min(peaks, key=lambda peak: _unimodal_error(level, space.masses, int(peak)))]
    return int(np.clip(np.abs(space.breaks - mode).argmin(), 1, max(space.pieces - 1, 1)))


def peaked_at(middle: int, space: SplineSpace) -> tuple[Inequality, ...]:
    """Rising, concave on the two pieces beside that breakpoint, then falling."""
    low, high = space.breaks[middle - 1], space.breaks[min(middle + 1, space.pieces)]
    parts = (1, 1, 0.0, low), (2, -1, low, high), (1, -1, high, 1.0)
    return tuple(Inequality(der, sign, 0, ((start, end),)) for der, sign, start, end in parts if start < end)


def anchor_for(inequalities: tuple[Inequality, ...], level: Floats, space: SplineSpace) -> Floats:
    """Coefficients that meet slopes, and one concave top, strictly: the ``level``, raised where it must be."""
    signs, anchor = np.zeros(space.size - 1), level.copy()
    for slope in (each for each in inequalities if each.der == 1):
        signs[_coefficients(slope, space, space.degree)] = slope.sign
    ramp = 1 + min(_RAMP, 2 / max(int(np.count_nonzero(signs)), 1))
    for index in np.flatnonzero(signs > 0):
        anchor[index + 1] = max(anchor[index + 1], ramp * anchor[index])
    for index in np.flatnonzero(signs < 0)[::-1]:
        anchor[index] = max(anchor[index], ramp * anchor[index + 1])
    for top in (each for each in inequalities if each.der == 2):
        window = _coefficients(top, space, space.degree + 1)
        inner = space.breaks[np.flatnonzero(top.applies(space))]
        places = (
            space.knots[1:-1] - inner[-1]
        )  # about the vertex: the parabola's coefficients are means of their products
        sums, squares = (np.convolve(values, np.ones(space.degree), "valid")[window] for values in (places, places**2))
        bowl = sums**2 - squares
        anchor[window] = 1.5 * anchor.max() * (1 - 0.25 * bowl / np.abs(bowl).max())
    return anchor


def _unimodal_error(level: Floats, weights: Floats, peak: int) -> float:
    sides = (slice(peak + 1), True), (slice(peak, None), False)
    fits = [
        (part, optimize.isotonic_regression(level[part], weights=weights[part], increasing=up).x) for part, up in sides
    ]
    return sum(float(weights[part] @ (fit - level[part]) ** 2) for part, fit in fits)


def _coefficients(inequality: Inequality, space: SplineSpace, per_piece: int) -> Ints:
    return np.unique(space.stride * np.flatnonzero(inequality.applies(space))[:, None] + np.arange(per_piece))
