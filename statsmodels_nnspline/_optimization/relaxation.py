"""The relaxation of the semi-infinite program, in which finitely many cuts replace the inequalities.

The relaxation is a quadratic program (QP). Its feasible set contains the true one, so a lower bound on its optimum is
also a lower bound on the true optimum. Its solution may violate the inequalities between the cuts, and is lifted at the
end to make it feasible.
"""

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
from .region import Region, Violations


class Iterate(NamedTuple):
    """The result of one round: the coefficients, the cuts with their multipliers, and the certificate of both."""

    coef: Floats
    cuts: Cuts
    certificate: Certificate


class Relaxation:
    """An objective and a region, with the QP solver, the history and the best bound that every method needs."""

    def __init__(self, objective: Quadratic, region: Region, options: Options) -> None:
        self.objective = objective
        self.region = region
        self.options = options
        self.history = History(options)
        self.system = Bordered(objective.factor, region.equalities)
        self.best_bound = -float("inf")  # The greatest lower bound on the optimum from any round.
        self.last_solver = ""
        self.is_qp_final = False  # It is true if the last QP's solver cannot improve on its own answer.
        # This marks the pieces that got cuts from `add_clusters`. The banded solver shares it, and sees its updates.
        self.is_clustered = np.zeros(region.space.pieces, bool)

    @cached_property
    def solver(self) -> QPSolver:
        if self.options.solver == "banded":
            return BandedSolver(
                self.objective, self.region, self.is_clustered, may_window=not self.options.published_cuts
            )
        from .cvxpy_qp import CvxpySolver  # Importing CVXPY takes longer than most fits do.

        return CvxpySolver(self.objective, self.region, self.options.solver)

    def without_cuts(self) -> Floats:
        """Return the optimum under the equalities alone."""
        return self.system.minimize(self.objective, self.region.targets)

    def solve(self, cuts: Cuts, start: Floats, gap: float, rough: bool) -> tuple[Floats, Cuts]:
        """Solve the QP as in `QPSolver.solve`. Return the coefficients, and the cuts with their new multipliers."""
        self.last_solver = self.options.solver
        coef, multipliers = self.solver.solve(cuts, start, gap, rough)
        self.is_qp_final = not self.options.is_banded
        # Project onto the equalities, so that the mass is exact even if the solver was inaccurate.
        if len(self.region.equalities):
            coef = coef + self.system.step(0 * coef, self.region.shortfall(coef))[0]
        return coef, cuts.with_multipliers(multipliers)

    def violations(self, coef: Floats) -> Violations:
        """Find the worst point of every violated site, by the method for roots that the options name."""
        return self.region.violations(coef, self.options.numeric_roots)

    def certify(self, cuts: Cuts, coef: Floats, worst: float) -> Iterate:
        """Certify coefficients whose worst violation is ``worst``, and update the best lower bound."""
        certificate = certify(self.objective, self.region, self.system, cuts, coef, worst)
        self.best_bound = max(self.best_bound, certificate.lower_bound)
        return Iterate(coef, cuts, certificate)

    def record(self, cuts: Cuts, coef: Floats, worst: float) -> Iterate:
        """Certify a round and add it to the history.

        The cost that is recorded is the best lower bound so far, which equals the cost of the relaxation if that was
        solved exactly.
        """
        latest = self.certify(cuts, coef, worst)
        self.history.record(self.best_bound, len(cuts), latest.certificate.kkt)
        return latest

    def tight_gap(self, iterate: Iterate) -> float:
        """Return the duality gap to which a QP must be solved for the curve to be accurate.

        Between the data only the penalty determines the curve, so the gap is tightened where the penalty is a very
        small share of the cost.
        """
        cost = abs(iterate.certificate.cost)
        penalty = self.objective.lam * self.objective.penalty.value(iterate.coef)
        wanted = TIGHT_GAP * min(cost, 1e4 * penalty + 1e-4 * cost) + 10 * iterate.certificate.resolution
        # The final lift may add about this much to the cost anyway, which justifies a gap up to ten times wider.
        expected_lift_cost = min(self.options.tol, TIGHT_GAP) * float(iterate.cuts.multipliers.sum())
        return float(np.clip(expected_lift_cost / 3, wanted, 10 * wanted))

    def finish(self, relaxed: Iterate, failure: str = "") -> Solution:
        """Lift the answer of the relaxation until it is exactly feasible, and certify the result."""
        worst = relaxed.certificate.kkt.primal
        lifted = self.region.repair(relaxed.coef, worst)
        # The zero spline is the optimum for data below zero, but a solver only approaches it, so try it directly.
        zero = 0 * lifted
        if not self.region.targets.any() and self.objective.value(zero) < self.objective.value(lifted):
            final = self.certify(relaxed.cuts, zero, 0.0)
        elif worst:
            final = self.certify(relaxed.cuts, lifted, self.region.violations(lifted).worst)
        else:
            final = relaxed._replace(coef=lifted)
        # If the caller chose a loose tolerance, the cost of the lift does not count against convergence.
        is_within_loose_tol = self.options.tol > TIGHT_GAP and worst <= self.options.tol
        lift_cost = max(final.certificate.cost - relaxed.certificate.cost, 0.0)
        return self.solution(final, failure, excused=lift_cost if is_within_loose_tol else 0.0)

    def solution(self, final: Iterate, failure: str = "", excused: float = 0.0) -> Solution:
        """Judge the answer against the best lower bound of any round. See `verdict` for ``excused``."""
        certificate = replace(final.certificate, lower_bound=self.best_bound)
        open_gap = f"solver {self.options.solver!r} could not close the gap"
        certificate, failure = verdict(self.objective, final.coef, certificate, failure, open_gap, excused)
        return Solution(
            self.region, final.coef, final.cuts, certificate, self.history.rounds, self.last_solver, failure
        )
