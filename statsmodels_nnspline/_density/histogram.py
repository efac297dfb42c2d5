"""A histogram on [0, 1], with all that is known besides its counts."""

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
    origin: float = 0.0  # where the user's x is zero
    is_periodic: bool = False
    is_size_given: bool = False  # whether the user vouched for the counts' total as the effective sample size
    is_mean_estimated: bool = False  # Such a mean is met exactly, but has a sampling error.

    def deviance(self, estimate: Estimate) -> float:
        expected = self.counts.sum() * estimate.space.integrate(estimate.solution.coef, self.edges)
        return float(POISSON.deviances(np.maximum(self.counts, 0), np.maximum(expected, TINY)).sum())

    def cells(self) -> CountData:
        if self.sample:
            return CountData.of_sample(self.sample.values, self.sample.counts / self.sample.lumpiness)
        return CountData(np.maximum(self.counts, 0), self.edges)

    @property
    def may_be_heaped(self) -> bool:
        """A sample with few ties cannot be, and a table that comes with its mean is fitted as it stands."""
        if self.sample:
            return bool(len(np.unique(self.sample.values)) < 0.95 * self.counts.sum())
        return self.mean is None

    @property
    def crowded(self) -> Floats:
        """The rows of `crowded_bins`. A sample shows what lies inside its bins, and has none."""
        if self.sample:
            return np.zeros((0, 3))
        return crowded_bins(np.maximum(self.counts, 0), self.edges, self.is_periodic)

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
