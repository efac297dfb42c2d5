"""Deviances of linear functionals of the spline, and the quadratic models that stand in for them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._optimization.objective import Squares
from .._splines.arrays import Floats, Mask
from .._splines.rows import Rows
from .families import GAMMA, POISSON


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """Observations ``data`` whose expected values are ``rows @ c``."""

    rows: Rows
    data: Floats

    @property
    def needs_positive(self) -> Mask:
        return self.data > 0

    @abstractmethod
    def deviance(self, expected: Floats) -> float: ...

    @abstractmethod
    def precision(self, expected: Floats) -> Floats:
        """The reciprocal variance of each observation."""

    @abstractmethod
    def model(self, expected: Floats) -> Squares:
        """A convex quadratic with the deviance's value and gradient at ``expected``."""

    def largest_fall(self, coef: Floats, step: Floats) -> float:
        """The largest share that a step takes off an expected value that must stay positive."""
        seen = self.needs_positive
        return float((-(self.rows @ step)[seen] / (self.rows @ coef)[seen]).max(initial=0))

    def working(self, expected: Floats) -> Squares:
        """Weighted least squares with the Fisher information at ``expected``."""
        root = np.sqrt(self.precision(expected))
        return Squares(self.rows.scale_rows(root), root * self.data)

    def _expansion(self, expected: Floats, gradient: Floats, root: Floats) -> Squares:
        """The quadratic ``deviance + gradient . d + |root * d|^2`` in the change ``d`` of the expected values."""
        constant = self.deviance(expected) - float(gradient @ expected)
        return Squares(self.rows.scale_rows(root), root * expected, constant, self.rows.combine(gradient))


class Multinomial(Likelihood):
    """Counts. Under unit mass the multinomial deviance equals the Poisson one, whose gradient is small at the fit."""

    def deviance(self, expected: Floats) -> float:
        return float(POISSON.deviances(self.data, expected).sum())

    def precision(self, expected: Floats) -> Floats:
        # Below one count the Gaussian picture fails, and an empty bin would seem to pin the curve exactly.
        return 1 / np.maximum(expected, min(1.0, self.data.sum() / 10))

    def model(self, expected: Floats) -> Squares:
        """Newton's, with the observed curvature: unlike the expected one it survives empty bins."""
        seen = self.needs_positive
        root = np.sqrt(self.data) / np.where(seen, expected, 1)
        gradient = 2 - 2 * self.data / np.where(seen, expected, 1)
        return self._expansion(expected, gradient, root)


@dataclass(frozen=True, eq=False)
class Whittle(Likelihood):
    """Averaged periodogram ordinates: gamma variables with the given shapes."""

    shapes: Floats

    def deviance(self, expected: Floats) -> float:
        return float(self.shapes @ GAMMA.deviances(self.data, expected))

    def precision(self, expected: Floats) -> Floats:
        return self.shapes / GAMMA.variance(expected)

    def model(self, expected: Floats) -> Squares:
        """Fisher scoring's, because the observed curvature is negative at low ordinates."""
        working = self.working(expected)
        constant = self.deviance(expected) - float(self.shapes @ (self.data / expected - 1) ** 2)
        return Squares(working.rows, working.target, constant)
