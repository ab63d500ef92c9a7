"""A sheet gives the clean result or a message, and never another result."""

import io
import struct
import zipfile
from contextlib import redirect_stderr

import numpy as np
import pytest
from helpers import close
from scipy.io import savemat

import jaxdisc as jd
from jaxdisc.cli import command, process_file
from jaxdisc.cli.text import read_text
from jaxdisc.inputs.series import read_series

openpyxl = pytest.importorskip("openpyxl")
DATA = np.random.default_rng(0).normal(size=(24, 2)).round(3)
TAXES = np.column_stack([np.arange(24) * 7 % 5, 2000 + 100 * np.random.default_rng(0).permutation(24)])


def lines(header="a,b", row=lambda k, a, b: f"{a},{b}", data=DATA, step=1):
    return "\n".join([header, *[row(k, *x) for k, x in enumerate(data.tolist())][::step]]) + "\n"


def dated(name, period, step=1):
    return lines(f"{name},a,b", lambda k, a, b: f"{period(k)},{a},{b}", step=step)


def month(k):
    return 200007 + k + 88 * ((k + 6) // 12)


class Fitting(Exception):
    """Stops the command, with the series that it was about to fit."""


def read(path, *flags):
    """The series that the command would fit, or a ValueError with what it printed in refusing."""

    def stop(series, lags):
        raise Fitting(series)

    with pytest.MonkeyPatch.context() as patch, redirect_stderr(io.StringIO()) as errors:
        patch.setattr(jd.VAR, "fit", stop)
        try:
            status = command.main([str(path), *flags, "--no-cache"])
        except Fitting as fitting:
            return fitting.args[0]
    assert status == 2
    raise ValueError(errors.getvalue())


ANNUAL = "\n Annual Factors: January-December\n,a,b\n2001,1,2\n2002,3,1\n"
READ = {
    "taxes": (lines("G,T", data=TAXES), [], TAXES),
    "a price index": (lines("G,Index", data=TAXES), [], TAXES),
    "a header of numbers": (lines("0,1"), ["--header"], DATA),
    "a header of years beside dates": (
        dated("date", lambda k: f"{1990 + k}Q1").replace("a,b", "2001,2002"),
        [],
        DATA,
    ),
    "maturities": (lines("3M,10Y"), [], DATA),
    "months, newest first": (dated("month", month, -1), [], DATA),
    "months without their year": (dated("month", lambda k: k % 12 + 1, -1), [], DATA),
    "trimestres": (dated("date", lambda k: f"{2009 + k // 4}T{k % 4 + 1}", -1), [], DATA),
    "weeks": (dated("when", lambda k: f"2020-W{40 + k}" if k < 14 else f"2021-W{k - 13}", -1), [], DATA),
    "statistics office": (dated("year,period", lambda k: f"{2000 + k // 12},M{k % 12 + 1:02}", -1), [], DATA),
    "rownames": (dated("rownames", lambda k: k + 1), [], DATA),
    "yyyymm": (dated("yyyymm", month, -1), [], DATA),
    "qdate": (dated("qdate", lambda k: 160 + k), [], DATA),
    "counting down": (dated("n", lambda k: k, -1), ["--period", "n"], DATA),
    "years that repeat": (dated("year", lambda k: 2000 + k // 4), ["--period", "none"], DATA),
    "Eurostat": (
        lines("geo,unit,freq,TIME,Value", lambda k, a, b: f"DE,PC,Q,{2000 + k // 4}-Q{k % 4 + 1},{a}"),
        [],
        DATA[:, :1],
    ),
    "a release date": (
        "Release date:,2020-01-31\n2020-01-31,,\nGDP\n" + dated("date", lambda k: f"{1990 + k}-01-01"),
        [],
        DATA,
    ),
    "a date of release in each row": (
        dated("released,date", lambda k: f"2020-01-31,{1990 + k}-01-01", -1),
        [],
        DATA,
    ),
    "the first of two tables": (dated("", month) + ANNUAL, ["--lines", "1-25"], DATA),
    "a code": (lines() + "-99.99,1\n", ["--missing=-99.99"], DATA),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", READ)
def test_a_table_is_read(name, tmp_path):
    text, flags, truth = READ[name]
    (tmp_path / "a.csv").write_text(text)
    close(read(tmp_path / "a.csv", *flags).values, truth)


def with_row(text, line, row):
    rows = text.splitlines()
    return "\n".join([*rows[: line - 1], row, *rows[line - 1 :]])


QUARTERS = dated("date", lambda k: f"{2002 + k // 4}Q{k % 4 + 1}")
REFUSED = {
    "two people": (
        dated("id,year", lambda k: f"{k // 12},{2000 + k % 12}"),
        ["--columns", "a"],
        "periods of .* repeat",
    ),
    "two people in waves": (
        dated("id,t", lambda k: f"{k // 3},{k % 3}"),
        ["--columns", "a"],
        "periods of .* repeat",
    ),
    "a spreadsheet's gap": (
        with_row(lines(), 4, "#N/A,4"),
        [],
        "missing value in 1 of its rows, first in line 4",
    ),
    "a spreadsheet's error": (with_row(lines(), 26, "#DIV/0!,4"), [], "'#DIV/0!' in line 26"),
    "pandas' header": (lines("0,1"), [], "--header or --no-header"),
    "a decimal comma": ("0,126\n-0,132\n0,640\n1,3", [], "decimal comma.*sep=;"),
    "a header of years": (lines("2001,2002"), [], "--header or --no-header"),
    "flags on top": (with_row(QUARTERS, 2, "2001Q4,2 p,1 p"), [], "'2 p' in line 2, column 'a'"),
    "flags below": (QUARTERS + "2008Q1,2 p,1 p", [], "'2 p' in line 26, column 'a'"),
    "flags without dates": (with_row(lines(), 2, "2 p,1 p"), [], "'2 p' in line 2, column 'a'"),
    "a code": (with_row(lines(), 5, "1,-99.99"), [], "-99.99 in line 5, column 'b'.*--missing"),
    "counting down": (dated("n", lambda k: k, -1), [], "counting down.*--period"),
    "unknown dates": (
        dated("when", lambda k: f"exercice {1990 + k} (clos)" + "." * (k % 2), -1),
        [],
        "cannot be read",
    ),
    "two tables": (dated("", month) + ANNUAL, [], "line 27.*several tables.*--lines"),
    "two frequencies": (dated("date", month) + "2001,1,2\n2002,3,1", [], "line 26.*two frequencies"),
    "too wide": (
        "\n".join(",".join(map(str, x)) for x in np.random.default_rng(0).random((30, 200))),
        [],
        "--columns",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_table_is_refused_with_its_cause(name, tmp_path):
    text, flags, message = REFUSED[name]
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message) as caught:
        read(tmp_path / "a.csv", *flags)
    assert "a.csv" in str(caught.value)


@pytest.mark.parametrize("odd", ["", "\n", "\n# a comment", "\ndate,a,b"])
def test_a_long_table_with_anything_in_its_middle(tmp_path, odd):
    data = np.random.default_rng(0).normal(size=(1500, 2))
    text = lines(
        "date,a,b",
        lambda k, a, b: f'"{np.datetime64("2001-01-01") + k}", {a},{b}' + odd * (k == 700),
        data,
        -1,
    )
    (tmp_path / "a.csv").write_text(f"A title\n{text}A note")
    close(read(tmp_path / "a.csv").values, data)
    (tmp_path / "a.csv").write_text(text.replace(str(data[750, 1]), "nan"))
    with pytest.raises(ValueError, match="first in line 751, column 'b'"):
        read(tmp_path / "a.csv")


def test_a_ragged_file_is_bad_input(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("a,b\n1,x,y,z,w\n-")
    assert command.main([str(tmp_path / "a.csv"), "--no-cache"]) == 2 and "a.csv" in capsys.readouterr().err


def test_the_command_names_a_gap_and_what_it_passed_over(tmp_path, capsys):
    text = dated("n,year", lambda k: f"{k},{1981 + k + 17 * (k > 11)}")
    (tmp_path / "a.csv").write_text("A title\n\n# a comment\n" + text + "Source: here\nand there")
    close(read(tmp_path / "a.csv").values[13:], DATA[12:])
    assert command.main([str(tmp_path / "a.csv"), "--n", "3", "--no-compare", "--no-cache"]) == 0
    printed, warned = capsys.readouterr()
    assert "jump from 1992 to 2010" in warned
    assert (
        "Read 24 periods" in printed
        and "passed over lines 1, 3, 29-30" in printed
        and "column 'n'" in printed
    )


def workbook(path, change):
    book = openpyxl.Workbook()
    for row in (["a", "b"], *DATA.tolist()):
        book.active.append(row)
    change(book, book.active)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    def hidden_first(book, _):
        hidden = book.create_sheet(index=0)
        hidden.sheet_state = "hidden"
        for row in TAXES.tolist():
            hidden.append(row)

    def formatted(_, sheet):
        for row in (*range(1, 3000), 1_048_576):
            sheet.cell(row, 16_384).number_format = "0.0"

    path = tmp_path / "a.xlsx"
    for change in (hidden_first, formatted):
        close(read(workbook(path, change)).values, DATA)
    values, names, _ = read(workbook(path, lambda _, sheet: sheet.__setitem__("B2", None)))
    close(values, DATA[1:])
    assert names == ("a", "b")
    with pytest.raises(ValueError, match="missing value in 1 of its rows, first in row 4"):
        read(workbook(path, lambda _, sheet: sheet.__setitem__("A4", "#N/A")))
    with pytest.raises(ValueError, match="formula with no saved value in row 2, column 'b'"):
        read(workbook(path, lambda _, sheet: [sheet.cell(k, 2, f"=A{k}^2") for k in range(2, 26)]))
    raw = bytearray(path.read_bytes())
    start = zipfile.ZipFile(path).getinfo("xl/worksheets/sheet1.xml").header_offset + 60
    raw[start : start + 20] = bytes(20)
    path.write_bytes(raw)
    with pytest.raises(ValueError, match="damaged"):
        read(path)


def test_a_matlab_file_with_an_object(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    stream, inner = io.BytesIO(), io.BytesIO()
    savemat(stream, {"B": [[0.5]], "Psi": [[2.0]]})
    savemat(inner, {"x": np.uint32([[1]])})
    string = element(6, struct.pack("<II", 17, 0)) + b"".join(
        element(1, x) for x in (b"title", b"MCOS", b"string")
    )
    (tmp_path / "a.mat").write_bytes(stream.getvalue() + element(14, string + inner.getvalue()[128:]))
    assert process_file.read_matlab(tmp_path / "a.mat") == {"coefs": [[0.5]], "cov": [[2.0]]}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["x", "é", "chômage", "Größe", "Côte d’Ivoire", "año", "£"])
def test_a_short_file_keeps_its_accents(tmp_path, name, encoding):
    for text in (f'name = "{name}"\nrho = 0.5\nsigma = 1\n', f"t;{name}\n1;1,5\n2;…\n3;2,5\n"):
        (tmp_path / "file").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "file", 1000) == text


def test_a_damaged_header_in_a_saved_chain(tmp_path):
    for header in (
        "{'descr': '<f8', 'shape': (2,",
        f"{{'descr': '<f8', 'fortran_order': False, 'shape': ({10**30},)}}",
    ):
        with zipfile.ZipFile(tmp_path / "c.npz", "w") as archive:
            archive.writestr(
                "states.npy", b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header)) + header.encode()
            )
        with pytest.raises(ValueError, match="c.npz.*damaged"):
            jd.load(tmp_path / "c.npz")


def test_the_library_warns_of_a_code_for_a_missing_value():
    with pytest.warns(UserWarning, match="-999 in row 24"):
        read_series("data", np.append(DATA[:, 0], -999))


def test_a_matlab_file_that_mixes_an_ar1_with_a_var_is_refused(tmp_path):
    savemat(tmp_path / "p.mat", {"rho": 0.9, "cov": 0.01})
    with pytest.raises(ValueError, match="'(cov|rho)' is not a parameter"):
        read(tmp_path / "p.mat")
