"""The grids that need no search: the papers', and the automatic one where it has a closed form."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import Rule, positive
from jaxdisc.grids import named
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods.maxent.nodes.pinned import by_rule, with_spans
from jaxdisc.methods.maxent.nodes.rotation import equal_variances
from jaxdisc.methods.maxent.nodes.spec import GridSpec, free_axes
from jaxdisc.processes.linear import is_rotatable
from jaxdisc.processes.markov import MarkovProcess


class Named(GridSpec):
    """One rule on every axis: "auto" or one of `named.NAMES`. `spans` has the user's span or `None` for each free axis.

    For the papers' grids a VAR is rotated so that its axes have equal variances. If an axis has one point, it is not,
    so that the shock which is switched off is that variable's own.
    """

    data = ("spans",)
    static = ("shape", "name")

    def __init__(self, shape: tuple[int, ...], spans: tuple[Array | None, ...], name: str = "auto") -> None:
        self.shape, self.spans, self.name = shape, spans, name

    @property
    def symmetric(self) -> bool:
        return 1 not in self.shape

    @property
    def alike(self) -> bool:  # type: ignore[override]
        return self.symmetric and self.name not in ("auto", "quantile") and all(x is None for x in self.spans)

    def rules(self) -> Iterable[Rule]:
        return [positive("span", x) for x in self.spans if x is not None]

    def system(self, process: MarkovProcess) -> Any:
        system: Any = process.system()
        if self.name == "auto" or not is_rotatable(process) or 1 in self.shape[: system.size]:
            return system
        return system.rotated(equal_variances(system.cov[: system.size, : system.size]))

    def nodes(self, system: Any, moments: int) -> list[Nodes]:
        free, shape = free_axes(system), tuple(moments + 1 if n == 1 else n for n in self.shape)
        if self.name == "auto":
            nodes = with_spans(by_rule(system, shape, moments), self.spans).nodes(system, moments)
        else:
            nodes = [self._axis(system, k, shape[k], span) for k, span in zip(free, self.spans, strict=True)]
        return [x if self.shape[k] > 1 else _middle(system, k) for k, x in zip(free, nodes, strict=True)]

    def _axis(self, system: Any, k: int, n: int, span: Array | None) -> Nodes:
        name = "even" if system.axes[k].always_even else self.name
        if name in named.ON_INTERVAL:
            low, high = system.interval(k, n, span)
            return named.on_interval(name, low, high, n, system.dtype)
        scales = system.scales(k)
        if name == "quantile":
            return named.quantile(scales, n, system.dtype)
        return named.gauss_hermite(scales.center, scales.shock_std, n, system.dtype)


def _middle(system: Any, k: int) -> Nodes:
    return Nodes(jnp.full(1, system.middle(k), system.dtype), jnp.zeros(1, system.dtype))
