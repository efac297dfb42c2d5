"""The cutting-plane loop of Arai and Kitahara, section 4.2. The numerals are their steps."""

from __future__ import annotations

from .._splines.arrays import EPS
from .certificate import TIGHT_GAP
from .cuts import Cuts, SolverFailure, add_clusters, add_deepest_points, add_fans, add_mesh
from .outcome import GOOD_ENOUGH, Solution, out_of_rounds
from .relaxation import Iterate, Relaxation
from .sliding import Slider

_SWING = 10  # times the violation without any cuts
_CREEP_ROUNDS, _CREEP_GAIN = 3, 8  # a fan of cuts gains about this much in one round
_LEFT_OF_A_STEP = 0.003  # of its gain: the next step takes that up, at no further cost
_VISIBLE = 1e-6  # of the first violation: below it, slow gains come from rounding


def cutting_plane(problem: Relaxation, previous: Solution | None = None) -> Solution:
    """Solve the semi-infinite program, taking up the cuts of a ``previous`` solution in the same region."""
    region, options = problem.region, problem.options
    resume = previous if previous and previous.cuts.multipliers.any() else None
    slider = None if options.published_cuts or resume else Slider(problem.objective, region, options.is_banded)

    cuts, coef = Cuts.none(region), problem.without_cuts()  # (i), and (ii) for the first round
    found = region.violations(coef, options.numeric_roots)  # (iii)
    progress = Progress(problem, problem.record(cuts, coef, found.worst))
    while True:
        nearly = found.deeper_than((tol := progress.tolerance) / 4)  # these would need a round of their own next
        found = found.deeper_than(tol)  # (iv)
        if not found.worst and progress.is_solved:
            return problem.finish(progress.latest)
        if progress.is_good_enough:
            return problem.finish(progress.best, GOOD_ENOUGH)
        if progress.has_stalled:
            return problem.finish(progress.best)
        if len(problem.history.rounds) == options.maxiter:
            return problem.finish(progress.best, out_of_rounds(options.maxiter, "rounds"))

        if slider and (slid := slider.step(progress.latest, found, tol)):
            (coef, cuts), problem.last_solver = slid, "banded"
        else:
            if resume:
                coef, cuts, resume = resume.coef, resume.cuts, None
            elif options.published_cuts:
                cuts = add_deepest_points(region, cuts, found)
            elif not len(cuts) and found.has_sunk:
                problem.sunk[found.site[found.is_sunk] % region.space.pieces] = True
                if (dips := found.take(~found.is_sunk)).worst:
                    cuts = add_fans(region, cuts, coef, dips, problem.solver, keep_all=True)
                cuts = add_clusters(region, cuts, found.site[found.is_sunk])
            elif found.worst:
                cuts = add_fans(region, cuts, coef, nearly, problem.solver, keep_all=progress.had_setbacks)
                if progress.is_dodging:
                    cuts = add_mesh(region, cuts, found)
            rough = bool(found.worst) and not options.published_cuts
            try:
                coef, cuts = problem.solve(cuts, coef, problem.tight_gap(progress.latest), rough)  # (ii)
            except SolverFailure as failure:
                return problem.finish(progress.best, str(failure))

        found = region.violations(coef, options.numeric_roots)  # (iii)
        progress.note(problem.record(cuts, coef, found.worst), has_slid=bool(slider and not slider.stopped))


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
