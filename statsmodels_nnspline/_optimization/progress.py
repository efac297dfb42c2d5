"""When the cutting-plane loop should stop, and which round it should keep."""

from __future__ import annotations

from .._splines.arrays import EPS
from .convergence import TIGHT_GAP
from .relaxation import Iterate, Relaxation

_SWING = 10  # times the violation without any cuts
_CREEP_ROUNDS, _CREEP_GAIN = 3, 8  # a fan of cuts gains about this much in one round
_LEFT_OF_A_STEP = 0.003  # of its gain: the next step takes that up, at no further cost
_VISIBLE = 1e-6  # of the first violation: below it, slow gains come from rounding


class Progress:
    def __init__(self, problem: Relaxation, first: Iterate) -> None:
        self.problem = problem
        self.latest = self.best = first  # the best round is the one that costs least once lifted
        self._best_cost, self._setbacks = float("inf"), 0
        self._violations: list[float] = []
        self._gaps: list[float] = []
        self.note(first)

    def note(self, latest: Iterate, has_slid: bool = False) -> None:
        problem, worst = self.problem, latest.certificate.kkt.primal
        self._setbacks += worst > 10 * self.latest.certificate.kkt.primal > 0
        self.latest = latest
        self._violations[1 if has_slid else len(self._violations) :] = [worst]  # sliding creeps for its own reasons
        cost = problem.objective.value(problem.region.lift(latest.coef, worst)) if worst else latest.certificate.cost
        self._lift_cost = cost - latest.certificate.cost
        if cost < self._best_cost:
            self.best, self._best_cost = latest, cost
        self._gaps.append(max(self._best_cost - problem.best_bound, 0))

    @property
    def tolerance(self) -> float:
        """The violation that needs no further cut: ``tol``, or less if its lift would cost over 100 times ``tol``."""
        coef, cuts, certificate = self.latest
        tol, force = self.problem.options.tol, float(cuts.multipliers.sum())
        affordable = 100 * (tol * abs(certificate.cost) + certificate.resolution)
        # Where a solver leaves its own cuts broken, no new cut mends a violation as small as that.
        floor = -2 * float(cuts.slack(coef).min()) if self.problem.is_spent else 0.0
        tol = affordable / force if tol * force > affordable else tol
        if self._lift_cost > 10 * affordable:  # a stiff penalty charges for the square of the lift too
            tol = min(tol, certificate.kkt.primal / 2)
        return max(tol, floor, 16 * EPS)

    @property
    def is_solved(self) -> bool:
        """Whether the latest QP is solved as well as it will be."""
        if not len(self.latest.cuts) or self.problem.is_spent:
            return True
        return self.problem.options.is_banded and self.latest.certificate.gap <= self.problem.tight_gap(self.latest)

    @property
    def is_good_enough(self) -> bool:
        return self._gaps[-1] < _LEFT_OF_A_STEP * (self.problem.options.to_beat - self._best_cost)

    @property
    def has_stalled(self) -> bool:
        """Whether the gap has stopped halving: for a few rounds near the rounding level, or for many above it."""
        gaps, patience = self._gaps, 20 if self.problem.options.is_banded else 10
        if gaps[-1] <= 100 * TIGHT_GAP * abs(self._best_cost):
            patience = 3
        return len(gaps) > patience and not gaps[-1] < gaps[-1 - patience] / 2

    @property
    def had_setbacks(self) -> bool:
        """Whether the violation has twice grown tenfold, as it does where a dropped cut was needed after all."""
        return self._setbacks > 1

    @property
    def is_dodging(self) -> bool:
        """Whether the spline evades its cuts: they have made the violation worse, or hardly lessen it."""
        if self.problem.sunk.any():  # which creeps as it closes in, and has cuts on every piece already
            return False
        worst = self._violations
        is_creeping = len(worst) > _CREEP_ROUNDS + 1 and worst[-1] > worst[-1 - _CREEP_ROUNDS] / _CREEP_GAIN
        return worst[-1] > _SWING * worst[0] or (is_creeping and worst[-1] > _VISIBLE * worst[0])
