"""Real and seeded random VARs, on which the automatic grid is judged."""

import json
from pathlib import Path

import numpy as np

import jaxdisc as jd

_DATA = Path(__file__).parent / "data"
RANDOM_PER_SIZE = 40


def random_var(size, seed):
    """Own lags uniform on (0, 1), normal cross effects, correlated shocks, and a radius from 0.5 to 0.99."""
    rng = np.random.default_rng([size, seed])
    coefs = np.diag(rng.uniform(0, 1, size)) + 0.15 * rng.normal(size=(size, size))
    radius = 1 - 0.5 * 0.02 ** (seed / (RANDOM_PER_SIZE - 1))
    root = np.eye(size) + 0.3 * rng.normal(size=(size, size))
    return jd.VAR(coefs=coefs * radius / np.abs(np.linalg.eigvals(coefs)).max(), cov=root @ root.T)


def population():
    """The published and fitted VARs by name, then 20 random ones in two variables and 10 in three."""
    tables = json.loads((_DATA / "vars.json").read_text()) | json.loads(
        (_DATA / "macro_vars.json").read_text()
    )
    found = {
        name: jd.VAR(coefs=table["coefs"], cov=table["cov"], intercept=table["intercept"])
        for name, table in tables.items()
    }
    for size, stride in ((2, 2), (3, 4)):
        for seed in range(stride - 1, RANDOM_PER_SIZE, stride):
            found[f"random {size}, {seed}"] = random_var(size, seed)
    return found
