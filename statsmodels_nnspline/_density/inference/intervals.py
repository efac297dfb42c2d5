"""Standard errors and confidence intervals for a density's probabilities, quantiles and moments.

The error of the smooth part comes from the covariance of the spline's coefficients. The masses of any atoms add an
independent multinomial error. The intervals of the cdf and of quantiles are widened inside crowded bins.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from ..._base.prediction import Functionals, Prediction, on_log_scale, on_logit_scale, symmetric
from ..._splines.arrays import Floats
from .crowding import moved_within_bins
from .distribution import Distribution

_ONE_SIGMA = 0.3173105078629141  # A normal interval with this alpha reaches one standard error on each side.


@dataclass(frozen=True, eq=False)
class Intervals:
    """The inference for one fitted distribution, in the user's units. Each public method returns a `Prediction`."""

    distribution: Distribution
    functionals: Functionals  # The functionals are integrals and moments of the smooth part, with their errors.
    nobs: float
    # The counts determine the cdf well at these inner edges of the bins. The array is empty if the bins are too many to
    # matter.
    edges: Floats
    crowded: Floats  # Each row holds the two edges and the crowding of a bin: see `crowded_bins`.
    are_edges_quantiles: bool

    def shares(self, edges: Floats) -> Prediction:
        """Return the probability of each bin between ``edges``.

        An atom on an edge counts in the bin above it, if there is one.
        """
        smooth, se = self.functionals.integrals(edges[:-1], edges[1:])
        values = self.distribution.values[:, None]
        axis = self.functionals.axis
        if axis.is_periodic:
            atom_in_bin = np.diff(np.ceil((edges - values) / axis.length), axis=1)
        else:
            atom_in_bin = np.diff(np.hstack([values < edges[:-1], values <= edges[-1:]]).astype(float), axis=1)
        return self._share_prediction(
            smooth + self.distribution.masses @ atom_in_bin, self._error_with_atoms(smooth, se, atom_in_bin)
        )

    def cdf(self, x: Floats) -> Prediction:
        """Return the cdf at ``x``.

        In a crowded bin, the interval also covers the intervals at x moved down and up within the bin. A cdf never
        falls, so the limits are then kept between the lower limit at the edge before x and the upper limit at the edge
        after x.
        """
        pointwise = self._cdf(x)
        return replace(pointwise, _interval=partial(self._interval_of_cdf, x, pointwise))

    def ppf(self, levels: Floats) -> Prediction:
        """Return the quantiles at ``levels``.

        The interval of the share below each quantile is mapped back through the cdf (Woodruff, 1952), and widened in
        crowded bins. It stops at any edge whose own interval for the cdf lies wholly below the level, or wholly above
        it. The standard error is half the width of the interval at `_ONE_SIGMA`.
        """
        x = self.distribution.ppf(levels)
        interval = partial(self._interval_of_quantiles, levels, x, self._cdf(x).se_mean)
        return Prediction(x, np.diff(interval(_ONE_SIGMA))[:, 0] / 2, None, interval)

    def mean(self, is_given: bool) -> Prediction:
        """Return the mean. Its standard error is NaN if the user gave the mean."""
        mean = np.array([self.distribution.mean()])
        se = np.full(1, np.nan) if is_given else self._moment_errors[:1]
        return Prediction(mean, se, None, partial(symmetric, mean, se, limits=self._range))

    def deviation(self) -> Prediction:
        """Return the standard deviation, with its error by the delta method and its interval on the log scale."""
        deviation = np.sqrt([max(self.distribution.moment(2, self.distribution.mean()), 0)])
        se = self._moment_errors[1:] / (2 * deviation)
        return Prediction(deviation, se, None, partial(on_log_scale, deviation, se))

    def masses(self, masses: Floats) -> Prediction:
        """Return these masses of atoms, with binomial standard errors."""
        return self._share_prediction(masses, np.sqrt(masses * (1 - masses) / self.nobs))

    def _interval_of_cdf(self, x: Floats, pointwise: Prediction, alpha: float) -> Floats:
        lower, upper = self._at_edges.conf_int(alpha).T
        after = np.searchsorted(self.edges, x)
        floor = np.append(-np.inf, lower)[after]
        ceiling = np.append(upper, np.inf)[after]
        limits = pointwise.conf_int(alpha)
        if len(self.crowded):
            down, up = (self._cdf(self._moved(x, way, alpha)).conf_int(alpha) for way in (-1, 1))
            limits = np.column_stack([np.fmin(limits[:, 0], down[:, 0]), np.fmax(limits[:, 1], up[:, 1])])
        return _clipped(limits, floor, pointwise.predicted_mean, ceiling)

    def _interval_of_quantiles(self, levels: Floats, x: Floats, se_of_cdf: Floats, alpha: float) -> Floats:
        lower, upper = self._at_edges.conf_int(alpha).T
        floor = np.append(-np.inf, self.edges)[np.searchsorted(np.minimum.accumulate(upper[::-1])[::-1], levels)]
        ceiling = np.append(self.edges, np.inf)[np.searchsorted(np.maximum.accumulate(lower), levels, "right")]
        low, high = self.distribution.ppf(on_logit_scale(levels, se_of_cdf, alpha)).T
        low, high = self._moved(low, -1, alpha), self._moved(high, 1, alpha)
        return _clipped(np.column_stack([low, high]), floor, x, ceiling)

    def _moved(self, x: Floats, direction: int, alpha: float) -> Floats:
        return moved_within_bins(self.crowded, x, direction, _z_score(alpha), self.are_edges_quantiles)

    def _cdf(self, x: Floats) -> Prediction:
        """Return the cdf with pointwise intervals, before any allowance for edges or crowded bins."""
        axis = self.functionals.axis
        smooth, se = self.functionals.integrals(np.full(len(x), axis.low), x.clip(axis.low, axis.high))
        se = np.where(x >= axis.high, 0.0, se)  # The whole mass is known exactly, so any error there is rounding.
        return self._share_prediction(
            self.distribution.cdf(x), self._error_with_atoms(smooth, se, self.distribution.values[:, None] <= x)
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
        """The standard errors of the first and second moments about the fitted mean."""
        mean = self.distribution.mean()
        at_atoms = (self.distribution.values[:, None] - mean) ** [1, 2]
        return self._error_with_atoms(*self.functionals.moments(2, mean), at_atoms)

    def _error_with_atoms(self, smooth: Floats, se: Floats, at_atoms: Floats) -> Floats:
        """Return the standard errors of expectations ``E g(X)``, allowing for the uncertain masses of the atoms.

        ``smooth`` holds the integral of each g against the density, and ``se`` its standard error. ``at_atoms`` holds
        the values of g, with a row for each atom. The multinomial masses add the variance between the components' means
        of g, divided by the sample size.
        """
        masses = self.distribution.masses
        share = self.distribution.share
        if not len(masses):
            return se
        total = smooth + masses @ at_atoms
        between = share * (smooth / share - total) ** 2 + masses @ (at_atoms - total) ** 2
        return np.sqrt(se**2 + between / self.nobs)

    @staticmethod
    def _share_prediction(share: Floats, se: Floats) -> Prediction:
        """Return probabilities with intervals on the logit scale."""
        return Prediction(share, se, None, partial(_interval_of_shares, share, se))


def _interval_of_shares(share: Floats, se: Floats, alpha: float) -> Floats:
    # An integral over several periods, or of an unconstrained fit, can lie outside [0, 1]. Its interval is symmetric.
    is_share = ((share >= 0) & (share <= 1))[:, None]
    return np.where(is_share, on_logit_scale(share, se, alpha), symmetric(share, se, alpha))


def _z_score(alpha: float) -> float:
    return float(-special.ndtri(alpha / 2))


def _clipped(limits: Floats, floor: Floats, estimate: Floats, ceiling: Floats) -> Floats:
    """Clip the limits to ``floor`` and ``ceiling``, but never so far that the interval excludes the estimate."""
    return limits.clip(np.fmin(floor, estimate)[:, None], np.fmax(ceiling, estimate)[:, None])
