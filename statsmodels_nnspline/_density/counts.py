"""A histogram as the pilot fits see it: its likelihood, and the score that weighs one fit against another."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._estimation.likelihoods import gamma_deviance, poisson_deviances
from .._splines import bernstein
from .._splines.arrays import Floats, Ints

TRACE = 1e-9  # expected in every bin, so that a stray count never has likelihood zero
_LOOSENESS_PRICE = 5.0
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
    def remoteness(self) -> Floats:
        """How far a node in an end bin lies beyond four times the length of a tail that goes on from the next bin."""
        beyond, widths = np.zeros(len(self.nodes)), np.diff(self.edges)
        for end, inner in [(0, 1), (len(widths) - 1, -2)] if self.mean is None and len(widths) > 1 else []:
            if self.counts[end] and self.counts[inner]:
                reach = 4 * widths[inner] * max(self.counts[end] / self.counts[inner], 1)
                beyond += (self.owner == end) * np.maximum(np.abs(self.nodes - self.edges[inner]) / reach - 1, 0)
        return beyond

    @cached_property
    def to_stray_mass(self) -> Floats:
        """A weak prior, acting as an empty bin, that a very wide end bin holds a tail and no second population."""
        shares = self.to_counts.sum(axis=0) / np.where(self.remoteness > 0, self.counts[self.owner], 1)
        return _TAIL_PRIOR * self.remoteness * shares

    def deviance(self, values: Floats) -> float:
        expected, (seen, counts, unseen) = self._observed @ values + TRACE, self._seen
        return gamma_deviance(expected[seen] / counts, counts) + float(2 * (unseen @ expected) + expected[-1] ** 2)

    def linearize(self, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        expected = self._observed @ values + TRACE
        spread = np.sqrt(np.abs(expected))
        spread[-1] = 1
        return self._observed @ jacobian / spread[:, None], (self._targets - expected) / spread

    def score(self, values: Floats, root: Floats, leverages: Floats) -> float:
        """Each bin predicted from the others, plus a price for each degree of freedom and for a loose curve.

        Counts cannot see what a curve does inside a bin; the last term can.
        """
        rest = np.maximum(1 - leverages[: len(self.counts)], 1e-7)
        deviances = poisson_deviances(self.counts, self.to_counts @ values + TRACE)
        variance = self.weights @ np.einsum("ij,ij->i", root, root)
        left_out = self.deviance(values) + np.sum(deviances * (1 / rest - 1) - np.log(rest))
        return float(left_out + leverages.sum() + _LOOSENESS_PRICE * np.log(variance + 1e-300))

    @cached_property
    def _observed(self) -> Floats:
        """One matrix for the counts, the stray mass and, last, the error in the mean: this is the inner loop."""
        return np.vstack([self.to_counts, self.to_stray_mass, self.to_mean_error])

    @cached_property
    def _targets(self) -> Floats:
        return np.append(self.counts, [0, 0])

    @cached_property
    def _seen(self) -> tuple[Ints, Floats, Floats]:
        """The bins with counts, those counts, and a 1 for each row that should be empty."""
        seen = np.flatnonzero(self.counts)
        return seen, self.counts[seen], np.append(self.counts == 0, [1.0, 0.0])
