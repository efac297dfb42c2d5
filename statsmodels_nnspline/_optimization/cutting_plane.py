"""The cutting-plane loop of Arai and Kitahara, section 4.2. The numerals in the comments are their steps.

    (i)    Start with no cuts.
    (ii)   Solve the QP under the cuts.
    (iii)  Find the minimum of the slack on each piece.
    (iv)   Stop if no violation exceeds the tolerance. Otherwise add cuts, and return to (ii).

With ``published_cuts``, step (iv) adds one cut to each violated piece. Otherwise the first rounds move the cuts by
Newton's method (see `sliding`), and later rounds add several cuts at a time (see `cuts`). The answer is finally lifted
to remove the violation that is left.
"""

from __future__ import annotations

from .._splines.arrays import EPS
from .certificate import TIGHT_GAP
from .cuts import Cuts, SolverFailure, add_clusters, add_deepest_points, add_fans, add_mesh
from .outcome import STOPPED_EARLY, Solution, out_of_rounds
from .relaxation import Iterate, Relaxation
from .sliding import Slider

# The spline is taken to oscillate between its cuts if the violation grows to this many times its first value.
_OSCILLATION_GROWTH = 10
# Progress is slow if _SLOW_ROUNDS rounds reduce the violation by less than a factor of _SLOW_REDUCTION. A fan of cuts
# normally achieves about that factor in one round.
_SLOW_ROUNDS = 3
_SLOW_REDUCTION = 8
# The QP of a Newton step may stop at a gap of this share of its decrease in cost. The next step makes up the remainder
# at no extra expense.
_NEWTON_GAP_SHARE = 0.003
# Below this share of the first violation, slow progress is put down to rounding.
_ROUNDING_SHARE = 1e-6


def cutting_plane(problem: Relaxation, previous: Solution | None = None) -> Solution:
    """Solve the semi-infinite program, starting from the cuts of any ``previous`` solution in the same region."""
    region, options = problem.region, problem.options
    resume = previous if previous and previous.cuts.multipliers.any() else None
    slider = None if options.published_cuts or resume else Slider(problem.objective, region, options.is_banded)

    cuts, coef = Cuts.none(region), problem.without_cuts()  # (i), and (ii) for the first round
    found = region.violations(coef, options.numeric_roots)  # (iii)
    progress = Progress(problem, problem.record(cuts, coef, found.worst))
    while True:
        tol = progress.tolerance
        # Fans also go on violations just within the tolerance, which would otherwise need a round of their own next.
        to_cut = found.deeper_than(tol / 4)
        found = found.deeper_than(tol)  # (iv)
        if not found.worst and progress.is_solved:
            return problem.finish(progress.latest)
        if progress.is_good_enough:
            return problem.finish(progress.best, STOPPED_EARLY)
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
            elif not len(cuts) and found.has_long_runs:
                # Infeasible runs get clusters of cuts, and the other violations get fans.
                problem.is_clustered[found.site[found.is_in_run] % region.space.pieces] = True
                if (dips := found.take(~found.is_in_run)).worst:
                    cuts = add_fans(region, cuts, coef, dips, problem.solver, keep_all=True)
                cuts = add_clusters(region, cuts, found.site[found.is_in_run])
            elif found.worst:
                cuts = add_fans(region, cuts, coef, to_cut, problem.solver, keep_all=progress.had_setbacks)
                if progress.needs_mesh:
                    cuts = add_mesh(region, cuts, found)
            rough = bool(found.worst) and not options.published_cuts
            try:
                coef, cuts = problem.solve(cuts, coef, problem.tight_gap(progress.latest), rough)  # (ii)
            except SolverFailure as failure:
                return problem.finish(progress.best, str(failure))

        found = region.violations(coef, options.numeric_roots)  # (iii)
        progress.update(problem.record(cuts, coef, found.worst), has_slid=bool(slider and not slider.stopped))


class Progress:
    """The costs, gaps and violations of the rounds so far, which decide when to stop and which cuts to add."""

    def __init__(self, problem: Relaxation, first: Iterate) -> None:
        self.problem = problem
        self.latest = self.best = first  # The best round is the one whose cost is least after the lift.
        self._best_cost, self._setbacks = float("inf"), 0
        self._violations: list[float] = []
        self._gaps: list[float] = []
        self.update(first)

    def update(self, latest: Iterate, has_slid: bool = False) -> None:
        """Take account of a new round. ``has_slid`` is true if it was a sliding round."""
        problem, worst = self.problem, latest.certificate.kkt.primal
        self._setbacks += worst > 10 * self.latest.certificate.kkt.primal > 0
        self.latest = latest
        # A sliding round keeps only the first violation and its own. Sliding can be slow for reasons of its own, which
        # must not count towards `needs_mesh`.
        self._violations[1 if has_slid else len(self._violations) :] = [worst]
        cost = problem.objective.value(problem.region.lift(latest.coef, worst)) if worst else latest.certificate.cost
        self._lift_cost = cost - latest.certificate.cost
        if cost < self._best_cost:
            self.best, self._best_cost = latest, cost
        self._gaps.append(max(self._best_cost - problem.best_bound, 0))

    @property
    def tolerance(self) -> float:
        """The largest violation that needs no further cut.

        It is ``tol``, or less if a lift by ``tol`` would raise the cost by a share of more than 100 times ``tol``. To
        first order, a lift raises the cost by its size times the sum of the multipliers.
        """
        coef, cuts, certificate = self.latest
        tol, total_multiplier = self.problem.options.tol, float(cuts.multipliers.sum())
        affordable = 100 * (tol * abs(certificate.cost) + certificate.resolution)
        # If a solver leaves its own cuts violated, no new cut can remove a violation of that size.
        floor = -2 * float(cuts.slack(coef).min()) if self.problem.is_qp_final else 0.0
        tol = affordable / total_multiplier if tol * total_multiplier > affordable else tol
        # Under a heavy penalty, the second-order cost of the lift matters too.
        if self._lift_cost > 10 * affordable:
            tol = min(tol, certificate.kkt.primal / 2)
        return max(tol, floor, 16 * EPS)

    @property
    def is_solved(self) -> bool:
        """Whether the latest QP needs no further solve, because its gap is tight or its solver can do no better."""
        if not len(self.latest.cuts) or self.problem.is_qp_final:
            return True
        return self.problem.options.is_banded and self.latest.certificate.gap <= self.problem.tight_gap(self.latest)

    @property
    def is_good_enough(self) -> bool:
        """Whether the gap is small compared with the decrease in cost that this Newton step has achieved."""
        return self._gaps[-1] < _NEWTON_GAP_SHARE * (self.problem.options.to_beat - self._best_cost)

    @property
    def has_stalled(self) -> bool:
        """Whether the gap has failed to halve: in a few rounds if it is near rounding error, or otherwise in many."""
        gaps, patience = self._gaps, 20 if self.problem.options.is_banded else 10
        if gaps[-1] <= 100 * TIGHT_GAP * abs(self._best_cost):
            patience = 3
        return len(gaps) > patience and not gaps[-1] < gaps[-1 - patience] / 2

    @property
    def had_setbacks(self) -> bool:
        """Whether the violation has twice grown tenfold in a round, as it does if a dropped cut was still needed."""
        return self._setbacks > 1

    @property
    def needs_mesh(self) -> bool:
        """Whether the spline oscillates between its cuts, so that the violation has grown or is hardly falling."""
        # An infeasible run converges slowly in any case, and already has cuts on every piece.
        if self.problem.is_clustered.any():
            return False
        worst = self._violations
        is_slow = len(worst) > _SLOW_ROUNDS + 1 and worst[-1] > worst[-1 - _SLOW_ROUNDS] / _SLOW_REDUCTION
        return worst[-1] > _OSCILLATION_GROWTH * worst[0] or (is_slow and worst[-1] > _ROUNDING_SHARE * worst[0])
