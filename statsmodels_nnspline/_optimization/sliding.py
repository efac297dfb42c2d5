"""Newton's method on the contact points, with one cut for each that slides along x instead of being replaced.

Cuts that stay in place approach a contact point (see `cuts`) at a linear rate. Wherever the spline touches zero at
isolated points, a sliding cut converges quadratically, and each round takes one banded solve. A round moves each cut to
the nearby minimum of the spline, and then takes a Newton step on the augmented Lagrangian

    cost(c) + sum over the cuts of (-z * slack + cut_weight * slack^2 / 2 + slope_weight * slope^2 / 2),

where ``z`` is the cut's multiplier, and ``slack`` and ``slope`` are the spline's value and slope at the cut.

Sliding proves nothing by itself. Every round is certified, and the loop returns to ordinary cuts as soon as sliding
stops making progress. A *position* here is ``piece + tau``, so distances are measured in pieces.
"""

from __future__ import annotations

import numpy as np

from .._splines.arrays import TINY, Floats
from .._splines.banded import Factor, Rows, add_bands
from .cuts import Cuts
from .objective import Bordered
from .region import Violations
from .relaxation import Iterate, Relaxation

_LONGEST_SLIDE = 0.1  # A cut's Newton step is at most this long, in pieces.
_SAME_DIP = 0.08  # A cut within this distance of a negative minimum, in pieces, is moved to that minimum.
_SAME_POINT = 0.02  # Cuts within this distance of each other, in pieces, are merged.

_CUT_WEIGHT = 1e6  # The weight on a cut's squared slack is this many times its `Quadratic.stiffness`.
_REQUIRED_RATIO = 0.85  # Each round after the first must reduce the digits still to be gained to this share.
_HANDOVER = 1e-3  # Below this violation a CVXPY solver takes over, so that the answer is that solver's own.


class Slider:
    """The sliding rounds of one solve. They need a well-conditioned Hessian, and no inequality but nonnegativity."""

    def __init__(self, problem: Relaxation, is_wanted: bool) -> None:
        self._problem = problem
        self._region = problem.region
        self._digits_left: list[float] = []  # For each round, this holds 1 plus the sum of log(violation / tol).
        self.is_sliding = is_wanted and len(self._region.inequalities) == 1 and not problem.objective.is_ill_conditioned

    def continues(self, found: Violations, tol: float) -> bool:
        """Decide whether the next round slides. Once sliding has stopped, it never starts again."""
        digits = self._digits_left
        digits.append(float(np.log(found.depth / tol).sum()) + 1)
        is_slow = len(digits) > 2 and digits[-1] > _REQUIRED_RATIO * digits[-2]
        hands_over = found.worst < _HANDOVER and not self._problem.options.is_banded
        if is_slow or hands_over or found.has_long_runs:
            self.is_sliding = False
        return self.is_sliding

    def moved(self, cuts: Cuts, coef: Floats, found: Violations) -> Cuts:
        """Move each active cut by a Newton step towards its minimum, and give each new dip a cut.

        Cuts that nearly coincide are merged at their mean position, weighted by their multipliers, which are summed.
        """
        end = self._region.space.pieces
        is_active = cuts.multipliers > 0
        slope, curvature = self._slope_and_curvature(coef, cuts)
        position = np.clip(cuts.site + cuts.tau - slope / curvature, 0, end)[is_active]
        dips = found.site + found.tau
        # A minimum at an interior knot is ignored, unless fewer than three pieces are violated.
        dips = dips[((found.tau > 0) & (found.tau < 1)) | (dips == 0) | (dips == end) | (len(dips) < 3)]
        if len(position):
            nearest = np.searchsorted((position[1:] + position[:-1]) / 2, dips)
            known = np.abs(position[nearest] - dips) < _SAME_DIP
            position[nearest[known]] = dips[known]
            dips = dips[~known]
        # A new cut's multiplier is tiny rather than 0, so that the weighted mean of the positions is defined.
        z = np.append(cuts.multipliers[is_active], np.full(len(dips), 1e-100))
        return self._merged(np.append(position, dips), z)

    def newton_step(self, cuts: Cuts, latest: Iterate) -> tuple[Floats, Cuts] | None:
        """Return the next coefficients, and the cuts with their new multipliers; or None if rounding ends sliding."""
        region = self._region
        objective = self._problem.objective
        z = cuts.multipliers
        cut_weight = _CUT_WEIGHT * objective.stiffness(cuts.rows, region.anchor, region.space.pieces)
        slope, curvature = self._slope_and_curvature(latest.coef, cuts)
        # The minimum lies slope / curvature away from the cut, and is lower by slope^2 / (2 curvature). The Lagrangian
        # therefore gains z / curvature as a weight on the squared slope, except at the two ends.
        is_inside = (cuts.site + cuts.tau > 0) & (cuts.site + cuts.tau < region.space.pieces)
        slope_weight = np.where(is_inside, np.minimum(z / curvature, cut_weight), 0)
        slope_rows = region.space.rows_at(cuts.site, cuts.tau, 1).scale_rows(
            region.space.widths[cuts.site] / region.levels[0, cuts.site]
        )
        extra_rows = Rows.stack(
            [cuts.rows.scale_rows(np.sqrt(cut_weight)), slope_rows.scale_rows(np.sqrt(slope_weight))]
        )
        factor = Factor.cholesky(add_bands(objective.hessian, extra_rows.gram()), overwrite=True)
        if factor is None:
            self.is_sliding = False
            return None
        extra_targets = np.append(
            (z - cut_weight * cuts.slack(latest.coef)) / np.sqrt(cut_weight), -np.sqrt(slope_weight) * slope
        )
        right = extra_rows.combine(extra_targets) - latest.certificate.gradient
        coef = latest.coef + Bordered(factor, region.equalities).step(right, region.shortfall(latest.coef))[0]
        self._problem.last_solver = "banded"
        # The multipliers are updated as in the method of multipliers.
        return coef, cuts.with_multipliers(np.maximum(z - cut_weight * cuts.slack(coef), 0))

    def _merged(self, position: Floats, z: Floats) -> Cuts:
        """Return sorted cuts at these positions and with the multipliers ``z``, merging any that nearly coincide."""
        end = self._region.space.pieces
        order = np.argsort(position)
        group = np.cumsum(np.diff(position[order], prepend=-1) > _SAME_POINT) - 1
        total = np.bincount(group, z[order])
        position = np.minimum(np.bincount(group, (z * position)[order]) / total, end)
        piece = np.minimum(position.astype(int), end - 1)
        return Cuts.at(self._region, piece, position - piece, total)

    def _slope_and_curvature(self, coef: Floats, cuts: Cuts) -> tuple[Floats, Floats]:
        """Return both in ``tau`` at each cut, with the curvature raised to keep a step within `_LONGEST_SLIDE`."""
        slope, curvature = self._region.slope_and_curvature(coef, cuts.site, cuts.tau)
        return slope, np.maximum(curvature, np.abs(slope) / _LONGEST_SLIDE) + np.sqrt(TINY)
