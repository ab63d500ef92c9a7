import jax
import numpy as np
import pytest
from helpers import arrays, close, cov_error, named_var, quiet

import jaxdisc as jd

AR1 = jd.AR1(rho=0.95, sigma=0.1, mean=3)


def test_accuracy_against_numpy():
    process = named_var("gospodinov_lkhagvasuren")
    chain = jd.tauchen(process, 9, span="floden")
    report, (P, x), law = jd.accuracy(chain, process), arrays(chain), np.asarray(chain.stationary())
    close([report.cov_error, report.autocov_error], [cov_error(chain, process, lag) for lag in (0, 1)], 1e-12)
    stds = np.sqrt(np.diag(process.cov))
    errors = (np.abs(P @ x - x @ np.asarray(process.coefs).T) / stds).max(1)
    close(report.conditional_mean, [errors.max(), law @ errors], 1e-12)
    errors = np.abs((P @ x**2 - (P @ x) ** 2) / stds**2 - 1).max(1)
    close(report.conditional_variance, [errors.max(), law @ errors], 1e-11)
    close(report.chain.kurtosis, law @ x**4 / (law @ x**2) ** 2, 1e-10)
    close(report.roots[0], [0.9863, 0.9594], 1e-4)
    close(report.coefs[0], process.coefs, 1e-13)


def test_accuracy_counts_the_mass_that_fell_short():
    with quiet():
        chain = jd.maxent(jd.AR1(rho=0.99, sigma=1), 9, grid="even", span=5)
    expected = np.asarray(chain.stationary())[np.asarray(chain.matched) < 2].sum()
    assert expected > 1e-6
    close(jd.accuracy(chain, jd.AR1(rho=0.99, sigma=1)).short_mass, expected, 1e-15)


def test_names_stay_text_in_html():
    process = jd.VAR(coefs=[[0.5, 0.1], [0, 0.3]], cov=np.eye(2), names=["<script>", "b"])
    page = jd.accuracy(jd.tauchen(process, 9), process)._repr_html_()
    assert "mean(&lt;script&gt;)" in page and "<script>" not in page


def test_compare_runs_what_applies_and_survives_a_failure():
    table = jd.compare(AR1, 9)
    assert len(table.entries) == 7 and "terry_knotek" not in table.entries
    assert (
        table.entries["maxent"].accuracy.cov_error < 1e-12 < 0.1 < table.entries["tauchen"].accuracy.cov_error
    )
    assert "reducible" in str(jd.compare(jd.AR1(rho=0.999999, sigma=1), 9, methods=["tauchen"]))
    pytest.importorskip("pandas")
    assert table.to_pandas().loc["rouwenhorst", "cov"] < 1e-12


def test_plots_draw_the_data_on_the_given_axes():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes, chain = figure.subplots(2, 2).ravel(), jd.maxent(AR1, 9)
    assert jd.plot_transition(chain, ax=axes[0]) is axes[0]
    close(axes[0].images[0].get_array(), chain.P)
    jd.plot_stationary(chain, AR1, ax=axes[1])
    close([bar.get_height() * bar.get_width() for bar in axes[1].patches], chain.stationary(), 1e-12)
    close(axes[1].lines[0].get_ydata().max(), 1 / (AR1.unconditional_std * np.sqrt(2 * np.pi)), rtol=1e-3)
    with quiet():
        cycle = jd.maxent(named_var("cycle"), 9, grid="even")
    crosses = jd.plot_grid(cycle, ax=axes[2]).collections[2].get_offsets()
    has_mass = np.asarray(cycle.stationary()) >= 0.1 / 81
    close(crosses, np.asarray(cycle.states)[(np.asarray(cycle.matched) < 2) & has_mass])
    table = jd.compare(AR1, 9, methods=["tauchen"])
    close(
        jd.plot_errors(table, ax=axes[3]).patches[0].get_width(), table.entries["tauchen"].accuracy.cov_error
    )


def test_a_life_cycle_is_drawn_by_age_and_one_variable_against_its_mass():
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots(3)
    process = jd.LifeCycleAR1(ages=4, rho=1, sigma=0.1, initial=jd.Normal(std=0.2))
    life, chain = jd.rouwenhorst(process, 3), jd.maxent(AR1, 9)
    close(jd.plot_transition(life, age=2, ax=axes[0]).images[0].get_array(), life.by_age().P[2])
    lines = jd.plot_stationary(life, process, ax=axes[1]).lines
    close([lines[2].get_ydata(), lines[5].get_ydata()], [2 * np.sqrt([0.04, 0.05, 0.06, 0.07])] * 2, 1e-14)
    close(jd.plot_grid(chain, ax=axes[2]).collections[1].get_offsets().T, [chain.states, chain.stationary()])


def test_plots_take_names_and_say_what_they_cannot_draw():
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    process = jd.VAR(coefs=np.diag([0.5, 0.2]), cov=np.eye(2), names=["a", "b"])
    chain = jd.tauchen(process, 3)
    close(
        jd.plot_grid(chain, variables=("b", "a"), ax=ax).collections[0].get_offsets(), chain.states[:, ::-1]
    )
    assert jd.plot_stationary(chain, process, variable="b", ax=ax).get_xlabel() == "b"
    with pytest.raises(ValueError, match="use one of 'a', 'b'"):
        jd.plot_stationary(chain, variable="c", ax=ax)
    assert len(jd.plot_stationary(chain, AR1, variable=1, ax=ax).lines) == 1  # Only the curve from before.
    with pytest.raises(ValueError, match="not a pair"):
        jd.plot_grid(chain, variables=0, ax=ax)
    stack = jax.tree.map(lambda x: x[None], chain)
    for plot in (jd.plot_grid, jd.plot_stationary, jd.plot_transition):
        with pytest.raises(ValueError, match="needs one chain"):
            plot(stack, ax=ax)
