"""The user's variables, an array or a pytree, as one flat vector and back."""

import dataclasses
import math
import numbers
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxal._pytree import namespace


def _is_array(node: Any) -> bool:
    """Whether `node` is a number, or a list or tuple of numbers nested evenly, and so means one array."""
    if type(node) in (list, tuple):
        return all(map(_is_array, node)) and len({np.shape(item) for item in _blank(node)}) <= 1
    return isinstance(node, numbers.Number) or getattr(node, "ndim", None) == 0


def _blank(node: Any) -> Any:
    return jax.tree.map(lambda _: 0, node)


def _arrays(tree: Any) -> tuple[list[tuple[Any, Any]], Any]:
    leaves, treedef = jax.tree.flatten_with_path(tree, is_leaf=_is_array)
    return [(path, namespace(leaf).asarray(leaf)) for path, leaf in leaves], treedef


def precision(*trees: Any) -> np.dtype:
    """float32 if every float array in `trees` is at most that, else JAX's default float."""
    leaves = [leaf for leaf in jax.tree.leaves(trees) if not getattr(leaf, "weak_type", False)]
    dtypes = [leaf.dtype for leaf in leaves if hasattr(leaf, "dtype")]
    sizes = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64))


def label(path: Any, shape: tuple[int, ...], root: str) -> list[str]:
    """A name for each element of the leaf at `path`: `x[2]`, `beam.width`, `stress[0, 1]`."""
    name = ""
    for entry in path:
        key = getattr(entry, "key", getattr(entry, "name", None))
        name += jax.tree_util.keystr((entry,)) if key is None else f".{key}"
    name = name[1:] if name.startswith(".") else root + name
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of the variables."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[Any, ...] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, lower: Any, upper: Any) -> Self:
        """The structure of the bounds, one of which may be a single number for all variables."""
        single = _is_array(lower) and np.ndim(_blank(lower)) == 0
        leaves, treedef = _arrays(upper if single else lower)
        layout = cls(treedef, tuple(leaf.shape for _, leaf in leaves), tuple(path for path, _ in leaves))
        if layout.size == 0:
            raise ValueError("lower and upper hold no variable; give one bound of each for every variable")
        return layout

    @property
    def size(self) -> int:
        """The number of variables."""
        return sum(map(math.prod, self.shapes))

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each variable."""
        leaves = zip(self.paths, self.shapes, strict=True)
        return tuple(name for path, shape in leaves for name in label(path, shape, "x"))

    def flatten(self, tree: Any, argument: str, dtype: Any, *, broadcast: bool = True) -> Any:
        """`tree` as one vector. With `broadcast`, one number may stand for a leaf or for the whole tree."""
        xp = namespace(tree)
        if broadcast and _is_array(tree) and np.ndim(_blank(tree)) == 0:
            return xp.full(self.size, tree, dtype)
        try:
            leaves = self.treedef.flatten_up_to(tree)
        except (ValueError, TypeError):
            raise ValueError(
                f"{argument} has the structure {_arrays(tree)[1]}, but the variables have {self.treedef}; "
                "give it the same keys and nesting as the bounds"
            ) from None
        pieces = []
        for leaf, path, shape in zip(leaves, self.paths, self.shapes, strict=True):
            where = argument + jax.tree_util.keystr(path)
            try:
                array = xp.asarray(leaf)
                if array.dtype.kind in "cSU":
                    raise TypeError
                array = array.astype(dtype)
            except (ValueError, TypeError):
                raise ValueError(f"{where} must hold real numbers in the shape {shape}, not {leaf!r}") from None
            if array.shape != shape and not (broadcast and array.ndim == 0):
                raise ValueError(
                    f"{where} has shape {array.shape}, but the variables have shape {shape}; "
                    "give one value for each variable"
                )
            pieces.append(xp.broadcast_to(array, shape).ravel())
        return xp.concatenate(pieces)

    def unflatten(self, x: Any) -> Any:
        """The user's structure around `x`, whose last axis holds the variables."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        return self.treedef.unflatten(
            x[..., end - math.prod(shape) : end].reshape(x.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        )
