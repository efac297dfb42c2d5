"""The space of C2 splines on given breakpoints."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from . import bernstein
from .arrays import Floats, Ints, by_chunks
from .banded import Rows

_CHUNK = 16_384  # rows built at a time, so that the temporaries stay in cache


def knot_vector(breaks: Floats, degree: int) -> Floats:
    repeats = np.full(len(breaks), degree - 2)
    repeats[[0, -1]] = degree + 1
    return np.repeat(breaks, repeats)


def locate(breaks: Floats, x: Floats) -> tuple[Ints, Floats]:
    """The piece that holds each ``x``, and the position within it from 0 to 1."""
    piece = np.clip(np.searchsorted(breaks, x, side="right") - 1, 0, len(breaks) - 2)
    return piece, (x - breaks[piece]) / (breaks[piece + 1] - breaks[piece])


class SplineSpace:
    """B-splines whose interior knots repeat ``degree - 2`` times.

    They span exactly the C2 piecewise polynomials, so continuity needs no equations, and piece ``i`` depends on
    the ``degree + 1`` coefficients from ``stride * i`` on. A periodic space has the same basis, and its splines must
    also satisfy the equalities in `seam`.
    """

    def __init__(self, breaks: Floats, degree: int, is_periodic: bool = False) -> None:
        self.breaks, self.degree, self.is_periodic = breaks, degree, is_periodic
        self.widths = np.diff(breaks)
        self.pieces, self.stride = len(breaks) - 1, degree - 2
        self.size = self.stride * self.pieces + 3
        self.knots = knot_vector(breaks, degree)
        self._insertions = [self._knot_insertions(der) for der in range(3)]
        self._slopes = [k / (self.knots[degree + 1 : self.size + k] - self.knots[degree + 1 - k : self.size])
                        for k in (degree, degree - 1)]  # fmt: skip

    def windows(self, values: Floats, count: int) -> Floats:
        """A copy of ``count`` consecutive values for each piece, one piece a column."""
        return np.array([values[k :: self.stride][: self.pieces] for k in range(count)])

    def to_bernstein(self, coef: Floats, der: int = 0) -> Floats:
        """Bernstein coefficients of the spline or of its first or second derivative, one piece a column."""
        for slopes in self._slopes[:der]:
            coef = np.diff(coef) * slopes
        local = self.windows(coef, self.degree - der + 1)
        for own, other, share in self._insertions[der]:
            local[own] = (1 - share) * local[own] + share * local[other]
        return local

    def rows(self, piece: Ints, weights: Floats) -> Rows:
        """Functionals given by weights on the Bernstein coefficients of a piece, one functional a column.

        Fewer than ``degree + 1`` weights refer to a derivative. This is the transpose of `to_bernstein`.
        """
        der, start = self.degree + 1 - len(weights), self.stride * piece
        local = np.zeros((self.degree + 1, len(piece)))
        local[: len(weights)] = weights
        for own, other, share in reversed(self._insertions[der]):
            moved = share[piece] * local[own]
            local[other] += moved
            local[own] -= moved
        for order in reversed(range(der)):
            count = self.degree - order
            scaled = local[:count] * self._slopes[order][start + np.arange(count)[:, None]]
            local[:count] = -scaled
            local[1 : count + 1] += scaled
        return Rows(start, np.ascontiguousarray(local.T), self.size)

    def rows_at(self, piece: Ints, tau: Floats, der: int = 0) -> Rows:
        """The functionals that evaluate the spline, or a derivative, within the given pieces."""
        values = np.empty((len(piece), self.degree + 1))
        for first in range(0, len(piece), _CHUNK):
            part = slice(first, first + _CHUNK)
            weights = bernstein.basis(self.degree - der, tau[part])
            for _ in range(der - 2):  # higher derivatives are differences of the second's coefficients
                weights = -len(weights) * np.diff(weights, axis=0, prepend=0, append=0) / self.widths[piece[part]]
            values[part] = self.rows(piece[part], weights).values
        return Rows(self.stride * piece, values, self.size)

    def design(self, x: Floats, der: int = 0) -> Rows:
        return self.rows_at(*locate(self.breaks, x), der)

    def evaluate(self, coef: Floats, x: Floats) -> Floats:
        pieces = self.to_bernstein(coef)

        def at(part: Floats) -> Floats:
            piece, tau = locate(self.breaks, part)
            return bernstein.evaluate(pieces[:, piece], tau)

        return by_chunks(at, x)

    def bernstein_rows(self, der: int = 0) -> Rows:
        """One functional for each distinct Bernstein coefficient, in order: neighbours share their ends."""
        degree = self.degree - der
        piece = np.minimum(np.arange(degree * self.pieces + 1) // degree, self.pieces - 1)
        return self.rows(piece, np.eye(degree + 1)[:, np.arange(len(piece)) - degree * piece])

    def energy(self, der: int = 2, weights: Floats | float = 1.0) -> Rows:
        """``R`` with ``|R c|^2`` the exact integral of the squared derivative, weighted piece by piece."""
        nodes, shares = bernstein.gauss_legendre(self.degree - der + 1)
        rows = self.rows_at(np.repeat(np.arange(self.pieces), len(nodes)), np.tile(nodes, self.pieces), der)
        return rows.scale_rows(np.sqrt(np.outer(weights * self.widths, shares)).ravel())

    def integrals(self, edges: Floats) -> Rows:
        """The functionals that integrate the spline between consecutive edges."""
        x, weights, owner = self._nodes_between(edges)
        total = sparse.csr_array((weights, (owner, np.arange(x.size))), shape=(len(edges) - 1, x.size))
        return Rows.from_sparse(total @ self.design(x).matrix)

    def integrate(self, coef: Floats, edges: Floats) -> Floats:
        """The same for one spline, without building the functionals."""
        x, weights, owner = self._nodes_between(edges)
        return np.bincount(owner, weights * self.evaluate(coef, x), len(edges) - 1)

    def antiderivatives(self, x: Floats) -> Floats:
        """The integral of every B-spline from 0 to each ``x``, as dense rows."""
        order = self.degree + 1
        higher = BSpline.design_matrix(x, np.pad(self.knots, 1, mode="edge"), order)
        first, local = higher.indices[:: order + 1, None], higher.data.reshape(len(x), order + 1)
        shares = (np.arange(self.size) < first).astype(float)
        np.put_along_axis(shares, first + np.arange(order), np.cumsum(local[:, :0:-1], axis=1)[:, ::-1], axis=1)
        return shares * self.masses

    def quadrature(self, edges: Floats, count: int) -> tuple[Floats, Floats]:
        """Gauss nodes and weights, ``count`` to a row, on the cells into which the knots cut the edges' span."""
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
        """The centre of mass of each B-spline."""
        return np.convolve(self.knots, np.ones(self.degree + 2), "valid") / (self.degree + 2)

    @cached_property
    def greville(self) -> Floats:
        """The coefficients of the function ``x``."""
        return np.convolve(self.knots[1:-1], np.ones(self.degree), "valid") / self.degree

    def parabola(self, constant: float, linear: float, square: float) -> Floats:
        """The coefficients of ``constant + linear x + square x^2``."""
        squares = np.convolve(self.knots[1:-1] ** 2, np.ones(self.degree), "valid")
        blossom = ((self.degree * self.greville) ** 2 - squares) / (self.degree * (self.degree - 1))
        return constant + linear * self.greville + square * blossom

    def _nodes_between(self, edges: Floats) -> tuple[Floats, Floats, Ints]:
        """Nodes and weights that integrate a spline exactly, and the pair of edges that each lies between."""
        x, weights = self.quadrature(edges, self.degree // 2 + 1)
        return x.ravel(), weights.ravel(), np.repeat(locate(edges, x.mean(axis=1))[0], x.shape[1])

    def _knot_insertions(self, der: int) -> list[tuple[int, int, Floats]]:
        """Steps that blend coefficient ``own`` with a share of ``other``, until each piece is in Bernstein form."""
        degree, missing = self.degree - der, 2 - der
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
