"""The finite set of inequalities that stands in for the infinite one, and the rules that update it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._splines.arrays import TINY, Floats, Ints, Mask
from .._splines.banded import Rows
from .region import Region, Violations

_NARROWEST_FAN = 4
_IDLE_SHARE = 0.01
_MESH_REACH = 1000  # pieces: further than a swing gets, and on a million of them a small part
_BESIDE_A_KNOT = np.array([0.01, 0.05])  # of a piece. More or closer ones slow each step, and save no round


@dataclass(frozen=True, eq=False)
class Cuts:
    """``rows @ c >= bounds``, taken at ``tau`` in sorted sites (see `Violations`), with their latest multipliers."""

    site: Ints
    tau: Floats
    rows: Rows
    bounds: Floats
    multipliers: Floats
    is_fixed: Mask = field(default_factory=lambda: np.zeros(0, bool))  # never dropped; empty if none is

    def __post_init__(self) -> None:
        if not len(self.is_fixed):
            object.__setattr__(self, "is_fixed", np.zeros(len(self.site), bool))

    @classmethod
    def none(cls, region: Region) -> Cuts:
        empty, no_sites = np.zeros(0), np.zeros(0, int)
        return cls(no_sites, empty, Rows(no_sites, np.zeros((0, 1)), region.space.size), empty, empty)

    def __len__(self) -> int:
        return len(self.site)

    def slack(self, coef: Floats) -> Floats:
        return self.rows @ coef - self.bounds

    def with_multipliers(self, multipliers: Floats) -> Cuts:
        return replace(self, multipliers=multipliers)

    def site_maximum(self, values: Floats) -> Floats:
        """For each cut, the largest of the nonnegative values at its site."""
        largest = np.zeros(self.site.max(initial=0) + 1)
        np.maximum.at(largest, self.site, values)
        return largest[self.site]

    def updated(self, region: Region, kept: Mask | slice, site: Ints, tau: Floats, is_fixed: bool = False) -> Cuts:
        multipliers = np.append(self.multipliers[kept], np.zeros(len(site)))
        fixed = np.append(self.is_fixed[kept], np.full(len(site), is_fixed))
        site, tau = np.append(self.site[kept], site), np.append(self.tau[kept], tau)
        order = np.argsort(site, kind="stable")
        site, tau = site[order], tau[order]
        return Cuts(site, tau, *region.cut_rows(site, tau), multipliers[order], fixed[order])


class SolverFailure(RuntimeError):
    """A QP solver gave no usable answer."""


class QPSolver(Protocol):
    """Minimises one quadratic under the region's equalities and ever-changing cuts."""

    widest_fan: int  # the most new cuts that it wants in one piece
    caution: float  # an idle cut stays while its slack is within this many worst violations

    def solve(self, cuts: Cuts, start: Floats, gap: float, rough: bool) -> tuple[Floats, Floats]:
        """The coefficients and the cuts' multipliers, to a duality gap of ``gap`` unless a ``rough`` one will do."""


def add_deepest_points(region: Region, cuts: Cuts, found: Violations) -> Cuts:
    """The published rule: one cut at the minimum of each violated piece, and none dropped."""
    return cuts.updated(region, slice(None), found.site, found.tau)


def add_mesh(region: Region, cuts: Cuts, found: Violations) -> Cuts:
    """Fixed cuts on every piece near a break of an inequality, as many as determine its polynomial there.

    Under a light penalty the spline dodges scattered cuts by swinging between them at almost no cost, and the swings
    spread by a piece a round. It cannot swing between these.
    """
    sites, taus, pieces = [], [], region.space.pieces
    is_broken, is_meshed = (
        np.bincount(each, minlength=region.levels.size).reshape(-1, pieces) > 0
        for each in (found.site, cuts.site[cuts.is_fixed & (cuts.tau == 0)])
    )
    for number in np.flatnonzero((is_broken & ~is_meshed).any(axis=1)):
        inequality, is_near = region.inequalities[number], maximum_filter1d(is_broken[number], 2 * _MESH_REACH)
        order, applies = region.space.degree - inequality.der, inequality.applies(region.space) & is_near
        applies &= ~is_meshed[number]
        is_wanted = np.repeat(applies[:, None], order + 1, axis=1)
        is_wanted[:-1, -1] &= ~applies[1:]  # neighbours share their ends
        piece, node = np.nonzero(is_wanted)
        sites.append(number * pieces + piece)
        taus.append(node / order)
    return cuts.updated(region, slice(None), np.concatenate(sites), np.concatenate(taus), True) if sites else cuts


def add_clusters(region: Region, cuts: Cuts, sites: Ints) -> Cuts:
    """Cuts that crowd about the knots of a stretch that has sunk as a whole.

    The answer bounces along such a stretch, touching zero just beside each knot, and each bounce shapes the next. Fans
    would find those contacts a few pieces a round.
    """
    can_bounce = region.space.degree > 3  # a cubic lies flat instead
    taus = np.r_[0, _BESIDE_A_KNOT, 1 - _BESIDE_A_KNOT] if can_bounce else np.zeros(1)
    return cuts.updated(region, slice(None), np.repeat(sites, len(taus)), np.tile(taus, len(sites)))


def add_fans(region: Region, cuts: Cuts, coef: Floats, found: Violations, solver: QPSolver, keep_all: bool) -> Cuts:
    """Spread several cuts over each dip, its minimum among them, and drop the cuts that have fallen idle.

    One cut only halves the distance to the contact point. That point lies between the minimum and the centre of
    the piece's multipliers, so the fan spans the two where they are close, and the whole dip otherwise.
    """
    slope, curvature = region.slope_and_curvature(coef, found.site, found.tau)
    pace = np.abs(slope) + np.sqrt(slope**2 + 2 * np.maximum(curvature, 0) * found.depth)
    radius = 2 * found.depth / np.maximum(pace, 2 * found.depth)  # to the zero of the Taylor model, at most 1
    sites = region.levels.size
    force = np.bincount(cuts.site, cuts.multipliers, sites)[found.site]
    to_centre = np.bincount(cuts.site, cuts.multipliers * cuts.tau, sites)[found.site] / (force + TINY) - found.tau
    bracketed = (force > 0) & (np.abs(to_centre) <= 1.5 * radius) & (np.abs(to_centre) > 0.1 * radius)

    # Cuts are cheap beside rounds while the dips are few.
    count = int(np.clip(max(region.space.pieces, 400) / len(found.site), _NARROWEST_FAN, solver.widest_fan))
    steps = np.arange(count | 1)
    offsets = np.where(
        bracketed[:, None],
        to_centre[:, None] * np.where(steps < count, steps / count, np.nan),
        radius[:, None] * (steps - count // 2) / (count // 2 + 1.3),
    )
    tau = found.tau[:, None] + offsets
    dip, place = np.nonzero((tau >= 0) & (tau <= 1))

    pushing = cuts.multipliers > _IDLE_SHARE * cuts.site_maximum(cuts.multipliers)
    at_risk = cuts.slack(coef) < solver.caution * found.worst
    return cuts.updated(region, pushing | at_risk | cuts.is_fixed | keep_all, found.site[dip], tau[dip, place])
