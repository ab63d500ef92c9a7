"""The automatic grid on real and random VARs, against the figures of release 7a068cb.

For each VAR, `released_errors.json` has the error in two moments and the distribution error at 9 points per axis, and
the states that `tol=1e-4` took. `macro_vars.json` holds one-lag fits to the US series in statsmodels' `macrodata`.
"""

import json

import numpy as np
import pytest
from helpers import ROOT, quiet
from var_population import population

import jaxdisc as jd

RELEASED = np.array(list(json.loads((ROOT / "tests/data/released_errors.json").read_text()).values()))


@pytest.mark.slow
def test_as_many_are_exact_and_the_rest_are_no_worse_on_average():
    with quiet():
        reports = [jd.accuracy(jd.maxent(process, 9), process) for process in population().values()]
    errors, distribution = np.array([[x.error, x.distribution_error] for x in reports]).T
    hard = RELEASED[:, 0] > 1e-10
    assert errors[~hard].max() < 1e-10
    assert errors[hard].mean() <= RELEASED[hard, 0].mean()
    assert np.median(errors[hard] / RELEASED[hard, 0]) <= 1.01
    assert distribution[~hard].mean() <= RELEASED[~hard, 1].mean()
    # The hard ones have narrower grids than before, which costs most of them little in distribution.
    assert np.median(distribution[hard] / RELEASED[hard, 1]) < 1.08
    assert distribution[hard].mean() < 0.3


@pytest.mark.slow
def test_a_tolerance_takes_about_as_many_states():
    ratios = [jd.maxent(process, tol=1e-4).n_states for process in population().values()] / RELEASED[:, 2]
    assert np.log(ratios).mean() < 0.02 and ratios.max() < 1.5
