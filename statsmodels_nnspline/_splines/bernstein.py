"""Polynomials on [0, 1] in Bernstein form.

    p(tau) = sum_k coef[k] * comb(degree, k) * tau^k * (1 - tau)^(degree - k),    k = 0, ..., degree

An array of coefficients has shape ``(degree + 1, pieces)``, with one polynomial in each column.
"""

from __future__ import annotations

from functools import cache
from math import comb

import numpy as np

from .arrays import Floats


def basis(degree: int, tau: Floats) -> Floats:
    """Return the Bernstein basis polynomials at each ``tau``, with shape ``(degree + 1, *tau.shape)``."""
    values = np.empty((degree + 1, *tau.shape))
    values[0] = 1
    for k in range(degree):
        np.multiply(values[k], tau, out=values[k + 1])
    rest = 1 - tau
    power = np.ones_like(tau)
    for k in range(degree - 1, -1, -1):
        power = power * rest
        values[k] *= comb(degree, k) * power
    return values


def evaluate(coef: Floats, tau: Floats) -> Floats:
    """Evaluate each polynomial at its own ``tau``, by a form of Horner's rule.

    On [0, 1] every term has the sign of its coefficient, so nonnegative coefficients cannot round to a negative value.
    """
    degree = len(coef) - 1
    rest = 1 - tau
    power = np.ones_like(tau)
    total = coef[0] * power
    for k in range(1, degree + 1):
        power *= tau
        total *= rest
        total += (comb(degree, k) * coef[k]) * power
    return total


def derivative(coef: Floats) -> Floats:
    """Return the Bernstein coefficients of the derivative with respect to ``tau``."""
    return (len(coef) - 1) * (coef[1:] - coef[:-1])


def antiderivative(coef: Floats) -> Floats:
    """Return the Bernstein coefficients of the integral from 0 to ``tau``."""
    return np.concatenate([np.zeros_like(coef[:1]), coef.cumsum(axis=0) / len(coef)])


@cache
def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Return the Gauss-Legendre nodes and weights on [0, 1], which are exact up to degree ``2 * count - 1``."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
