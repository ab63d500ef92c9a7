"""Data and matrices as people have them give the result of clean ones, or an error that names the cell."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import close
from scipy import sparse

import jaxdisc as jd
from jaxdisc.inputs import cells
from jaxdisc.inputs.series import read_series

pd, pl, sm = (pytest.importorskip(name) for name in ("pandas", "polars", "statsmodels.api"))
MACRO = sm.datasets.macrodata.load_pandas().data
QUARTERS = pd.period_range("1959Q1", periods=len(MACRO), freq="Q")
US = MACRO[["unemp", "infl"]].set_index(QUARTERS.to_timestamp())
DATED = US.rename_axis("date").reset_index()
FORMS = {
    "newest first": US[::-1],
    "periods": US.set_index(QUARTERS)[::-1],
    "shuffled column": DATED.sample(frac=1, random_state=0),
    "text": DATED.assign(date=QUARTERS.astype(str))[::-1],
    "day first": DATED.assign(date=DATED.date.dt.strftime("%d/%m/%y"))[::-1],
    "year and quarter": MACRO.set_index(["year", "quarter"])[["unemp", "infl"]][::-1],
    "polars": pl.DataFrame({key: DATED[key].to_numpy() for key in DATED}).reverse(),
    "nullable": US.astype("Float64"),
    "empty ends": pd.concat([US[:1] * np.nan, US, US[:1].assign(infl=np.nan)], ignore_index=True),
    "masked end": np.ma.masked_equal(np.r_[US, [[-999, 1]]], -999),
    "dictionary": {key: list(US[key]) for key in US},
    "sparse": sparse.csr_array(US.to_numpy()),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_form_reads_as_the_clean_one(form):
    close(read_series("data", FORMS[form]).values, US)


def test_every_fit_and_the_likelihood_use_that_reader():
    process = jd.VAR.fit(DATED[::-1])
    close(process.coefs, sm.tsa.VAR(US.to_numpy()).fit(1).coefs[0], 1e-12)
    assert process.names == ("unemp", "infl")
    close(jd.AR.fit(US.unemp[::-1]).coefs, np.polyfit(US.unemp[:-1], US.unemp[1:], 1)[:1], 1e-12)
    chain = jd.rouwenhorst(jd.AR1(rho=0.5, sigma=1), 5)
    masked, missing = (
        jd.log_likelihood(chain, jax.scipy.stats.norm.logpdf, data)
        for data in (np.ma.masked_equal([0.5, -999, -0.2], -999), [0.5, np.nan, -0.2])
    )
    assert masked == missing > -5


def with_cell(cell):
    frame = US.astype(object)
    frame.iloc[17, 1] = cell
    return frame


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (MACRO[["year", "unemp"]], "column 'year', which counts time"),
        *((with_cell(cell), "row 17, column 'infl'") for cell in (".", pd.NA, np.nan, "12,5 (p)")),
        (np.ma.masked_equal(with_cell(-999).to_numpy(float), -999), "row 17, column 1"),
        (pd.concat([US, US[5:6]]), "twice, in row 5 and row 203"),
        (
            pd.DataFrame({"day": ["01/02/2020", "02/01/2020", "05/09/2021"], "x": [1, 2, 3]}),
            "day or the month first",
        ),
    ],
    ids=range(8),
)
def test_an_ambiguous_form_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        jd.VAR.fit(data)


def test_a_missing_period_is_named():
    with pytest.warns(UserWarning, match="jump from 1960-01-01.* to 1960-07-01"):
        read_series("data", US.drop(US.index[5]))


def test_spellings_of_dates_and_numbers():
    for text in (
        "2001Q2",
        "Q2 2001",
        "2001:II",
        "2001M04",
        "2001-04",
        "Apr-01",
        "April 1, 2001",
        "01apr2001",
        "4/1/2001 12:00 AM",
    ):
        assert cells.moment(text) == 12 * 2001 + 3, text
    assert [cells.number(x) for x in ("1,234.5", "(2)", "−3e1", "4%", "1 000")] == [1234.5, -2, -30, 4, 1000]
    assert cells.number("-1.234,5", comma=True) == -1234.5 and not cells.is_number("1,5", False)


def test_labelled_matrices_are_lined_up():
    coefs = pd.DataFrame([[0.1, 0.9], [0.5, 0.2]], ["y", "g"], ["g", "y"])
    cov, mean = pd.DataFrame([[4, 1], [1, 9]], ["g", "y"], ["g", "y"]), pd.Series({"g": 7, "y": 3})
    process = jd.VAR(coefs=coefs, cov=cov, mean=mean)
    close([*process.coefs, *process.cov, process.mean], [[0.9, 0.1], [0.2, 0.5], [9, 1], [1, 4], [3, 7]])
    assert process.names == ("y", "g")
    close(jd.VAR(coefs=coefs, cov=pl.DataFrame({"": ["g", "y"], "g": [4, 1], "y": [1, 9]})).cov, process.cov)
    with pytest.raises(ValueError, match="correct 'c'"):
        jd.VAR(coefs=coefs, cov=cov.rename(index={"g": "c"}, columns={"g": "c"}))
    jobs = jd.Chain.from_matrix(
        pd.DataFrame([[0.1, 0.9], [0.5, 0.5]], ["E", "U"], ["U", "E"]), pd.Series({"U": 0, "E": 1})
    )
    close([jobs.stationary(), jobs.states], [[5 / 6, 1 / 6], [1, 0]], 1e-15)


def test_a_printed_matrix_is_rescaled_with_one_warning():
    exact = np.random.default_rng(3).dirichlet(np.ones(7) / 3, 7)
    for printed in (
        [[0.333] * 3] * 3,
        *(exact.round(x) for x in range(3, 8)),
        np.char.mod("%.4g", exact).astype(float),
    ):
        with pytest.warns(UserWarning, match="rescaled") as caught:
            close(jd.Chain.from_matrix(printed).P, printed / np.sum(printed, 1, keepdims=True), 1e-16)
        assert len(caught) == 1
    with pytest.raises(ValueError, match="row sum"):
        jd.Chain.from_matrix([[0.333, 0.333, 0.330]] * 3)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_rounding_noise_and_sparse_matrices_are_accepted():
    P = np.array([[0.9, 0.1, 1 - 0.9 - 0.1], [0.1, 0.2, 0.7], [0.3, 0.3, 0.4]])
    for given in (P.tolist(), np.float32(P), sparse.coo_matrix(P)):
        chain = jd.Chain.from_matrix(given, np.arange(3.0))
        close(chain.P, P, 1e-7)
        close(chain.P.sum(1), 1, 1e-15)
    assert jax.jit(lambda x: jd.Chain.from_matrix(x).P)(P).min() == 0
    close(jd.Chain.from_matrix(np.float32(P)).to_quantecon().P.sum(1), 1, 1e-15)


def test_reading_an_array_imports_no_optional_package():
    code = "import sys, jaxdisc as jd; jd.Chain.from_matrix([[1.0]]); from jaxdisc.inputs.series import read_series; "
    code += "read_series('x', [1, 2]); assert not {'pandas', 'polars', 'scipy.sparse', 'openpyxl'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_frame_of_another_layout_is_named():
    wide = pd.DataFrame(US.to_numpy()[:20].reshape(10, 4), list("ABCDEFGHIJ"), range(2001, 2005))
    with pytest.raises(ValueError, match="Time runs across the columns .* pass the values alone"):
        jd.VAR.fit(wide)
    close(read_series("data", wide.to_numpy()).values, wide)
    with pytest.raises(ValueError, match="each of the 2 values of 'country'.*Chain.fit"):
        jd.VAR.fit(pd.concat([DATED.assign(country=111), DATED.assign(country=132)], ignore_index=True))
    with pytest.raises(ValueError, match="Several columns of data are named 'unemp'"):
        jd.VAR.fit(US.rename(columns={"infl": "unemp"}))


def test_zeros_far_from_a_series_give_a_warning():
    with pytest.warns(UserWarning, match="0 in row 203.*code for a missing value"):
        close(read_series("data", np.r_[MACRO.realgdp, 0, 0]).values[-1], 0)
