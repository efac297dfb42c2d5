"""The finite problem that a method solves in place of the semi-infinite one."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from .._splines.arrays import EPS, Floats
from .banded_qp import BandedSolver
from .certificate import Certificate, certify
from .cuts import Cuts, QPSolver
from .objective import Bordered, Quadratic
from .outcome import History, Options, Solution
from .region import Region

TIGHT_GAP = 1e-9
ACCEPTED_GAP = 1e-4  # beyond this share of the cost, an answer does not count as converged


class Iterate(NamedTuple):
    coef: Floats
    cuts: Cuts
    certificate: Certificate


class Relaxation:
    """One objective and region, with the QP solver and the bookkeeping that every method needs."""

    def __init__(self, objective: Quadratic, region: Region, options: Options) -> None:
        self.objective, self.region, self.options = objective, region, options
        self.history = History(options)
        self.system = Bordered(objective.factor, region.equalities)
        self.is_spent = False  # whether the cuts were last solved by a solver that cannot improve on its answer
        self.best_bound = -float("inf")
        self.best: Iterate | None = None  # the round that costs least once lifted
        self._best_cost, self._setbacks = float("inf"), 0
        self._gaps: list[float] = []

    @cached_property
    def solver(self) -> QPSolver:
        if self.options.solver == "banded":
            return BandedSolver(self.objective, self.region)
        from .cvxpy_qp import CvxpySolver  # importing CVXPY takes longer than most fits

        return CvxpySolver(self.objective, self.region, self.options.solver)

    def without_cuts(self) -> Floats:
        return self.system.minimize(self.objective, self.region.targets)

    def solve(self, cuts: Cuts, start: Floats, gap: float, rough: bool) -> tuple[Floats, Cuts]:
        coef, multipliers = self.solver.solve(cuts, start, gap, rough)
        self.is_spent = not self.options.is_banded
        if len(self.region.equalities):  # a loose solver must not cost us the exact mass
            coef = coef + self.system.step(0 * coef, self.region.shortfall(coef))[0]
        return coef, cuts.with_multipliers(multipliers)

    def certify(self, cuts: Cuts, coef: Floats, worst: float) -> Iterate:
        certificate = certify(self.objective, self.region, self.system, cuts, coef, worst)
        self.best_bound = max(self.best_bound, certificate.lower_bound)
        return Iterate(coef, cuts, certificate)

    def record(self, cuts: Cuts, coef: Floats, worst: float) -> Iterate:
        """Certify a round and log it at the best lower bound so far: the relaxed cost, if it was solved exactly."""
        latest = self.certify(cuts, coef, worst)
        self.history.record(self.best_bound, len(cuts), latest.certificate.kkt)
        lifted_cost = self.objective.value(self.region.lift(coef, worst)) if worst else latest.certificate.cost
        if self.best is None or lifted_cost < self._best_cost:
            self.best, self._best_cost = latest, lifted_cost
        self._gaps.append(self._best_cost - self.best_bound)
        return latest

    def has_stalled(self) -> bool:
        """Whether the gap has stopped halving: for a few rounds near the rounding level, or for many above it."""
        patience = (
            3 if self._gaps[-1] <= 100 * TIGHT_GAP * abs(self._best_cost) else 20 if self.options.is_banded else 10
        )
        return len(self._gaps) > patience and not self._gaps[-1] < self._gaps[-1 - patience] / 2

    def had_setback(self) -> bool:
        """Whether the violation has twice grown tenfold, as it does where a dropped cut was needed after all."""
        worst = [entry.kkt.primal for entry in self.history.rounds[-2:]]
        self._setbacks += worst[-1] > 10 * worst[0] > 0
        return self._setbacks > 1

    def tolerance(self, iterate: Iterate) -> float:
        """``tol``, tightened where lifting that much would add more than 100 times ``tol`` to the cost."""
        tol, force = self.options.tol, float(iterate.cuts.multipliers.sum())
        affordable = 100 * (tol * abs(iterate.certificate.cost) + iterate.certificate.resolution)
        return max(affordable / force if tol * force > affordable else tol, 16 * EPS)

    def tight_gap(self, iterate: Iterate) -> float:
        """The gap that pins the curve down. Between the data only the penalty does so, however small it is."""
        cost, penalty = abs(iterate.certificate.cost), self.objective.lam * self.objective.penalty.value(iterate.coef)
        return TIGHT_GAP * min(cost, 1e4 * penalty + 1e-4 * cost) + 10 * iterate.certificate.resolution

    def finish(self, relaxed: Iterate, failure: str = "") -> Solution:
        """Lift the answer to exact feasibility and certify that."""
        worst = relaxed.certificate.kkt.primal
        lifted = self.region.repair(relaxed.coef, worst)
        zero = 0 * lifted  # which a solver only approaches, though it is the answer to data below zero
        if not self.region.targets.any() and self.objective.value(zero) < self.objective.value(lifted):
            final = self.certify(relaxed.cuts, zero, 0.0)
        elif worst:
            final = self.certify(relaxed.cuts, lifted, self.region.violations(lifted).worst)
        else:
            final = relaxed._replace(coef=lifted)
        judged = final if worst > self.options.tol else relaxed  # a generous tol is the caller's choice
        if not failure and not replace(judged.certificate, lower_bound=self.best_bound).gap_is_within(ACCEPTED_GAP):
            failure = f"solver {self.options.solver!r} could not close the gap"
        return self.solution(final, failure)

    def solution(self, final: Iterate, failure: str = "") -> Solution:
        certificate = replace(final.certificate, lower_bound=min(self.best_bound, final.certificate.cost))
        return Solution(final.coef, final.cuts, certificate, self.history.rounds, self.options.solver, failure)
