"""The notes and warnings of a curve's summary, which say what the fit found in the data and what to do about it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._estimation.noise import Correlation, ResidualNoise
from .._splines.arrays import Floats
from .families import LEAST_SQUARES
from .noise.robust import FULL_WEIGHT_WITHIN
from .observations import CurveObservations
from .reading import ESTIMATED_FAMILY
from .record import CurveRecord

_MOST_LISTED = 5  # The summary names at most this many outliers.
_MOST_DISCOUNTED_LISTED = 20  # It names at most this many discounted rows.
# The curve visibly follows correlated noise if its edf exceeds this multiple of the edf that REML would choose under
# such noise.
_FOLLOWS_NOISE = 1.5


def warnings(data: CurveObservations, record: CurveRecord) -> Iterator[str]:
    """Yield a warning for each argument that the data contradict."""
    if record.contradicted == "upper":
        yield f"The data flatly contradict upper={data.upper:g}, so the curve lies along it: check the units of both."
    if record.contradicted == "shape":
        yield f"The data flatly contradict shape={' and '.join(map(repr, data.shape))}: check it, or leave it out."
    if record.excess_scatter and not record.excess_may_be_signal:
        yield (
            f"Neighbouring values scatter about {record.excess_scatter:.3g} times as much as sigma says. The fit takes "
            "that for signal, so unless it is, the curve is too rough and its intervals too narrow. If sigma gives "
            "only the ratios of the errors, pass weights=1 / sigma**2 instead."
        )


def notes(
    data: CurveObservations, record: CurveRecord, noise: ResidualNoise, edf: float, scale: float
) -> Iterator[str]:
    """Yield the notes on mistakes in the data, on their noise, and on the family."""
    if len(record.discounted_rows):
        yield from _on_discounted(data, record.discounted_rows)
    # Newer files keep the outliers in the record, and older ones keep them with the residual noise.
    x, y = next(rows for rows in (record.outliers, noise.outliers, np.zeros((0, 2))) if rows is not None).T
    pulls = ~record.are_discounted(x, data.axis)  # A discounted outlier no longer pulls the curve.
    if pulls.any():
        yield _on_outliers(data, data.axis.from_unit(x[pulls]), y[pulls] * record.y_scale)
    elif noise.variances is not None:  # An outlier makes the noise look uneven, and a family would be the wrong cure.
        yield _on_uneven_noise(data, noise, np.sqrt(noise.variances.max() / noise.variances.min()))
    if noise.correlation:
        yield _on_correlation(noise.correlation, edf)
    yield from noise.notes
    name, _, link = data.family_as_saved or LEAST_SQUARES
    if link.lower() != "identity":
        yield f"The curve is the mean itself: the family gives the variance, and its link ({link}) is not used."
    if data.family.is_discrete and scale != 1 and np.isfinite(scale):
        yield _on_dispersion(scale, name == "Poisson" and noise.are_counts)
    if record.alpha == 0:
        yield "The likelihood is highest where alpha is 0, so the fit is Poisson's."
    if record.excess_may_be_signal:
        yield (
            "The curve bends between neighbouring x by far more than sigma. So few x cannot show whether that is "
            "signal, so the fit rests on sigma being right. If it gives only the ratios of the errors, pass "
            "weights=1 / sigma**2 instead."
        )


def _on_discounted(data: CurveObservations, rows: Floats) -> list[str]:
    """Name the rows of `CurveRecord.discounted` that have the least weight, in order of x."""
    least = rows[np.lexsort((rows[:, 2], rows[:, 1], rows[:, 3]))[:_MOST_DISCOUNTED_LISTED]]
    named = [
        f"{y:.5g} at {data.format_x(x)}" + (f" (weight {weight:.2f})" if weight else "")
        for _, x, y, weight in least[np.argsort(least[:, 1], kind="stable")]
    ]
    may_be_skewed = data.is_normal and not data.has_sigma
    advice = " If they are only the tail of skewed noise, pass a family." if may_be_skewed else ""
    return [
        f"Discounted, as over {FULL_WEIGHT_WITHIN:g} standard deviations from what the other rows predict: "
        f"{_listed(named, len(rows))}. A row with no weight shown was left out. The curve does not keep the total of "
        f"y.{advice}",
        "The certificate, the intervals and the measures of fit are those of the fit with these weights: they do not "
        "show that the right rows were discounted. The check sees every row as given, so it may list them as misfits.",
    ]


def _on_outliers(data: CurveObservations, x: Floats, y: Floats) -> str:
    named = [f"{value:.5g} at {data.format_x(place)}" for place, value in zip(x[:_MOST_LISTED], y, strict=False)]
    return (
        f"Gross {'outliers' if len(x) > 1 else 'outlier'}: {_listed(named, len(x))}. An outlier pulls the curve and "
        "widens its intervals. If it is a mistake, give it a weight of 0, or pass robust=True."
    )


def _listed(named: list[str], count: int) -> str:
    """Join the rows that are ``named``, and say how many more of the ``count`` there are."""
    return ", ".join(named if count == len(named) else [*named, f"and {count - len(named)} more"])


def _on_uneven_noise(data: CurveObservations, noise: ResidualNoise, ratio: float) -> str:
    how = "grows with the level" if noise.follows_level else "changes along x"
    beyond = "" if data.is_normal else " more than the family says"
    # Only the fits of older releases were weighted for the noise.
    what = "The fit's weights and its intervals" if noise.is_weighted else "The intervals"
    note = f"The noise {how}{beyond}, by a factor of {ratio:,.1f}. {what} allow for that."
    if not data.is_normal or noise.is_weighted:
        return note
    if noise.follows_level:
        return (
            f"{note} A family would fit such data more closely: sm.families.Poisson() for counts, Gamma() for positive "
            "amounts, or Tweedie(var_power=1.5) for amounts with zeros."
        )
    return f"{note} If you know the variances, pass their reciprocals as weights for a closer fit."


def _on_correlation(correlation: Correlation, edf: float) -> str:
    widened = f"The intervals are {np.sqrt(correlation.inflation):.1f} times as wide for that."
    if edf > _FOLLOWS_NOISE * correlation.edf:
        return (
            f"The noise looks correlated (about {correlation.neighbours:.2f} between neighbours), and the curve "
            f"follows it. {widened} If its wiggles are not signal, fit(edf={correlation.edf:.1f}) gives the trend."
        )
    return (
        f"Neighbouring residuals agree (correlation about {correlation.neighbours:.2f}). {widened} If they are signal, "
        "lam='gcv' or a smaller lam follows them."
    )


def _on_dispersion(dispersion: float, are_poisson_counts: bool) -> str:
    note = f"The data scatter {dispersion:.3g} times as much as the family says. The intervals are scaled for it."
    if are_poisson_counts and dispersion > 1:
        note += (
            " They can still be too narrow if larger counts have a larger excess, above all under uneven exposure: "
            f"family={ESTIMATED_FAMILY!r} allows for that."
        )
    return note
