"""The curve beyond its knots, where it goes on as a constant or as its tangent, and is held within its bounds.

The continued curve at x is ``s(end) + (x - end) * s'(end)``, without the second term if it is constant. That is linear
in the spline's coefficients, and so are its areas, which gives their standard errors. Those errors take no credit for
the bounds: a line that is held at zero may only just have reached it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._splines.arrays import Floats
from .._splines.banded import Rows
from .._splines.space import SplineSpace
from . import inputs
from .piecewise import Piecewise
from .prediction import Functionals

# Each area needs a dense row of weights on the coefficients. A batch of such rows holds about this many entries.
_BATCH_ENTRIES = 2_000_000


def read_extrapolate(extrapolate: Any) -> str | None:
    """Validate the argument ``extrapolate``, and return ``"constant"``, ``"linear"`` or None."""
    if extrapolate is None or extrapolate is False:
        return None
    return inputs.one_of(extrapolate, "extrapolate", ("constant", "linear"))


def continued_rows(space: SplineSpace, curve: Piecewise, x: Floats, der: int, extrapolate: str | None) -> Rows:
    """Return the functionals that give the continued curve at ``x``, or a derivative with respect to x on [0, 1]."""
    piece, tau = curve.locate(x)
    rows = space.rows_at(piece, tau, der)
    beyond = curve.axis.to_unit(x)
    if extrapolate is None:
        return rows
    beyond = (beyond - beyond.clip(0, 1))[:, None]
    is_linear = extrapolate == "linear"
    if der == 0:
        values = rows.values + beyond * space.rows_at(piece, tau, 1).values if is_linear else rows.values
    else:
        values = rows.values * ((beyond == 0) | (is_linear and der == 1))
    return Rows(rows.start, values, rows.size)


def continued_areas(
    spline: Functionals, edges: Floats, extrapolate: str, limits: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Return the continued curve's areas between consecutive finite ``edges``, and their standard errors."""
    space = spline.space
    place = spline.axis.to_unit(edges)
    ends = np.array([0.0, 1.0])
    unit = spline.unit * spline.axis.length
    value_rows, slope_rows = (space.design(ends, der).matrix.toarray() for der in (0, 1))
    if extrapolate == "constant":
        slope_rows = np.zeros_like(slope_rows)
    # Each edge has a signed distance beyond the left end, and one beyond the right end.
    beyond = np.column_stack([np.minimum(place, 0), np.maximum(place - 1, 0)])
    bounds = limits[0] / spline.unit, limits[1] / spline.unit
    areas, errors = np.full((2, len(edges) - 1), np.nan)
    for part in np.array_split(np.arange(len(areas)), len(areas) * space.size // _BATCH_ENTRIES + 1):
        start, stop = beyond[part], beyond[part + 1]
        within = space.antiderivatives(place[part + 1].clip(0, 1)) - space.antiderivatives(place[part].clip(0, 1))
        outside = _areas_of_held_lines(value_rows @ spline.coef, slope_rows @ spline.coef, start, stop, bounds)
        areas[part] = within @ spline.coef + outside.sum(axis=1)
        if spline.covariance:
            rows = within + (stop - start) @ value_rows + (stop**2 - start**2) / 2 @ slope_rows
            errors[part] = spline.covariance.errors(rows)
    return areas * unit, errors * unit


def _areas_of_held_lines(
    value: Floats, slope: Floats, start: Floats, stop: Floats, bounds: tuple[float, float]
) -> Floats:
    """Integrate ``clip(value + slope * t, *bounds)`` from ``start`` to ``stop``.

    The integrand is linear between the points where the line meets a bound, so the trapezoidal rule on those is exact.
    """
    with np.errstate(all="ignore"):
        meetings = [np.clip(np.nan_to_num((bound - value) / slope), start, stop) for bound in bounds]
    t = np.sort([start, *meetings, stop], axis=0)
    heights = np.clip(value + slope * t, *bounds)
    return np.sum(np.diff(t, axis=0) * (heights[1:] + heights[:-1]) / 2, axis=0)
