"""A histogram as the pilot fits see it: its likelihood, and the score that weighs one fit against another."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._splines import bernstein
from .._splines.arrays import Floats, Ints
from .likelihoods import poisson_deviances

TRACE = 1e-9  # expected in every bin, so that a stray count never has likelihood zero
_TAIL_PRIOR = 5.0  # worth this many observations


@dataclass(frozen=True, eq=False)
class BinnedCounts:
    """Counts between edges in [0, 1], seen by a density at Gauss nodes in cells that subdivide the bins."""

    counts: Floats
    edges: Floats
    cells: Floats
    mean: float | None

    @cached_property
    def nodes(self) -> Floats:
        return (self.cells[:-1, None] + np.diff(self.cells)[:, None] * bernstein.gauss_legendre(2)[0]).ravel()

    @cached_property
    def weights(self) -> Floats:
        return np.repeat(np.diff(self.cells) / 2, 2)

    @cached_property
    def owner(self) -> Ints:
        return np.searchsorted(self.edges, self.nodes) - 1

    @cached_property
    def rank(self) -> Floats:
        """The nodes on an axis that gives every bin the same width."""
        return PchipInterpolator(self.edges, np.linspace(0, 1, len(self.edges)))(self.nodes)

    @cached_property
    def heights(self) -> Floats:
        """The histogram at the nodes, with a little in the empty bins."""
        padded = self.counts + min(0.5, self.counts.sum() / 20)
        return (padded / np.diff(self.edges) / padded.sum())[self.owner]

    @cached_property
    def to_counts(self) -> Floats:
        return (self.owner == np.arange(len(self.counts))[:, None]) * self.weights * self.counts.sum()

    @cached_property
    def to_mean_error(self) -> Floats:
        """A known mean, as an observation well within sampling error. The final fit meets it exactly."""
        if self.mean is None:
            return np.zeros(len(self.nodes))
        offsets = self.weights * (self.nodes - self.mean)
        return offsets * 3 * np.sqrt(self.counts.sum() / (self.heights @ (offsets * (self.nodes - self.mean))))

    @cached_property
    def to_stray_mass(self) -> Floats:
        """A weak prior that a very wide end bin holds a tail, not a second population at its far end.

        It acts as an empty bin. It weighs mass by how far it lies beyond four times the length of a tail that goes
        on from the next bin.
        """
        weights, widths = np.zeros(len(self.nodes)), np.diff(self.edges)
        for end, inner, edge in [(0, 1, 1), (len(widths) - 1, -2, -2)] if self.mean is None and len(widths) > 1 else []:
            if self.counts[end] and self.counts[inner]:
                reach = 4 * widths[inner] * max(self.counts[end] / self.counts[inner], 1)
                beyond = np.maximum(np.abs(self.nodes - self.edges[edge]) / reach - 1, 0)
                weights += _TAIL_PRIOR * beyond * self.to_counts[end] / self.counts[end]
        return weights

    def deviance(self, values: Floats) -> float:
        return float(poisson_deviances(self.counts, self.to_counts @ values + TRACE).sum() + self._side_cost(values))

    def linearize(self, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        expected = self.to_counts @ values + TRACE
        spread, stray = np.sqrt(expected), np.sqrt(self.to_stray_mass @ values + TRACE)
        rows = (
            self.to_counts @ jacobian / spread[:, None],
            self.to_mean_error @ jacobian,
            self.to_stray_mass @ jacobian / stray,
        )
        return np.vstack(rows), np.append((self.counts - expected) / spread, [-self.to_mean_error @ values, -stray])

    def score(self, values: Floats, root: Floats, leverages: Floats) -> float:
        """Each bin predicted from the others, plus a price for each degree of freedom and for a loose curve.

        Counts cannot see what a curve does inside a bin; the last term can.
        """
        rest = np.maximum(1 - leverages[: len(self.counts)], 1e-7)
        deviances = poisson_deviances(self.counts, self.to_counts @ values + TRACE)
        variance = self.weights @ np.einsum("ij,ij->i", root, root)
        left_out = np.sum(deviances / rest - np.log(rest)) + self._side_cost(values)
        return float(left_out + leverages.sum() + 3 * np.log(variance + 1e-300))

    def _side_cost(self, values: Floats) -> float:
        return float((self.to_mean_error @ values) ** 2 + 2 * self.to_stray_mass @ values)
