"""States, people and periods under labels that could be misread."""

import io

import numpy as np
import pytest
from helpers import close

import jaxdisc as jd
from jaxdisc.inputs.series import read_series

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).normal(size=60)
STATES = np.random.default_rng(1).integers(2, size=60)


@pytest.mark.parametrize("odd", ["work ", " work", "Work", "work\u00a0"])
def test_two_spellings_of_a_state_are_both_named(odd):
    data = ["work", "work", odd, "work", "idle", "idle", "work"]
    with pytest.warns(UserWarning, match="spell them alike") as caught:
        jd.Chain.fit(data)
    assert repr(odd) in str(caught[0].message) and "'work'" in str(caught[0].message)
    assert jd.Chain.fit(data, states=["idle", "work", odd]).n_states == 3


def test_two_spellings_of_a_person_are_both_named():
    data = pd.DataFrame({"id": ["ann"] * 30 + ["ann "] * 30, "year": range(1950, 2010), "y": STATES})
    with pytest.warns(UserWarning, match="'ann' and 'ann '"):
        jd.Chain.fit(data, person="id", period="year")


@pytest.mark.parametrize("wrap", [lambda x: x, pd.Series, lambda x: pd.DataFrame({"x": x}), list])
def test_intervals_are_states_from_the_lowest_up(wrap):
    cut = pd.qcut(10 * X, 3)
    close(jd.Chain.fit(wrap(cut)).P, jd.Chain.fit(cut.codes).P, 1e-12)


@pytest.mark.parametrize("fit", [jd.Chain.fit, jd.VAR.fit])
def test_a_lazy_frame_names_collect(fit):
    lazy = pytest.importorskip("polars").LazyFrame({"y": STATES})
    with pytest.raises(ValueError, match=r"\.collect\(\)"):
        fit(lazy)
    fit(lazy.collect())


@pytest.mark.parametrize("fit", [jd.Chain.fit, jd.VAR.fit])
def test_the_dates_of_events_are_not_periods(fit):
    days = pd.Timestamp("2000-01-01") + pd.to_timedelta([0, 400, 401, 900, 1500, 1502, 2300, 2900], "D")
    events = pd.Series([0, 1, 1, 0, 1, 0, 0, 1], days)
    with pytest.raises(ValueError, match="are not periods"):
        fit(events)
    fit(events.to_numpy())


@pytest.mark.parametrize("header", ["id,year,y,", "id,year,y"])
def test_a_trailing_comma_names_the_empty_column(header):
    text = "\n".join([header, *(f"{k // 10},{2000 + k % 10},{x}," for k, x in enumerate(STATES))])
    with pytest.raises(ValueError, match="column '(Unnamed: 3|y)' of data is empty"):
        jd.Chain.fit(pd.read_csv(io.StringIO(text)), person="id", period="year")
    mended = pd.read_csv(io.StringIO(text), index_col=False).dropna(axis=1)
    assert jd.Chain.fit(mended, person="id", period="year").n_states == 2


@pytest.mark.parametrize(
    "index",
    [
        pd.to_timedelta(np.arange(60), "D"),
        pd.to_timedelta(np.arange(60), "ms"),
        pd.Index(np.arange(1300, 1360), name="year"),
    ],
)
def test_newest_first_is_put_in_order(index):
    close(read_series("data", pd.Series(X, index)[::-1]).values[:, 0], X, 1e-12)
    close(read_series("data", pd.DataFrame({"coords": X}, index)[::-1]).values[:, 0], X, 1e-12)


def test_early_years_without_a_name_are_not_read_backwards():
    series = pd.Series(X, np.arange(1300, 1360))
    close(read_series("data", series).values[:, 0], X, 1e-12)
    with pytest.raises(ValueError, match="from 1359 down to 1300"):
        read_series("data", series[::-1])


def test_xarray_is_put_in_order_by_its_coordinate():
    xr = pytest.importorskip("xarray")
    time = pd.date_range("2000-01-01", periods=60, freq="MS")
    array = xr.DataArray(X, {"time": time}, "time")[::-1]
    beside = xr.DataArray(X, {"date": ("row", time)}, "row")[::-1]
    for data in (array, array.to_dataset(name="x"), array.expand_dims("k", 1), beside):
        close(read_series("data", data).values[:, 0], X, 1e-12)


def test_accented_names_in_a_saved_csv_are_marked_as_utf8(tmp_path):
    for name, start in (("chômage", b"\xef\xbb\xbfch"), ("jobs", b"jobs")):
        chain = jd.Chain.fit(pd.DataFrame({name: STATES}))
        chain.save(path := tmp_path / "chain.csv")
        assert path.read_bytes().startswith(start) and pd.read_csv(path).columns[0] == name
        close(np.loadtxt(path, delimiter=",", skiprows=1, encoding="latin-1")[:, 1:], chain.P, 1e-15)
