"""The choice of each round's cuts. It changes how fast the cutting-plane loop converges, but not its limit.

`CutStrategy.next_cuts` takes the first of these that applies. The patterns themselves are in `cuts` and `sliding`.

1. The second round reuses the cuts of a previous solution, if any of them were active.
2. With ``published_cuts``, each violated piece gets one more cut.
3. The cuts slide to the contact points, for as long as that makes quick progress.
4. If nothing is violated, the same cuts serve again, and only the QP is solved more accurately.
5. Long infeasible runs get clusters, if there are no cuts yet.
6. Each dip gets a fan, and the mesh is added if progress is slow.
"""

from __future__ import annotations

from .._splines.arrays import Floats
from .cuts import Cuts, add_clusters, add_deepest_points, add_fans, add_mesh
from .outcome import Solution
from .progress import Progress
from .region import Violations
from .relaxation import Relaxation
from .sliding import Slider

# Progress is slow if _SLOW_ROUNDS rounds reduce the violation by less than a factor of _SLOW_REDUCTION. A fan of cuts
# normally achieves about that factor in one round.
_SLOW_ROUNDS = 3
_SLOW_REDUCTION = 8


class CutStrategy:
    """The choice of cuts in one solve, and the way of solving the QP that suits each choice."""

    _start: Floats  # The next QP starts from these coefficients.
    _may_stop_early: bool  # The next QP need not be solved in full.

    def __init__(self, relaxation: Relaxation, progress: Progress, previous: Solution | None) -> None:
        self._relaxation = relaxation
        self._progress = progress
        self._previous = previous if previous and previous.cuts.multipliers.any() else None
        self._slider = Slider(relaxation, is_wanted=not (self._previous or relaxation.options.published_cuts))
        self._worst: list[float] = []  # It holds the worst violation of each round.

    def next_cuts(self, violations: Violations) -> Cuts:
        """Return the cuts for the next round, given the ``violations`` of the latest."""
        region = self._relaxation.region
        self._start, cuts, _ = self._progress.latest
        found = violations.deeper_than(self._progress.tolerance)
        self._worst.append(violations.worst)
        # While violations remain, more cuts will follow, so the next QP need not be solved in full.
        self._may_stop_early = bool(found.worst) and not self._relaxation.options.published_cuts

        if self._previous and len(self._worst) == 1:
            self._start = self._previous.coef
            return self._previous.cuts
        if self._relaxation.options.published_cuts:
            return add_deepest_points(region, cuts, found)
        if self._slider.continues(found, self._progress.tolerance):
            del self._worst[1:]  # Sliding can be slow for reasons of its own, which do not call for the mesh.
            return self._slider.moved(cuts, self._start, found)
        if not found.worst:  # The same QP has only to be solved more accurately.
            return cuts
        if not len(cuts) and found.has_long_runs:
            self._relaxation.is_clustered[found.site[found.is_in_run] % region.space.pieces] = True
            return add_clusters(region, cuts, self._start, found, self._relaxation.solver)
        # Fans also go on violations just within the tolerance, which would otherwise need a round of their own next.
        to_cut = violations.deeper_than(self._progress.tolerance / 4)
        cuts = add_fans(region, cuts, self._start, to_cut, self._relaxation.solver)
        return add_mesh(region, cuts, found) if self._needs_mesh() else cuts

    def solve_under(self, cuts: Cuts) -> tuple[Floats, Cuts]:
        """Solve the QP under these cuts. Return the coefficients, and the cuts with their new multipliers."""
        if not len(cuts):
            return self._relaxation.without_cuts(), cuts
        latest = self._progress.latest
        if self._slider.is_sliding and (stepped := self._slider.newton_step(cuts, latest)):
            return stepped
        return self._relaxation.solve(cuts, self._start, self._relaxation.tight_gap(latest), self._may_stop_early)

    def _needs_mesh(self) -> bool:
        """Whether the spline oscillates between its cuts, so that the violation is hardly falling."""
        worst = self._worst
        # An infeasible run converges slowly in any case, and already has cuts on every piece.
        if self._relaxation.is_clustered.any() or len(worst) <= _SLOW_ROUNDS + 1:
            return False
        return worst[-1] > worst[-1 - _SLOW_ROUNDS] / _SLOW_REDUCTION
