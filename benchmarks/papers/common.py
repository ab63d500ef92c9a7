"""A recomputed table, the methods as the papers set them, and simulated statistics."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxdisc as jd

AUTHORS = partial(jd.maxent, fallback="drop", prior_floor=1e-8)
METHODS: dict[str, Callable[..., jd.Chain]] = {
    "Even": partial(AUTHORS, grid="even"),
    "Even(4)": partial(AUTHORS, grid="even", moments=4),
    "Quant": partial(AUTHORS, grid="quantile"),
    "Quad": partial(AUTHORS, grid="gauss-hermite"),
    "Tauchen": partial(jd.tauchen, span="variance"),
    "Tau": partial(jd.tauchen, span="floden"),
    "TH": jd.tauchen_hussey,
    "F-1": partial(jd.tauchen_hussey, base="unconditional"),
    "F-2": partial(jd.tauchen_hussey, base="floden"),
    "AC": jd.adda_cooper,
    "R": jd.rouwenhorst,
    "GL0": partial(jd.gospodinov_lkhagvasuren, tune=False),
    "GL": jd.gospodinov_lkhagvasuren,
}
# The papers' solver stops at 1e-10, so any two log10 errors below this agree.
SOLVER_FLOOR = -7.5


class Table(NamedTuple):
    """Our figures for a published table.

    Attributes:
        name: Its key in `tables.json`, and after a comma the reading of the paper, if there are several.
        values: In the table's own rows and columns.
        tolerance: How far a figure may be from the published one and agree; `None` if they are not comparable.
        floor: Two figures below this agree too.
    """

    name: str
    rows: list[str]
    columns: list[str]
    values: Any
    tolerance: Any
    floor: float = -np.inf


def labels(*parts: Any) -> list[str]:
    """Every combination of the parts, the last fastest."""
    return [
        " ".join(map(str, (part[k] for part, k in zip(parts, index, strict=True))))
        for index in np.ndindex(*map(len, parts))
    ]


def sample_statistics(x: Array) -> Array:
    """From a `(T, K)` sample: the variances, then for two variables their correlation, one less each
    estimated root, and last the first variable's kurtosis."""
    x = x - x.mean(0)
    cov, coefs = x.T @ x / len(x), jnp.linalg.solve(x[:-1].T @ x[:-1], x[:-1].T @ x[1:])
    correlation = [cov[0, 1] / jnp.sqrt(cov[0, 0] * cov[1, 1])] if len(cov) > 1 else []
    roots = jnp.sort(jnp.linalg.eigvals(coefs).real)[::-1]
    return jnp.stack([*jnp.diagonal(cov), *correlation, *(1 - roots), (x[:, 0] ** 4).mean() / cov[0, 0] ** 2])


@partial(jax.jit, static_argnums=(2, 3, 4))
def _simulate(chain: jd.Chain, start: Array, samples: int, steps: int, variables: int) -> Array:
    def one(key: Array) -> Array:
        path = chain.simulate(key, steps, start=start).reshape(steps, -1)
        return sample_statistics(path[steps // 10 :, :variables])

    return lax.map(one, jax.random.split(jax.random.key(0), samples))


def simulate(chain: jd.Chain, samples: int, steps: int, variables: int) -> np.ndarray:
    """`sample_statistics` of many paths from the middle state, each without its first tenth."""
    return np.asarray(
        _simulate(chain._replace(method="", moments=0), chain.n_states // 2, samples, steps, variables)
    )


def summarize(errors: np.ndarray, shortened: float) -> np.ndarray:
    """`(2, 3, ...)`: the root mean square, the bias and the spread of errors, and four standard errors of each.

    Paths were `shortened` times shorter than the paper's, so the spread is scaled to its length.
    """
    count, bias, spread = len(errors), errors.mean(0), errors.std(0)
    scaled, noise = spread / np.sqrt(shortened), 4 * spread / np.sqrt(count)
    return np.array([[np.hypot(bias, scaled), bias, scaled], [noise, noise, 4 * scaled / np.sqrt(2 * count)]])
