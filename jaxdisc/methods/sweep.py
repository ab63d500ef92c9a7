"""Many processes at once, in bounded memory."""

import math
from collections.abc import Callable
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp

from jaxdisc.base.checks import plain, whole
from jaxdisc.base.limits import block_elements
from jaxdisc.base.programs import heavy, program
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.chain.tabulate import map_blocks


@program("sweeping", static=4, work=heavy)
def _sweep(
    function: Callable[..., Any], layout: Layout, block: int | None, elements: int, batch: tuple
) -> Any:
    if block is None:
        result = jax.eval_shape(function, *jax.tree.map(lambda x: x[0], batch))
        block = elements // max(sum(math.prod(x.shape) for x in jax.tree.leaves(result)), 128)
    padded = jnp.minimum(jnp.arange(layout.rows[0]), layout.n_states - 1)
    run = layout.on_each_device(
        lambda members: map_blocks(lambda member: function(*member), members, block), (True,), True
    )
    return jax.tree.map(lambda x: x[: layout.n_states], run(jax.tree.map(lambda x: x[padded], batch)))


def _is_members(node: Any) -> bool:
    """Whether a node lists the members of one array, and is not a container of several."""
    return isinstance(node, range) or (
        isinstance(node, list)
        and all(isinstance(x, Number | list) or getattr(x, "shape", None) == () for x in node)
    )


def _as_members(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else jnp.asarray(plain(leaf))


def sweep(
    function: Callable[..., Any], *batch: Any, block: int | None = None, mesh: jax.sharding.Mesh | None = None
) -> Any:
    """`jax.vmap(function)(*batch)`, compiled, a block of members at a time, and optionally over devices.

    An invalid member gives NaN and leaves the others alone. The compiled code is kept for as long as you
    pass the same function.

    Args:
        function: Takes one member of each argument, and returns a chain or any other pytree.
        *batch: Arrays or pytrees whose first dimension counts the members.
        block: How many members to work on at once. The default suits the size of a result and the
            backend; lower it if `function` builds a large chain and returns little.
        mesh: Devices to share the members among. Their number need not divide the batch.

    Example:
        >>> chains = jd.sweep(lambda rho: jd.rouwenhorst(jd.AR1(rho=rho, sigma=1), 5), jnp.linspace(0, 0.9, 100))
        >>> chains.P.shape
        (100, 5, 5)
    """
    batch = jax.tree.map(
        _as_members, tuple(jnp.asarray(x) if isinstance(x, list) else x for x in batch), is_leaf=_is_members
    )
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"The batch has leading dimensions {sorted(lengths)}: give every array the same length."
        )
    layout = Layout.of(lengths.pop(), checked_mesh(mesh))
    options = (function, layout, block if block is None else whole("block", block, 1), block_elements())
    # A batch that is sharded over explicit axes brings its mesh along.
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(batch)]
    with jax.sharding.use_abstract_mesh(
        next((x for x in meshes if x.explicit_axes), jax.sharding.get_abstract_mesh())
    ):
        return _sweep(*options, batch)
