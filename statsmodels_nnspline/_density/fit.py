"""A density on [0, 1] from counts in bins."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._estimation.estimate import Estimate, Request
from .._estimation.grouping import group_limits, poisson_fit
from .._estimation.guided import Guide, GuidedProblem
from .._estimation.least_squares import fit_squares
from .._estimation.likelihoods import Multinomial, poisson_deviances
from .._estimation.patches import Correction
from .._estimation.pilots import Pilot
from .._estimation.projection import Projection, knots_for
from .._estimation.refinement import Solver, checked
from .._optimization.objective import Squares
from .._splines import knots
from .._splines.arrays import TINY, Floats, Mask
from .._splines.space import SplineSpace
from .counts import BinnedCounts
from .dispersion import dispersion_of_counts
from .evidence import CountEvidence
from .pilots import DensityPilots
from .region import density_region

_FEWEST_PIECES = 48  # enough for the spline to follow any pilot of a coarse table
_MOST_GROUPS = 256  # bins that the pilots see: their time grows with the square of this
_CLIFF = 4.1  # a ratio of neighbouring heights that one piece for each bin cannot follow
_PIECES_AT_A_CLIFF = 4
_PROJECTION_ERROR = 0.03  # of a piece's highest value


class Sample(NamedTuple):
    values: Floats  # sorted
    counts: Floats  # their weights, which sum as the histogram does
    lumpiness: float  # how many times more than a count's the tails of a sum of these weights reach


@dataclass(frozen=True)
class Histogram:
    counts: Floats
    edges: Floats
    mean: float | None
    shapes: tuple[str, ...]
    sample: Sample | None = None  # the values that were binned
    is_size_given: bool = False  # whether the user vouched for the counts' total as the effective sample size

    def deviance(self, estimate: Estimate) -> float:
        expected = self.counts.sum() * (estimate.space.integrals(self.edges) @ estimate.solution.coef)
        return float(poisson_deviances(self.counts, np.maximum(expected, TINY)).sum())

    def evidence(self) -> CountEvidence:
        if self.sample:
            return CountEvidence.of_sample(self.sample.values, self.sample.counts / self.sample.lumpiness)
        return CountEvidence(self.counts, self.edges)

    @property
    def may_be_heaped(self) -> bool:
        """A sample with few ties cannot be: what its bins scatter by is structure."""
        return not self.sample or len(np.unique(self.sample.values)) < 0.95 * self.counts.sum()

    def thinned(self, factor: float) -> Histogram:
        sample = self.sample and self.sample._replace(counts=self.sample.counts / factor)
        return replace(self, counts=self.counts / factor, sample=sample)

    def without(self, bumps: Correction) -> Histogram:
        """What is left has another mean, so none is known."""
        if not bumps:
            return self
        values, counts = self.sample[:2] if self.sample else ((self.edges[1:] + self.edges[:-1]) / 2, self.counts)
        left = np.histogram(values, self.edges, weights=counts * np.exp(-bumps(values)))[0]
        return replace(self, counts=left, mean=None, sample=None)

    def split_at(self, places: Floats) -> Histogram:
        """A sample in finer bins, whose new edges lie halfway between the values about those places."""
        if not self.sample or not len(places):
            return self
        values, counts, _ = self.sample
        above = np.searchsorted(values, places).clip(1, len(values) - 1)
        edges = np.union1d(self.edges, (values[above - 1] + values[above]) / 2)
        return replace(self, counts=np.histogram(values, edges, weights=counts)[0], edges=edges)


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
    # Read: counts that scatter too much are worth less. With a mean, they may describe a population: see `tabulated`.
    notes = []
    if request.is_automatic and not histogram.is_size_given and histogram.mean is None and histogram.may_be_heaped:
        dispersion = dispersion_of_counts(histogram.counts, np.diff(histogram.edges))
        if dispersion > 1:
            histogram = histogram.thinned(dispersion)
            notes.append(
                f"Neighbouring bins scatter {dispersion:.3g} times more than counts would, as with weights or heaping, "
                f"so they were smoothed as a sample of {histogram.counts.sum():.0f}. Pass nobs to set that size."
            )

    def propose(bumps: Correction) -> Solver:
        calm = histogram.without(bumps)
        counts, edges = _grouped(calm)
        if len(counts) == 1 and calm.mean is None:  # one bin leaves the tilt open: call it flat
            counts, edges = np.repeat(counts / 2, 2), np.array([0, 0.5, 1])
        pilots = DensityPilots(BinnedCounts(counts, edges, _cells(counts, edges), calm.mean))
        return lambda correction: _problem(histogram.split_at(correction.nodes), pilots, correction, request).fit(
            request
        )

    estimate = checked(histogram.evidence(), propose, request.is_automatic)
    return replace(estimate, notes=notes + estimate.notes)


def _problem(histogram: Histogram, pilots: DensityPilots, correction: Correction, request: Request) -> GuidedProblem:
    nodes, total, breaks = pilots.data.nodes, float(histogram.counts.sum()), request.breaks

    def factor(x: Floats) -> Floats:
        return np.exp(correction(x)) * (pilots.data.counts.sum() / total)  # the pilot may have seen only a part

    def corrected(pilot: Pilot, x: Floats) -> Floats:
        return pilots.data.interpolate(pilot.values, x) * factor(x)

    if breaks is None:
        first = knots.graded(knots.merged(pilots.data.cells, correction.nodes))
        breaks = knots_for(partial(corrected, pilots.automatic), first, request.degree, partial(_is_rough, total))
    space = SplineSpace(breaks, request.degree)
    projection, floor = Projection(space), _unseen_level(space, total)
    level = np.interp(space.greville, nodes, pilots.automatic.values) * factor(space.greville) + floor
    region = density_region(space, histogram.shapes, histogram.mean, level)

    def guide(stiffening: float) -> Guide:
        pilot = pilots.automatic if stiffening == 1 else pilots.stiffened(stiffening)
        values = corrected(pilot, projection.x)
        roots = projection.roots_of(pilot, nodes) * factor(projection.x)[:, None]
        noise = np.repeat(_noise(_piece_levels(total, projection, values), space.widths), space.degree + 1)
        spline = projection.guide(pilot, values, roots, noise, correction)
        mass = float(space.masses @ spline.coef)
        return replace(spline, coef=spline.coef / mass, edf=spline.edf - len(region.targets), scale=mass)

    likelihood = Multinomial(space.integrals(histogram.edges).scale_rows(total), histogram.counts)
    return GuidedProblem(likelihood, region, guide, _noise(level, space.masses * space.size))


def _piece_levels(total: float, projection: Projection, values: Floats) -> Floats:
    space = projection.space
    return projection.piece_maximum(values + np.interp(projection.x, space.greville, _unseen_level(space, total)))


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
    space, level = projection.space, _piece_levels(total, projection, values)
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
