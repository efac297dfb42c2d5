"""The data of a density fit, rescaled to [0, 1]: a histogram, and what else is known about the distribution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._estimation.estimate import Estimate
from .._estimation.families import POISSON
from .._estimation.refinement import Correction
from .._splines.arrays import TINY, Floats
from .check import CountData
from .crowding import crowded_bins


class Sample(NamedTuple):
    """The raw values from which a histogram was binned."""

    values: Floats  # The values are sorted, and lie in [0, 1].
    counts: Floats  # The values' weights are scaled to the histogram's total count.
    # A sum of unequal weights w has longer tails than a count, by the factor sum(w^3) / sum(w^2), or 1 if that is
    # larger. The check divides the weights by this factor.
    skew_factor: float


@dataclass(frozen=True)
class Histogram:
    """Counts between finite edges that run from 0 to 1. Any atoms have been removed."""

    counts: Floats
    edges: Floats
    mean: float | None  # The density must have this mean, on the scale of the edges.
    shapes: tuple[str, ...]
    sample: Sample | None = None  # A table has no sample.
    # The user's x = 0 falls here on the scale of the edges. Tails that are fitted in log x need it.
    origin: float = 0.0
    is_periodic: bool = False
    is_size_given: bool = False  # True if the total count is an effective sample size that came in as `nobs`.
    is_mean_estimated: bool = False  # A mean taken from the sample is met exactly, but has a sampling error.

    def deviance(self, estimate: Estimate) -> float:
        """Return the deviance of the counts about the fitted density. Negative counts are taken as zero."""
        expected = self.counts.sum() * estimate.space.integrate(estimate.solution.coef, self.edges)
        return float(POISSON.deviances(np.maximum(self.counts, 0), np.maximum(expected, TINY)).sum())

    def cells(self) -> CountData:
        """Return the data as the check sees them: a sample value by value, and a table bin by bin."""
        if self.sample:
            return CountData.of_sample(self.sample.values, self.sample.counts / self.sample.skew_factor)
        return CountData(np.maximum(self.counts, 0), self.edges)

    @property
    def may_be_heaped(self) -> bool:
        """Whether the fit should look for heaps.

        A sample with few ties cannot be heaped, and a table that comes with its mean is fitted as it stands.
        """
        if self.sample:
            # Repeats are stored once and show in the counts. Relative weights sum to fewer than the rows.
            rows = max(self.counts.sum(), len(self.sample.values))
            return bool(len(np.unique(self.sample.values)) < 0.95 * rows)
        return self.mean is None

    @property
    def crowded(self) -> Floats:
        """The rows of `crowded_bins`. A sample has none, since its values show what lies inside each bin."""
        if self.sample:
            return np.zeros((0, 3))
        return crowded_bins(np.maximum(self.counts, 0), self.edges, self.is_periodic)

    def divided_by(self, factor: float) -> Histogram:
        """Return the same histogram at a sample size that is smaller by ``factor``."""
        sample = self.sample and self.sample._replace(counts=self.sample.counts / factor)
        return replace(self, counts=self.counts / factor, sample=sample)

    def without_bumps(self, bumps: Correction) -> Histogram:
        """Return the histogram with narrow peaks removed, by dividing the counts by ``exp(bumps(x))``.

        Removing them changes the mean, so the result has no known mean.
        """
        if not bumps:
            return self
        values, counts = self.sample[:2] if self.sample else ((self.edges[1:] + self.edges[:-1]) / 2, self.counts)
        remaining = np.histogram(values, self.edges, weights=counts * np.exp(-bumps(values)))[0]
        return replace(self, counts=remaining, mean=None, sample=None)

    def split_at(self, places: Floats) -> Histogram:
        """Rebin a sample with a further edge near each of ``places``. A table is returned unchanged.

        Each new edge lies halfway between the values on either side of its place.
        """
        if not self.sample or not len(places):
            return self
        values, counts, _ = self.sample
        above = np.searchsorted(values, places).clip(1, len(values) - 1)
        edges = np.union1d(self.edges, (values[above - 1] + values[above]) / 2)
        return replace(self, counts=np.histogram(values, edges, weights=counts)[0], edges=edges)
