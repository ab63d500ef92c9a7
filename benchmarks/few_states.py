"""Chains of 30 to 300 states: every kind of grid against closed forms, and what a fitted chain costs."""

import json
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdisc as jd
from benchmarks.measure import ROOT, Row, duration, fresh_process, named_var, peer, timed
from tests.cloud_scores import Truth, large_var, scores
from tests.investor import TRUTH, answers, investors_var

# The errors to reach in the annuity, the call and the option to stop, in percent. They are those of a plain NumPy
# version of the method, which leaves the conditional covariances and the tails out of its loss.
_TARGETS = {30: (2, 14, 6.9), 100: (0.46, 4.9, 2.3), 300: (0.2, 1.9, 1.4)}
_BUILD = """
import jax, warnings
jax.config.update("jax_enable_x64", {x64})
warnings.simplefilter("ignore")
import jaxdisc as jd
from benchmarks.measure import named_var, once
for name in ("us_growth_unemployment_rate", "us_unemployment_inflation_rate"):
    print(once(lambda: jd.maxent(named_var(name), grid="fitted", max_states={states}))[0])
"""


def held_out() -> list[jd.VAR]:
    """Five VARs of three and four US series, on which none of the fit's constants was tuned."""
    macro = json.loads((ROOT / "tests/data/macro_vars.json").read_text())
    names = ("us growth unemp infl", "us unemp infl m1growth", "us unemp tbilrate m1growth")
    return [
        named_var("us_growth_unemployment_rate"),
        large_var("us4x1"),
        *(jd.VAR(**macro[x]) for x in names),
    ]


def _stopping_values(process: jd.VAR, chain: jd.Chain) -> np.ndarray:
    """The mean values of the options to take a standardized variable, or its negative, once and at any time."""
    truth = Truth(process, chain)
    value = payoffs = np.c_[truth.x, -truth.x] / np.tile(truth.stds, 2)
    for _ in range(80):
        value = np.maximum(payoffs, 0.95 * np.asarray(chain.expect(value)))
    return np.asarray(chain.stationary()) @ value


def percent_errors(process: jd.VAR, chain: jd.Chain, stopping: np.ndarray) -> np.ndarray:
    """The errors in the annuity, the call, the option to stop and a tail, given the true values of stopping."""
    found = scores(process, chain, rate=-1)
    stop = abs(_stopping_values(process, chain) / stopping - 1).max()
    return 100 * np.array([found["tree"], found["call"], stop, found["tail"]])


def _counted(process: jd.VAR, max_states: int) -> jd.Chain:
    """QuantEcon's chain on the finest even grid that keeps no more states. It drops those that it never visits."""
    size = len(process.cov)
    coefs, root = np.array(process.coefs).reshape(size, size), np.linalg.cholesky(process.cov)
    discrete_var = partial(peer("quantecon.markov").discrete_var, coefs, root, random_state=0)
    points = 2
    while discrete_var([points + 1] * size).n <= max_states:
        points += 1
    found = discrete_var([points] * size)
    return jd.Chain.from_matrix(found.P, found.state_values + np.asarray(process.mean))


def errors() -> Iterator[Row]:
    """Geometric means over the VARs that a method takes. The ratio is that of the error furthest from its target."""
    processes = held_out()
    # A fine tensor grid has these values to about 0.2%.
    stopping = [_stopping_values(x, jd.maxent(x, max_states=150_000)) for x in processes]
    methods: dict[str, Callable[..., jd.Chain]] = {
        label: partial(jd.maxent, grid=grid)
        for label, grid in {"fitted": "fitted", "tensor grid": "auto", "cloud": "cloud"}.items()
    }
    if peer("quantecon"):
        methods["QuantEcon's `discrete_var`"] = _counted
    for states, targets in _TARGETS.items():
        for label, method in methods.items():
            found = []
            for process, values in zip(processes, stopping, strict=True):
                try:
                    chain = method(process, max_states=states)
                except ValueError:
                    continue  # The method needs more states.
                found.append(percent_errors(process, chain, values))
            if not found:
                continue
            means = np.exp(np.log(found).mean(0))
            text = "annuity {:.2g}%, call {:.2g}%, stopping {:.2g}%, tail {:.0f}%".format(*means)
            row = Row(f"{states} states, {label}, {len(found)} VARs", text)
            yield row._replace(ratio=max(means[:3] / targets), at_most=1) if label == "fitted" else row


def investor() -> Iterator[Row]:
    for grid in ("fitted", "auto", "cloud"):
        found = answers(jd.maxent(investors_var(), grid=grid, max_states=300))
        words = "hedging demand {:.3f}, certainty equivalent {:.2f}%"
        row = Row(f'The investor on 300 states, `grid="{grid}"`', words.format(*found), words.format(*TRUTH))
        yield row._replace(ratio=100 * abs(found / TRUTH - 1).max(), at_most=3 if grid == "fitted" else None)


def derivatives() -> Iterator[Row]:
    """The slopes of a ten-year bond's mean log price in the scales of the coefficients and of the covariance."""
    process = named_var("us_growth_unemployment_rate")
    coefs, cov, rate = process.coefs, process.cov, -jnp.eye(3)[2] / 400
    grid = jd.fit_grid(process, grid="fitted", max_states=100)

    def on_chain(scales: Array) -> Array:
        chain = jd.maxent(jd.VAR(coefs=scales[0] * coefs, cov=scales[1] * cov), grid=grid)
        discount, price = jnp.exp(chain.states @ rate), jnp.ones(chain.n_states)
        price = jax.lax.fori_loop(0, 40, lambda _, price: chain.expect(discount * price), price)
        return chain.stationary() @ jnp.log(price)

    def closed_form(scales: Array) -> Array:
        exposure, level = rate, jnp.zeros(())
        for _ in range(40):
            level += scales[1] * exposure @ cov @ exposure / 2
            exposure = rate + scales[0] * exposure @ coefs
        return level

    slopes, ones = jax.jit(jax.grad(on_chain)), jnp.ones(2)
    timing = timed(lambda: slopes(ones))
    error = float(100 * abs(slopes(ones) / jax.grad(closed_form)(ones) - 1).max())
    yield Row(
        "A bond's derivatives on a pin of 100 states, and their error in percent",
        str(timing),
        "",
        error,
        None,
        3,
    )


def speed() -> Iterator[Row]:
    """The public call in a new process, and then on another VAR."""
    for states, limits in ((100, (15, 3)), (300, (None, None))):
        times = fresh_process(_BUILD.format(x64=jax.config.jax_enable_x64, states=states))[1].split()
        for call, seconds, most in zip(("first", "later"), map(float, times), limits, strict=True):
            yield Row(
                f"A {call} fit of {states} states, in seconds", duration(seconds), "", seconds, at_most=most
            )
