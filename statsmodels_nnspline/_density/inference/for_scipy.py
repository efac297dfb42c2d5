"""A fitted density as one of SciPy's continuous distributions."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import integrate, stats

from ..._splines.arrays import Floats
from .distribution import Distribution

# An expectation is integrated separately between the quantiles at these levels.
_EXPECTATION_CUTS = np.array([1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.9999])


class SplineDistribution(stats.rv_continuous):
    """A fitted density for SciPy, through the methods that ``rv_continuous`` documents for subclasses."""

    results: Any  # Only the public methods of these results are called.
    exact: Distribution  # The central moments come from here, since the results do not expose them.

    @classmethod
    def of(cls, results: Any, exact: Distribution) -> SplineDistribution:
        distribution = cls(a=results.support[0], b=results.support[1], name="nnspline")
        distribution.results = results
        distribution.exact = exact
        return distribution

    def freeze(self, *args: Any, **options: Any) -> Any:
        frozen = super().freeze(*args, **options)
        # Freezing builds a new instance from the constructor's arguments alone.
        frozen.dist.results = self.results
        frozen.dist.exact = self.exact
        return frozen

    def cdf(self, x: Any, *args: Any, **options: Any) -> Any:
        return self._with_lowest_atom(super().cdf(x, *args, **options), 1, x, *args, **options)

    def sf(self, x: Any, *args: Any, **options: Any) -> Any:
        return self._with_lowest_atom(super().sf(x, *args, **options), -1, x, *args, **options)

    def logcdf(self, x: Any, *args: Any, **options: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(self.cdf(x, *args, **options))

    def logsf(self, x: Any, *args: Any, **options: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(self.sf(x, *args, **options))

    def expect(
        self,
        func: Callable[[float], float] | None = None,
        args: tuple[()] = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **options: Any,
    ) -> float:
        """Return the expectation of ``func`` over ``lb <= x <= ub``, with the atoms, which SciPy would leave out."""
        function = func or (lambda x: x)
        smooth = self.exact.smooth
        low, high = (-np.inf if lb is None else lb), (np.inf if ub is None else ub)
        ends = np.clip((np.array([low, high]) - loc) / scale, smooth.axis.low, smooth.axis.high)
        # The quadrature is split at quantiles, so that it cannot miss the bulk of a density with a long tail.
        cuts = np.union1d(ends, smooth.ppf(_EXPECTATION_CUTS).clip(*ends))
        total = sum(
            integrate.quad(lambda x: function(loc + scale * x) * self._pdf(x), start, end, **options)[0]
            for start, end in pairwise(cuts)
        )
        values = loc + scale * self.exact.values
        masses = self.exact.masses * ((low <= values) & (values <= high))
        total += sum(mass * function(value) for value, mass in zip(values, masses, strict=True) if mass)
        share = self.exact.share * np.diff(smooth.cdf(ends))[0] + masses.sum()
        return float(total / share if conditional else total)

    def _with_lowest_atom(self, values: Any, sign: int, x: Any, loc: Any = 0, scale: Any = 1) -> Any:
        """Add ``sign`` times the mass of any atom at the lower end of the support, wherever x equals that end.

        SciPy takes the cdf there to be 0 and the survival function to be 1, without calling `_cdf` or `_sf`.
        """
        return (values + sign * self.results.cdf(self.a) * ((np.asarray(x) - loc) / scale == self.a))[()]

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
        """Return the mean, variance, skewness and excess kurtosis."""
        mean = self.results.mean()
        second, third, fourth = (self.exact.moment(order, mean) for order in (2, 3, 4))
        return mean, second, third / second**1.5, fourth / second**2 - 3
