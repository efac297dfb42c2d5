"""A smooth spectrum on [0, 1] from the ordinates of a periodogram."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from .._estimation.estimate import Estimate, Request
from .._estimation.grouping import gamma_fit, group_limits
from .._estimation.guided import Guide, GuidedProblem
from .._estimation.likelihoods import Whittle
from .._estimation.projection import Projection, interpolate_rows
from .._estimation.regions import curve_region
from .._splines import knots
from .._splines.arrays import Floats
from .._splines.space import SplineSpace
from .pilots import Ordinates, SpectrumPilots

_MOST_ORDINATES = 1100
_FIRST_PIECES = 64
_MOST_PIECES = 4000
_WIDEST_RANGE = 1.0  # of the log pilot within a piece


def fit_spectrum(ordinates: Ordinates, request: Request) -> Estimate:
    data = _grouped(ordinates)
    pilots = SpectrumPilots(data)
    log_pilot = _interpolant(data.nodes, pilots.pilot(1).values)
    space = SplineSpace(
        _resolving(data.nodes, log_pilot, request.degree) if request.breaks is None else request.breaks, request.degree
    )
    projection = Projection(space)

    def guide(stiffening: float) -> Guide:
        pilot = pilots.pilot(stiffening)
        values = np.exp(_interpolant(data.nodes, pilot.values)(projection.x))
        roots = interpolate_rows(projection.x, data.nodes, np.hstack([pilot.within, pilot.between])) * values[:, None]
        coef = projection.coefficients(np.column_stack([values, roots]), values)
        within, between = np.hsplit(coef[:, 1:], [pilot.within.shape[1]])
        return Guide(coef[:, 0], within, between, pilot.edf, pilot.weights)

    level = np.exp(log_pilot(space.greville))
    likelihood = Whittle(space.design(data.nodes), data.power, data.shapes)
    return GuidedProblem(likelihood, curve_region(space, (), None, level), guide, level).fit(request)


def _grouped(data: Ordinates) -> Ordinates:
    """Means of runs of ordinates: single ones at low frequencies and in sharp features, long runs elsewhere."""
    count = len(data.nodes)
    if count <= _MOST_ORDINATES:
        return data
    totals = data.shapes * data.power
    base = np.concatenate([np.linspace(0, count, 513), np.geomspace(1, count, 160)])
    limits = group_limits(totals, data.shapes, gamma_fit, base, 800)
    nodes, power, shapes = (
        np.add.reduceat(values, limits[:-1]) for values in (data.shapes * data.nodes, totals, data.shapes)
    )
    return Ordinates(nodes / shapes, power / shapes, shapes, data.origin)


def _interpolant(nodes: Floats, values: Floats) -> Akima1DInterpolator:
    """Level beyond the outer nodes. Between nodes no candidate is trusted: an ARMA pole could hide there."""
    if nodes[0] > 0:
        nodes, values = np.append(-nodes[0], nodes), np.append(values[0], values)
    if nodes[-1] < 1:
        nodes, values = np.append(nodes, 2 - nodes[-1]), np.append(values, values[-1])
    return Akima1DInterpolator(np.concatenate([[-3], nodes, [4]]), np.pad(values, 1, mode="edge"), method="makima")


def _resolving(nodes: Floats, log_pilot: Akima1DInterpolator, degree: int) -> Floats:
    """Breakpoints on which a spline follows the pilot closely, however steep it is."""
    breaks = knots.among(np.unique(np.concatenate([[0, 1], nodes])), _FIRST_PIECES)
    for _ in range(24):
        projection = Projection(SplineSpace(breaks, degree))
        logs = log_pilot(projection.x)
        values = np.exp(logs)
        error = np.abs(projection.design @ projection.coefficients(values[:, None], values)[:, 0] / values - 1)
        spread = projection.piece_maximum(logs) + projection.piece_maximum(-logs)
        rough = ((spread > _WIDEST_RANGE) | (projection.piece_maximum(error) > 0.005)) & (np.diff(breaks) > 1e-10)
        if not rough.any() or len(breaks) + rough.sum() > _MOST_PIECES:
            break
        breaks = knots.graded(knots.subdivide(breaks, 1 + rough))
    return breaks
