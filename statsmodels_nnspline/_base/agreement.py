"""What the summary says about a fit's agreement with its data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._estimation.check import LEVEL
from .._splines.arrays import Floats
from .summary import Section

COLUMNS = ["start", "end", "observed", "fitted", "p_value"]
_MOST_LISTED = 6
_NOTABLE_DISPERSION = 3.0  # the intervals are then too narrow by well over half

Place = Callable[[float], str]  # writes an x


def agreement_in_words(misfits: Floats | None) -> str:
    if misfits is None:
        return "not checked"
    return f"NO: {len(misfits)} misfit{'s' * (len(misfits) > 1)}" if len(misfits) else "yes"


def section(misfits: Floats, place: Place) -> Section:
    """The worst stretches, in order."""
    worst = misfits[np.sort(np.argsort(misfits[:, -1], kind="stable")[:_MOST_LISTED])]
    rows = [[place(start), place(end), f"{seen:.5g}", f"{fitted:.5g}"] for start, end, seen, fitted, _ in worst]
    which = f", the worst {len(worst)}" if len(worst) < len(misfits) else ""
    return f"Misfits (family-wise level {LEVEL:.0%}){which}", [["From", "To", "Observed", "Fitted"], *rows]


def advice(cures: list[str]) -> str:
    return (
        "The curve contradicts the data in the stretches under Misfits: do not trust it or its intervals there. "
        f"Try a fit {', or '.join(cures)}."
    )


def refinement(extents: Floats, place: Place) -> str:
    listed = "; ".join(f"{place(start)} to {place(end)}" for start, end in extents[:3])
    more = f"; and {len(extents) - 3} more" if len(extents) > 3 else ""
    return f"A first fit missed structure in the data, so it was refined and solved again: {listed}{more}."


def overdispersion(factor: float, argument: str) -> list[str]:
    if factor < _NOTABLE_DISPERSION:
        return []
    return [
        f"Neighbouring values scatter {factor:.3g} times more than sampling explains. The check allows for that, "
        f"and the intervals do not: pass a {argument} that is smaller by that factor."
    ]
