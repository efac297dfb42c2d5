"""A curve on [0, 1] from points. The work is that of `fit_points`, which a spectrum under least squares shares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._estimation.estimate import Estimate, Request
from .._estimation.least_squares import Points, fit_points
from .._splines.arrays import Floats


def fit_curve(
    x: Floats, y: Floats, weights: Floats, request: Request, shapes: tuple[str, ...], upper: float | None
) -> Estimate:
    points = Points.pooled(x, y, weights)
    estimate = fit_points(points, request, shapes, upper)
    merged = len(np.unique(x)) - len(points.x) if points.replicates else 0
    notes = [f"{merged} values of x within 1e-9 of its range from another were taken as ties."] if merged else []
    return replace(estimate, notes=notes + estimate.notes)
