"""A smooth spectrum on [0, 1] from the ordinates of a periodogram."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from .._estimation.estimate import Estimate, Request
from .._estimation.grouping import gamma_fit, group_limits
from .._estimation.guided import Guide, GuidedProblem
from .._estimation.likelihoods import Whittle
from .._estimation.projection import Projection, knots_for
from .._estimation.regions import curve_region
from .._splines import knots
from .._splines.arrays import Floats, Mask
from .._splines.space import SplineSpace
from .ordinates import Ordinates
from .pilots import SpectrumPilots

_MOST_ORDINATES = 1100  # that the pilots see ungrouped; their time grows in proportion
_EVEN_GROUPS, _LOW_GROUPS, _DETAIL_GROUPS = 512, 160, 800  # by frequency, by its log, and where the level changes
_FIRST_PIECES = 64
_WIDEST_RANGE = 1.0  # of the log pilot within a piece, so that one level serves the piece's tolerances
_PROJECTION_ERROR = 0.005  # relative: far below the sampling error of any likely spectrum


def fit_spectrum(ordinates: Ordinates, request: Request) -> Estimate:
    # Propose: a pilot on groups that it can afford, and knots that follow it.
    data = _grouped(ordinates)
    pilots = SpectrumPilots(data)
    log_pilot = _interpolant(data.nodes, pilots.automatic.values)
    first = knots.among(np.unique(np.concatenate([[0, 1], data.nodes])), _FIRST_PIECES)
    breaks = knots_for(log_pilot, first, request.degree, _is_rough) if request.breaks is None else request.breaks
    space = SplineSpace(breaks, request.degree)
    projection = Projection(space)

    def guide(stiffening: float) -> Guide:
        pilot = pilots.automatic if stiffening == 1 else pilots.stiffened(stiffening)
        values = np.exp(_interpolant(data.nodes, pilot.values)(projection.x))
        return projection.guide(pilot, values, projection.roots_of(pilot, data.nodes) * values[:, None], values)

    # Solve: the noise of an ordinate is in proportion to its level, and so are the penalty and the tolerances.
    level = np.exp(log_pilot(space.greville))
    likelihood = Whittle(space.design(data.nodes), data.power, data.shapes)
    return GuidedProblem(likelihood, curve_region(space, (), None, level), guide, level).fit(request)


def _grouped(data: Ordinates) -> Ordinates:
    """Means of runs of ordinates: single ones at low frequencies and in sharp features, long runs elsewhere."""
    count = len(data.nodes)
    if count <= _MOST_ORDINATES:
        return data
    totals = data.shapes * data.power
    base = np.concatenate([np.linspace(0, count, _EVEN_GROUPS + 1), np.geomspace(1, count, _LOW_GROUPS)])
    limits = group_limits(totals, data.shapes, gamma_fit, base, _DETAIL_GROUPS)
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


def _is_rough(projection: Projection, logs: Floats) -> Mask:
    spread, values = projection.piece_maximum(logs) + projection.piece_maximum(-logs), np.exp(logs)
    return (spread > _WIDEST_RANGE) | (projection.error(values, values) > _PROJECTION_ERROR)
