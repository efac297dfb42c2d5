"""Rows whose noise follows a family: their likelihood, and their dispersion about a curve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._estimation.families import Family, Likelihood
from .._estimation.least_squares import Points
from .._estimation.noise import squared_differences
from .._optimization.objective import Squares
from .._splines.arrays import Floats
from .._splines.space import SplineSpace

_UNSEEN_EVENTS = 3.0  # so many could be expected in all the data, and none be seen
# Of the mean of y. Below it the deviance of a zero is linear. Tweedie's has an infinite slope at 0, and a steeper line
# than this leaves the solver too few digits for the other rows.
_NEAR_ZERO = 1e-4
_LEAST_CURVATURE = 1e-6  # of Fisher's at the mean of y, which keeps Newton's step finite among zeros
_DISPERSION_LEVEL, _NOTABLE_RATIO = 1e-3, 1.2  # a dispersion must differ from 1 by both


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows in increasing x on [0, 1]. ``y`` and ``weights`` are the user's."""

    family: Family
    x: Floats
    y: Floats
    weights: Floats
    unit: float  # of the spline's coefficients
    cost_unit: float = 1.0  # of the deviance: about the dispersion, so that tolerances mean the same for any data

    @classmethod
    def of(cls, family: Family, x: Floats, y: Floats, weights: Floats) -> Observations:
        order = np.lexsort((weights, y, x))  # Tied rows get one order, so that not even rounding depends on theirs.
        rows = cls(family, x[order], y[order], weights[order], family.ceiling or float(y.max()) or 1.0)
        return replace(rows, cost_unit=max(rows._rough_dispersion(), float(rows.are_counts)))

    @cached_property
    def resolution(self) -> float:
        """A mean that all the data together could not tell from zero."""
        events = (self.y * self.weights)[self.y > 0]
        least = min(float(events.min()), 1.0 if self.family.ceiling else np.inf) if len(events) else 1.0
        return min(_UNSEEN_EVENTS, len(self.y) / 10) * least / float(self.weights.sum())

    @cached_property
    def level(self) -> float:
        return float(self.inside(np.average(self.y, weights=self.weights)))

    @cached_property
    def are_counts(self) -> bool:
        events = self.y * self.weights if self.family.ceiling or np.any(self.y % 1) else self.y
        return self.family.is_discrete and bool(
            np.allclose(events, np.round(events), rtol=0, atol=0.01) and (events.max() > 0.5 or not events.any())
        )

    @property
    def are_binary(self) -> bool:
        """Such data cannot show a dispersion."""
        return bool(self.family.ceiling and np.isin(self.y, (0, 1)).all() and (self.weights == 1).all())

    def inside(self, mean: Floats) -> Floats:
        return self.family.inside(mean, self.resolution)

    def precisions(self, mean: Floats) -> Floats:
        return self.weights / self.family.variance(self.inside(mean))

    def informative(self, mean: Floats) -> float:
        """The number of rows that can show the dispersion."""
        return float(self.information(mean).sum())

    def information(self, mean: Floats) -> Floats:
        """How much a row about each mean can show of the dispersion, from 0 to 1: zeros about a mean of 0 cannot."""
        variance = self.family.variance
        return np.minimum(variance(self.family.inside(mean, 0)) / variance(self.inside(mean)), 1)

    def dispersion(self, mean: Floats, edf: float) -> float:
        """Pearson's; for counts it is 1, unless it clearly is not."""
        pearson, dof = float(self.precisions(mean) @ (self.y - mean) ** 2), self.informative(mean) - edf
        if self.are_binary or not dof > 1e-5:
            return 1.0 if self.are_counts else np.nan
        chance = min(special.chdtrc(dof, pearson), special.chdtr(dof, pearson))
        is_ordinary = chance > _DISPERSION_LEVEL or 1 / _NOTABLE_RATIO < pearson / dof < _NOTABLE_RATIO
        return 1.0 if self.are_counts and (is_ordinary or not pearson) else pearson / dof

    def residuals(self, mean: Floats) -> Floats:
        """The signed roots of the deviances, which are nearly normal."""
        deviances = self.weights * self.family.deviances(self.y, self.inside(mean))
        return np.copysign(np.sqrt(np.maximum(deviances, 0)), self.y - mean)

    def likelihood(self, space: SplineSpace) -> FamilyLikelihood:
        return FamilyLikelihood(space.design(self.x).scale_rows(self.unit), self.y, self)

    def _rough_dispersion(self) -> float:
        """From neighbours, so it needs no fit; too large where the curve is steep."""
        cells = Points.pooled(self.x, self.y, self.weights)
        middles = self.inside((cells.y[1:] + cells.y[:-1]) / 2)
        between = np.sum(squared_differences(cells.y, 1 / cells.weights, 1) / self.family.variance(middles))
        within = np.sum(cells.scatters / self.family.variance(self.inside(cells.y)))
        widest = self.unit**2 / float(self.family.variance(np.array(self.level))) * float(self.weights.mean())
        return float(between + within) / (len(self.y) - 1) + widest * (1e-9 if np.ptp(self.y) else 1)


@dataclass(frozen=True, eq=False)
class FamilyLikelihood(Likelihood):
    observations: Observations

    def deviance(self, expected: Floats) -> float:
        held = self._held(expected)
        return float(self._weights @ (self.observations.family.deviances(self.data, held) * (expected / held)))

    def precision(self, expected: Floats) -> Floats:
        return self.observations.precisions(expected) / self.observations.cost_unit

    def model(self, expected: Floats) -> Squares:
        """Newton's, without any negative curvature."""
        observations, held = self.observations, self._held(expected)
        family = observations.family
        slope, curvature = family.derivatives(self.data, held)
        slope = np.where(held == expected, slope, family.deviances(self.data, held) / held / 2)
        least = _LEAST_CURVATURE / family.variance(observations.inside(np.maximum(expected, observations.level)))
        root, gradient = np.sqrt(self._weights * np.maximum(curvature, least)), 2 * self._weights * slope
        return self._expansion(expected, gradient, root)

    def largest_fall(self, coef: Floats, step: Floats) -> float:
        """A share of failures must stay positive too."""
        fall, ceiling = super().largest_fall(coef, step), self.observations.family.ceiling
        if ceiling is None:
            return fall
        failed = self.data < ceiling
        return max(fall, float(((self.rows @ step)[failed] / (ceiling - self.rows @ coef)[failed]).max(initial=0)))

    @cached_property
    def _weights(self) -> Floats:
        return self.observations.weights / self.observations.cost_unit

    def _held(self, expected: Floats) -> Floats:
        return np.where(self.needs_positive, expected, np.maximum(expected, _NEAR_ZERO * self.observations.level))
