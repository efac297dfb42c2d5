"""A test for each outcome of the verdict, on a solved problem whose certificate is then spoilt."""

from dataclasses import replace

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity
from statsmodels_nnspline._estimation import newton
from statsmodels_nnspline._estimation.constraints import curve_region
from statsmodels_nnspline._optimization import relaxation
from statsmodels_nnspline._optimization.certificate import verdict
from statsmodels_nnspline._optimization.objective import Quadratic, Squares
from statsmodels_nnspline._optimization.outcome import Options
from statsmodels_nnspline._optimization.solve import solve
from statsmodels_nnspline._splines.space import SplineSpace
from tests import peers

X, Y = peers.paper_data(10, 0)
SPACE = SplineSpace(X / 10, 4)
OBJECTIVE = Quadratic(Squares(SPACE.design(X / 10), Y), Squares(SPACE.roughness_root()), 4e-6)
SOLVED = solve(OBJECTIVE, curve_region(SPACE, (), None), Options())
COST = SOLVED.certificate.cost


@pytest.mark.parametrize(
    ("gap", "resolution", "stopped", "excused", "failure", "reported"),
    [
        (9e-5, 0, "", 0, "", 9e-5),
        (2e-4, 0, "", 0, "too wide", 2e-4),
        (2e-4, 0, "", 2e-4, "", 2e-4),
        (np.nan, 0, "", 0, "too wide", np.nan),
        (1e-8, 0, "maxiter", 0, "maxiter", 1e-8),
        (0, 1e-8, "", 0, "", 1e-8),
        (-1e-7, 1e-8, "", 0, "", 1e-7),
        (-1e-6, 1e-8, "", 0, "its lower bound exceeded", 1),
        (0, 1e-4, "", 0, "some knots are so close", 1e-4),
    ],
)
def test_outcomes(gap, resolution, stopped, excused, failure, reported):
    spoilt = replace(SOLVED.certificate, lower_bound=COST * (1 - gap), resolution=COST * resolution)
    certificate, found = verdict(OBJECTIVE, SOLVED.coef, spoilt, stopped, "too wide", COST * excused)
    assert found.startswith(failure)
    assert bool(found) == bool(failure)
    assert certificate.gap / COST == pytest.approx(reported, nan_ok=True)


@pytest.mark.parametrize(
    ("module", "model"), [(relaxation, NonnegSpline(Y, X)), (newton, NonnegSplineDensity([9, 40, 3, 0, 22], range(6)))]
)
def test_an_invalid_bound_is_not_hidden(module, model, monkeypatch):
    certify = module.certify

    def too_high(*arguments):
        certificate = certify(*arguments)
        return replace(certificate, lower_bound=certificate.lower_bound + 1e-2 * abs(certificate.cost))

    monkeypatch.setattr(module, "certify", too_high)
    with pytest.warns(ConvergenceWarning, match="lower bound exceeded"):
        results = model.fit(0.004)
    assert results.gap == results.cost
