"""A density on [0, 1] from counts in bins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from .._estimation.estimate import Estimate, Request
from .._estimation.grouping import group_limits, poisson_fit
from .._estimation.guided import Guide, GuidedProblem
from .._estimation.least_squares import fit_squares
from .._estimation.likelihoods import Multinomial, poisson_deviances
from .._estimation.projection import Projection, interpolate_rows
from .._optimization.objective import Squares
from .._optimization.region import Region
from .._splines import knots
from .._splines.arrays import TINY, Floats
from .._splines.space import SplineSpace
from .counts import BinnedCounts
from .pilots import DensityPilots
from .region import density_region

_FEWEST_PIECES = 48
_MOST_GROUPS = 256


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
    counts, edges = _grouped(histogram)
    if len(counts) == 1 and histogram.mean is None:
        counts, edges = np.repeat(counts / 2, 2), np.array([0, 0.5, 1])
    data = BinnedCounts(counts, edges, _cells(counts, edges), histogram.mean)
    pilots, total = DensityPilots(data), float(counts.sum())
    space = SplineSpace(data.cells if request.breaks is None else request.breaks, request.degree)
    projection = Projection(space)
    # Where the pilot is near zero, sizes are floored at a fraction of a count, and beside taller neighbours.
    trace = min(0.1 / total, 1e-3) / (space.size * np.interp(projection.x, space.greville, space.masses))

    def guide(stiffening: float) -> Guide:
        pilot = pilots.pilot(stiffening)
        values = CubicSpline(data.nodes, np.sqrt(pilot.values))(projection.x).clip(0) ** 2
        roots = interpolate_rows(projection.x, data.nodes, np.hstack([pilot.within, pilot.between]))
        size = np.sqrt(np.repeat(projection.piece_maximum(values + trace) / space.widths, space.degree + 1))
        coef = projection.coefficients(np.column_stack([values, roots]), size)
        within, between = np.hsplit(coef[:, 1:], [pilot.within.shape[1]])
        return Guide(
            _without_deep_dips(coef[:, 0], region), within, between, pilot.edf - len(region.targets), pilot.weights
        )

    level = np.interp(
        space.greville, data.nodes, pilots.pilot(1).values + 1e-3 * data.heights * (counts[data.owner] > 0)
    )
    level += np.interp(space.greville, projection.x, trace)
    level += 1e-3 * maximum_filter1d(level, 2 * space.degree + 1)
    widths = np.exp(gaussian_filter1d(np.log(space.masses), 2 * space.degree, mode="nearest"))
    likelihood = Multinomial(space.integrals(histogram.edges).scale_rows(total), histogram.counts)
    region = density_region(space, histogram.shapes, histogram.mean, level)
    level += 0.05 * bool(histogram.shapes)  # a shape may need mass where the pilot has none
    return GuidedProblem(likelihood, region, guide, np.sqrt(level / (widths * space.size))).fit(request)


def _without_deep_dips(coef: Floats, region: Region) -> Floats:
    """A steep tail makes the projection ring. Left to the stiff penalty, lifting that would spread mass far away."""
    space, sites = region.space, region.violations(coef).deeper_than(0.01).site
    ringing = space.stride * sites[sites < space.pieces, None] + np.arange(space.degree + 1)
    coef[ringing] = np.maximum(coef[ringing], 0)
    return coef / (space.masses @ coef)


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
    spread = 3 * np.sqrt(counts + 1)
    low, high = (counts - spread) / widths, (counts + spread) / widths
    cliff = np.pad((low[1:] > 4.1 * high[:-1]) | (low[:-1] > 4.1 * high[1:]), 1)
    return knots.graded(knots.subdivide(edges, np.maximum(parts, 4 * (cliff[1:] | cliff[:-1])).astype(int)))
