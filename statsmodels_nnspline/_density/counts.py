"""A histogram as the pilot fits see it: its likelihood, and the score that weighs one fit against another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from .._estimation.candidates import LOG, Candidate, CandidateData, Scale, fit_penalized
from .._estimation.families import POISSON
from .._splines import bernstein
from .._splines.arrays import TINY, Floats, Ints
from .._splines.space import locate

TRACE = 1e-9  # expected in every bin, so that a stray count never has likelihood zero
_LOOSENESS_PRICE = 3.0  # per unit of log variance: higher favours stiff candidates, lower ones that swing within bins


@dataclass(frozen=True, eq=False)
class BinnedCounts(CandidateData):
    """Counts between edges in [0, 1], seen by a density at Gauss nodes in cells that subdivide the bins."""

    family = POISSON
    has_fixed_information = False

    counts: Floats
    edges: Floats
    cells: Floats
    mean: float | None
    guess: Candidate | None = None  # a first fit, for the others to start from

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
        """The histogram at the nodes, with up to half a count added to every bin."""
        padded = self.counts + min(0.5, self.counts.sum() / 20)
        return (padded / np.diff(self.edges) / padded.sum())[self.owner]

    @cached_property
    def from_near_edge(self) -> tuple[Floats, float]:
        """How far the nodes and the mean are from the end of the range that the mean is nearer to."""
        centre = self.mean or float(np.average(self.nodes, weights=self.start * self.weights))
        return (1 - self.nodes, 1 - centre) if centre > 0.5 + 1e-6 else (self.nodes, centre)

    @cached_property
    def to_counts(self) -> Floats:
        return (self.owner == np.arange(len(self.counts))[:, None]) * self.weights * self.counts.sum()

    @cached_property
    def start(self) -> Floats:
        return self.heights if self.guess is None else self.guess.values + 1e-4 * self.heights  # never quite zero

    def interpolant(self, values: Floats) -> Callable[[Floats], Floats]:
        """A density through the values at the nodes, rescaled in any bin where it would miss their mass."""
        root, (places, shares) = CubicSpline(self.nodes, np.sqrt(values)), bernstein.gauss_legendre(4)
        widths = np.diff(self.cells)
        by_cell = root(self.cells[:-1, None] + widths[:, None] * places).clip(0) ** 2 @ shares * widths
        factors = np.bincount(self.owner, self.weights * values) / (np.bincount(self.owner[::2], by_cell) + TINY)
        return lambda x: root(x).clip(0) ** 2 * factors[locate(self.edges, x)[0]]

    def starting_from(self, guess: Candidate) -> BinnedCounts:
        """With what has been worked out about the bins, which does not depend on the guess."""
        started = replace(self, guess=guess)
        vars(started).update({name: getattr(self, name) for name in ("nodes", "weights", "owner", "rank", "to_counts")})
        return started

    def fit(self, basis: Floats, root: Floats, scale: Scale = LOG, lam: float | None = None) -> Candidate:
        """A penalised composite link model (Eilers 2007)."""
        counts_at_nodes = self.start * self.weights * self.counts.sum()
        trust = np.minimum(counts_at_nodes + 1e-3, 10)  # capped, so that the start is smoothed across a bin's edges
        return fit_penalized(self, basis, root, scale, self.start, trust, lam, self.guess.lam if self.guess else 1.0)

    @property
    def observed(self) -> tuple[Floats, float]:
        return self.counts, 1.0

    def expected(self, values: Floats) -> Floats:
        return self.to_counts @ values + TRACE

    def standardized(self, expected: Floats, jacobian: Floats) -> Floats:
        return self.to_counts @ jacobian / np.sqrt(expected)[:, None]

    def score(self, values: Floats, root: Floats, edf: float) -> float:
        """Each bin predicted from the others, plus a price for each degree of freedom and for a loose curve.

        Counts cannot see what a curve does inside a bin; the last term can.
        """
        leverages = np.sum(self.linearize(values, root)[0] ** 2, axis=1)
        rest = np.maximum(1 - leverages, 1e-7)
        deviances = self.deviances(self.expected(values))
        variance = self.weights @ (np.einsum("ij,ij->i", root, root) / self.heights)  # on the scale of a count
        left_out = np.sum(deviances / rest - np.log(rest))
        return float(left_out + edf + _LOOSENESS_PRICE * np.log(variance + 1e-300))
