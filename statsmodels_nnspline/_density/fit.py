"""A density on [0, 1] from counts in bins."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._estimation.estimate import Estimate, Request
from .._estimation.grouping import group_limits, poisson_fit
from .._estimation.guided import Guide, GuidedProblem
from .._estimation.least_squares import fit_squares
from .._estimation.likelihoods import Multinomial, poisson_deviances
from .._estimation.projection import Projection, knots_for
from .._optimization.objective import Squares
from .._splines import knots
from .._splines.arrays import TINY, Floats, Mask
from .._splines.space import SplineSpace
from .counts import BinnedCounts
from .pilots import DensityPilots
from .region import density_region

_FEWEST_PIECES = 48  # enough for the spline to follow any pilot of a coarse table
_MOST_GROUPS = 256  # bins that the pilots see: their time grows with the square of this
_CLIFF = 4.1  # a ratio of neighbouring heights that one piece for each bin cannot follow
_PIECES_AT_A_CLIFF = 4
_PROJECTION_ERROR = 0.03  # of a piece's highest value


@dataclass(frozen=True)
class Histogram:
    counts: Floats
    edges: Floats
    mean: float | None
    shapes: tuple[str, ...]

    def deviance(self, estimate: Estimate) -> float:
        expected = self.counts.sum() * (estimate.space.integrals(self.edges) @ estimate.solution.coef)
        return float(poisson_deviances(self.counts, np.maximum(expected, TINY)).sum())


def fit_density_by_squares(histogram: Histogram, request: Request) -> Estimate:
    """The paper's loss, between each bin's height and the spline's average over the bin."""
    space = SplineSpace(_cells(*_grouped(histogram)) if request.breaks is None else request.breaks, request.degree)
    widths = np.diff(histogram.edges)
    loss = Squares(
        space.integrals(histogram.edges).scale_rows(1 / widths), histogram.counts / histogram.counts.sum() / widths
    )
    if len(widths) == 1:  # one bin leaves the tilt open: call it flat
        loss = Squares(space.integrals(np.array([0, 0.5, 1])).scale_rows(2), np.ones(2))
    region = density_region(space, histogram.shapes, histogram.mean)
    return fit_squares(loss, len(loss.rows) - 1, region, request)


def fit_density(histogram: Histogram, request: Request) -> Estimate:
    # Propose: a pilot on bins that it can afford.
    counts, edges = _grouped(histogram)
    if len(counts) == 1 and histogram.mean is None:  # one bin leaves the tilt open: call it flat
        counts, edges = np.repeat(counts / 2, 2), np.array([0, 0.5, 1])
    pilots = DensityPilots(BinnedCounts(counts, edges, _cells(counts, edges), histogram.mean))

    # Solve: the likelihood of the bins as given, about that pilot.
    breaks = request.breaks
    if breaks is None:
        pilot = partial(pilots.data.interpolate, pilots.automatic.values)
        breaks = knots_for(pilot, pilots.data.cells, request.degree, partial(_is_rough, counts.sum()))
    return _problem(histogram, pilots, SplineSpace(breaks, request.degree)).fit(request)


def _problem(histogram: Histogram, pilots: DensityPilots, space: SplineSpace) -> GuidedProblem:
    nodes, total, projection = pilots.data.nodes, float(histogram.counts.sum()), Projection(space)
    floor = _unseen_level(space, total)
    level = np.interp(space.greville, nodes, pilots.automatic.values) + floor
    region = density_region(space, histogram.shapes, histogram.mean, level)

    def guide(stiffening: float) -> Guide:
        pilot = pilots.automatic if stiffening == 1 else pilots.stiffened(stiffening)
        values = pilots.data.interpolate(pilot.values, projection.x)
        piece_level = projection.piece_maximum(values + np.interp(projection.x, space.greville, floor))
        noise = np.repeat(_noise(piece_level, space.widths), space.degree + 1)
        spline = projection.guide(pilot, values, projection.roots_of(pilot, nodes), noise)
        return replace(spline, coef=spline.coef / (space.masses @ spline.coef), edf=pilot.edf - len(region.targets))

    likelihood = Multinomial(space.integrals(histogram.edges).scale_rows(total), histogram.counts)
    return GuidedProblem(likelihood, region, guide, _noise(level, space.masses * space.size))


def _noise(level: Floats, width: Floats) -> Floats:
    """The sampling error of a density's average over a stretch, up to a common factor."""
    return np.sqrt(level / width)


def _unseen_level(space: SplineSpace, total: float) -> Floats:
    """Coefficients too low for the data to tell from zero: a tenth of a count, or 0.1%, shared among them all."""
    return min(0.1 / total, 1e-3) / (space.size * space.masses)


def _is_rough(total: float, projection: Projection, values: Floats) -> Mask:
    """Whether the spline would miss the pilot. In a steep tail it then rings below zero, and the stiff penalty
    makes the lift of that dip spread mass far away.
    """
    space = projection.space
    level = projection.piece_maximum(values + np.interp(projection.x, space.greville, _unseen_level(space, total)))
    noise = _noise(level, space.widths)
    return projection.error(values, np.repeat(noise, space.degree + 1)) * noise > _PROJECTION_ERROR * level


def _grouped(histogram: Histogram) -> tuple[Floats, Floats]:
    """The counts and edges, pooled if they are more than a dense pilot fit can afford."""
    counts, edges = histogram.counts, histogram.edges
    if len(counts) <= _MOST_GROUPS:
        return counts, edges
    base = np.linspace(0, len(counts), _MOST_GROUPS // 2 + 1)
    limits = group_limits(counts, np.diff(edges), poisson_fit, base, _MOST_GROUPS)
    return np.add.reduceat(counts, limits[:-1]), edges[limits]


def _cells(counts: Floats, edges: Floats) -> Floats:
    """The edges, subdivided to enough pieces, and further beside a cliff or a much narrower bin."""
    widths = np.diff(edges)
    parts = np.round(_FEWEST_PIECES * np.maximum(widths, 1 / len(widths)) + 1e-3).clip(1)
    spread = 3 * np.sqrt(counts + 1)  # so that noise makes no cliff
    low, high = (counts - spread) / widths, (counts + spread) / widths
    cliff = np.pad((low[1:] > _CLIFF * high[:-1]) | (low[:-1] > _CLIFF * high[1:]), 1)
    return knots.graded(
        knots.subdivide(edges, np.maximum(parts, _PIECES_AT_A_CLIFF * (cliff[1:] | cliff[:-1])).astype(int))
    )
