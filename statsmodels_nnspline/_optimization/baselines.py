"""The paper's two one-shot baselines: no inequalities (problem 3), and the sufficient condition (problem 6)."""

from __future__ import annotations

import numpy as np

from .._splines.arrays import EPS, Floats
from .._splines.rows import Rows
from .cuts import Cuts, SolverFailure
from .outcome import Solution
from .region import Region
from .relaxation import Relaxation

_MAX_SOLVES = 4


def unconstrained(problem: Relaxation) -> Solution:
    coef = problem.without_cuts()
    return problem.solution(problem.record(Cuts.none(problem.region), coef, problem.region.violations(coef).worst))


def sufficient(problem: Relaxation) -> Solution:
    """Every Bernstein coefficient meets every inequality: one QP, repeated only to refine its rounding."""
    region, cuts, failure = problem.region, _coefficient_cuts(problem.region), ""
    latest = problem.certify(cuts, problem.without_cuts(), 0.0)
    for _ in range(_MAX_SOLVES if problem.options.is_banded else 1):
        gap = problem.tight_gap(latest)
        if _worst(cuts, latest.coef) <= 1e-12 and abs(latest.certificate.gap) <= gap:
            break
        try:
            coef, cuts = problem.solve(cuts, latest.coef, gap, rough=False)
        except SolverFailure as error:
            failure = str(error)
            break
        latest = problem.certify(cuts, coef, 0.0)
    worst = _worst(cuts, latest.coef)
    lifted = region.repair(latest.coef, worst + 64 * EPS if worst else 0.0)
    return problem.solution(problem.record(cuts, lifted, region.violations(lifted).worst), failure)


def _worst(cuts: Cuts, coef: Floats) -> float:
    return float(-cuts.slack(coef).min(initial=0))


def _coefficient_cuts(region: Region) -> Cuts:
    space, sites, rows, bounds = region.space, [], [], []
    for number, inequality in enumerate(region.inequalities):
        coefficients, piece = inequality.coefficient_rows(space)
        level = region.levels[number, piece]
        sites.append(number * space.pieces + piece)
        rows.append(coefficients.scale_rows(1 / level))
        bounds.append(inequality.bound / level)
    site = np.concatenate(sites)
    return Cuts(site, np.full(len(site), np.nan), Rows.stack(rows), np.concatenate(bounds), np.zeros(len(site)))
