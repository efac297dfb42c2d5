"""A nonnegative spline of unit mass as a probability distribution, from exact polynomial integrals."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from .._base.axis import Axis
from .._base.piecewise import Piecewise
from .._splines import bernstein
from .._splines.arrays import EPS, Floats


class Distribution:
    def __init__(self, density: Piecewise) -> None:
        self.density, self.axis = density, density.axis
        self.partial = bernstein.antiderivative(density.coef) * density.widths
        self.below = np.append(0, np.cumsum(self.partial[-1]))
        self.partial, self.below = self.partial / self.below[-1], self.below / self.below[-1]

    def mirrored(self) -> Distribution:
        """That of ``-x``: its cdf is the survival function, with no cancellation in the far tail."""
        density = self.density
        return Distribution(
            Piecewise(density.coef[::-1, ::-1], 1 - density.breaks[::-1], Axis(-self.axis.high, -self.axis.low))
        )

    def cdf(self, x: Floats) -> Floats:
        piece, tau = self.density.locate(x)
        values = self.below[piece] + bernstein.evaluate(self.partial[:, piece], tau)
        ends = self.below[piece], self.below[piece + 1]
        if np.all(np.diff(self.below) >= 0):
            values = np.clip(values, *ends)
        return np.where(x >= self.axis.high, 1.0, values)

    def ppf(self, q: Floats) -> Floats:
        """The least x with ``cdf(x) >= q``: Newton's method, kept within a shrinking bracket."""
        flat = np.clip(np.nan_to_num(q.ravel()), 0, 1)
        piece = np.clip(np.searchsorted(self.below, flat) - 1, 0, len(self.below) - 2)
        wanted, low, high = flat - self.below[piece], np.zeros(len(flat)), np.ones(len(flat))
        tau, todo = np.full(len(flat), 0.5), np.arange(len(flat))
        slopes = bernstein.derivative(self.partial)
        for _ in range(100):
            at = tau[todo]
            excess = bernstein.evaluate(self.partial[:, piece[todo]], at) - wanted[todo]
            low[todo], high[todo] = np.where(excess < 0, at, low[todo]), np.where(excess < 0, high[todo], at)
            with np.errstate(all="ignore"):
                guess = at - excess / bernstein.evaluate(slopes[:, piece[todo]], at)
            tau[todo] = np.where((guess >= low[todo]) & (guess <= high[todo]), guess, (low[todo] + high[todo]) / 2)
            if not len(todo := todo[np.abs(tau[todo] - at) > 8 * EPS]):
                break
        x = self.density.point(piece, tau).reshape(q.shape)
        return np.select([q == 0, q == 1, (q > 0) & (q < 1)], [self.axis.low, self.axis.high, x], np.nan)

    def moment(self, order: int, about: float = 0.0) -> float:
        density = self.density
        nodes, weights = bernstein.gauss_legendre((len(density.coef) + order) // 2 + 1)
        offsets = (self.axis.low - about) + self.axis.length * density.breaks[:-1] + nodes[:, None] * density.widths
        values = bernstein.evaluate(density.coef, nodes[:, None] + 0 * density.widths)
        return float(weights @ (values * offsets**order) @ density.widths)


class SplineDistribution(stats.rv_continuous):
    """A fitted density for SciPy, through the methods that ``rv_continuous`` documents for subclasses."""

    results: Any

    @classmethod
    def of(cls, results: Any) -> SplineDistribution:
        distribution = cls(a=results.support[0], b=results.support[1], name="nnspline")
        distribution.results = results
        return distribution

    def freeze(self, *args: Any, **options: Any) -> Any:
        frozen = super().freeze(*args, **options)
        frozen.dist.results = self.results  # freezing builds a new instance from the constructor's arguments alone
        return frozen

    def _pdf(self, x: Floats) -> Floats:
        return self.results.pdf(x)

    def _cdf(self, x: Floats) -> Floats:
        return self.results.cdf(x)

    def _sf(self, x: Floats) -> Floats:
        return self.results.sf(x)

    def _ppf(self, q: Floats) -> Floats:
        return self.results.ppf(q)

    def _munp(self, n: int) -> float:
        return self.results.moment(int(n))

    def _stats(self) -> tuple[float, ...]:
        mean = self.results.mean()
        second, third, fourth = (self.results._distribution.moment(order, mean) for order in (2, 3, 4))
        return mean, second, third / second**1.5, fourth / second**2 - 3
