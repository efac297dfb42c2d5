"""The steps of a spectrum's fit on [0, 1], from the ordinates of a periodogram. `pipeline.run` takes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import fft

from .._base.axis import Axis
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
from .._splines.arrays import TINY, Floats, Mask
from .._splines.space import SplineSpace
from .candidates import Ordinates
from .check import GivenOrdinates, cell_residuals
from .pilot import SpectrumPilot, grouped
from .separation import WhittleData
from .tapers import TaperedSeries

_FIRST_PIECES = 64
_WIDEST_RANGE = 1.0  # of the log pilot within a piece, so that one level serves the piece's tolerances
_PROJECTION_ERROR = 0.005  # relative: far below the sampling error of any likely spectrum

_BLOCKS = 16  # Bursts that last up to about this share of the record are allowed for.


@dataclass(frozen=True, eq=False)
class WhittleProblem(RefinableProblem[SpectrumPilot]):
    """Whittle's likelihood of the ordinates that are left once the lines have been separated."""

    data: GivenOrdinates
    axis: Axis
    separate: Callable[[bool], WhittleData]  # This takes `is_plain`, and answers in the user's frequencies.

    @cached_property
    def usable(self) -> WhittleData:
        return self.separate(self.is_plain)

    def pilot(self, bumps: Correction = NO_CORRECTION) -> SpectrumPilot:
        return SpectrumPilot.of(self._ordinates, bumps)

    def solve(self, pilot: SpectrumPilot, correction: Correction = NO_CORRECTION) -> Estimate:
        ordinates = self._ordinates
        groups = grouped(ordinates, np.union1d(pilot.limits, np.searchsorted(ordinates.nodes, correction.nodes)))
        nodes = np.union1d(groups.nodes, correction.nodes)
        pilot = pilot.keeping_power(ordinates if correction else pilot.background, nodes, correction)
        estimate = _penalized_likelihood(groups, pilot, correction, self.request).fit(self.request)
        return replace(
            estimate,
            adaptive_steps=self.usable.adaptive_steps,
            compute_uncertainty=partial(self._uncertainty, estimate),
        )

    def residuals(self, space: SplineSpace, coef: Floats) -> GammaResiduals:
        ordinates = self._ordinates
        curve = np.maximum(space.evaluate(coef, ordinates.nodes), 1e-12 * ordinates.power)
        return cell_residuals(ordinates.nodes, ordinates.power / curve, ordinates.shapes)[0]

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
class SpectrumSquaresProblem(Problem[UnconstrainedFit]):
    """The paper's least squares on the ordinates as they are, lines and all."""

    data: GivenOrdinates
    points: Points

    def pilot(self) -> UnconstrainedFit:
        return fit_unconstrained(self.points, self.request)

    def solve(self, pilot: UnconstrainedFit) -> Estimate:
        return solve_points(pilot, self.request)

    def check(self, estimate: Estimate) -> Check | None:
        return self.data.check(estimate.space, estimate.solution.coef, np.zeros((0, 2)))


def _penalized_likelihood(
    data: Ordinates, pilot: SpectrumPilot, correction: Correction, request: Request
) -> PenalizedLikelihood:
    """The noise of an ordinate is in proportion to its level, and so are the penalty and the tolerances."""
    uncorrected, breaks = pilot.log_curve(pilot.ensemble.automatic), request.breaks

    def log_pilot(x: Floats) -> Floats:
        return uncorrected(x) + correction(x)

    if breaks is None:
        first = knots.among(np.unique(np.concatenate([[0, 1], pilot.nodes])), _FIRST_PIECES)
        first = knots.merged(first, correction.nodes)
        breaks = knots_for(log_pilot, knots.graded(first) if correction else first, request.degree, _is_rough)
    space = request.space_on(breaks)
    projected = partial(Projection(space).pilot_spline, pilot, correction=correction, size_of=lambda values: values)
    level = np.exp(log_pilot(space.greville))
    likelihood = Whittle(space.design(data.nodes), data.power, data.shapes)
    return PenalizedLikelihood(likelihood, curve_region(space, (), None, level), projected, level)


def _is_rough(projection: Projection, logs: Floats) -> Mask:
    spread, values = projection.piece_maximum(logs) + projection.piece_maximum(-logs), np.exp(logs)
    return (spread > _WIDEST_RANGE) | (projection.error(values, values) > _PROJECTION_ERROR)


# The variance that a series which is not Gaussian adds to the level of its spectrum.
#
# Whittle's likelihood takes the ordinates as independent, which holds for a Gaussian process. Heavy tails or bursts move
# all the ordinates together: for a linear process, any two have a relative covariance of the innovations' excess kurtosis
# over the length of the series. No averaging over frequency removes that, so it rules the error of a wide band's power.


def level_variances(series: TaperedSeries, spectrum: Callable[[Floats], Floats]) -> tuple[float, float]:
    """The relative variance of the whitened series' power: what a Gaussian series would have, and this one's excess.

    ``spectrum`` takes cycles per sample. The variance is estimated from single samples, which shows heavy tails, and
    from sums over blocks, which also shows bursts. The larger estimate counts.
    """
    count, squared_taper = len(series.values), series.taper**2
    transform = fft.rfft(series.taper * series.values) / np.sqrt(np.maximum(spectrum(fft.rfftfreq(count)), 1e-30))
    transform[: series.first * count // series.length] = 0  # The taper mixes these with the mean.
    squares = fft.irfft(transform, count) ** 2
    deviations = squares / (squares.sum() + TINY) - squared_taper / squared_taper.sum()
    by_block = np.bincount(np.arange(count) * _BLOCKS // count, deviations)
    measured = max(deviations @ deviations, by_block @ by_block * _BLOCKS / (_BLOCKS - 1))
    gaussian = 2 * float(squared_taper @ squared_taper / squared_taper.sum() ** 2)
    return gaussian, max(float(measured) - gaussian, 0.0)
