"""The state of a result: the versioned dict that is saved, and the migration of older formats.

This file converts a `Record` and an `Uncertainty` to and from their parts of that dict. Every key is part of the saved
format, and must keep its name: see docs/saving.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import MISSING, astuple, fields
from typing import Any, TypeVar

import numpy as np

from ..._estimation.covariance import Covariance, Uncertainty
from ..._estimation.noise import Correlation, ResidualNoise
from ..._optimization.region import Inequality, Region
from ..._splines.banded import Factor, Rows
from ..._splines.space import SplineSpace
from ..record import Record
from . import serialization

FORMAT = 2  # This release writes this version of the format, and reads it and all earlier ones.
# Format 1 lacks these keys, so they get these values on loading.
_DEFAULTS_FOR_FORMAT_1: dict[str, Any] = {"noise": {}, "roots": None, "region": None, "measures": None}
# The fields of `Record` without a default are saved at the top level of "record", and all others under its "extras".
_TOP_LEVEL = [each.name for each in fields(Record) if each.default is MISSING and each.default_factory is MISSING]

# The name of each model maps to the function that makes a result from an unpacked state. Each model registers its own
# function, because `_base` may not import the models.
RESTORERS: dict[str, Callable[[dict[str, Any]], Any]] = {}

RecordT = TypeVar("RecordT", bound=Record)


def pack(state: dict[str, Any]) -> dict[str, Any]:
    """Serialise a state as built-in types, and add the version of the format."""
    return {"format": FORMAT, **serialization.encode(state)}


def unpack(state: Any) -> dict[str, Any]:
    """Invert `pack`, after checking that this release can read the state, and fill in what an older format lacks."""
    if not isinstance(state, dict) or not isinstance(state.get("format"), int):
        raise ValueError("state is not a saved statsmodels-nnspline result: pass what to_state() returned")
    if state["format"] > FORMAT:
        raise ValueError(
            f"this result was saved in format {state['format']}, newer than the format {FORMAT} that this release "
            "reads: upgrade statsmodels-nnspline"
        )
    if lacking := sorted({"kind", "model", "record"} - state.keys()):
        raise ValueError(f"state lacks {lacking}: pass the whole of what to_state() returned")
    return (_DEFAULTS_FOR_FORMAT_1 if state["format"] == 1 else {}) | serialization.decode(state)


def record_state(record: Record) -> dict[str, Any]:
    """Return the "record" part of a state. Optional fields that are None are left out, except for ``misfits``."""
    extras = {name: value for name, value in vars(record).items() if name not in _TOP_LEVEL and value is not None}
    # ``predates_check`` is not saved. Instead, the key "misfits" is absent exactly if the record predates the check.
    if not extras.pop("predates_check"):
        extras["misfits"] = record.misfits
    return {**{name: getattr(record, name) for name in _TOP_LEVEL}, "extras": extras}


def restored_record(kind: type[RecordT], state: dict[str, Any]) -> RecordT:
    """Invert `record_state`. ``kind`` is the model's subclass of `Record`."""
    extras = state["extras"]
    return kind(**_known_fields(kind, state | extras), predates_check="misfits" not in extras)


def uncertainty_state(uncertainty: Uncertainty, record: Record) -> dict[str, Any]:
    """Return the parts of a state that hold the uncertainty: "covariance", "edf", "noise", "roots" and "region".

    The last two are None for a result that was loaded from format 1.
    """
    noise = {name: value for name, value in vars(uncertainty.noise).items() if value is not None}
    if correlation := uncertainty.noise.correlation:
        noise["correlation"] = correlation._asdict()
    state = {"covariance": uncertainty.covariance, "edf": uncertainty.edf, "noise": noise}
    full_covariance = uncertainty.full_covariance
    region = uncertainty.region
    if full_covariance is None or region is None:
        return state | {"roots": None, "region": None}
    # The Cholesky factor is not saved a second time if the record already holds it.
    is_factor_in_record = np.array_equal(full_covariance.factor.band, record.hessian_root)
    roots = {
        "factor": None if is_factor_in_record else full_covariance.factor.band,
        "scales": full_covariance.scales,
        "inherited": full_covariance.pilot_root,  # The saved format uses this key for the root of the pilot's variance.
        "of_slopes": uncertainty.of_slopes,
        "patched": (
            full_covariance.patch_root.start,
            full_covariance.patch_root.values,
            full_covariance.patch_root.size,
        ),
    }
    inequalities = [astuple(each) for each in region.inequalities]
    arrays = {"equalities": region.equalities, "targets": region.targets, "anchor": region.anchor}
    return state | {"roots": roots, "region": {"inequalities": inequalities, **arrays}}


def restored_uncertainty(state: dict[str, Any], record: Record, is_periodic: bool) -> Uncertainty:
    """Invert `uncertainty_state`, given the whole unpacked state and its restored record."""
    noise = _known_fields(ResidualNoise, state["noise"])
    roots = state["roots"]
    saved_region = state["region"]
    if noise.get("correlation"):
        noise["correlation"] = Correlation(**noise["correlation"])
    in_every_format = state["covariance"], state["edf"], ResidualNoise(**noise)
    if roots is None:
        return Uncertainty(*in_every_format)
    inequalities = tuple(Inequality(*each) for each in saved_region["inequalities"])
    space = SplineSpace(record.breaks, record.degree, is_periodic)
    region = Region(space, inequalities, saved_region["equalities"], saved_region["targets"], saved_region["anchor"])
    factor = Factor(record.hessian_root if roots["factor"] is None else roots["factor"])
    full_covariance = Covariance(
        factor, roots["scales"], roots["inherited"], Rows(*roots["patched"]), region.equalities
    )
    return Uncertainty(*in_every_format, full_covariance, region, roots["of_slopes"])


def _known_fields(kind: Any, values: dict[str, Any]) -> dict[str, Any]:
    """Keep the values that are fields of the dataclass ``kind``. A later release may add others within a format."""
    return {each.name: values[each.name] for each in fields(kind) if each.name in values}
