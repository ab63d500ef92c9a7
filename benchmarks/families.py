"""Other processes against the authors' port, in speed and in accuracy, with each one's default grid."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxdisc as jd
from benchmarks.measure import Row, faster, peer, timed

# US dividend growth, as a mixture of three normal laws.
MIXTURE = {
    "weights": [0.0304, 0.8489, 0.1207],
    "means": [-0.2282, -0.0027, 0.0766],
    "stds": [0.0513, 0.0316, 0.0454],
}


def _errors(chain: jd.Chain, process: jd.MarkovProcess) -> tuple[float, float]:
    """The first variable's largest relative error in variance or autocovariance, and that in kurtosis."""
    law, x = np.asarray(chain.stationary()), np.asarray(chain.states).reshape(chain.n_states, -1)[:, 0]
    x, truth = x - law @ x, process.population()
    second = np.array([law @ x**2 - truth.cov[0, 0], law @ (x * chain.expect(x)) - truth.autocov[0, 0]])
    return float(abs(second).max() / truth.cov[0, 0]), float(
        abs(law @ x**4 / (law @ x**2) ** 2 / truth.kurtosis[0] - 1)
    )


def against_port() -> Iterator[Row]:
    """Each takes the same n in both libraries."""
    port = peer("discretization")
    shock = jd.GaussianMixture(**MIXTURE)
    cases = [
        (
            "Mixture AR(1), n 21",
            jd.AR(coefs=[0.405], shock=shock),
            21,
            lambda: port.discrete_gaussian_mixture_ar(0, [0.405], *MIXTURE.values(), 21),
        ),
        (
            "Mixture AR(2), n 15",
            jd.AR(coefs=[0.6, -0.2], shock=shock),
            15,
            lambda: port.discrete_gaussian_mixture_ar(0, [0.6, -0.2], *MIXTURE.values(), 15),
        ),
        (
            "Stochastic volatility, n 9",
            jd.StochasticVolatility(rho=0.95, sigma=0.007, vol_rho=0.9, vol_sigma=0.06),
            9,
            lambda: port.discrete_stochastic_volatility_ar(0.95, 0.9, 0.007, 0.06, 9, 9),
        ),
        (
            "CIR, n 15",
            jd.CIR(kappa=0.5, theta=0.04, sigma=0.1, dt=0.25),
            15,
            lambda: port.discrete_cir(0.5, 0.04, 0.1, 0.25, 15),
        ),
    ]
    for label, process, n, their_call in cases:
        seconds = port and timed(their_call).warm
        yield faster(label, timed(partial(jd.maxent, process, n)), "port", seconds, 300)
        others = ["", ""]
        if port:
            matrix, states = their_call()
            theirs = jd.Chain.from_matrix(matrix, states if len(states) == len(matrix) else states.T)
            others = [f"port: {x:.1e}" for x in _errors(theirs, process)]
        ours = _errors(jd.maxent(process, n), process)
        for kind, mine, other in zip(("variance and autocovariance", "kurtosis"), ours, others, strict=True):
            yield Row(f"{label}: error in {kind}", f"{mine:.1e}", other)
