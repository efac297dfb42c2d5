"""The rows that a curve is fitted to, with all that is known of their noise, and their scaling for the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.record import Units
from .._estimation.families import Family
from .._splines.arrays import Floats
from .check import CurveRows
from .observations import Observations, row_order


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of positive weight, in the user's order. ``x`` lies on [0, 1], and the rest is in the user's units.

    With an exposure, ``y`` is the count divided by it, and ``weights`` are the user's multiplied by it.
    """

    x: Floats
    y: Floats
    weights: Floats
    family: Family | None = None  # Least squares has no family.
    exposure: Floats | None = None
    is_noise_known: bool = False  # If so, the weights are exactly the reciprocals of the variances.
    robustness: Floats | None = None  # The weights have been multiplied by these robustness weights.

    def discounted(self, robustness: Floats) -> Sample:
        """Return the rows with their weights multiplied by ``robustness``, and without those for which it is 0."""
        kept = robustness > 0
        return replace(
            self,
            x=self.x[kept],
            y=self.y[kept],
            weights=(self.weights * robustness)[kept],
            exposure=None if self.exposure is None else self.exposure[kept],
            robustness=robustness[kept],
        )

    @cached_property
    def observations(self) -> Observations | None:
        """The same rows, sorted and with their family, or None for least squares."""
        if self.family is None:
            return None
        return Observations.of(self.family, self.x, self.y, self.weights, self.exposure, self.robustness)

    def residuals(self, mean: Floats) -> Floats:
        """Return each row's residual from its ``mean`` at unit dispersion; under a family, the deviance residual."""
        rows = self._in_given_order
        if rows is None:
            return np.sqrt(self.weights) * (self.y - mean)
        # Only a mean near a bound is moved. Shifting them all would be large beside the noise of precise data.
        inside = np.clip(mean, *rows.inside(np.array([0, rows.family.ceiling or np.inf])))
        deviances = self.weights * rows.row_family.deviances(self.y, inside)
        return np.copysign(np.sqrt(np.maximum(deviances, 0)), self.y - mean)

    def precisions(self, mean: Floats) -> Floats:
        """Return each row's reciprocal variance at its ``mean``, for a dispersion of 1."""
        rows = self._in_given_order
        return rows.precisions(mean) if rows else self.weights

    def units(self, length: float = 1.0) -> Units:
        """Return the user's units over the normalised ones. That of ``lam`` includes the cube of x's ``length``."""
        y_scale, weight = float(np.abs(self.y).max()) or 1.0, float(self.weights.max())
        if not 1e-140 < y_scale < 1e140:
            raise ValueError(f"endog is of size {y_scale:g}, too extreme for its square: rescale it")
        if rows := self.observations:
            return Units(rows.unit, rows.cost_unit, rows.cost_unit / rows.unit**2 * length**3)
        return Units(y_scale, weight * y_scale**2, weight * length**3)

    def normalised(self, y_scale: float | None = None) -> CurveRows:
        """Return the rows sorted by x, with y divided by ``y_scale``, which by default is that of `units`."""
        y_scale = y_scale or self.units().y
        if rows := self.observations:
            return CurveRows(rows.x, rows.y / y_scale, rows.weights, replace(rows, unit=y_scale))
        order, weight = row_order(self.x, self.y, self.weights), self.weights.max()
        variance = float(1 / (weight * y_scale**2)) if self.is_noise_known else None
        return CurveRows(self.x[order], self.y[order] / y_scale, self.weights[order] / weight, variance=variance)

    @cached_property
    def _in_given_order(self) -> Observations | None:
        if self.family is None:
            return None
        return Observations(
            self.family, self.x, self.y, self.weights, 1.0, exposure=self.exposure, robustness=self.robustness
        )
