"""The last step of every fit: check it against the data as given, and refine it where it fails."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._splines.arrays import Floats, Ints
from .._splines.space import SplineSpace
from .check import failing_windows, stretches
from .comparison import Comparison
from .estimate import Estimate, Findings
from .patches import NO_CORRECTION, Correction, find_patches, narrow_bumps

Solver = Callable[[Correction], Estimate]  # fits the spline, with its penalty centred on a corrected proposal

_MOST_ROUNDS = 4  # each costs a solve; nearly every fit that can be mended is within two
_MOST_REPROPOSALS = 3
_UNCOVERED = 1.25  # bumps must have grown by this factor to be worth another proposal


class Evidence(ABC):
    """The data as the user gave them, on [0, 1], before any binning or grouping for the fit."""

    @abstractmethod
    def compare(self, space: SplineSpace, coef: Floats) -> tuple[Comparison, float]:
        """With a spline; and how many times more the data scatter from cell to cell than their noise should."""

    @abstractmethod
    def levels(self, space: SplineSpace, coef: Floats, start: Ints, stop: Ints) -> tuple[Floats, Floats]:
        """What was observed and what was fitted in these runs of cells, for the report."""

    def structure(self, space: SplineSpace, coef: Floats) -> Comparison:
        """The comparison without what no curve should chase, such as an outlier."""
        return self.compare(space, coef)[0]

    def findings(self, space: SplineSpace, coef: Floats) -> Findings:
        comparison, dispersion = self.compare(space, coef)
        suspect = failing_windows(comparison, is_lenient=True)
        found = stretches(failing_windows(comparison) if suspect.number else suspect)
        columns = comparison.left[found.start], comparison.right[found.stop - 1]
        levels = self.levels(space, coef, found.start, found.stop) if found.number else np.zeros((2, 0))
        return Findings(np.column_stack([*columns, *levels, found.p_value]), dispersion, suspect.number > 0)


def checked(evidence: Evidence, propose: Callable[[Correction], Solver], may_refine: bool) -> Estimate:
    """``propose`` makes a smooth proposal from the data less some bumps, and returns the solver that goes with it."""
    solve, correction = propose(NO_CORRECTION), NO_CORRECTION
    estimate = base = solve(correction)
    findings = evidence.findings(estimate.space, estimate.solution.coef)
    for number in range(_MOST_ROUNDS if may_refine else 0):
        if not findings.is_suspect:
            break
        # Patches correct the proposal, which knows no constraints: what only a constraint spoils gets none.
        comparison = evidence.structure(base.space, base.proposal)
        removed = 0.0
        for _ in range(_MOST_REPROPOSALS if number == 0 else 0):
            # The proposal has bent towards the bumps. Undoing that would take wide patches, which let in noise.
            # A bent proposal also hides part of their height, which shows against the next one.
            bumps = narrow_bumps(comparison)
            height = sum(abs(float(bump.shift[0])) for bump in bumps.patches)
            if height <= _UNCOVERED * removed:
                break
            solve, removed = propose(bumps), height
            base = solve(NO_CORRECTION)
            comparison = evidence.structure(base.space, base.proposal)
        patches = find_patches(comparison)
        if not patches:
            break
        base = solve(Correction(correction.patches + patches))
        if not _is_better(evidence, base, estimate):
            break
        estimate, correction = base, Correction(correction.patches + patches)
        findings = evidence.findings(estimate.space, estimate.solution.coef)
    return replace(estimate, findings=replace(findings, refined=_extents(correction)))


def _is_better(evidence: Evidence, refined: Estimate, before: Estimate) -> bool:
    """A constraint can undo a patch, and a solve can fail on the finer knots."""
    if refined.solution.failure and not before.solution.failure:
        return False
    return _badness(evidence, refined) < _badness(evidence, before)


def _badness(evidence: Evidence, estimate: Estimate) -> float:
    found = stretches(failing_windows(evidence.structure(estimate.space, estimate.solution.coef), is_lenient=True))
    return float(found.excess @ found.excess)


def _extents(correction: Correction) -> Floats:
    """Rows of the first and last x of each run of overlapping patches."""
    rows: list[list[float]] = []
    for low, high in sorted(patch.nodes[[0, -1]].clip(0, 1).tolist() for patch in correction.patches):
        if rows and low <= rows[-1][1]:
            rows[-1][1] = max(rows[-1][1], high)
        else:
            rows.append([low, high])
    return np.reshape(rows, (-1, 2))


def run_sums(values: Floats, start: Ints, stop: Ints) -> Floats:
    """Over each run from ``start`` up to but not including ``stop``. None may be empty."""
    return np.add.reduceat(np.append(values, 0), np.column_stack([start, stop]).ravel())[::2]
