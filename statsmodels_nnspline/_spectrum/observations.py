"""The observations of a spectrum: ordinates with their degrees of freedom, and any trials behind them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .._base.observations import Observations
from .._base.record import Record, Units
from .._estimation.check import Check
from .._splines.arrays import Floats, Mask
from .._splines.knots import distinct
from .._splines.space import SplineSpace
from . import exclusion
from .check import GivenOrdinates
from .ordinates import separation as of_ordinates
from .reading import periodograms
from .reading.bands import Bands
from .record import SpectrumRecord
from .series import separation as of_trials
from .series.average import Average
from .series.batches import AUTOMATIC, Batch
from .series.trials import Trials
from .whittle import FEWEST_ORDINATES, WhittleData


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectrumObservations(Observations):
    """`exog` holds the frequencies and `endog` the power, in the user's order. Trials give their periodogram."""

    saved_settings: ClassVar = {name: name for name in ("fs", "loss", "lines", "false_alarm", "exclude")} | {
        "notes": "_notes"
    }
    saved_data: ClassVar = {"dof": "dof", "trials": "trials"}

    dof: Any  # The degrees of freedom are one number, or one for each ordinate.
    fs: float | None
    lines: bool
    false_alarm: float
    exclude: Bands = ()
    notes: tuple[str, ...] = ()  # These notes tell the summary how the data were read.
    trials: Trials | None = None

    @cached_property
    def is_folded(self) -> bool:
        """Whether the spectrum is two-sided and symmetric, and so is folded to one side."""
        return self.has_values and periodograms.is_mirrored(self.exog[:, 0], self.endog)

    @property
    def x(self) -> Floats:
        return np.abs(self.exog[:, 0]) if self.is_folded else self.exog[:, 0]

    @cached_property
    def ordinates(self) -> periodograms.Periodogram:
        return periodograms.in_order(self.exog[:, 0], self.endog, self.dof, self.is_folded)

    @property
    def bands(self) -> Floats:
        """The excluded bands, with a row for each, cut off at the ends of the axis."""
        return np.reshape(self.exclude, (-1, 2)).clip(self.axis.low, self.axis.high)

    @cached_property
    def is_excluded(self) -> Mask:
        """Which of the `ordinates` lie in an excluded band or, where the taper is known, within its reach of one."""
        freqs = self.ordinates.freqs
        margins: Floats | float = 0.0
        if self.exclude and self.trials and self.fs:
            inflation = np.interp(freqs / self.fs, self.trials.freqs, self._given_average.inflation)
            margins = exclusion.MAIN_LOBE * inflation * self.fs / self.trials.longest
        is_excluded = exclusion.within(freqs, self.bands, margins)
        if np.sum(~is_excluded) < FEWEST_ORDINATES:
            raise ValueError(f"exclude leaves only {np.sum(~is_excluded)} ordinates clear of its bands: narrow them")
        return is_excluded

    @property
    def line_false_alarm(self) -> float:
        """The false-alarm rate of the test for lines, or 0 if no lines are sought."""
        return self.false_alarm if self.lines and self.loss == "likelihood" else 0.0

    @cached_property
    def data_knots(self) -> Floats:
        return distinct(self.ordinates.freqs)[0]

    @cached_property
    def units(self) -> Units:
        power = self.ordinates.power[~self.is_excluded] if self.exclude else self.endog
        level = float(power.mean()) or 1.0
        if not 1e-140 < level < 1e140:
            raise ValueError(f"power is of size {level:g}, too extreme for its square: rescale it")
        if self.loss == "likelihood":
            return Units(level)
        highest = float(power.max()) or 1.0
        return Units(highest, highest**2, self.axis.length**3)

    @cached_property
    def whittle_data(self) -> WhittleData:
        """The ordinates that the likelihood uses, and the lines that were separated from them."""
        if self.trials and self.fs:
            return of_trials.separate(self.trials, self.bands, self.line_false_alarm, self.fs, self.units.y)
        freqs, power, dof = self.ordinates
        # Without fs, all the frequencies must tell where Nyquist is, and not only those that are left.
        is_from_zero = 0 <= self.axis.low < 2.5 * (freqs[1] - freqs[0])
        fs = self.fs or (2 * self.axis.high if self.exclude and is_from_zero else None)
        return of_ordinates.separate(self.bands, freqs, power / self.units.y, dof, self.line_false_alarm, fs)

    @property
    def origin(self) -> float:
        """The place of zero frequency on the unit axis."""
        return -self.axis.low / self.axis.length

    def check(self, space: SplineSpace, coef: Floats, lines: Floats) -> Check | None:
        """Test a normalised spline and its ``lines`` against the data as given. The lines have normalised power."""
        axis = self.axis
        level = self.units.y
        if self.trials and self.fs:
            freqs = axis.to_unit(self.trials.freqs * self.fs)
            given = GivenOrdinates.of_trials(
                self._given_average, freqs, self.origin, level * self.fs / self.trials.scale**2
            )
        else:
            freqs, power, dof = self.ordinates
            given = GivenOrdinates(axis.to_unit(freqs), power / level, dof, self.origin, is_excluded=self.is_excluded)
        return given.check(space, coef, np.column_stack([axis.to_unit(lines[:, 0]), lines[:, 1] / axis.length]))

    def check_saved(self, space: SplineSpace, record: Record) -> Check | None:
        assert isinstance(record, SpectrumRecord)
        return self.check(space, record.coef, record.lines / [1, record.y_scale])

    @cached_property
    def _given_average(self) -> Average:
        """The average of the trials with their lines. It ignores the user's window, which may have lost power."""
        assert self.trials
        return Average(self.trials.with_automatic_tapers, self.bands / self.fs)

    def to_state(self) -> dict[str, Any]:
        state = super().to_state()
        if trials := self.trials:
            batches = [{name: getattr(batch, name) for name in _BATCH_FIELDS} for batch in trials.batches]
            state["data"]["trials"] = {
                "batches": batches,
                "scale": trials.scale,
                "share_in_means": trials.share_in_means,
            }
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return replace(super().from_state(state), trials=_saved_trials(state["data"]))


_BATCH_FIELDS = [each.name for each in fields(Batch)]


def _saved_trials(data: dict[str, Any]) -> Trials | None:
    """Return the trials of a saved model. Older files have a series under "series", and trials under "_trials"."""
    if saved := data.get("trials"):
        return Trials(**saved | {"batches": [Batch(**batch) for batch in saved["batches"]]})
    if saved := data.get("_trials"):
        batches = [
            Batch(rows, np.ones(rows.shape[1], bool), np.ones(rows.shape[1]), "constant") for rows in saved["batches"]
        ]
        return Trials(batches, saved["scale"])
    if not (saved := data.get("series")):
        return None
    scale = float(np.abs(saved["values"]).max())
    intact = np.ones(len(saved["values"]), bool) if saved.get("intact") is None else saved["intact"]
    window = AUTOMATIC if saved.get("is_automatic") else saved.get("window", "given")
    batch = Batch(
        saved["values"][None] / scale, intact, saved["taper"], saved["trend"], saved.get("observed", 1.0), window
    )
    return Trials([batch], scale)
