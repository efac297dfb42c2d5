"""The input and the output of a fit: the user's `Request`, the `Choice` of ``lam``, and the final `Estimate`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from .._optimization.outcome import Options, Solution
from .._splines.arrays import Floats
from .._splines.space import SplineSpace
from .covariance import Posterior, Uncertainty

CRITERIA = ("reml", "gcv", "aic")


@dataclass(frozen=True)
class Request:
    """The user's settings for the spline space, the smoothing and the solver."""

    degree: int
    breaks: Floats | None  # The breakpoints lie on [0, 1]. None leaves them to the fit.
    lam: float | str  # The smoothing parameter is a number, or the name of one of the `CRITERIA`.
    edf: float | None  # A target for the effective degrees of freedom overrules ``lam``.
    options: Options
    is_periodic: bool = False

    def space_on(self, breaks: Floats) -> SplineSpace:
        return SplineSpace(breaks, self.degree, self.is_periodic)

    @property
    def is_automatic(self) -> bool:
        """Whether both the smoothing and the knots are to be chosen from the data."""
        return self.breaks is None and self.edf is None and isinstance(self.lam, str)

    @property
    def is_by_reml(self) -> bool:
        return self.lam == "reml" and self.edf is None


@dataclass(frozen=True)
class Choice:
    """A smoothing parameter, with the record of the search that chose it."""

    lam: float
    tried: list[tuple[float, float]] = field(default_factory=list)  # A search lists each (lam, score) that it tried.
    edge: str = ""  # A search that ended at an end of its range says which: "smooth" or "rough".


@dataclass(frozen=True)
class Estimate:
    """A fitted spline, with its smoothing parameter and what is needed for its uncertainty and its summary."""

    space: SplineSpace
    solution: Solution
    choice: Choice
    posterior: Posterior
    loss: float  # The loss is the sum of squares or the deviance, without the penalty.
    pilot_coef: Floats  # These coefficients are the pilot's, or else those of the fit without constraints.
    candidate_weights: dict[str, float] = field(default_factory=dict)  # They are those in the pilot, by name.
    notes: list[str] = field(default_factory=list)  # The summary prints these notes.
    # A model whose uncertainty is more than the posterior's supplies this function, which is called only on demand.
    compute_uncertainty: Callable[[], Uncertainty] | None = None

    def uncertainty(self) -> Uncertainty:
        return (
            self.compute_uncertainty() if self.compute_uncertainty else self.posterior.uncertainty(self.solution.region)
        )
