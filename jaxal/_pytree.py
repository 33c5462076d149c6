"""Pytrees whose sizes are static and whose numbers are traced, hashed by value."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxal._names import unknown

T = TypeVar("T")


def _within(kind: type, minimum: float, maximum: float) -> Callable[[str, Any], Any]:
    def check(name: str, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value
        if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
            value = value.item()
        usable = isinstance(value, numbers.Real) and minimum <= float(value) <= maximum
        if not usable or (kind is int and value % 1 != 0):
            span = f"of at least {minimum:g}" if maximum == math.inf else f"from {minimum:g} to {maximum:g}"
            raise ValueError(f"{name} must be a {'whole ' * (kind is int)}number {span}, not {value!r}")
        return kind(value)

    return check


def number(*, default: float | None, minimum: float = 0.0, maximum: float = math.inf) -> Any:
    """A traced real field of a part: a new value does not recompile."""
    return dataclasses.field(default=default, metadata={"check": _within(float, minimum, maximum)})


def whole(*, default: int | None, minimum: int = 1) -> Any:
    """A traced integer field of a part, such as an iteration limit."""
    return dataclasses.field(default=default, metadata={"check": _within(int, minimum, 2**31 - 1)})


def flag(*, default: bool) -> Any:
    """A traced boolean field. Code must select on it with `jnp.where`, not with `if`."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value
        if np.ndim(value) or value not in (False, True):
            raise ValueError(f"{name} must be True or False, not {value!r}")
        return bool(value)

    return dataclasses.field(default=default, metadata={"check": check})


def static(*, default: Any, choices: Sequence[Any] | None = None, minimum: int | None = None) -> Any:
    """A field that shapes the program: one of `choices`, or a size of at least `minimum`."""

    def check(name: str, value: Any) -> Any:
        if choices is not None and value not in choices:
            raise ValueError(unknown(name, value, map(str, choices)))
        return value if minimum is None else _within(int, minimum, math.inf)(name, value)

    return dataclasses.field(default=default, metadata={"check": check, "static": True})


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(number, whole, flag, static)
)
def part(cls: type[T]) -> type[T]:
    """Make `cls` a frozen, keyword-only dataclass and a pytree that checks its fields when built."""
    own_checks = getattr(cls, "__post_init__", None)

    def check(self: Any) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "check" in field.metadata and not (value is None and field.default is None):
                object.__setattr__(self, field.name, field.metadata["check"](field.name, value))
        if own_checks:
            own_checks(self)

    cls.__post_init__ = check  # type: ignore[attr-defined]
    cls = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in traced], tuple(getattr(self, name) for name in fixed)

    def unflatten(sizes: tuple[Any, ...], children: Any) -> T:
        # JAX rebuilds pytrees around placeholders, which would fail the checks.
        self = object.__new__(cls)
        self.__dict__.update(zip(fixed + traced, (*sizes, *children), strict=True))
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


class Keyed:
    """Any object as a cache key: by value if it can be hashed, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._hash, self._by_value = hash(value), True
        except TypeError:
            self._hash, self._by_value = id(value), False

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Keyed) or type(self.value) is not type(other.value):
            return False
        return self.value is other.value or (self._by_value and bool(self.value == other.value))


class Skeleton(NamedTuple):
    """A pytree without its arrays: all that a compiled program depends on."""

    treedef: Any
    leaves: tuple[jax.ShapeDtypeStruct | Keyed, ...]

    def fill(self, arrays: Sequence[Any]) -> Any:
        """The pytree again, around `arrays`."""
        rest = iter(arrays)
        return self.treedef.unflatten(x.value if isinstance(x, Keyed) else next(rest) for x in self.leaves)

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the arrays that `fill` takes."""
        return [leaf for leaf in self.leaves if not isinstance(leaf, Keyed)]


def split(tree: Any, dtype: DTypeLike, *, cast: bool = False) -> tuple[list[Any], Skeleton]:
    """Part a pytree into its numeric leaves and the rest.

    Python floats become `dtype`. With `cast`, so do float arrays, and integers become int32.
    """
    leaves, treedef = jax.tree.flatten(tree)
    arrays: list[Any] = []
    skeleton: list[jax.ShapeDtypeStruct | Keyed] = []
    for leaf in leaves:
        numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUM"
        if not (numeric or isinstance(leaf, jax.Array | int | float | complex)):
            skeleton.append(Keyed(leaf))
            continue
        array = leaf
        if not isinstance(leaf, jax.Array):
            array = np.asarray(leaf)
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        if (cast or type(leaf) is float) and jnp.issubdtype(array.dtype, jnp.floating):
            with np.errstate(over="ignore"):
                array = array.astype(dtype)
        elif cast and jnp.issubdtype(array.dtype, jnp.integer):
            array = array.astype(np.int32)
        arrays.append(array)
        skeleton.append(jax.ShapeDtypeStruct(array.shape, array.dtype))
    return arrays, Skeleton(treedef, tuple(skeleton))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced, else NumPy: each eager JAX operation would compile."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)) else np


def transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like, even with no traced argument."""
    here = jex.get_opaque_trace_state()
    with jax.core.eval_context():
        return here != jex.get_opaque_trace_state()


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def zeros(shapes: T) -> T:
    """A pytree of zeros, from one of shapes."""
    return jax.tree.map(lambda leaf: lax.full(leaf.shape, 0, leaf.dtype), shapes)
