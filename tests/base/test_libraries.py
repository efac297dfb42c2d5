"""Agreement with the libraries that the package builds on, or is used beside."""

import csv
import io
import itertools
import pickle
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum
from statsmodels_nnspline._spectrum import time_domain
from tests.samples import KINDS, POINTS, make


def test_scipy_counts_the_atoms():
    rng = np.random.default_rng(0)
    results = NonnegSplineDensity.from_samples(np.r_[np.zeros(200), np.full(100, 5), rng.gamma(3, size=700)]).fit()
    law, draws = results.to_scipy(), results.rvs(400_000, 0)
    assert (law.expect(), law.expect(np.square)) == pytest.approx((results.mean(), results.moment(2)))
    assert law.expect(lb=2, ub=5, conditional=True) == pytest.approx(
        draws[(draws >= 2) & (draws <= 5)].mean(), rel=3e-3
    )
    assert law.dist.expect(loc=1, scale=2) == pytest.approx(1 + 2 * results.mean())
    x = np.array([-1, 0, 2, 5, 99.0])
    assert_allclose(np.exp([law.logcdf(x), law.logsf(x)]), [results.cdf(x), results.sf(x)], atol=1e-12)


def test_each_table_of_a_summary_escapes_a_name():
    table = NonnegSpline(pd.Series([4, 1, 0, 0, 2, 5], name="=<b>a,_b</b>"), range(6)).fit(lam=0.1).summary().tables[0]
    assert "&lt;b&gt;a,_b" in table._repr_html_()
    assert r"\textless{}b\textgreater{}a,\_b" in table.as_latex_tabular()
    assert "'=<b>a,_b</b>" in [cell.strip() for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
    assert "=<b>a,_b</b>" in table.as_text()


def test_a_polars_frame_gives_the_fit_of_a_pandas_one():
    times = pd.date_range("2024-03-01", periods=60, freq="D", tz="Europe/Paris")
    frame = pd.DataFrame({"y": np.append(2 + np.sin(np.arange(59) / 5), np.nan), "t": times, "w": np.arange(1.0, 61)})
    other = pl.from_pandas(frame)
    expected, ours = (NonnegSpline.from_formula("y ~ t", data, weights="w").fit(edf=8) for data in (frame, other))
    assert_allclose(ours.predict(other[:20]), expected.predict(frame[:20]))
    assert ours.knots[0] == expected.knots[0]


@pytest.mark.parametrize("is_two_sided", [False, True])
def test_a_long_simulation_has_the_spectrum_in_little_memory(is_two_sided, monkeypatch):
    monkeypatch.setattr(time_domain, "_LONGEST_AT_ONCE", 1000)
    rng, size = np.random.default_rng(0), 300_001
    series = signal.lfilter([1], [1, -0.9, 0.5], rng.normal(size=4000)) + np.sin(2 * np.arange(4000))
    if is_two_sided:
        model = NonnegSplineSpectrum(*signal.periodogram(signal.hilbert(series) + series[::-1], return_onesided=False))
    results = (model if is_two_sided else NonnegSplineSpectrum.from_series(series)).fit()
    tracemalloc.start()
    simulated = results.simulate(size, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 36 * size  # At the limit of 1e8 samples, that is 3.6 GB.
    lags = np.array([0, 1, 2, 5, 50])
    measured = [np.mean(simulated[lag:] * simulated[: size - lag].conj()) for lag in lags]
    assert_allclose(measured, results.autocovariance(lags), atol=0.015 * results.band_power())


@pytest.mark.parametrize("kind", KINDS)
def test_two_threads_may_be_the_first_to_read_the_uncertainty(kind):
    """The second thread is held at each line of the property in turn, while the first one runs the whole of it."""
    model, expected = make(kind), make(kind).fit().edf
    for held_at in range(1, 5):
        results, lines = model.fit(), itertools.count(1)

        def hold(frame, event, argument, results=results, lines=lines, held_at=held_at):
            if frame.f_code is not type(results)._uncertainty.fget.__code__:
                return None
            if event == "line" and next(lines) == held_at:
                with ThreadPoolExecutor(1) as pool:
                    assert pool.submit(lambda: results.edf).result() == expected
            return hold

        earlier = sys.gettrace()
        sys.settrace(hold)
        try:
            assert results.edf == expected
        finally:
            sys.settrace(earlier)


def predictions():
    curve, density, spectrum = (make(kind).fit() for kind in KINDS)
    dates = pd.date_range("2024", periods=6, freq="D")
    return [
        curve.get_prediction(),
        curve.get_prediction(POINTS["curve"], der=1),
        curve.get_prediction(POINTS["curve"], which="integral"),
        curve.get_prediction([0.5, 40], extrapolate="linear"),
        NonnegSpline([4, 1, 0, 2, 5, 9], range(6), family=sm.families.Poisson()).fit().get_prediction(),
        *(density.get_prediction([0.2, 0.9], which=which) for which in ("mean", "cdf", "ppf", "integral")),
        NonnegSplineDensity([5, 30, 40, 20, 4], dates).fit().get_prediction([0.5], which="ppf"),
        *(spectrum.get_prediction([1, 3], which=which) for which in ("mean", "integral")),
    ]


def test_every_kind_of_prediction_pickles():
    for number, prediction in enumerate(predictions()):
        copied = pickle.loads(pickle.dumps(prediction))
        pd.testing.assert_frame_equal(copied.summary_frame(0.2), prediction.summary_frame(0.2))
        if number in (0, 4):
            assert_allclose(copied.conf_int(obs=True), prediction.conf_int(obs=True))
