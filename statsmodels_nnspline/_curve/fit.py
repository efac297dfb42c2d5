"""A curve on [0, 1] from points. The work is that of `fit_points`, which a spectrum under least squares shares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._estimation.estimate import Estimate, Request
from .._estimation.least_squares import Points, fit_points
from .._estimation.patches import Correction
from .._estimation.refinement import Solver, checked
from .._splines.arrays import Floats
from .evidence import PointEvidence


def fit_curve(
    x: Floats, y: Floats, weights: Floats, request: Request, shapes: tuple[str, ...], upper: float | None
) -> Estimate:
    points = Points.pooled(x, y, weights)

    def propose(bumps: Correction) -> Solver:
        def solve(correction: Correction) -> Estimate:
            if correction:  # which holds the bumps, and keeps them out of the choice of lam
                return fit_points(points, request, shapes, upper, correction)
            return fit_points(replace(points, y=points.y - bumps(points.x)), request, shapes, upper)

        return solve

    estimate = checked(PointEvidence.of(x, y, weights), propose, request.is_automatic)
    merged = len(np.unique(x)) - len(points.x) if points.replicates else 0
    notes = [f"{merged} values of x within 1e-9 of its range from another were taken as ties."] if merged else []
    return replace(estimate, notes=notes + estimate.notes)
