"""A primal-dual interior-point method for banded quadratic programs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._splines.arrays import Floats
from .._splines.banded import Factor
from .._splines.rows import Rows
from .objective import Bordered

_MAX_ITERATIONS, _SLOW = 60, 25
_TO_BOUNDARY = 0.99
_HEAVIEST_WEIGHT = 1e12  # over the stiffness: a heavier cut would round the Hessian away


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
