"""What the result of a density keeps of its fit."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._base.record import Record
from .._splines.arrays import Floats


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
