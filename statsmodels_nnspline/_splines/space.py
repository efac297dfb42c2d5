"""The space of twice continuously differentiable (C2) splines on given breakpoints.

A spline is a vector of B-spline coefficients ``c``. Its values, derivatives and integrals are linear functionals of
``c``, which this module builds as banded `Rows`. A point is given either as ``x``, or as a ``piece`` and the position
``tau`` within that piece, from 0 to 1. ``der`` is always the order of a derivative with respect to ``x``.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from . import bernstein
from .arrays import Floats, Ints, by_chunks
from .banded import Rows


def knot_vector(breaks: Floats, degree: int) -> Floats:
    """Return the B-spline knots: each end ``degree + 1`` times, and each other breakpoint ``degree - 2`` times."""
    repeats = np.full(len(breaks), degree - 2)
    repeats[[0, -1]] = degree + 1
    return np.repeat(breaks, repeats)


def locate(breaks: Floats, x: Floats) -> tuple[Ints, Floats]:
    """Return the piece that holds each ``x``, and the position ``tau`` within that piece, from 0 to 1."""
    piece = np.searchsorted(breaks[1:-1], x, side="right")
    return piece, (x - breaks[piece]) / (breaks[piece + 1] - breaks[piece])


class SplineSpace:
    """The span of the B-splines whose interior knots repeat ``degree - 2`` times.

    These B-splines span exactly the C2 piecewise polynomials, so continuity needs no equations. There are ``size`` of
    them, and piece ``i`` depends on the ``degree + 1`` coefficients that start at index ``stride * i``. A periodic
    space has the same basis, and its splines must also satisfy the equalities in `seam`.
    """

    def __init__(self, breaks: Floats, degree: int, is_periodic: bool = False) -> None:
        self.breaks = breaks
        self.degree = degree
        self.is_periodic = is_periodic
        self.widths = np.diff(breaks)
        self.pieces = len(breaks) - 1
        self.stride = degree - 2
        self.size = self.stride * self.pieces + 3
        self.knots = knot_vector(breaks, degree)
        self._insertions = [self._knot_insertions(der) for der in range(3)]
        # The B-spline coefficients of a derivative are the differences of the coefficients times these factors.
        self._derivative_factors = [
            k / (self.knots[degree + 1 : self.size + k] - self.knots[degree + 1 - k : self.size])
            for k in (degree, degree - 1)
        ]

    def windows(self, values: Floats, count: int) -> Floats:
        """Return a copy whose column ``i`` is ``values[stride * i : stride * i + count]``, for each piece ``i``."""
        return np.array([values[k :: self.stride][: self.pieces] for k in range(count)])

    def to_bernstein(self, coef: Floats, der: int = 0) -> Floats:
        """Return the Bernstein coefficients of the spline or of its first or second derivative, a column per piece."""
        for factors in self._derivative_factors[:der]:
            coef = np.diff(coef) * factors
        local = self.windows(coef, self.degree - der + 1)
        for own, other, share in self._insertions[der]:
            local[own] = (1 - share) * local[own] + share * local[other]
        return local

    def rows(self, piece: Ints, weights: Floats) -> Rows:
        """Convert functionals of the Bernstein coefficients into functionals of the B-spline coefficients.

        Column ``j`` of ``weights`` holds the weights on the Bernstein coefficients of ``piece[j]``. If there are only
        ``degree + 1 - der`` weights, they refer to the derivative of order ``der``. This map is the transpose of
        `to_bernstein`, so it takes the same steps in reverse order.
        """
        der = self.degree + 1 - len(weights)
        start = self.stride * piece
        local = np.zeros((self.degree + 1, len(piece)))
        local[: len(weights)] = weights
        for own, other, share in reversed(self._insertions[der]):
            moved = share[piece] * local[own]
            local[other] += moved
            local[own] -= moved
        for order in reversed(range(der)):
            count = self.degree - order
            scaled = local[:count] * self._derivative_factors[order][start + np.arange(count)[:, None]]
            local[:count] = -scaled
            local[1 : count + 1] += scaled
        return Rows(start, np.ascontiguousarray(local.T), self.size)

    def rows_at(self, piece: Ints, tau: Floats, der: int = 0) -> Rows:
        """Return the functionals that evaluate the spline, or a derivative, at position ``tau`` of each ``piece``."""
        weights = bernstein.basis(self.degree - der, tau)
        # `rows` handles two derivatives at most. Higher ones are differences of the second's coefficients.
        for _ in range(der - 2):
            weights = -len(weights) * np.diff(weights, axis=0, prepend=0, append=0) / self.widths[piece]
        return self.rows(piece, weights)

    def design(self, x: Floats, der: int = 0) -> Rows:
        """Return the design matrix, whose rows evaluate the spline, or a derivative, at each ``x``."""
        return self.rows_at(*locate(self.breaks, x), der)

    def evaluate(self, coef: Floats, x: Floats) -> Floats:
        pieces = self.to_bernstein(coef)

        def at(part: Floats) -> Floats:
            piece, tau = locate(self.breaks, part)
            return bernstein.evaluate(pieces[:, piece], tau)

        return by_chunks(at, x)

    def bernstein_rows(self, der: int = 0) -> Rows:
        """Return one functional for each distinct Bernstein coefficient of the spline or a derivative, in order.

        The last coefficient of a piece is also the first of the next piece, and appears only once.
        """
        degree = self.degree - der
        piece = np.minimum(np.arange(degree * self.pieces + 1) // degree, self.pieces - 1)
        return self.rows(piece, np.eye(degree + 1)[:, np.arange(len(piece)) - degree * piece])

    def roughness_root(self, der: int = 2, weights: Floats | float = 1.0) -> Rows:
        """Return ``R`` such that ``|R c|^2`` is the integral of the squared derivative, with a weight for each piece.

        The rows are the terms of a Gauss-Legendre rule that is exact for this integrand.
        """
        nodes, shares = bernstein.gauss_legendre(self.degree - der + 1)
        rows = self.rows_at(np.repeat(np.arange(self.pieces), len(nodes)), np.tile(nodes, self.pieces), der)
        return rows.scale_rows(np.sqrt(np.outer(weights * self.widths, shares)).ravel())

    def integrals(self, edges: Floats) -> Rows:
        """Return the functionals that integrate the spline between consecutive edges."""
        x, weights, interval = self._nodes_between(edges)
        total = sparse.csr_array((weights, (interval, np.arange(x.size))), shape=(len(edges) - 1, x.size))
        return Rows.from_sparse(total @ self.design(x).matrix)

    def integrate(self, coef: Floats, edges: Floats) -> Floats:
        """Return the integrals of one spline between consecutive edges, without building the functionals."""
        x, weights, interval = self._nodes_between(edges)
        return np.bincount(interval, weights * self.evaluate(coef, x), len(edges) - 1)

    def antiderivatives(self, x: Floats) -> Floats:
        """Return the integral of every B-spline from 0 to each ``x``, as a dense array of shape ``(len(x), size)``.

        The integral of B-spline ``j`` is its mass times the sum of the B-splines of one degree higher from ``j + 1``
        on.
        """
        order = self.degree + 1
        higher = BSpline.design_matrix(x, np.pad(self.knots, 1, mode="edge"), order)
        first = higher.indices[:: order + 1, None]
        local = higher.data.reshape(len(x), order + 1)
        shares = (np.arange(self.size) < first).astype(float)
        np.put_along_axis(shares, first + np.arange(order), np.cumsum(local[:, :0:-1], axis=1)[:, ::-1], axis=1)
        return shares * self.masses

    def quadrature(self, edges: Floats, count: int) -> tuple[Floats, Floats]:
        """Return Gauss-Legendre nodes and weights from ``edges[0]`` to ``edges[-1]``, of shape ``(cells, count)``.

        The edges and the breakpoints together divide that interval into cells, so a spline is a polynomial on each.
        """
        cells = np.union1d(edges, self.breaks[(self.breaks > edges[0]) & (self.breaks < edges[-1])])
        nodes, shares = bernstein.gauss_legendre(count)
        widths = np.diff(cells)[:, None]
        return cells[:-1, None] + widths * nodes, widths * shares

    @cached_property
    def seam(self) -> Floats:
        """The rows ``E`` such that ``E c = 0`` makes the value and two derivatives at x = 1 equal those at x = 0.

        They involve only the three coefficients at each end. A space that is not periodic has no such rows.
        """
        if not self.is_periodic:
            return np.zeros((0, self.size))
        at_ends = [self.design(np.array([0.0, 1.0]), der).matrix.toarray() for der in range(3)]
        jumps = np.array([last - first for first, last in at_ends])
        return jumps / np.abs(jumps).max(axis=1, keepdims=True)

    @cached_property
    def masses(self) -> Floats:
        """The integral of each B-spline."""
        return (self.knots[self.degree + 1 :] - self.knots[: self.size]) / (self.degree + 1)

    @cached_property
    def centroids(self) -> Floats:
        """The centre of mass of each B-spline, which is the mean of its knots."""
        return np.convolve(self.knots, np.ones(self.degree + 2), "valid") / (self.degree + 2)

    @cached_property
    def greville(self) -> Floats:
        """The Greville abscissae, which are the B-spline coefficients of the function ``x``."""
        return np.convolve(self.knots[1:-1], np.ones(self.degree), "valid") / self.degree

    def parabola(self, constant: float, linear: float, square: float, origin: float = 0.0) -> Floats:
        """Return the B-spline coefficients of ``constant + linear * u + square * u^2``, where ``u = x - origin``."""
        # The coefficient of u^2 is its blossom: the mean product of two of the B-spline's ``degree`` inner knots.
        places = self.knots[1:-1] - origin
        sums, squares = (np.convolve(values, np.ones(self.degree), "valid") for values in (places, places**2))
        blossom = (sums**2 - squares) / (self.degree * (self.degree - 1))
        return constant + linear * sums / self.degree + square * blossom

    def _nodes_between(self, edges: Floats) -> tuple[Floats, Floats, Ints]:
        """Return nodes and weights that integrate a spline exactly, and the interval of ``edges`` for each node."""
        x, weights = self.quadrature(edges, self.degree // 2 + 1)
        return x.ravel(), weights.ravel(), np.repeat(locate(edges, x.mean(axis=1))[0], x.shape[1])

    def _knot_insertions(self, der: int) -> list[tuple[int, int, Floats]]:
        """Return the steps of knot insertion that bring every piece of derivative ``der`` into Bernstein form.

        A step ``(own, other, share)`` replaces a piece's coefficient ``own`` by ``(1 - share)`` times itself plus
        ``share`` times its coefficient ``other``. ``share`` has one entry for each piece. The left breakpoint is
        inserted until it has full multiplicity, and then the right one.
        """
        degree = self.degree - der
        missing = 2 - der
        left, right = self.breaks[:-1], self.breaks[1:]

        def knot(k: int) -> Floats:
            return self.knots[der + 1 + k :: self.stride][: self.pieces]

        steps = []
        for step in range(missing):
            for j in range(missing - step):
                steps.append((j, j + 1, (left - knot(j + step)) / (knot(degree + j) - knot(j + step))))
        for step in range(1, missing + 1):
            for j in range(degree, degree - missing + step - 1, -1):
                outer = knot(degree + j - step)
                steps.append((j, j - 1, (outer - right) / (outer - left)))
        return steps
