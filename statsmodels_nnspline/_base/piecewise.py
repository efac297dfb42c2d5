"""A fitted spline in the user's units, evaluated from its Bernstein coefficients, and a search for its peaks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal
from scipy.interpolate import BPoly, BSpline

from .._splines import bernstein
from .._splines.arrays import Floats, Ints
from .._splines.knots import distinct
from .._splines.minima import critical_points
from .._splines.space import locate
from .axis import Axis


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A piecewise polynomial in Bernstein form, as a function of the user's x.

    ``coef`` has the shape ``(degree + 1, pieces)``. ``breaks`` lie on [0, 1], which ``axis`` maps to the user's x.
    Within a piece, the local coordinate ``tau`` runs from 0 to 1.
    """

    coef: Floats
    breaks: Floats
    axis: Axis

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.breaks) * self.axis.length

    def locate(self, x: Floats) -> tuple[Ints, Floats]:
        """Return the piece and the ``tau`` of each x. A point beyond the knots counts as the nearer end."""
        return locate(self.breaks, np.clip(self.axis.to_unit(x), 0, 1))

    def point(self, piece: Ints, tau: Floats) -> Floats:
        """Return the x at ``tau`` within each ``piece``, which is the inverse of `locate`."""
        return self.axis.from_unit(self.breaks[piece] * (1 - tau) + self.breaks[piece + 1] * tau)

    def __call__(self, x: Floats) -> Floats:
        """Evaluate the spline at ``x``. Beyond the knots it keeps its value at the nearer end."""
        return self._polynomials(np.clip(self.axis.to_unit(x), 0, 1))

    @cached_property
    def _polynomials(self) -> BPoly:
        return BPoly(self.coef, self.breaks)

    def derivative(self) -> Piecewise:
        coef = bernstein.derivative(self.coef) / self.widths if len(self.coef) > 1 else 0 * self.coef
        return Piecewise(coef, self.breaks, self.axis)

    def integral(self, low: float, high: float) -> float:
        """Integrate over the part of ``[low, high]`` within the knots, by Gauss-Legendre quadrature on each piece.

        The rule is exact for this degree. Unlike a difference of antiderivatives, it keeps its relative precision where
        the curve is far below its peak.
        """
        ends = np.clip(self.axis.to_unit(np.array([low, high])), 0, 1)
        cells = np.clip(self.breaks, *ends)
        nodes, weights = bernstein.gauss_legendre(len(self.coef) // 2 + 1)
        tau = ((cells[:-1] + np.diff(cells) * nodes[:, None] - self.breaks[:-1]) / np.diff(self.breaks)).clip(0, 1)
        return float(weights @ bernstein.evaluate(self.coef, tau) @ np.diff(cells) * self.axis.length)

    def grid(self, count: int = 600) -> Floats:
        """Return at least ``count`` increasing x: an even grid, plus about 8 points a piece, up to 40,000 of those."""
        breaks = self.breaks
        ranks = np.linspace(0, len(breaks) - 1, min(8 * len(breaks), 40_000))
        by_piece = np.interp(ranks, np.arange(len(breaks)), breaks)
        return np.unique(self.axis.from_unit(distinct(np.union1d(by_piece, np.linspace(0, 1, count)))[0]))

    def turning_points(self) -> tuple[Floats, Floats]:
        """Return increasing x that include every local extremum and both ends, and the spline's values there."""
        tau = np.sort(critical_points(self.coef), axis=0)
        x, first = np.unique(self.point(np.arange(tau.shape[1]), tau), return_index=True)
        return x, bernstein.evaluate(self.coef, tau).ravel()[first]


class HighDegreeSpline(BSpline):
    """A ``BSpline`` whose ``integrate`` is safe above degree 5.

    SciPy integrates a spline that does not extrapolate with FITPACK, which corrupts its stack above degree 5. This
    class clips the limits to the knots and asks for extrapolation, which gives the same integral without FITPACK.
    """

    def integrate(self, a: float, b: float, extrapolate: bool | str | None = None) -> Floats:
        if self.extrapolate if extrapolate is None else extrapolate:
            return super().integrate(a, b, extrapolate)
        low, high = np.clip([a, b], self.t[self.k], self.t[-self.k - 1])
        return super().integrate(low, high, True)


def prominent(values: Floats, prominence: float) -> tuple[Ints, Floats]:
    """Return the indices of the local maxima whose prominence is at least ``prominence``, and their prominences."""
    # A slight tilt breaks ties. Peaks of equal height would each get the full prominence, however shallow the dip
    # between them.
    tilt = np.linspace(0, 1e-12, len(values)) * np.abs(values).max()
    index, properties = signal.find_peaks(values + tilt, prominence=prominence)
    return index, properties["prominences"]


def half_height_widths(x: Floats, values: Floats, peaks: Ints, bases: Floats) -> Floats:
    """Return the full width of each of the ``peaks`` halfway between its top and its base, by linear interpolation."""
    ends = np.zeros_like(peaks), np.full_like(peaks, len(x) - 1)
    places = signal.peak_widths(values, peaks, prominence_data=(values[peaks] - bases, *ends))[2:]
    left, right = np.interp(places, np.arange(len(x)), x)
    return right - left
