"""A periodogram as the pilot fits see it: its likelihood, and the score that weighs one fit against another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._estimation.likelihoods import gamma_deviance, signed_roots
from .._splines.arrays import Floats

_PRICE = 4.0  # of a degree of freedom: twice Akaike's, since the best of many candidates is lucky as well as good


@dataclass(frozen=True, eq=False)
class Ordinates:
    """Gamma variables at nodes in [0, 1], seen by the log of a spectrum there."""

    has_fixed_information: ClassVar[bool] = True

    nodes: Floats
    power: Floats
    shapes: Floats
    origin: float  # where zero frequency lies

    def deviance(self, values: Floats) -> float:
        return gamma_deviance(self._ratios(values), self.shapes)

    def linearize(self, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        root = np.sqrt(self.shapes)
        return jacobian * root[:, None], root * (self._ratios(values) - 1)

    def deviance_residuals(self, values: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        ratios, root = self._ratios(values), np.sqrt(self.shapes)
        roots, factor = signed_roots(2 * self.shapes * (ratios - 1 - np.log(ratios)), root * (1 - ratios))
        return roots, lambda jacobian: jacobian * (root * factor)[:, None]

    def score(self, values: Floats, root: Floats, edf: float) -> float:
        return self.deviance(values) + _PRICE * edf

    def _ratios(self, values: Floats) -> Floats:
        return self.power * np.exp(-np.clip(values, -150, 150))
