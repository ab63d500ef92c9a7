"""Base classes for pytrees whose constructors validate.

Processes, grids and chains pass through `jit`, `vmap` and `grad` as pytrees. A subclass of `Tree` becomes one by naming
its fields. `Parameters` adds rules on their values, which raise an error for concrete numbers, and give a flag for
traced ones.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
from jax import Array

from jaxdisc.base.checks import Rule, all_hold, as_array, enforce, float_dtype, is_traced, show
from jaxdisc.base.errors import warn, with_usage_advice
from jaxdisc.base.programs import is_plain, on_host
from jaxdisc.base.types import DType


class Tree:
    """A pytree of the attributes named in `data`; those in `static` are part of its structure.

    JAX rebuilds a pytree with tracers and placeholders for leaves, so rebuilding skips `__init__`.
    """

    data: ClassVar[tuple[str, ...]] = ()
    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        """Register each subclass with JAX."""
        keys = [jax.tree_util.GetAttrKey(name) for name in cls.data]

        def flatten(tree: object) -> tuple[list[object], tuple[object, ...]]:
            fields = tree.__dict__
            # A field may be a cached property that has not been read yet.
            leaves = [fields[name] if name in fields else getattr(tree, name) for name in cls.data]
            return leaves, tuple([fields[name] for name in cls.static])

        def flatten_with_keys(tree: object) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, structure = flatten(tree)
            return list(zip(keys, leaves, strict=True)), structure

        def unflatten(structure: tuple[object, ...], leaves: Iterable[object]) -> Any:
            tree = object.__new__(cls)
            tree.__dict__.update(zip(cls.data + cls.static, (*leaves, *structure), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _replace(self, **changes: object) -> Self:
        """A copy with some fields changed. It is not validated, and cached properties are left behind."""
        fields = {name: self.__dict__[name] for name in self.data + self.static}
        tree = object.__new__(type(self))
        tree.__dict__.update(fields, **changes)
        return tree

    def _holds_float64(self) -> bool:
        """Whether any of its own fields is in float64. Fields that are trees answer for themselves."""
        fields = [vars(self).get(name) for name in self.data]
        leaves = jax.tree.leaves(fields, is_leaf=lambda node: isinstance(node, Tree))
        return any(isinstance(leaf, Array) and leaf.dtype == "float64" for leaf in leaves)

    def __getstate__(self) -> dict[str, object]:
        """What is pickled. It notes the precision, since JAX rounds in silence when it unpickles without float64."""
        return vars(self) | {"_was_float64": self._holds_float64()}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if vars(self).pop("_was_float64", False) and not self._holds_float64():
            warn(
                f"The pickled {type(self).__name__} holds float64, which JAX has rounded to float32. To keep every "
                "digit, call jax.config.update('jax_enable_x64', True) first."
            )

    def __repr__(self) -> str:
        fields = []
        for name in self.data:
            value = getattr(self, name)
            shown = value if isinstance(value, Tree) else show(value)
            fields.append(f"{name}={shown}")
        return f"{type(self).__name__}({', '.join(fields)})"


class Parameters(Tree):
    """A pytree of numbers with rules on their values, stated once for concrete and traced use."""

    # Whether all of the class's code is written against `xp`, and takes a column of states in place of one.
    _portable: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """Make each of jaxdisc's own constructors explain a call that does not fit it."""
        super().__init_subclass__()
        if "__init__" in vars(cls) and cls.__module__.startswith("jaxdisc."):
            cls.__init__ = with_usage_advice(cls.__init__)  # type: ignore[method-assign]

    def _parts(self) -> list["Parameters"]:
        """The attributes that have parameters of their own, such as a process's shock."""
        fields = (x for value in vars(self).values() for x in (value if type(value) is tuple else (value,)))
        return [x for x in fields if isinstance(x, Parameters)]

    @cached_property
    def _is_own(self) -> bool:
        """Whether it and its parts are jaxdisc's classes. A user's subclass may be written in `jax.numpy`."""
        return type(self).__module__.startswith("jaxdisc.") and all(x._is_own for x in self._parts())

    @cached_property
    def _in_numpy(self) -> bool:
        """Whether all of its code can run on the host."""
        return self._portable and self._is_own and all(x._in_numpy for x in self._parts())

    def rules(self) -> Iterable[Rule]:
        """The conditions on the parameters, in the order in which to report them."""
        return ()

    def check(self) -> None:
        """Raise `ValueError` if a concrete parameter breaks a rule. Constructors end with this."""
        may_use_host = self._in_numpy and is_plain()
        if may_use_host and any(isinstance(x, Array) for x in jax.tree.leaves(self)):
            # With its arrays in NumPy, the check compiles nothing.
            return on_host(Parameters.check, self)
        rules = list(self.rules())
        if is_traced([rule.holds for rule in rules]) and not is_traced(self):
            # Constants inside a jitted function can still be checked, at the price of running op by op.
            with jax.ensure_compile_time_eval():
                rules = list(self.rules())
        enforce(rules)

    def valid(self) -> Array:
        """Whether every rule holds, as a value that may be traced."""
        return all_hold(self.rules())

    def _remade(self, family: type, **parameters: object) -> Self:
        """A copy with other parameters, which `family` reads. A subclass's own constructor may take different ones."""
        made = object.__new__(type(self))
        for name, value in vars(self).items():
            if not isinstance(getattr(type(self), name, None), cached_property):
                vars(made)[name] = value
        family.__init__(made, **parameters)  # type: ignore[misc]
        return made

    def astype(self, dtype: DType) -> Self:
        """The same parameters at another floating dtype.

        Args:
            dtype: The dtype, such as `jnp.float32`.
        """
        if dtype == self.dtype:
            return self
        return jax.tree.map(lambda leaf: as_array("parameter", leaf, dtype), self)

    @property
    def dtype(self) -> DType:
        """The floating dtype of the parameters, which results follow."""
        return float_dtype(self)


def in_numpy(parameters: Parameters, *_: object) -> bool:
    """The `host` of a program whose first argument is a process."""
    return parameters._in_numpy
