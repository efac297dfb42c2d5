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

from .._splines import bernstein
from .._splines.arrays import TINY, Floats, Ints
from .._splines.banded import Factor, Rows, add_bands
from .cuts import Cuts
from .objective import Bordered, Quadratic
from .region import Region, Violations
from .relaxation import Iterate

_LONGEST_SLIDE = 0.1  # A cut's Newton step is at most this long, in pieces.
_SAME_DIP = 0.08  # A cut within this distance of a negative minimum, in pieces, is moved to that minimum.
_SAME_POINT = 0.02  # Cuts within this distance of each other, in pieces, are merged.

_CUT_WEIGHT = 1e6  # The weight on a cut's squared slack is this many times its `Quadratic.stiffness`.
_REQUIRED_RATIO = 0.85  # From the second round on, each must reduce `Slider.log_excess` to this share or less.
_HANDOVER = 1e-3  # Below this violation a CVXPY solver takes over, so that the answer is that solver's own.


class Slider:
    """The sliding rounds of one solve.

    Sliding is used only if nonnegativity is the sole inequality and the Hessian is well conditioned. Unless
    ``may_finish`` is true, it leaves the last rounds to the QP solver.
    """

    def __init__(self, objective: Quadratic, region: Region, may_finish: bool) -> None:
        self.handover = 0.0 if may_finish else _HANDOVER
        self.objective, self.region = objective, region
        # For each round, 1 plus the sum of log(violation / tol), which measures the digits still to be gained.
        self.log_excess: list[float] = []
        self.stopped = len(region.inequalities) > 1 or objective.is_ill_conditioned

    def step(self, latest: Iterate, found: Violations, tol: float) -> tuple[Floats, Cuts] | None:
        """Return the next coefficients and cuts. Once sliding has stopped making progress, always return None."""
        self.log_excess.append(float(np.log(found.depth / tol).sum()) + 1)
        self.stopped |= len(self.log_excess) > 2 and self.log_excess[-1] > _REQUIRED_RATIO * self.log_excess[-2]
        self.stopped |= found.worst < self.handover or found.has_long_runs
        if self.stopped:
            return None
        region, objective, coef = self.region, self.objective, latest.coef
        slopes = bernstein.derivative(region.space.to_bernstein(coef)) / region.levels[0]
        position, z = self._contacts(latest.cuts, slopes, found)
        piece, tau = self._split(position)
        cuts = Cuts(piece, tau, *region.cut_rows(piece, tau), z)

        cut_weight = _CUT_WEIGHT * objective.stiffness(cuts.rows, region.anchor, region.space.pieces)
        slope, curvature = _local_shape(slopes, piece, tau)
        # The minimum lies slope / curvature away from the cut, and is lower by slope^2 / (2 curvature). The Lagrangian
        # therefore gains z / curvature as a weight on the squared slope, except at the two ends.
        slope_weight = np.minimum(z / curvature, cut_weight) * ((position > 0) & (position < region.space.pieces))
        slope_rows = region.space.rows_at(piece, tau, 1).scale_rows(
            region.space.widths[piece] / region.levels[0, piece]
        )
        extra_rows = Rows.stack(
            [cuts.rows.scale_rows(np.sqrt(cut_weight)), slope_rows.scale_rows(np.sqrt(slope_weight))]
        )
        factor = Factor.cholesky(add_bands(objective.hessian, extra_rows.gram()), overwrite=True)
        if factor is None:
            self.stopped = True
            return None
        extra_targets = np.append(
            (z - cut_weight * cuts.slack(coef)) / np.sqrt(cut_weight), -np.sqrt(slope_weight) * slope
        )
        right = extra_rows.combine(extra_targets) - latest.certificate.gradient
        coef = coef + Bordered(factor, region.equalities).step(right, region.shortfall(coef))[0]
        # Update the multipliers as in the method of multipliers.
        return coef, cuts.with_multipliers(np.maximum(z - cut_weight * cuts.slack(coef), 0))

    def _contacts(self, cuts: Cuts, slopes: Floats, found: Violations) -> tuple[Floats, Floats]:
        """Return the sorted positions of the next cuts, and their multipliers.

        Each active cut takes a Newton step towards its minimum, and each new dip gets a cut. Cuts that nearly coincide
        are merged at their mean position, weighted by their multipliers, which are summed.
        """
        is_active, end = cuts.multipliers > 0, self.region.space.pieces
        piece, tau, z = cuts.site[is_active], cuts.tau[is_active], cuts.multipliers[is_active]
        dips = found.site + found.tau
        # A minimum at an interior knot is ignored, unless fewer than three pieces are violated.
        dips = dips[((found.tau > 0) & (found.tau < 1)) | (dips == 0) | (dips == end) | (len(dips) < 3)]
        slope, curvature = _local_shape(slopes, piece, tau)
        position = np.clip(piece + tau - slope / curvature, 0, end)
        if len(position):
            nearest = np.searchsorted((position[1:] + position[:-1]) / 2, dips)
            known = np.abs(position[nearest] - dips) < _SAME_DIP
            position[nearest[known]] = dips[known]
            dips = dips[~known]
        # A new cut's multiplier is tiny rather than 0, so that the weighted mean below is defined.
        position, z = np.append(position, dips), np.append(z, np.full(len(dips), 1e-100))
        order = np.argsort(position)
        position, z = position[order], z[order]
        group = np.cumsum(np.diff(position, prepend=-1) > _SAME_POINT) - 1
        total = np.bincount(group, z)
        return np.minimum(np.bincount(group, z * position) / total, end), total

    def _split(self, position: Floats) -> tuple[Ints, Floats]:
        """Return the piece and ``tau`` of each position."""
        piece = np.minimum(position.astype(int), self.region.space.pieces - 1)
        return piece, position - piece


def _local_shape(slopes: Floats, piece: Ints, tau: Floats) -> tuple[Floats, Floats]:
    """Return the slope and curvature in ``tau``, with the curvature raised to keep steps within `_LONGEST_SLIDE`."""
    local = slopes[:, piece]
    slope, curvature = bernstein.evaluate(local, tau), bernstein.evaluate(bernstein.derivative(local), tau)
    return slope, np.maximum(curvature, np.abs(slope) / _LONGEST_SLIDE) + np.sqrt(TINY)
