"""The steps of a spectrum's fit on [0, 1], which `pipeline.run` calls.

Under Whittle's likelihood the ordinates are independent gamma variables whose means are the spectrum s. With their
shapes k, the loss is ``sum(k * (log(s) + power / s))``, and the penalty is centred on the pilot. Under least squares
the ordinates are fitted as the points of a plain curve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._estimation.check import Check, GammaResiduals
from .._estimation.constraints import curve_region
from .._estimation.covariance import Uncertainty
from .._estimation.estimate import Estimate, Request
from .._estimation.families import Whittle
from .._estimation.least_squares import Points, UnconstrainedFit, fit_unconstrained, solve_points
from .._estimation.noise import ResidualNoise
from .._estimation.penalized_likelihood import PenalizedLikelihood
from .._estimation.pilot import Projection, knots_for
from .._estimation.pipeline import Problem, RefinableProblem
from .._estimation.refinement import NO_CORRECTION, Correction
from .._splines import knots
from .._splines.arrays import Floats, Mask
from .._splines.space import SplineSpace
from . import exclusion
from .candidates import Ordinates
from .observations import SpectrumObservations
from .pilot import SpectrumPilot, grouped
from .series.bursts import find_bursts
from .series.separation import tapered_batches

# Automatic knots start from this many pieces, which are halved until the spline can follow the pilot.
_FIRST_PIECES = 64
# The log of the pilot may vary by this much within a piece, so that one level can scale all of the piece's tolerances.
_WIDEST_RANGE = 1.0
# The spline must follow the pilot to this relative error, which is far below the sampling error of any likely spectrum.
_PROJECTION_ERROR = 0.005


@dataclass(frozen=True, eq=False)
class WhittleProblem(RefinableProblem[SpectrumPilot]):
    """Whittle's likelihood of the ordinates that are left once the lines have been separated."""

    data: SpectrumObservations

    def pilot(self, bumps: Correction = NO_CORRECTION) -> SpectrumPilot:
        return SpectrumPilot.of(self._ordinates, bumps)

    def solve(self, pilot: SpectrumPilot, correction: Correction = NO_CORRECTION) -> Estimate:
        ordinates = self._ordinates
        # The pilot's groups are split at the nodes of the patches, so that the likelihood resolves the patches too.
        groups = grouped(ordinates, np.union1d(pilot.limits, np.searchsorted(ordinates.nodes, correction.nodes)))
        nodes = np.union1d(groups.nodes, correction.nodes)
        pilot = pilot.keeping_power(ordinates if correction else pilot.background, nodes, correction)
        estimate = _penalized_likelihood(groups, pilot, correction, self.request).fit(self.request)
        return replace(estimate, compute_uncertainty=partial(self._uncertainty, estimate))

    def residuals(self, space: SplineSpace, coef: Floats) -> GammaResiduals:
        ordinates = self._ordinates
        curve = np.maximum(space.evaluate(coef, ordinates.nodes), 1e-12 * ordinates.power)
        shapes = ordinates.shapes
        return GammaResiduals(ordinates.nodes, ordinates.nodes, shapes * ordinates.power / curve, shapes)

    def check(self, estimate: Estimate) -> Check | None:
        lines = np.vstack([lines_above(estimate, self.data), self.data.whittle_data.excluded_lines])
        return self.data.check(estimate.space, estimate.solution.coef, lines)

    def _uncertainty(self, estimate: Estimate) -> Uncertainty:
        """Return the uncertainty of the estimate, with the errors that the likelihood does not know of.

        They are those of the bridges across excluded bands (see `exclusion`), the bias of short trials (see `average`),
        and those in the level of the spectrum for data that are not Gaussian (see `bursts`).
        """
        coef = estimate.solution.coef
        x = estimate.space.greville.clip(0, 1)
        bridges = self._ordinates.bridges

        def log_curve(places: Floats) -> Floats:
            return np.log(np.maximum(estimate.space.evaluate(coef, places), 1e-3 * self._ordinates.power.min()))

        def spectrum(cycles: Floats) -> Floats:
            return np.where(exclusion.within(2 * cycles, bridges), np.inf, estimate.space.evaluate(coef, 2 * cycles))

        errors = [exclusion.bridge_errors(log_curve, x, bridges, self.data.origin)]
        noise = ResidualNoise()
        if average := self.data.whittle_data.average:
            if average.trials.count > 1:  # In a single series the noise is far larger than the blur.
                errors.append(average.blur(log_curve, x))
            bursts = find_bursts(tapered_batches(average), spectrum)
            errors.append(bursts.errors(x, np.exp(log_curve(x))))
            noise = ResidualNoise(beyond_gaussian=bursts.inflation)
        more = np.hstack(errors) * coef[:, None]
        uncertainty = estimate.posterior.uncertainty(estimate.solution.region, more=more if more.size else None)
        return replace(uncertainty, noise=noise)

    @cached_property
    def _ordinates(self) -> Ordinates:
        usable = self.data.whittle_data
        axis = self.data.axis
        nodes = axis.to_unit(usable.freqs).clip(0, 1)
        bridges = exclusion.bridges_among(nodes, axis.to_unit(self.data.bands))
        is_single = not self.data.trials or self.data.trials.count == 1
        return Ordinates(nodes, usable.power, usable.shapes, self.data.origin, bridges, is_single)


@dataclass(frozen=True, eq=False)
class SpectrumSquaresProblem(Problem[UnconstrainedFit]):
    """The least-squares problem of Arai and Kitahara, on the ordinates as they are, with any lines left in."""

    data: SpectrumObservations

    def pilot(self) -> UnconstrainedFit:
        freqs, power, _ = (each[~self.data.is_excluded] for each in self.data.ordinates)
        points = Points.pooled(self.data.axis.to_unit(freqs), power / self.data.units.y, np.ones(len(freqs)))
        return fit_unconstrained(points, self.request)

    def solve(self, pilot: UnconstrainedFit) -> Estimate:
        return solve_points(pilot, self.request)

    def check(self, estimate: Estimate) -> Check | None:
        return self.data.check(estimate.space, estimate.solution.coef, np.zeros((0, 2)))


def lines_above(estimate: Estimate, data: SpectrumObservations) -> Floats:
    """Return the frequency and the normalised power of each line, given the curve beneath it.

    A masked line gets all the power of its ordinates that the curve does not hold there, so none is lost or counted
    twice. If the curve holds all of it, there is no line.
    """
    lines = data.whittle_data.lines.copy()
    lows, highs, backgrounds = data.whittle_data.masks.T
    if not len(lows) or not len(lines):
        return lines
    edges = data.axis.to_unit(np.column_stack([lows, highs]).ravel()).clip(0, 1)
    in_curve = data.axis.length * estimate.space.integrate(estimate.solution.coef, np.sort(edges))[::2]
    mask = np.searchsorted(lows, lines[:, 0]) - 1
    is_masked = (mask >= 0) & (lines[:, 0] <= highs[mask])
    lines[is_masked, 1] += (backgrounds * (highs - lows) - in_curve)[mask[is_masked]]
    return lines[lines[:, 1] > 0]


def _penalized_likelihood(
    data: Ordinates, pilot: SpectrumPilot, correction: Correction, request: Request
) -> PenalizedLikelihood:
    """Set up the penalised Whittle likelihood, on knots that resolve the pilot unless the request gives them.

    The noise of an ordinate is in proportion to its level, so the penalty and the tolerances are relative to the pilot.
    """
    uncorrected = pilot.log_curve(pilot.ensemble.automatic)
    breaks = request.breaks

    def log_pilot(x: Floats) -> Floats:
        return uncorrected(x) + correction(x)

    if breaks is None:
        first = knots.among(np.unique(np.concatenate([[0, 1], pilot.nodes])), _FIRST_PIECES)
        first = knots.merged(first, correction.nodes)
        if len(data.bridges):
            first = knots.merged(first, exclusion.knots_in(data.bridges))
        first = knots.graded(first) if correction or len(data.bridges) else first
        breaks = knots_for(log_pilot, first, request.degree, _is_rough)
    space = request.space_on(breaks)
    projected = partial(Projection(space).pilot_spline, pilot, correction=correction, size_of=lambda values: values)
    level = np.exp(log_pilot(space.greville))
    likelihood = Whittle(space.design(data.nodes), data.power, data.shapes)
    return PenalizedLikelihood(likelihood, curve_region(space, (), None, level), projected, level)


def _is_rough(projection: Projection, logs: Floats) -> Mask:
    """Mark the pieces over which the pilot varies too much, or which the spline cannot follow closely enough."""
    spread = projection.piece_maximum(logs) + projection.piece_maximum(-logs)
    values = np.exp(logs)
    return (spread > _WIDEST_RANGE) | (projection.error(values, values) > _PROJECTION_ERROR)
