"""Feasible regions for curves and densities on [0, 1], each with a point strictly inside."""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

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


def density_region(
    space: SplineSpace, shapes: tuple[str, ...], mean: float | None, level: Floats | None = None
) -> Region:
    curve = curve_region(space, shapes, None, level)
    anchor = curve.anchor / (space.masses @ curve.anchor)
    if mean is None:
        return Region(space, curve.inequalities, space.masses[None], np.ones(1), anchor)
    moments = space.masses * space.centroids
    shift = mean - moments @ anchor
    extreme = _extreme_density(space, curve.inequalities, -moments if shift > 0 else moments)
    share = shift / (moments @ extreme - moments @ anchor)
    if not 0 <= share < 1 - 1e-6:
        shaped = f"{' and '.join(shapes)} " if shapes else ""
        raise ValueError(f"no {shaped}density on these knots has this mean: check mean, or widen support")
    anchor = (1 - share) * anchor + share * extreme
    return Region(space, curve.inequalities, np.array([space.masses, moments]), np.array([1, mean]), anchor)


def _extreme_density(space: SplineSpace, inequalities: tuple[Inequality, ...], costs: Floats) -> Floats:
    """The density of least ``costs . c`` among those whose Bernstein coefficients meet the inequalities."""
    if len(inequalities) == 1:
        return (np.arange(space.size) == np.argmin(costs / space.masses)) / space.masses
    rows = [space.bernstein_rows(inequality.der).scale_rows(-inequality.sign) for inequality in inequalities]
    matrix = sparse.vstack([part.scale_rows(1 / np.abs(part.values).max(axis=1)).matrix for part in rows])
    found = optimize.linprog(costs, matrix, np.zeros(matrix.shape[0]), space.masses[None], [1], bounds=(None, None))
    if not found.success:
        raise ValueError("shape and mean could not be reconciled on these knots: drop one, or use fewer knots")
    return found.x / (space.masses @ found.x)
