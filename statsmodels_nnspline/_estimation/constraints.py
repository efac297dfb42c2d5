"""The feasible region of a curve on [0, 1]: nonnegativity, with any shape, ceiling or periodicity.

A shape is a sign constraint on the first or second derivative. Every region also needs an *anchor*, a spline that
satisfies the inequalities strictly (a Slater point). The solver measures violations relative to the anchor's slack, and
removes the last of them by a step towards the anchor.
"""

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

# Where an anchor must be monotone, neighbouring coefficients differ by at least this share. A long stretch uses a
# smaller share, so that the anchor stays near the curve's level.
_RAMP = 0.05


def curve_region(
    space: SplineSpace,
    shapes: tuple[str, ...],
    upper: float | None,
    level: Floats | None = None,
    mode: int | None = None,
) -> Region:
    """Return the region of nonnegative splines that have these ``shapes`` and do not exceed ``upper``.

    ``level`` holds positive coefficients of about the curve's size, for a curve that is far from 1 in places. ``mode``
    is the index of the breakpoint near which the curve has its only peak, and takes the place of any ``shapes``.
    """
    shaped = tuple(SHAPES[shape] for shape in shapes) if mode is None else peaked_at(mode, space)
    if {"convex", "concave"} & set(shapes) or (shapes and level is None):
        # The parabola 1 + slope (x - 1/2) + bend (x - 1/2)^2 is positive on [0, 1], and has each shape strictly.
        slope = 0.5 * sum(inequality.sign for inequality in shaped if inequality.der == 1)
        bend = 0.2 * sum(inequality.sign for inequality in shaped if inequality.der == 2)
        anchor = space.parabola(1, slope, bend, origin=0.5)
    else:
        anchor = anchor_for(shaped, np.ones(space.size) if level is None else level, space)
    anchor = joined_at_seam(space, anchor)
    inequalities = (NONNEGATIVE, *shaped)
    if upper is not None:
        inequalities = (*inequalities, Inequality(0, -1.0, -upper))
        anchor = anchor * min(1, upper / 2 / anchor.max())
    return Region(space, inequalities, space.seam, np.zeros(len(space.seam)), anchor)


def joined_at_seam(space: SplineSpace, coef: Floats) -> Floats:
    """Make the spline flat and equally high at both ends of a periodic space, so that it satisfies `space.seam`."""
    if not space.is_periodic:
        return coef
    ends = [0, 1, 2, -3, -2, -1]
    joined = coef.copy()
    joined[ends] = coef[ends].mean()
    return joined


def likeliest_mode(level: Floats, space: SplineSpace) -> int:
    """Return the index of the inner breakpoint nearest the mode of the best unimodal fit to the coefficients ``level``.

    Only the 20 highest local maxima are tried as the mode.
    """
    peaks = np.flatnonzero((level >= np.append(0, level[:-1])) & (level >= np.append(level[1:], 0)))
    peaks = peaks[np.argsort(-level[peaks])][:20]
    mode = space.greville[min(peaks, key=lambda peak: _unimodal_error(level, space.masses, int(peak)))]
    return int(np.clip(np.abs(space.breaks - mode).argmin(), 1, max(space.pieces - 1, 1)))


def peaked_at(middle: int, space: SplineSpace) -> tuple[Inequality, ...]:
    """Return inequalities that give the spline a single peak, within one piece of the breakpoint ``middle``.

    The spline increases, is concave on the two pieces beside that breakpoint, and then decreases.
    """
    low, high = space.breaks[middle - 1], space.breaks[min(middle + 1, space.pieces)]
    parts = (1, 1, 0.0, low), (2, -1, low, high), (1, -1, high, 1.0)
    return tuple(Inequality(der, sign, 0, ((start, end),)) for der, sign, start, end in parts if start < end)


def anchor_for(inequalities: tuple[Inequality, ...], level: Floats, space: SplineSpace) -> Floats:
    """Raise the coefficients ``level`` where necessary, so that they satisfy the ``inequalities`` strictly.

    The inequalities may constrain the slope, and make one peak concave as in `peaked_at`.
    """
    # A spline is strictly monotone where its coefficients are, so find the sign that each of their differences needs.
    signs = np.zeros(space.size - 1)
    anchor = level.copy()
    for slope in (each for each in inequalities if each.der == 1):
        signs[_coefficients(slope, space, space.degree)] = slope.sign
    ramp = 1 + min(_RAMP, 2 / max(int(np.count_nonzero(signs)), 1))
    for index in np.flatnonzero(signs > 0):
        anchor[index + 1] = max(anchor[index + 1], ramp * anchor[index])
    for index in np.flatnonzero(signs < 0)[::-1]:
        anchor[index] = max(anchor[index], ramp * anchor[index + 1])

    # The peak is a concave parabola that lies above all the other coefficients.
    for top in (each for each in inequalities if each.der == 2):
        window = _coefficients(top, space, space.degree + 1)
        vertex = space.breaks[np.flatnonzero(top.applies(space))][-1]
        parabola = space.parabola(0, 0, 1, origin=vertex)[window]
        anchor[window] = 1.5 * anchor.max() * (1 - 0.25 * parabola / np.abs(parabola).max())
    return anchor


def _unimodal_error(level: Floats, weights: Floats, peak: int) -> float:
    """Return the weighted squared error of isotonic regressions that rise to the index ``peak`` and fall from it."""
    error = 0.0
    for side, is_rising in (slice(peak + 1), True), (slice(peak, None), False):
        fit = optimize.isotonic_regression(level[side], weights=weights[side], increasing=is_rising).x
        error += float(weights[side] @ (fit - level[side]) ** 2)
    return error


def _coefficients(inequality: Inequality, space: SplineSpace, per_piece: int) -> Ints:
    """Return the indices of the first ``per_piece`` coefficients of every piece on which the inequality applies."""
    return np.unique(space.stride * np.flatnonzero(inequality.applies(space))[:, None] + np.arange(per_piece))
