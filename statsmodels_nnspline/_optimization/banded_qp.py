"""The banded QP solver: a primal-dual interior-point method that starts from the previous round."""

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

_MAX_ITERATIONS, _SLOW = 60, 25
_TO_BOUNDARY = 0.99
_HEAVIEST_WEIGHT = 1e12  # over the stiffness: a heavier cut would round the Hessian away

_ROUGH_GAIN = 0.01  # a rough solve shrinks the gap about as much as the next fan of cuts shrinks the violation
_WINDOW_DECAY = 1e-4  # of a force's effect, at the edge of a window: less makes windows wide, more costs rounds
_NEGLIGIBLE_DEPTH = 1e-11
_ABOVE_TARGET = 3  # the start's gap over the wanted one, at least, so that some step is taken
_ROOM = 4.0  # typical slacks that every cut starts with: fewer jam the first steps, more waste the last
_LONGEST_PUSH = 1e3  # over the slack of a cut whose slack and multiplier are in balance


@dataclass(frozen=True)
class BandedProgram:
    """Minimise ``d' H d / 2 + gradient . d`` with ``rows @ d + slack >= 0`` and ``equalities @ d = shortfall``."""

    hessian: Floats
    gradient: Floats
    rows: Rows
    slack: Floats
    equalities: Floats
    shortfall: Floats
    stiffness: Floats  # of each cut, as in `Quadratic.stiffness`
    factor: Factor
    needs_qr: bool

    def residual(self, z: Floats) -> Floats:
        return self.gradient - self.rows.combine(z)

    def decrement(self, z: Floats) -> float:
        """What the multipliers' failure to balance the gradient adds to the duality gap."""
        residual = self.residual(z)
        step, multipliers = Bordered(self.factor, self.equalities).step(-residual, self.shortfall)
        return abs(float(step @ (multipliers @ self.equalities - residual))) / 2

    def weighted_factor(self, band: Floats, weights: Floats, by_qr: bool) -> Factor:
        """The factor of ``band``, which is the Hessian plus the cuts under these weights."""
        factor = None if by_qr else Factor.cholesky(band, overwrite=True)
        return factor or self.factor.with_rows(self.rows.scale_rows(np.sqrt(weights)))


def interior_point(
    program: BandedProgram, s: Floats, z: Floats, gap: float, infeasibility: float
) -> tuple[Floats, Floats]:
    """Mehrotra's predictor-corrector from positive slacks ``s`` and multipliers ``z``; the step and multipliers.

    Stops at a duality gap of ``gap`` with no cut broken by more than ``infeasibility``.
    """
    rows, slack = program.rows, program.slack
    weights_to_band = rows.outer_products(program.hessian.shape[1])
    gradient, shortfall = program.gradient, program.shortfall
    total, unsolved = np.zeros(rows.size), program.decrement(z)
    softness, by_qr = 1 / (_HEAVIEST_WEIGHT * program.stiffness), program.needs_qr
    broken, held = np.inf, np.zeros(len(shortfall))  # the latter are the multipliers of the equalities
    for iteration in range(_MAX_ITERATIONS):
        if iteration == _SLOW:  # bending a long stretch by its curvature takes weights beyond the cap
            softness, by_qr = softness / 1e8, True
        products = s * z
        current = products.sum()
        if current + 3 * unsolved <= gap:
            was_broken, broken = broken, -slack.min()
            if broken <= infeasibility:
                break
            if broken > was_broken / 2 and broken < (softness * z).max():  # the cap on weights holds it back
                softness, by_qr = softness / 1e3, True
        inverse = 1 / (s + softness * z)
        weights = z * inverse
        band = (weights_to_band @ weights).reshape(program.hessian.shape)
        band += program.hessian
        system = Bordered(program.weighted_factor(band, weights, by_qr), program.equalities)

        pull = -weights * slack
        moved = rows @ system.step(rows.combine(pull + z) - gradient, shortfall)[0]
        z_rate = (pull - weights * moved) / z  # changes relative to z and s, whose sum is known
        s_rate = -1 - z_rate
        length = _step_length(z_rate, s_rate, 1.0)
        second_order = products * z_rate * s_rate
        predicted = (1 - length) * current + length**2 * second_order.sum()

        aim = max(current * (predicted / current) ** 3, 0.3 * min(gap, current)) / len(z) - second_order
        pull += aim * inverse
        step, multipliers = system.step(rows.combine(pull + z) - gradient, shortfall)
        moved = rows @ step
        z_rate = (pull - weights * moved) / z
        s_rate = aim / products - 1 - z_rate
        length = _step_length(z_rate, s_rate, _TO_BOUNDARY)
        if not np.isfinite(length * step.sum()):
            break

        total += length * step
        slack = slack + length * moved
        s, z = s * (1 + length * s_rate), z * (1 + length * z_rate)
        # Taken afresh, since heavy weights round the multipliers, and an updated residual would hide that.
        held += length * multipliers
        gradient = program.gradient + program.factor.times(total) - held @ program.equalities
        shortfall, unsolved = (1 - length) * shortfall, (1 - length) ** 2 * unsolved
    return total, z


def _step_length(z_rate: Floats, s_rate: Floats, share: float) -> float:
    return share / max(share, -float(z_rate.min()), -float(s_rate.min()))


class BandedSolver:
    caution = 10.0
    widest_fan = 12

    def __init__(self, objective: Quadratic, region: Region, sunk: Mask, may_window: bool) -> None:
        self.objective, self.region, self.sunk, self.may_window = objective, region, sunk, may_window

    def solve(self, cuts: Cuts, start: Floats, gap: float, rough: bool) -> tuple[Floats, Floats]:
        objective, region = self.objective, self.region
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
        coef, z = start.copy(), cuts.multipliers.copy()
        free: Ints | slice = slice(None)
        chosen: Mask | slice = slice(None)
        if window := self._window(program, z, depth, gap):
            free, chosen = window
            program, gap = _restricted(program, z, free, chosen), gap * max(chosen.mean(), 0.1) / 2
        s, z[chosen] = _starting_point(program, z[chosen], depth[chosen], gap)
        if rough:
            gap = max(gap, _ROUGH_GAIN * float(s @ z[chosen]))
        step, z[chosen] = interior_point(program, s, z[chosen], gap, max(_ROUGH_GAIN * depth.max(), 1e-15))
        coef[free] += step
        return coef, z

    @cached_property
    def _reach(self) -> int:
        """Over how many coefficients the response to a point force dies away, probed at a few places."""
        size = self.region.space.size
        probes = (np.arange(5) * 2 + 1) * size // 10
        force = np.zeros(size)
        force[probes] = 1
        response = np.abs(self.objective.factor.solve(force))
        felt = np.flatnonzero(response > _WINDOW_DECAY * response[probes].min())
        return int(np.abs(felt[:, None] - probes).min(axis=1).max(initial=0)) + self.region.space.degree

    def _window(self, program: BandedProgram, z: Floats, depth: Floats, gap: float) -> tuple[Ints, Mask] | None:
        """The coefficients and cuts near the unsettled ones, if leaving out the rest saves most of the work.

        A window that is too narrow costs a round and no accuracy: the certificate is always taken over the whole.
        """
        rows = program.rows
        size, width = rows.size, rows.width
        if not self.may_window or len(program.equalities) or self.objective.is_stiff or size < 500:
            return None
        imbalance = program.residual(z)
        share = 3 * gap / len(z)
        unbalanced = np.flatnonzero(imbalance * program.factor.solve(imbalance) > share)
        unsettled = np.append(rows.start[(depth > _NEGLIGIBLE_DEPTH) | (z * program.slack > share)], unbalanced)
        if self.sunk.any():  # there a change travels along the whole stretch
            stride, stretch = self.region.space.stride, ndimage.label(self.sunk)[0]
            near = np.clip((unsettled[:, None] + [-self._reach, 0, self._reach]) // stride, 0, len(stretch) - 1)
            unsettled = np.append(unsettled, stride * np.flatnonzero(np.isin(stretch, stretch[near]) & self.sunk))
        opened = np.bincount(np.maximum(unsettled - self._reach, 0), minlength=size + 1)
        closed = np.bincount(np.minimum(unsettled + width + self._reach, size), minlength=size + 1)
        is_free = np.cumsum(opened - closed)[:size] > 0
        if not 0 < is_free.mean() < 0.6:
            return None
        counted = np.append(0, np.cumsum(is_free))
        chosen = counted[rows.start + width] - counted[rows.start] == width
        return (np.flatnonzero(is_free), chosen) if chosen.any() else None


def _restricted(program: BandedProgram, z: Floats, free: Ints, chosen: Mask) -> BandedProgram:
    """The program in the free coefficients alone; the other cuts keep pushing with their multipliers."""
    hessian = program.hessian[free]
    for offset in range(1, hessian.shape[1]):
        hessian[:-offset, offset] *= free[offset:] - free[:-offset] == offset
        hessian[-offset:, offset] = 0
    factor = Factor.cholesky(hessian)
    assert factor is not None  # a principal part of a matrix that is far from singular
    rows = Rows(np.searchsorted(free, program.rows.start[chosen]), program.rows.values[chosen], len(free))
    return replace(
        program,
        hessian=hessian,
        gradient=program.residual(z * ~chosen)[free],
        rows=rows,
        slack=program.slack[chosen],
        equalities=program.equalities[:, free],
        stiffness=program.stiffness[chosen],
        factor=factor,
    )


def _starting_point(program: BandedProgram, z: Floats, depth: Floats, least_gap: float) -> tuple[Floats, Floats]:
    """Slacks ``s`` and multipliers ``z`` for the interior-point method, from the last round's.

    That method wants every product ``s z`` near one value. Too small a value jams it against the boundary, and too
    large a one throws the last round away, so each cut gets an equal share of the gap that is still to be closed.
    """
    root = np.sqrt(program.stiffness)  # a slack times this, and a multiplier over it, are comparable between cuts
    if z.any():  # each cut has still to move by its site's deepest violation, against its multiplier
        gap = z @ (np.abs(program.slack) + depth) + program.decrement(z)
    else:  # guess the force that mends each cut on its own, plus the average one, so that none is zero
        z = program.stiffness * np.maximum(-program.slack, 0) + root * np.mean(root * depth)
        gap, depth = z @ np.abs(program.slack), np.zeros_like(depth)
    share = max(gap, _ABOVE_TARGET * least_gap) / len(z)
    # The slack at which a typical multiplier has that share; capped, for when all multipliers are near zero.
    typical_slack = min(share / (np.mean(z / root) + np.sqrt(TINY)), _LONGEST_PUSH * np.sqrt(share))
    s = np.maximum(program.slack, 0) + depth + _ROOM * typical_slack / root
    return s, np.maximum(z, share / s)
