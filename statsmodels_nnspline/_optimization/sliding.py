"""Newton's method on the contact points: one cut for each, which slides instead of being replaced.

Cuts that stay put close in on a contact point linearly. A sliding cut gets there quadratically, at one banded solve
a round, wherever the spline touches zero at isolated points. It proves nothing by itself: every round is certified,
and the loop goes back to fixed cuts as soon as sliding stops paying.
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

# Distances, in pieces.
_LONGEST_SLIDE = 0.1
_SAME_DIP = 0.08
_SAME_POINT = 0.02

_PIN = 1e6  # a cut is held by a spring this much stiffer than the spline
_REQUIRED_GAIN = 0.85
_HANDOVER = 1e-3  # the violation from which a CVXPY solver takes over, so that the answer is its own


class Slider:
    def __init__(self, objective: Quadratic, region: Region, may_finish: bool) -> None:
        self.handover = 0.0 if may_finish else _HANDOVER
        self.objective, self.region = objective, region
        self.backlog: list[float] = []
        self.stopped = len(region.inequalities) > 1 or objective.is_stiff

    def step(self, latest: Iterate, found: Violations, tol: float) -> tuple[Floats, Cuts] | None:
        """The next coefficients and cuts, or None from the first round on which sliding is no longer worth it."""
        self.backlog.append(float(np.log(found.depth / tol).sum()) + 1)  # the digits still to gain
        self.stopped |= len(self.backlog) > 2 and self.backlog[-1] > _REQUIRED_GAIN * self.backlog[-2]
        self.stopped |= found.worst < self.handover or found.has_sunk
        if self.stopped:
            return None
        region, objective, coef = self.region, self.objective, latest.coef
        slopes = bernstein.derivative(region.space.to_bernstein(coef)) / region.levels[0]
        position, z = self._contacts(latest.cuts, slopes, found)
        piece, tau = self._split(position)
        cuts = Cuts(piece, tau, *region.cut_rows(piece, tau), z)

        # As the slope at a contact changes, the contact moves by slope / curvature: that adds this to the Hessian.
        pin = _PIN * objective.stiffness(cuts.rows, region.anchor, region.space.pieces)
        slope, curvature = _local_shape(slopes, piece, tau)
        bend = np.minimum(z / curvature, pin) * ((position > 0) & (position < region.space.pieces))
        tilt = region.space.rows_at(piece, tau, 1).scale_rows(region.space.widths[piece] / region.levels[0, piece])
        springs = Rows.stack([cuts.rows.scale_rows(np.sqrt(pin)), tilt.scale_rows(np.sqrt(bend))])
        factor = Factor.cholesky(add_bands(objective.hessian, springs.gram()), overwrite=True)
        if factor is None:
            self.stopped = True
            return None
        pulls = np.append((z - pin * cuts.slack(coef)) / np.sqrt(pin), -np.sqrt(bend) * slope)
        force = springs.combine(pulls) - latest.certificate.gradient
        coef = coef + Bordered(factor, region.equalities).step(force, region.shortfall(coef))[0]
        return coef, cuts.with_multipliers(np.maximum(z - pin * cuts.slack(coef), 0))

    def _contacts(self, cuts: Cuts, slopes: Floats, found: Violations) -> tuple[Floats, Floats]:
        """Sorted positions and multipliers: the cuts that still push, slid downhill, and one in each new dip."""
        pushing, end = cuts.multipliers > 0, self.region.space.pieces
        piece, tau, z = cuts.site[pushing], cuts.tau[pushing], cuts.multipliers[pushing]
        dips = found.site + found.tau
        dips = dips[((found.tau > 0) & (found.tau < 1)) | (dips == 0) | (dips == end) | (len(dips) < 3)]
        slope, curvature = _local_shape(slopes, piece, tau)
        position = np.clip(piece + tau - slope / curvature, 0, end)
        if len(position):
            nearest = np.searchsorted((position[1:] + position[:-1]) / 2, dips)
            known = np.abs(position[nearest] - dips) < _SAME_DIP
            position[nearest[known]] = dips[known]
            dips = dips[~known]
        position, z = np.append(position, dips), np.append(z, np.full(len(dips), 1e-100))
        order = np.argsort(position)
        position, z = position[order], z[order]
        group = np.cumsum(np.diff(position, prepend=-1) > _SAME_POINT) - 1
        total = np.bincount(group, z)
        return np.minimum(np.bincount(group, z * position) / total, end), total

    def _split(self, position: Floats) -> tuple[Ints, Floats]:
        piece = np.minimum(position.astype(int), self.region.space.pieces - 1)
        return piece, position - piece


def _local_shape(slopes: Floats, piece: Ints, tau: Floats) -> tuple[Floats, Floats]:
    """The slope and the curvature, the latter raised where it would let a cut slide too far."""
    local = slopes[:, piece]
    slope, curvature = bernstein.evaluate(local, tau), bernstein.evaluate(bernstein.derivative(local), tau)
    return slope, np.maximum(curvature, np.abs(slope) / _LONGEST_SLIDE) + np.sqrt(TINY)
