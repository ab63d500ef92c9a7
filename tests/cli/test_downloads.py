"""A provider's download takes one command, and a refusal names the flag that settles it."""

import re

import numpy as np
import pytest
from helpers import close
from scipy.io import savemat

import jaxdisc as jd
from jaxdisc.cli import command

RANDOM = np.random.default_rng(0)
GDP = (2000 * np.exp((0.02 + 0.005 * RANDOM.normal(size=40)).cumsum())).round(3)
RATE = (4 + RANDOM.normal(size=40)).round(2)
BOTH = np.column_stack([GDP, RATE])
GROWTH = np.diff(np.log(GDP))
QUARTERS = [f"{1990 + k // 4}-{k % 4 * 3 + 1:02}-01" for k in range(40)]
DAYS = np.busday_offset("2024-01-01", np.arange(40)).astype(str)


def text(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Run the command. It gives the status, what was printed, and the series that was fitted."""
    seen, fit = [], jd.VAR.fit
    monkeypatch.setattr(jd.VAR, "fit", lambda series, lags: seen.append(series) or fit(series, lags))

    def call(content, *flags):
        path = content
        if isinstance(content, str):
            (path := tmp_path / "data.csv").write_text(content, encoding="utf-8")
        seen.clear()
        status = command.main([str(path), *flags, "--n", "3", "--no-compare", "--no-cache"])
        return status, "".join(capsys.readouterr()), seen[0] if seen else None

    return call


@pytest.mark.parametrize("step", [1, -1])
def test_gdp_in_levels_is_refused_with_remedies_that_work(run, step):
    content = text("observation_date,GDPC1", QUARTERS[::step], GDP[::step])
    status, said, _ = run(content)
    assert status == 2 and "--transform log-diff" in said and "--transform diff" in said
    for kind, expected in {"log-diff": GROWTH, "diff": np.diff(GDP)}.items():
        status, said, series = run(content, "--transform", kind)
        assert status == 0 and f"took the {kind} of 'GDPC1'; dropped the first period" in said
        close(series.values[:, 0], expected, 1e-10)


def test_each_column_takes_its_own_transform_in_the_order_of_columns(run):
    content = text("date,gdp,rate", QUARTERS, GDP, RATE)
    _, said, series = run(content, "--columns", "rate,gdp", "--transform", "log, LOG-DIFF")
    close(series.values, np.column_stack([np.log(RATE[1:]), GROWTH]), 1e-12)
    assert "took the log of 'rate'; took the log-diff of 'gdp'" in said
    close(run(content, "--transform", "log-diff,none")[2].values[:, 1], RATE[1:], 1e-12)
    assert "3 entries for the variables 'gdp', 'rate'" in run(content, "--transform", "log,log,log")[1]


def test_no_difference_is_taken_across_a_gap_unless_it_is_skipped(run):
    content = text("date,gdp", np.delete(QUARTERS, 10), np.delete(GDP, 10))
    values = np.asarray(run(content, "--transform", "log-diff")[2].values[:, 0])
    close(values[~np.isnan(values)], np.delete(GROWTH, [9, 10]), 1e-12)
    assert np.flatnonzero(np.isnan(values)).tolist() == [9]
    _, said, series = run(content, "--transform", "log-diff", "--skip-missing")
    close(series.values[:, 0], np.diff(np.log(np.delete(GDP, 10))), 1e-12)
    assert "took 1 uneven step in 'date' as one period" in said


@pytest.mark.parametrize("kind, value", [("log", 0), ("log-diff", -0.25)])
def test_the_logarithm_of_a_number_that_is_not_positive_names_its_line(run, kind, value):
    content = text("Rates\n\ndate,rate", QUARTERS[::-1], [*RATE[:5], value, *RATE[6:]])
    status, said, _ = run(content, "--transform", kind)
    assert status == 2 and f"has {value} in line 9, column 'rate'" in said
    assert run(content, "--transform", "diff")[0] == 0


FED = (
    "Series Description,Market yield\nUnit:,Percent:_Per_Year\nMultiplier:,1\nCurrency:,NA\nTime Period,DGS10"
)


@pytest.mark.parametrize("header", ["observation_date,DGS10", FED], ids=["FRED", "Board"])
@pytest.mark.parametrize("mark", ["", ".", "ND"])
def test_holidays_are_refused_until_they_are_skipped(run, header, mark):
    content = text(header, DAYS, [mark if k in (0, 10, 11) else x for k, x in enumerate(RATE)])
    first = header.count("\n") + 2
    status, said, _ = run(content)
    assert status == 2 and f"line {first + 10}" in said and "--skip-missing" in said
    status, said, series = run(content, "--skip-missing")
    assert status == 0 and f"dropped 3 incomplete rows (lines {first}, {first + 10}-{first + 11})" in said
    assert series.names == ("DGS10",)
    close(series.values[:, 0], np.delete(RATE, [0, 10, 11]), 1e-12)


@pytest.mark.parametrize(
    "days", [[0, 400, 401, 900, 1500, 1502, 2300, 2900], [0, 10, 20, 26, 36, 46, 56, 66]]
)
def test_uneven_dates_are_refused_until_they_are_taken_as_consecutive(run, days):
    content = text("date,rate", np.datetime64("2000-01-01") + np.array(days), RATE[:8])
    status, said, _ = run(content)
    assert status == 2 and "--skip-missing" in said
    close(run(content, "--skip-missing")[2].values[:, 0], RATE[:8], 1e-12)


def test_a_matlab_matrix_takes_the_flags_for_data(run, tmp_path):
    savemat(path := tmp_path / "data.mat", {"data": np.insert(BOTH, 5, np.nan, 0)})
    status, said, series = run(path, "--skip-missing", "--transform", "log-diff,none")
    assert status == 0 and "dropped 1 incomplete row (row 6)" in said
    close(series.values, np.column_stack([GROWTH, RATE[1:]]), 1e-12)


def test_data_on_a_second_sheet_is_refused_until_it_is_named(run, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.title = "Notes"
    for row in [
        ("Release", 3),
        ("Series", 1),
        ("Base year", 2017),
        ("Source", "BEA"),
        ("Rows", 40),
        ("Page", 1),
    ]:
        book.active.append(row)
    sheet = book.create_sheet("Quarterly data")
    for row in [("date", "rate"), *zip(QUARTERS, RATE.tolist(), strict=True)]:
        sheet.append(row)
    book.create_sheet("Empty")
    book.save(path := tmp_path / "book.xlsx")
    status, said, _ = run(path)
    assert status == 2 and re.search("--sheet .* 'Quarterly data'", said)
    status, said, series = run(path, "--sheet", "quarterly DATA")
    assert status == 0 and "sheet 'Quarterly data'" in said
    close(series.values[:, 0], RATE, 1e-12)
    assert re.search("no sheet 'Data'.* 'Quarterly data'", run(path, "--sheet", "Data")[1])
    assert "holds no numbers" in run(path, "--sheet", "Empty")[1]


@pytest.mark.parametrize("flags", [["--sheet", "a"], ["--skip-missing"], ["--transform", "log"]])
def test_a_flag_for_data_is_refused_for_a_process(run, tmp_path, flags):
    (path := tmp_path / "p.toml").write_text("rho = 0.9\nsigma = 0.1\n")
    status, said, _ = run(path, *flags)
    assert status == 2 and f"{flags[0]} is for" in said


@pytest.mark.parametrize("flags", [[], ["--header"]])
@pytest.mark.parametrize(
    "under, lines",
    [
        ("Transform:,5,2", "line 2"),
        ("factors,1,0\ntransform,5,2", "lines 2-3"),
        (",Billions of dollars,%", "line 2"),
        ("Units,tonnes,per head", "line 2"),
        ("(quarter),(kg),[m]", "line 2"),
    ],
)
def test_a_row_that_describes_the_columns_is_passed_over(run, under, lines, flags):
    _, said, series = run(text(f"sasdate,gdp,rate\n{under}", QUARTERS, GDP, RATE), *flags)
    assert series.names == ("gdp", "rate") and f"passed over {lines}" in said
    close(series.values, BOTH, 1e-12)


def test_the_row_of_transforms_is_found_wherever_the_dates_stand(run):
    close(run(text("gdp,rate,sasdate\n5,2,Transform:", GDP, RATE, QUARTERS))[2].values, BOTH, 1e-12)


def test_marks_in_the_first_rows_do_not_make_one_of_them_the_header(run):
    def marked(mark):
        return text("year,a,b", range(2000, 2040), GDP, [mark, mark, *RATE[2:]])

    series = run(marked("…"))[2]
    assert series.names == ("a", "b")
    close(series.values, BOTH[2:], 1e-12)
    assert "'withheld' in line 2, column 'b'" in run(marked("withheld"))[1]


@pytest.mark.parametrize("periods", [DAYS, range(1981, 2021)], ids=["days", "years"])
def test_a_bad_cell_under_a_holiday_does_not_make_its_row_the_header(run, periods):
    content = text("date,a,b", periods, ["", "about 5", *RATE[2:]], ["", *GDP[1:]])
    status, said, _ = run(content, "--skip-missing")
    assert status == 2 and "'about 5' in line 3, column 'a'" in said


PE = [20.1, 21.4, 20.8, 22, 21.1, 19.7, 20.3, 21.6, 20.9, 20.2]


@pytest.mark.parametrize("unit", [1, -1e-3])
def test_zeros_far_from_the_rest_are_refused_until_they_are_called_missing_or_real(run, unit):
    values = unit * np.array([*PE, 0, 0, 0])
    content = text("year,pe", range(2000, 2013), values)
    status, said, _ = run(content)
    assert status == 2 and "0 in line 12, column 'pe'" in said and "--missing none" in said
    status, said, _ = run(content, "--missing", "0")
    assert status == 0
    close(float(re.search(r"coefs = \[\[(.*)\]\]", said)[1]), np.polyfit(PE[:-1], PE[1:], 1)[0], 1e-6)
    close(run(content, "--missing", "none")[2].values[:, 0], values)


@pytest.mark.parametrize(
    "values",
    [
        [5.25, 4.75, 4.5, 4.25, 3, 2, 1, 0, 0, 0, 0, 0.25, 0.5],
        [*np.repeat([5, 5.25, 5.5, 5.25, 4.75, 4.5], 4), 0, 0, 0],
        [0, 0, 1, 1, 1, 1, 0, 1, 0, 0],
        [0.4, -0.3, 0, 0, 0, 0.2, 0.7, -0.1, 0.3],
        np.ravel([[0, 0, x] for x in PE]),
    ],
    ids=["policy rate", "sudden cut", "dummy", "growth", "dividend"],
)
def test_real_zeros_are_read(run, values):
    close(run(text("date,x", QUARTERS[: len(values)], values))[2].values[:, 0], values, 1e-12)


@pytest.mark.parametrize("form", ["blank rows", "no rows", "no dates"])
def test_no_move_is_counted_across_a_very_long_run_of_missing_rows(run, form):
    days = np.busday_offset("2020-01-01", np.arange(640)).astype(str)
    values = [*RATE[:5], ".", *RATE[5:20], *["."] * 599, *RATE[20:]]
    if form == "no rows":
        days, values = (np.delete(x, range(21, 620)) for x in (days, values))
    content = text("rate", values) if form == "no dates" else text("date,rate", days, values)
    status, said, series = run(content, "--skip-missing")
    assert status == 0 and "no move across the long gap from line 22" in said and "uneven" not in said
    np.testing.assert_array_equal(series.values[:, 0], np.insert(RATE, 20, np.nan))
    changes = run(content, "--skip-missing", "--transform", "diff")[2].values[:, 0]
    np.testing.assert_array_equal(changes, np.diff(RATE) * np.where(np.arange(39) == 19, np.nan, 1))


def test_closures_that_recur_are_skipped_however_long(run):
    minutes = np.datetime64("2024-01-01T09:30") + (1440 * np.arange(8)[:, None] + np.arange(5)).ravel()
    close(run(text("date,rate", minutes, RATE), "--skip-missing")[2].values[:, 0], RATE, 1e-12)


FOUR = RANDOM.normal(size=(4, 40)).round(2)
COUNTRIES = [a + b for a in "ABCDE" for b in "KLMOPQRS"]


@pytest.mark.parametrize(
    "header, rows",
    [
        ("Country,2001,2002,2003,2004", COUNTRIES[:2]),
        ("Country,2004,2003,2002,2001", COUNTRIES),
        ("Country,2001Q1,2001Q2,2001Q3,2001Q4", COUNTRIES),
        ("id,y2001,y2002,y2003,y2004", range(40)),
        ("Year,Q1,Q2,Q3,Q4", range(1980, 2020)),
        ("Year,Mar,Jun,Sep,Dec", [f"{x}-12-31" for x in range(1980, 2020)]),
    ],
)
def test_time_across_the_columns_is_refused_until_they_are_named_as_variables(run, header, rows):
    values = FOUR[:, : len(rows)]
    content, names = text(header, rows, *values), header.split(",")[1:]
    status, said, _ = run(content)
    assert status == 2 and "Time runs across the columns" in said and f"from {names[0]!r}" in said
    close(run(content, "--columns", ",".join(names))[2].values, values.T, 1e-12)


@pytest.mark.parametrize(
    "header, rows",
    [
        ("date,2001,2002,2003,2004", QUARTERS),
        ("year,2001,2002,2003,2004", range(1960, 2000)),
        ("date,Q1,Q2,Q3,Q4", QUARTERS),
        ("year,q10,q25,q75,q90", range(1980, 2020)),
        ("year,M1,M2,M3,M4", range(1980, 2020)),
    ],
)
def test_variables_that_are_named_like_periods_are_read(run, header, rows):
    close(run(text(header, rows, *FOUR))[2].values, FOUR.T, 1e-12)


@pytest.mark.parametrize(
    "countries, periods",
    [
        (["US", "FR"], QUARTERS[:20] * 2),
        ([111, 132], [*range(2000, 2020)] * 2),
        (["US", "FR"], [*QUARTERS[:20], *range(2000, 2010)]),
    ],
)
def test_a_long_table_names_its_column_of_countries(run, countries, periods):
    size = len(periods)
    content = text("country,date,x", np.repeat(countries, 20)[:size], periods, RATE[:size])
    status, said, _ = run(content)
    assert status == 2 and "a series for each of the 2 values of 'country'" in said
    close(run(content, "--lines", "1-21", "--columns", "x")[2].values[:, 0], RATE[:20], 1e-12)


def test_a_part_of_the_year_that_passes_for_a_country_can_be_named(run):
    content = text("year,season,x", np.repeat(range(2000, 2010), 4), [1, 2, 3, 4] * 10, RATE)
    status, said, _ = run(content)
    assert status == 2 and "'season'" in said and "--period" in said
    close(run(content, "--period", "year,season")[2].values[:, 0], RATE, 1e-12)


@pytest.mark.parametrize("flags", [[], ["--columns", "Price"], ["--columns", "price"]])
def test_columns_of_one_name_are_refused_until_they_differ(run, flags):
    status, said, _ = run(text("date,Price,Price", QUARTERS, *FOUR[:2]), *flags)
    assert status == 2 and re.search("Several columns .*named '[Pp]rice'.*different names", said)
    close(run(text("date,Price,Cost", QUARTERS, *FOUR[:2]), *flags)[2].values[:, 0], FOUR[0], 1e-12)
