"""A result's uncertainty as plain data, and back: see docs/saving.md."""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

import numpy as np

from .._estimation.covariance import Covariance
from .._estimation.posterior import Uncertainty
from .._optimization.region import Inequality, Region
from .._splines.banded import Factor
from .._splines.rows import Rows
from .._splines.space import SplineSpace
from .record import Record


def state_of(uncertainty: Uncertainty, record: Record) -> dict[str, Any]:
    state = {"covariance": uncertainty.covariance, "edf": uncertainty.edf, "noise": uncertainty.noise}
    whole, region = uncertainty.whole, uncertainty.region
    if whole is None or region is None:
        return state | {"roots": None, "region": None}
    roots = {
        "factor": None if np.array_equal(whole.factor.band, record.hessian_root) else whole.factor.band,
        "scales": whole.scales,
        "inherited": whole.inherited,
        "of_slopes": uncertainty.of_slopes,
        "patched": (whole.patched.start, whole.patched.values, whole.patched.size),
    }
    inequalities = [astuple(each) for each in region.inequalities]
    arrays = {"equalities": region.equalities, "targets": region.targets, "anchor": region.anchor}
    return state | {"roots": roots, "region": {"inequalities": inequalities, **arrays}}


def uncertainty_of(state: dict[str, Any], record: Record) -> Uncertainty:
    known, roots, stored = (state["covariance"], state["edf"], state["noise"]), state["roots"], state["region"]
    if roots is None:
        return Uncertainty(*known)
    inequalities = tuple(Inequality(*each) for each in stored["inequalities"])
    space = SplineSpace(record.breaks, record.degree)
    region = Region(space, inequalities, stored["equalities"], stored["targets"], stored["anchor"])
    factor = Factor(record.hessian_root if roots["factor"] is None else roots["factor"])
    whole = Covariance(factor, roots["scales"], roots["inherited"], Rows(*roots["patched"]), region.equalities)
    return Uncertainty(*known, whole, region, roots["of_slopes"])
