"""That a plot can be read: where its limits, marks and legend lie."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import same_color
from scipy import signal

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum
from tests.samples import KINDS, make

HEAVY = {
    "lognormal": lambda rng: rng.lognormal(0, 2.5, 2000),
    "an outlier": lambda rng: np.append(rng.normal(size=2000), 1e6),
    "Cauchy": lambda rng: rng.standard_cauchy(2000),
    "zeros and a power tail": lambda rng: rng.pareto(0.8, 2000) * (rng.random(2000) < 0.6),
}


@pytest.fixture(scope="module", params=KINDS)
def results(request):
    return make(request.param).fit()


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label)


def across(ax, x):
    """As shares of the axes' width."""
    return (ax.get_xaxis_transform() - ax.transAxes).transform(np.column_stack([x, 0 * x]))[:, 0]


@pytest.mark.parametrize("name", HEAVY)
def test_the_bulk_of_a_heavy_tailed_sample_fills_the_axes(name):
    sample = HEAVY[name](np.random.default_rng(0))
    ax = NonnegSplineDensity.from_samples(sample).fit().plot().axes[0]
    low, first, third, high = across(ax, np.quantile(sample[sample != 0], [0.02, 0.25, 0.75, 0.98]))
    assert 0 < low < high < 1
    assert third - first > 0.07


def test_options_overrule_the_choice(results):
    low, high = results.knots[[1, -2]]
    ax = results.plot(logy=True, logx=False, xlim=(low, high), ylim=(0.01, 7), color="k", label="mine").axes[0]
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_xlim(), ax.get_ylim()) == ("linear", "log", (low, high), (0.01, 7))
    assert same_color(line(ax, "mine").get_color(), "k")
    with pytest.raises(ValueError, match="xlim must be a pair"):
        results.plot(xlim=3)


@pytest.mark.parametrize("method", ["plot", "plot_residuals"])
def test_the_legend_lies_above_the_data(results, method):
    ax = getattr(results, method)().axes[0]
    ax.figure.canvas.draw()
    drawn = [each for each in ax.lines if len(each.get_xdata()) > 2]
    top = max(each.get_transform().transform(each.get_xydata())[:, 1].max() for each in drawn)
    assert top < ax.get_legend().get_window_extent().y0


def test_a_second_curve_keeps_the_first_in_view():
    ax = plt.subplots()[1]
    for centre in 0, 20, 20, 20:
        NonnegSplineDensity([20, 160, 20], centre + np.arange(4)).fit().plot(ax, label=str(centre))
    assert ax.get_xlim()[0] <= 0.5 < 22.5 <= ax.get_xlim()[1]
    assert ax.get_ylim()[1] < 2
    assert [each.get_text() for each in ax.get_legend().get_texts()] == ["0", "histogram", "20"]


def test_a_name_is_not_mathtext_but_a_later_label_is():
    ax = NonnegSpline([1, 2, 4, 3], pd.Series(range(4), name="$ per $^")).fit().plot().axes[0]
    ax.figure.canvas.draw()
    ax.set_xlabel("$^$")
    with pytest.raises(ValueError, match="Expected"):
        ax.figure.canvas.draw()


def test_an_open_bin_has_no_height():
    ax = NonnegSplineDensity([60, 100, 40], [0, 1, 2, np.inf]).fit().plot().axes[0]
    assert ax.patches[0].get_data().values.tolist() == [0.3, 0.5, 0]
    assert "open bin (20%)" in ax.get_legend_handles_labels()[1]


def test_harmonics_are_marked_on_the_axis_and_a_red_spectrum_gets_log_frequency():
    rng, time = np.random.default_rng(0), np.arange(4096)
    hum = sum(np.sin(0.1 * k * time) for k in range(1, 26))
    ax = NonnegSplineSpectrum.from_series(rng.normal(size=4096) + hum).fit().plot().axes[0]
    assert (len(line(ax, "line").get_xdata()), line(ax, "line").get_linestyle(), ax.get_xscale()) == (
        25,
        "None",
        "linear",
    )
    red = NonnegSplineSpectrum.from_series(
        signal.lfilter([0.1], [1, -0.995], rng.normal(size=4096)) + rng.normal(size=4096)
    )
    assert red.fit().plot().axes[0].get_xscale() == "log"


def test_residuals_are_in_standard_deviations():
    rng, x = np.random.default_rng(0), np.linspace(0, 5, 500)
    for model in (
        NonnegSpline(np.exp(x) * rng.normal(1, 0.1, 500), x),
        NonnegSplineDensity(*np.histogram(rng.beta(2, 2, 50_000), 200)),
        NonnegSplineSpectrum.from_series(rng.normal(size=1000) + 9 * np.sin(np.arange(1000))),
    ):
        assert line(model.fit().plot_residuals().axes[0], "residual").get_ydata().std() == pytest.approx(1, abs=0.15)


def test_shared_axes_show_every_fit():
    wide = NonnegSplineDensity([5, 30, 40, 10], [0, 100, 200, 300, 400]).fit()
    narrow = NonnegSplineDensity([5, 30, 40, 10], [0, 10, 20, 30, 40]).fit()
    alone = narrow.plot().axes[0].get_ylim()[1]
    for fits in [wide, narrow, narrow, wide], [narrow, wide, wide, narrow]:
        axes = plt.subplots(1, 4, sharex=True, sharey=True, figsize=(26, 4.8))[1]
        for each, ax in zip(fits, axes, strict=True):
            each.plot(ax)
        assert 400 < axes[0].get_xlim()[1] < 420
        assert axes[0].get_ylim()[1] == pytest.approx(alone, rel=0.05)


@pytest.mark.parametrize("method", ["plot", "plot_residuals"])
def test_inverted_axes_stay_inverted(results, method):
    upright, ax = getattr(results, method)().axes[0], plt.subplots(layout="constrained")[1]
    ax.invert_xaxis()
    ax.invert_yaxis()
    for _ in range(2):
        getattr(results, method)(ax)
        assert ax.get_xlim() == pytest.approx(upright.get_xlim()[::-1])
        assert ax.yaxis_inverted()


@pytest.mark.filterwarnings("ignore:.*(BDay|PeriodDtype):FutureWarning")  # pandas warns of its own business days.
@pytest.mark.parametrize(
    ("frequency", "zone"),
    [("MS", None), ("ME", None), ("B", None), ("W", None), ("YE", None), ("15min", None), ("h", "Asia/Tokyo")],
)
def test_a_curve_lands_on_the_time_series_that_pandas_drew(frequency, zone):
    dates = pd.date_range("2020-01-01", periods=40, freq=frequency, tz=zone)
    series = pd.Series(2 + np.sin(np.arange(40) / 5), dates)
    ax = series.plot()
    theirs, formatter = ax.lines[0].get_xydata()[:, 0], ax.xaxis.get_major_formatter()
    results = NonnegSpline(series, dates).fit()
    results.plot(ax)
    step = theirs[1] - theirs[0]
    np.testing.assert_allclose(line(ax, "data").get_xydata()[:, 0], theirs, rtol=0, atol=0.01 * step)
    x, y = line(ax, "spline").get_xydata().T
    np.testing.assert_allclose(np.interp(theirs, x, y), series, atol=0.03)
    NonnegSplineDensity(np.full(39, 50), dates).fit().plot(ax)
    results.plot_residuals(ax)
    np.testing.assert_allclose(ax.get_xlim(), theirs[[0, -1]], rtol=0, atol=4 * step)
    assert ax.xaxis.get_major_formatter() is formatter
