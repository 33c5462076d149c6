"""Pytrees parted into their arrays and the rest, and operations on whole ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

T = TypeVar("T")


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


def concrete(tree: T) -> T:
    """The same with NumPy's arrays wherever the values are known, as under `grad` called from Python."""

    def of_leaf(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        if value is None or isinstance(leaf, np.ndarray | np.generic):
            return leaf
        dtype = jax.typeof(leaf).dtype  # JAX may hold a Python number as it is
        return np.asarray(value, dtype) if isinstance(dtype, np.dtype) else value

    return jax.tree.map(of_leaf, tree)


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`where` over two pytrees of one structure. NumPy's arrays stay on the host."""
    is_scalar = isinstance(condition, jax.Array) and condition.shape == () and condition.dtype == bool

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return a
        if not any(isinstance(each, jax.Array) for each in (condition, a, b)):
            return np.where(condition, a, b)
        # One operation in place of a call of several: the first solve of g07 takes 5 to 10% less time.
        is_alike = isinstance(a, jax.Array) and isinstance(b, jax.Array) and jax.typeof(a) == jax.typeof(b)
        return (lax.select if is_scalar and is_alike else jnp.where)(condition, a, b)

    return jax.tree.map(pick, chosen, otherwise)


def write_rows(target: Any, rows: Any, source: Any) -> None:
    """Assign to these `rows` of each NumPy array in a pytree, in place."""
    for into, values in zip(jax.tree.leaves(target), jax.tree.leaves(source), strict=True):
        into[rows] = values


def zeros(shapes: T) -> T:
    """A pytree of zeros, from one of shapes."""
    return jax.tree.map(lambda leaf: lax.full(leaf.shape, 0, leaf.dtype), shapes)
