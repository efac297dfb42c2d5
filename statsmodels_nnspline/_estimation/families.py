"""The distributions of the data, for every model: variance functions, deviances, tails and likelihoods."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._optimization.objective import Squares
from .._splines.arrays import Floats, Mask
from .._splines.banded import Rows

_DEEPEST = 300.0  # on the log scale: squares of smaller means would underflow


class Family(ABC):
    """The variance is `variance` of the mean, times a dispersion, over the weight. All is in the user's units."""

    ceiling: float | None = None
    scale_name = "log"  # on which an automatic fit measures roughness
    is_convex = False
    is_discrete = False  # so that the dispersion should be 1

    @abstractmethod
    def variance(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def deviances(self, y: Floats, mean: Floats) -> Floats: ...

    @abstractmethod
    def derivatives(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """The slope and the curvature of half the deviance."""

    def to_scale(self, mean: Floats) -> Floats:
        return np.log(mean)

    def from_scale(self, value: Floats) -> Floats:
        return np.exp(np.clip(value, -_DEEPEST, _DEEPEST))

    def rate(self, mean: Floats) -> Floats:
        """The derivative of `from_scale`."""
        return mean

    def inside(self, mean: Floats, margin: Floats | float) -> Floats:
        """Moved away from where the variance vanishes."""
        return np.maximum(mean, 0) + margin


@dataclass(frozen=True)
class Power(Family):
    """Tweedie's: Poisson at 1, gamma at 2, inverse Gaussian at 3."""

    power: float

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return self.power == 1

    is_discrete = is_convex  # type: ignore[assignment]

    def variance(self, mean: Floats) -> Floats:
        return mean**self.power

    def deviances(self, y: Floats, mean: Floats) -> Floats:
        if self.power == 1:
            # The rounding of the ratio cancels in this form, so that huge counts keep their digits.
            is_seen = y > 0
            ratio = np.divide(mean, y, out=np.ones_like(mean), where=is_seen)
            return 2 * np.where(is_seen, y * (ratio - 1 - np.log(ratio)), mean)
        if self.power == 2:
            ratio = y / mean
            return 2 * (ratio - 1 - np.log(ratio))
        # Box and Cox's transform keeps its digits near both special powers, and where y is near the mean.
        power, ratio = 2 - self.power, np.where(y > 0, y / mean, 1)
        relative = ratio * special.boxcox(ratio, power - 1) - special.boxcox(ratio, power)
        return 2 * mean**power * np.where(y > 0, relative, 1 / power)

    def derivatives(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        variance = self.variance(mean)
        return (mean - y) / variance, (1 - self.power + self.power * y / mean) / variance


@dataclass(frozen=True)
class NegativeBinomial(Family):
    alpha: float
    is_discrete = True

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 + self.alpha * mean)

    def deviances(self, y: Floats, mean: Floats) -> Floats:
        shape = 1 / self.alpha
        return 2 * (special.xlogy(y, y / mean) - (y + shape) * np.log1p((y - mean) / (mean + shape)))

    def derivatives(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        curvature = y / mean**2 - self.alpha * (1 + self.alpha * y) / (1 + self.alpha * mean) ** 2
        return (mean - y) / self.variance(mean), curvature


@dataclass(frozen=True)
class Binomial(Family):
    """Of shares, with the trials as weights."""

    ceiling = 1.0
    scale_name = "logit"
    is_convex = is_discrete = True

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def deviances(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, np.where(y < 1, 1 - mean, 1)))

    def derivatives(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        rest = np.where(y < 1, 1 - mean, 1)
        return (1 - y) / rest - y / mean, (1 - y) / rest**2 + y / mean**2

    def to_scale(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def from_scale(self, value: Floats) -> Floats:
        return special.expit(np.clip(value, -_DEEPEST, 30))

    def rate(self, mean: Floats) -> Floats:
        return self.variance(mean)

    def inside(self, mean: Floats, margin: Floats | float) -> Floats:
        return (np.clip(mean, 0, 1) + margin) / (1 + 2 * margin)


POISSON, GAMMA = Power(1.0), Power(2.0)


def binomial_tail(successes: Floats, failures: Floats, chance: Floats) -> Floats:
    """The probability of at least so many successes in ``successes + failures`` trials, which need not be whole."""
    return special.betainc(successes, failures + 1, chance)


def gamma_tails(value: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """The probabilities that a gamma variable of this shape, and of scale 1, lies below the value and above it."""
    return special.gammainc(shape, value), special.gammaincc(shape, value)


def signed_roots(deviances: Floats, pearson: Floats) -> tuple[Floats, Floats]:
    """Deviance residuals, and the factor that turns the derivative of Pearson's, at a fixed variance, into theirs."""
    roots = np.copysign(np.sqrt(np.maximum(deviances, 0)), pearson)
    return roots, np.divide(pearson, roots, out=np.ones_like(roots), where=np.abs(roots) > 1e-4)


def safe_exp(exponent: Floats) -> Floats:
    """Neither 0 nor infinite, even when squared, however wild a trial step is."""
    return np.exp(np.minimum(np.maximum(exponent, -200), 50))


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
