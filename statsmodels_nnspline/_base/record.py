"""Everything that a result knows, apart from the data. Its fields are the saved format: see docs/saving.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._estimation.estimate import Estimate
from .._optimization.outcome import Round
from .._splines.arrays import Floats

NEVER_BOUND, NO_CONSTRAINT = "none (constraint never bound)", "none (no constraint)"


@dataclass(frozen=True)
class Units:
    """The user's units over the normalised ones."""

    y: float
    cost: float = 1.0
    lam: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a fit found. Each model adds its own fields in a subclass.

    The names of the fields are keys in saved files. A field with a default may be missing from an older file.
    """

    degree: int
    breaks: Floats  # These are the breakpoints on [0, 1].
    knots: Floats  # These are the same in the user's units, exact where they came from the user.
    coef: Floats  # The B-spline coefficients are these times `y_scale`.
    y_scale: float
    cost_scale: float
    hessian_root: Floats  # This is the band of the Hessian's Cholesky factor, in normalised units.
    cost: float
    gap: float
    loss: float
    kkt: dict[str, float]
    history: dict[str, list[Any]]
    method: str
    solver: str
    failure: str  # This says why the solve did not converge, and is empty if it did.
    lam: float
    criterion: str
    lam_path: Floats
    pilots: dict[str, float]  # These are the weights of the pilot's candidates, by name.
    nobs: float
    notes: list[str]

    misfits: Floats | None = None  # These are the rows of ``results.misfits``; None if the fit could not be checked.
    dispersion: float = 1.0  # The check allowed for this much overdispersion.
    refined: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # A row holds the ends of a refined stretch.
    predates_check: bool = False  # This is true of a file from a release that did not check its fits.


def history_row(entry: Round, units: Units) -> dict[str, float]:
    cost = entry.cost * units.cost
    return {
        "cost": cost,
        "cuts": entry.cuts,
        "violation": entry.kkt.primal,
        **entry.kkt._asdict(),
        "seconds": entry.seconds,
    }


def _history(rounds: Sequence[Round], units: Units) -> dict[str, list[Any]]:
    rows = [history_row(entry, units) for entry in rounds]
    history: dict[str, list[Any]] = {name: [row[name] for row in rows] for name in rows[0]}
    if rounds[0].inner:
        history["rounds"] = [len(entry.inner) for entry in rounds]
        history["cutting_plane"] = [_history(entry.inner, units) for entry in rounds]
    return history


def solver_in_words(record: Record) -> str:
    """Older files name the solver that was asked for, whether or not it ran."""
    steps = [record.history, *record.history.get("cutting_plane", [])]
    if record.solver and any(any(step["cuts"]) for step in steps):
        return record.solver
    return NO_CONSTRAINT if record.method == "unconstrained" else NEVER_BOUND


def solve_fields(estimate: Estimate, units: Units) -> dict[str, Any]:
    """The fields of a record that come straight from an estimate."""
    solution, certificate = estimate.solution, estimate.solution.certificate
    return {
        "degree": estimate.space.degree,
        "breaks": estimate.space.breaks,
        "coef": solution.coef,
        "y_scale": units.y,
        "cost_scale": units.cost,
        "hessian_root": estimate.posterior.factor.band,
        "cost": certificate.cost * units.cost,
        "gap": certificate.gap * units.cost,
        "loss": estimate.loss * units.cost,
        "kkt": certificate.kkt._asdict(),
        "history": _history(solution.rounds, units),
        "solver": solution.solver,
        "failure": solution.failure,
        "lam_path": np.reshape(estimate.choice.tried, (-1, 2)) * [units.lam, 1],
        "pilots": estimate.pilots,
    }
