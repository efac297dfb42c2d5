"""The distributions of the data, for every model: variance functions, deviances, tail probabilities and likelihoods.

A `Family` describes one observation, as in a generalised linear model. A `Likelihood` joins a set of observations to
the spline's coefficients, and supplies the quadratic approximations of the deviance that Newton's method minimises.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._optimization.objective import Squares
from .._splines.arrays import Floats, Mask
from .._splines.banded import Rows

# The inverse link clips its argument at this magnitude, because the squares of much smaller means would underflow.
_LINK_LIMIT = 300.0


class Family(ABC):
    """A distribution with ``var(y) = dispersion * variance(mean) / weight``, and its link function.

    The observations and the means are in the user's units.
    """

    ceiling: float | None = None  # The mean cannot exceed this bound.
    scale_name = "log"  # An automatic fit measures roughness on the scale of this link.
    is_convex = False  # This is true if the deviance is convex in the mean.
    is_discrete = False  # A discrete family should have a dispersion of 1.

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """Return the variance function V(mean)."""

    @abstractmethod
    def deviances(self, y: Floats, mean: Floats) -> Floats:
        """Return the unit deviance of each observation, which leaves out its weight and the dispersion."""

    @abstractmethod
    def derivatives(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """Return the first and second derivatives of half the unit deviance with respect to the mean."""

    def of_rates(self, exposure: Floats | float) -> Family:
        """Return the family of counts that are divided by their ``exposure``, and weighted by it.

        Poisson counts keep their family.
        """
        return self

    def link(self, mean: Floats) -> Floats:
        """Apply the link function."""
        return np.log(mean)

    def inverse_link(self, value: Floats) -> Floats:
        """Apply the inverse link function, clipped so that the mean stays strictly within its range."""
        return np.exp(np.clip(value, -_LINK_LIMIT, _LINK_LIMIT))

    def inverse_link_derivative(self, mean: Floats) -> Floats:
        """Return the derivative of the inverse link function, expressed in terms of the mean."""
        return mean

    def inside(self, mean: Floats, margin: Floats | float) -> Floats:
        """Clip the means to their range, and move them by about ``margin`` from the ends, where the variance is 0."""
        return np.maximum(mean, 0) + margin


@dataclass(frozen=True)
class Power(Family):
    """The Tweedie family, with ``V(mean) = mean^power``: Poisson at 1, gamma at 2, and inverse Gaussian at 3."""

    power: float

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return self.power == 1

    is_discrete = is_convex  # type: ignore[assignment]

    def variance(self, mean: Floats) -> Floats:
        return mean**self.power

    def deviances(self, y: Floats, mean: Floats) -> Floats:
        if self.power == 1:
            # The deviance is 2 y (r - 1 - log r) with r = mean / y. The rounding error of r cancels in this form, which
            # keeps it accurate for huge counts.
            is_positive = y > 0
            ratio = np.divide(mean, y, out=np.ones_like(mean), where=is_positive)
            return 2 * np.where(is_positive, y * (ratio - 1 - np.log(ratio)), mean)
        if self.power == 2:
            ratio = y / mean
            return 2 * (ratio - 1 - np.log(ratio))
        # With q = 2 - power, r = y / mean and the Box-Cox transform B(r, q) = (r^q - 1) / q, the deviance is
        # 2 mean^q (r B(r, q - 1) - B(r, q)). This form stays accurate near the powers 1 and 2, and for y near the mean.
        q = 2 - self.power
        ratio = np.where(y > 0, y / mean, 1)
        relative = ratio * special.boxcox(ratio, q - 1) - special.boxcox(ratio, q)
        return 2 * mean**q * np.where(y > 0, relative, 1 / q)

    def derivatives(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        variance = self.variance(mean)
        return (mean - y) / variance, (1 - self.power + self.power * y / mean) / variance


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Overdispersed counts, with ``V(mean) = mean + alpha mean^2``."""

    alpha: Floats | float  # Each observation may have its own.
    is_discrete = True

    def of_rates(self, exposure: Floats | float) -> Family:
        """A count with the mean ``e r``, divided by e, has the variance ``(r + alpha e r^2) / e``."""
        return NegativeBinomial(self.alpha * exposure)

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
    """Proportions of successes, whose weights are the numbers of trials."""

    ceiling = 1.0
    scale_name = "logit"
    is_convex = is_discrete = True

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def deviances(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, np.where(y < 1, 1 - mean, 1)))

    def derivatives(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        failure_chance = np.where(y < 1, 1 - mean, 1)
        return (1 - y) / failure_chance - y / mean, (1 - y) / failure_chance**2 + y / mean**2

    def link(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def inverse_link(self, value: Floats) -> Floats:
        return special.expit(np.clip(value, -_LINK_LIMIT, 30))

    def inverse_link_derivative(self, mean: Floats) -> Floats:
        return self.variance(mean)

    def inside(self, mean: Floats, margin: Floats | float) -> Floats:
        return (np.clip(mean, 0, 1) + margin) / (1 + 2 * margin)


POISSON = Power(1.0)
GAMMA = Power(2.0)


def negative_binomial(alpha: float) -> Family:
    """Return the negative binomial family, or Poisson's, which is its limit at an ``alpha`` of 0."""
    return NegativeBinomial(alpha) if alpha else POISSON


def binomial_tail(successes: Floats, failures: Floats, chance: Floats) -> Floats:
    """Return the probability of at least ``successes`` in ``successes + failures`` trials. Neither need be whole."""
    return special.betainc(successes, failures + 1, chance)


def gamma_tails(value: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """Return ``P(X < value)`` and ``P(X > value)`` for a gamma variable X of this shape and of scale 1."""
    return special.gammainc(shape, value), special.gammaincc(shape, value)


def signed_deviance_roots(deviances: Floats, pearson: Floats) -> tuple[Floats, Floats]:
    """Return the deviance residuals, with the signs of the Pearson residuals, and the ratios ``pearson / residual``.

    The derivative of a deviance residual is that ratio times the derivative of the Pearson residual with its variance
    held fixed. Near a residual of 0, the ratio is replaced by its limit of 1.
    """
    roots = np.copysign(np.sqrt(np.maximum(deviances, 0)), pearson)
    return roots, np.divide(pearson, roots, out=np.ones_like(roots), where=np.abs(roots) > 1e-4)


def safe_exp(exponent: Floats) -> Floats:
    """Return a clipped exponential, whose square neither underflows nor overflows however long a trial step is."""
    return np.exp(np.minimum(np.maximum(exponent, -200), 50))


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """The likelihood of observations ``data``, whose expected values are ``rows @ c`` for spline coefficients c."""

    rows: Rows
    data: Floats

    @property
    def needs_positive(self) -> Mask:
        """A mask of the observations whose expected values must stay positive."""
        return self.data > 0

    @abstractmethod
    def deviance(self, expected: Floats) -> float: ...

    @abstractmethod
    def precision(self, expected: Floats) -> Floats:
        """Return the reciprocal of each observation's variance."""

    @abstractmethod
    def model(self, expected: Floats) -> Squares:
        """Return a convex quadratic in the coefficients, with the deviance's value and gradient at ``expected``."""

    def noise_free(self, expected: Floats) -> Likelihood:
        """Return the likelihood of data that equal these ``expected`` values."""
        return replace(self, data=expected)

    def largest_fall(self, coef: Floats, step: Floats) -> float:
        """Return the largest relative decrease that ``step`` causes in an expected value that must stay positive."""
        is_positive = self.needs_positive
        return float((-(self.rows @ step)[is_positive] / (self.rows @ coef)[is_positive]).max(initial=0))

    def working(self, expected: Floats) -> Squares:
        """Return the weighted sum of squares of Fisher scoring, whose weights are the precisions at ``expected``."""
        root = np.sqrt(self.precision(expected))
        return Squares(self.rows.scale_rows(root), root * self.data)

    def _expansion(self, expected: Floats, gradient: Floats, root: Floats) -> Squares:
        """Return ``deviance + gradient . d + |root * d|^2``, where ``d = rows @ c - expected``, as a function of c."""
        constant = self.deviance(expected) - float(gradient @ expected)
        return Squares(self.rows.scale_rows(root), root * expected, constant, self.rows.combine(gradient))


class Multinomial(Likelihood):
    """The likelihood of counts in bins.

    Under the constraint of unit mass, the multinomial deviance equals the Poisson deviance. The Poisson form is used
    because its gradient is small at the fit.
    """

    def deviance(self, expected: Floats) -> float:
        return float(POISSON.deviances(self.data, expected).sum())

    def precision(self, expected: Floats) -> Floats:
        # Below one expected count the normal approximation fails, and an empty bin would seem to fix the curve exactly.
        # The variance is therefore at least 1, or a tenth of the total count if that is less.
        return 1 / np.maximum(expected, min(1.0, self.data.sum() / 10))

    def model(self, expected: Floats) -> Squares:
        """Return Newton's quadratic. It uses the observed information, which unlike Fisher's copes with empty bins."""
        divisor = np.where(self.needs_positive, expected, 1)
        return self._expansion(expected, gradient=2 - 2 * self.data / divisor, root=np.sqrt(self.data) / divisor)


@dataclass(frozen=True, eq=False)
class Whittle(Likelihood):
    """Whittle's likelihood: the averaged periodogram ordinates are independent gamma variables of these ``shapes``."""

    shapes: Floats

    def deviance(self, expected: Floats) -> float:
        return float(self.shapes @ GAMMA.deviances(self.data, expected))

    def precision(self, expected: Floats) -> Floats:
        return self.shapes / GAMMA.variance(expected)

    def model(self, expected: Floats) -> Squares:
        """Return the quadratic of Fisher scoring, because the observed curvature is negative at low ordinates."""
        working = self.working(expected)
        constant = self.deviance(expected) - float(self.shapes @ (self.data / expected - 1) ** 2)
        return Squares(working.rows, working.target, constant)
