"""The feasible region of a curve on [0, 1], with a point strictly inside."""

from __future__ import annotations

import numpy as np

from .._optimization.region import NONNEGATIVE, Inequality, Region
from .._splines.arrays import Floats
from .._splines.space import SplineSpace

SHAPES = {
    "increasing": Inequality(1, 1.0),
    "decreasing": Inequality(1, -1.0),
    "convex": Inequality(2, 1.0),
    "concave": Inequality(2, -1.0),
}


def curve_region(
    space: SplineSpace, shapes: tuple[str, ...], upper: float | None, level: Floats | None = None
) -> Region:
    """``level`` holds positive coefficients of about the curve's size, where that is far from 1 in places."""
    inequalities = (NONNEGATIVE, *(SHAPES[shape] for shape in shapes))
    anchor = np.ones(space.size) if level is None else level
    if shapes:
        slope = 0.5 * sum(inequality.sign for inequality in inequalities if inequality.der == 1)
        bend = 0.2 * sum(inequality.sign for inequality in inequalities if inequality.der == 2)
        anchor = space.parabola(1 - slope / 2 + bend / 4, slope - bend, bend)
    if upper is not None:
        inequalities, anchor = (*inequalities, Inequality(0, -1.0, -upper)), anchor * min(1, upper / 2)
    return Region(space, inequalities, np.zeros((0, space.size)), np.zeros(0), anchor)
