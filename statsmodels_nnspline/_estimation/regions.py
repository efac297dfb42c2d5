"""The feasible region of a curve on [0, 1], with a point strictly inside."""

from __future__ import annotations

import numpy as np

from .._optimization.region import NONNEGATIVE, Inequality, Region
from .._splines.arrays import Floats
from .._splines.space import SplineSpace
from .shapes import anchor_for, peaked_at

SHAPES = {
    "increasing": Inequality(1, 1.0),
    "decreasing": Inequality(1, -1.0),
    "convex": Inequality(2, 1.0),
    "concave": Inequality(2, -1.0),
}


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
