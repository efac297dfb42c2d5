"""Standard errors and intervals of what a distribution is asked for. The atoms' masses are multinomial."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from .._base.prediction import Functionals, Prediction, on_log_scale, on_logit_scale, symmetric
from .._splines.arrays import Floats
from .crowding import moved
from .distribution import Distribution

_ONE_SIGMA = 0.3173105078629141  # the alpha of an interval that reaches one standard error


@dataclass(frozen=True, eq=False)
class Intervals:
    distribution: Distribution
    functionals: Functionals
    nobs: float
    edges: Floats  # of the bins, where the counts pin the cdf down; empty if they are too many to matter
    crowded: Floats  # These are the rows of `crowded_bins`.

    def shares(self, edges: Floats) -> Prediction:
        """An atom on an edge counts in the bin above it, if any."""
        smooth, se = self.functionals.integrals(edges[:-1], edges[1:])
        values, axis = self.distribution.values[:, None], self.functionals.axis
        if axis.is_periodic:
            held = np.diff(np.ceil((edges - values) / axis.length), axis=1)
        else:
            held = np.diff(np.hstack([values < edges[:-1], values <= edges[-1:]]).astype(float), axis=1)
        return self._share(smooth + self.distribution.masses @ held, self._with_atoms(smooth, se, held))

    def cdf(self, x: Floats) -> Prediction:
        """Since a cdf rises, its limits keep within the lower one at the edge before x and the upper at that after."""
        plain, after = self._cdf(x), np.searchsorted(self.edges, x)

        def interval(alpha: float) -> Floats:
            lower, upper = self._at_edges.conf_int(alpha).T
            floor, ceiling = np.append(-np.inf, lower)[after], np.append(upper, np.inf)[after]
            limits = plain.conf_int(alpha)
            if len(self.crowded):
                down, up = (self._cdf(moved(self.crowded, x, way, _z_score(alpha))).conf_int(alpha) for way in (-1, 1))
                limits = np.column_stack([np.fmin(limits[:, 0], down[:, 0]), np.fmax(limits[:, 1], up[:, 1])])
            return _held_between(limits, floor, plain.predicted_mean, ceiling)

        return replace(plain, _interval=interval)

    def ppf(self, levels: Floats) -> Prediction:
        """The interval of the share below each quantile, read back through the cdf (Woodruff, 1952).

        It ends at any edge that is surely below the quantile, or above it.
        """
        x = self.distribution.ppf(levels)
        se = self._cdf(x).se_mean

        def interval(alpha: float) -> Floats:
            lower, upper = self._at_edges.conf_int(alpha).T
            floor = np.append(-np.inf, self.edges)[np.searchsorted(np.minimum.accumulate(upper[::-1])[::-1], levels)]
            ceiling = np.append(self.edges, np.inf)[np.searchsorted(np.maximum.accumulate(lower), levels, "right")]
            low, high = self.distribution.ppf(on_logit_scale(levels, se, alpha)).T
            low, high = moved(self.crowded, low, -1, _z_score(alpha)), moved(self.crowded, high, 1, _z_score(alpha))
            return _held_between(np.column_stack([low, high]), floor, x, ceiling)

        return Prediction(x, np.diff(interval(_ONE_SIGMA))[:, 0] / 2, None, interval)

    def mean(self, is_given: bool) -> Prediction:
        mean, se = np.array([self.distribution.mean()]), np.full(1, np.nan) if is_given else self._moment_errors[:1]
        return Prediction(mean, se, None, partial(symmetric, mean, se, limits=self._range))

    def deviation(self) -> Prediction:
        deviation = np.sqrt([max(self.distribution.moment(2, self.distribution.mean()), 0)])
        se = self._moment_errors[1:] / (2 * deviation)
        return Prediction(deviation, se, None, partial(on_log_scale, deviation, se))

    def masses(self, masses: Floats) -> Prediction:
        return self._share(masses, np.sqrt(masses * (1 - masses) / self.nobs))

    def _cdf(self, x: Floats) -> Prediction:
        axis = self.functionals.axis
        smooth, se = self.functionals.integrals(np.full(len(x), axis.low), x.clip(axis.low, axis.high))
        se = np.where(x >= axis.high, 0.0, se)  # rather than rounding
        return self._share(
            self.distribution.cdf(x), self._with_atoms(smooth, se, self.distribution.values[:, None] <= x)
        )

    @cached_property
    def _at_edges(self) -> Prediction:
        return self._cdf(self.edges)

    @property
    def _range(self) -> tuple[float, float]:
        places = [self.functionals.axis.low, self.functionals.axis.high, *self.distribution.values]
        return min(places), max(places)

    @cached_property
    def _moment_errors(self) -> Floats:
        """Of the first two about the mean."""
        mean = self.distribution.mean()
        at_atoms = (self.distribution.values[:, None] - mean) ** [1, 2]
        return self._with_atoms(*self.functionals.moments(2, mean), at_atoms)

    def _with_atoms(self, smooth: Floats, se: Floats, at_atoms: Floats) -> Floats:
        """The error of an expectation, from its part over the density, that part's error, and a row for each atom."""
        masses, share = self.distribution.masses, self.distribution.share
        if not len(masses):
            return se
        total = smooth + masses @ at_atoms
        scatter = share * (smooth / share - total) ** 2 + masses @ (at_atoms - total) ** 2
        return np.sqrt(se**2 + scatter / self.nobs)

    @staticmethod
    def _share(share: Floats, se: Floats) -> Prediction:
        def interval(alpha: float) -> Floats:
            is_share = ((share >= 0) & (share <= 1))[:, None]  # not so over several periods, or if unconstrained
            return np.where(is_share, on_logit_scale(share, se, alpha), symmetric(share, se, alpha))

        return Prediction(share, se, None, interval)


def _z_score(alpha: float) -> float:
    return float(-special.ndtri(alpha / 2))


def _held_between(limits: Floats, floor: Floats, estimate: Floats, ceiling: Floats) -> Floats:
    """Never so as to leave the estimate out."""
    return limits.clip(np.fmin(floor, estimate)[:, None], np.fmax(ceiling, estimate)[:, None])
