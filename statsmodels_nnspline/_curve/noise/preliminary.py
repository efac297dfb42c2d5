"""The preliminary fit, from which the negative binomial's alpha and the robustness weights are estimated.

It is the pilot of the default fit: smoothed by REML, on automatic knots, and free of the constraints. Alpha and the
mistakes are properties of the data, so they must not change with the user's ``lam``, knots or shape.
"""

from __future__ import annotations

import numpy as np

from ..._estimation.covariance import Posterior
from ..._estimation.estimate import Request
from ..._splines.arrays import Floats
from ..constraints import Constraints
from ..deviance import DevianceProblem
from ..pilot import family_pilot
from ..problem import CurveSquaresProblem
from ..rows import CurveRows


def preliminary_fit(
    rows: CurveRows, request: Request, x: Floats, is_dispersion_known: bool = False
) -> tuple[Floats, Floats]:
    """Fit the ``rows``, and return the mean at ``x`` with its variance for a dispersion of 1, in the user's units."""
    units = rows.units()
    if rows.is_normal:
        fit = CurveSquaresProblem(rows, Constraints(), rows, request=request).pilot().unconstrained
        space = fit.space
        coef = fit.centre + fit.fitted
        posterior = fit.posterior
    elif np.ptp(rows.y):
        pilot = family_pilot(rows, request, is_dispersion_known)
        space = pilot.space
        coef = pilot.coef
        working = DevianceProblem(rows, space, Constraints(), pilot).working(coef)
        posterior = Posterior.of(working.objective(pilot.choice.lam), working.equalities)
    else:  # A constant y has no pilot.
        return np.full(len(x), rows.y[0]), np.zeros(len(x))
    design = space.design(x)
    variance = np.maximum(design.quadratic_forms(posterior.covariance), 0)
    return design @ coef * units.y, variance * units.y**2 / units.cost
