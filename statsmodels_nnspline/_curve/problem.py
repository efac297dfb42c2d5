"""The steps of a curve's fit on [0, 1], by least squares or by a family's deviance. `pipeline.run` takes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._estimation.check import Check
from .._estimation.estimate import Estimate
from .._estimation.least_squares import Draft, draft_points
from .._estimation.pipeline import Problem
from .._estimation.points import Points
from .._estimation.posterior import Posterior
from .._optimization.solve import solve
from .._splines import knots
from .assessment import assess_family, assess_squares
from .check import CurveRows
from .constraints import Constraints
from .deviance import DevianceProblem
from .observations import Observations
from .pilot import Linearised, first_breaks, linearised_pilot
from .stiffness import MOST_KNOT_ROUNDS, Stiffness, finer_where_spent, with_adaptive_penalty

_ADAPTIVE_PENALTY = "a penalty that varies along x"


class SquaresPilot(NamedTuple):
    """The fit without constraints, and the adaptive penalty that it was made with, if any."""

    draft: Draft
    stiffness: Stiffness | None = None


@dataclass(frozen=True, eq=False)
class SquaresProblem(Problem[SquaresPilot]):
    """The paper's problem. The rows keep the user's weights, so the residuals sum to 0 unless a constraint binds."""

    data: CurveRows
    constraints: Constraints

    def pilot(self) -> SquaresPilot:
        request, points = self.request, self._points
        draft = draft_points(points, request)
        if self.is_plain or not request.is_by_reml:
            return SquaresPilot(draft)
        return knots.add_while_needed(
            SquaresPilot(*with_adaptive_penalty(draft)),
            lambda pilot: finer_where_spent(pilot.draft.space.breaks, points.x, pilot.stiffness),
            lambda breaks: SquaresPilot(*with_adaptive_penalty(Draft.on(breaks, points, request, refining=True))),
            MOST_KNOT_ROUNDS if request.is_automatic else 0,
        )

    def solve(self, pilot: SquaresPilot) -> Estimate:
        draft, stiffness = pilot
        objective = draft.whole.objective(draft.choice.lam)
        solution = self.constraints.solve(partial(solve, objective), draft.space, self.request.options)
        posterior = Posterior.of(objective, draft.whole.equalities)
        return Estimate(
            draft.space,
            solution,
            draft.choice,
            posterior,
            loss=draft.whole.loss.value(solution.coef),
            proposal=draft.whole.minimum(objective),
            notes=self._notes_on_ties() + _notes_on_penalty(stiffness),
            adaptive_steps=(_ADAPTIVE_PENALTY,) if stiffness else (),
            assess=partial(assess_squares, draft, stiffness, posterior, solution, self.request),
        )

    def check(self, estimate: Estimate) -> Check:
        return self.data.check(estimate.space, estimate.solution.coef)

    @cached_property
    def _points(self) -> Points:
        return Points.pooled(self.data.x, self.data.y, self.data.weights)

    def _notes_on_ties(self) -> list[str]:
        if not self._points.replicates or self.request.is_periodic:
            return []
        merged = len(np.unique(self.data.x)) - len(self._points.x)
        return [f"{merged} values of x within 1e-9 of its range from another were taken as ties."] if merged else []


@dataclass(frozen=True, eq=False)
class FamilyProblem(Problem[Linearised | None]):
    """A family's deviance replaces the sum of squares, with the curve itself as the mean."""

    data: CurveRows
    constraints: Constraints
    observations: Observations

    def pilot(self) -> Linearised | None:
        """A given ``lam`` or ``edf`` weighs the plain roughness, and needs no pilot."""
        request = self.request
        if request.edf is not None or not isinstance(request.lam, str) or not np.ptp(self.observations.y):
            return None
        may_adapt = request.is_by_reml and not self.is_plain
        return linearised_pilot(self.observations, request, may_adapt)

    def solve(self, pilot: Linearised | None) -> Estimate:
        observations, request = self.observations, self.request
        space = pilot.space if pilot else request.space_on(first_breaks(observations, request))
        program = DevianceProblem(observations, space, self.constraints, pilot)
        choice = pilot.choice if pilot else program.given_lam(request)
        solution = program.solve(choice.lam, request.options)
        at_fit = program.working(solution.coef)
        objective = at_fit.objective(choice.lam)
        posterior = Posterior.of(objective, at_fit.equalities)
        estimate = Estimate(
            space,
            solution,
            choice,
            posterior,
            loss=program.likelihood.deviance(program.likelihood.rows @ solution.coef),
            proposal=pilot.pilot if pilot else at_fit.minimum(objective),
            assess=partial(assess_family, program, choice, posterior, solution, request),
        )
        if not pilot:
            return estimate
        note = f"The penalty measures roughness on the {observations.family.scale_name} scale, about a first estimate."
        steps = (_ADAPTIVE_PENALTY,) if pilot.stiffness else ()
        return replace(estimate, notes=[note, *_notes_on_penalty(pilot.stiffness)], adaptive_steps=steps)

    def check(self, estimate: Estimate) -> Check:
        return self.data.check(estimate.space, estimate.solution.coef)


def _notes_on_penalty(stiffness: Stiffness | None) -> list[str]:
    if not stiffness:
        return []
    return [
        "The curve is far more detailed in some places than in others, so the penalty's weight varies along x, from "
        f"{stiffness.profile.min():.2g} to {stiffness.profile.max():.2g} times lam."
    ]
