"""The entry point of this package, which chooses the method and the QP solver."""

from __future__ import annotations

from dataclasses import replace

from .baselines import lrsqp, sufficient, unconstrained
from .certificate import gap_is_within
from .cutting_plane import cutting_plane
from .objective import Quadratic
from .outcome import Options, Solution, is_out_of_rounds
from .region import Region
from .relaxation import Relaxation

METHODS = ("cutting-plane", "sufficient", "lrsqp", "unconstrained")
# ``solver="auto"`` tries Clarabel on at most this many sites (pieces times inequalities), so that a fit stays quick
# enough for interactive use. Four cuts of a previous solution count as one more site.
_MOST_CLARABEL_SITES = 250


def solve(objective: Quadratic, region: Region, options: Options, previous: Solution | None = None) -> Solution:
    """Minimise the objective over the region, and return the solution with its certificate.

    ``previous`` is a solution in the same region, which serves as a warm start. ``solver="auto"`` tries Clarabel if the
    problem is small and well conditioned. That answer is kept if it converged with a tight gap, or if it used up
    ``maxiter``. In every other case the banded solver is used.
    """
    if options.solver == "auto":
        sites = region.levels.size + (len(previous.cuts) / 4 if previous else 0)
        if sites <= _MOST_CLARABEL_SITES and objective.rounding_error < 1e-7 and options.method != "lrsqp":
            solution = solve(objective, region, replace(options, solver="clarabel"), previous)
            is_tight = not solution.failure and gap_is_within(solution.certificate, 1e-7 + 100 * options.tol)
            if is_tight or is_out_of_rounds(solution.failure):
                return solution
        options = replace(options, solver="banded")
    relaxation = Relaxation(objective, region, options)
    if options.method == "cutting-plane":
        return cutting_plane(relaxation, previous)
    if options.method == "lrsqp":
        return lrsqp(relaxation, previous.coef if previous else region.anchor)
    return sufficient(relaxation) if options.method == "sufficient" else unconstrained(relaxation)
