"""What must be true of a curve, and the search for its mode if it must have only one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from .._estimation.constraints import curve_region, likeliest_mode
from .._estimation.estimate import Estimate
from .._estimation.least_squares import Points
from .._estimation.noise import robust_variance, squared_differences
from .._optimization.outcome import Options, Solution
from .._optimization.region import Region
from .._splines import bernstein
from .._splines.arrays import EPS, Floats
from .._splines.minima import candidates
from .._splines.space import SplineSpace

Solve = Callable[[Region, Options], Solution]

_FIRST_STRIDE = 64  # the search for the mode starts with steps of the pieces over this
_UNDONE, _CHANCE = 0.5, 1e-5


@dataclass(frozen=True)
class Constraints:
    shapes: tuple[str, ...] = ()
    upper: float | None = None

    def solve(self, solve: Solve, space: SplineSpace, options: Options, level: Floats | None = None) -> Solution:
        """``level`` is as in `curve_region`."""
        if "unimodal" not in self.shapes:
            return solve(curve_region(space, self.shapes, self.upper, level), options)
        shapeless = solve(curve_region(space, (), self.upper, level), options)
        if options.method == "unconstrained" or _is_unimodal(space, shapeless.coef):
            return shapeless

        # Unimodal curves are not a convex set, but those with a given mode are.
        def region(mode: int) -> Region:
            if 0 < mode < space.pieces:
                return curve_region(space, (), self.upper, level, mode=mode)
            return curve_region(space, ("increasing" if mode else "decreasing",), self.upper, level)

        @cache
        def cost(mode: int) -> float:
            return solve(region(mode), Options(tol=1e-6)).certificate.cost

        mode, stride = likeliest_mode(np.maximum(shapeless.coef, 0), space), max(space.pieces // _FIRST_STRIDE, 1)
        while stride:
            best = min(mode, max(mode - stride, 0), min(mode + stride, space.pieces), key=cost)
            mode, stride = best, stride if best != mode else stride // 2
        return solve(region(mode), options)


def _is_unimodal(space: SplineSpace, coef: Floats) -> bool:
    pieces = space.to_bernstein(coef)
    values = bernstein.evaluate(pieces, np.sort(candidates(pieces), axis=0)).T.ravel()
    envelope = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
    return bool(np.max(envelope - values) <= 64 * EPS * values.max())


def contradicted(estimate: Estimate, x: Floats, y: Floats, weights: Floats, constraints: Constraints) -> str:
    """``"shape"`` or ``"upper"``, if it undoes most of what a free fit explains, and far more than noise could."""
    if not constraints.shapes and constraints.upper is None:
        return ""
    free = np.maximum(estimate.space.evaluate(estimate.pilot_coef, x), 0)
    fits = free, np.minimum(free, constraints.upper or np.inf), estimate.space.evaluate(estimate.solution.coef, x)
    loose, capped, held, flat = (
        float(weights @ (y - fit) ** 2) for fit in (*fits, max(np.average(y, weights=weights), 0))
    )
    if held - loose <= _UNDONE * (flat - loose) + EPS * float(weights @ y**2):
        return ""
    edf = estimate.posterior.edf
    cells = Points.pooled(x, y, weights)
    between_neighbours = (
        0.0 if cells.shows_noise else robust_variance(squared_differences(cells.y, 1 / cells.weights, 1))
    )
    variance = max(loose / max(len(y) - edf, 1), between_neighbours)
    if held - loose <= variance * special.chdtri(max(edf, 1), _CHANCE):
        return ""
    return "upper" if not constraints.shapes or capped - loose > _UNDONE * (held - loose) else "shape"
