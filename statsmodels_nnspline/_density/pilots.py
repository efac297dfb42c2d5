"""The candidates for a density's pilot: splines on several axes and scales, and mixtures of normals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._estimation.candidates import LOG, SQUARE_ROOT, Candidate, Scale, cubic_basis, differences, log_axis
from .._estimation.pilots import Pilot, average
from .._splines.arrays import Floats
from .counts import BinnedCounts
from .mixtures import normal_mixtures
from .tabulated import as_tabulated

_SPANS_PER_BIN = 0.8  # of a candidate's basis. More would let it swing within the bins, and cost time
_FEWEST_SPANS, _MOST_SPANS = 32, 100
_USED_UP = 0.5  # degrees of freedom per span, from which the basis limits a fit
_LOGNORMAL_OFFSET = 1 / 15  # of the mean's distance from the edge: smaller suits a spike there, larger a slope
_POWER_OFFSET = 1 / 50  # the same for the power of that distance, whose pole lies this far outside
_LARGEST_POWER_OFFSET = 0.002  # as a share of the range


def linear(data: BinnedCounts) -> Floats:
    return data.nodes


def by_bin(data: BinnedCounts) -> Floats:
    return data.rank


def mildly_logged(data: BinnedCounts) -> Floats:
    return log_axis(*data.from_near_edge)


def logged(data: BinnedCounts) -> Floats:
    distance, centre = data.from_near_edge
    return log_axis(distance, _LOGNORMAL_OFFSET * centre)


class Recipe(NamedTuple):
    axis: Callable[[BinnedCounts], Floats]  # the nodes' places on it
    scale: Scale
    order: int  # of the penalised differences: heavy smoothing leaves a polynomial of one degree less
    with_power: bool = False  # whether a free power of the distance from the near edge multiplies it


# Each is named after the family that it tends to under heavy smoothing, or after its axis or scale.
SPLINES = {
    "log-linear": Recipe(linear, LOG, 2),
    "square root": Recipe(linear, SQUARE_ROOT, 3),
    "by bin": Recipe(by_bin, LOG, 3),
    "skewed": Recipe(mildly_logged, LOG, 3),
    "lognormal": Recipe(logged, LOG, 3),
    "gamma": Recipe(linear, LOG, 2, with_power=True),
}
_PROBE = Recipe(by_bin, LOG, 3)  # fitted first: it tells whether the basis is fine enough, and starts the others
_TILT = Recipe(linear, LOG, 2)  # what more smoothing than the automatic one tends to
_FEWEST_BINS, _TILT_ONLY = 3, 1e6  # fewer bins say no more than how the density tilts: this lam leaves nothing else


class DensityPilots:
    def __init__(self, data: BinnedCounts) -> None:
        finest = min(len(data.counts), _MOST_SPANS)
        self._spans = int(np.clip(_SPANS_PER_BIN * len(data.counts), _FEWEST_SPANS, _MOST_SPANS))
        probe = _fit(data, _PROBE, self._spans)
        if self._spans < finest and probe.edf > _USED_UP * self._spans:
            self._spans, probe = finest, _fit(data, _PROBE, finest)
        self.data = replace(data, guess=probe.values)
        if len(data.counts) < _FEWEST_BINS:
            self._candidates = {"log-linear": _fit(data, _TILT, self._spans, _TILT_ONLY)}
        elif table := as_tabulated(data):
            self._candidates = {"as tabulated": table}
        else:
            splines = {
                name: probe if row == _PROBE else _fit(self.data, row, self._spans) for name, row in SPLINES.items()
            }
            self._candidates = splines | normal_mixtures(self.data)
        self.automatic = average(self._candidates)

    def stiffened(self, factor: float) -> Pilot:
        """The pilot as smoothed ``factor`` times more than it would choose."""
        return average(self._candidates, _fit(self.data, _TILT, self._spans, factor * self._tilt_lam), 1 - 1 / factor)

    @cached_property
    def _tilt_lam(self) -> float:
        return _fit(self.data, _TILT, self._spans).lam


def _fit(data: BinnedCounts, recipe: Recipe, spans: int, lam: float | None = None) -> Candidate:
    basis, root = cubic_basis(recipe.axis(data), spans), differences(spans + 3, recipe.order)
    if recipe.with_power:
        distance, centre = data.from_near_edge
        power = np.log(distance + min(_POWER_OFFSET * centre, _LARGEST_POWER_OFFSET))
        basis, root = np.column_stack([basis, power]), np.pad(root, ((0, 0), (0, 1)))
    return data.fit(basis, root, recipe.scale, lam)
