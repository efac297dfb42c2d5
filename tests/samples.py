"""One small model of each kind, with pandas labels, and points to evaluate it at."""

import numpy as np
import pandas as pd

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum

KINDS = ["curve", "density", "spectrum"]
POINTS = {"curve": pd.DataFrame({"dose": [2.0, 9.5, 20]}), "density": [0.5, 2.5, 4.0], "spectrum": [1.0, 3.0, 4.5]}


def make_binding(kind):
    """The same under least squares, where the constraint binds and a QP solver runs."""
    if kind == "density":
        return NonnegSplineDensity([0, 31, 52, 1, 0, 0, 24], np.arange(8), loss="squares")
    if kind == "spectrum":
        return NonnegSplineSpectrum(np.arange(11) / 2, [0, 0, 0.1, 9, 7, 0.1, 0, 0, 3, 0, 0], loss="squares")
    return make(kind)


def make(kind, name="response"):
    rng = np.random.default_rng(0)
    if kind == "curve":
        data = pd.DataFrame({"dose": np.arange(1.0, 25)}, pd.date_range("2024-01-01", periods=24, tz="Europe/Paris"))
        data[name] = np.sin(data["dose"] / 3).clip(lower=0) + 0.05 * rng.normal(size=24)
        return NonnegSpline.from_formula(f"Q({name!r}) ~ center(np.log(dose))", data)
    if kind == "density":
        counts = pd.Series([0, 31, 52, 9, 0, 4], pd.IntervalIndex.from_breaks([0, 1, 2, 3, 4, 5, np.inf]), name=name)
        return NonnegSplineDensity.from_histogram(counts, mean=2.45, knots=13)
    series = pd.Series(rng.normal(size=96) + 4 * np.sin(2 * np.arange(96)), name=name)
    return NonnegSplineSpectrum.from_series(series, fs=10, knots=9)


def text(results):
    """The summary without its line breaks."""
    return " ".join(str(results.summary()).split())
