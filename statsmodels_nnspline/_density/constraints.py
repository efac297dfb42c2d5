"""The feasible region of a density: unit mass, any known mean or shape, and the slopes that a table shows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, signal, sparse

from .._estimation.constraints import SHAPES, anchor_for, curve_region, joined_at_seam, likeliest_mode, peaked_at
from .._optimization.region import NONNEGATIVE, Inequality, Region
from .._splines import knots
from .._splines.arrays import Floats
from .._splines.space import SplineSpace, locate

_CLEARLY = 3.0  # standard errors between neighbouring heights
_VISIBLE = 0.005  # the prominence of a mode, over the greatest height
_FREE_PIECES = 2  # between a rise and a fall: with fewer, no spline does both strictly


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


def shown_by(counts: Floats, edges: Floats, space: SplineSpace, coef: Floats) -> tuple[Inequality, ...]:
    """A bin that is clearly lower than the one before, and clearly higher than the next, holds no mode.

    If the spline ``coef`` has more modes than the table, some are invented, and any difference counts as clear.
    """
    roots, widths = np.sqrt(counts / np.diff(edges)), np.diff(edges)
    scores = np.diff(roots) / np.sqrt(1 / widths[1:] + 1 / widths[:-1]) * 2
    curve = space.evaluate(coef, knots.subdivide(space.breaks, np.full(space.pieces, 4)))
    is_inventive = _modes(curve, _VISIBLE) > _modes(roots, 0)
    steps = np.sign(scores) * (np.abs(scores) > (0 if is_inventive else _CLEARLY))
    # Beyond the ends there is nothing, so an end bin that is lower than its neighbour goes on that way.
    before, after = np.append(1, steps), np.append(steps, -1)
    by_bin = np.where(before == after, before, 0) * (counts > 0)
    first, last = (locate(edges, space.breaks[:-1] + share * space.widths)[0] for share in (0.001, 0.999))
    changes = np.cumsum(np.diff(by_bin, prepend=0) != 0)
    signs = np.where(changes[first] == changes[last], by_bin[first], 0)  # a piece must lie within one run of bins
    for distance in range(1, _FREE_PIECES + 1):
        clash = signs[distance:] * signs[:-distance] < 0
        signs[distance:][clash] = signs[:-distance][clash] = 0
    return tuple(Inequality(1, sign, 0, _stretches(signs == sign, space)) for sign in (1, -1) if (signs == sign).any())


def _modes(values: Floats, prominence: float) -> int:
    return len(signal.find_peaks(np.pad(values, 1), prominence=prominence * values.max())[0])


def _stretches(applies: np.ndarray, space: SplineSpace) -> tuple[tuple[float, float], ...]:
    ends = space.breaks[np.flatnonzero(np.diff(applies, prepend=False, append=False))]
    return tuple(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))
