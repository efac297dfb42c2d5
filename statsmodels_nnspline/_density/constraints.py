"""The feasible region of a density on [0, 1].

The spline is nonnegative and has unit mass. It may also have to meet a known mean, have a shape that the user asked
for, join smoothly at the ends of its period, or rise and fall where the bins of a table do.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, signal, sparse

from .._estimation.constraints import SHAPES, anchor_for, curve_region, joined_at_seam, likeliest_mode, peaked_at
from .._optimization.region import NONNEGATIVE, Inequality, Region
from .._splines import knots
from .._splines.arrays import Floats
from .._splines.space import SplineSpace, locate

_SIGNIFICANT_Z = 3.0  # Neighbouring heights clearly differ if they are over this many standard errors apart.
_LEAST_PROMINENCE = 0.005  # A mode of the spline counts if its prominence is this share of the greatest height.
# Number of pieces left unconstrained between a rise and a fall. With fewer, no spline satisfies both strictly.
_FREE_PIECES = 2


def density_region(
    space: SplineSpace,
    shapes: tuple[str, ...],
    mean: float | None,
    level: Floats | None = None,
    slopes: tuple[Inequality, ...] = (),
) -> Region:
    """Return the region of densities in ``space`` that have the given ``shapes`` and ``mean``.

    ``level`` holds positive coefficients of about the size of the density. The anchor is built from them, and they
    locate the mode of a unimodal density. ``slopes`` are inequalities on the first derivative, which apply only if
    there are no ``shapes``.
    """
    level = np.ones(space.size) if level is None else level
    if {"convex", "concave"} & set(shapes):
        curve = curve_region(space, shapes, None)
        inequalities = curve.inequalities
        anchor = curve.anchor
    else:
        if "unimodal" in shapes:
            slopes = peaked_at(likeliest_mode(level, space), space)
        elif shapes:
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


def slopes_shown_by_bins(
    counts: Floats, edges: Floats, dispersions: Floats, space: SplineSpace, coef: Floats
) -> tuple[Inequality, ...]:
    """Return inequalities that make the spline rise and fall where the heights of the bins clearly do.

    A bin that is clearly lower than one neighbour and clearly higher than the other is taken to hold no mode, so the
    density must be monotone across it. If the spline with coefficients ``coef`` has more modes than the table, some of
    them are spurious, and any difference between neighbours then counts as clear.
    """
    # The square root of count / width has a variance of about dispersion / (4 width), whatever the count.
    root_heights = np.sqrt(counts / np.diff(edges))
    spreads = dispersions / np.diff(edges)
    z_scores = np.diff(root_heights) / np.sqrt(spreads[1:] + spreads[:-1]) * 2
    curve = space.evaluate(coef, knots.subdivide(space.breaks, np.full(space.pieces, 4)))
    has_spurious_modes = _count_modes(curve, _LEAST_PROMINENCE) > _count_modes(root_heights, 0)
    steps = np.sign(z_scores) * (np.abs(z_scores) > (0 if has_spurious_modes else _SIGNIFICANT_Z))
    # The density is zero outside the table, so the step into the first bin is up and that out of the last is down.
    before, after = np.append(1, steps), np.append(steps, -1)
    by_bin = np.where(before == after, before, 0) * (counts > 0)
    # A piece takes the sign of its bins only if it lies within one run of bins of the same sign.
    first, last = (locate(edges, space.breaks[:-1] + share * space.widths)[0] for share in (0.001, 0.999))
    changes = np.cumsum(np.diff(by_bin, prepend=0) != 0)
    signs = np.where(changes[first] == changes[last], by_bin[first], 0)
    for distance in range(1, _FREE_PIECES + 1):
        clash = signs[distance:] * signs[:-distance] < 0
        signs[distance:][clash] = signs[:-distance][clash] = 0
    return tuple(Inequality(1, sign, 0, _stretches(signs == sign, space)) for sign in (1, -1) if (signs == sign).any())


def _count_modes(values: Floats, prominence: float) -> int:
    return len(signal.find_peaks(np.pad(values, 1), prominence=prominence * values.max())[0])


def _stretches(applies: np.ndarray, space: SplineSpace) -> tuple[tuple[float, float], ...]:
    """Return the start and end of each run of pieces on which ``applies`` is true."""
    ends = space.breaks[np.flatnonzero(np.diff(applies, prepend=False, append=False))]
    return tuple(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))
