"""The observations of a density: rows of (low, high, count), in the user's units.

Every constructor sorts its rows into bins, and sets any atoms aside. The rows of a table are the bins themselves, and
so are the gaps between quantiles. The rows of a sample are exact values, and those of ``from_intervals`` may span
several bins. Both are kept beside the bins.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._base.axis import format_place
from .._base.observations import Observations
from .._base.record import Record, Units
from .._estimation.check import Check
from .._splines.arrays import Floats
from .._splines.space import SplineSpace
from .censoring import IntervalRows, RunCounts
from .dispersion.weights import in_bins
from .histogram import Histogram, Sample
from .reading import histograms


@dataclass(frozen=True, eq=False, kw_only=True)
class DensityObservations(Observations):
    """The counts in bins are `endog`. Where a row spans several bins, it has been shared among them."""

    saved_settings: ClassVar[dict[str, str]] = {
        **{name: name for name in ("shape", "nobs", "density", "support", "mean", "loss", "period")},
        **{name: f"_{name}" for name in ("atoms", "notes", "is_mean_estimated", "are_edges_quantiles")},
    }
    saved_data: ClassVar[dict[str, str]] = {
        "edges": "edges",
        "variances": "variances",
        "sample": "_sample",
        "dispersions": "_dispersions",
        "intervals": "_censored",
    }

    edges: Any  # The edges are as given, so the outer ones may be infinite. The axis ends where they were closed.
    nobs: float | None  # It is None if the sample size is the sum of the counts.
    support: tuple[float, float]  # A bound that is not known is infinite.
    mean: float | None
    period: float | None = None
    density: bool = False  # True if `endog` holds heights rather than counts.
    variances: Floats | None = None
    dispersions: Floats | None = None  # Each bin has one, if the dispersion of sums of weights varies: see `weights`.
    atoms: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # Each row holds a value and its count.
    sample: Floats | None = None  # The two rows hold the sorted values outside the atoms, and their weights.
    # These are the `IntervalRows` outside the atoms: "rows" as given, and "fitted" after allowing for any rounding.
    intervals: dict[str, Floats] | None = None
    notes: tuple[str, ...] = ()  # The summary shows these notes on how the data were read.
    is_mean_estimated: bool = False  # A mean taken from the sample is met exactly, but has a sampling error.
    are_edges_quantiles: bool = False

    @property
    def rows(self) -> IntervalRows | None:
        """The rows outside the atoms, as the user gave them, or None if they are just the bins."""
        if self.sample is not None:
            return IntervalRows(self.sample[0], *self.sample)
        return IntervalRows(*self.intervals["rows"]) if self.intervals else None

    @property
    def masses(self) -> Floats:
        """The count or share in each bin. Heights are multiplied by the bins' widths."""
        return self.endog * np.diff(self.edges) if self.density else self.endog

    @property
    def total(self) -> float:
        """The sum of the bins and the atoms, in the units of the counts."""
        return float(self.masses.sum() + self.atoms[:, 1].sum())

    @property
    def smooth_share(self) -> float:
        """The share of the data that is in the bins rather than in the atoms."""
        return float(self.masses.sum()) / self.total

    @property
    def is_mean_given(self) -> bool:
        return self.mean is not None and not self.is_mean_estimated

    @property
    def is_size_known(self) -> bool:
        """Whether the sample size is known, from ``nobs``, from the rows, or because the values look like counts."""
        is_given = self.nobs is not None or self.rows is not None
        return is_given or not histograms.kind_unless_counts(self.endog, self.edges, self.density)

    @cached_property
    def closed_bins(self) -> tuple[Floats, Floats]:
        """The counts, scaled to sum to any ``nobs``, and their finite edges, which run from end to end of the axis."""
        counts, edges = histograms.within_support(self.masses, self.edges, self.support, self.nobs)
        edges[[0, -1]] = self.axis.low, self.axis.high
        return counts, edges

    @cached_property
    def histogram(self) -> Histogram:
        """The data outside the atoms, rescaled to [0, 1]."""
        axis = self.axis
        counts, edges = self.closed_bins
        counts = counts * (self.smooth_share if self.nobs else 1)
        mean = histograms.mean_outside(self.atoms, self.mean, self.masses)
        return Histogram(
            counts,
            axis.to_unit(edges),
            None if mean is None else (mean - axis.low) / axis.length,
            self.shape,
            sample=self._unit_sample(counts.sum()),
            runs=self._runs(counts.sum()),
            origin=-axis.low / axis.length,
            is_periodic=axis.is_periodic,
            is_size_given=self.nobs is not None,
            is_mean_estimated=self.is_mean_estimated,
            varying_dispersions=None if self.dispersions is None else in_bins(self.dispersions, self.edges, edges),
        )

    def _unit_sample(self, size: float) -> Sample | None:
        """Return any sample on [0, 1], with weights that sum to ``size``."""
        if self.sample is None:
            return None
        values, weights = self.sample
        scaled = weights * (size / weights.sum())
        effective = scaled / in_bins(self.dispersions, self.edges, np.append(values, np.inf))
        skew_factor = 1.0 if self.nobs is None else max(np.sum(effective**3) / np.sum(effective**2), 1.0)
        return Sample(self.axis.to_unit(values), scaled, skew_factor)

    def _runs(self, size: float) -> RunCounts | None:
        """Return the rows as runs of the closed bins, with counts that sum to ``size``, if any spans several bins."""
        if not self.intervals:
            return None
        low, high, counts = self.intervals["fitted"]
        rows = IntervalRows(low, high, counts * (size / counts.sum()))
        return rows.in_bins(self.closed_bins[1], self.axis.is_periodic)

    @cached_property
    def units(self) -> Units:
        height = self.smooth_share / self.axis.length
        return Units(height) if self.loss == "likelihood" else Units(height, height**2, self.axis.length**3)

    @cached_property
    def data_knots(self) -> Floats:
        return self.closed_bins[1]

    @property
    def misfit_unit(self) -> float:
        """The factor that turns the check's shares of the total into counts."""
        return (self.nobs or 1.0) if self.density else float(self.endog.sum())

    def check_saved(self, space: SplineSpace, record: Record) -> Check | None:
        return self.histogram.cells().check(space, record.coef) if self.is_size_known else None

    def notes_on_tails(self) -> list[str]:
        """Return a note on each open bin, which says where it was closed."""
        open_ends = [end for end in (0, -1) if np.isinf(self.edges[end]) and np.isinf(self.support[end])]
        # Two open bins could share a known mean in any way.
        mean = histograms.mean_outside(self.atoms, self.mean, self.masses) if len(open_ends) == 1 else None
        return [histograms.note_on_tail(*self.closed_bins, end, mean, self.labels.clock) for end in open_ends]

    def without_clock(self) -> DensityObservations:
        """Return a copy that takes and gives plain numbers, which are days if x is a time."""
        return replace(self, labels=replace(self.labels, clock=None))

    def format_x(self, x: float) -> str:
        return format_place(x, self.labels.clock, self.axis.length) if self.labels.clock else super().format_x(x)
