"""The feasible set: splines that satisfy inequalities at every x, and a few linear equalities.

The optimisation layer uses these terms.

- The *slack* of an inequality is the amount by which it holds. A negative slack is a violation.
- A *site* is one inequality on one piece. Inequality ``k`` on piece ``i`` is site number ``k * pieces + i``.
- The *anchor* is a strictly feasible spline (a Slater point).
- The *level* of a site is the least Bernstein coefficient of the anchor's slack there. Violations and cuts are divided
  by the level, which makes them free of units.
- To *lift* a spline is to add a multiple of the anchor, or to move towards the anchor. A lift by ``t`` removes every
  violation of at most ``t`` levels.
- An *infeasible run* is a series of consecutive pieces that lie wholly beyond a bound on the spline's value.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._splines import bernstein
from .._splines.arrays import EPS, TINY, Floats, Ints, Mask
from .._splines.banded import Rows
from .._splines.minima import minimize_pieces
from .._splines.space import SplineSpace


@dataclass(frozen=True)
class Inequality:
    """The constraint ``sign * (derivative der of s)(x) >= bound``.

    It holds at every x or, if ``stretches`` lists sorted intervals, on the pieces whose centres lie in them.
    """

    der: int = 0
    sign: float = 1.0
    bound: float = 0.0
    stretches: tuple[tuple[float, float], ...] | None = None

    def applies(self, space: SplineSpace) -> Mask:
        """Return whether the inequality applies to each piece."""
        if self.stretches is None:
            return np.ones(space.pieces, bool)
        centres = (space.breaks[1:] + space.breaks[:-1]) / 2
        return np.searchsorted(np.ravel(self.stretches), centres) % 2 == 1

    def coefficient_rows(self, space: SplineSpace) -> tuple[Rows, Ints]:
        """Return the functionals of the relevant Bernstein coefficients, times ``sign``, and the piece of each.

        If all of them are at least ``bound``, the inequality holds. That condition is sufficient but not necessary.
        """
        rows = space.bernstein_rows(self.der).scale_rows(self.sign)
        applies = self.applies(space)
        piece = rows.start // space.stride
        # A piece's first coefficient is also the previous piece's last, and is needed if either piece applies.
        is_shared = np.diff(piece, prepend=0) > 0
        piece = np.where(is_shared & ~applies[piece], piece - 1, piece)
        return rows.take(applies[piece]), piece[applies[piece]]


NONNEGATIVE = Inequality()

# Infeasible runs get cuts of their own if they hold more than this share of the violated sites.
_RUN_SHARE = 0.25
# They must also hold more than this many sites, since on fewer any choice of cuts is quick.
_FEWEST_IN_RUNS = 100


@dataclass(frozen=True)
class Violations:
    """The sites at which a spline violates an inequality, in order, with the worst point of each."""

    site: Ints
    tau: Floats  # The slack is least at this position within the piece.
    depth: Floats  # The size of the violation there, in units of the site's level.
    is_in_run: Mask  # Whether the piece and both its neighbours lie in an infeasible run.

    @property
    def worst(self) -> float:
        return float(self.depth.max(initial=0))

    @property
    def has_long_runs(self) -> bool:
        """Whether infeasible runs, rather than isolated dips, make up much of the violations."""
        return bool(self.is_in_run.sum() > max(_RUN_SHARE * len(self.site), _FEWEST_IN_RUNS))

    def deeper_than(self, tol: float) -> Violations:
        return self.take(self.depth > tol)

    def take(self, kept: Mask) -> Violations:
        return Violations(self.site[kept], self.tau[kept], self.depth[kept], self.is_in_run[kept])


@dataclass(frozen=True, eq=False)
class Region:
    """The splines that satisfy the inequalities and ``equalities @ c = targets``.

    The first inequality is always nonnegativity. ``anchor`` holds the coefficients of a strictly feasible spline.
    """

    space: SplineSpace
    inequalities: tuple[Inequality, ...]
    equalities: Floats
    targets: Floats
    anchor: Floats

    @cached_property
    def levels(self) -> Floats:
        """The level of each site, with shape ``(inequalities, pieces)``. It is at least the rounding error."""
        return np.array(
            [
                np.maximum(self.slack(self.anchor, inequality).min(axis=0), self._rounding(self.anchor, inequality.der))
                for inequality in self.inequalities
            ]
        )

    def slack(self, coef: Floats, inequality: Inequality) -> Floats:
        """Return the Bernstein coefficients of the slack, a column per piece. Unconstrained pieces get 1."""
        local = self.space.to_bernstein(coef, inequality.der)
        local *= inequality.sign
        local -= inequality.bound
        return local if inequality.stretches is None else np.where(inequality.applies(self.space), local, 1.0)

    def shortfall(self, coef: Floats) -> Floats:
        """Return the residuals of the equalities."""
        return self.targets - self.equalities @ coef

    def violations(self, coef: Floats, numeric: bool = False) -> Violations:
        """Find the worst point of every violated site. ``numeric`` finds the roots by companion matrices."""
        found = []
        for number, inequality in enumerate(self.inequalities):
            slack = self.slack(coef, inequality)
            slack += self._rounding(coef, inequality.der)
            # A piece whose Bernstein coefficients are all nonnegative cannot be negative, and needs no search.
            piece = np.flatnonzero(slack.min(axis=0) < 0)
            tau, value = minimize_pieces(slack[:, piece], numeric)
            depth = -value / self.levels[number, piece]
            is_below = np.concatenate([[False], (slack.max(axis=0) < 0) & (inequality.der == 0), [False]])
            is_in_run = is_below[piece] & is_below[piece + 1] & is_below[piece + 2]
            found.append((number * self.space.pieces + piece, tau, depth, is_in_run))
        return Violations(*map(np.concatenate, zip(*found, strict=True))).deeper_than(0)

    def cut_rows(self, site: Ints, tau: Floats) -> tuple[Rows, Floats]:
        """Return ``G`` and ``h`` of the cuts ``G c >= h`` at ``tau`` in sorted sites, in units of each site's level."""
        values = np.empty((len(site), self.space.degree + 1))
        bounds = np.empty(len(site))
        for inequality, part, piece, level in self._by_inequality(site):
            rows = self.space.rows_at(piece, tau[part], inequality.der)
            np.multiply(rows.values, (inequality.sign / level)[:, None], out=values[part])
            bounds[part] = inequality.bound / level
        return Rows(self.space.stride * (site % self.space.pieces), values, self.space.size), bounds

    def slope_and_curvature(self, coef: Floats, site: Ints, tau: Floats) -> Floats:
        """Return the slack's first and second derivatives in ``tau`` at sorted sites, in units of each site's level."""
        derivatives = np.zeros((2, len(site)))
        for inequality, part, piece, level in self._by_inequality(site):
            local = self.slack(coef, inequality)[:, piece] / level
            for order in range(min(2, len(local) - 1)):
                local = bernstein.derivative(local)
                derivatives[order, part] = bernstein.evaluate(local, tau[part])
        return derivatives

    def lift(self, coef: Floats, amount: float) -> Floats:
        """Lift the spline by ``amount`` levels.

        If the region is a cone, ``amount`` times the anchor is simply added. A ceiling or a fixed total forbids that,
        so the result is then a convex combination of the spline and the anchor.
        """
        is_cone = not self.targets.any() and not any(inequality.bound for inequality in self.inequalities)
        return coef + amount * self.anchor if is_cone else (coef + amount * self.anchor) / (1 + amount)

    def repair(self, coef: Floats, worst: float) -> Floats:
        """Lift the spline by its ``worst`` violation, as in the paper's last step, plus a margin for rounding."""
        # The first guess at the margin is capped at ``worst``. Otherwise an anchor that is tiny in one place would
        # cause a large and costly lift everywhere.
        margin = min(16 * self.space.degree * EPS * float(np.abs(coef / self.anchor).max()), worst) if worst else 0.0
        while (missing := self._missing_margin(lifted := self.lift(coef, worst + margin))) > 0:
            margin = 2 * (margin + missing)
        return lifted

    def _by_inequality(self, site: Ints) -> Iterator[tuple[Inequality, slice, Ints, Floats]]:
        """Yield each inequality with its slice of the sorted sites, and the pieces and levels of those sites."""
        limits = np.searchsorted(site, self.space.pieces * np.arange(len(self.inequalities) + 1))
        for number, inequality in enumerate(self.inequalities):
            part = slice(limits[number], limits[number + 1])
            piece = site[part] - number * self.space.pieces
            yield inequality, part, piece, self.levels[number, piece]

    def _missing_margin(self, coef: Floats) -> float:
        """Return the further lift that would make every piece nonnegative by more than its evaluation error."""
        local = self.space.to_bernstein(coef)
        piece = np.flatnonzero(local.min(axis=0) < 0)
        local = local[:, piece]
        margin = 4 * len(local) * EPS * np.abs(local).max(axis=0) + TINY
        return float(((margin - minimize_pieces(local)[1]) / self.levels[0, piece]).max(initial=0))

    def _rounding(self, coef: Floats, der: int) -> Floats | float:
        """Return how far the rounding of the coefficients can move derivative ``der`` on each piece."""
        if not der:
            return 0.0  # Bounds on the value get no allowance, since the lift enforces them exactly.
        size = self.space.windows(np.abs(coef), self.space.degree + 1).max(axis=0)
        return 16 * EPS * size * (2 * self.space.degree / self.space.widths) ** der
