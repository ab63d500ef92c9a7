"""`refine` against Burnside's closed form."""

from collections.abc import Iterator

import numpy as np

import jaxdisc as jd
from benchmarks.measure import Row

_COUNT = 30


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
    errors, first, states = [], [], []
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
    label, default = (
        f"{_COUNT} Lucas trees with gamma up to 10: worst error",
        f"the default chain: {max(first):.0e}",
    )
    yield Row(label, f"{max(errors):.0e}", default, max(errors), at_most=2e-4)
    yield Row("The same: median and most states", f"{np.median(states):,.0f} and {max(states):,}")
