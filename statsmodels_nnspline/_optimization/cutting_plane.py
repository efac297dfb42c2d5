"""The cutting-plane loop of Arai and Kitahara, section 4.2. The numerals are their steps."""

from __future__ import annotations

from .cuts import Cuts, SolverFailure, add_clusters, add_deepest_points, add_fans, add_mesh
from .outcome import GOOD_ENOUGH, Solution, out_of_rounds
from .progress import Progress
from .relaxation import Relaxation
from .sliding import Slider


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
