"""What a density's result keeps: of the data, and of the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.data import ModelData
from .._base.record import Record
from .._splines.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class DensityData(ModelData):
    edges: Any  # These are the edges as given, or None after ``remove_data``.
    are_heights: bool
    support: tuple[float, float]
    has_mean: bool
    is_mean_given: bool  # A mean that was taken from the sample constrains the fit too, but is not known.
    is_size_given: bool
    sample: Floats | None  # The two rows hold the sorted values that were binned, and their weights.
    atom_weights: Floats  # These are in the units of `endog`.
    closed_bins: Callable[[], tuple[Floats, Floats, list[str]]]  # This returns the counts, finite edges and notes.

    @property
    def masses(self) -> Floats:
        return self.endog * np.diff(self.edges) if self.are_heights else self.endog

    @property
    def total(self) -> float:
        """The sum of the bins and the atoms, in the units of `endog`."""
        return float(self.masses.sum() + self.atom_weights.sum())


@dataclass(frozen=True, kw_only=True)
class DensityRecord(Record):
    total: float  # New bins from ``rebin`` sum to this over the support.
    bins: int
    deviance: float
    atoms: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # Each row holds a value and its probability.
    edges: Floats = field(default_factory=lambda: np.zeros(0))  # These are the inner edges, unless they are very many.
    crowded: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # See `crowded_bins`, but in the user's units.
    is_multinomial: bool = False  # This is true if least squares had a sample size to take its covariance from.
