"""What an estimator is asked and what it hands back."""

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
    """The spline space, the smoothing and the solve. ``lam`` is a number or one of `CRITERIA`; ``edf`` overrules it."""

    degree: int
    breaks: Floats | None
    lam: float | str
    edf: float | None
    options: Options
    is_periodic: bool = False

    def space_on(self, breaks: Floats) -> SplineSpace:
        return SplineSpace(breaks, self.degree, self.is_periodic)

    @property
    def is_automatic(self) -> bool:
        """Whether the user left both the smoothing and the knots to us."""
        return self.breaks is None and self.edf is None and isinstance(self.lam, str)

    @property
    def is_by_reml(self) -> bool:
        return self.lam == "reml" and self.edf is None


@dataclass(frozen=True)
class Choice:
    """A smoothing parameter and the search that led to it."""

    lam: float
    tried: list[tuple[float, float]] = field(default_factory=list)  # (lam, score)
    edge: str = ""  # "smooth" or "rough", if the search ended at that end of its range


@dataclass(frozen=True)
class Estimate:
    space: SplineSpace
    solution: Solution
    choice: Choice
    posterior: Posterior
    loss: float  # the sum of squares, or the deviance
    pilot_coef: Floats  # the coefficients before the solve: the pilot's, or those of the fit without inequalities
    pilots: dict[str, float] = field(default_factory=dict)  # the weight of each
    notes: list[str] = field(default_factory=list)  # doubts for the summary
    adaptive_steps: tuple[str, ...] = ()  # These name the guesses that the plain fit would not make.
    compute_uncertainty: Callable[[], Uncertainty] | None = (
        None  # if there is more to it than the posterior; called on demand
    )

    def uncertainty(self) -> Uncertainty:
        return (
            self.compute_uncertainty() if self.compute_uncertainty else self.posterior.uncertainty(self.solution.region)
        )
