"""A curve's shapes and ceiling: the solve under them, and the test of whether the data flatly contradict them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from .._estimation.constraints import curve_region, likeliest_mode
from .._estimation.estimate import Estimate
from .._estimation.noise import robust_variance, squared_differences
from .._optimization.outcome import Options, Solution
from .._optimization.region import Region
from .._splines import bernstein
from .._splines.arrays import EPS, Floats
from .._splines.minima import critical_points
from .._splines.space import SplineSpace
from .rows import CurveRows

Solve = Callable[[Region, Options], Solution]

_FIRST_STRIDE_DIVISOR = 64  # The search for the mode starts with a stride of the number of pieces divided by this.
# The data contradict a constraint if it loses more than this share of the sum of squares that the pilot explains, and
# if that loss is significant at the level below.
_LOST_SHARE = 0.5
_CONTRADICTION_LEVEL = 1e-5


@dataclass(frozen=True)
class Constraints:
    """The constraints beyond nonnegativity. The ceiling ``upper`` is in the units of the spline's coefficients."""

    shapes: tuple[str, ...] = ()
    upper: float | None = None

    def solve(self, solve: Solve, space: SplineSpace, options: Options, level: Floats | None = None) -> Solution:
        """Call ``solve`` on the feasible region, and search for the mode if the curve must be unimodal.

        ``level`` holds positive coefficients of about the curve's size, from which `curve_region` makes the anchor.
        """
        if "unimodal" not in self.shapes:
            return solve(curve_region(space, self.shapes, self.upper, level), options)
        shapeless = solve(curve_region(space, (), self.upper, level), options)
        if options.method == "unconstrained" or _is_unimodal(space, shapeless.coef):
            return shapeless

        # Unimodal curves are not a convex set, but those with a given mode are. The mode is the index of a breakpoint,
        # and a mode at either end means a monotone curve.
        def region(mode: int) -> Region:
            if 0 < mode < space.pieces:
                return curve_region(space, (), self.upper, level, mode=mode)
            return curve_region(space, ("increasing" if mode else "decreasing",), self.upper, level)

        @cache
        def cost(mode: int) -> float:
            return solve(region(mode), Options(tol=1e-6)).certificate.cost

        # A pattern search moves the mode by one stride if that lowers the cost, and otherwise halves the stride.
        mode = likeliest_mode(np.maximum(shapeless.coef, 0), space)
        stride = max(space.pieces // _FIRST_STRIDE_DIVISOR, 1)
        while stride:
            best = min(mode, max(mode - stride, 0), min(mode + stride, space.pieces), key=cost)
            stride = stride // 2 if best == mode else stride
            mode = best
        return solve(region(mode), options)


def _is_unimodal(space: SplineSpace, coef: Floats) -> bool:
    """Whether the spline has a single peak, up to rounding, judged by its values at all possible extrema."""
    pieces = space.to_bernstein(coef)
    values = bernstein.evaluate(pieces, np.sort(critical_points(pieces), axis=0)).T.ravel()
    # The envelope fills in every dip between two higher values, so it equals the values only if there is none.
    envelope = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
    return bool(np.max(envelope - values) <= 64 * EPS * values.max())


def contradicted(estimate: Estimate, rows: CurveRows, constraints: Constraints) -> str:
    """Return ``"shape"`` or ``"upper"`` if the data flatly contradict that argument, and otherwise ``""``.

    The reference is the pilot, or the fit without constraints, clipped at zero. The constraints must lose most of the
    sum of squares that this reference explains, and by a chi-square test far more than noise could account for.
    """
    y = rows.y / rows.unit
    weights = rows.weights / rows.weights.max()
    free = np.maximum(estimate.space.evaluate(estimate.pilot_coef, rows.x), 0)
    fits = free, np.minimum(free, constraints.upper or np.inf), estimate.space.evaluate(estimate.solution.coef, rows.x)
    ssr_free, ssr_capped, ssr_fit, ssr_constant = (
        float(weights @ (y - fit) ** 2) for fit in (*fits, max(np.average(y, weights=weights), 0))
    )
    if ssr_fit - ssr_free <= _LOST_SHARE * (ssr_constant - ssr_free) + EPS * float(weights @ y**2):
        return ""
    edf = estimate.posterior.edf
    cells = rows.points
    between_neighbours = (
        0.0 if cells.shows_noise else robust_variance(squared_differences(cells.y, 1 / cells.weights, 1))
    )
    variance = max(ssr_free / max(len(y) - edf, 1), between_neighbours)
    if ssr_fit - ssr_free <= variance * special.chdtri(max(edf, 1), _CONTRADICTION_LEVEL):
        return ""
    # The ceiling is to blame if there is no shape, or if clipping at the ceiling alone causes most of the loss.
    return "upper" if not constraints.shapes or ssr_capped - ssr_free > _LOST_SHARE * (ssr_fit - ssr_free) else "shape"
