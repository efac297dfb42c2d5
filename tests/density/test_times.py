import pickle

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSplineDensity

DAY, START = pd.Timedelta(1, "D"), pd.Timestamp("2024-03-20", tz="Europe/London")
DAYS = np.round(np.random.default_rng(0).gamma(3, 4, 500) * 86_400) / 86_400
DURATIONS = pd.to_timedelta(DAYS, "D").round("s")
DATES = START + DURATIONS
COUNTS, MONTHS = [5, 30, 80, 60, 20, 4], pd.date_range("2023-01-01", periods=7, freq="MS")
LEVELS = [0.1, 0.5, 0.9]


@pytest.fixture(scope="module")
def dated():
    return NonnegSplineDensity.from_samples(DATES).fit(solver="banded")


def test_durations_give_the_fit_of_their_days():
    times = NonnegSplineDensity.from_samples(DURATIONS, support=(0, "90D"), mean=12 * DAY).fit(solver="banded")
    numbers = NonnegSplineDensity.from_samples(DAYS, support=(0, 90), mean=12).fit(solver="banded")
    assert_allclose(times.pdf(DURATIONS), numbers.pdf(DAYS), rtol=1e-5)
    for name in "mean", "median", "std", "modes":
        assert_allclose(getattr(times, name)() / DAY, getattr(numbers, name)(), rtol=1e-5)
    assert_allclose(times.rvs((2, 2), 0) / np.timedelta64(1, "D"), numbers.rvs((2, 2), 0), rtol=1e-5)
    ours, theirs = (each.get_prediction(LEVELS, which="ppf").summary_frame() for each in (times, numbers))
    assert_allclose(ours / DAY, theirs, rtol=1e-4)
    assert times.support == (0 * DAY, 90 * DAY)
    assert_allclose([times.gini(), times.lorenz(0.5)], [numbers.gini(), numbers.lorenz(0.5)], rtol=1e-5)
    assert times.to_scipy().mean() == pytest.approx(12)


def test_dates_come_back_as_dates(dated):
    assert abs(dated.mean() - DATES.mean()) < DAY / 10
    assert dated.support[0] < DATES.min()  # The earliest date is no floor, as zero would be.
    assert_allclose(dated.cdf(dated.ppf(LEVELS)), LEVELS, rtol=1e-8)
    assert dated.ppf(pd.Series([0.5, 2])).isna().tolist() == [False, True]
    assert dated.rebin([None, dated.median(), None]) == pytest.approx([250, 250])
    assert dated.to_scipy().median() == pytest.approx((dated.median() - dated.support[0]) / DAY)
    assert dated.spline(10.0) == pytest.approx(dated.pdf(dated.knots[0] + 10 * DAY))
    assert dated.draws(1, 0)[0].mean().tz == START.tz
    for method in dated.gini, lambda: dated.moment(2):
        with pytest.raises(ValueError, match="dates have no zero"):
            method()


def test_zones_and_storage_units_do_not_matter(dated):
    other = NonnegSplineDensity.from_samples(DATES.tz_convert("Asia/Kolkata").as_unit("s")[::-1]).fit(solver="banded")
    assert_allclose(other.pdf(DATES.as_unit("ns")), dated.pdf(DATES), rtol=1e-9)
    assert other.median() == dated.median()


def test_saving_summaries_and_plots(dated):
    loaded = pickle.loads(pickle.dumps(dated))
    for figure in loaded.plot(), loaded.plot_residuals():
        low, high = mdates.num2date(figure.axes[0].get_xlim())
        assert START - 10 * DAY < low < dated.median() < high < START + 100 * DAY
    loaded.remove_data()
    assert loaded.median() == dated.median()
    assert f"{dated.median():%Y-%m-%d}" in next(row for row in str(loaded.summary()).split("\n") if "Median" in row)


def test_nanoseconds_are_kept():
    results = NonnegSplineDensity.from_quantiles(LEVELS, pd.to_timedelta([200, 350, 700], "ns"), 1e5).fit()
    results = pickle.loads(pickle.dumps(results))
    assert results.median() / pd.Timedelta(1, "ns") == pytest.approx(350, abs=3)
    assert " ns" in str(results.summary())
    assert all(each.get_text().endswith("s") for each in results.plot().axes[0].get_xticklabels())


def test_tables_of_dates_in_every_form():
    expected = NonnegSplineDensity(COUNTS, (MONTHS - MONTHS[0]) / DAY).fit().pdf(np.arange(0, 180, 20))
    by_interval = pd.Series(COUNTS, pd.IntervalIndex.from_breaks(MONTHS)).sort_values()
    for model in (
        NonnegSplineDensity(COUNTS, list(MONTHS.date)),
        NonnegSplineDensity(by_interval, MONTHS.to_numpy()),
        NonnegSplineDensity.from_histogram(by_interval),
        NonnegSplineDensity.from_histogram(pd.Series(COUNTS, MONTHS[:-1].to_period("M"))[::-1]),
        NonnegSplineDensity.from_histogram(pd.Series(np.cumsum([0, *COUNTS]), MONTHS), cumulative=True),
    ):
        assert_allclose(model.fit().pdf(pd.date_range(MONTHS[0], periods=9, freq="20D")), expected, rtol=1e-3)
    assert list(NonnegSplineDensity(COUNTS, MONTHS, knots=MONTHS[::2]).fit().knots) == list(MONTHS[::2])


def test_open_ends_and_atoms():
    ends = [NonnegSplineDensity(COUNTS, [*MONTHS[:-1], end]).fit().support[1] for end in (None, pd.NaT, np.inf)]
    assert ends[0] == ends[1] == ends[2] > MONTHS[-2]
    results = NonnegSplineDensity.from_samples(DURATIONS.append(DURATIONS[:100] * 0)).fit(solver="banded")
    assert results.atoms.value.tolist() == [0 * DAY]


def test_times_of_day():
    times = DATES.tz_localize(None)
    results = NonnegSplineDensity.from_samples(times, period="24h").fit(solver="banded")
    numbers = NonnegSplineDensity.from_samples((times - times.normalize()) / DAY, period=1).fit(solver="banded")
    assert results.support[0] == times.min().normalize()
    assert results.pdf("2030-01-01 06:00") == pytest.approx(numbers.pdf(0.25), rel=1e-3)
    with pytest.warns(ValueWarning, match="clocks change"):
        NonnegSplineDensity.from_samples(DATES, period=DAY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": 80}, "mean must hold datetimes"),
        ({"mean": "2030-01-01"}, "mean=2030-01-01 lies outside"),
        ({"support": (0, None)}, "support must hold datetimes"),
        ({"support": (START, None)}, "time zone"),
        ({"support": ("2024-01-01", "2022-01-01")}, "low < high"),
        ({"knots": [0, 181]}, "knots must hold datetimes"),
        ({"period": "a month"}, "period must be a fixed length"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises(ValueError, match=message):
        NonnegSplineDensity(COUNTS, MONTHS, **options)
