"""The steps of a spectrum's fit on [0, 1], from the ordinates of a periodogram. `pipeline.run` takes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from .._base.axis import Axis
from .._estimation.check import Check
from .._estimation.comparison import Gammas
from .._estimation.estimate import Estimate, Request
from .._estimation.grouping import gamma_fit, group_limits
from .._estimation.guided import Guide, GuidedProblem
from .._estimation.least_squares import Draft, draft_points, solve_points
from .._estimation.likelihoods import Whittle
from .._estimation.patches import NO_CORRECTION, Correction
from .._estimation.pilots import Pilot
from .._estimation.pipeline import Problem, RefinableProblem
from .._estimation.points import Points
from .._estimation.posterior import Uncertainty
from .._estimation.projection import Projection, interpolate_rows, knots_for
from .._estimation.regions import curve_region
from .._splines import knots
from .._splines.arrays import Floats, Ints, Mask
from .._splines.space import SplineSpace
from .check import SpectrumData, compared
from .conservation import conserving
from .kurtosis import level_variances
from .ordinates import Ordinates
from .pilots import SpectrumPilots
from .separation import Usable

_MOST_ORDINATES = 1100  # that the pilots see ungrouped; their time grows in proportion
_EVEN_GROUPS, _LOW_GROUPS, _DETAIL_GROUPS = 512, 160, 800  # by frequency, by its log, and where the level changes
_FIRST_PIECES = 64
_WIDEST_RANGE = 1.0  # of the log pilot within a piece, so that one level serves the piece's tolerances
_PROJECTION_ERROR = 0.005  # relative: far below the sampling error of any likely spectrum


class SpectrumPilot(NamedTuple):
    candidates: SpectrumPilots
    background: Ordinates  # These are the ordinates that the candidates stand for, with any bumps divided out.
    limits: Ints  # These indexes bound the groups in which the candidates saw them.


@dataclass(frozen=True, eq=False)
class WhittleProblem(RefinableProblem[SpectrumPilot]):
    """Whittle's likelihood of the ordinates that are left once the lines have been separated."""

    data: SpectrumData
    axis: Axis
    separate: Callable[[bool], Usable]  # This takes `is_plain`, and answers in the user's frequencies.

    @cached_property
    def usable(self) -> Usable:
        return self.separate(self.is_plain)

    def pilot(self, bumps: Correction = NO_CORRECTION) -> SpectrumPilot:
        ordinates = self._ordinates
        background = replace(ordinates, power=ordinates.power * np.exp(-bumps(ordinates.nodes)))
        limits = _group_limits(background)
        return SpectrumPilot(SpectrumPilots(_grouped(background, limits)), background, limits)

    def solve(self, pilot: SpectrumPilot, correction: Correction = NO_CORRECTION) -> Estimate:
        ordinates = self._ordinates
        grouped = _grouped(ordinates, np.union1d(pilot.limits, np.searchsorted(ordinates.nodes, correction.nodes)))
        ungrouped = ordinates if correction else pilot.background
        estimate = _problem(grouped, ungrouped, pilot.candidates, correction, self.request).fit(self.request)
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
        return replace(uncertainty, noise={"beyond_gaussian": 1 + excess / gaussian})

    @cached_property
    def _ordinates(self) -> Ordinates:
        usable = self.usable
        return Ordinates(self.axis.to_unit(usable.freqs).clip(0, 1), usable.power, usable.shapes, self.data.origin)


@dataclass(frozen=True, eq=False)
class SquaresProblem(Problem[Draft]):
    """The paper's least squares on the ordinates as they are, lines and all."""

    data: SpectrumData
    points: Points

    def pilot(self) -> Draft:
        return draft_points(self.points, self.request)

    def solve(self, pilot: Draft) -> Estimate:
        return solve_points(pilot, self.request)

    def check(self, estimate: Estimate) -> Check | None:
        return self.data.check(estimate.space, estimate.solution.coef, np.zeros((0, 2)))


def _problem(
    data: Ordinates, ungrouped: Ordinates, pilots: SpectrumPilots, correction: Correction, request: Request
) -> GuidedProblem:
    """The noise of an ordinate is in proportion to its level, and so are the penalty and the tolerances."""
    nodes = pilots.data.nodes

    def corrected(pilot: Pilot) -> Callable[[Floats], Floats]:
        interpolant = _interpolant(nodes, pilot.values)
        return lambda x: interpolant(x) + correction(x)

    automatic, breaks = corrected(pilots.automatic), request.breaks
    for_power = conserving(automatic, np.union1d(data.nodes, correction.nodes), ungrouped)

    def log_pilot(x: Floats) -> Floats:
        return automatic(x) + for_power(x)

    if breaks is None:
        first = knots.merged(knots.among(np.unique(np.concatenate([[0, 1], nodes])), _FIRST_PIECES), correction.nodes)
        breaks = knots_for(log_pilot, knots.graded(first) if correction else first, request.degree, _is_rough)
    space = SplineSpace(breaks, request.degree)
    projection = Projection(space)

    def guide(stiffening: float) -> Guide:
        pilot = pilots.automatic if stiffening == 1 else pilots.stiffened(stiffening)
        values = np.exp(corrected(pilot)(projection.x) + for_power(projection.x) / stiffening)

        def roots() -> tuple[Floats, Floats]:
            within, between = (interpolate_rows(projection.x, nodes, root) * values[:, None] for root in pilot.roots())
            return within, between

        return projection.guide(pilot, values, roots, values, correction)

    level = np.exp(log_pilot(space.greville))
    likelihood = Whittle(space.design(data.nodes), data.power, data.shapes)
    return GuidedProblem(likelihood, curve_region(space, (), None, level), guide, level)


def _group_limits(data: Ordinates) -> Ints:
    """Groups hold single ordinates at low frequencies and in sharp features, and long runs elsewhere."""
    count = len(data.nodes)
    if count <= _MOST_ORDINATES:
        return np.arange(count + 1)
    base = np.concatenate([np.linspace(0, count, _EVEN_GROUPS + 1), np.geomspace(1, count, _LOW_GROUPS)])
    return group_limits(data.shapes * data.power, data.shapes, gamma_fit, base, _DETAIL_GROUPS)


def _grouped(data: Ordinates, limits: Ints) -> Ordinates:
    if len(limits) > len(data.nodes):
        return data
    nodes, power, shapes = (
        np.add.reduceat(data.shapes * values, limits[:-1]) for values in (data.nodes, data.power, 1)
    )
    return Ordinates(nodes / shapes, power / shapes, shapes, data.origin)


def _interpolant(nodes: Floats, values: Floats) -> Akima1DInterpolator:
    """Level beyond the outer nodes. Between nodes no candidate is trusted: an ARMA pole could hide there."""
    if nodes[0] > 0:
        nodes, values = np.append(-nodes[0], nodes), np.append(values[0], values)
    if nodes[-1] < 1:
        nodes, values = np.append(nodes, 2 - nodes[-1]), np.append(values, values[-1])
    return Akima1DInterpolator(np.concatenate([[-3], nodes, [4]]), np.pad(values, 1, mode="edge"), method="makima")


def _is_rough(projection: Projection, logs: Floats) -> Mask:
    spread, values = projection.piece_maximum(logs) + projection.piece_maximum(-logs), np.exp(logs)
    return (spread > _WIDEST_RANGE) | (projection.error(values, values) > _PROJECTION_ERROR)
