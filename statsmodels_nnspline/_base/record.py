"""The record of a fit: what a result stores, apart from its data and its uncertainty.

The fields of `Record` are part of the saved format: see docs/saving.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._estimation.estimate import Estimate
from .._optimization.outcome import Round
from .._splines.arrays import Floats

# ``results.solver`` is one of these phrases if no quadratic program with cuts had to be solved.
NEVER_BOUND = "none (constraint never bound)"
NO_CONSTRAINT = "none (no constraint)"


@dataclass(frozen=True)
class Units:
    """The factors that convert a normalised curve value, cost and ``lam`` to the user's units."""

    y: float
    cost: float = 1.0
    lam: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a fit found. Each model adds its own fields in a subclass.

    The names of the fields are keys in saved files. A field with a default may be missing from an older file.
    """

    degree: int
    breaks: Floats  # The breakpoints are on [0, 1] here.
    knots: Floats  # The same breakpoints are in the user's units here, and exact where they came from the user.
    coef: Floats  # The B-spline coefficients are normalised: multiply them by `y_scale` for the user's units.
    y_scale: float
    cost_scale: float  # A normalised cost times this is in the user's units, as `cost`, `gap` and `loss` already are.
    hessian_root: Floats  # The Hessian's Cholesky factor is stored as a band, in normalised units.
    cost: float
    gap: float
    loss: float  # The loss is the sum of squares or the deviance, without the penalty.
    kkt: dict[str, float]
    history: dict[str, list[Any]]  # The user sees this as ``results.fit_history``.
    method: str
    solver: str
    failure: str  # The text says why the solve did not converge, and is empty if it did converge.
    lam: float
    criterion: str
    lam_path: Floats  # Each row holds a lam that the search tried, and its score.
    pilots: dict[str, float]  # The name of each of the pilot's candidates maps to its weight in the average.
    nobs: float
    notes: list[str]

    misfits: Floats | None = None  # The rows are those of ``results.misfits``. None means the fit was not checked.
    dispersion: float = 1.0  # The check allowed for this much overdispersion.
    refined: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # A row holds the ends of a refined stretch.
    predates_check: bool = False  # This is true of a file from a release that did not check its fits.


def history_row(entry: Round, units: Units) -> dict[str, float]:
    """Return one round's entries in ``fit_history``, with the cost in the user's units."""
    cost = entry.cost * units.cost
    return {
        "cost": cost,
        "cuts": entry.cuts,
        "violation": entry.kkt.primal,
        **entry.kkt._asdict(),
        "seconds": entry.seconds,
    }


def _history(rounds: Sequence[Round], units: Units) -> dict[str, list[Any]]:
    """Return ``fit_history``, which has a list for each key of `history_row`.

    If the rounds are Newton steps, each step's cutting-plane rounds are added as a history of their own.
    """
    rows = [history_row(entry, units) for entry in rounds]
    history: dict[str, list[Any]] = {name: [row[name] for row in rows] for name in rows[0]}
    if rounds[0].inner:
        history["rounds"] = [len(entry.inner) for entry in rounds]
        history["cutting_plane"] = [_history(entry.inner, units) for entry in rounds]
    return history


def solver_in_words(record: Record) -> str:
    """Return the name of the solver, or a phrase that says why none was needed.

    ``record.solver`` alone does not tell, because older files name the solver that was asked for even if it never ran.
    So the history is searched for a round with cuts.
    """
    steps = [record.history, *record.history.get("cutting_plane", [])]
    if record.solver and any(any(step["cuts"]) for step in steps):
        return record.solver
    return NO_CONSTRAINT if record.method == "unconstrained" else NEVER_BOUND


def solve_fields(estimate: Estimate, units: Units) -> dict[str, Any]:
    """Return the fields of a record that come straight from an estimate."""
    solution = estimate.solution
    certificate = estimate.solution.certificate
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
        "pilots": estimate.candidate_weights,
    }
