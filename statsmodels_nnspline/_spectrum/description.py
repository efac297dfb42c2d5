"""What a finished fit says of its spectrum: its record, and the summary's notes on how it saw the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._estimation.estimate import Estimate
from .._estimation.pipeline import Fit
from .._splines.arrays import Floats
from . import exclusion
from .lines.detection import MOST_LINES, line_errors
from .observations import SpectrumObservations
from .ordinates.frequencies import covered_band
from .ordinates.noise import note_on_dof
from .ordinates.separation import lines_left_in
from .problem import lines_above
from .record import SpectrumRecord
from .series.batches import AUTOMATIC
from .series.separation import taper_shares
from .series.tapers import blend_name
from .series.trials import Trials


def record(data: SpectrumObservations, fit: Fit, shared: dict[str, Any]) -> SpectrumRecord:
    """Return the record of a fit, given the fields that all models share."""
    freqs, power, dof = data.ordinates
    used = data.whittle_data.freqs if data.loss == "likelihood" else freqs[~data.is_excluded]
    of_ordinates = SpectrumRecord(
        **shared,
        nobs=int(np.sum(~data.is_excluded)),
        periodogram_power=float(power @ _counted_widths(data)),
        dof=float(np.median(dof)),
        inflation=1.0,
        lines=np.zeros((0, 2)),
        line_errors=np.zeros((0, 2)),
        fs=_sampling_rate(data),
        covered=covered_band(freqs, data.fs),
        excluded=data.bands,
        excluded_ends=exclusion.end_bands(data.bands, used, data.axis.low, data.axis.high),
        uncounted=exclusion.cells_of(freqs, data.is_excluded),
    )
    of_data = _with_trials(of_ordinates, data.trials) if data.trials else of_ordinates
    return _with_separation(of_data, data, fit.estimate) if data.loss == "likelihood" else of_data


def _with_trials(record: SpectrumRecord, trials: Trials) -> SpectrumRecord:
    return replace(
        record,
        trials=(trials.count, trials.batches[0].length, trials.longest) if trials.count > 1 else None,
        share_in_means=trials.share_in_means,
        window=trials.window,
        variance=trials.variance,
        trend=trials.batches[0].trend,
        trend_share=trials.trend_share,
    )


def _with_separation(record: SpectrumRecord, data: SpectrumObservations, estimate: Estimate) -> SpectrumRecord:
    """Return the record with the lines that were separated, and with the noise that the likelihood assumed."""
    usable = data.whittle_data
    lines = lines_above(estimate, data) * [1, data.units.y]
    total = record.periodogram_power
    if len(usable.excluded_lines):
        # Such a line may leak far beyond its band, so the power is that of the periodogram without it.
        remainder = np.interp(data.ordinates.freqs, usable.freqs, usable.power) @ _counted_widths(data)
        is_counted = ~exclusion.within(usable.lines[:, 0], record.uncounted)
        total = data.units.y * float(remainder + usable.lines[is_counted, 1].sum())
    return replace(
        record,
        periodogram_power=total,
        dof=float(np.median(2 * usable.shapes)) if usable.dof_by_width else usable.scatter.dof or record.dof,
        inflation=usable.scatter.inflation,
        is_doubtful=usable.is_doubtful,
        window=blend_name(taper_shares(usable.average))
        if usable.average and record.window == AUTOMATIC
        else record.window,
        lines=lines,
        line_errors=_line_errors(lines, data, estimate),
        line_bands=usable.masks[:, :2],
    )


def _line_errors(lines: Floats, data: SpectrumObservations, estimate: Estimate) -> Floats:
    """Return the standard errors of the lines, which depend on the smooth spectrum beneath them.

    Lines that were fitted to trials are not limited by the spacing of the ordinates.
    """
    usable = data.whittle_data
    places = data.axis.to_unit(lines[:, 0]).clip(0, 1)
    backgrounds = data.units.y * np.abs(estimate.space.evaluate(estimate.solution.coef, places))
    if usable.average:
        return line_errors(lines[:, 1], backgrounds, usable.line_bandwidth, 0.0) / np.sqrt(usable.line_trials)
    spacings = np.gradient(usable.freqs)
    return line_errors(lines[:, 1], backgrounds, np.median(spacings / usable.shapes), np.median(spacings))


def _counted_widths(data: SpectrumObservations) -> Floats:
    """Return the width of the band that each ordinate stands for in the total power, or 0 if it does not count."""
    freqs = data.ordinates.freqs
    # In a one-sided spectrum the ordinate at zero frequency may hold the mean, so the total power leaves it out.
    widths = np.gradient(freqs) * ((freqs != 0) | (freqs[0] < 0)) * ~data.is_excluded
    if data.trials and data.trials.count > 1:  # Their first ordinate stands for the frequencies below it too.
        widths[1] *= 1.5
    return widths


def _sampling_rate(data: SpectrumObservations) -> float | None:
    """Return ``fs``, or else the rate implied by frequencies that start near or below zero, or else None."""
    freqs = data.ordinates.freqs
    if data.fs or freqs[0] > 0.1 * freqs[-1]:
        return data.fs
    given = data.exog[:, 0]
    return float(np.ptp(given) * len(given) / (len(given) - 1) if given.min() < 0 else 2 * freqs[-1])


def notes(data: SpectrumObservations) -> list[str]:
    """Return the notes on how the data were read, on their noise, and on lines that were left in the curve."""
    found = ["The two-sided spectrum was symmetric, and was folded to one side."] if data.is_folded else []
    found += data.notes
    if data.loss != "likelihood":
        return found
    usable = data.whittle_data
    dof = data.ordinates.dof
    if usable.dof_by_width:
        found.append(
            "power scatters less where freqs lie further apart, as after rebinning, so the degrees of freedom were "
            f"taken to run from {2 * usable.shapes.min():.3g} to {2 * usable.shapes.max():.3g}. If you know them, "
            "pass dof as an array."
        )
    elif usable.scatter.dof:
        found.append(note_on_dof(usable.scatter.dof, float(dof[0])))
    if len(usable.lines) >= MOST_LINES:
        found.append(f"The search stopped at its limit of {MOST_LINES:,} lines: any others are in the smooth part.")
    if not data.lines and len(kept := lines_left_in(usable, float(dof.min()), data.false_alarm)):
        found.append(
            f"The peak at {kept[0]:.6g} looks like a line, and lines=False keeps lines in the curve. The flanks "
            "of a line are too steep for the curve to follow: do not rely on the curve beside them."
        )
    return found
