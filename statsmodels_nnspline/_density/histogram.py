"""The data of a density fit, rescaled to [0, 1]: a histogram, and what else is known about the distribution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._estimation.estimate import Estimate
from .._estimation.families import POISSON
from .._estimation.refinement import Correction
from .._splines.arrays import TINY, Floats
from .._splines.space import SplineSpace
from .censoring import CensoredLikelihood, RunCounts
from .check import CountData
from .dispersion.weights import effective_counts, in_bins, sums_in_bins
from .inference.crowding import crowded_bins


class Sample(NamedTuple):
    """The raw values from which a histogram was binned."""

    values: Floats  # The values are sorted, and lie in [0, 1].
    counts: Floats  # The values' weights are scaled to the histogram's total count.
    # A sum of unequal weights has longer tails than a count, by the factor sum(w^3) / sum(w^2), or 1 if that is
    # larger. Here w is a weight over its bin's dispersion. The check divides the weights by this factor.
    skew_factor: float


@dataclass(frozen=True)
class Histogram:
    """Counts between finite edges that run from 0 to 1. Any atoms have been removed.

    If some rows span several bins, ``runs`` holds all the rows, and the ``counts`` are only imputed. They then place
    the tails and start the fits, while every likelihood and the check use the rows themselves. Otherwise the table of
    runs would be diagonal, with the counts on its diagonal, and the formulas for a histogram are much faster.
    """

    counts: Floats
    edges: Floats
    mean: float | None  # The density must have this mean, on the scale of the edges.
    shapes: tuple[str, ...]
    sample: Sample | None = None  # A table has no sample.
    runs: RunCounts | None = None
    # The user's x = 0 falls here on the scale of the edges. Tails that are fitted in log x need it.
    origin: float = 0.0
    is_periodic: bool = False
    is_size_given: bool = False  # True if the total count is an effective sample size that came in as `nobs`.
    is_mean_estimated: bool = False  # A mean taken from the sample is met exactly, but has a sampling error.
    # Each bin's variance is its mean times its entry here, or times 1 if this is None: see `weights`.
    varying_dispersions: Floats | None = None

    @property
    def dispersions(self) -> Floats:
        return self.dispersions_in(self.edges)

    def dispersions_in(self, edges: Floats) -> Floats:
        """Return the dispersion of each bin between ``edges``, which subdivide the histogram's bins."""
        return in_bins(self.varying_dispersions, self.edges, edges)

    def dispersions_at(self, x: Floats) -> Floats:
        """Return the dispersion as a continuous function of x, which is log-linear between the bins' centres."""
        return np.exp(np.interp(x, (self.edges[1:] + self.edges[:-1]) / 2, np.log(self.dispersions)))

    def deviance(self, estimate: Estimate) -> float:
        """Return the deviance of the counts about the fitted density. Negative counts are taken as zero."""
        if self.runs:
            likelihood = self.censored_likelihood(self.runs, estimate.space)
            return likelihood.deviance(likelihood.rows @ estimate.solution.coef)
        shares = estimate.space.integrate(estimate.solution.coef, self.edges)
        counts, expected = effective_counts(self.counts, shares, self.varying_dispersions)
        return float(POISSON.deviances(np.maximum(counts, 0), np.maximum(expected, TINY)).sum())

    def censored_likelihood(self, runs: RunCounts, space: SplineSpace) -> CensoredLikelihood:
        return CensoredLikelihood(space.integrals(self.edges).scale_rows(runs.total), self._turnbull, runs)

    @cached_property
    def _turnbull(self) -> Floats:
        return self.runs.self_consistent(self.counts) if self.runs else self.counts

    def cells(self) -> CountData:
        """Return the data as the check sees them: a sample value by value, and a table bin by bin."""
        if self.sample:
            values, counts, skew_factor = self.sample
            cells = CountData.of_sample(values, counts / self.dispersions_in(np.append(values, 1)) / skew_factor)
        else:
            cells = CountData(np.maximum(self.counts, 0) / self.dispersions, self.edges, runs=self.runs)
        if self.varying_dispersions is None:
            return cells
        return replace(cells, dispersions=(self.varying_dispersions, self.edges))

    @property
    def may_be_overdispersed(self) -> bool:
        """Whether the fit should look for heaps.

        A sample with few ties cannot be heaped, and a table that comes with its mean is fitted as it stands. Heaps
        show only in the rows that lie in one bin, so nearly all the data must be in bins that have such rows.
        """
        if self.sample:
            # Repeats are stored once and show in the counts. Relative weights sum to fewer than the rows.
            rows = max(self.counts.sum(), len(self.sample.values))
            return bool(len(np.unique(self.sample.values)) < 0.95 * rows)
        if self.runs:
            return bool(self.counts[self.runs.own > 0].sum() > 0.9 * self.counts.sum())
        return self.mean is None

    @property
    def crowded(self) -> Floats:
        """The rows of `crowded_bins`. A sample has none, since its values show what lies inside each bin."""
        if self.sample:
            return np.zeros((0, 3))
        return crowded_bins(np.maximum(self.counts, 0), self.edges, self.is_periodic, self.dispersions)

    def divided_by(self, factor: float) -> Histogram:
        """Return the same histogram at a sample size that is smaller by ``factor``."""
        sample = self.sample and self.sample._replace(counts=self.sample.counts / factor)
        runs = self.runs and replace(self.runs, table=self.runs.table / factor)
        return replace(self, counts=self.counts / factor, sample=sample, runs=runs)

    def with_counts(self, counts: Floats) -> Histogram:
        """Return the histogram with values moved between bins, to give these ``counts``. Wider rows stay as given."""
        runs = self.runs and self.runs.with_own(np.maximum(self.runs.own + counts - self.counts, 0))
        return replace(self, counts=counts, runs=runs)

    def without_bumps(self, bumps: Correction) -> Histogram:
        """Return the histogram with narrow peaks removed, by dividing the counts by ``exp(bumps(x))``.

        Removing them changes the mean, so the result has no known mean.
        """
        if not bumps:
            return self
        values, counts = self.sample[:2] if self.sample else ((self.edges[1:] + self.edges[:-1]) / 2, self.counts)
        remaining = sums_in_bins(values, counts * np.exp(-bumps(values)), self.edges)
        runs = self.runs and self.runs.thinned(np.exp(-bumps(values)), self.counts + TINY)
        return replace(self, counts=remaining, mean=None, sample=None, runs=runs)

    def split_at(self, places: Floats) -> Histogram:
        """Rebin a sample with a further edge near each of ``places``. A table is returned unchanged.

        Each new edge lies halfway between the values on either side of its place.
        """
        if not self.sample or not len(places):
            return self
        values, counts, _ = self.sample
        above = np.searchsorted(values, places).clip(1, len(values) - 1)
        edges = np.union1d(self.edges, (values[above - 1] + values[above]) / 2)
        dispersions = None if self.varying_dispersions is None else self.dispersions_in(edges)
        return replace(self, counts=sums_in_bins(values, counts, edges), edges=edges, varying_dispersions=dispersions)
