"""The tables and notes of a summary: estimates first, then the agreement with the data, then the certificate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._optimization.outcome import is_out_of_rounds
from . import agreement
from .prediction import Prediction
from .record import Record
from .summary import Pairs, Section, SplineSummary, two_columns

if TYPE_CHECKING:
    from .results import SplineResults

Estimates = list[tuple[Sequence[str], Prediction]]  # a name for each row of a prediction

_METHOD_NOTES = {
    "unconstrained": "The method is unconstrained: the curve may go negative, and the gap is that of its own problem.",
    "sufficient": "The gap is to the optimum under the sufficient condition. The exact optimum may cost less.",
    "lrsqp": "LRSQP follows the outline in the paper; it is not MATLAB's fseminf.",
}
_OLD_FILE = "This result was saved by a release that kept too little for the missing intervals: fit it again for them."


def summary(results: SplineResults, alpha: float) -> SplineSummary:
    labels, rows = results.model._labels, results._misfit_rows
    head = [("Dep. Variable", labels.y), ("Indep. Variable", labels.x), *results._data_rows()]
    sections = [
        two_columns(results._title, head),
        _estimates(results._estimates(), alpha),
        two_columns("Agreement with the data", _agreement_rows(results)),
        *([agreement.section(rows, results._place)] if len(rows) else []),
        two_columns("Certificate", _certificate_rows(results)),
    ]
    notes = [] if results.converged else [failure_message(results._record)]
    notes += results._doubts() + _agreement_notes(results)
    notes += [note for method, note in _METHOD_NOTES.items() if method == results.method]
    notes += [*results._record.notes, *results._notes(), *[_OLD_FILE] * (results._uncertainty.whole is None)]
    return SplineSummary(sections, [*notes, _scope_note(results)])


def failure_message(record: Record) -> str:
    cure = "raise maxiter" if is_out_of_rounds(record.failure) else "try another solver, fewer knots or another lam"
    return f"The fit did not converge: {record.failure}. Its gap is {record.gap:.2g}; {cure}."


def _estimates(estimates: Estimates, alpha: float) -> Section:
    rows = [["", "Estimate", "Std. error", f"{100 * (1 - alpha):g}% interval"]]
    for names, each in estimates:
        for name, value, error, limits in zip(
            names, each.predicted_mean, each.se_mean, each.conf_int(alpha), strict=True
        ):
            if np.isnan(error):
                rows.append([name, f"{value:.6g}", "", ""])
                continue
            digits = int(np.clip(np.log10(abs(value) / error + 1) + 3, 4, 12)) if error else 6
            low, high = (_number(limit, digits) for limit in limits)
            rows.append([name, _number(value, digits), _number(error, 3), f"[{low}, {high}]"])
    return "Estimates", rows


def _number(value: float, digits: int) -> str:
    """To so many significant digits, with an exponent only if it is very large or small."""
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def _agreement_rows(results: SplineResults) -> Pairs:
    rows = [("Agrees with data", agreement.verdict(results._findings.get("misfits"))), *results._fit_rows()]
    if results._measures:
        rows += [("Log-likelihood", f"{results.llf:.6g}"), ("AIC", f"{results.aic:.6g}")]
    return [*rows, ("Effective df (edf)", f"{results.edf:.2f}"), (f"lam ({results.criterion})", f"{results.lam:.5g}")]


def _certificate_rows(results: SplineResults) -> Pairs:
    record, history = results._record, results._record.history
    count = len(history["cost"])
    rounds = f"{sum(history['rounds'])} in {count} Newton step{'s' * (count > 1)}" if "rounds" in history else count
    return [
        ("Converged", "yes" if results.converged else "NO"),
        ("Cost", f"{results.cost:.8g}"),
        ("Gap", f"{results.gap:.1e}"),
        ("Worst KKT residual", f"{max(record.kkt.values()):.1e}"),
        ("Minimum value", f"{results.min_value:.3g}"),
        ("Method", results.method),
        ("Solver", results.solver),
        ("Rounds", str(rounds)),
        ("Degree", str(results.degree)),
        ("Pieces", str(len(record.breaks) - 1)),
    ]


def _scope_note(results: SplineResults) -> str:
    """What is certified, and what is only estimated."""
    pilots, given = results._record.pilots, "lam and the knots"
    if pilots:
        leading = sorted(pilots.items(), key=lambda item: -item[1])[:3]
        shares = ", ".join(f"{name} {share:.0%}" for name, share in leading)
        given = f"lam, the knots and a first estimate (an average of simple fits: {shares})"
    best = "the best one" if results._is_convex else "a locally best one"
    return (
        f"The certificate proves only that the spline is {best} that meets the constraints, given {given}; "
        "how near it lies to the truth, and its intervals, are estimates."
    )


def _agreement_notes(results: SplineResults) -> list[str]:
    findings, notes = results._findings, []
    if len(results._misfit_rows):
        notes.append(agreement.advice(_settings_to_drop(results) + results._cures() or ["with a smaller lam"]))
    if len(findings.get("refined", ())):
        notes.append(agreement.refinement(findings["refined"], results._place))
    return notes + agreement.overdispersion(findings.get("dispersion", 1), results._size_argument)


def _settings_to_drop(results: SplineResults) -> list[str]:
    """Those that keep a fit from being refined."""
    model = results.model
    given = {
        "with automatic smoothing": results.criterion in ("fixed", "edf"),
        "with automatic knots": not isinstance(model.knots, str) or model.knots != "auto",
        "with loss='likelihood'": getattr(model, "loss", None) == "squares",
    }
    return [cure for cure, applies in given.items() if applies]
