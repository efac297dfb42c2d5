"""Whatever saves must load, and predict the same: any index, and whatever a formula names."""

import copy
import datetime
import functools
import pickle
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSpline

X, Y = np.arange(1.0, 7), np.array([1, 2, 4, 3, 1, 0.5])
DATA = pd.DataFrame({"x": X, "y": Y, "t": pd.date_range("2024", periods=6)})
ZONES = [None, "UTC", "Europe/Paris", "dateutil/America/New_York", datetime.timezone(datetime.timedelta(hours=5.5))]


def dates(rng, values):
    times = pd.DatetimeIndex(pd.Timestamp("2023-11-05") + pd.to_timedelta(values * 37, "D"))
    return times.as_unit(str(rng.choice(["s", "ms", "us", "ns"]))).tz_localize("UTC").tz_convert(ZONES[rng.integers(5)])


def arrow(values):
    return pd.Index(pd.arrays.ArrowExtensionArray(pa.array([*values[:-1], None])))


INDEXES = {
    "range": lambda rng, v: pd.RangeIndex(v[0], v[0] + 18, 3),
    "numbers": lambda rng, v: pd.Index(v.astype(rng.choice(["i2", "u8", "f4", "f8", "c16", "?"]))),
    "nullable": lambda rng, v: pd.Index([*(2**60 + v[1:]), None], dtype=rng.choice(["Int64", "UInt64", "Float64"])),
    "text": lambda rng, v: pd.Index([*map(str, v[1:]), None], dtype=rng.choice(["object", "string"])),
    "objects": lambda rng, v: pd.Index([Decimal("1.10"), datetime.time(3), datetime.timedelta(1), b"a", (1, "b"), 2.5]),
    "dates": dates,
    "days": lambda rng, v: pd.Index(dates(rng, v).date),
    "periods": lambda rng, v: pd.period_range("2020", periods=6, freq=rng.choice(["D", "2M", "Q-NOV", "W", "h"])),
    "durations": lambda rng, v: pd.to_timedelta([*v[1:], None], "h"),
    "intervals": lambda rng, v: pd.IntervalIndex.from_breaks(
        dates(rng, np.arange(7)), str(rng.choice(["left", "both"]))
    ),
    "categories": lambda rng, v: pd.CategoricalIndex(pd.cut(v, [5, 20, 60])),
    "Arrow integers": lambda rng, v: arrow(v.tolist()),
    "Arrow text": lambda rng, v: arrow([*map(str, v)]),
    "Arrow decimals": lambda rng, v: arrow([Decimal(int(each)) / 8 for each in v]),
    "Arrow dates": lambda rng, v: arrow(dates(rng, v).date),
    "Arrow times": lambda rng, v: arrow(dates(rng, v).tz_localize(None).to_pydatetime()),
    "Arrow durations": lambda rng, v: arrow([datetime.timedelta(int(each)) for each in v]),
}
kinds = st.sampled_from(list(INDEXES))


def reloaded(results):
    return pickle.loads(pickle.dumps(results))


def labels(index):
    return [None if pd.isna(label) is True else (label, str(label)) for label in index]


@settings(max_examples=5 * settings().max_examples)
@given(st.lists(kinds, min_size=1, max_size=2), st.integers(0, 2**32), st.sampled_from([None, "name", 3, ("a", 1)]))
def test_any_index(names, seed, name):
    rng = np.random.default_rng(seed)
    levels = [INDEXES[each](rng, rng.permutation(50)[:6]).rename(name) for each in names]
    is_nested = len(levels) > 1 and "objects" not in names
    index = pd.MultiIndex.from_arrays(levels, names=[name, "other"]) if is_nested else levels[0]
    results = NonnegSpline(pd.Series(Y, index), X).fit(1.0, solver="banded")
    loaded = reloaded(results).fittedvalues
    assert loaded.to_list() == results.fittedvalues.to_list()
    assert loaded.index.names == index.names
    for number in range(index.nlevels):
        found, given = (each.get_level_values(number) if is_nested else each for each in (loaded.index, index))
        assert labels(found) == labels(given)
        assert "Arrow" in names[number] or str(found.dtype) == str(given.dtype)


def test_arrow_indexes_open_without_pyarrow(tmp_path):
    rng = np.random.default_rng(0)
    indexes = [make(rng, np.arange(6)) for name, make in INDEXES.items() if "Arrow" in name]
    (path := tmp_path / "fits").write_bytes(pickle.dumps([NonnegSpline(pd.Series(Y, i), X).fit(1.0) for i in indexes]))
    script = f"""
import pickle, sys
sys.modules["pyarrow"] = None
print([str(each.resid.index[1]) for each in pickle.load(open({str(path)!r}, "rb"))])
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert finished.stdout.replace("1.0'", "1'").strip() == str([str(index[1]) for index in indexes])


@pytest.mark.parametrize("zone", ZONES)
def test_a_zone_keeps_its_summer_time(zone):
    results = NonnegSpline(Y, pd.date_range("2024-01-01", periods=6, freq="60D", tz=zone)).fit(1.0)
    loaded = reloaded(results)
    assert [*map(str, loaded.knots)] == [*map(str, results.knots)]
    assert loaded.predict(["2024-07-01 12:00"]) == results.predict(["2024-07-01 12:00"])


@pytest.mark.parametrize(
    ("code", "value"),
    [
        ("I((t - t.dt.to_period('Y').dt.start_time) / v)", datetime.timedelta(hours=7)),
        ("v(x)", stats.norm(3, 2).cdf),
        ("v.cdf(x)", stats.norm(3, 2)),
        ("v(x)", functools.partial(np.power, 2)),
        ("v[0](x)", [np.sqrt]),
        ("x.map(v)", dict(zip(X.tolist(), X**2, strict=True))),
        ("I(x * float(v))", Decimal("0.5")),
    ],
    ids=["timedelta", "bound method", "object", "partial", "list of functions", "dict", "decimal"],
)
def test_a_formula_keeps_what_it_names(code, value):
    v = value  # noqa: F841
    results = NonnegSpline.from_formula(f"y ~ {code}", DATA).fit(0.1)
    assert reloaded(reloaded(results)).predict(DATA).equals(results.predict(DATA))


def test_a_lost_function_is_not_replaced_by_a_builtin():
    def abs(values):
        return 6 - values

    loaded = reloaded(reloaded(NonnegSpline.from_formula("y ~ abs(x)", DATA).fit(0.1)))
    with pytest.raises(ValueError, match=r"uses abs.*transform=False"):
        loaded.predict(DATA)


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.longdouble, np.int16])
def test_a_numpy_scalar_in_a_formula_keeps_its_methods(kind):
    scale = kind(3)  # noqa: F841
    results = NonnegSpline.from_formula("y ~ I(x / float(scale.round()))", DATA).fit(1)
    assert np.array_equal(pickle.loads(pickle.dumps(results)).predict(DATA), results.fittedvalues)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_a_local_function(duplicate):
    def root(x):
        return np.sqrt(x)

    results = NonnegSpline.from_formula("y ~ root(x)", DATA).fit(1)
    twin = duplicate(results)
    twin.remove_data()
    assert np.array_equal(twin.predict(DATA), results.fittedvalues)


@pytest.mark.parametrize("make", [pd.CategoricalIndex, lambda labels: pd.MultiIndex.from_arrays([labels, X])])
def test_labels_with_the_same_text_load(make):
    results = NonnegSpline(pd.Series(Y, make([Fraction(1, 2), "1/2", np.longdouble(2)] * 2)), X).fit(1)
    assert list(pickle.loads(pickle.dumps(results)).resid.index.get_level_values(0)) == ["1/2", "1/2", 2] * 2


def test_later_changes_to_the_callers_objects_do_not_reach_the_result():
    line, data = np.array([2.0, 1.0]), DATA.set_axis(pd.Index(labels := np.arange(6), copy=False))
    results = NonnegSpline.from_formula("y ~ np.polyval(line, x)", data).fit(1)
    line[0], labels[0], data.index.name = 3, 99, "changed"
    assert np.array_equal(results.predict(DATA), results.fittedvalues)
    assert (results.resid.index.name, results.resid.index[0]) == (None, 0)


@pytest.mark.parametrize(
    ("code", "data"), [("center(t.dt.day)", DATA), ("center(x)", DATA.assign(x=[1, 2, np.nan, 4, 5, 6]))]
)
def test_a_centred_column_predicts_its_own_rows(code, data):
    results = NonnegSpline.from_formula(f"y ~ {code}", data).fit(1)
    assert pickle.loads(pickle.dumps(results)).predict(data[:2]).tolist() == pytest.approx(
        list(results.fittedvalues[:2])
    )


@pytest.mark.parametrize("code", ["I(x - x.mean())", "I(x / x.max())", "x.rank()"])
def test_a_formula_that_new_data_would_change_is_warned_of(code):
    with pytest.warns(ValueWarning, match="depends on the other rows"):
        NonnegSpline.from_formula(f"y ~ {code}", DATA)


@pytest.mark.parametrize(
    "wrong", [{"subset": [100]}, {"subset": [True, False]}, {"data": {"x": [1, 2], "y": [1]}}, {"formula": None}]
)
def test_a_bad_argument_of_from_formula_is_named(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))} must"):
        NonnegSpline.from_formula(**{"formula": "y ~ x", "data": DATA} | wrong)
