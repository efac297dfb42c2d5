"""The cutting-plane loop of Arai and Kitahara, section 4.2. The numerals are their steps."""

from __future__ import annotations

from .cuts import Cuts, SolverFailure, add_deepest_points, add_fans
from .outcome import Solution
from .relaxation import Relaxation
from .sliding import Slider


def cutting_plane(problem: Relaxation, previous: Solution | None = None) -> Solution:
    """Solve the semi-infinite program, taking up the cuts of a ``previous`` solution in the same region."""
    region, options = problem.region, problem.options
    resume = previous if previous and previous.cuts.multipliers.any() else None
    slider = None if options.published_cuts or resume else Slider(problem.objective, region, options.is_banded)

    cuts, coef = Cuts.none(region), problem.without_cuts()  # (i), and (ii) for the first round
    while True:
        found = region.violations(coef, options.numeric_roots)  # (iii)
        latest = problem.record(cuts, coef, found.worst)
        tol, gap = problem.tolerance(latest), problem.tight_gap(latest)

        # (iv) Where a solver leaves its own cuts broken, no new cut mends a violation as small as that.
        found = found.deeper_than(max(tol, -2 * cuts.slack(coef).min()) if problem.is_spent else tol)
        if not found.worst and (
            not len(cuts) or problem.is_spent or (options.is_banded and latest.certificate.gap <= gap)
        ):
            return problem.finish(latest)
        if problem.has_stalled():
            return problem.finish(problem.best or latest)
        if len(problem.history.rounds) == options.maxiter:
            return problem.finish(problem.best or latest, f"maxiter={options.maxiter} rounds were not enough")

        if slider and (slid := slider.step(latest, found, tol)):
            coef, cuts = slid
            continue
        if resume:
            coef, cuts, resume = resume.coef, resume.cuts, None
        elif options.published_cuts:
            cuts = add_deepest_points(region, cuts, found)
        elif found.worst:
            cuts = add_fans(region, cuts, coef, found, problem.solver, keep_all=problem.had_setback())

        try:
            coef, cuts = problem.solve(cuts, coef, gap, rough=bool(found.worst) and not options.published_cuts)  # (ii)
        except SolverFailure as failure:
            return problem.finish(problem.best or latest, str(failure))
