"""One rule for time: periods are unique for a person, in order and evenly spaced, however they are written."""

import jax
import numpy as np
import pytest
from helpers import close

import jaxdisc as jd
from jaxdisc.inputs.series import read_series

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error")

PEOPLE, WAVES = 300, 12
WIDE = (np.random.default_rng(0).random((PEOPLE, WAVES)) < [[0.5] + [0.1] * (WAVES - 1)]).cumsum(1) % 2
LONG = pd.DataFrame(
    {
        "id": np.arange(PEOPLE).repeat(WAVES),
        "year": np.tile(2000 + np.arange(WAVES), PEOPLE),
        "y": WIDE.ravel(),
    }
)
SHUFFLED = LONG.sample(frac=1, random_state=0)
Y = np.random.default_rng(1).normal(size=40).cumsum() / 5 + np.random.default_rng(2).normal(size=40)


def counted(before, after, weights=1.0):
    counts = np.zeros((2, 2))
    np.add.at(counts, (before, after), weights)
    return counts / counts.sum(1, keepdims=True)


TRUTH = counted(WIDE[:, :-1], WIDE[:, 1:])
SPELLINGS = {
    "American": lambda k: f"{k + 1}/1/2000",
    "waves": lambda k: f"w{k + 1}",
    "Stata": lambda k: f"2000m{k + 1}",
    "yyyymm": lambda k: 200007 + k + 88 * (k > 5),
    "Shiller": lambda k: round(2000.07 + k / 100 + 0.88 * (k > 5), 2),
    "fractions": lambda k: round(2000 + k / 12, 3),
    "trimestres": lambda k: f"{2009 + k // 4}T{k % 4 + 1}",
    "weeks": lambda k: f"2020-W{48 + k}" if k < 6 else f"2021-W{k - 5:02}",
    "month ends": lambda k: pd.Timestamp("2000-01-31") + pd.offsets.MonthEnd(k),
    "trading days": lambda k: pd.Timestamp("2000-01-03") + pd.offsets.BDay(k + (k > 4)),
    "serial days": lambda k: (pd.Timestamp(2000, k + 1, 1) - pd.Timestamp("1899-12-30")).days,
    "periods": lambda k: pd.Period("2000Q1") + k,
    "names": lambda k: f"{pd.Timestamp(2000, k + 1, 1):%b}",
    "every other year": lambda k: 1997 + 2 * k,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_periods_in_any_spelling(spelling):
    frame = SHUFFLED.assign(when=SHUFFLED.year.map({2000 + k: SPELLINGS[spelling](k) for k in range(WAVES)}))
    frame = frame[["id", "when", "y"]]
    close(jd.Chain.fit(frame.set_index(["id", "when"])).P, TRUTH, 1e-15)
    close(jd.Chain.fit(frame, person="id", period="when").P, TRUTH, 1e-15)


PANELS = {
    "period first": (SHUFFLED.set_index(["year", "id"]), {}),
    "without names": (SHUFFLED.set_index(["year", "id"]).rename_axis([None, None]).y, {}),
    "three levels": (
        SHUFFLED.assign(home=SHUFFLED.id // 3, id=SHUFFLED.id % 3).set_index(["home", "id", "year"]),
        {},
    ),
    "person as the index": (SHUFFLED.set_index("id"), {"person": "id", "period": "year"}),
    "person alone": (SHUFFLED, {"person": "id"}),
    "two columns of time": (
        SHUFFLED.assign(year=SHUFFLED.year // 4, q=SHUFFLED.year % 4 + 1),
        {"person": "id", "period": ["year", "q"]},
    ),
    "wide, newest first": (LONG.pivot(index="id", columns="year", values="y").iloc[:, ::-1], {"panel": True}),
    "unequal lengths": ([*map(list, WIDE[1:]), WIDE[0, :5], list(WIDE[0, 4:]), []], {}),
    "text": (
        SHUFFLED.assign(y=SHUFFLED.y.map({0: "employed", 1: "out"})),
        {"person": "id", "period": "year"},
    ),
    "wide text": (np.array(["z", "a"])[WIDE].tolist(), {"states": ["z", "a"]}),
    "categories": (
        LONG.assign(y=pd.Categorical.from_codes(LONG.y, ["none", "all"])).set_index(["id", "year"]),
        {},
    ),
}


@pytest.mark.parametrize("form", PANELS)
def test_a_panel_in_any_form(form):
    data, options = PANELS[form]
    close(jd.Chain.fit(data, **options).P, TRUTH, 1e-15)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (LONG.set_index("id").y, {}, "person= and period="),
        (LONG, {}, "person= and period="),
        (LONG[["id", "y"]], {}, "person= and period="),
        (LONG.set_index("year").y, {}, "repeat.*person= and period="),
        (LONG.rename(columns={"year": "visit"}).set_index(["visit", "id"]), {}, "person= and period="),
        (LONG[["year", "y"]], {"period": "year"}, "repeat"),
        (LONG, {"person": "id", "period": "yaer"}, "Did you mean 'year'"),
        (
            LONG.assign(year=np.tile(list("abcdefghijkl"), PEOPLE)).set_index(["id", "year"]),
            {},
            "cannot be read",
        ),
        (LONG.assign(w=-1), {"person": "id", "weights": "w"}, "weights has -1"),
        (WIDE, {"weights": [1, 2]}, "300 people"),
        (["E", "NA", "U", "E"], {}, "may be a state or a missing value"),
        ([["E", "U", "E"], ["U", "U", "E"]], {}, "panel=True"),
        ([0, 1, 0, 1], {"absorbing": 1}, "moves out of 1"),
        ([0, 1, 0, 1], {"absorbing": "dead"}, "not among the states"),
    ],
    ids=range(14),
)
def test_a_panel_that_can_be_read_two_ways_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        jd.Chain.fit(data, **options)


def test_no_move_is_counted_across_a_gap():
    years = [2000, 2001, 2010, 2011]
    for data in (
        pd.Series([0, 0, 1, 1], years),
        pd.Series([0, 0, 1, 1], pd.MultiIndex.from_product([[7], years])),
    ):
        with pytest.warns(UserWarning, match="jump from 2001 to 2010"):
            close(jd.Chain.fit(data).P, np.eye(2))
    later_biennial = LONG[~LONG.year.isin([2006, 2008, 2010])].set_index(["id", "year"])
    with pytest.warns(UserWarning, match="jump from 2005 to 2007"):
        close(jd.Chain.fit(later_biennial).P, counted(WIDE[:, :5], WIDE[:, 1:6]), 1e-15)
    absent = LONG.drop(index=3).set_index(["id", "year"])
    close(
        jd.Chain.fit(absent).P,
        jd.Chain.fit(np.where(np.arange(WIDE.size).reshape(WIDE.shape) == 3, np.nan, WIDE)).P,
    )
    aged = LONG[LONG.year < 2003].assign(year=np.tile([25, 26, 30], PEOPLE)).set_index(["id", "year"])
    with pytest.raises(ValueError, match="at ages 1 and 2"), pytest.warns(UserWarning, match="26 to 30"):
        jd.Chain.fit(aged, by_age=True)


def test_weights_act_as_copies():
    copies = np.arange(PEOPLE) % 3 + 1
    truth = counted(WIDE[:, :-1], WIDE[:, 1:], copies[:, None])
    long = {"person": "id", "period": "year"}
    for data, weights, options in (
        (WIDE, copies / 7, {}),
        (WIDE, copies[:, None] + 0 * WIDE, {}),
        (SHUFFLED.assign(w=copies[SHUFFLED.id]), "w", long),
        (SHUFFLED, copies[SHUFFLED.id], long),
        (SHUFFLED, pd.Series(copies), long),
        (LONG, copies, long),
    ):
        close(jd.Chain.fit(data, weights=weights, **options).P, truth, 1e-15)
    income = np.random.default_rng(0).normal(size=(PEOPLE, 3))
    ours, repeated = (
        jd.Chain.fit(x, 4, weights=w, by_age=True)
        for x, w in ((income, copies), (income.repeat(copies, 0), None))
    )
    close(ours.P, repeated.P, 1e-14)
    close(ours.states, repeated.states, 1e-14)


def test_a_state_that_ends_every_journey_and_its_text_survive_a_file(tmp_path):
    spells = [["well", "ill", "dead"], ["well", "well", "ill", "well"], ["ill", "dead"]]
    with pytest.warns(UserWarning, match="'dead', which is never left.*absorbing="):
        jd.Chain.fit(spells)
    jd.Chain.fit(spells, absorbing="dead").save(tmp_path / "c.npz")
    chain = jd.load(tmp_path / "c.npz")
    assert chain.categories == {0: ("dead", "ill", "well")}
    close(chain.P, [[1, 0, 0], [2 / 3, 0, 1 / 3], [0, 2 / 3, 1 / 3]], 1e-15)


def noise(y, x):
    return jax.scipy.stats.norm.logpdf(y, x).sum()


@pytest.mark.parametrize(
    "read", [jd.VAR.fit, jd.AR.fit, lambda x: jd.log_likelihood(jd.Chain.from_matrix([[1.0]]), noise, x)]
)
def test_a_series_takes_neither_people_nor_a_column_of_years(read):
    for levels in (["id", "year"], ["year", "id"], "id"):
        with pytest.raises(ValueError, match="periods.* repeat"):
            read(LONG.set_index(levels).y)
    with pytest.raises(ValueError, match="'year', which counts time"):
        read(LONG[LONG.id == 0][["year", "y"]])


def test_fits_and_the_likelihood_leave_out_a_gap():
    series, moves = pd.Series(Y, np.r_[1950:1970, 1973:1993]), np.r_[0:19, 20:39]
    chain = jd.tauchen(jd.AR1(rho=0.8, sigma=1), 41, span=6)
    with pytest.warns(UserWarning, match="jump from 1969 to 1973"):
        slopes = (
            jd.VAR.fit(series).coefs[0],
            jd.AR.fit(series[::-1]).coefs,
            jd.KernelProcess(data=series).slope[None],
        )
        found = jd.filter_states(chain, noise, series)
    close(slopes, np.polyfit(Y[moves], Y[moves + 1], 1)[0], 1e-13)
    filled = jd.filter_states(chain, noise, np.insert(Y, 20, [np.nan] * 3))
    close(found.log_likelihood, filled.log_likelihood, 1e-12)
    close(found.means, np.delete(filled.means, [20, 21, 22]), 1e-13)


def test_trading_days_are_even_and_a_hole_in_them_is_named():
    days = pd.bdate_range("2001-08-01", periods=44).delete(range(29, 33))
    close(read_series("data", pd.Series(Y, days)[::-1]).values[:, 0], Y)
    with pytest.warns(UserWarning, match="2001-08-28 to 2011-08-29"):
        read_series("data", pd.Series(Y, days[:20].append(pd.bdate_range("2011-08-29", periods=20))))
    with pytest.warns(UserWarning, match="2001-01-20 to 2001-01-22"):
        read_series("data", pd.Series(Y, pd.date_range("2001-01-01", periods=41).delete(20)))
