"""The steps of a density's fit on [0, 1], which `pipeline.run` carries out.

`LikelihoodProblem` maximises the multinomial likelihood of the rows, where a row's probability is the spline's integral
over the bins that it spans. The spline is nonnegative, has unit mass, and meets any known mean or shape. The problem
first deals with any overdispersion. It then makes a `DensityPilot`, solves a `LikelihoodFit` whose penalty is centred
on that pilot, and checks the answer against the `CountData` as given.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._estimation.check import Check, CountResiduals
from .._estimation.covariance import Uncertainty
from .._estimation.estimate import Estimate
from .._estimation.pipeline import RefinableProblem
from .._estimation.refinement import NO_CORRECTION, Correction
from .._splines.arrays import Floats
from .._splines.banded import band_to_sparse
from .._splines.space import SplineSpace
from .check import CountData
from .constraints import without_mean
from .dispersion.heaps import without_heaps
from .dispersion.scatter import are_sums_of_weights, dispersion_of_counts
from .histogram import Histogram
from .likelihood_fit import LikelihoodFit
from .pilot import DensityPilot

# Cap on the sample size. Shares are then accurate to 0.01%, and more counts would only make the solver follow the
# pilot's rounding errors.
_LARGEST_SIZE = 1e8


@dataclass(frozen=True, eq=False)
class LikelihoodProblem(RefinableProblem[DensityPilot]):
    """The penalised multinomial likelihood of a ``histogram`` from which any atoms have been removed."""

    histogram: Histogram

    def pilot(self, bumps: Correction = NO_CORRECTION) -> DensityPilot:
        histogram = self._adapted.histogram
        background = histogram.without_bumps(bumps)
        return DensityPilot(background, background.counts.sum() / histogram.counts.sum())

    def solve(self, pilot: DensityPilot, correction: Correction = NO_CORRECTION) -> Estimate:
        histogram, notes, _ = self._adapted
        estimate = LikelihoodFit(histogram.split_at(correction.nodes), pilot, correction, self.request).estimate()
        estimate = replace(estimate, notes=[*notes, *estimate.notes])
        if histogram.is_mean_estimated or histogram.varying_dispersions is not None:
            return replace(estimate, compute_uncertainty=partial(_likelihood_uncertainty, estimate, histogram))
        return estimate

    def residuals(self, space: SplineSpace, coef: Floats) -> CountResiduals:
        return self._fitted_cells.residuals(space, coef)

    def nearly_fails(self, estimate: Estimate) -> bool:
        """Whether the fit comes near enough to failing for refinement to be worth trying.

        A sample is judged value by value, since the cells of `residuals` would blur a very narrow peak. Heaps hide
        anything narrower than their spacing, so a fit that smooths over them is never refined.
        """
        if self._adapted.has_heaps:
            return False
        return self._fitted_cells.nearly_fails(estimate.space, estimate.solution.coef)

    def check(self, estimate: Estimate) -> Check:
        return self.histogram.cells().check(estimate.space, estimate.solution.coef)

    @cached_property
    def _adapted(self) -> _Adapted:
        """The counts to fit. They differ from those given only in an automatic fit.

        The sample size is capped, and overdispersion is dealt with.
        """
        if not self.request.is_automatic:
            return _Adapted(self.histogram)
        size = np.sum(self.histogram.counts / self.histogram.dispersions)
        histogram = self.histogram.divided_by(size / _LARGEST_SIZE) if size > _LARGEST_SIZE else self.histogram
        return _without_overdispersion(histogram)

    @cached_property
    def _fitted_cells(self) -> CountData:
        """The data as the fit sees them. Refinement uses these, whereas the check uses the data as given."""
        return self._adapted.histogram.cells()


def _likelihood_uncertainty(estimate: Estimate, histogram: Histogram) -> Uncertainty:
    """Return the covariance of a fit that took an estimated mean, or an estimated total, for a known one.

    A mean from the sample constrains the fit, but has a sampling error, so its constraint is left out here.

    Where the dispersion varies, even a precise bin's share has the relative error of the total, 1 / sqrt(n). That error
    reaches the fit as far as the fit follows the counts: by ``2 H^-1 F``, for the Hessian H and the information F.
    """
    posterior = estimate.posterior
    region = estimate.solution.region
    if histogram.is_mean_estimated:
        region = without_mean(region)
    of_total = None
    if histogram.varying_dispersions is not None:
        error = estimate.solution.coef[:, None] / np.sqrt(histogram.counts.sum())
        of_total = 2 * posterior.factor.solve(band_to_sparse(posterior.information) @ error)
        # The fit restores its equality constraints at the least cost, which is by moving the noisy bins.
        moves = posterior.factor.solve(region.equalities.T)
        of_total -= moves @ np.linalg.solve(region.equalities @ moves, region.equalities @ of_total)
    return posterior.uncertainty(region, more=of_total)


class _Adapted(NamedTuple):
    """The counts that are fitted, with the summary's notes on how they differ from those given."""

    histogram: Histogram
    notes: tuple[str, ...] = ()
    has_heaps: bool = False  # True if heaps were smoothed over.


def _without_overdispersion(histogram: Histogram) -> _Adapted:
    """Return counts that have no more than sampling noise, if the histogram is clearly overdispersed.

    Heaps are smoothed over, and the sample size is kept. Only a table that looks like sums of weights gets a smaller
    effective sample size, and only if the user gave none.

    A table that comes with its mean may describe a population, whose roughness is then kept: see
    `candidates.as_tabulated`.
    """
    counts = histogram.counts
    edges = histogram.edges
    dispersions = histogram.dispersions
    dispersion = dispersion_of_counts(counts, edges, dispersions) if histogram.may_be_overdispersed else 1
    if dispersion == 1:
        return _Adapted(histogram)
    scatter = f"Neighbouring bins scatter {dispersion:.3g} times more than counts would"
    if histogram.sample or not are_sums_of_weights(counts, edges, dispersions, dispersion):
        smoothed = histogram.with_counts(without_heaps(counts / dispersions, edges) * dispersions)
        moved = np.abs(np.cumsum(smoothed.counts - counts)).max() / counts.sum()
        note = (
            f"{scatter}, as with heaping or rounding. The fit keeps the sample size and smooths over the heaps, which "
            f"moves the cumulative share by up to {moved:.1%}."
        )
        if not histogram.sample and not histogram.is_size_given:
            note += " Pass nobs if the counts are sums of weights."
        return _Adapted(smoothed, (note,), has_heaps=True)
    if histogram.is_size_given:
        return _Adapted(histogram)
    note = (
        f"{scatter}, at every scale, as sums of weights do. They were smoothed as a sample of "
        f"{counts.sum() / dispersion:.0f}. Pass nobs to set that size."
    )
    return _Adapted(histogram.divided_by(dispersion), (note,))
