"""A fitted spline in the user's units, evaluated from its Bernstein coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal
from scipy.interpolate import BPoly, BSpline

from .._splines import bernstein
from .._splines.arrays import Floats, Ints
from .._splines.knots import distinct
from .._splines.minima import candidates
from .._splines.space import locate
from .axis import Axis


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Bernstein coefficients, one piece a column, on breakpoints in [0, 1] that ``axis`` maps to the user's x."""

    coef: Floats
    breaks: Floats
    axis: Axis

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.breaks) * self.axis.length

    def locate(self, x: Floats) -> tuple[Ints, Floats]:
        """Points outside count as the nearer end."""
        return locate(self.breaks, np.clip(self.axis.to_unit(x), 0, 1))

    def point(self, piece: Ints, tau: Floats) -> Floats:
        return self.axis.from_unit(self.breaks[piece] * (1 - tau) + self.breaks[piece + 1] * tau)

    def __call__(self, x: Floats) -> Floats:
        """The spline at ``x``, which is held constant beyond its ends."""
        return self._polynomials(np.clip(self.axis.to_unit(x), 0, 1))

    @cached_property
    def _polynomials(self) -> BPoly:
        return BPoly(self.coef, self.breaks)

    def derivative(self) -> Piecewise:
        coef = bernstein.derivative(self.coef) / self.widths if len(self.coef) > 1 else 0 * self.coef
        return Piecewise(coef, self.breaks, self.axis)

    def integral(self, low: float, high: float) -> float:
        """By Gauss quadrature on each piece, which is exact and, unlike a difference of totals, keeps a low floor."""
        ends = np.clip(self.axis.to_unit(np.array([low, high])), 0, 1)
        cells = np.clip(self.breaks, *ends)
        nodes, weights = bernstein.gauss_legendre(len(self.coef) // 2 + 1)
        tau = ((cells[:-1] + np.diff(cells) * nodes[:, None] - self.breaks[:-1]) / np.diff(self.breaks)).clip(0, 1)
        return float(weights @ bernstein.evaluate(self.coef, tau) @ np.diff(cells) * self.axis.length)

    def grid(self, count: int = 600) -> Floats:
        """At least ``count`` increasing x, with several in each piece unless the pieces are very many."""
        breaks = self.breaks
        ranks = np.linspace(0, len(breaks) - 1, min(8 * len(breaks), 40_000))
        by_piece = np.interp(ranks, np.arange(len(breaks)), breaks)
        return np.unique(self.axis.from_unit(distinct(np.union1d(by_piece, np.linspace(0, 1, count)))[0]))

    def turning_points(self) -> tuple[Floats, Floats]:
        """Increasing x and the values there, among them every local extreme and both ends."""
        tau = np.sort(candidates(self.coef), axis=0)
        x, first = np.unique(self.point(np.arange(tau.shape[1]), tau), return_index=True)
        return x, bernstein.evaluate(self.coef, tau).ravel()[first]


class HighDegreeSpline(BSpline):
    """SciPy integrates a spline that does not extrapolate with FITPACK, which above degree 5 corrupts its stack."""

    def integrate(self, a: float, b: float, extrapolate: bool | str | None = None) -> Floats:
        if self.extrapolate if extrapolate is None else extrapolate:
            return super().integrate(a, b, extrapolate)
        low, high = np.clip([a, b], self.t[self.k], self.t[-self.k - 1])
        return super().integrate(low, high, True)


def prominent(values: Floats, prominence: float) -> tuple[Ints, Floats]:
    """The local maxima that stand out by at least ``prominence``, and by how much."""
    tilt = np.linspace(0, 1e-12, len(values)) * np.abs(values).max()  # equal heights would each count in full
    index, properties = signal.find_peaks(values + tilt, prominence=prominence)
    return index, properties["prominences"]
