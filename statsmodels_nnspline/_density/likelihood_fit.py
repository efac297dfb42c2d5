"""One solve of a density's penalised likelihood: the choice of knots, the pilot as a spline, and the penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._estimation.estimate import Estimate, Request
from .._estimation.families import Likelihood, Multinomial
from .._estimation.penalized_likelihood import PenalizedLikelihood, PilotSpline
from .._estimation.pilot import Projection, knots_for
from .._estimation.refinement import Correction
from .._optimization.region import Inequality, Region
from .._splines import knots
from .._splines.arrays import Floats, Mask
from .._splines.minima import lowest_value
from .._splines.space import SplineSpace
from .constraints import density_region, slopes_shown_by_bins
from .histogram import Histogram
from .inference.crowding import tilts_within_bins
from .pilot import DensityPilot

_PROJECTION_ERROR = 0.03  # A piece is halved if the spline misses the pilot by this share of the piece's level.
# A piece's level is the pilot's highest value on it, plus this share of its bin's height. Detail below that does not
# show in the bin's count.
_NEGLIGIBLE_HEIGHT = 0.01
# Relative weight of the penalty while the pilot is made to meet the constraints, if the user asked for no shape. It is
# so light that holding the pilot to the table's own slopes moves no mass between bins.
_LIGHT_RESHAPING = 1e-4
# A small sample misses a known mean by chance, and then mass must move between the bins, not pile up at their edges. So
# with a mean that weight is at least the square of this number over the sample size.
_RESHAPING_SIZE = 100
# To follow the pilot, the number of pieces may grow by at most this factor. The time of a solve grows with the square
# of the number of pieces in a bin.
_MOST_GROWTH = 3


@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """One solve of the penalised likelihood, with the penalty centred on the pilot times ``exp(correction)``."""

    histogram: Histogram
    pilot: DensityPilot
    correction: Correction
    request: Request

    def estimate(self) -> Estimate:
        """Fit the density, and fit it again under the slopes that the table shows if the first fit violates them.

        Slopes that the first fit already has would change nothing. The first fit is also kept if the second is
        infeasible or fails.
        """
        estimate = self._fit(self._region())
        slopes = self._slopes(estimate.solution.coef)
        if not slopes or estimate.solution.failure or not self._violates(slopes, estimate.solution.coef):
            return estimate
        try:
            region = self._region(slopes)
        except ValueError:  # No density with these slopes has the known mean: it needs a mode that the heights hide.
            return estimate
        held = self._fit(region)
        note = "The density was held to rise and fall where the bins' heights clearly do."
        if held.solution.failure:
            return estimate
        return replace(held, notes=[*held.notes, note])

    def _slopes(self, coef: Floats) -> tuple[Inequality, ...]:
        """Return the inequalities on the slope that the bins' heights imply.

        They apply only to an automatic fit to a table, since a sample or a patch can show a mode inside a bin, and
        imputed counts must not pass for data.
        """
        histogram = self.histogram
        request = self.request
        if histogram.shapes or histogram.sample or histogram.runs or request.is_periodic or self.correction:
            return ()
        if not request.is_automatic or request.options.method == "unconstrained":
            return ()
        counts, edges, _ = self.pilot.bins
        return slopes_shown_by_bins(counts, edges, histogram.dispersions_in(edges), self._space, coef)

    def _violates(self, slopes: tuple[Inequality, ...], coef: Floats) -> bool:
        """Whether the spline with coefficients ``coef`` breaks any of these inequalities at any x."""
        derivative = self._space.to_bernstein(coef, 1)
        return any(lowest_value(each.sign * derivative[:, each.applies(self._space)]) < 0 for each in slopes)

    def _region(self, slopes: tuple[Inequality, ...] = ()) -> Region:
        histogram = self.histogram
        return density_region(self._space, histogram.shapes, histogram.mean, self._level, slopes)

    def _fit(self, region: Region) -> Estimate:
        """Maximise the penalised likelihood over ``region``, with departures from the pilot scaled by the noise."""
        space = self._space
        histogram = self.histogram
        # A shape may require mass where the pilot has none, so the level gets a little of the anchor.
        level = self._level + (1e-3 * region.anchor if histogram.shapes else 0)
        # The spline cannot reach a centre below zero. Raise the level there, or the penalty for missing the centre
        # would swamp the counts.
        level = np.maximum(level, -self._automatic_spline.coef)
        spread = _noise(level * histogram.dispersions_at(space.greville), space.masses * space.size)
        reshaping = 1.0 if histogram.shapes else _LIGHT_RESHAPING
        if histogram.mean is not None:
            reshaping = float(np.clip((_RESHAPING_SIZE / histogram.counts.sum()) ** 2, reshaping, 1))
        return PenalizedLikelihood(self._likelihood, region, self._pilot_spline, spread, reshaping).fit(self.request)

    @cached_property
    def _likelihood(self) -> Likelihood:
        space = self._space
        histogram = self.histogram
        if histogram.runs:
            return histogram.censored_likelihood(histogram.runs, space)
        rows = space.integrals(histogram.edges)
        dispersions = histogram.dispersions
        total = histogram.counts.sum()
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
        space = self._space
        projection = Projection(self._space)

        def noise(values: Floats) -> Floats:
            dispersions = self.histogram.dispersions_at((space.breaks[1:] + space.breaks[:-1]) / 2)
            return np.repeat(
                _noise(self._piece_levels(projection, values) * dispersions, space.widths), space.degree + 1
            )

        def within_crowded_bins(values: Floats) -> Floats:
            weights = space.quadrature(space.breaks, space.degree + 1)[1].ravel()
            return tilts_within_bins(self.histogram.crowded, projection.x, weights * values) * values[:, None]

        spline = projection.pilot_spline(self.pilot, oversmoothing, self.correction, noise, within_crowded_bins)
        mass = float(self._space.masses @ spline.coef)
        equality_count = 1 + (self.histogram.mean is not None)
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
        breaks = self.request.breaks
        degree = self.request.degree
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
        space = projection.space
        level = self._piece_levels(projection, values)
        centres = (space.breaks[1:] + space.breaks[:-1]) / 2
        level = level + _NEGLIGIBLE_HEIGHT * self.pilot.height(centres)
        noise = _noise(level * self.histogram.dispersions_at(centres), space.widths)
        return projection.error(values, np.repeat(noise, space.degree + 1)) * noise > _PROJECTION_ERROR * level


def _noise(level: Floats, width: Floats) -> Floats:
    """Return the standard error of a density's average over a stretch of this width, up to a common factor.

    ``level`` is the density times the dispersion.
    """
    return np.sqrt(level / width)
