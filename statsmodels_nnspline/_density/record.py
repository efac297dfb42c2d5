"""What the result of a density fit keeps: `DensityData` for the data, and `DensityRecord` for the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base.axis import format_place
from .._base.observations import Observations as ModelData
from .._base.record import Record
from .._splines.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class DensityData(ModelData):
    """The histogram or sample, in the user's units."""

    edges: Any  # The edges are as given, so the outer ones may be infinite. ``remove_data`` sets them to None.
    are_heights: bool  # True if `endog` holds heights rather than counts.
    support: tuple[float, float]  # The user's bounds are infinite where none was given.
    has_mean: bool  # True if a mean constrains the fit.
    is_mean_given: bool  # False for a mean taken from the sample, which constrains the fit but is not known.
    is_size_given: bool  # True if the model has a value for `nobs`.
    sample: Floats | None  # The two rows hold the sorted values that were binned, and their weights.
    censored: Any  # These are the `IntervalRows` of ``from_intervals`` as given, outside any atoms; or None.
    fitted_rows: Callable[[], Any]  # This returns those rows as they were fitted.
    atom_weights: Floats  # The atoms' weights are in the units of `endog`.
    # This function returns the counts, the finite edges, and notes on how open bins were closed.
    closed_bins: Callable[[], tuple[Floats, Floats, list[str]]]
    # This function returns the dispersions of the closed bins, or None if they are all 1: see `weights`.
    dispersions: Callable[[], Floats | None]

    def read_levels(self, levels: Any, name: str) -> tuple[Floats, Any]:
        """Read the argument ``name`` as `read_x` does, but as probabilities, which are numbers even if x is a time."""
        return replace(self, labels=replace(self.labels, clock=None)).read_x(levels, name=name)

    def format_x(self, x: float) -> str:
        return format_place(x, self.labels.clock, self.axis.length) if self.labels.clock else super().format_x(x)

    @property
    def masses(self) -> Floats:
        """The count or share in each bin. Heights are multiplied by the bins' widths."""
        return self.endog * np.diff(self.edges) if self.are_heights else self.endog

    @property
    def total(self) -> float:
        """The sum of the bins and the atoms, in the units of `endog`."""
        return float(self.masses.sum() + self.atom_weights.sum())


@dataclass(frozen=True, kw_only=True)
class DensityRecord(Record):
    """The fields that a density adds to the record of a fit. Places are in the user's units."""

    total: float  # The counts from ``rebin`` sum to this total over the support.
    bins: int  # The number of bins is counted after they were closed and fitted to the support.
    deviance: float
    atoms: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # Each row holds a value and its probability.
    # Only the inner edges of the bins are kept, and none if the bins are very many.
    edges: Floats = field(default_factory=lambda: np.zeros(0))
    # Each row holds the two edges and the crowding of a bin: see `crowded_bins`.
    crowded: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    # True if the covariance is multinomial: under the likelihood, or under least squares with a known sample size.
    is_multinomial: bool = False
    are_edges_quantiles: bool = False  # True for a model that `from_quantiles` made.
    has_varying_dispersion: bool = False  # True if each bin counted by its own variance: see `weights`.
