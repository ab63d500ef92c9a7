"""The grids of the papers, by name."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import Rule, positive
from jaxdisc.grids import named
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods.maxent.nodes.rotation import equal_variances
from jaxdisc.methods.maxent.nodes.spec import GridSpec, free_axes
from jaxdisc.processes.linear import is_rotatable
from jaxdisc.processes.markov import MarkovProcess


class Spanned(GridSpec):
    """A grid with the user's span on each free axis, or `None` for that axis's default."""

    data = ("spans",)
    static = ("shape", "name")
    symmetric = True

    def __init__(self, shape: tuple[int, ...], spans: tuple[Array | None, ...], name: str = "") -> None:
        self.shape, self.spans, self.name = shape, spans, name

    def rules(self) -> Iterable[Rule]:
        return [positive("span", x) for x in self.spans if x is not None]


class Named(Spanned):
    """One of `named.NAMES` on every axis. A VAR is first rotated so that its axes have equal variances."""

    @property
    def alike(self) -> bool:  # type: ignore[override]
        return self.name != "quantile" and all(x is None for x in self.spans)

    def system(self, process: MarkovProcess) -> Any:
        system: Any = process.system()
        if not is_rotatable(process):
            return system
        return system.rotated(equal_variances(system.cov[: system.size, : system.size]))

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        def axis(k: int, span: Array | None) -> Nodes:
            n, name = self.shape[k], "even" if system.axes[k].always_even else self.name
            if name in named.ON_INTERVAL:
                low, high = system.interval(k, n, span)
                return named.on_interval(name, low, high, n, system.dtype)
            scales = system.scales(k)
            if name == "quantile":
                return named.quantile(scales, n, system.dtype)
            return named.gauss_hermite(scales.center, scales.shock_std, n, system.dtype)

        return list(map(axis, free_axes(system), self.spans))


class PartlyOff(GridSpec):
    """Another grid, without its rotation, and with one node on some axes."""

    data = ("grid",)
    static = ("shape",)

    def __init__(self, shape: tuple[int, ...], grid: GridSpec) -> None:
        self.shape, self.grid = shape, grid

    def rules(self) -> Iterable[Rule]:
        return self.grid.rules()

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        return [
            nodes
            if self.shape[k] > 1
            else Nodes(jnp.full(1, system.middle(k), system.dtype), 0 * nodes.log_weights[:1])
            for k, nodes in zip(free_axes(system), self.grid.nodes(system, moments), strict=True)
        ]
