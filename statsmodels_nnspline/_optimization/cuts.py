"""The cuts, which stand in for the infinitely many inequalities, and the rules that add and drop them.

A *cut* imposes an inequality at a single point. A *contact point* is a point at which the optimal spline meets its
bound, and a *dip* is the interval around a negative minimum of the slack. The cuts must come close to every contact
point. They are added in four patterns.

- The paper's rule puts one cut at the minimum of each violated piece (`add_deepest_points`).
- A *fan* is several evenly spaced cuts in one dip (`add_fans`). Fans are our usual rule.
- The *mesh* is a regular grid of permanent cuts on all the pieces near a violation (`add_mesh`).
- A *cluster* is a few cuts at and beside a knot of an infeasible run (`add_clusters`).

`strategy` chooses among them. See `region` for the terms *site*, *level* and *infeasible run*.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._splines.arrays import TINY, Floats, Ints, Mask
from .._splines.banded import Rows
from .region import Region, Violations

_FEWEST_FAN_CUTS = 4  # A fan is given at least this many cuts, however many dips there are.
_ACTIVE_SHARE = 0.01  # A cut is active if its multiplier exceeds this share of the largest at its site.
# The mesh extends this many pieces to each side of a violation. That is further than an oscillation spreads, and yet a
# small part of a spline with a million pieces.
_MESH_REACH = 1000
# A cluster has cuts at these distances from the knot, as shares of the piece's width. More cuts, or closer ones, slow
# each step and save no round.
_BESIDE_A_KNOT = np.array([0.01, 0.05])


@dataclass(frozen=True, eq=False)
class Cuts:
    """The inequalities ``rows @ c >= bounds``, with their latest Lagrange multipliers.

    Cut ``j`` lies at position ``tau[j]`` of ``site[j]``, and is in units of that site's level. The cuts are sorted by
    site.
    """

    site: Ints
    tau: Floats
    rows: Rows
    bounds: Floats
    multipliers: Floats
    is_permanent: Mask  # A permanent cut is never dropped.

    @classmethod
    def at(cls, region: Region, site: Ints, tau: Floats, multipliers: Floats) -> Cuts:
        """Return cuts at ``tau`` in these sorted sites, of which none is permanent."""
        return cls(site, tau, *region.cut_rows(site, tau), multipliers, np.zeros(len(site), bool))

    @classmethod
    def none(cls, region: Region) -> Cuts:
        empty = np.zeros(0)
        no_sites = np.zeros(0, int)
        return cls(
            no_sites, empty, Rows(no_sites, np.zeros((0, 1)), region.space.size), empty, empty, np.zeros(0, bool)
        )

    def __len__(self) -> int:
        return len(self.site)

    def slack(self, coef: Floats) -> Floats:
        return self.rows @ coef - self.bounds

    def with_multipliers(self, multipliers: Floats) -> Cuts:
        return replace(self, multipliers=multipliers)

    def site_maximum(self, values: Floats) -> Floats:
        """Given a nonnegative value for each cut, return for each cut the largest value at its site."""
        largest = np.zeros(self.site.max(initial=0) + 1)
        np.maximum.at(largest, self.site, values)
        return largest[self.site]

    def updated(self, region: Region, kept: Mask | slice, site: Ints, tau: Floats, is_permanent: bool = False) -> Cuts:
        """Return the ``kept`` cuts together with new ones at ``site`` and ``tau``, whose multipliers start at 0."""
        multipliers = np.append(self.multipliers[kept], np.zeros(len(site)))
        permanent = np.append(self.is_permanent[kept], np.full(len(site), is_permanent))
        site = np.append(self.site[kept], site)
        order = np.argsort(site, kind="stable")
        tau = np.append(self.tau[kept], tau)[order]
        return Cuts(site[order], tau, *region.cut_rows(site[order], tau), multipliers[order], permanent[order])


class SolverFailure(RuntimeError):
    """A QP solver gave no usable answer."""


class QPSolver(Protocol):
    """A solver that minimises one objective under the region's equalities, and cuts that change between calls."""

    most_fan_cuts: int  # The largest size of fan that suits this solver.
    kept_slack_ratio: float  # An inactive cut is kept while its slack is below this many times the worst violation.

    def solve(self, cuts: Cuts, start: Floats, gap: float, rough: bool) -> tuple[Floats, Floats]:
        """Return the coefficients and the cuts' multipliers, solved from ``start`` to a duality gap of ``gap``.

        If ``rough`` is true, the solver may stop at a wider gap, because more cuts will follow.
        """


def add_deepest_points(region: Region, cuts: Cuts, found: Violations) -> Cuts:
    """Apply the paper's rule: add one cut at the minimum of each violated piece, and drop none."""
    return cuts.updated(region, slice(None), found.site, found.tau)


def add_mesh(region: Region, cuts: Cuts, found: Violations) -> Cuts:
    """Add permanent cuts on every piece near a violation, as many as it takes to determine the slack's polynomial.

    Under a light penalty the spline can oscillate between scattered cuts at almost no cost, and the oscillation spreads
    by one piece in each round. The evenly spaced cuts of the mesh prevent that oscillation.
    """
    sites = []
    taus = []
    pieces = region.space.pieces
    is_violated, is_meshed = (
        np.bincount(each, minlength=region.levels.size).reshape(-1, pieces) > 0
        for each in (found.site, cuts.site[cuts.is_permanent & (cuts.tau == 0)])
    )
    for number in np.flatnonzero((is_violated & ~is_meshed).any(axis=1)):
        inequality = region.inequalities[number]
        is_near = maximum_filter1d(is_violated[number], 2 * _MESH_REACH)
        order = region.space.degree - inequality.der
        applies = inequality.applies(region.space) & is_near & ~is_meshed[number]
        is_wanted = np.repeat(applies[:, None], order + 1, axis=1)
        is_wanted[:-1, -1] &= ~applies[1:]  # Neighbouring pieces share one cut at their common knot.
        piece, node = np.nonzero(is_wanted)
        sites.append(number * pieces + piece)
        taus.append(node / order)
    return cuts.updated(region, slice(None), np.concatenate(sites), np.concatenate(taus), True) if sites else cuts


def add_clusters(region: Region, cuts: Cuts, coef: Floats, found: Violations, solver: QPSolver) -> Cuts:
    """Add cuts at and beside each knot of the infeasible runs, and fans over the other violations.

    Along such a run the optimal spline touches the bound just beside each knot, and each contact point affects the
    next. Fans would find those points only a few pieces at a time.
    """
    if not found.is_in_run.all():
        cuts = add_fans(region, cuts, coef, found.take(~found.is_in_run), solver)
    sites = found.site[found.is_in_run]
    touches_beside_knots = region.space.degree > 3  # A cubic lies flat along the bound instead.
    taus = np.r_[0, _BESIDE_A_KNOT, 1 - _BESIDE_A_KNOT] if touches_beside_knots else np.zeros(1)
    return cuts.updated(region, slice(None), np.repeat(sites, len(taus)), np.tile(taus, len(sites)))


def add_fans(region: Region, cuts: Cuts, coef: Floats, found: Violations, solver: QPSolver) -> Cuts:
    """Add a fan of cuts over each dip, one of them at its minimum, and drop the cuts that are far from active.

    A single cut only halves the distance to the contact point. That point lies between the dip's minimum and the centre
    of the site's cuts, which is their mean position weighted by their multipliers. The fan therefore runs from the
    minimum towards the centre if the two are close, and spans the whole dip otherwise.
    """
    slope, curvature = region.slope_and_curvature(coef, found.site, found.tau)
    # The radius of a dip is the distance in tau from its minimum to the nearest zero of the slack's quadratic Taylor
    # approximation, and at most 1.
    denominator = np.abs(slope) + np.sqrt(slope**2 + 2 * np.maximum(curvature, 0) * found.depth)
    radius = 2 * found.depth / np.maximum(denominator, 2 * found.depth)
    sites = region.levels.size
    total_multiplier = np.bincount(cuts.site, cuts.multipliers, sites)[found.site]
    centre = np.bincount(cuts.site, cuts.multipliers * cuts.tau, sites)[found.site] / (total_multiplier + TINY)
    to_centre = centre - found.tau
    bracketed = (total_multiplier > 0) & (np.abs(to_centre) <= 1.5 * radius) & (np.abs(to_centre) > 0.1 * radius)

    # While the dips are few, extra cuts take less time than extra rounds, so the fans are made larger.
    count = int(np.clip(max(region.space.pieces, 400) / len(found.site), _FEWEST_FAN_CUTS, solver.most_fan_cuts))
    steps = np.arange(2 * (count // 2) + 1)  # A fan over the whole dip is symmetric about the minimum.
    offsets = np.where(
        bracketed[:, None],
        to_centre[:, None] * np.where(steps < count, steps / count, np.nan),
        radius[:, None] * (steps - count // 2) / (count // 2 + 1.3),
    )
    tau = found.tau[:, None] + offsets
    dip, place = np.nonzero((tau >= 0) & (tau <= 1))

    is_active = cuts.multipliers > _ACTIVE_SHARE * cuts.site_maximum(cuts.multipliers)
    is_nearly_active = cuts.slack(coef) < solver.kept_slack_ratio * found.worst
    return cuts.updated(region, is_active | is_nearly_active | cuts.is_permanent, found.site[dip], tau[dip, place])
