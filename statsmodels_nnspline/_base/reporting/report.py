"""The content of a summary: tables of the data, the estimates, the agreement with the data and the certificate.

Notes follow the tables. This file chooses the words and numbers, and summary.py lays them out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._estimation.check import LEVEL
from ..._optimization.outcome import is_out_of_rounds
from ..._splines.arrays import Floats
from ..axis import DURATION_CLOCK
from ..knots import are_automatic
from ..observations import Observations
from ..prediction import Prediction, TimePrediction
from ..record import Record, solver_in_words
from .summary import Pairs, Section, SplineSummary, two_columns

Estimates = list[tuple[Sequence[str], Prediction]]  # Each prediction comes with a name for each of its rows.

_METHOD_NOTES = {
    "unconstrained": "The method is unconstrained: the curve may go negative, and the gap is that of its own problem.",
    "sufficient": "The gap is to the optimum under the sufficient condition. The exact optimum may cost less.",
    "lrsqp": "LRSQP follows the outline in the paper; it is not MATLAB's fseminf.",
}
_OLD_FILE_NOTE = "Some intervals are missing because an older release saved this result: fit it again to get them."

MISFIT_COLUMNS = ["start", "end", "observed", "fitted", "p_value"]
_MOST_LISTED = 6  # The summary lists at most this many misfits.
# Overdispersion gets a note from this variance ratio on. The intervals should then be at least 1.7 times as wide.
_NOTABLE_DISPERSION = 3.0

FormatX = Callable[[float], str]  # Such a function formats an x for the summary, as a number or a time.


@dataclass(frozen=True, kw_only=True)
class ModelReport:
    """The parts of a summary that differ from one model to the next."""

    title: str
    data_rows: Pairs  # These rows go in the first table, after the names of the variables.
    estimates: Estimates
    fit_rows: Pairs  # These rows go in the table "Agreement with the data".
    notes: list[str]
    cures: list[str]  # Each cure is advice for a misfit, and completes the sentence "Try a fit ...".
    size_argument: str = ""  # The note on overdispersion advises reducing this argument, "nobs" or "dof".
    is_convex: bool = True  # If the loss is not convex, the summary claims only a local optimum.


@dataclass(frozen=True, kw_only=True)
class Report:
    """All that a summary shows."""

    of_model: ModelReport
    data: Observations
    record: Record
    edf: float
    min_value: float
    llf_and_aic: tuple[float, float] | None  # A file of format 1 that lacks its data has neither.
    warnings: list[str]
    lacks_covariance: bool  # A file of format 1 lacks the full covariance, which some intervals need.


def summary(report: Report, alpha: float) -> SplineSummary:
    """Assemble the tables and notes, with ``1 - alpha`` intervals. A failure to converge is the first note."""
    own = report.of_model
    record = report.record
    labels = report.data.labels
    sections = [
        two_columns(own.title, [("Dep. Variable", labels.y), ("Indep. Variable", labels.x), *own.data_rows]),
        _estimates_section(own.estimates, alpha),
        two_columns("Agreement with the data", _agreement_rows(report)),
    ]
    if record.misfits is not None and len(record.misfits):
        sections.append(_misfit_section(record.misfits, report.data.format_x))
    sections.append(two_columns("Certificate", _certificate_rows(report)))

    notes = [failure_message(record)] if record.failure else []
    notes += report.warnings + _agreement_notes(report)
    notes += [note for method, note in _METHOD_NOTES.items() if method == record.method]
    notes += [*record.notes, *own.notes, *([_OLD_FILE_NOTE] if report.lacks_covariance else [])]
    return SplineSummary(sections, [*notes, _scope_note(report)])


def failure_message(record: Record) -> str:
    cure = "raise maxiter" if is_out_of_rounds(record.failure) else "try another solver, fewer knots or another lam"
    return f"The fit did not converge: {record.failure}. Its gap is {record.gap:.2g}; {cure}."


def _estimates_section(estimates: Estimates, alpha: float) -> Section:
    rows = [["", "Estimate", "Std. error", f"{100 * (1 - alpha):g}% interval"]]
    for names, each in estimates:
        if isinstance(each, TimePrediction):
            rows += _rows_of_times(names, each, alpha)
            continue
        for name, value, error, limits in zip(
            names, each.predicted_mean, each.se_mean, each.conf_int(alpha), strict=True
        ):
            if np.isnan(error):
                rows.append([name, f"{value:.6g}", "", ""])
                continue
            # The smaller the standard error relative to the value, the more significant digits are shown: 4 to 12.
            digits = int(np.clip(np.log10(abs(value) / error + 1) + 3, 4, 12)) if error else 6
            low, high = (_format_number(limit, digits) for limit in limits)
            rows.append([name, _format_number(value, digits), _format_number(error, 3), f"[{low}, {high}]"])
    return "Estimates", rows


def _rows_of_times(names: Sequence[str], times: TimePrediction, alpha: float) -> list[list[str]]:
    """Return the rows of estimates that are times, each shown finely enough for a tenth of its standard error."""
    rows = []
    days = times.in_days
    for name, value, error, limits in zip(names, days.predicted_mean, days.se_mean, days.conf_int(alpha), strict=True):
        shown, low, high = (times.clock.format(each, error / 10) for each in (value, *limits))
        spread = ["", ""] if np.isnan(error) else [DURATION_CLOCK.format(error, error), f"[{low}, {high}]"]
        rows.append([name, shown, *spread])
    return rows


def _format_number(value: float, digits: int) -> str:
    """Format ``value`` to ``digits`` significant digits, with an exponent only if it is very large or very small."""
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def _agreement_rows(report: Report) -> Pairs:
    record = report.record
    rows = [("Agrees with data", _agreement_in_words(record.misfits)), *report.of_model.fit_rows]
    if report.llf_and_aic:
        llf, aic = report.llf_and_aic
        rows += [("Log-likelihood", f"{llf:.6g}"), ("AIC", f"{aic:.6g}")]
    return [*rows, ("Effective df (edf)", f"{report.edf:.2f}"), (f"lam ({record.criterion})", f"{record.lam:.5g}")]


def _certificate_rows(report: Report) -> Pairs:
    record = report.record
    history = report.record.history
    count = len(history["cost"])
    rounds = f"{sum(history['rounds'])} in {count} Newton step{_plural(count)}" if "rounds" in history else count
    return [
        ("Converged", "NO" if record.failure else "yes"),
        ("Cost", f"{record.cost:.8g}"),
        ("Gap", f"{record.gap:.1e}"),
        ("Worst KKT residual", f"{max(record.kkt.values()):.1e}"),
        ("Minimum value", f"{report.min_value:.3g}"),
        ("Method", record.method),
        ("Solver", solver_in_words(record)),
        ("Rounds", str(rounds)),
        ("Degree", str(record.degree)),
        ("Pieces", str(len(record.breaks) - 1)),
    ]


def _scope_note(report: Report) -> str:
    """Return the last note, which says what is certified and what is only estimated, and names the top candidates."""
    pilots = report.record.pilots
    given = "lam and the knots"
    if pilots:
        leading = sorted(pilots.items(), key=lambda item: -item[1])[:3]
        shares = ", ".join(f"{name} {share:.0%}" for name, share in leading if share >= 0.005)
        given = f"lam, the knots and a first estimate (an average of simple fits: {shares})"
    best = "the best one" if report.of_model.is_convex else "a locally best one"
    return (
        f"The certificate proves only that the spline is {best} that meets the constraints, given {given}; "
        "how near it lies to the truth, and its intervals, are estimates."
    )


def _agreement_notes(report: Report) -> list[str]:
    record = report.record
    notes = []
    if record.misfits is not None and len(record.misfits):
        cures = _settings_to_drop(report) + report.of_model.cures
        notes.append(_misfit_advice(cures or ["with a smaller lam"]))
    if len(record.refined):
        notes.append(_refinement_note(record.refined, report.data.format_x))
    if record.misfits is None or not len(record.misfits):  # Beside a misfit, the scatter may be what the curve missed.
        notes += _notes_on_overdispersion(record.dispersion, report.of_model.size_argument)
    return notes


def _settings_to_drop(report: Report) -> list[str]:
    """Return a cure for each of the user's settings that keeps the fit from adapting to the data."""
    given = {
        "with automatic smoothing": report.record.criterion in ("fixed", "edf"),
        "with automatic knots": not are_automatic(report.data.knots),
        "with loss='likelihood'": report.data.loss == "squares",
    }
    return [cure for cure, applies in given.items() if applies]


def _plural(count: int) -> str:
    return "s" if count > 1 else ""


def _agreement_in_words(misfits: Floats | None) -> str:
    if misfits is None:
        return "not checked"
    return f"NO: {len(misfits)} misfit{_plural(len(misfits))}" if len(misfits) else "yes"


def _misfit_section(misfits: Floats, format_x: FormatX) -> Section:
    """Return the table of the misfits with the smallest p-values, in order of x."""
    worst = misfits[np.sort(np.argsort(misfits[:, -1], kind="stable")[:_MOST_LISTED])]
    rows = [
        [format_x(start), format_x(end), f"{observed:.5g}", f"{fitted:.5g}"]
        for start, end, observed, fitted, _ in worst
    ]
    which = f", the worst {len(worst)}" if len(worst) < len(misfits) else ""
    return f"Misfits (family-wise level {LEVEL:.0%}){which}", [["From", "To", "Observed", "Fitted"], *rows]


def _misfit_advice(cures: list[str]) -> str:
    return (
        "The curve contradicts the data in the stretches under Misfits: do not trust it or its intervals there. "
        f"Try a fit {', or '.join(cures)}."
    )


def _refinement_note(extents: Floats, format_x: FormatX) -> str:
    listed = "; ".join(f"{format_x(start)} to {format_x(end)}" for start, end in extents[:3])
    more = f"; and {len(extents) - 3} more" if len(extents) > 3 else ""
    return f"A first fit missed structure in the data, so it was refined and solved again: {listed}{more}."


def _notes_on_overdispersion(factor: float, argument: str) -> list[str]:
    if factor < _NOTABLE_DISPERSION:
        return []
    return [
        f"Neighbouring values scatter {factor:.3g} times more than sampling explains. The check allows for that, "
        f"and the intervals do not: pass a {argument} that is smaller by that factor."
    ]
