"""How often the automatic grid is exact on random VARs, and how large its error is otherwise."""

from collections.abc import Iterator

import numpy as np

import jaxdisc as jd
from benchmarks.measure import VARS, Row, named_var

_PER_SIZE = 40


def _errors(process: jd.VAR) -> list[list[float]]:
    """For the automatic and the even grid: the covariance error, and the weighted conditional error."""
    reports = [jd.accuracy(jd.maxent(process, 9, grid=grid), process) for grid in ("auto", "even")]
    return [[x.cov_error, max(x.conditional_mean.weighted, x.conditional_variance.weighted)] for x in reports]


def _random_var(size: int, seed: int) -> jd.VAR:
    """Own lags uniform on (0, 1), normal cross effects, correlated shocks, and a radius from 0.5 to 0.99."""
    rng = np.random.default_rng([size, seed])
    coefs = np.diag(rng.uniform(0, 1, size)) + 0.15 * rng.normal(size=(size, size))
    radius, root = (
        1 - 0.5 * 0.02 ** (seed / (_PER_SIZE - 1)),
        np.eye(size) + 0.3 * rng.normal(size=(size, size)),
    )
    return jd.VAR(coefs=coefs * radius / np.abs(np.linalg.eigvals(coefs)).max(), cov=root @ root.T)


def reference() -> Iterator[Row]:
    """The reference VARs at 9 points per axis."""
    for name in VARS:
        auto, even = (f"{cov:.0e} ({conditional:.0e})" for cov, conditional in _errors(named_var(name)))
        yield Row(f"`{name}`: covariance (conditional) error", auto, f"even: {even}")


def random() -> Iterator[Row]:
    """40 seeded VARs of each size, at 9 points per axis."""
    for size in (2, 3, 4):
        errors = np.array([_errors(_random_var(size, seed)) for seed in range(_PER_SIZE)])
        exact = errors.max(2) < 1e-10
        yield Row(
            f"{size} variables: share exact", f"{exact[:, 0].mean():.0%}", f"even: {exact[:, 1].mean():.0%}"
        )
        rest = errors[~exact[:, 0]]
        for column, kind in enumerate(("covariance", "conditional") if len(rest) else ()):
            auto, even = (f"{np.median(x):.0e}, {x.max():.0e}" for x in rest[..., column].T)
            yield Row(
                f"{size} variables, the other {len(rest)}: median and worst {kind} error",
                auto,
                f"even: {even}",
            )
        yield Row(
            f"{size} variables: worse than even",
            str((errors[:, 0, 0] > errors[:, 1, 0] + 1e-10).sum()),
        )
