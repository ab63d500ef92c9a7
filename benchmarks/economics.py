"""`refine` against closed forms and quadrature."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

import jaxdisc as jd
from benchmarks.judges import job_search, true_job_search
from benchmarks.measure import Row

_COUNT = 30
# A process, a function of its chains, and the true value.
Case = tuple[jd.MarkovProcess, Callable[[jd.Chain], float], float]


def _economy(seed: int) -> tuple[jd.MarkovProcess, jd.models.LucasTree, np.ndarray]:
    """An AR(1) or a two-variable VAR of growth, a tree with a finite price, and the mean state."""
    rng, size = np.random.default_rng(seed), 1 + seed % 2
    coefs = np.diag(rng.uniform(0, 0.9, size)) + 0.1 * rng.normal(size=(size, size)) * (1 - np.eye(size))
    coefs *= min(1, 0.92 / np.abs(np.linalg.eigvals(coefs)).max())
    root, gamma = np.eye(size) + 0.3 * rng.normal(size=(size, size)), 10 if seed < 10 else rng.uniform(2, 10)
    # The risk adjustment takes up to four fifths of the discount that keeps the price finite.
    room = -np.log(0.95) + (gamma - 1) * 0.018
    scale = np.sqrt(2 * room * rng.uniform(0.2, 0.8)) / (gamma - 1)
    root *= scale / np.linalg.norm(np.linalg.solve(np.eye(size) - coefs, root)[0])
    tree = jd.models.LucasTree(beta=0.95, gamma=float(gamma))
    if size == 1:
        return jd.AR1(rho=coefs[0, 0], sigma=abs(root[0, 0]), mean=0.018), tree, np.array(0.018)
    return jd.VAR(coefs=coefs, cov=root @ root.T, mean=0.018), tree, np.full(2, 0.018)


def prices() -> Iterator[Row]:
    """The price-dividend ratio at the mean, with `rtol=1e-4`."""
    errors, first, states, chains = [], [], [], []
    for process, tree, mean in map(_economy, range(_COUNT)):
        found = jd.refine(
            lambda x, tree=tree, mean=mean: tree.price_dividend(x, at=mean),
            process,
            rtol=1e-4,
            progress=False,
        )
        truth = tree.closed_form(process, mean)
        errors.append(abs(float(found.value / truth) - 1))
        first.append(abs(float(found.history[1].value / truth) - 1))
        states.append(found.chain.n_states)
        chains.append(len(found.history))
    label, default = (
        f"{_COUNT} Lucas trees with gamma up to 10: worst error",
        f"the default chain: {max(first):.0e}",
    )
    yield Row(label, f"{max(errors):.0e}", default, max(errors), at_most=2e-4)
    yield Row("The same: median and most states", f"{np.median(states):,.0f} and {max(states):,}")
    yield Row("The same: mean and most chains", f"{np.mean(chains):.1f} and {max(chains)}")


def _mean_of(payoff: Callable[[np.ndarray], np.ndarray]) -> Callable[[jd.Chain], float]:
    return lambda chain: np.asarray(chain.stationary()) @ payoff(np.asarray(chain.states))


def _unit(rng: np.random.Generator) -> jd.AR1:
    return jd.AR1(rho=rng.uniform(0, 0.97), unconditional_std=1)


def _threshold(rng: np.random.Generator) -> Case:
    cut = rng.uniform(-2, 1.5)
    return _unit(rng), _mean_of(lambda x: x > cut), stats.norm.sf(cut)


def _band(rng: np.random.Generator) -> Case:
    low = rng.uniform(-2, 0)
    high = low + rng.uniform(1, 3)
    return _unit(rng), _mean_of(lambda x: (low < x) & (x < high)), stats.norm.cdf(high) - stats.norm.cdf(low)


def _call(rng: np.random.Generator) -> Case:
    std, cut = rng.uniform(0.1, 0.6), rng.uniform(-1.5, 2)
    strike = np.exp(std * cut)
    truth = np.exp(std**2 / 2) * stats.norm.cdf(std - cut) - strike * stats.norm.sf(cut)
    return _unit(rng), _mean_of(lambda x: np.maximum(np.exp(std * x) - strike, 0)), truth


def _in_a_var(rng: np.random.Generator) -> Case:
    """A threshold or a kink in one of two variables."""
    coefs, root = np.diag(rng.uniform(0, 0.7, 2)), np.eye(2) + 0.3 * rng.normal(size=(2, 2))
    coefs[0, 1] = rng.uniform(-0.2, 0.2)
    std = np.linalg.solve(np.eye(4) - np.kron(coefs, coefs), (root @ root.T).ravel())[0] ** 0.5
    process, cut = jd.VAR(coefs=coefs, cov=root @ root.T), rng.uniform(-1.5, 0.5)
    if rng.random() < 0.5:
        return process, _mean_of(lambda x: x[:, 0] / std > cut), stats.norm.sf(cut)
    truth = stats.norm.pdf(cut) - cut * stats.norm.sf(cut)
    return process, _mean_of(lambda x: np.maximum(x[:, 0] / std - cut, 0)), truth


def _stopping(rng: np.random.Generator) -> Case:
    """The share of offers that McCall's worker accepts, or the mean value of holding one."""
    rho, std, benefit = rng.uniform(0, 0.9), rng.uniform(0.1, 0.4), rng.uniform(0.3, 0.9)
    beta, which = rng.uniform(0.8, 0.95), rng.integers(2)
    process, truth = jd.AR1(rho=rho, unconditional_std=std), true_job_search(rho, std, beta, benefit)[which]
    return process, lambda chain: job_search(chain, beta, benefit)[which], truth


# Each kind of problem, how many are drawn, and the tolerances that they take in turn.
_ROUGH = {
    "thresholds": (_threshold, 150, (3e-2, 1e-2)),
    "bands between two thresholds": (_band, 100, (3e-2, 1e-2)),
    "calls": (_call, 150, (1e-2, 1e-3, 1e-4)),
    "stopping problems": (_stopping, 80, (3e-2, 1e-2)),
    "thresholds and kinks in a VAR": (_in_a_var, 40, (3e-2, 1e-2)),
}


def rough_payoffs() -> Iterator[Row]:
    """Quantities whose error depends on where a threshold or a kink falls between two nodes."""
    for name, (draw, count, tolerances) in _ROUGH.items():
        misses, states = [], []
        for seed in range(count):
            process, function, truth = draw(np.random.default_rng(seed))
            rtol = tolerances[seed % len(tolerances)]
            found = jd.refine(function, process, rtol=rtol, progress=False)
            states.append(found.chain.n_states)
            if found.converged:
                misses.append(abs(found.value / truth - 1) / rtol)
        label = f"{count} {name}, rtol {max(tolerances):g} to {min(tolerances):g}: worst error over rtol"
        other = f"{len(misses)} converged; median {np.median(states):,.0f} states"
        yield Row(label, f"{max(misses):.2f}", other, max(misses), at_most=2)
