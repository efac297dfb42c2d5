"""The feasible set: inequalities that hold at every x, and a few linear equalities."""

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
    """``sign * (derivative der of s)(x) >= bound`` for every x, or only on the pieces within some ``stretches``."""

    der: int = 0
    sign: float = 1.0
    bound: float = 0.0
    stretches: tuple[tuple[float, float], ...] | None = None

    def applies(self, space: SplineSpace) -> Mask:
        """By piece."""
        if self.stretches is None:
            return np.ones(space.pieces, bool)
        centres = (space.breaks[1:] + space.breaks[:-1]) / 2
        return np.searchsorted(np.ravel(self.stretches), centres) % 2 == 1

    def coefficient_rows(self, space: SplineSpace) -> tuple[Rows, Ints]:
        """The Bernstein coefficients that suffice for it if they exceed the bound, and a piece that each belongs to."""
        rows, applies = space.bernstein_rows(self.der).scale_rows(self.sign), self.applies(space)
        piece = rows.start // space.stride
        if self.stretches is None:
            return rows, piece
        is_shared = np.diff(piece, prepend=0) > 0  # the first of a piece is the last of the one before
        piece = np.where(is_shared & ~applies[piece], piece - 1, piece)
        return rows.take(applies[piece]), piece[applies[piece]]


NONNEGATIVE = Inequality()
_SUNK_SHARE, _FEWEST_SUNK = 0.25, 100  # of the broken pieces; on fewer, any way is quick


@dataclass(frozen=True)
class Violations:
    """The pieces that break an inequality. ``site`` counts the pieces of the first inequality, then the next's."""

    site: Ints
    tau: Floats
    depth: Floats  # in units of the local level
    is_sunk: Mask  # whether the piece and both its neighbours lie wholly beyond a bound on the value

    @property
    def worst(self) -> float:
        return float(self.depth.max(initial=0))

    @property
    def has_sunk(self) -> bool:
        """Whether long stretches, rather than single dips, are much of the trouble."""
        return bool(self.is_sunk.sum() > max(_SUNK_SHARE * len(self.site), _FEWEST_SUNK))

    def deeper_than(self, tol: float) -> Violations:
        return self.take(self.depth > tol)

    def take(self, kept: Mask) -> Violations:
        return Violations(self.site[kept], self.tau[kept], self.depth[kept], self.is_sunk[kept])


@dataclass(frozen=True, eq=False)
class Region:
    """Splines that meet the inequalities (nonnegativity first) and ``equalities @ c = targets``.

    ``anchor`` is a Slater point: its slack on a piece is the *level* that violations there are measured in, and
    a step towards it repairs them.
    """

    space: SplineSpace
    inequalities: tuple[Inequality, ...]
    equalities: Floats
    targets: Floats
    anchor: Floats

    @cached_property
    def levels(self) -> Floats:
        return np.array(
            [
                np.maximum(self.slack(self.anchor, inequality).min(axis=0), self._rounding(self.anchor, inequality.der))
                for inequality in self.inequalities
            ]
        )

    def slack(self, coef: Floats, inequality: Inequality) -> Floats:
        """Bernstein coefficients of what the inequality wants nonnegative, one piece a column."""
        local = self.space.to_bernstein(coef, inequality.der)
        if inequality == NONNEGATIVE:
            return local
        local = inequality.sign * local - inequality.bound
        return local if inequality.stretches is None else np.where(inequality.applies(self.space), local, 1.0)

    def shortfall(self, coef: Floats) -> Floats:
        return self.targets - self.equalities @ coef

    def violations(self, coef: Floats, numeric: bool = False) -> Violations:
        """The deepest point of every piece that breaks an inequality."""
        found = []
        for number, inequality in enumerate(self.inequalities):
            slack = self.slack(coef, inequality)
            slack += self._rounding(coef, inequality.der)
            piece = np.flatnonzero(slack.min(axis=0) < 0)  # the others are cleared by their coefficients
            tau, value = minimize_pieces(slack[:, piece], numeric)
            depth = -value / self.levels[number, piece]
            is_below = np.concatenate([[False], (slack.max(axis=0) < 0) & (inequality.der == 0), [False]])
            is_sunk = is_below[piece] & is_below[piece + 1] & is_below[piece + 2]
            found.append((number * self.space.pieces + piece, tau, depth, is_sunk))
        return Violations(*map(np.concatenate, zip(*found, strict=True))).deeper_than(0)

    def cut_rows(self, site: Ints, tau: Floats) -> tuple[Rows, Floats]:
        """``G`` and ``h`` of the cuts ``G c >= h`` at sorted sites, in units of the local level."""
        values, bounds = np.empty((len(site), self.space.degree + 1)), np.empty(len(site))
        for inequality, part, piece, level in self._by_inequality(site):
            rows = self.space.rows_at(piece, tau[part], inequality.der)
            np.multiply(rows.values, (inequality.sign / level)[:, None], out=values[part])
            bounds[part] = inequality.bound / level
        return Rows(self.space.stride * (site % self.space.pieces), values, self.space.size), bounds

    def slope_and_curvature(self, coef: Floats, site: Ints, tau: Floats) -> Floats:
        """Derivatives in ``tau`` of the slack at sorted sites, in units of the local level."""
        derivatives = np.zeros((2, len(site)))
        for inequality, part, piece, level in self._by_inequality(site):
            local = self.slack(coef, inequality)[:, piece] / level
            for order in range(min(2, len(local) - 1)):
                local = bernstein.derivative(local)
                derivatives[order, part] = bernstein.evaluate(local, tau[part])
        return derivatives

    def lift(self, coef: Floats, amount: float) -> Floats:
        """The anchor is added where the region is a cone, and blended in where a ceiling or a total forbids that."""
        is_cone = not self.targets.any() and not any(inequality.bound for inequality in self.inequalities)
        return coef + amount * self.anchor if is_cone else (coef + amount * self.anchor) / (1 + amount)

    def repair(self, coef: Floats, worst: float) -> Floats:
        """The paper's last step: lift away the ``worst`` violation, with enough to spare for rounding."""
        # A first guess, held down because an anchor that is tiny in one place would make it dear everywhere.
        spare = min(16 * self.space.degree * EPS * float(np.abs(coef / self.anchor).max()), worst) if worst else 0.0
        while (missing := self._missing_margin(lifted := self.lift(coef, worst + spare))) > 0:
            spare = 2 * (spare + missing)
        return lifted

    def _by_inequality(self, site: Ints) -> Iterator[tuple[Inequality, slice, Ints, Floats]]:
        """For each inequality: its part of the sorted sites, their pieces and their levels."""
        limits = np.searchsorted(site, self.space.pieces * np.arange(len(self.inequalities) + 1))
        for number, inequality in enumerate(self.inequalities):
            part = slice(limits[number], limits[number + 1])
            piece = site[part] - number * self.space.pieces
            yield inequality, part, piece, self.levels[number, piece]

    def _missing_margin(self, coef: Floats) -> float:
        """The lift still needed for every piece to be nonnegative beyond the error of evaluating it."""
        local = self.space.to_bernstein(coef)
        piece = np.flatnonzero(local.min(axis=0) < 0)
        local = local[:, piece]
        margin = 4 * len(local) * EPS * np.abs(local).max(axis=0) + TINY
        return float(((margin - minimize_pieces(local)[1]) / self.levels[0, piece]).max(initial=0))

    def _rounding(self, coef: Floats, der: int) -> Floats | float:
        """How far rounding of the coefficients can move a derivative on each piece."""
        if not der:
            return 0.0  # values are held exactly, by the lift
        size = self.space.windows(np.abs(coef), self.space.degree + 1).max(axis=0)
        return 16 * EPS * size * (2 * self.space.degree / self.space.widths) ** der
