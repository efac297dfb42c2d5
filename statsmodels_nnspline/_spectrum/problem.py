"""The steps of a spectrum's fit on [0, 1], from the ordinates of a periodogram. `pipeline.run` takes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._base.axis import Axis
from .._estimation.check import Check
from .._estimation.comparison import Gammas
from .._estimation.estimate import Estimate, Request
from .._estimation.guided import GuidedProblem
from .._estimation.least_squares import Draft, draft_points, solve_points
from .._estimation.likelihoods import Whittle
from .._estimation.noise import ResidualNoise
from .._estimation.patches import NO_CORRECTION, Correction
from .._estimation.pipeline import Problem, RefinableProblem
from .._estimation.points import Points
from .._estimation.posterior import Uncertainty
from .._estimation.projection import Projection, knots_for
from .._estimation.regions import curve_region
from .._splines import knots
from .._splines.arrays import Floats, Mask
from .._splines.space import SplineSpace
from .check import GivenOrdinates, compared
from .kurtosis import level_variances
from .ordinates import Ordinates
from .pilot import SpectrumPilot, grouped
from .separation import Usable

_FIRST_PIECES = 64
_WIDEST_RANGE = 1.0  # of the log pilot within a piece, so that one level serves the piece's tolerances
_PROJECTION_ERROR = 0.005  # relative: far below the sampling error of any likely spectrum


@dataclass(frozen=True, eq=False)
class WhittleProblem(RefinableProblem[SpectrumPilot]):
    """Whittle's likelihood of the ordinates that are left once the lines have been separated."""

    data: GivenOrdinates
    axis: Axis
    separate: Callable[[bool], Usable]  # This takes `is_plain`, and answers in the user's frequencies.

    @cached_property
    def usable(self) -> Usable:
        return self.separate(self.is_plain)

    def pilot(self, bumps: Correction = NO_CORRECTION) -> SpectrumPilot:
        return SpectrumPilot.of(self._ordinates, bumps)

    def solve(self, pilot: SpectrumPilot, correction: Correction = NO_CORRECTION) -> Estimate:
        ordinates = self._ordinates
        groups = grouped(ordinates, np.union1d(pilot.limits, np.searchsorted(ordinates.nodes, correction.nodes)))
        nodes = np.union1d(groups.nodes, correction.nodes)
        pilot = pilot.keeping_power(ordinates if correction else pilot.background, nodes, correction)
        estimate = _penalized_likelihood(groups, pilot, correction, self.request).fit(self.request)
        return replace(estimate, adaptive_steps=self.usable.adaptive_steps, assess=partial(self._uncertainty, estimate))

    def residuals(self, space: SplineSpace, coef: Floats) -> Gammas:
        ordinates = self._ordinates
        curve = np.maximum(space.evaluate(coef, ordinates.nodes), 1e-12 * ordinates.power)
        return compared(ordinates.nodes, ordinates.power / curve, ordinates.shapes)[0]

    def check(self, estimate: Estimate) -> Check | None:
        frequencies, powers = self.usable.lines.T
        lines = np.column_stack([self.axis.to_unit(frequencies), powers / self.axis.length])
        return self.data.check(estimate.space, estimate.solution.coef, lines)

    def _uncertainty(self, estimate: Estimate) -> Uncertainty:
        """A series shows how far it is from Gaussian, which adds an error in proportion to the whole spectrum."""
        series, coef, region = self.usable.remainder, estimate.solution.coef, estimate.solution.region
        if series is None:
            return estimate.posterior.uncertainty(region)
        gaussian, excess = level_variances(series, lambda cycles: estimate.space.evaluate(coef, 2 * cycles))
        uncertainty = estimate.posterior.uncertainty(region, more=np.sqrt(excess) * coef[:, None])
        return replace(uncertainty, noise=ResidualNoise(beyond_gaussian=1 + excess / gaussian))

    @cached_property
    def _ordinates(self) -> Ordinates:
        usable = self.usable
        return Ordinates(self.axis.to_unit(usable.freqs).clip(0, 1), usable.power, usable.shapes, self.data.origin)


@dataclass(frozen=True, eq=False)
class SquaresProblem(Problem[Draft]):
    """The paper's least squares on the ordinates as they are, lines and all."""

    data: GivenOrdinates
    points: Points

    def pilot(self) -> Draft:
        return draft_points(self.points, self.request)

    def solve(self, pilot: Draft) -> Estimate:
        return solve_points(pilot, self.request)

    def check(self, estimate: Estimate) -> Check | None:
        return self.data.check(estimate.space, estimate.solution.coef, np.zeros((0, 2)))


def _penalized_likelihood(
    data: Ordinates, pilot: SpectrumPilot, correction: Correction, request: Request
) -> GuidedProblem:
    """The noise of an ordinate is in proportion to its level, and so are the penalty and the tolerances."""
    uncorrected, breaks = pilot.log_curve(pilot.ensemble.automatic), request.breaks

    def log_pilot(x: Floats) -> Floats:
        return uncorrected(x) + correction(x)

    if breaks is None:
        first = knots.among(np.unique(np.concatenate([[0, 1], pilot.nodes])), _FIRST_PIECES)
        first = knots.merged(first, correction.nodes)
        breaks = knots_for(log_pilot, knots.graded(first) if correction else first, request.degree, _is_rough)
    space = request.space_on(breaks)
    projected = partial(Projection(space).guide, pilot, correction=correction, size_of=lambda values: values)
    level = np.exp(log_pilot(space.greville))
    likelihood = Whittle(space.design(data.nodes), data.power, data.shapes)
    return GuidedProblem(likelihood, curve_region(space, (), None, level), projected, level)


def _is_rough(projection: Projection, logs: Floats) -> Mask:
    spread, values = projection.piece_maximum(logs) + projection.piece_maximum(-logs), np.exp(logs)
    return (spread > _WIDEST_RANGE) | (projection.error(values, values) > _PROJECTION_ERROR)
