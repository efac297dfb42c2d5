"""The pilot, the solve and the check of a curve on [0, 1], which `pipeline.run` calls in turn.

`CurveSquaresProblem` minimises a penalised sum of squares, and `FamilyProblem` a family's penalised deviance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._estimation.check import Check
from .._estimation.covariance import Posterior
from .._estimation.estimate import Estimate
from .._estimation.least_squares import Points, UnconstrainedFit, fit_unconstrained
from .._estimation.pipeline import Problem
from .._optimization.solve import solve
from .._splines import knots
from .adaptive_penalty import MOST_KNOT_ROUNDS, AdaptivePenalty, finer_where_needed, with_adaptive_penalty
from .check import CurveRows
from .constraints import Constraints
from .deviance import DevianceProblem
from .observations import Observations
from .pilot import FamilyPilot, family_pilot, first_breaks
from .uncertainty import uncertainty_of_family, uncertainty_of_squares

_ADAPTIVE_PENALTY = "a penalty that varies along x"  # The summary names the adaptive step in these words.


class SquaresPilot(NamedTuple):
    """The fit without constraints, and the adaptive penalty that it was made with, if any."""

    unconstrained: UnconstrainedFit
    adaptive_penalty: AdaptivePenalty | None = None


@dataclass(frozen=True, eq=False)
class CurveSquaresProblem(Problem[SquaresPilot]):
    """Minimise ``sum(w (y - s(x))^2) + lam * integral(s''^2)`` under the constraints, as Arai and Kitahara do.

    The rows keep the user's weights, so the weighted residuals sum to 0 unless a constraint binds.
    """

    data: CurveRows
    constraints: Constraints
    rows: CurveRows  # These rows are fitted. They are the ``data``, except for any robustness weights.

    def pilot(self) -> SquaresPilot:
        """Choose the knots and ``lam``, and under REML any adaptive penalty, by fitting without constraints."""
        request, points = self.request, self._points
        unconstrained = fit_unconstrained(points, request)
        if self.is_plain or not request.is_by_reml:
            return SquaresPilot(unconstrained)
        return knots.add_while_needed(
            SquaresPilot(*with_adaptive_penalty(unconstrained)),
            lambda pilot: finer_where_needed(pilot.unconstrained.space.breaks, points.x, pilot.adaptive_penalty),
            lambda breaks: SquaresPilot(
                *with_adaptive_penalty(UnconstrainedFit.on(breaks, points, request, refining=True))
            ),
            MOST_KNOT_ROUNDS if request.is_automatic else 0,
        )

    def solve(self, pilot: SquaresPilot) -> Estimate:
        unconstrained, adaptive_penalty = pilot
        objective, posterior = unconstrained.whole_objective, unconstrained.posterior
        solution = self.constraints.solve(partial(solve, objective), unconstrained.space, self.request.options)
        return Estimate(
            unconstrained.space,
            solution,
            unconstrained.choice,
            posterior,
            loss=unconstrained.whole.loss.value(solution.coef),
            pilot_coef=unconstrained.whole.minimum(objective),
            notes=self._notes_on_ties() + _notes_on_penalty(adaptive_penalty),
            adaptive_steps=(_ADAPTIVE_PENALTY,) if adaptive_penalty else (),
            compute_uncertainty=partial(
                uncertainty_of_squares, unconstrained, adaptive_penalty, posterior, solution, self.request
            ),
        )

    def check(self, estimate: Estimate) -> Check:
        return self.data.check(estimate.space, estimate.solution.coef)

    @cached_property
    def _points(self) -> Points:
        """The rows, with ties pooled into their weighted means."""
        return self.rows.pooled()

    def _notes_on_ties(self) -> list[str]:
        """Return a note if values of x that differ slightly were pooled as ties."""
        if not self._points.replicates or self.request.is_periodic:
            return []
        merged = len(np.unique(self.rows.x)) - len(self._points.x)
        return [f"{merged} values of x within 1e-9 of its range from another were taken as ties."] if merged else []


@dataclass(frozen=True, eq=False)
class FamilyProblem(Problem[FamilyPilot | None]):
    """Minimise a family's deviance plus a penalty under the constraints, with the curve itself as the mean."""

    data: CurveRows
    constraints: Constraints
    # These are fitted. Unlike the ``data``, they have any robustness weights and fitted alpha.
    observations: Observations

    def pilot(self) -> FamilyPilot | None:
        """Fit the pilot on the log or logit scale, or return None if none is needed.

        A given ``lam`` or ``edf`` refers to the integral of ``s''^2`` and needs no pilot. Nor does a constant y.
        """
        request = self.request
        if request.edf is not None or not isinstance(request.lam, str) or not np.ptp(self.observations.y):
            return None
        may_adapt = request.is_by_reml and not self.is_plain
        return family_pilot(self.observations, request, may_adapt)

    def solve(self, pilot: FamilyPilot | None) -> Estimate:
        observations, request = self.observations, self.request
        space = pilot.space if pilot else request.space_on(first_breaks(observations, request))
        program = DevianceProblem(observations, space, self.constraints, pilot)
        choice = pilot.choice if pilot else program.given_lam(request)
        solution = program.solve(choice.lam, request.options)
        working = program.working(solution.coef)
        objective = working.objective(choice.lam)
        posterior = Posterior.of(objective, working.equalities)
        estimate = Estimate(
            space,
            solution,
            choice,
            posterior,
            loss=program.likelihood.deviance(program.likelihood.rows @ solution.coef),
            pilot_coef=pilot.coef if pilot else working.minimum(objective),
            compute_uncertainty=partial(uncertainty_of_family, program, choice, posterior, solution, request),
        )
        if not pilot:
            return estimate
        note = f"The penalty measures roughness on the {observations.family.scale_name} scale, about a first estimate."
        steps = (_ADAPTIVE_PENALTY,) if pilot.adaptive_penalty else ()
        return replace(estimate, notes=[note, *_notes_on_penalty(pilot.adaptive_penalty)], adaptive_steps=steps)

    def check(self, estimate: Estimate) -> Check:
        return self.data.check(estimate.space, estimate.solution.coef)


def _notes_on_penalty(adaptive_penalty: AdaptivePenalty | None) -> list[str]:
    if not adaptive_penalty:
        return []
    return [
        "The curve is far more detailed in some places than in others, so the penalty's weight varies along x, from "
        f"{adaptive_penalty.profile.min():.2g} to {adaptive_penalty.profile.max():.2g} times lam."
    ]
