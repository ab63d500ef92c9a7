"""Chains within a number of states: their shape, their warnings, and a model's answer on them."""

import re

import numpy as np
import pytest
from cloud_scores import large_var, scores
from helpers import close, named_var, quiet
from investor import TRUTH, answers, investors_var

import jaxdisc as jd


def suggested(caught, process):
    """The chain from the call that a warning gives."""
    with quiet():
        return eval(
            re.search(r"jd\.maxent\(.*?\)", str(caught[0].message))[0], {"jd": jd, "process": process}
        )


@pytest.mark.parametrize(
    ("states", "most"), [pytest.param(500, 0.006, marks=pytest.mark.slow), (3000, 0.012), (5000, 0.005)]
)
def test_the_investors_hedging_demand_is_right_on_a_tensor_grid(states, most):
    with quiet():
        chain = jd.maxent(investors_var(), max_states=states)
    assert len(chain.shape) == 3 and 0.9 * states <= chain.n_states <= states
    close(answers(chain)[0], TRUTH[0], rtol=most)


@pytest.mark.slow
def test_a_budget_is_spent_and_beats_a_smaller_n():
    stds = np.array([0.25, 0.33, 0.65])
    cov = np.array([[1, -0.6, 0], [-0.6, 1, 0], [0, 0, 1]]) * np.outer(stds, stds)
    process = jd.VAR(coefs=[[0.995, 0, 0], [0, 0.975, 0.025], [0, 0, 0.96]], cov=cov)
    chain = jd.maxent(process, max_states=2000)
    found = scores(process, chain)
    assert chain.n_states > 1800 and jd.accuracy(chain, process).distribution_error < 0.014
    assert found["cov"] < 1e-3 and found["call"] < 0.04 and found["tail"] < 0.05


def test_an_exact_grid_is_kept_when_its_shape_is_nearly_the_best():
    process = named_var("us_unemployment_inflation_rate")
    report = jd.accuracy(jd.maxent(process, max_states=300), process)
    assert report.error < 1e-12 and report.distribution_error < 0.1


def test_a_poor_budget_warns_with_its_error_and_a_kind_of_grid():
    process = named_var("us_unemployment_inflation_rate")
    with pytest.warns(jd.MomentWarning, match='grid="fitted", max_states=100') as caught:
        chain = jd.maxent(process, max_states=100)
    error = jd.accuracy(chain, process).distribution_error
    assert f"distribution error is {error:.2g}," in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "states"), [("us4x1", 100), ("us2x2", 100), ("us4x1", 2600)])
def test_the_call_in_the_warning_does_better_in_as_many_states(name, states):
    process = large_var(name)
    with pytest.warns(jd.MomentWarning, match="To do better in as many") as caught:
        chain = jd.maxent(process, max_states=states)
    better = suggested(caught, process)
    before, after = (jd.accuracy(x, process).distribution_error for x in (chain, better))
    assert better.n_states <= states and after < before


@pytest.mark.slow
def test_a_cloud_with_a_poor_shape_warns():
    with pytest.warns(jd.MomentWarning, match=r"distribution error is 0\.[23].*fitted"):
        jd.maxent(investors_var(), grid="cloud", max_states=500)


def test_a_looser_tolerance_takes_fewer_states():
    process = investors_var()
    loose, tight = (jd.maxent(process, distribution_tol=tol) for tol in (0.3, 0.1))
    assert loose.n_states < tight.n_states < 2000
    assert jd.accuracy(loose, process).distribution_error <= 0.3


@pytest.mark.slow
def test_compare_shows_the_kinds_of_grid_at_one_budget():
    process = named_var("schmitt_grohe_uribe")
    table = jd.compare(process, max_states=30)
    assert list(table.entries) == ["tensor grid", "product grid", "cloud", "fitted"]
    tensor, _, cloud, fitted = table.entries.values()
    assert fitted.accuracy.distribution_error < tensor.accuracy.distribution_error
    assert cloud.chain is None and "too small" in cloud.note and "within 30 states" in str(table)


@pytest.mark.parametrize("sizes", [{}, {"n": 5, "max_states": 30}, {"max_states": 30, "methods": ["maxent"]}])
def test_compare_takes_one_kind_of_size(sizes):
    with pytest.raises(ValueError, match="either n.*or max_states alone"):
        jd.compare(jd.AR1(rho=0.9, sigma=0.1), **sizes)
