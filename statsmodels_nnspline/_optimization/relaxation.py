"""The finite problem that a method solves in place of the semi-infinite one."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from .._splines.arrays import Floats
from .banded_qp import BandedSolver
from .certificate import Certificate, certify
from .cuts import Cuts, QPSolver
from .objective import Bordered, Quadratic
from .outcome import History, Options, Solution
from .region import Region

TIGHT_GAP = 1e-9
ACCEPTED_GAP = 1e-4  # beyond this share of the cost, an answer does not count as converged
_PATIENCE = 4


class Iterate(NamedTuple):
    coef: Floats
    cuts: Cuts
    certificate: Certificate

    @property
    def lifted_gap(self) -> float:
        """To first order, the gap once the violation is lifted away."""
        return abs(self.certificate.gap) + self.certificate.kkt.primal * float(self.cuts.multipliers.sum())


class Relaxation:
    """One objective and region, with the QP solver and the bookkeeping that every method needs."""

    def __init__(self, objective: Quadratic, region: Region, options: Options) -> None:
        self.objective, self.region, self.options = objective, region, options
        self.history = History(options)
        self.system = Bordered(objective.factor, region.equalities)
        self.best_bound = -float("inf")
        self._best: Iterate | None = None
        self._rounds_since_gain = 0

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
        self._rounds_since_gain += 1
        if len(cuts) and worst <= max(self.options.tol, 1e-9):
            if self._best is None or latest.lifted_gap < self._best.lifted_gap / 2:
                self._rounds_since_gain = 0
            self._best = min(self._best or latest, latest, key=lambda iterate: iterate.lifted_gap)
        return latest

    def stalled_at(self) -> Iterate | None:
        """The best of the nearly feasible rounds, once rounding keeps later ones from improving on it."""
        return self._best if self._rounds_since_gain >= _PATIENCE else None

    def tight_gap(self, iterate: Iterate) -> float:
        """The gap that pins the curve down. Between the data only the penalty does so, however small it is."""
        cost, penalty = abs(iterate.certificate.cost), self.objective.lam * self.objective.penalty.value(iterate.coef)
        return TIGHT_GAP * min(cost, 1e4 * penalty + 1e-4 * cost) + 10 * iterate.certificate.resolution

    def finish(self, relaxed: Iterate, failure: str = "") -> Solution:
        """Lift the answer to exact feasibility and certify that."""
        worst = relaxed.certificate.kkt.primal
        lifted = self.region.repair(relaxed.coef, worst)
        if worst:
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
