"""The cutting-plane loop of Arai and Kitahara, section 4.2. The numerals in the comments are their steps.

`progress` holds the rules for stopping, and `strategy` the choice of cuts. Their published rule is one of the choices.
"""

from __future__ import annotations

from .cuts import Cuts, SolverFailure
from .outcome import Solution
from .progress import Progress
from .relaxation import Relaxation
from .strategy import CutStrategy


def cutting_plane(relaxation: Relaxation, previous: Solution | None = None) -> Solution:
    """Solve the semi-infinite program. The cuts of a ``previous`` solution in the same region are tried first."""
    progress = Progress(relaxation)
    strategy = CutStrategy(relaxation, progress, previous)

    cuts = Cuts.none(relaxation.region)  # (i) The first round has no cuts.
    while True:
        try:
            coef, cuts = strategy.solve_under(cuts)  # (ii) The cuts stand in for the inequalities in a QP.
        except SolverFailure as failure:
            return relaxation.finish(progress.best, str(failure))
        violations = relaxation.violations(coef)  # (iii) Each piece is searched for its lowest point.
        progress.record(coef, cuts, violations)
        if solution := progress.final_solution():  # (iv) The loop ends if those points are within the tolerance,
            return solution
        cuts = strategy.next_cuts(violations)  # and otherwise cuts them off.
