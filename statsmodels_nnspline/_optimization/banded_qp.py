"""The banded QP solver: a primal-dual interior-point method that starts from the previous round's answer.

With cuts ``G``, slack variables ``s`` and multipliers ``z``, each iteration factorises ``H + G' diag(weights) G``,
where the weights are about ``z / s``. That matrix is banded like the Hessian ``H``, so the work is linear in the number
of pieces. Cuts are put on a common scale by their stiffness, which `Quadratic.stiffness` defines.

Late rounds change the spline in only a few places. The solver then works on a *window*: the coefficients near those
places, with all the others held fixed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from .._splines.arrays import TINY, Floats, Ints, Mask
from .._splines.banded import Factor, Rows
from .cuts import Cuts
from .objective import Bordered, Quadratic
from .region import Region

_MAX_ITERATIONS = 60
_SLOW_ITERATIONS = 25  # After this many iterations, the cap on the weights is raised and QR is used.
_TO_BOUNDARY = 0.99  # A step goes at most this share of the way to where a slack or a multiplier reaches 0.
# The cap on a cut's weight, as a multiple of its stiffness. Next to a larger weight, the Hessian would be lost to
# rounding.
_MOST_WEIGHT = 1e12

# A rough solve reduces the gap to this share, which is about as much as the next fan of cuts reduces the violation. Any
# solve may leave its cuts violated by this share of their worst violation at the start.
_ROUGH_REDUCTION = 0.01
# A window extends to where the effect of changing one coefficient has decayed to this share. A smaller share makes
# windows wide, and a larger one costs extra rounds.
_WINDOW_DECAY = 1e-4
# A violation up to this size, in units of the site's level, does not put a cut in the window.
_NEGLIGIBLE_DEPTH = 1e-11
# The starting gap is at least this many times the wanted gap, so that some step is taken.
_LEAST_START_GAP = 3
# Every cut starts with this many typical slacks added to its own. With fewer, the first steps are blocked by the
# boundary, and with more, the last steps are wasted.
_START_SLACK = 4.0
# The cap on the typical slack, as a multiple of the slack of a cut whose scaled slack and multiplier are equal.
_MOST_TYPICAL_SLACK = 1e3


@dataclass(frozen=True)
class BandedProgram:
    """The QP for the step ``d`` from the current coefficients.

    minimise    d' H d / 2 + gradient @ d
    subject to  rows @ d + slack >= 0,  equalities @ d = shortfall
    """

    hessian: Floats  # The band of H.
    gradient: Floats
    rows: Rows
    slack: Floats
    equalities: Floats
    shortfall: Floats
    stiffness: Floats  # The stiffness of each cut, from `Quadratic.stiffness`.
    factor: Factor  # The Cholesky factor of H.
    needs_qr: bool  # Whether H is too ill conditioned for Cholesky factorisation.

    def residual(self, z: Floats) -> Floats:
        """Return the dual residual at ``d = 0``, which is ``gradient - rows' z``."""
        return self.gradient - self.rows.combine(z)

    def decrement(self, z: Floats) -> float:
        """Return the part of the duality gap that is due to the dual residual of the multipliers ``z``."""
        residual = self.residual(z)
        step, multipliers = Bordered(self.factor, self.equalities).step(-residual, self.shortfall)
        return abs(float(step @ (multipliers @ self.equalities - residual))) / 2

    def weighted_factor(self, band: Floats, weights: Floats, by_qr: bool) -> Factor:
        """Factorise ``band``, which holds ``H + rows' diag(weights) rows``. Use QR if asked, or if Cholesky fails."""
        factor = None if by_qr else Factor.cholesky(band, overwrite=True)
        return factor or self.factor.with_rows(self.rows.scale_rows(np.sqrt(weights)))


def interior_point(
    program: BandedProgram, s: Floats, z: Floats, gap: float, infeasibility: float
) -> tuple[Floats, Floats]:
    """Solve the program by Mehrotra's predictor-corrector method, and return the step and the cuts' multipliers.

    ``s`` and ``z`` are positive starting values of the slack variables and the multipliers. ``s`` need not equal the
    true slack, which may be negative. The method stops at a duality gap of ``gap``, once no cut is violated by more
    than ``infeasibility``. If it runs out of iterations, or a step is not finite, it returns the point reached.
    """
    rows = program.rows
    slack = program.slack
    weights_to_band = rows.outer_products(program.hessian.shape[1])
    gradient = program.gradient
    shortfall = program.shortfall
    total = np.zeros(rows.size)
    dual_error = program.decrement(z)
    # Dual regularisation caps each weight at 1 / regularisation.
    regularisation = 1 / (_MOST_WEIGHT * program.stiffness)
    by_qr = program.needs_qr
    violation = np.inf
    nu = np.zeros(len(shortfall))  # These are the multipliers of the equalities.
    for iteration in range(_MAX_ITERATIONS):
        # Cuts on the curvature of a long stretch of the spline can need weights beyond the cap.
        if iteration == _SLOW_ITERATIONS:
            regularisation /= 1e8
            by_qr = True
        products = s * z
        current = products.sum()
        if current + 3 * dual_error <= gap:
            last_violation = violation
            violation = -slack.min()
            if violation <= infeasibility:
                break
            # If the cap on the weights is what keeps the violation from falling, raise the cap.
            if violation > last_violation / 2 and violation < (regularisation * z).max():
                regularisation /= 1e3
                by_qr = True
        inverse = 1 / (s + regularisation * z)
        weights = z * inverse
        band = (weights_to_band @ weights).reshape(program.hessian.shape)
        band += program.hessian
        system = Bordered(program.weighted_factor(band, weights, by_qr), program.equalities)

        # The predictor step aims at s z = 0. In either step, z changes by z_shift - weights * slack_change. The rates
        # are the relative changes of z and s, whose sum is fixed by linearising s z.
        z_shift = -weights * slack
        slack_change = rows @ system.step(rows.combine(z_shift + z) - gradient, shortfall)[0]
        z_rate = (z_shift - weights * slack_change) / z
        s_rate = -1 - z_rate
        length = _step_length(z_rate, s_rate, 1.0)
        second_order = products * z_rate * s_rate
        predicted = (1 - length) * current + length**2 * second_order.sum()

        # The corrector step aims at Mehrotra's target for s z, less the predictor's second-order term. The target is
        # kept from falling far below the wanted gap.
        target = max(current * (predicted / current) ** 3, 0.3 * min(gap, current)) / len(z) - second_order
        z_shift += target * inverse
        step, multipliers = system.step(rows.combine(z_shift + z) - gradient, shortfall)
        slack_change = rows @ step
        z_rate = (z_shift - weights * slack_change) / z
        s_rate = target / products - 1 - z_rate
        length = _step_length(z_rate, s_rate, _TO_BOUNDARY)
        if not np.isfinite(length * step.sum()):
            break

        total += length * step
        slack = slack + length * slack_change
        s = s * (1 + length * s_rate)
        z = z * (1 + length * z_rate)
        nu += length * multipliers
        # The gradient is computed afresh, because large weights cause rounding errors in the multipliers, which an
        # updated residual would hide.
        gradient = program.gradient + program.factor.times(total) - nu @ program.equalities
        shortfall = (1 - length) * shortfall
        dual_error = (1 - length) ** 2 * dual_error
    return total, z


def _step_length(z_rate: Floats, s_rate: Floats, share: float) -> float:
    """Return the step length: ``share`` of the way to where a slack or a multiplier reaches 0, and at most 1."""
    return share / max(share, -float(z_rate.min()), -float(s_rate.min()))


@dataclass(eq=False)
class BandedSolver:
    """A `QPSolver` that runs `interior_point`, on a window if ``may_window`` allows it and that saves work."""

    objective: Quadratic
    region: Region
    is_clustered: Mask  # It marks the pieces of infeasible runs that were given clusters of cuts.
    may_window: bool

    kept_slack_ratio = 10.0
    most_fan_cuts = 12

    def solve(self, cuts: Cuts, start: Floats, gap: float, rough: bool) -> tuple[Floats, Floats]:
        objective = self.objective
        region = self.region
        program = BandedProgram(
            objective.hessian,
            objective.gradient(start),
            cuts.rows,
            cuts.slack(start),
            region.equalities,
            region.shortfall(start),
            objective.stiffness(cuts.rows, region.anchor, region.space.pieces),
            objective.factor,
            needs_qr=not objective.rounding_error < 1e-3,
        )
        depth = cuts.site_maximum(np.maximum(-program.slack, 0))
        coef = start.copy()
        z = cuts.multipliers.copy()
        free: Ints | slice = slice(None)
        chosen: Mask | slice = slice(None)
        if window := self._window(program, z, depth, gap):
            free, chosen = window
            program = _restricted(program, z, free, chosen)
            gap = gap * max(chosen.mean(), 0.1) / 2
        s, z[chosen] = _starting_point(program, z[chosen], depth[chosen], gap)
        if rough:
            gap = max(gap, _ROUGH_REDUCTION * float(s @ z[chosen]))
        step, z[chosen] = interior_point(program, s, z[chosen], gap, max(_ROUGH_REDUCTION * depth.max(), 1e-15))
        coef[free] += step
        return coef, z

    @cached_property
    def _reach(self) -> int:
        """The distance, in coefficients, over which a local change dies away.

        It is estimated from the decay of five columns of the inverse Hessian.
        """
        size = self.region.space.size
        probes = (np.arange(5) * 2 + 1) * size // 10
        impulses = np.zeros(size)
        impulses[probes] = 1
        response = np.abs(self.objective.factor.solve(impulses))
        affected = np.flatnonzero(response > _WINDOW_DECAY * response[probes].min())
        return int(np.abs(affected[:, None] - probes).min(axis=1).max(initial=0)) + self.region.space.degree

    def _window(self, program: BandedProgram, z: Floats, depth: Floats, gap: float) -> tuple[Ints, Mask] | None:
        """Return the indices of the window's coefficients and a mask of its cuts, or None to solve the whole QP.

        The window surrounds each cut at a violated site, and each cut or coefficient that contributes more than its
        share of the gap. It is used only if it saves much of the work. A window that is too narrow costs a round but no
        accuracy, because the certificate always covers the whole spline.
        """
        rows = program.rows
        size = rows.size
        if not self.may_window or len(program.equalities) or self.objective.is_ill_conditioned or size < 500:
            return None
        imbalance = program.residual(z)
        share = 3 * gap / len(z)
        unbalanced = np.flatnonzero(imbalance * program.factor.solve(imbalance) > share)
        unsettled = np.append(rows.start[(depth > _NEGLIGIBLE_DEPTH) | (z * program.slack > share)], unbalanced)
        # A change travels along the whole of an infeasible run, so include every run that is within reach.
        if self.is_clustered.any():
            stride = self.region.space.stride
            run = ndimage.label(self.is_clustered)[0]
            near = np.clip((unsettled[:, None] + [-self._reach, 0, self._reach]) // stride, 0, len(run) - 1)
            unsettled = np.append(unsettled, stride * np.flatnonzero(np.isin(run, run[near]) & self.is_clustered))
        # Take the union of the intervals that lie within reach of the unsettled coefficients.
        opened = np.bincount(np.maximum(unsettled - self._reach, 0), minlength=size + 1)
        closed = np.bincount(np.minimum(unsettled + rows.width + self._reach, size), minlength=size + 1)
        is_free = np.cumsum(opened - closed)[:size] > 0
        if not 0 < is_free.mean() < 0.6:
            return None
        # Choose the cuts whose coefficients are all free.
        counted = np.append(0, np.cumsum(is_free))
        chosen = counted[rows.start + rows.width] - counted[rows.start] == rows.width
        return (np.flatnonzero(is_free), chosen) if chosen.any() else None


def _restricted(program: BandedProgram, z: Floats, free: Ints, chosen: Mask) -> BandedProgram:
    """Return the program in the ``free`` coefficients and ``chosen`` cuts. Other cuts keep their multipliers ``z``."""
    hessian = program.hessian[free]
    # Clear the entries that would couple coefficients across a break in the window, or past its end.
    for offset in range(1, hessian.shape[1]):
        hessian[np.flatnonzero(free[offset:] - free[:-offset] != offset), offset] = 0
        hessian[-offset:, offset] = 0
    factor = Factor.cholesky(hessian)
    assert factor is not None  # A principal submatrix of a well-conditioned Hessian is positive definite.
    rows = Rows(np.searchsorted(free, program.rows.start[chosen]), program.rows.values[chosen], len(free))
    return replace(
        program,
        hessian=hessian,
        gradient=program.residual(np.where(chosen, 0, z))[free],
        rows=rows,
        slack=program.slack[chosen],
        equalities=program.equalities[:, free],
        stiffness=program.stiffness[chosen],
        factor=factor,
    )


def _starting_point(program: BandedProgram, z: Floats, depth: Floats, least_gap: float) -> tuple[Floats, Floats]:
    """Return slack variables ``s`` and multipliers ``z`` to start from, given the last round's multipliers.

    An interior-point method works best with every product ``s z`` near one value. If that value is too small, the
    boundary blocks the steps, and if it is too large, the last round's work is lost. Each cut therefore gets an equal
    share of the gap that is still to be closed. ``depth`` is the worst violation of a cut at each cut's site.
    """
    # The scaled slacks ``s * root`` and the scaled multipliers ``z / root`` are comparable between cuts.
    root = np.sqrt(program.stiffness)
    if z.any():
        # Each cut has still to move by its site's worst violation, which costs that distance times its multiplier.
        gap = z @ (np.abs(program.slack) + depth) + program.decrement(z)
    else:
        # Guess the multiplier that would satisfy each cut on its own, and add an average one so that none is zero.
        z = program.stiffness * np.maximum(-program.slack, 0) + root * np.mean(root * depth)
        gap = z @ np.abs(program.slack)
        depth = np.zeros_like(depth)
    share = max(gap, _LEAST_START_GAP * least_gap) / len(z)
    # The typical slack gives that share with the mean multiplier. It is capped in case all the multipliers are near 0.
    typical_slack = min(share / (np.mean(z / root) + np.sqrt(TINY)), _MOST_TYPICAL_SLACK * np.sqrt(share))
    s = np.maximum(program.slack, 0) + depth + _START_SLACK * typical_slack / root
    return s, np.maximum(z, share / s)
