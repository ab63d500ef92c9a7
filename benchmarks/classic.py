"""The classic methods and simulation, against QuantEcon."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxdisc as jd
from benchmarks.measure import Row, faster, named_var, peer, timed


def methods() -> Iterator[Row]:
    """Each call builds the process, and returns the matrix."""
    markov = peer("quantecon.markov")
    rhos = np.linspace(0, 0.99, 1000)
    for name in ("tauchen", "rouwenhorst"):

        def ours(n: int, rho: float, name: str = name) -> jax.Array:
            return getattr(jd, name)(jd.AR1(rho=rho, sigma=0.1), n).P

        def theirs(n: int, rho: float, name: str = name) -> np.ndarray:
            return getattr(markov, name)(n, rho, 0.1).P

        for n in (51, 201):
            yield faster(
                f"`{name}`, n {n}",
                timed(partial(ours, n, 0.9)),
                "QuantEcon",
                markov and timed(partial(theirs, n, 0.9)).warm,
                1,
            )
        loop = markov and timed(lambda: [theirs(9, rho) for rho in rhos]).warm
        yield faster(
            f"`{name}`, vmap over 1,000 values, n 9",
            timed(partial(jax.jit(jax.vmap(partial(ours, 9))), rhos)),
            "QuantEcon",
            loop,
            20,
        )


def simulation() -> Iterator[Row]:
    """A million draws, as one path and as a panel."""
    key = jax.random.key(0)
    for chain in (
        jd.maxent(jd.AR1(rho=0.9, sigma=0.1), 9),
        jd.maxent(named_var("gospodinov_lkhagvasuren"), 21),
    ):
        other = peer("quantecon") and chain.to_quantecon()
        for label, steps, paths in (
            ("One path of 1,000,000", 10**6, None),
            ("10,000 paths of 100", 100, 10**4),
        ):
            ours, theirs = (
                timed(partial(chain.simulate, key, steps, paths=paths)),
                other and timed(partial(other.simulate, steps, num_reps=paths)).warm,
            )
            yield faster(f"{label}, {chain.n_states} states", ours, "QuantEcon", theirs, 1)
