"""The choice of the smoothing parameter, for every model. Each trial is one banded factorisation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize

from .._optimization.objective import Bordered, Quadratic, Squares
from .._splines.arrays import EPS, TINY, Floats
from .estimate import Choice
from .posterior import Posterior

_GRID_STEP = np.log(10) / 2
_TIE = 1e-6


@dataclass(frozen=True, eq=False)
class Smoother:
    """A penalised least-squares problem under its equalities, as a function of ``lam``."""

    loss: Squares
    penalty: Squares
    equalities: Floats
    targets: Floats
    nullity: int  # directions that neither the penalty nor the equalities restrain
    observations: float | None  # None if the loss is a deviance, whose noise variance is known
    negligible: float = 1e-10  # a cost too small to matter; the default suits a deviance

    def objective(self, lam: float) -> Quadratic:
        return Quadratic(self.loss, self.penalty, lam, self.negligible)

    def minimum(self, objective: Quadratic) -> Floats:
        """The coefficients that minimise one of its objectives."""
        return Bordered(objective.factor, self.equalities).minimize(objective, self.targets)

    def edf(self, lam: float) -> float:
        return Posterior.of(self.objective(lam), self.equalities).edf

    def score(self, criterion: str, lam: float) -> float:
        """The criterion, on the scale of a deviance."""
        return self.score_of(criterion, self.objective(lam))

    def score_of(self, criterion: str, objective: Quadratic) -> float:
        lam, count = objective.lam, self.observations
        system = Bordered(objective.factor, self.equalities)
        coef = system.minimize(objective, self.targets, refine=count is not None)
        # An exact fit leaves only rounding, which must not decide the choice.
        loss = self.loss.value(coef) + 1e6 * EPS**2 * float(self.loss.gram[:, 0] @ coef**2) + TINY
        if criterion == "reml":
            cost = loss + max(lam * self.penalty.value(coef) - objective.resolution(coef), 0)
            rank = len(coef) - len(self.targets) - self.nullity
            fit = cost if count is None else (count - self.nullity) * np.log(cost)
            return float(fit + system.log_determinant() - rank * np.log(lam))
        edf = Posterior.of(objective, self.equalities).edf
        if count is None:
            return loss + 2 * edf
        if criterion == "gcv":
            return float(count * np.log(loss / (1 - edf / count) ** 2)) if edf < 0.99 * count else np.inf
        # Plain AIC falls without bound towards interpolation; this is Hurvich, Simonoff and Tsai's correction.
        return float(count * (np.log(loss) + 2 * (edf + 1) / (count - edf - 2))) if count - edf > 2 else np.inf

    def choose(self, criterion: str, low: float, high: float, step: float = _GRID_STEP) -> Choice:
        """A grid from smooth to rough, then parabolas of fixed widths, which rounding cannot steer as it can Brent."""
        tried: list[tuple[float, float]] = []

        @cache
        def score(log_lam: float) -> float:
            tried.append((float(np.exp(log_lam)), self.score(criterion, float(np.exp(log_lam)))))
            return tried[-1][1]

        grid = np.log(high) - step * np.arange(max(int(np.log(high / low) / step), 1) + 2)
        scores = np.array([score(log_lam) for log_lam in grid])
        best = int(np.argmax(scores <= scores.min() + _TIE))
        if best == 0 or best == len(grid) - 1:
            return Choice(float(np.exp(grid[best])), sorted(tried), "rough" if best else "smooth")
        centre = grid[best]
        for width in step, step / 4, step / 16:
            left, middle, right = score(centre - width), score(centre), score(centre + width)
            if np.isfinite(left + middle + right) and left + right - 2 * middle > _TIE:
                centre += width * np.clip((left - right) / (2 * (left + right - 2 * middle)), -2, 2)
        centre = centre if score(centre) <= scores[best] + _TIE else grid[best]
        return Choice(float(np.exp(centre)), sorted(tried))


def lam_for_edf(edf: Callable[[float], float], wanted: float, low: float, high: float) -> Choice:
    ends = np.log([low, high])  # The search goes by logs, and rounding must not change the signs at its ends.
    most, fewest = (edf(np.exp(end)) for end in ends)
    if not fewest - 0.01 <= wanted <= most + 0.01:
        raise ValueError(
            f"edf={wanted:g} is out of reach: with these data and knots, ask for {fewest:.2f} to {most:.2f}"
        )
    if not fewest < wanted < most:
        return Choice(high if wanted <= fewest else low)
    return Choice(float(np.exp(optimize.brentq(lambda u: edf(np.exp(u)) - wanted, *ends, xtol=1e-7))))
