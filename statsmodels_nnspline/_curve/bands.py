"""Pointwise limits made to respect a shape.

A rising curve that lies below a limit at one x lies below it at every smaller x too, and so on for each shape. So the
limits only ever tighten. Nothing of the kind holds for the lower limit of a convex curve, or the upper of a concave.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from .._splines.arrays import Floats


def shaped(x: Floats, mean: Floats, limits: Floats, shapes: tuple[str, ...]) -> tuple[Floats, Floats]:
    """The limits at increasing ``x``, about a ``mean`` that has the shapes."""
    lower, upper = limits.T
    if "unimodal" in shapes:
        top = int(mean.argmax())
        lower = np.minimum(_rising_above(lower), _rising_above(lower[::-1])[::-1])
        upper = np.append(_rising_below(upper[: top + 1])[:-1], np.minimum.accumulate(upper[top:]))
    if "increasing" in shapes:
        lower, upper = _rising_above(lower), _rising_below(upper)
    if "decreasing" in shapes:
        lower, upper = _rising_above(lower[::-1])[::-1], np.minimum.accumulate(upper)
    if "convex" in shapes:
        upper = _convex_below(x, upper)
    if "concave" in shapes:
        lower = -_convex_below(x, -lower)
    return lower, upper


def _rising_above(values: Floats) -> Floats:
    return np.maximum.accumulate(values)


def _rising_below(values: Floats) -> Floats:
    return np.minimum.accumulate(values[::-1])[::-1]


def _convex_below(x: Floats, values: Floats) -> Floats:
    """The greatest convex minorant: its corners bound the blocks of the isotonic fit to the slopes."""
    corners = optimize.isotonic_regression(np.diff(values) / np.diff(x), weights=np.diff(x)).blocks
    return np.interp(x, x[corners], values[corners])
