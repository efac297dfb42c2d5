from math import comb

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.interpolate import BPoly

from statsmodels_nnspline._splines.minima import minimize_pieces


def to_bernstein(power, degree):
    power = np.pad(power, (0, degree + 1 - len(power)))
    return [sum(comb(k, j) / comb(degree, j) * power[j] for j in range(k + 1)) for k in range(degree + 1)]


def hard_pieces(degree, count, rng):
    """Polynomials with known stationary points: repeated, clustered, far away, or too few for the degree."""
    pieces, lowest = [], []
    for _ in range(count):
        roots = rng.uniform(-0.2, 1.2, rng.integers(1, degree))
        repeated = rng.random(len(roots)) < 0.4
        roots[repeated] = roots[0] + rng.choice([0, 1]) * 10 ** rng.uniform(-9, -1) * rng.normal(size=repeated.sum())
        far = rng.random(len(roots)) < 0.2
        roots[far] = rng.choice([-1, 1], far.sum()) * 10 ** rng.uniform(0, 17, far.sum())
        slope = Polynomial.fromroots(roots)
        if len(roots) + 2 < degree and rng.random() < 0.5:
            slope *= Polynomial.fromroots([rng.random()] * 2) + 10 ** rng.uniform(-12, 12)
        piece = (rng.choice([-1, 1]) * slope / np.abs(slope.coef).max()).integ()
        pieces.append(to_bernstein(piece.coef, degree))
        lowest.append(piece(np.r_[0, 1, roots.clip(0, 1)]).min())
    return np.transpose(pieces), np.array(lowest)


@pytest.mark.parametrize("numeric", [False, True])
@pytest.mark.parametrize("degree", range(2, 11))
def test_minima_of_degenerate_pieces(degree, numeric):
    coef, lowest = hard_pieces(degree, 400, np.random.default_rng(degree))
    np.testing.assert_allclose(minimize_pieces(coef, numeric)[1], lowest, rtol=0, atol=2e-15)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("degree", range(1, 11))
def test_no_grid_point_is_lower(degree, scale):
    coef = np.random.default_rng(degree).normal(size=(degree + 1, 300))
    values = minimize_pieces(scale * coef)[1] / scale
    on_grid = BPoly(coef[:, None], [0, 1])(np.linspace(0, 1, 2001)).min(axis=0)
    assert np.all(values <= on_grid + 1e-14)
    assert np.all(values >= on_grid - 1e-4)


@pytest.mark.parametrize("numeric", [False, True])
@pytest.mark.parametrize("degree", range(3, 11))
def test_constant_pieces(degree, numeric):
    values = minimize_pieces(np.tile([0.0, -2.0], (degree + 1, 1)), numeric)[1]
    np.testing.assert_allclose(values, [0, -2])
