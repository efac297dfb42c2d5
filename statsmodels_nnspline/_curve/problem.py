"""The pilot, the solve and the check of a curve on [0, 1], which `pipeline.run` calls in turn.

`CurveSquaresProblem` minimises a penalised sum of squares, and `FamilyProblem` a family's penalised deviance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._estimation.check import Check
from .._estimation.covariance import Posterior
from .._estimation.estimate import Estimate
from .._estimation.least_squares import UnconstrainedFit, fit_unconstrained
from .._estimation.pipeline import Problem
from .._optimization.solve import solve
from .._splines import knots
from .adaptive_penalty import MOST_KNOT_ROUNDS, AdaptivePenalty, finer_where_needed, with_adaptive_penalty
from .check import check_curve
from .constraints import Constraints
from .deviance import DevianceProblem
from .inference.uncertainty import uncertainty_of_family, uncertainty_of_squares
from .pilot import FamilyPilot, family_pilot, first_breaks
from .rows import CurveRows

PilotT = TypeVar("PilotT")


class SquaresPilot(NamedTuple):
    """The fit without constraints, and the adaptive penalty that it was made with, if any."""

    unconstrained: UnconstrainedFit
    adaptive_penalty: AdaptivePenalty | None = None


@dataclass(frozen=True, eq=False)
class CurveProblem(Problem[PilotT]):
    """The rows that are fitted, the constraints on the curve, and the rows that it is then tested against."""

    rows: CurveRows
    constraints: Constraints
    checked_rows: CurveRows

    def check(self, estimate: Estimate) -> Check:
        return check_curve(self.checked_rows, estimate.space, estimate.solution.coef)


class CurveSquaresProblem(CurveProblem[SquaresPilot]):
    """Minimise ``sum(w (y - s(x))^2) + lam * integral(s''^2)`` under the constraints, as Arai and Kitahara do.

    The rows keep the user's weights, so the weighted residuals sum to 0 unless a constraint binds.
    """

    def pilot(self) -> SquaresPilot:
        """Choose the knots and ``lam``, and under REML any adaptive penalty, by fitting without constraints."""
        request = self.request
        points = self.rows.points
        unconstrained = fit_unconstrained(points, request)
        if not request.is_by_reml:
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
        objective = unconstrained.whole_objective
        solution = self.constraints.solve(partial(solve, objective), unconstrained.space, self.request.options)
        return Estimate(
            unconstrained.space,
            solution,
            unconstrained.choice,
            unconstrained.posterior,
            loss=unconstrained.whole.loss.value(solution.coef),
            pilot_coef=unconstrained.whole.minimum(objective),
            notes=self._notes_on_ties() + _notes_on_penalty(adaptive_penalty),
            compute_uncertainty=partial(
                uncertainty_of_squares, unconstrained, adaptive_penalty, solution, self.request
            ),
        )

    def _notes_on_ties(self) -> list[str]:
        """Return a note if values of x that differ slightly were pooled as ties."""
        merged = len(np.unique(self.rows.x)) - len(self.rows.points.x)
        if not merged or self.request.is_periodic:
            return []
        return [f"{merged} values of x within 1e-9 of its range from another were taken as ties."]


class FamilyProblem(CurveProblem[FamilyPilot | None]):
    """Minimise a family's deviance plus a penalty under the constraints, with the curve itself as the mean."""

    def pilot(self) -> FamilyPilot | None:
        """Fit the pilot on the log or logit scale, or return None if none is needed.

        A given ``lam`` or ``edf`` refers to the integral of ``s''^2`` and needs no pilot. Nor does a constant y.
        """
        request = self.request
        if request.edf is not None or not isinstance(request.lam, str) or not np.ptp(self.rows.y):
            return None
        return family_pilot(self.rows, request)

    def solve(self, pilot: FamilyPilot | None) -> Estimate:
        rows = self.rows
        request = self.request
        space = pilot.space if pilot else request.space_on(first_breaks(rows, request))
        program = DevianceProblem(rows, space, self.constraints, pilot)
        choice = pilot.choice if pilot else program.given_lam(request)
        solution = program.solve(choice.lam, request.options)
        working = program.working(solution.coef)
        objective = working.objective(choice.lam)
        posterior = Posterior.of(objective, working.equalities)
        note = f"The penalty measures roughness on the {rows.family.scale_name} scale, about a first estimate."
        return Estimate(
            space,
            solution,
            choice,
            posterior,
            loss=program.likelihood.deviance(program.likelihood.rows @ solution.coef),
            pilot_coef=pilot.coef if pilot else working.minimum(objective),
            notes=[note, *_notes_on_penalty(pilot.adaptive_penalty)] if pilot else [],
            compute_uncertainty=partial(uncertainty_of_family, program, choice, posterior, solution, request),
        )


def _notes_on_penalty(adaptive_penalty: AdaptivePenalty | None) -> list[str]:
    if not adaptive_penalty:
        return []
    return [
        "The curve is far more detailed in some places than in others, so the penalty's weight varies along x, from "
        f"{adaptive_penalty.profile.min():.2g} to {adaptive_penalty.profile.max():.2g} times lam."
    ]
