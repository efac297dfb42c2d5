"""The finite problem that a method solves in place of the semi-infinite one."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._splines.arrays import Floats
from .banded_qp import BandedSolver
from .certificate import TIGHT_GAP, Certificate, certify, verdict
from .cuts import Cuts, QPSolver
from .objective import Bordered, Quadratic
from .outcome import History, Options, Solution
from .region import Region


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
        self.last_solver = ""
        self.sunk = np.zeros(region.space.pieces, bool)  # the pieces that were given clusters of cuts

    @cached_property
    def solver(self) -> QPSolver:
        if self.options.solver == "banded":
            return BandedSolver(self.objective, self.region, self.sunk, may_window=not self.options.published_cuts)
        from .cvxpy_qp import CvxpySolver  # importing CVXPY takes longer than most fits

        return CvxpySolver(self.objective, self.region, self.options.solver)

    def without_cuts(self) -> Floats:
        return self.system.minimize(self.objective, self.region.targets)

    def solve(self, cuts: Cuts, start: Floats, gap: float, rough: bool) -> tuple[Floats, Cuts]:
        self.last_solver = self.options.solver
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
        return latest

    def tight_gap(self, iterate: Iterate) -> float:
        """The gap that pins the curve down. Between the data only the penalty does so, however small it is."""
        cost, penalty = abs(iterate.certificate.cost), self.objective.lam * self.objective.penalty.value(iterate.coef)
        wanted = TIGHT_GAP * min(cost, 1e4 * penalty + 1e-4 * cost) + 10 * iterate.certificate.resolution
        of_the_lift = min(self.options.tol, TIGHT_GAP) * float(iterate.cuts.multipliers.sum())  # which comes anyway
        return float(np.clip(of_the_lift / 3, wanted, 10 * wanted))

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
        is_callers_choice = self.options.tol > TIGHT_GAP and worst <= self.options.tol
        lift_cost = max(final.certificate.cost - relaxed.certificate.cost, 0.0)
        return self.solution(final, failure, excused=lift_cost if is_callers_choice else 0.0)

    def solution(self, final: Iterate, failure: str = "", excused: float = 0.0) -> Solution:
        """Judge the answer against the best bound of any round."""
        certificate = replace(final.certificate, lower_bound=self.best_bound)
        open_gap = f"solver {self.options.solver!r} could not close the gap"
        certificate, failure = verdict(self.objective, final.coef, certificate, failure, open_gap, excused)
        return Solution(
            self.region, final.coef, final.cuts, certificate, self.history.rounds, self.last_solver, failure
        )
