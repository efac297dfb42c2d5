"""The feasible region of a density on [0, 1].

The spline is nonnegative and has unit mass. It may also have to meet a known mean, have a shape that the user asked
for, or join smoothly at the ends of its period.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, sparse

from .._estimation.constraints import SHAPES, anchor_for, curve_region, joined_at_seam, likeliest_mode, peaked_at
from .._optimization.region import NONNEGATIVE, Inequality, Region
from .._splines.arrays import Floats
from .._splines.space import SplineSpace


def density_region(
    space: SplineSpace, shapes: tuple[str, ...], mean: float | None, level: Floats | None = None
) -> Region:
    """Return the region of densities in ``space`` that have the given ``shapes`` and ``mean``.

    ``level`` holds positive coefficients of about the size of the density. The anchor is built from them, and they
    locate the mode of a unimodal density.
    """
    level = np.ones(space.size) if level is None else level
    if {"convex", "concave"} & set(shapes):
        curve = curve_region(space, shapes, None)
        inequalities = curve.inequalities
        anchor = curve.anchor
    else:
        if "unimodal" in shapes:
            slopes = peaked_at(likeliest_mode(level, space), space)
        else:
            slopes = tuple(SHAPES[shape] for shape in shapes)
        inequalities = (NONNEGATIVE, *slopes)
        anchor = anchor_for(slopes, level, space)
    if space.is_periodic:
        return _periodic_region(space, anchor)
    anchor = anchor / (space.masses @ anchor)
    if mean is None:
        return Region(space, inequalities, space.masses[None], np.ones(1), anchor)
    # The anchor must have the known mean too. Mix it with the feasible density whose mean lies furthest in the required
    # direction. The mixture stays strictly feasible as long as that density's share is below 1.
    moments = space.masses * space.centroids
    shift = mean - moments @ anchor
    extreme = _extreme_density(space, inequalities, -moments if shift > 0 else moments)
    share = shift / (moments @ extreme - moments @ anchor)
    if not 0 <= share < 1 - 1e-6:
        shaped = f"{' and '.join(shapes)} " if shapes else ""
        raise ValueError(f"no {shaped}density on these knots has this mean: check mean, or widen support")
    anchor = (1 - share) * anchor + share * extreme
    return Region(space, inequalities, np.array([space.masses, moments]), np.array([1, mean]), anchor)


def without_mean(region: Region) -> Region:
    """Return the region with unit mass as its only equality constraint."""
    return replace(region, equalities=region.equalities[:1], targets=region.targets[:1])


def _periodic_region(space: SplineSpace, level: Floats) -> Region:
    """Return the region of densities whose value and first two derivatives agree at 0 and 1."""
    anchor = joined_at_seam(space, level)
    equalities = np.vstack([space.masses, space.seam])
    return Region(space, (NONNEGATIVE,), equalities, np.array([1.0, 0, 0, 0]), anchor / (space.masses @ anchor))


def _extreme_density(space: SplineSpace, inequalities: tuple[Inequality, ...], costs: Floats) -> Floats:
    """Return the density that minimises ``costs @ coef`` while its Bernstein coefficients meet the inequalities.

    This is a linear program. If nonnegativity is the only inequality, the answer is a single B-spline, scaled to unit
    mass.
    """
    if len(inequalities) == 1:
        return (np.arange(space.size) == np.argmin(costs / space.masses)) / space.masses
    rows = [inequality.coefficient_rows(space)[0].scale_rows(-1) for inequality in inequalities]
    matrix = sparse.vstack([part.scale_rows(1 / np.abs(part.values).max(axis=1)).matrix for part in rows])
    found = optimize.linprog(costs, matrix, np.zeros(matrix.shape[0]), space.masses[None], [1], bounds=(None, None))
    if not found.success:
        raise ValueError("shape and mean could not be reconciled on these knots: drop one, or use fewer knots")
    return found.x / (space.masses @ found.x)
