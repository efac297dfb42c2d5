"""The arguments of ``fit``: their validation, and their translation into a `Request` in normalised units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from .._estimation.estimate import CRITERIA, Request
from .._optimization.outcome import Options, Round
from .._optimization.solve import METHODS
from .._splines.arrays import Floats
from .._splines.minima import MAX_CLOSED_FORM_DEGREE
from . import inputs
from .record import NEVER_BOUND, NO_CONSTRAINT, Units, history_row


@dataclass
class FitOptions:
    """The arguments of `SplineModel.fit`, which documents them. They are validated on construction."""

    lam: Any = "auto"
    edf: float | None = None
    method: str = "cutting-plane"
    solver: str = "auto"
    roots: str = "auto"
    cuts: str = "auto"
    tol: float = 1e-9
    maxiter: int | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.lam, str):
            self.lam = inputs.one_of(self.lam, "lam, unless it is a number,", ("auto", *CRITERIA))
        else:
            self.lam = inputs.number(self.lam, "lam", minimum=0)
        if self.edf is not None:
            self.edf = inputs.number(self.edf, "edf", positive=True)
            if self.lam != "auto":
                raise ValueError("lam and edf both set the smoothing: pass only one")
        self.method = inputs.one_of(self.method, "method", METHODS)
        self.solver = _checked_solver(self.solver)
        self.roots = inputs.one_of(self.roots, "roots", ("auto", "closed-form", "numeric"))
        self.cuts = inputs.one_of(self.cuts, "cuts", ("auto", "published"))
        self.tol = inputs.number(self.tol, "tol", minimum=0)
        self.maxiter = None if self.maxiter is None else inputs.integer(self.maxiter, "maxiter", 1)
        self.verbose = inputs.flag(self.verbose, "verbose")

    @property
    def criterion(self) -> str:
        """What chooses ``lam``: one of `CRITERIA`, ``"edf"``, or ``"fixed"`` if it was given as a number."""
        if self.edf is not None:
            return "edf"
        return "reml" if self.lam == "auto" else self.lam if isinstance(self.lam, str) else "fixed"

    def request(self, degree: int, breaks: Floats | None, units: Units, is_periodic: bool) -> Request:
        """Return the request for the pipeline. ``breaks`` lie on [0, 1], and are None for automatic knots."""
        if self.roots == "closed-form" and degree > MAX_CLOSED_FORM_DEGREE:
            raise ValueError(f"roots='closed-form' needs a degree of 3, 4 or 5, not {degree}: use roots='numeric'")
        options = Options(
            method=self.method,
            solver=self.solver,
            numeric_roots=self.roots == "numeric",
            published_cuts=self.cuts == "published",
            tol=self.tol,
            maxiter=self.maxiter or (2000 if self.method == "lrsqp" else 200),
            on_round=partial(_print_round, units) if self.verbose else None,
        )
        lam = self.lam / units.lam if self.criterion == "fixed" else "reml" if self.edf else self.criterion
        return Request(degree, breaks, lam, self.edf, options, is_periodic)


def _checked_solver(name: Any) -> str:
    """Validate the argument ``solver``, and return it in lower case."""
    # ``results.solver`` may be one of these two phrases, and ``fit(solver=results.solver)`` should always work.
    if isinstance(name, str) and name in (NEVER_BOUND, NO_CONSTRAINT):
        return "auto"
    if isinstance(name, str) and name.lower() in ("auto", "banded", "clarabel", "scs"):
        return name.lower()
    # The import is delayed until here, because importing CVXPY takes longer than most fits.
    from .._optimization.cvxpy_qp import installed_solvers

    return inputs.one_of(name, "solver", ("auto", "banded", *installed_solvers()))


def _print_round(units: Units, number: int, entry: Round) -> None:
    """Print one line of ``verbose=True``. ``number`` counts from 0."""
    print(
        "{} {:3d}  cost {cost:.10g}  cuts {cuts}  violation {violation:.1e}  stationarity {stationarity:.1e}  "
        "{seconds:.3f} s".format("Newton step" if entry.inner else "round", number + 1, **history_row(entry, units))
    )
