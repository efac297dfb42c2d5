"""A nonnegative spline, together with any atoms, as a probability distribution.

The cdf is ``F(x) = share * G(x) + (the mass of the atoms up to x)``, where G is the cdf of the spline scaled to unit
mass, and ``share`` is 1 less the mass of all the atoms. Every integral is of a piecewise polynomial, and is exact up to
rounding.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from ..._base.piecewise import Piecewise
from ..._splines import bernstein
from ..._splines.arrays import EPS, TINY, Floats


class SmoothPart:
    """The part of the distribution that has a density, scaled to unit mass.

    ``partial`` holds the Bernstein coefficients of the integral from the start of each piece, with a column for each
    piece. ``below`` holds the cdf at the breakpoints, and ``mass`` the spline's integral before scaling.
    """

    def __init__(self, density: Piecewise) -> None:
        self.density = density
        self.axis = density.axis
        self.partial = bernstein.antiderivative(density.coef) * density.widths
        below = np.append(0, np.cumsum(self.partial[-1]))
        self.mass = float(below[-1])
        self.partial = self.partial / self.mass
        self.below = below / self.mass

    def sf(self, x: Floats) -> Floats:
        """Return the survival function. It is summed from the upper end, to avoid cancellation in the far tail."""
        density = self.density
        piece, tau = self.density.locate(x)
        rest = bernstein.antiderivative(density.coef[::-1]) * density.widths / self.mass
        above = np.append(np.cumsum(rest[-1][::-1])[::-1], 0)
        values = above[piece + 1] + bernstein.evaluate(rest[:, piece], 1 - tau)
        # Keep each value between those at the ends of its piece, despite rounding. An unconstrained fit with a piece of
        # negative mass is left as it is.
        if np.all(np.diff(above) <= 0):
            values = np.clip(values, above[piece + 1], np.minimum(above[piece], 1))
        return np.where(x <= self.axis.low, 1.0, values)

    def cdf(self, x: Floats) -> Floats:
        piece, tau = self.density.locate(x)
        values = self.below[piece] + bernstein.evaluate(self.partial[:, piece], tau)
        ends = self.below[piece], self.below[piece + 1]
        # As in `sf`, rounding must not take a value beyond those at the ends of its piece.
        if np.all(np.diff(self.below) >= 0):
            values = np.clip(values, *ends)
        return np.where(x >= self.axis.high, 1.0, values)

    def ppf(self, q: Floats) -> Floats:
        """Return the least x with ``cdf(x) >= q``, or NaN for q outside [0, 1].

        Within the piece that holds the quantile, Newton's method finds the local coordinate ``tau``, starting from
        linear interpolation. A step that would leave the bracket around the root is replaced by bisection.
        """
        flat = np.clip(np.nan_to_num(q.ravel()), 0, 1)
        piece = np.clip(np.searchsorted(self.below, flat) - 1, 0, len(self.below) - 2)
        wanted = flat - self.below[piece]
        low = np.zeros(len(flat))
        high = np.ones(len(flat))
        tau = np.clip(wanted / (self.partial[-1, piece] + TINY), 0, 1)
        todo = np.arange(len(flat))
        slopes = bernstein.derivative(self.partial)
        for _ in range(100):
            at = tau[todo]
            excess = bernstein.evaluate(self.partial[:, piece[todo]], at) - wanted[todo]
            low[todo], high[todo] = np.where(excess < 0, at, low[todo]), np.where(excess < 0, high[todo], at)
            with np.errstate(all="ignore"):
                guess = at - excess / bernstein.evaluate(slopes[:, piece[todo]], at)
            is_newton = (guess >= low[todo]) & (guess <= high[todo])
            tau[todo] = np.where(is_newton, guess, (low[todo] + high[todo]) / 2)
            # The error after a Newton step is about the square of that step.
            if not len(todo := todo[np.abs(tau[todo] - at) > 8 * EPS + 1e-9 * at * is_newton]):
                break
        x = self.density.point(piece, tau).reshape(q.shape)
        return np.select([q == 0, q == 1, (q > 0) & (q < 1)], [self.axis.low, self.axis.high, x], np.nan)

    def moment(self, order: int, about: float, unit: float) -> float:
        """Return the expectation of ``((x - about) / unit) ** order``, by Gauss-Legendre quadrature on each piece."""
        density = self.density
        nodes, weights = bernstein.gauss_legendre((len(density.coef) + order) // 2 + 1)
        offsets = (self.axis.low - about) + self.axis.length * density.breaks[:-1] + nodes[:, None] * density.widths
        values = bernstein.evaluate(density.coef, nodes[:, None] + 0 * density.widths)
        return float(weights @ (values * (offsets / unit) ** order) @ density.widths) / self.mass


class Distribution:
    """A mixture of a smooth part and point masses.

    ``atoms`` has a row of (value, probability) for each atom, in increasing order of value. The attribute ``share`` is
    the probability of the smooth part, and ``low`` and ``high`` are the ends of the support.
    """

    def __init__(self, density: Piecewise, atoms: Floats) -> None:
        self.smooth = SmoothPart(density)
        self.values, self.masses = atoms.T
        self.share = 1 - self.masses.sum()
        self.atoms_below = np.append(0, np.cumsum(self.masses))
        self.low, self.high = (
            float(np.min([density.axis.low, *self.values])),
            float(np.max([density.axis.high, *self.values])),
        )

    def cdf(self, x: Floats, side: Literal["left", "right"] = "right") -> Floats:
        """Return ``P(X <= x)``, or with ``side="left"`` ``P(X < x)``, which leaves out any atom at x."""
        return self.share * self.smooth.cdf(x) + self.atoms_below[np.searchsorted(self.values, x, side)]

    def sf(self, x: Floats) -> Floats:
        above = self.atoms_below[-1] - self.atoms_below[np.searchsorted(self.values, x, "right")]
        return self.share * self.smooth.sf(x) + above

    def ppf(self, q: Floats) -> Floats:
        """Return the least x with ``cdf(x) >= q``, or NaN for q outside [0, 1]."""
        if not len(self.values):
            return self.smooth.ppf(q)
        passed = np.searchsorted(self.cdf(self.values), q)  # This many atoms lie wholly below the level q.
        x = self.smooth.ppf(np.clip((q - self.atoms_below[passed]) / self.share, 0, 1))
        is_atom = q >= np.append(self.cdf(self.values, "left"), np.inf)[passed]
        x = np.where(is_atom, np.append(self.values, np.nan)[passed], x)
        return np.select([q == 0, q == 1, (q > 0) & (q < 1)], [self.low, self.high, x], np.nan)

    def moment(self, order: int, about: float = 0.0) -> float:
        """Return the expectation of ``(x - about) ** order``.

        Distances are measured in a power of 2 that none of them exceeds. The result therefore overflows, to inf, only
        if the moment itself is beyond the range of floats.
        """
        exponent = int(np.frexp(max(abs(self.low - about), abs(self.high - about)))[1])
        unit = 2.0**exponent
        with np.errstate(over="ignore", under="ignore"):
            of_atoms = self.masses @ ((self.values - about) / unit) ** order
            return float(np.ldexp(self.share * self.smooth.moment(order, about, unit) + of_atoms, exponent * order))

    def mean(self) -> float:
        return self.low + self.moment(1, self.low)

    def gini(self) -> float:
        """Return the Gini index: the integral of ``F (1 - F)``, or half the mean absolute difference, over the mean."""
        return float(self._integrals(lambda x: self.cdf(x) * self.sf(x), self._cells()).sum() / self.mean())

    def lorenz(self, p: Floats) -> Floats:
        """Return the Lorenz curve at the levels ``p``.

        Integration by parts gives ``L(p) = (p x - integral of F up to x) / mean``, where x is the quantile at p.
        """
        x = self.ppf(p)
        cells = np.union1d(self._cells(), x[np.isfinite(x)])
        areas = np.append(0, np.cumsum(self._integrals(self.cdf, cells)))
        shares = (p * x - areas[np.minimum(np.searchsorted(cells, x), len(cells) - 1)]) / self.mean()
        return np.where(p == 1, 1.0, shares)

    def _cells(self) -> Floats:
        """Return the breakpoints and the atoms, in order. The cdf is a polynomial between any two neighbours."""
        return np.union1d(self.smooth.axis.from_unit(self.smooth.density.breaks), self.values)

    def _integrals(self, function: Callable[[Floats], Floats], cells: Floats) -> Floats:
        """Integrate ``function`` between each pair of consecutive ``cells``.

        The Gauss-Legendre rule has enough nodes to be exact for the product of two polynomials of the degree of the
        cdf.
        """
        nodes, weights = bernstein.gauss_legendre(len(self.smooth.density.coef) + 1)
        return weights @ function(cells[:-1] + np.diff(cells) * nodes[:, None]) * np.diff(cells)
