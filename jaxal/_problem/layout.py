"""The user's variables, an array or a pytree, as one flat vector and back."""

import dataclasses
import functools
import itertools
import math
import numbers
from collections import OrderedDict
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxal._base.pytree import Keyed, namespace


def _is_number(node: Any) -> bool:
    return isinstance(node, numbers.Number) or getattr(node, "ndim", None) == 0


def _nesting(node: Any) -> tuple[int, ...] | None:
    """The shape of a number, or of lists and tuples of numbers nested evenly; None for anything else."""
    if type(node) not in (list, tuple):
        return () if _is_number(node) else None
    # Among numbers None is SciPy's "no bound". It must not pass for an empty pytree, and lose a variable.
    inner = {_nesting(item) for item in node if item is not None}
    shape = inner.pop() if len(inner) == 1 else None
    return None if shape is None else (len(node), *shape)


def _is_array(node: Any) -> bool:
    return _nesting(node) is not None


def _shape(leaf: Any) -> tuple[int, ...]:
    return _nesting(leaf) or np.shape(leaf)


def _is_floating(leaf: Any) -> bool:
    return hasattr(leaf, "shape") and hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def variables(x: Any) -> Any:
    """An answer's point with None for each leaf that holds no variables, as some of a module's do not."""
    return jax.tree.map(lambda leaf: leaf if _is_floating(leaf) else None, x)


def _is_module(node: Any) -> bool:
    return any(kind.__module__.partition(".")[0] in ("equinox", "flax") for kind in type(node).__mro__)


def _spread(tree: Any, template: Any, missing: Any) -> Any:
    """`tree` with each number repeated over its part of `template`, and `missing` for absent keys."""
    if _is_number(tree):
        return jax.tree.map(lambda _: tree, template)
    if isinstance(tree, dict) and type(template) in (dict, OrderedDict) and tree.keys() <= template.keys():
        keys = tree if missing is None else template
        return type(template)((key, _spread(tree.get(key, missing), template[key], missing)) for key in keys)
    if type(tree) in (list, tuple) and type(template) in (list, tuple) and len(tree) == len(template):
        return type(template)(_spread(*pair, missing) for pair in zip(tree, template, strict=True))
    return tree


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
    """The structure of the variables.

    Attributes:
        shapes, paths: Those of the leaves that hold variables.
        constants: The position and the value of each other leaf.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[Any, ...] = dataclasses.field(compare=False)
    given_names: tuple[str, ...] = ()  # in place of those that the paths make
    constants: tuple[tuple[int, Keyed], ...] = ()

    @classmethod
    def of(cls, lower: Any, upper: Any) -> Self:
        """The structure of the bounds. In either, one number may stand for an array or for the whole tree."""
        if _is_number(lower):
            lower = upper
        leaves, treedef = jax.tree.flatten_with_path(lower, is_leaf=_is_array)
        shapes = [_shape(leaf) for _, leaf in leaves]
        structure: Any
        others, structure = jax.tree.flatten(upper, is_leaf=_is_array)
        if structure == treedef:
            shapes = [shape or _shape(other) for shape, other in zip(shapes, others, strict=True)]
        layout = cls(treedef, tuple(shapes), tuple(path for path, _ in leaves))
        if layout.size == 0:
            raise ValueError("lower and upper hold no variable; give a bound, or x0, for every variable")
        return layout

    @classmethod
    def of_point(cls, x: Any) -> Self:
        """The structure of a point. In an Equinox or a Flax module only floating arrays are variables."""

        def mark(node: Any) -> Any:
            """Each variable's leaf as a shape, and each constant as a key."""
            if not _is_module(node):
                return jax.ShapeDtypeStruct(_shape(node), float)
            return jax.tree.map(lambda leaf: mark(leaf) if _is_floating(leaf) else Keyed(leaf), node)

        marked = jax.tree.map(mark, x, is_leaf=lambda node: _is_module(node) or _is_array(node))
        leaves, treedef = jax.tree.flatten_with_path(marked)
        free = [(path, leaf.shape) for path, leaf in leaves if not isinstance(leaf, Keyed)]
        layout = cls(
            treedef=treedef,
            shapes=tuple(shape for _, shape in free),
            paths=tuple(path for path, _ in free),
            constants=tuple((i, leaf) for i, (_, leaf) in enumerate(leaves) if isinstance(leaf, Keyed)),
        )
        if layout.size == 0:
            raise ValueError("x0 holds no variable; give numbers, or a module with floating arrays")
        return layout

    @property
    def size(self) -> int:
        """The number of variables."""
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """A name for each variable."""
        leaves = zip(self.paths, self.shapes, strict=True)
        return self.given_names or tuple(name for path, shape in leaves for name in label(path, shape, "x"))

    def flatten(
        self, tree: Any, argument: str, dtype: Any, *, broadcast: bool = True, missing: Any = None
    ) -> Any:
        """`tree` as one vector.

        With `broadcast`, one number may stand for any part of the tree, and `missing` for absent keys.
        """
        xp = namespace(tree)
        if broadcast:
            tree = _spread(tree, self.treedef.unflatten([0] * self.treedef.num_leaves), missing)
        try:
            leaves = self.treedef.flatten_up_to(tree)
        except (ValueError, TypeError):
            raise ValueError(
                f"{argument} has the structure {jax.tree.structure(tree, is_leaf=_is_array)}, "
                f"but the variables have {self.treedef}; give it the same keys and nesting as the bounds"
            ) from None
        for position, _ in reversed(self.constants):
            del leaves[position]
        pieces = []
        for leaf, path, shape in zip(leaves, self.paths, self.shapes, strict=True):
            where = argument + jax.tree_util.keystr(path)
            try:
                array = xp.asarray(leaf)
                if array.dtype.kind in "cSU":
                    raise TypeError
                array = array.astype(dtype)
            except (ValueError, TypeError):
                raise ValueError(
                    f"{where} must hold real numbers in the shape {shape}, not {leaf!r}"
                ) from None
            if array.shape != shape and not (broadcast and array.ndim == 0):
                raise ValueError(
                    f"{where} has shape {array.shape}, but the variables have shape {shape}; "
                    "give one value for each variable"
                )
            pieces.append(xp.broadcast_to(array, shape).ravel())
        return xp.concatenate(pieces)

    def first_guess(self, x0: Any, dtype: Any) -> Any:
        """`x0` as one vector, which must be finite."""
        if self.treedef.num_nodes == 1 and self.shapes == ((),) and not _is_number(x0):
            raise ValueError(
                "the bounds are single numbers, so the problem has one variable, which x0 does not match; "
                "for bounds that hold for all of x0, give it to the problem: Problem(..., x0=x0)"
            )
        flat = self.flatten(x0, "x0", dtype, broadcast=False)
        if namespace(flat) is np and not np.isfinite(flat).all():
            name = self.names[np.argmin(np.isfinite(flat))]
            raise ValueError(f"x0 is not finite for {name}; give a point in the box")
        return flat

    def unflatten(self, x: Any) -> Any:
        """The user's structure around `x`, whose last axis holds the variables."""
        return self.assemble(self.split(x))

    def split(self, x: Any) -> list[Any]:
        """The leaves that hold the variables of `x`."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        return [
            x[..., end - math.prod(shape) : end].reshape(x.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]

    def assemble(self, arrays: list[Any]) -> Any:
        """The user's structure around those leaves."""
        leaves = list(arrays)
        for position, constant in self.constants:
            leaves.insert(position, constant.value)
        return self.treedef.unflatten(leaves)
