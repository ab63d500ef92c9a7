import csv
import json

import jax
import numpy as np
import pytest
from helpers import ROOT, VOLATILITY, close
from scipy.io import loadmat

import jaxdisc as jd


@pytest.fixture(scope="module")
def chain():
    process = jd.VAR(coefs=[[0.5, 0.1], [0, 0.3]], cov=np.eye(2), names=["=1+1", 'Δy, "real"'])
    return jd.tauchen(process, (3, 4))


def test_npz_round_trip(chain, tmp_path):
    chain.save(tmp_path / "chain.npz")
    loaded = jd.load(tmp_path / "chain.npz")
    close(loaded.P, chain.P)
    close(loaded.states, chain.states)
    assert (repr(loaded), loaded.names) == (repr(chain), chain.names)
    with np.load(tmp_path / "chain.npz", allow_pickle=False) as archive:
        assert archive["format_version"] == 1
        close(archive["P"], chain.P)


def test_a_file_of_format_1_still_opens():
    loaded = jd.load(ROOT / "tests/data/format-1.npz")
    assert repr(loaded) == "Chain(maxent, 63 states (9 x 7), float64, 2 moments matched in all rows)"
    assert loaded.names == ("y", "log variance")
    close(loaded.expect(loaded.states[:, 0]), VOLATILITY["rho"] * np.asarray(loaded.states[:, 0]), 1e-14)
    with np.load(ROOT / "tests/data/format-1.npz") as archive:
        close(loaded.P, archive["P"], 1e-16)


def test_mat_and_csv_keep_every_digit_and_names_stay_text(chain, tmp_path):
    chain.save(tmp_path / "chain.mat")
    chain.save(tmp_path / "chain.csv")
    close(loadmat(tmp_path / "chain.mat")["P"], chain.P)
    header, *rows = csv.reader((tmp_path / "chain.csv").read_text(encoding="utf-8-sig").splitlines())
    assert header[:3] == ["'=1+1", 'Δy, "real"', "p1"]
    close(np.array(rows, float), np.hstack([chain.states, chain.P]))


def test_an_interrupted_save_leaves_the_old_file(chain, tmp_path, monkeypatch):
    def interrupted(stream, **_):
        stream.write(b"half")
        raise KeyboardInterrupt

    chain.save(tmp_path / "chain.npz")
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        chain.save(tmp_path / "chain.npz")
    close(jd.load(tmp_path / "chain.npz").P, chain.P)
    assert [path.name for path in tmp_path.iterdir()] == ["chain.npz"]


def test_damaged_and_foreign_files(chain, tmp_path):
    path = tmp_path / "chain.npz"
    chain.save(path)
    raw, content = path.read_bytes(), dict(np.load(path))
    for damaged in (b"", b"text", raw[: len(raw) // 2], raw[:400] + b"x" * 30 + raw[430:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            jd.load(path)
    changes = [
        ({"factor_0": 2 * content["factor_0"]}, "not probabilities"),
        ({"format_version": 5}, "upgrade"),
    ]
    for change, message in [
        *changes,
        ({"states": content["states"][1:]}, "do not fit"),
        ({"about": np.array({})}, "damaged"),
    ]:
        np.savez(path, **(content | change))
        with pytest.raises(ValueError, match=message):
            jd.load(path)
    with pytest.raises(ValueError, match=r"\.npz, \.mat, \.csv"):
        chain.save(tmp_path / "chain.xlsx")


def test_nan_and_rows_that_miss_are_refused_unless_they_were_saved_so(chain, tmp_path):
    path = tmp_path / "chain.npz"
    jax.jit(lambda rho: jd.rouwenhorst(jd.AR1(rho=rho, sigma=1), 3))(2.0).save(path)
    content = dict(np.load(path))
    assert np.isnan(jd.load(path).P).all()
    early = {
        key: x for key, x in json.loads(str(content["about"])).items() if key not in ("checksum", "discrete")
    }
    np.savez(path, **content | {"about": json.dumps(early)})
    assert np.isnan(jd.load(path).P).all()

    chain.save(path)
    for content in (dict(np.load(path)), dict(np.load(ROOT / "tests/data/format-1.npz"))):
        holed = content["factor_0"].copy()
        holed.flat[0] = np.nan
        for change in (
            {"factor_0": holed},
            {"factor_0": 0.9991 * content["factor_0"]},
            {"states": np.nan * content["states"]},
        ):
            np.savez(path, **content | change)
            with pytest.raises(ValueError, match="not probabilities|hold NaN"):
                jd.load(path)
