"""The steps of a density's fit on [0, 1], from counts in bins. `pipeline.run` takes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._estimation.check import Check, CountResiduals
from .._estimation.covariance import Uncertainty
from .._estimation.estimate import Estimate, Request
from .._estimation.families import Multinomial
from .._estimation.least_squares import fit_squares
from .._estimation.penalized_likelihood import PenalizedLikelihood, PilotSpline
from .._estimation.pilot import Projection, knots_for
from .._estimation.pipeline import Problem, RefinableProblem
from .._estimation.refinement import NO_CORRECTION, Correction
from .._optimization.objective import Squares
from .._optimization.region import Inequality, Region
from .._splines import knots
from .._splines.arrays import TINY, Floats, Mask
from .._splines.minima import lowest_value
from .._splines.space import SplineSpace, locate
from .check import CountData
from .constraints import density_region, shown_by, without_mean
from .crowding import tilts
from .heaps import dispersion_of_counts, inner_bins, is_white, without_heaps
from .histogram import Histogram
from .pilot import DensityPilot, cells_of, pooled

_OVER_HEAPS = "smoothing over heaps"
_BIAS_SHARE = 0.25  # A least-squares fit allows for a squared bias of this share of its variance.
_MOST_GROUPS = 1000  # Its covariance pools the bins into at most so many groups.
_PROJECTION_ERROR = 0.03  # of a piece's highest value,
_DEEP_VALLEY = 0.01  # or of this share of its bin's height, below which nothing shows in the bin's count
_LARGEST_SIZE = 1e8  # shares are then good to 0.01%; more counts only make the solves chase the pilot's rounding
_KEEPING_COUNTS = 1e-4  # a penalty so light that holding a pilot to the table's own slopes moves no mass between bins
_MOST_GROWTH = 3  # of the pieces, to follow the pilot: a solve's time grows with the square of those in a bin


@dataclass(frozen=True, eq=False)
class LikelihoodProblem(RefinableProblem[DensityPilot]):
    """The multinomial likelihood of a ``histogram`` that has been read, and has lost its atoms."""

    histogram: Histogram

    def pilot(self, bumps: Correction = NO_CORRECTION) -> DensityPilot:
        histogram = self._adapted.histogram
        background = histogram.without(bumps)
        return DensityPilot(background, background.counts.sum() / histogram.counts.sum())

    def solve(self, pilot: DensityPilot, correction: Correction = NO_CORRECTION) -> Estimate:
        histogram, steps, notes = self._adapted
        solve = _Solve(histogram.split_at(correction.nodes), pilot, correction, self.request)
        estimate = solve.estimate(may_add_slopes=not self.is_plain)
        estimate = replace(estimate, notes=[*notes, *estimate.notes], adaptive_steps=steps + estimate.adaptive_steps)
        return _with_free_mean(estimate, histogram)

    def residuals(self, space: SplineSpace, coef: Floats) -> CountResiduals:
        return self._fitted_cells.residuals(space, coef)

    def is_suspect(self, estimate: Estimate) -> bool:
        """A sample is judged value by value, since the cells of `residuals` would blur a very narrow peak.

        Heaps hide anything narrower than their spacing, so a fit that smooths over them is never refined.
        """
        if _OVER_HEAPS in self._adapted.steps:
            return False
        return self._fitted_cells.nearly_fails(estimate.space, estimate.solution.coef)

    def check(self, estimate: Estimate) -> Check:
        return self.histogram.cells().check(estimate.space, estimate.solution.coef)

    @cached_property
    def _adapted(self) -> _Adapted:
        if not self.request.is_automatic:
            return _Adapted(self.histogram)
        histogram = self.histogram.thinned(max(self.histogram.counts.sum() / _LARGEST_SIZE, 1))
        return _Adapted(histogram) if self.is_plain else _without_excess_scatter(histogram)

    @cached_property
    def _fitted_cells(self) -> CountData:
        return self._adapted.histogram.cells()


@dataclass(frozen=True, eq=False)
class DensitySquaresProblem(Problem[None]):
    """The paper's loss, between each bin's height and the spline's average over the bin. It has no pilot."""

    histogram: Histogram
    is_size_known: bool  # Shares without a sample size can be fitted, but not checked.

    def pilot(self) -> None:
        return None

    def solve(self, pilot: None) -> Estimate:
        histogram, request = self.histogram, self.request
        counts, edges = np.maximum(histogram.counts, 0), histogram.edges
        breaks = cells_of(*pooled(counts, edges)) if request.breaks is None else request.breaks
        space, heights = request.space_on(breaks), histogram.counts / histogram.counts.sum() / np.diff(edges)
        loss = Squares(space.integrals(edges).scale_rows(1 / np.diff(edges)), heights)
        if len(counts) == 1:  # One bin leaves the tilt open, so it is taken to be flat.
            loss = Squares(space.integrals(np.array([0, 0.5, 1])).scale_rows(2), np.ones(2))
        level = None
        if "unimodal" in histogram.shapes:  # The level only places the mode.
            level = np.interp(space.greville, (edges[1:] + edges[:-1]) / 2, np.maximum(heights, 0)) + 0.1
        region = density_region(space, histogram.shapes, histogram.mean, level)
        estimate = fit_squares(loss, len(loss.rows) - 1, region, request)
        return (
            replace(estimate, compute_uncertainty=partial(self._multinomial, estimate))
            if self.is_size_known
            else estimate
        )

    def _multinomial(self, estimate: Estimate) -> Uncertainty:
        """The sandwich covariance: the fit is linear in the bins' shares, and those are multinomial."""
        space, posterior, region = estimate.space, estimate.posterior, estimate.solution.region
        edges, counts = self.histogram.edges, np.abs(self.histogram.counts)
        size, shares, widths = self.histogram.counts.sum(), counts / counts.sum(), np.diff(edges)

        # Column g is the change of the coefficients for a unit change of the share in group g of the bins.
        group = np.arange(len(counts)) * min(len(counts), _MOST_GROUPS) // len(counts)
        group_shares = np.bincount(group, shares)
        within = sparse.csr_array((shares / (group_shares[group] + TINY) / widths**2, (np.arange(len(counts)), group)))
        pulls = (space.integrals(edges).transposed @ within).toarray()
        slopes = 2 * posterior.factor.solve(pulls) - posterior.equality_root @ (posterior.equality_root.T @ pulls)
        root = (slopes - slopes @ group_shares[:, None]) * np.sqrt(group_shares / size)

        # The penalty's own covariance allows for bias and for the shape in a bin, at the local variance of a height.
        heights = np.maximum(estimate.solution.coef, 0) + 1 / size
        # A fit that nearly interpolates has read the heights as exact, and its prior is only as wide as its residuals.
        of_residuals = estimate.loss / max(len(counts) - 1 - posterior.edf, 1)
        variances = np.minimum(1 / (size * widths[locate(edges, space.greville)[0]]), of_residuals)
        scales = np.sqrt(_BIAS_SHARE * heights * variances)
        crowded = tilts(self.histogram.crowded, space.greville, space.masses * heights) * heights[:, None]
        region = without_mean(region) if self.histogram.is_mean_estimated else region
        return posterior.uncertainty(region, scales, np.hstack([root, crowded]))

    def check(self, estimate: Estimate) -> Check | None:
        return self.histogram.cells().check(estimate.space, estimate.solution.coef) if self.is_size_known else None


def _with_free_mean(estimate: Estimate, histogram: Histogram) -> Estimate:
    """A mean that was taken from the sample constrains the fit, but not its intervals."""
    if not histogram.is_mean_estimated:
        return estimate
    return replace(
        estimate, compute_uncertainty=partial(estimate.posterior.uncertainty, without_mean(estimate.solution.region))
    )


class _Adapted(NamedTuple):
    """The counts that are fitted, the adaptive step that made them, if any, and its notes for the summary."""

    histogram: Histogram
    steps: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def _without_excess_scatter(histogram: Histogram) -> _Adapted:
    """Heaps are smoothed over, and the sample keeps its size. Only a table of weighted counts is worth a smaller one.

    A table that comes with its mean may describe a population, whose roughness is then kept: see `tabulated`.
    """
    if not histogram.may_be_heaped:
        return _Adapted(histogram)
    inner = inner_bins(histogram.counts, histogram.edges)
    counts, widths = histogram.counts[inner], np.diff(histogram.edges)[inner]
    if (dispersion := dispersion_of_counts(counts, widths)) == 1:
        return _Adapted(histogram)
    scatter = f"Neighbouring bins scatter {dispersion:.3g} times more than counts would"
    if histogram.sample or not is_white(counts, widths):
        smoothed = replace(histogram, counts=without_heaps(histogram.counts, histogram.edges))
        moved = np.abs(np.cumsum(smoothed.counts - histogram.counts)).max() / histogram.counts.sum()
        note = (
            f"{scatter}, as with heaping or rounding. The fit keeps the sample size and smooths over the heaps, which "
            f"moves the cumulative share by up to {moved:.1%}."
        )
        if not histogram.sample and not histogram.is_size_given:
            note += " Pass nobs if the counts are sums of weights."
        return _Adapted(smoothed, (_OVER_HEAPS,), (note,))
    if histogram.is_size_given:
        return _Adapted(histogram)
    note = (
        f"{scatter}, at every scale, as sums of weights do. They were smoothed as a sample of "
        f"{histogram.counts.sum() / dispersion:.0f}. Pass nobs to set that size."
    )
    return _Adapted(histogram.thinned(dispersion), ("a reduced sample size",), (note,))


@dataclass(frozen=True, eq=False)
class _Solve:
    """The likelihood of the bins as given, under a penalty that is centred on a corrected proposal."""

    histogram: Histogram
    pilot: DensityPilot
    correction: Correction
    request: Request

    def estimate(self, may_add_slopes: bool) -> Estimate:
        """Slopes that the table shows are imposed only if the fit breaks them: otherwise they would change nothing."""
        estimate = self._fit(self._region())
        slopes = self._slopes(estimate.solution.coef) if may_add_slopes else ()
        if not slopes or estimate.solution.failure or not self._breaks(slopes, estimate.solution.coef):
            return estimate
        try:
            region = self._region(slopes)
        except ValueError:  # a known mean needs a mode that the heights hide
            return estimate
        held = self._fit(region)
        note = "The density was held to rise and fall where the bins' heights clearly do."
        if held.solution.failure:
            return estimate
        return replace(held, notes=[*held.notes, note], adaptive_steps=("slopes held to those of the bins",))

    def _slopes(self, coef: Floats) -> tuple[Inequality, ...]:
        """Only in an automatic fit to a table: a sample, or a patch, can show a mode inside a bin."""
        histogram, request = self.histogram, self.request
        if histogram.shapes or histogram.sample or request.is_periodic or self.correction:
            return ()
        if not request.is_automatic or request.options.method == "unconstrained":
            return ()
        return shown_by(self.pilot.bins.counts, self.pilot.bins.edges, self._space, coef)

    def _breaks(self, slopes: tuple[Inequality, ...], coef: Floats) -> bool:
        derivative = self._space.to_bernstein(coef, 1)
        return any(lowest_value(each.sign * derivative[:, each.applies(self._space)]) < 0 for each in slopes)

    def _region(self, slopes: tuple[Inequality, ...] = ()) -> Region:
        histogram = self.histogram
        return density_region(self._space, histogram.shapes, histogram.mean, self._level, slopes)

    def _fit(self, region: Region) -> Estimate:
        space, histogram = self._space, self.histogram
        likelihood = Multinomial(space.integrals(histogram.edges).scale_rows(histogram.counts.sum()), histogram.counts)
        level = self._level + (1e-3 * region.anchor if histogram.shapes else 0)  # a shape may need mass
        # A centre below zero cannot be reached, and the price of missing it would swamp the counts.
        level = np.maximum(level, -self._automatic_spline.coef)
        spread, reshaping = _noise(level, space.masses * space.size), 1.0 if histogram.shapes else _KEEPING_COUNTS
        return PenalizedLikelihood(likelihood, region, self._pilot_spline, spread, reshaping).fit(self.request)

    def _pilot_spline(self, oversmoothing: float) -> PilotSpline:
        return self._automatic_spline if oversmoothing == 1 else self._projected(oversmoothing)

    @cached_property
    def _automatic_spline(self) -> PilotSpline:
        return self._projected(1.0)

    def _projected(self, oversmoothing: float) -> PilotSpline:
        space, projection = self._space, Projection(self._space)

        def noise(values: Floats) -> Floats:
            return np.repeat(_noise(self._piece_levels(projection, values), space.widths), space.degree + 1)

        def within_crowded_bins(values: Floats) -> Floats:
            weights = space.quadrature(space.breaks, space.degree + 1)[1].ravel()
            return tilts(self.histogram.crowded, projection.x, weights * values) * values[:, None]

        spline = projection.pilot_spline(self.pilot, oversmoothing, self.correction, noise, within_crowded_bins)
        mass, known = float(self._space.masses @ spline.coef), 1 + (self.histogram.mean is not None)
        return replace(spline, coef=spline.coef / mass, edf=spline.edf - known, scale=mass)

    @cached_property
    def _space(self) -> SplineSpace:
        breaks, degree = self.request.breaks, self.request.degree
        if breaks is None:
            first = knots.graded(knots.merged(self.pilot.cells, self.correction.nodes))
            breaks = knots_for(self._density, first, degree, self._is_rough, _MOST_GROWTH * len(first))
        return self.request.space_on(breaks)

    @cached_property
    def _level(self) -> Floats:
        return self._density(self._space.greville) + self.pilot.floor(self._space)

    def _density(self, x: Floats) -> Floats:
        return self.pilot.at(self.pilot.ensemble.automatic, x) * np.exp(self.correction(x))

    def _piece_levels(self, projection: Projection, values: Floats) -> Floats:
        space = projection.space
        return projection.piece_maximum(values + np.interp(projection.x, space.greville, self.pilot.floor(space)))

    def _is_rough(self, projection: Projection, values: Floats) -> Mask:
        """Whether the spline would miss the pilot. In a steep tail it then rings below zero, and the stiff penalty
        makes the lift of that dip spread mass far away.
        """
        space, level = projection.space, self._piece_levels(projection, values)
        level = level + _DEEP_VALLEY * self.pilot.height((space.breaks[1:] + space.breaks[:-1]) / 2)
        noise = _noise(level, space.widths)
        return projection.error(values, np.repeat(noise, space.degree + 1)) * noise > _PROJECTION_ERROR * level


def _noise(level: Floats, width: Floats) -> Floats:
    """The sampling error of a density's average over a stretch, up to a common factor."""
    return np.sqrt(level / width)
