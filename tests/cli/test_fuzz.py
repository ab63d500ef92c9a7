"""Whatever a file holds, its reader gives a result or a ValueError that names it.

These are seeded and quick. `JAXDISC_FUZZ=100` runs a hundred times as many, with new seeds.
"""

import csv
import datetime
import io
import json
import os
import warnings
import zipfile
from contextlib import redirect_stdout

import numpy as np
import pytest
from helpers import ROOT, close
from test_sheets import read

import jaxdisc as jd
from jaxdisc.cli import command

hypothesis, openpyxl = pytest.importorskip("hypothesis"), pytest.importorskip("openpyxl")
given, st = hypothesis.given, pytest.importorskip("hypothesis.strategies")
TIMES = int(os.environ.get("JAXDISC_FUZZ", 1))


def examples(count):
    return hypothesis.settings(
        max_examples=count * TIMES,
        derandomize=TIMES == 1,
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )


def outcome(reader, path, content):
    """The result, or `None` for an error that names the file."""
    path.write_bytes(content)
    try:
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            return reader(path)
    except ValueError as error:
        assert path.name in str(error)
        return None


CELLS = st.sampled_from(
    [
        *"0 1 2 3 12 53 -1 0.5 1e999 1,5 1.234 2000 2001 2002 200001 200002 20010230 -99.99 1e18 inf nan".split(),  # noqa: SIM905
        *"a t year month quarter week day date period w1 w2 Q1 Jan total # #N/A - 2000Q1 2020-W53 1/2/03".split(),  # noqa: SIM905
        *("", " ", '"', "2 p", "2000-01-01", "2000-01-02", "0001-01-01", "2000-02-30", "sep=;", "\0"),
    ]
) | st.text(max_size=3)


@examples(300)
@given(st.lists(st.lists(CELLS, min_size=1, max_size=4), max_size=9), st.sampled_from(",;\t "), st.booleans())
@pytest.mark.slow
def test_any_text_as_data(tmp_path, rows, delimiter, square):
    rows = [(row * 4)[: len(rows[0])] for row in rows] if square else rows
    outcome(read, tmp_path / "data.csv", "\n".join(map(delimiter.join, rows)).encode(errors="ignore"))


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.sampled_from([0, 1, 2, 0.5, -1, 10**30, "VAR", "normal", ""]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["std", "type", "df"]), inner, max_size=2)
    ),
    max_leaves=4,
)
PROCESSES = [
    {"rho": 0.5, "sigma": 1},
    {"coefs": [[0.5]], "cov": [[1]], "names": ["x"]},
    {"coefs": [0.5], "ma": [0.1], "shock": {"df": 5, "std": 1}},
    {"kappa": 1, "theta": 1, "sigma": 1, "dt": 1},
    {"ages": 3, "rho": 1, "sigma": 1},
]
KEYS = sorted(
    {key for x in PROCESSES for key in x} | {"type", "mean", "intercept", "process", "name", "initial"}
)


@examples(200)
@given(
    st.sampled_from(PROCESSES),
    st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2),
    st.integers(0, 300),
)
def test_any_process_file(tmp_path, process, changes, length):
    def reader(path):
        return command._read(command.make_parser().parse_args([str(path)]))

    outcome(reader, tmp_path / "process.json", json.dumps(process | changes).encode()[: length or None])
    toml = "\n".join(f"{key} = {json.dumps(x).replace(':', '=')}" for key, x in (process | changes).items())
    outcome(reader, tmp_path / "process.toml", toml.encode())


def damaged(raw, edits, inside):
    """An archive with some bytes changed: as it is stored, or in one member so that its checksum still holds."""

    def edited(content):
        content = bytearray(content)
        for place, byte in edits:
            content[place % len(content)] = byte
        return bytes(content)

    if inside is None:
        return edited(raw)
    source, stream = zipfile.ZipFile(io.BytesIO(raw)), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as target:
        for k, name in enumerate(source.namelist()):
            target.writestr(
                name, edited(source.read(name)) if k == inside % len(source.namelist()) else source.read(name)
            )
    return stream.getvalue()


EDITS = st.lists(
    st.tuples(st.integers(0, 200) | st.integers(0, 9999), st.integers(0, 255)), min_size=1, max_size=3
)
MEMBERS = st.none() | st.integers(0, 20)


def as_workbook(rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


WORKBOOK = as_workbook([["a", "b"], *np.random.default_rng(0).random((6, 2)).tolist()])


@examples(100)
@given(EDITS, MEMBERS)
def test_a_damaged_archive(tmp_path, edits, inside):
    outcome(
        jd.load,
        tmp_path / "chain.npz",
        damaged((ROOT / "tests/data/format-2.npz").read_bytes(), edits, inside),
    )
    outcome(read, tmp_path / "book.xlsx", damaged(WORKBOOK, edits, inside))


DATES = ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%b-%y", "%Y%m", "%Y%m%d", "%YM%m", "%Y.%m", "%B %Y"]
NUMBERS = ["{:.3f}", "{:.6e}", "{:,.3f}", " {:.3f} ", "{:.3f}%"]


@examples(150)
@given(st.data())
def test_a_table_however_it_is_resaved(tmp_path, data):
    def any_of(*options):
        return data.draw(st.sampled_from(options))

    rng, count, width = np.random.default_rng(any_of(*range(20))), any_of(8, 14, 30), any_of(1, 2, 3)
    truth = (any_of(1, 3000) * rng.normal(size=(count, width))).round(3)
    date, number, (delimiter, comma) = (
        any_of(None, *DATES),
        any_of(*NUMBERS),
        any_of((",", 0), (";", 1), (";", 0), ("\t", 1), ("\t", 0), (None, 0)),
    )
    marks = str.maketrans(",.", ".,") if comma else {}
    rows = [[number.format(x).translate(marks) if delimiter else x for x in row] for row in truth.tolist()]
    header = [any_of("y", "T", "Index", "GDP (real)", "3M"), "b", "c"][:width]
    if date:
        step = any_of(1, 3, 12)
        days = [datetime.date(1995 + k * step // 12, k * step % 12 + 1, 1) for k in range(count)]
        rows = [[x.strftime(date), *row] for x, row in zip(days, rows, strict=True)][:: any_of(1, -1)]
        header = [any_of("date", "", "Zeit"), *header]
    above = any_of([], [["Table 1"]], [["Title"], [], ["Released", "2020-01-31"]], [["# a comment"]])
    rows = [*above, header, *rows, *any_of([], [[], ["Source: an office, 2020"]], [["1/ Provisional."]])]
    if delimiter:
        stream, padded = io.StringIO(), any_of(0, width + 2)
        writer = csv.writer(
            stream,
            delimiter=delimiter,
            quoting=any_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
            lineterminator=any_of("\n", "\r\n"),
        )
        writer.writerows(row + [""] * (padded - len(row)) for row in rows)
        found = outcome(
            read, tmp_path / "data.csv", stream.getvalue().encode(any_of("utf-8", "utf-8-sig", "utf-16"))
        )
    else:
        found = outcome(read, tmp_path / "data.xlsx", as_workbook(rows))
    hypothesis.event("refused" if found is None else "read")
    if found is not None:
        close(found.values, truth, 5e-3)
