"""The one way into this layer: an objective and a region in, a certified solution out."""

from __future__ import annotations

from dataclasses import replace

from .baselines import lrsqp, sufficient, unconstrained
from .certificate import gap_is_within
from .cutting_plane import cutting_plane
from .objective import Quadratic
from .outcome import Options, Solution
from .region import Region
from .relaxation import Relaxation

METHODS = ("cutting-plane", "sufficient", "lrsqp", "unconstrained")
_INTERACTIVE_SITES = 250


def solve(objective: Quadratic, region: Region, options: Options, previous: Solution | None = None) -> Solution:
    """``solver="auto"`` is Clarabel if the problem is small and well conditioned and its gap tight, else banded."""
    if options.solver == "auto":
        sites = region.levels.size + (len(previous.cuts) / 4 if previous else 0)
        if sites <= _INTERACTIVE_SITES and objective.rounding_error < 1e-7 and options.method != "lrsqp":
            solution = solve(objective, region, replace(options, solver="clarabel"), previous)
            cut_short = len(solution.rounds) == options.maxiter
            if cut_short or (not solution.failure and gap_is_within(solution.certificate, 1e-7 + 100 * options.tol)):
                return solution
        options = replace(options, solver="banded")
    problem = Relaxation(objective, region, options)
    if options.method == "cutting-plane":
        return cutting_plane(problem, previous)
    if options.method == "lrsqp":
        return lrsqp(problem, previous.coef if previous else region.anchor)
    return sufficient(problem) if options.method == "sufficient" else unconstrained(problem)
