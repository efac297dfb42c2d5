"""Linear functionals of a fitted spline, with their standard errors, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._estimation.covariance import Covariance
from .._splines.arrays import Floats
from .._splines.space import SplineSpace
from .axis import Axis

_ENTRIES = 2_000_000  # of the dense rows that are held at a time


@dataclass(frozen=True, eq=False)
class Functionals:
    space: SplineSpace
    axis: Axis
    coef: Floats
    unit: float  # of the coefficients
    covariance: Covariance | None  # in their units; without one, the errors are NaN

    def integrals(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Of the part of each stretch that the spline covers. A periodic one covers everything."""
        values, errors = np.full((2, len(low)), np.nan)
        known = np.flatnonzero(np.isfinite(high - low) if self.axis.is_periodic else ~np.isnan(low) & ~np.isnan(high))
        for part in np.array_split(known, len(known) * self.space.size // _ENTRIES + 1) if len(known) else ():
            values[part], errors[part] = self._of(self._up_to(high[part]) - self._up_to(low[part]))
        return values, errors

    def moments(self, order: int, about: float) -> tuple[Floats, Floats]:
        """The integrals of the spline times the powers of ``x - about``, from 1 to ``order``."""
        x, weights = map(np.ravel, self.space.quadrature(self.space.breaks, (self.space.degree + order) // 2 + 1))
        design, offsets = self.space.design(x), x - (about - self.axis.low) / self.axis.length
        powers = np.arange(1, order + 1)
        values, errors = self._of(np.array([design.combine(weights * offsets**power) for power in powers]))
        return values * self.axis.length**powers, errors * self.axis.length**powers

    def _up_to(self, x: Floats) -> Floats:
        place = self.axis.to_unit(x)
        if not self.axis.is_periodic:
            return self.space.antiderivatives(place.clip(0, 1))
        turns, rest = np.divmod(place, 1)
        return self.space.antiderivatives(rest) + turns[:, None] * self.space.masses

    def _of(self, rows: Floats) -> tuple[Floats, Floats]:
        errors = self.covariance.errors(rows) if self.covariance else np.full(len(rows), np.nan)
        return rows @ self.coef * (self.unit * self.axis.length), errors * (self.unit * self.axis.length)
