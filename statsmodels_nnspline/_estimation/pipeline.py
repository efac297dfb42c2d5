"""The one function that runs every fit of every model.

    pilot -> solve -> (retry a solve that failed) -> (refine and solve again) -> check

A model supplies the steps as a `Problem`. Only this file goes back to an earlier step.

The *pilot* is a first estimate without the inequality constraints. For a least-squares curve it supplies only the
knots, ``lam`` and the penalty's weights. Under a family it is a smooth fit on the link scale, about which the penalty
is linearised. For a density or a spectrum it is an average of simple fits, on which the penalty is centred.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

from .._optimization.outcome import is_out_of_rounds
from .._splines.arrays import Floats
from .._splines.knots import thinned
from .._splines.space import SplineSpace
from .check import Check, RatioResiduals, failing_windows, stretches
from .estimate import Estimate, Request
from .refinement import NO_CORRECTION, Correction, find_patches, narrow_bumps

PilotT = TypeVar("PilotT")

# Successive retries drop the knots whose gap to the one before is below these shares of the mean spacing.
_CROWDED_KNOT_SHARES = 1e-3, 0.05
# If the user's lam (0, say) was raised to the least one allowed, successive retries multiply that by these factors.
_RETRY_LAM_FACTORS = 1e3, 1e6
# The pilot is made again at most this many times, each time without the narrow peaks that it missed.
_MOST_PILOTS = 3
# Another pilot is made only if the summed log heights of those peaks have grown by more than this factor.
_LEAST_GROWTH = 1.25
# The most rounds of refinement. Each costs a solve, and nearly every fit that can be mended needs at most two.
_MOST_REFINEMENTS = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(ABC, Generic[PilotT]):
    """A model's data on [0, 1] and the user's request, with the steps that fit them."""

    request: Request
    may_drop_knots: bool = False  # A retry may drop knots, unless they were given as an array or follow bins.

    @abstractmethod
    def pilot(self) -> PilotT:
        """Make the first estimate, which sets the penalty and ignores the inequality constraints."""

    @abstractmethod
    def solve(self, pilot: PilotT) -> Estimate:
        """Find the best spline under the pilot's penalty and all the constraints."""

    @abstractmethod
    def check(self, estimate: Estimate) -> Check | None:
        """Test the spline against the data as given. Return None if their noise is unknown."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RefinableProblem(Problem[PilotT]):
    """A problem whose pilot can be corrected locally, where it misses a narrow feature. See `refinement`."""

    @abstractmethod
    def pilot(self, bumps: Correction = NO_CORRECTION) -> PilotT:
        """Make the first estimate from the data divided by ``exp(bumps)``."""

    @abstractmethod
    def solve(self, pilot: PilotT, correction: Correction = NO_CORRECTION) -> Estimate:
        """Find the best spline under a penalty that is centred on the pilot times ``exp(correction)``."""

    @abstractmethod
    def residuals(self, space: SplineSpace, coef: Floats) -> RatioResiduals:
        """Return the residuals from a spline, weighted as they are in the fit.

        Unlike `check`, this method may rely on the fit's guesses about the data.
        """

    def nearly_fails(self, estimate: Estimate) -> bool:
        """Whether the residuals come near enough to significance for refinement to be worth trying."""
        return _lack_of_fit(self, estimate) > 0


class Fit(NamedTuple):
    """The outcome of `run`, from which a model builds its results."""

    problem: Problem[Any]  # The problem that was solved in the end, after any retry.
    estimate: Estimate
    check: Check | None
    correction: Correction  # The patches that refinement added.
    notes: list[str]


def run(problem: Problem[Any]) -> Fit:
    """Fit the spline, and test it against the data."""
    pilot = problem.pilot()
    estimate = problem.solve(pilot)
    notes: list[str] = []
    if estimate.solution.failure:
        problem, pilot, estimate, notes = _retried(problem, estimate) or (problem, pilot, estimate, notes)
    correction = NO_CORRECTION
    if isinstance(problem, RefinableProblem) and problem.request.is_automatic and problem.nearly_fails(estimate):
        estimate, correction = _refined(problem, pilot, estimate)
    return Fit(problem, estimate, problem.check(estimate), correction, notes)


def _retried(problem: Problem[PilotT], failed: Estimate) -> tuple[Problem[PilotT], PilotT, Estimate, list[str]] | None:
    """Return the first easier problem whose solve succeeds, with its pilot, its estimate and its notes; or None."""
    for easier, notes in _easier_problems(problem, failed):
        pilot = easier.pilot()
        estimate = easier.solve(pilot)
        if not estimate.solution.failure:
            return easier, pilot, estimate, notes
    return None


def _refined(problem: RefinableProblem[PilotT], pilot: PilotT, estimate: Estimate) -> tuple[Estimate, Correction]:
    """Patch the pilot where it misses the data and solve again, for as long as the misfits shrink."""
    pilot, residuals = _without_narrow_peaks(problem, pilot, estimate)
    correction = NO_CORRECTION
    for _ in range(_MOST_REFINEMENTS):
        patches = find_patches(residuals)
        if not patches:
            break
        corrected = Correction(correction.patches + patches)
        refined = problem.solve(pilot, corrected)
        if not _is_improvement(problem, refined, estimate):
            break
        estimate, correction = refined, corrected
        if not problem.nearly_fails(estimate):
            break
        residuals = problem.residuals(estimate.space, estimate.pilot_coef)
    return estimate, correction


def _without_narrow_peaks(
    problem: RefinableProblem[PilotT], pilot: PilotT, estimate: Estimate
) -> tuple[PilotT, RatioResiduals]:
    """Make the pilot again without the narrow peaks that it missed, which have bent it. Return its residuals too.

    The bend also hid a part of the peaks' height, which shows against the next pilot. The residuals are taken from the
    pilot, which ignores the constraints, so that a misfit which a constraint causes gets no patch.
    """
    residuals = problem.residuals(estimate.space, estimate.pilot_coef)
    removed_height = 0.0
    for _ in range(_MOST_PILOTS):
        bumps = narrow_bumps(residuals)
        if bumps.height <= _LEAST_GROWTH * removed_height:
            break
        removed_height = bumps.height
        pilot = problem.pilot(bumps)
        background = problem.solve(pilot)  # Only its `pilot_coef`, the pilot as a spline, is wanted.
        residuals = problem.residuals(background.space, background.pilot_coef)
    return pilot, residuals


def _easier_problems(problem: Problem[PilotT], failed: Estimate) -> Iterator[tuple[Problem[PilotT], list[str]]]:
    """Yield better conditioned problems to retry, each with its notes for the summary.

    The first have fewer knots, and the later ones a larger ``lam`` too. Nothing is yielded if the solve only used
    up the user's ``maxiter``.
    """
    if is_out_of_rounds(failed.solution.failure):
        return
    request, breaks = problem.request, failed.space.breaks
    kept, notes = breaks, []
    for share in _CROWDED_KNOT_SHARES if problem.may_drop_knots else ():
        fewer = thinned(breaks, share)
        if len(fewer) < len(kept):
            kept, request = fewer, replace(request, breaks=fewer)
            dropped = len(breaks) - len(fewer)
            notes = [f"{dropped} knots lay too close to the one before for the solve, and were left out."]
            yield replace(problem, request=request), notes
    if not isinstance(request.lam, str) and request.lam < failed.choice.lam:
        for factor in _RETRY_LAM_FACTORS:
            yield replace(problem, request=replace(request, lam=factor * failed.choice.lam)), notes


def _lack_of_fit(problem: RefinableProblem[Any], estimate: Estimate) -> float:
    """Return the sum of the squared z-scores of the stretches whose residuals are significant, or nearly so."""
    residuals = problem.residuals(estimate.space, estimate.solution.coef)
    return stretches(failing_windows(residuals, is_lenient=True)).sum_of_squares


def _is_improvement(problem: RefinableProblem[Any], refined: Estimate, before: Estimate) -> bool:
    """Whether the refined fit has smaller misfits than the one before, and no new failure of the solve.

    Neither is certain: a constraint can undo a patch, and a solve can fail on the finer knots.
    """
    if refined.solution.failure and not before.solution.failure:
        return False
    return _lack_of_fit(problem, refined) < _lack_of_fit(problem, before)
