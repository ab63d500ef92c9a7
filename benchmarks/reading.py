"""Reading a large data file."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, duration, timed
from jaxdisc.cli.data_file import read_table
from jaxdisc.inputs.series import read_series


def against_pandas() -> Iterator[Row]:
    """From the file to the observations in order."""
    import pandas as pd

    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(100_000, 20)).round(6)).add_prefix("x")
    dated = frame.set_index(pd.date_range("1750-01-01", periods=len(frame), name="date"))
    with tempfile.TemporaryDirectory() as folder:
        for label, table in (("100,000 rows of 20 columns", frame), ("The same with dates", dated)):
            table.to_csv(path := Path(folder, "data.csv"), index=table is dated)
            ours = timed(lambda path=path: read_series("data", read_table(path)).values).warm
            theirs = timed(lambda path=path: len(pd.read_csv(path))).warm
            yield Row(label, duration(ours), f"pandas: {duration(theirs)}", ours / theirs, at_most=10)
