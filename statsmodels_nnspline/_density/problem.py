"""The steps of a density's fit on [0, 1], which `pipeline.run` carries out.

`LikelihoodProblem` maximises the multinomial likelihood of the rows, where a row's probability is the spline's integral
over the bins that it spans. Its penalty is centred on a pilot. `DensitySquaresProblem` is the paper's problem, which
minimises

    sum over the bins of (height - average of s over the bin)^2 + lam * integral of s''^2.

In both, the spline s is nonnegative, has unit mass, and meets any known mean or shape.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._estimation.check import Check, CountResiduals
from .._estimation.covariance import Uncertainty
from .._estimation.estimate import Estimate, Request
from .._estimation.families import Likelihood, Multinomial
from .._estimation.least_squares import fit_squares
from .._estimation.penalized_likelihood import PenalizedLikelihood, PilotSpline
from .._estimation.pilot import Projection, knots_for
from .._estimation.pipeline import Problem, RefinableProblem
from .._estimation.refinement import NO_CORRECTION, Correction
from .._optimization.objective import Squares
from .._splines import knots
from .._splines.arrays import TINY, Floats, Mask
from .._splines.banded import band_to_sparse
from .._splines.space import SplineSpace, locate
from .check import CountData
from .constraints import density_region, without_mean
from .crowding import tilts_within_bins
from .dispersion.heaps import without_heaps
from .dispersion.scatter import are_sums_of_weights, dispersion_of_counts
from .histogram import Histogram
from .pilot import DensityPilot, cell_edges, pooled

_BIAS_SHARE = 0.25  # A least-squares fit allows for a squared bias of this share of its variance.
_MOST_GROUPS = 1000  # The covariance of a least-squares fit pools the bins into at most this many groups.
_PROJECTION_ERROR = 0.03  # A piece is halved if the spline misses the pilot by this share of the piece's level.
# A piece's level is the pilot's highest value on it, plus this share of its bin's height. Detail below that does not
# show in the bin's count.
_NEGLIGIBLE_HEIGHT = 0.01
# Cap on the sample size. Shares are then accurate to 0.01%, and more counts would only make the solver follow the
# pilot's rounding errors.
_LARGEST_SIZE = 1e8
# Relative weight of the penalty while the pilot is made to meet the constraints, if the user asked for no shape. It is
# so light that meeting them moves no mass between bins.
_LIGHT_RESHAPING = 1e-4
# To follow the pilot, the number of pieces may grow by at most this factor. The time of a solve grows with the square
# of the number of pieces in a bin.
_MOST_GROWTH = 3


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
        solve = LikelihoodFit(histogram.split_at(correction.nodes), pilot, correction, self.request)
        estimate = solve.estimate()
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


@dataclass(frozen=True, eq=False)
class DensitySquaresProblem(Problem[None]):
    """The paper's least squares between each bin's height and the spline's average over it. There is no pilot."""

    histogram: Histogram
    is_size_known: bool  # Shares without a sample size can be fitted, but not checked.

    def pilot(self) -> None:
        return None

    def solve(self, pilot: None) -> Estimate:
        histogram, request = self.histogram, self.request
        counts, edges = np.maximum(histogram.counts, 0), histogram.edges
        breaks = (
            cell_edges(pooled(counts, edges, histogram.dispersions)[1]) if request.breaks is None else request.breaks
        )
        space, heights = request.space_on(breaks), histogram.counts / histogram.counts.sum() / np.diff(edges)
        loss = Squares(space.integrals(edges).scale_rows(1 / np.diff(edges)), heights)
        if len(counts) == 1:  # One bin says nothing of the slope, so take the density to be flat.
            loss = Squares(space.integrals(np.array([0, 0.5, 1])).scale_rows(2), np.ones(2))
        level = None
        if "unimodal" in histogram.shapes:  # The level serves only to locate the mode.
            level = np.interp(space.greville, (edges[1:] + edges[:-1]) / 2, np.maximum(heights, 0)) + 0.1
        region = density_region(space, histogram.shapes, histogram.mean, level)
        estimate = fit_squares(loss, len(loss.rows) - 1, region, request)
        return (
            replace(estimate, compute_uncertainty=partial(self._multinomial_uncertainty, estimate))
            if self.is_size_known
            else estimate
        )

    def _multinomial_uncertainty(self, estimate: Estimate) -> Uncertainty:
        """Return the sandwich covariance, with allowances for bias and for crowded bins.

        Apart from its inequalities, the fit is linear in the bins' shares p. With J the Jacobian of the coefficients
        and n the sample size, their covariance is ``J (I - p 1') diag(dispersions * p) (I - 1 p') J' / n``.
        """
        space, posterior, region = estimate.space, estimate.posterior, estimate.solution.region
        edges, counts = self.histogram.edges, np.abs(self.histogram.counts)
        size, shares, widths = self.histogram.counts.sum(), counts / counts.sum(), np.diff(edges)

        # Column g of the Jacobian is the change in the coefficients for a unit change in the share of group g of the
        # bins. It solves the normal equations under the equality constraints.
        group = np.arange(len(counts)) * min(len(counts), _MOST_GROUPS) // len(counts)
        group_shares = np.bincount(group, shares)
        within = sparse.csr_array((shares / (group_shares[group] + TINY) / widths**2, (np.arange(len(counts)), group)))
        right_sides = (space.integrals(edges).transposed @ within).toarray()
        jacobian = 2 * posterior.factor.solve(right_sides) - posterior.equality_root @ (
            posterior.equality_root.T @ right_sides
        )
        group_variances = np.bincount(group, shares * self.histogram.dispersions) / size
        root = (jacobian - jacobian @ group_shares[:, None]) * np.sqrt(group_variances)

        # The Bayesian covariance of the penalised fit allows for bias and for the unknown shape inside a bin. It is
        # scaled by the local variance of a bin's height, dispersion * density / (n * width).
        dispersions = self.histogram.dispersions_at(space.greville)
        heights = np.maximum(estimate.solution.coef, 0) + dispersions / size
        # A fit that nearly interpolates has treated the heights as exact, and its prior is only as wide as its
        # residuals. So the factor 1 / (n * width) is capped at the residual variance.
        residual_variance = estimate.loss / max(len(counts) - 1 - posterior.edf, 1)
        variances = np.minimum(1 / (size * widths[locate(edges, space.greville)[0]]), residual_variance)
        scales = np.sqrt(_BIAS_SHARE * heights * variances * dispersions)
        crowded = tilts_within_bins(self.histogram.crowded, space.greville, space.masses * heights) * heights[:, None]
        region = without_mean(region) if self.histogram.is_mean_estimated else region
        return posterior.uncertainty(region, scales, np.hstack([root, crowded]))

    def check(self, estimate: Estimate) -> Check | None:
        return self.histogram.cells().check(estimate.space, estimate.solution.coef) if self.is_size_known else None


def _likelihood_uncertainty(estimate: Estimate, histogram: Histogram) -> Uncertainty:
    """Return the covariance of a fit that took an estimated mean, or an estimated total, for a known one.

    A mean from the sample constrains the fit, but has a sampling error, so its constraint is left out here.

    Where the dispersion varies, even a precise bin's share has the relative error of the total, 1 / sqrt(n). That error
    reaches the fit as far as the fit follows the counts: by ``2 H^-1 F``, for the Hessian H and the information F.
    """
    posterior, region, of_total = estimate.posterior, estimate.solution.region, None
    region = without_mean(region) if histogram.is_mean_estimated else region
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
    counts, edges, dispersions = histogram.counts, histogram.edges, histogram.dispersions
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


@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """One solve of the penalised likelihood, with the penalty centred on the pilot times ``exp(correction)``."""

    histogram: Histogram
    pilot: DensityPilot
    correction: Correction
    request: Request

    def estimate(self) -> Estimate:
        """Maximise the penalised likelihood among the feasible splines. The noise scales departures from the pilot."""
        space, histogram = self._space, self.histogram
        region = density_region(space, histogram.shapes, histogram.mean, self._level)
        # A shape may require mass where the pilot has none, so the level gets a little of the anchor.
        level = self._level + (1e-3 * region.anchor if histogram.shapes else 0)
        # The spline cannot reach a centre below zero. Raise the level there, or the penalty for missing the centre
        # would swamp the counts.
        level = np.maximum(level, -self._automatic_spline.coef)
        spread = _noise(level * histogram.dispersions_at(space.greville), space.masses * space.size)
        reshaping = 1.0 if histogram.shapes else _LIGHT_RESHAPING
        return PenalizedLikelihood(self._likelihood, region, self._pilot_spline, spread, reshaping).fit(self.request)

    @cached_property
    def _likelihood(self) -> Likelihood:
        space, histogram = self._space, self.histogram
        if histogram.runs:
            return histogram.censored_likelihood(histogram.runs, space)
        rows, dispersions, total = space.integrals(histogram.edges), histogram.dispersions, histogram.counts.sum()
        if histogram.varying_dispersions is not None:
            # The sum of the counts is as noisy as its heaviest weights, and would make the precise bins seem too high
            # or too low. The total is instead its maximum likelihood estimate, given the pilot.
            total = np.sum(histogram.counts / dispersions) / np.sum(rows @ self._automatic_spline.coef / dispersions)
        return Multinomial(rows.scale_rows(total / dispersions), histogram.counts / dispersions)

    def _pilot_spline(self, oversmoothing: float) -> PilotSpline:
        return self._automatic_spline if oversmoothing == 1 else self._projected(oversmoothing)

    @cached_property
    def _automatic_spline(self) -> PilotSpline:
        return self._projected(1.0)

    def _projected(self, oversmoothing: float) -> PilotSpline:
        """Project the corrected pilot onto the spline space, and scale it to unit mass.

        The pilot is smoothed ``oversmoothing`` times more than it would be automatically. Its degrees of freedom lose
        one for each equality constraint: the mass, and any known mean.
        """
        space, projection = self._space, Projection(self._space)

        def noise(values: Floats) -> Floats:
            dispersions = self.histogram.dispersions_at((space.breaks[1:] + space.breaks[:-1]) / 2)
            return np.repeat(
                _noise(self._piece_levels(projection, values) * dispersions, space.widths), space.degree + 1
            )

        def within_crowded_bins(values: Floats) -> Floats:
            weights = space.quadrature(space.breaks, space.degree + 1)[1].ravel()
            return tilts_within_bins(self.histogram.crowded, projection.x, weights * values) * values[:, None]

        spline = projection.pilot_spline(self.pilot, oversmoothing, self.correction, noise, within_crowded_bins)
        mass, equality_count = float(self._space.masses @ spline.coef), 1 + (self.histogram.mean is not None)
        spline = replace(spline, coef=spline.coef / mass, edf=spline.edf - equality_count, scale=mass)
        if self.histogram.varying_dispersions is None:
            return spline

        # Scaling to unit mass spreads an error in the mass in proportion to the density. The equality constraint alone
        # does so only if the dispersion is constant, and would otherwise leave it all in the noisy bins.
        def roots() -> tuple[Floats, Floats]:
            within, between = (root - np.outer(spline.coef, space.masses @ root) for root in spline.roots())
            return within / mass, between / mass

        return replace(spline, roots=roots)

    @cached_property
    def _space(self) -> SplineSpace:
        """The spline space, on the user's knots or else on the pilot's cells, halved until it follows the pilot."""
        breaks, degree = self.request.breaks, self.request.degree
        if breaks is None:
            first = knots.graded(knots.merged(self.pilot.cells, self.correction.nodes))
            breaks = knots_for(self._density, first, degree, self._is_rough, _MOST_GROWTH * len(first))
        return self.request.space_on(breaks)

    @cached_property
    def _level(self) -> Floats:
        """Positive coefficients of about the size of the density: the corrected pilot plus its floor."""
        return self._density(self._space.greville) + self.pilot.floor(self._space)

    def _density(self, x: Floats) -> Floats:
        """Evaluate the automatic pilot times ``exp(correction)``."""
        return self.pilot.at(self.pilot.ensemble.automatic, x) * np.exp(self.correction(x))

    def _piece_levels(self, projection: Projection, values: Floats) -> Floats:
        """Return the maximum on each piece of ``values``, given at the projection's points, plus the pilot's floor."""
        space = projection.space
        return projection.piece_maximum(values + np.interp(projection.x, space.greville, self.pilot.floor(space)))

    def _is_rough(self, projection: Projection, values: Floats) -> Mask:
        """Return, for each piece, whether the projected spline misses the pilot by too much.

        A spline that misses a steep tail oscillates below zero. Under the heavy penalty, lifting that dip then spreads
        mass far away.
        """
        space, level = projection.space, self._piece_levels(projection, values)
        centres = (space.breaks[1:] + space.breaks[:-1]) / 2
        level = level + _NEGLIGIBLE_HEIGHT * self.pilot.height(centres)
        noise = _noise(level * self.histogram.dispersions_at(centres), space.widths)
        return projection.error(values, np.repeat(noise, space.degree + 1)) * noise > _PROJECTION_ERROR * level


def _noise(level: Floats, width: Floats) -> Floats:
    """Return the standard error of a density's average over a stretch of this width, up to a common factor.

    ``level`` is the density times the dispersion.
    """
    return np.sqrt(level / width)
