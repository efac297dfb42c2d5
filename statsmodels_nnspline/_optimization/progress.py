"""The progress of the cutting-plane loop, and the rules for stopping it.

The paper stops once no violation exceeds the tolerance. We also stop at ``maxiter``, when rounding keeps the gap from
closing, and when the answer is accurate enough for a Newton step.
"""

from __future__ import annotations

from .._splines.arrays import EPS, Floats
from .certificate import TIGHT_GAP
from .cuts import Cuts
from .outcome import STOPPED_EARLY, Solution, out_of_rounds
from .region import Violations
from .relaxation import Iterate, Relaxation

# The QP of a Newton step may stop at a gap of this share of its decrease in cost. The next step makes up the remainder
# at no extra expense.
_NEWTON_GAP_SHARE = 0.003


class Progress:
    """The costs and gaps of the rounds so far."""

    latest: Iterate
    best: Iterate  # The best round is the one whose cost is least after the lift.
    tolerance: float  # A violation up to this size needs no further cut.

    def __init__(self, problem: Relaxation) -> None:
        self._problem = problem
        self._best_cost = float("inf")
        self._gaps: list[float] = []

    def record(self, coef: Floats, cuts: Cuts, violations: Violations) -> None:
        """Certify a round, and work out the gap and the tolerance that follow from it."""
        problem = self._problem
        worst = violations.worst
        self.latest = problem.record(cuts, coef, worst)
        cost = problem.objective.value(problem.region.lift(coef, worst)) if worst else self.latest.certificate.cost
        if not self._gaps or cost < self._best_cost:
            self.best = self.latest
            self._best_cost = cost
        self._gaps.append(max(self._best_cost - problem.best_bound, 0))
        self.tolerance = self._tolerance(lift_cost=cost - self.latest.certificate.cost)

    def final_solution(self) -> Solution | None:
        """Return the lifted answer if the loop should stop, or else None."""
        problem = self._problem
        if self.latest.certificate.kkt.primal <= self.tolerance and self._is_qp_solved():
            return problem.finish(self.latest)
        if self._gaps[-1] < _NEWTON_GAP_SHARE * (problem.options.to_beat - self._best_cost):
            return problem.finish(self.best, STOPPED_EARLY)
        if self._has_stalled():
            return problem.finish(self.best)
        if len(self._gaps) == problem.options.maxiter:
            return problem.finish(self.best, out_of_rounds(problem.options.maxiter, "rounds"))
        return None

    def _tolerance(self, lift_cost: float) -> float:
        """Return the largest violation that needs no further cut.

        It is ``tol``, or less if a lift by ``tol`` would raise the cost by a share of more than 100 times ``tol``. To
        first order, a lift raises the cost by its size times the sum of the multipliers.
        """
        coef, cuts, certificate = self.latest
        tol = self._problem.options.tol
        total_multiplier = float(cuts.multipliers.sum())
        affordable = 100 * (tol * abs(certificate.cost) + certificate.resolution)
        if tol * total_multiplier > affordable:
            tol = affordable / total_multiplier
        # Under a heavy penalty, the second-order cost of the lift matters too.
        if lift_cost > 10 * affordable:
            tol = min(tol, certificate.kkt.primal / 2)
        # If a solver leaves its own cuts violated, no new cut can remove a violation of that size.
        floor = -2 * float(cuts.slack(coef).min()) if self._problem.is_qp_final else 0.0
        return max(tol, floor, 16 * EPS)

    def _is_qp_solved(self) -> bool:
        """Whether the latest QP needs no further solve, because its gap is tight or its solver can do no better."""
        if not len(self.latest.cuts) or self._problem.is_qp_final:
            return True
        return self._problem.options.is_banded and self.latest.certificate.gap <= self._problem.tight_gap(self.latest)

    def _has_stalled(self) -> bool:
        """Whether the gap has failed to halve: in a few rounds if it is near rounding error, or otherwise in many."""
        gaps = self._gaps
        patience = 20 if self._problem.options.is_banded else 10
        if gaps[-1] <= 100 * TIGHT_GAP * abs(self._best_cost):
            patience = 3
        return len(gaps) > patience and not gaps[-1] < gaps[-1 - patience] / 2
