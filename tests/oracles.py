"""Checks that share no code with the package."""

from fractions import Fraction
from itertools import pairwise

import cvxpy as cp
import numpy as np
from scipy.interpolate import BSpline

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def is_nonnegative(bernstein):
    """A proof in rationals: halve each piece by de Casteljau's rule until its coefficients are nonnegative."""
    pending = [([Fraction(value) for value in piece], 0) for piece in bernstein]
    while pending:
        row, depth = pending.pop()
        if min(row) >= 0:
            continue
        if row[0] < 0 or row[-1] < 0 or depth > 80:
            return False
        left, right = [], []
        while row:
            left.append(row[0])
            right.append(row[-1])
            row = [(a + b) / 2 for a, b in pairwise(row)]
        pending += [(left, depth + 1), (right, depth + 1)]
    return True


class GridProblem:
    """The space of a fitted spline in CVXPY, from SciPy's B-splines, with constraints on a dense grid."""

    def __init__(self, results, per_piece=150):
        spline, knots = results.spline, results.knots
        self.basis = BSpline(spline.t, np.eye(len(spline.c)), spline.k)
        self.coef = cp.Variable(len(spline.c))
        self.grid = np.interp(np.arange(per_piece * (len(knots) - 1) + 1) / per_piece, np.arange(len(knots)), knots)
        nodes, weights = np.polynomial.legendre.leggauss(spline.k)
        half = np.diff(knots)[:, None] / 2
        root = np.sqrt(half * weights).reshape(-1, 1) * self.basis((knots[:-1, None] + half * (nodes + 1)).ravel(), 2)
        self.roughness = cp.sum_squares(root @ self.coef)

    def at(self, x, der=0):
        return self.basis(x, der) @ self.coef

    def integrals(self, edges):
        return np.diff(self.basis.antiderivative()(edges), axis=0) @ self.coef

    def shaped(self, shapes=()):
        signs = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
        return [self.at(self.grid) >= 0] + [signs[name][1] * self.at(self.grid, signs[name][0]) >= 0 for name in shapes]

    @staticmethod
    def minimum(cost, constraints):
        return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
