"""The bins or the sample as given, for the check of a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._estimation.comparison import Comparison, Counts
from .._estimation.refinement import Evidence, run_sums
from .._splines import bernstein
from .._splines.arrays import Floats, Ints, running_sums
from .._splines.space import SplineSpace, locate
from .dispersion import dispersion_about_fit

_LEAST_EXPECTED = 1e-9  # so that a stray count never has likelihood zero
_CELL_COUNT = (
    2.0  # expected in each cell of a sample's patch. A peak narrower than a cell is resolved in the next round
)


@dataclass(frozen=True, eq=False)
class CountEvidence(Evidence):
    """Counts between edges. For a sample the edges are its distinct values, and ``on_edges`` how often each occurs."""

    counts: Floats
    edges: Floats
    on_edges: Floats | None = None

    @classmethod
    def of_sample(cls, values: Floats, counts: Floats) -> CountEvidence:
        """Each value counts half to the gap on either side."""
        edges, place = np.unique(np.concatenate([[0, 1], values]), return_inverse=True)
        on_edges = np.bincount(place[2:], counts, len(edges))
        on_edges[[0, -1]] *= 2  # these have one side only
        return cls((on_edges[:-1] + on_edges[1:]) / 2, edges, on_edges)

    def compare(self, space: SplineSpace, coef: Floats) -> tuple[Comparison, float]:
        expected = self._expected(space, coef)
        if self.on_edges is None:
            dispersion = dispersion_about_fit(self.counts, expected)
        else:  # from value to value
            dispersion = dispersion_about_fit(self.on_edges[1:-1], (expected[:-1] + expected[1:]) / 2)
        on_edges = None if self.on_edges is None else self.on_edges / dispersion
        cells = self.edges[:-1], self.edges[1:]
        return Counts(*cells, self.counts / dispersion, expected / dispersion, on_edges), dispersion

    def structure(self, space: SplineSpace, coef: Floats) -> Comparison:
        """For a sample: without heaps, in cells of equal expected count, where noise does not set the spacing."""
        comparison, dispersion = self.compare(space, coef)
        if self.on_edges is None:
            return comparison
        # A heap on one value is no peak: its gaps count as no fuller than the curve or its neighbours make them.
        beside = np.pad(self.on_edges, 1)
        tamed = np.minimum(self.on_edges, np.maximum(beside[:-2], beside[2:])) / dispersion
        seen = np.clip(comparison.size, (tamed[:-1] + tamed[1:]) / 2, comparison.seen)
        # A gap between rounded values stays about one cell, however full it is.
        place, *sums = running_sums(comparison.size / np.maximum(seen, _CELL_COUNT), seen, comparison.size)
        steps = np.linspace(0, place[-1], max(round(place[-1]), 1) + 1)
        edges, *sums = (np.interp(steps, place, values) for values in (self.edges, *sums))
        return Counts(edges[:-1], edges[1:], np.diff(sums[0]), np.maximum(np.diff(sums[1]), _LEAST_EXPECTED))

    def levels(self, space: SplineSpace, coef: Floats, start: Ints, stop: Ints) -> tuple[Floats, Floats]:
        total = self.counts.sum()
        return run_sums(self.counts, start, stop) / total, run_sums(self._expected(space, coef), start, stop) / total

    def _expected(self, space: SplineSpace, coef: Floats) -> Floats:
        partial = bernstein.antiderivative(space.to_bernstein(coef)) * space.widths
        piece, tau = locate(space.breaks, self.edges)
        below, within = np.append(0, np.cumsum(partial[-1]))[piece], bernstein.evaluate(partial[:, piece], tau)
        return np.maximum(self.counts.sum() * (np.diff(below) + np.diff(within)), _LEAST_EXPECTED)
