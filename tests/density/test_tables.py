"""Tables as people have them."""

import re

import boost_histogram as bh
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSplineDensity

VALUES = pd.Series(np.random.default_rng(0).gamma(4, 10, 2000))
COUNTS, EDGES = np.histogram(VALUES, np.arange(0, 201, 20))
INF = np.inf


def text(model):
    return " ".join(str(model.fit().summary()).split())


def labelled(labels, **options):
    return NonnegSplineDensity.from_histogram(pd.Series(np.arange(len(labels))[::-1] + 11, labels), **options)


def test_an_interval_index_is_matched_to_the_edges():
    table = pd.cut(VALUES, EDGES).value_counts()
    model = NonnegSplineDensity(table, EDGES)
    assert_array_equal(model.endog, COUNTS)
    assert (model.fit().fittedvalues - table).abs().max() < 40
    with pytest.warns(ValueWarning, match="edges differ"):
        NonnegSplineDensity(table, EDGES + 50)


@pytest.mark.parametrize(("low", "span", "bins"), [(5, 0.03, 20), (0.5, 0.07, 30), (1000, 0.1, 24)])
def test_rounded_edges_are_mended(low, span, bins):
    table = pd.cut(pd.Series(np.random.default_rng(0).uniform(low, low + span, 100_000)), bins).value_counts()
    with pytest.warns(ValueWarning, match="pd.cut rounded") as caught:
        model = NonnegSplineDensity.from_histogram(table)
    assert caught[0].filename == __file__
    assert_allclose(model.fit().pdf(low + span * np.linspace(0.1, 0.9)), 1 / span, rtol=0.06)


def test_rounded_quantiles_and_integers_are_warned_of():
    with pytest.warns(ValueWarning, match="qcut"):
        NonnegSplineDensity.from_histogram(pd.qcut(5 + VALUES / 2000, 10).value_counts())
    for edges in range(0, 200, 5), [0, 10, 20, 30, 40, INF]:
        with pytest.warns(ValueWarning, match=r"edges \+ 0.5"):
            NonnegSplineDensity.from_histogram(pd.cut(VALUES.round().astype(int), edges).value_counts())
    assert NonnegSplineDensity.from_histogram(pd.cut(VALUES, 12).value_counts()).fit().misfits.empty


def test_running_totals():
    totals = COUNTS.cumsum()
    for values, edges in (
        (totals, EDGES),
        (totals, EDGES[1:]),
        (np.r_[0, totals], EDGES),
        (totals[::-1], EDGES[:0:-1]),
    ):
        model = NonnegSplineDensity(values, edges, cumulative=True)
        assert_array_equal(np.r_[model.endog, model.edges], np.r_[COUNTS, EDGES])
    buckets = pd.Series({"+Inf": 990, "0.1": 240, "0.5": 810, "1": 950})
    model = NonnegSplineDensity.from_histogram(buckets, cumulative=True)
    assert_array_equal(np.r_[model.endog, model.edges], [240, 570, 140, 40, 0, 0.1, 0.5, 1, INF])
    sieves = NonnegSplineDensity([100, 91.5, 60, 22, 4], [4, 2, 1, 0.5, 0.25], cumulative=True, nobs=1e5).fit()
    assert_allclose(sieves.cdf([0.25, 1, 2]), [0.04, 0.6, 0.915], atol=0.003)
    with pytest.raises(ValueError, match="subtract them from the total"):
        NonnegSplineDensity(totals[::-1], EDGES, cumulative=True)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (COUNTS.cumsum(), "cumulative=True"),
        (np.diff(np.round(COUNTS.cumsum() / 20), prepend=0), "exactly 100"),
        (COUNTS * 0.0137, "not whole numbers"),
    ],
)
def test_doubtful_counts_warn_and_say_so_in_the_summary(counts, message):
    with pytest.warns(ValueWarning, match=message):
        model = NonnegSplineDensity(counts, EDGES)
    assert message in text(model)


def test_counts_that_are_known_to_be_counts_do_not_warn():
    assert NonnegSplineDensity.from_samples(VALUES[:100]).fit().nobs == 100
    rising = bh.Histogram(bh.axis.Regular(5, 0, 5))
    rising[:] = [10, 50, 80, 90, 92]
    assert NonnegSplineDensity.from_histogram(rising).nobs is None


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        (["Under 1", "1-4", "5\N{EN DASH}9", "10 \N{EM DASH} 84", "85+"], [0, 1, 5, 10, 85, INF]),
        (["<5", "5-9", "10-14"], [0, 5, 10, 15]),
        (["0", "1-4 years", "5 TO 9 YEARS", "10 years and over"], [0, 1, 5, 10, INF]),
        (["Less than $10,000", "$10,000 to $14,999", "$15,000 or more"], [0, 1e4, 1.5e4, INF]),
        (["0-10", "10-20", "over 20"], [0, 10, 20, INF]),
        (["0-9", "10-19", "Over 19"], [0, 10, 20, INF]),
        (["\N{LESS-THAN OR EQUAL TO}4", "5-9", ">=10"], [0, 5, 10, INF]),
        (["18.5-24.9", "25.0-29.9", "30.0-34.9"], [18.5, 25, 30, 35]),
        (["below -5", "-5 to 0", "0 to 5"], [-INF, -5, 0, 5]),
        (["\N{MINUS SIGN}10--5", "-5-0"], [-10, -5, 0]),
        (["10k-25k", "25k-1 million"], [1e4, 2.5e4, 1e6]),
        (["5 to under 10", "10 - <20", "20 plus"], [5, 10, 20, INF]),
        (["(0,100]", "(100, 250]"], [0, 100, 250]),
        (["\N{EURO SIGN}10 000-19 999", "\N{EURO SIGN}20 000-29 999"], [1e4, 2e4, 3e4]),
    ],
)
def test_labels_in_any_order(labels, edges):
    for step in 1, -1:
        model = labelled(labels[::step])
        assert_allclose(model.edges, edges)
        assert list(model.fit().fittedvalues.index) == labels
    assert_array_equal(model.endog, np.arange(len(labels)) + 11)


@pytest.mark.parametrize(
    ("labels", "named"),
    [
        (["0-9", "10-19", "Total"], "Total"),
        (["0-9", "10-19", "30-39", "40-49"], "30-39"),
        (["0-9", "5-14", "15-19", "20-24"], "5-14"),
        (["0-4", "5-"], "5-"),
        (["0-1,5", "1,5-3"], "1,5"),
        (["10.000-14.999", "15.000-19.999"], "10.000"),
        (["0-10k", "10-15k"], "10-15k"),
        (["0-4", "5-Sep", "10-14"], "5-Sep"),
        (["under 6 months", "6-9 years"], "6 months"),
        (["9-5", "10-14"], "9-5"),
    ],
)
def test_an_ambiguous_label_is_refused_by_name(labels, named):
    with pytest.raises(ValueError, match=named):
        labelled(labels)


def test_what_a_uhi_axis_says():
    assert "Underflow and overflow hold" in text(
        NonnegSplineDensity.from_histogram(bh.Histogram(bh.axis.Regular(9, 0, 70)).fill(VALUES))
    )
    assert (
        NonnegSplineDensity.from_histogram(bh.Histogram(bh.axis.Regular(9, 0, 24, circular=True)).fill(VALUES)).period
        == 24
    )
    with pytest.warns(ValueWarning, match="category"):
        NonnegSplineDensity.from_histogram(bh.Histogram(bh.axis.IntCategory([1, 2, 3])).fill([1, 2, 2, 3]))


def test_a_negative_weighted_bin_fits_under_least_squares():
    histogram = bh.Histogram(bh.axis.Regular(10, 0, 200), storage=bh.storage.Weight()).fill(VALUES)
    histogram.fill([190], weight=-2)
    results = NonnegSplineDensity.from_histogram(histogram, loss="squares").fit()
    assert results.min_value >= 0
    assert results.mean() == pytest.approx(VALUES.mean(), rel=0.03)
    assert np.isfinite(results.deviance)
    with pytest.raises(ValueError, match="loss='squares'"):
        NonnegSplineDensity.from_histogram(histogram)


def test_ungrouping_keeps_every_total():
    rain = np.array([80.5, 41, 0, 0, 3.2, 0, 0, 0, 12, 66, 140, 95])
    edges = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
    results = NonnegSplineDensity(rain, edges, loss="squares").fit(lam=0)
    assert_allclose(results.fittedvalues, rain, atol=0.01)
    assert results.rebin(np.arange(366)).min() >= 0


BUCKETS = np.array([0, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, np.inf])


@pytest.mark.parametrize(
    "counts",
    [
        [269, 7369, 52911, 26407, 2929, 76, 1184, 5912, 2918, 25, 0, 0],
        [192, 2049, 16954, 30799, 30769, 17046, 2001, 178, 11, 1, 0, 0],
    ],
)
def test_intervals_on_bins_of_very_unequal_widths_keep_near_what_the_counts_allow(counts):
    results, below = NonnegSplineDensity(counts, BUCKETS).fit(), np.cumsum([0, *counts[:-1]]) / sum(counts)
    low, high = results.get_prediction(np.sqrt(BUCKETS[1:-2] * BUCKETS[2:-1]), which="cdf").conf_int().T
    assert np.all((low > below[1:-1] - 0.005) & (high < below[2:] + 0.005))
    levels = np.array([0.3, 0.95, 0.99])
    (low, high), after = results.get_prediction(levels, which="ppf").conf_int().T, np.searchsorted(below, levels)
    assert np.all((low >= BUCKETS[after - 1]) & (high <= BUCKETS[after]))
    ((low, high),) = results._intervals.mean(False).conf_int()
    assert 0.8 * results.mean() < low < high < 1.25 * results.mean()


def test_labels_that_may_count_things_are_warned_of():
    with pytest.warns(ValueWarning, match="single whole numbers"):
        NonnegSplineDensity.from_histogram(pd.Series([400, 300, 200, 70, 30], ["0", "1", "2", "3", "4+"]))


def test_a_table_that_is_mostly_its_open_bin_is_warned_of_unless_its_mean_is_known():
    table = [100, 150, 250, 1500], [0, 20, 40, 60, np.inf]
    with pytest.warns(ValueWarning, match="75% of the counts are in an open bin"):
        NonnegSplineDensity(*table)
    assert NonnegSplineDensity(*table, mean=70).fit().mean() == pytest.approx(70)


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        (["(0.0, 2.5]", "(2.5, 10.0]", "(10.0, inf]"], [0, 2.5, 10, INF]),
        (["(-inf, 1.0]", "(1.0, 2.0]", "(2.0, 4.0]"], [-INF, 1, 2, 4]),
        (["[0,2e+03]", "(2e+03,1.5e+04]", "(1.5e+04,Inf]"], [0, 2e3, 1.5e4, INF]),
        (["[0,5)", "[5,10)", "[10,20]"], [0, 5, 10, 20]),
        (["<250k", "250k-1M", "1M-2.5M", "2.5M+"], [0, 2.5e5, 1e6, 2.5e6, INF]),
        (["$0-$500m", "$500m-$1bn", "$1B+"], [0, 5e8, 1e9, INF]),
        (["0-1m", "1-5m", "5m+"], [0, 1, 5, INF]),
        (["age_00_04", "age_05_09", "age_10_14", "age_15_plus"], [0, 5, 10, 15, INF]),
        (["<30 m\N{SUPERSCRIPT TWO}", "30-60 m\N{SUPERSCRIPT TWO}", "60+ m\N{SUPERSCRIPT TWO}"], [0, 30, 60, INF]),
        (["0-19 Jahre", "20-39 Jahre", "40+ Jahre"], [0, 20, 40, INF]),
        (["<100ms", "100-500 ms", "500ms-1s", "1-5 s"], [0, 0.1, 0.5, 1, 5]),
        (["0-5 months", "6-11 months", "1-4 years", "5-9 years"], [0, 0.5, 1, 5, 10]),
        (["0-6 days", "7-27 days", "1-11 months", "1-4 years"], [0, 7 / 365.25, 1 / 12, 1, 5]),
        (["0.500-1.000", "1.000-1.500"], [0.5, 1, 1.5]),
    ],
)
def test_printed_intervals_suffixes_and_units(labels, edges):
    assert_allclose(labelled(labels[::-1]).edges, edges)


@pytest.mark.parametrize(
    "last",
    ["60 y más", "60 et plus", "ab 60", "60以上", "60-79\N{SUPERSCRIPT TWO}", "60-79 (est.)", "60-79*", "60-79 kg"],
)
def test_a_label_with_an_unknown_word_or_mark_is_refused_by_name(last):
    with pytest.raises(ValueError, match=re.escape(last)):
        labelled(["0-19 years", "20-39 years", "40-59 years", last])


@pytest.mark.parametrize("labels", [["0,000-0,125", "0,125-0,250"], ["1.500-2.500", "2.500-3.500"]])
def test_an_ambiguous_mark_is_refused(labels):
    with pytest.raises(ValueError, match="may or may not have decimals"):
        labelled(labels)


NAMED = pd.cut(VALUES, EDGES, labels=list("jihgfedcba"))


@pytest.mark.parametrize(
    "table",
    [
        pd.cut(VALUES, EDGES).to_frame().value_counts(),
        pd.cut(VALUES, EDGES).value_counts().to_frame(),
        pd.cut(VALUES, EDGES).astype(str).value_counts(),
        NAMED.value_counts(),
        NAMED.value_counts(ascending=True),
        NAMED.to_frame().value_counts(),
    ],
)
def test_every_form_of_value_counts_is_put_in_order(table):
    assert_array_equal(NonnegSplineDensity(table, EDGES[: len(table) + 1]).endog, COUNTS[: len(table)])


def test_value_counts_of_names_without_an_order_warns():
    with pytest.warns(ValueWarning, match="sorted by size"):
        NonnegSplineDensity((table := NAMED.astype(str).value_counts()), EDGES[: len(table) + 1])


@pytest.mark.parametrize("options", [{}, {"nobs": 5000}, {"mean": 2.0}])
def test_a_bucket_at_zero_is_an_atom(options):
    buckets = pd.Series({"0": 150, "1": 260, "4": 410, "10": 495, "+Inf": 500})
    results = NonnegSplineDensity.from_histogram(buckets, cumulative=True, **options).fit()
    assert_allclose(results.atoms, [[0, 0.3]])
    assert_allclose(results.cdf([-1e-9, 0, 1, 4]), [0, 0.3, 0.52, 0.82], atol=0.03)
    assert results.nobs == options.get("nobs", 500)
    assert results.rebin([0, INF]) == pytest.approx(500)
    assert results.mean() == pytest.approx(options.get("mean", 2), abs=1e-9 if "mean" in options else 0.3)
    assert np.isfinite(results.llf)


@pytest.mark.parametrize("whole", [1, 100])
def test_running_shares_that_stop_short_warn(whole):
    with pytest.warns(ValueWarning, match=f"of {whole}, and the last was taken for the whole"):
        NonnegSplineDensity(whole * np.array([0.1, 0.4, 0.7, 0.85]), [1, 2, 4, 8], cumulative=True, nobs=500)


def test_a_scrape_in_progress_is_accepted_with_a_note():
    model = NonnegSplineDensity([200, 700, 950, 948, 951], [1, 2, 4, 8, INF], cumulative=True)
    assert_array_equal(model.endog, [200, 500, 250, 0, 1])
    assert "dip by up to 2" in text(model)
    with pytest.raises(ValueError, match="falling"):
        NonnegSplineDensity([200, 700, 950, 930, 951], [1, 2, 4, 8, INF], cumulative=True)
