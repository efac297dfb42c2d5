"""The feasible region of a density: a curve's, with unit mass and perhaps a known mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, sparse

from .._estimation.regions import SHAPES, curve_region, joined_at_seam
from .._estimation.shapes import anchor_for, likeliest_mode, peaked_at
from .._optimization.region import NONNEGATIVE, Inequality, Region
from .._splines.arrays import Floats
from .._splines.space import SplineSpace


def density_region(
    space: SplineSpace,
    shapes: tuple[str, ...],
    mean: float | None,
    level: Floats | None = None,
    slopes: tuple[Inequality, ...] = (),
) -> Region:
    """``level`` holds positive coefficients of about the density's size; ``slopes`` hold in place of any shape."""
    level = np.ones(space.size) if level is None else level
    if {"convex", "concave"} & set(shapes):
        curve = curve_region(space, shapes, None)
        inequalities, anchor = curve.inequalities, curve.anchor
    else:
        if "unimodal" in shapes:
            slopes = peaked_at(likeliest_mode(level, space), space)
        elif shapes:
            slopes = tuple(SHAPES[shape] for shape in shapes)
        inequalities, anchor = (NONNEGATIVE, *slopes), anchor_for(slopes, level, space)
    if space.is_periodic:
        return _periodic_region(space, anchor)
    anchor = anchor / (space.masses @ anchor)
    if mean is None:
        return Region(space, inequalities, space.masses[None], np.ones(1), anchor)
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
    return replace(region, equalities=region.equalities[:1], targets=region.targets[:1])


def _periodic_region(space: SplineSpace, level: Floats) -> Region:
    anchor, equalities = joined_at_seam(space, level), np.vstack([space.masses, space.seam])
    return Region(space, (NONNEGATIVE,), equalities, np.array([1.0, 0, 0, 0]), anchor / (space.masses @ anchor))


def _extreme_density(space: SplineSpace, inequalities: tuple[Inequality, ...], costs: Floats) -> Floats:
    """The density of least ``costs . c`` among those whose Bernstein coefficients meet the inequalities."""
    if len(inequalities) == 1:
        return (np.arange(space.size) == np.argmin(costs / space.masses)) / space.masses
    rows = [inequality.coefficient_rows(space)[0].scale_rows(-1) for inequality in inequalities]
    matrix = sparse.vstack([part.scale_rows(1 / np.abs(part.values).max(axis=1)).matrix for part in rows])
    found = optimize.linprog(costs, matrix, np.zeros(matrix.shape[0]), space.masses[None], [1], bounds=(None, None))
    if not found.success:
        raise ValueError("shape and mean could not be reconciled on these knots: drop one, or use fewer knots")
    return found.x / (space.masses @ found.x)
