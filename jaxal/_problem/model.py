"""The user's functions as one function of a flat vector, inspected before anything compiles."""

import dataclasses
import re
from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._base.arrays import full_precision
from jaxal._base.names import accepts
from jaxal._base.pytree import Keyed, Skeleton
from jaxal._problem.layout import Layout, label


class Values(NamedTuple):
    """What the model gives at a point. For many points each field has a leading axis."""

    fun: Array
    ineq: Array
    eq: Array


At = Callable[[Array, list[Any]], Values]
Over = Callable[[Array, list[Any], Array], Values]
Analysis = Literal["sparsity", "smoothing", "linearity"]


@dataclasses.dataclass(frozen=True)
class Named:
    """A vector of constraints with a name for each. A dict of as many scalars would be slow to compile."""

    names: tuple[str, ...]
    values: Any


@dataclasses.dataclass(frozen=True)
class Functions:
    """What a problem computes. Equal for two problems of the same functions, which so share compilations."""

    callables: tuple[Keyed, ...]  # the model alone, or the objective, ineq and eq
    layout: Layout
    maximize: bool
    traceable: bool

    def __call__(self, x: Any, args: Any) -> tuple[Any, Any, Any]:
        """The outputs as the user's code gives them, at a flat point."""

        def call(function: Callable[..., Any]) -> Any:
            # A black box may write into its argument, so each function gets a copy.
            point = self.layout.unflatten(x if self.traceable else x.copy())
            given = (point,) if args is None else (point, args)
            try:
                return function(*given)
            except TypeError as error:
                if cure := _cure(error, function, len(given)):
                    error.add_note(cure)
                raise

        outputs: Any = [None if f.value is None else call(f.value) for f in self.callables]
        if len(outputs) == 1:
            outputs = outputs[0]
        if not isinstance(outputs, tuple | list) or len(outputs) != 3:
            raise TypeError(
                "model must return (objective, ineq, eq); put None for a kind of constraint that it lacks"
            )
        return outputs[0], outputs[1], outputs[2]


def _cure(error: TypeError, function: Callable[..., Any], arguments: int) -> str:
    """What to do about the mistakes whose own messages say nothing of jaxal; empty for the rest."""
    if arguments == 1 and accepts(function, 0, 0) and not accepts(function, 0):
        return "this function takes data, so give solve args=..., or the command --args"
    if arguments == 2 and accepts(function, 0) and not accepts(function, 0, 0):
        return "with args, every function of the problem is called as f(x, args)"
    if re.search("Indexer must have integer|indices must be .*float|must have an integer type", str(error)):
        return "variables are floats, integer ones too; index with jnp.asarray(table)[x[0].astype(int)]"
    return ""


def _constraints(tree: Any, kind: str, dtype: Any, xp: Any) -> tuple[Any, tuple[str, ...]]:
    if isinstance(tree, Named):
        return tree.values, tree.names
    pieces, names = [], []
    for path, leaf in jax.tree.leaves_with_path(in_written_order(tree)):
        array = xp.asarray(leaf)
        names += label(path, array.shape, kind)
        if array.dtype == bool:
            cure = "a - b for a <= b" if kind == "ineq" else "a - b for a == b"
            raise TypeError(f"{kind} returns booleans at {label(path, (), kind)[0]}; return a number: {cure}")
        if array.dtype.kind in "cOSU":
            raise TypeError(
                f"{kind} returns {array.dtype} at {label(path, (), kind)[0]}; return real numbers"
            )
        pieces.append(array.astype(dtype).ravel())
    if len(set(names)) < len(names):
        raise ValueError(
            f"{kind} returns two constraints named {Counter(names).most_common()[0][0]}; rename one"
        )
    return (xp.concatenate(pieces) if pieces else xp.zeros(0, dtype)), tuple(names)


def in_written_order(tree: Any) -> Any:
    """JAX sorts the keys of a plain dict, but `result.ineq` should follow the order that the user wrote."""
    if type(tree) is dict:
        return OrderedDict((key, in_written_order(value)) for key, value in tree.items())
    return [in_written_order(item) for item in tree] if type(tree) in (list, tuple) else tree


def flatten_outputs(
    outputs: tuple[Any, Any, Any], dtype: Any, xp: Any = jnp
) -> tuple[Values, tuple[str, ...], tuple[str, ...]]:
    """Check the user's outputs; return them flat, with the names of the inequalities and the equalities."""
    objective, ineq, eq = outputs
    if objective is None or isinstance(objective, tuple | list | dict | str):
        raise TypeError(
            f"objective must return one real number, not {type(objective).__name__}; "
            "for a function that also returns constraints use Problem.from_model, "
            "and for several objectives call jaxal.pareto"
        )
    fun = xp.asarray(objective)
    if fun.size != 1 or fun.dtype.kind in "bcOSU":
        raise TypeError(
            f"objective must return one real number, not {fun.dtype} of shape {fun.shape}; "
            "reduce it, for example with sum or abs, or for several objectives call jaxal.pareto"
        )
    ineq, ineq_names = _constraints(ineq, "ineq", dtype, xp)
    eq, eq_names = _constraints(eq, "eq", dtype, xp)
    return Values(fun.astype(dtype).reshape(()), ineq, eq), ineq_names, eq_names


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A problem's functions for one precision and one shape of `args`. It is always to be minimised.

    Attributes:
        at: `Values` at one flat point, given the arrays of `args`.
        over: `Values` at rows of points, given those arrays and a mask of the rows that count.
        explicit: Whether it captures an array on a mesh with explicit axes, and so runs only on that mesh.
        diagnose: What the model's library says of a flat point where it fails, given the arrays of `args`.
        distrusted: The analyses of its trace that its values have refuted, and that are therefore not made.
        findings: Results of analyses, which it has from another model. No model that is made of it has them.
    """

    at: At
    over: Over
    size: int
    dtype: np.dtype
    args: Skeleton
    ineq_names: tuple[str, ...]
    eq_names: tuple[str, ...]
    traceable: bool
    explicit: bool = False
    diagnose: Callable[[Any, list[Any]], str] | None = None
    distrusted: tuple[Analysis, ...] = ()
    findings: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

    @property
    def count(self) -> int:
        """The number of constraints."""
        return len(self.ineq_names) + len(self.eq_names)

    @property
    def shapes(self) -> tuple[jax.ShapeDtypeStruct, list[jax.ShapeDtypeStruct]]:
        """Those of the arguments of `at`."""
        return jax.ShapeDtypeStruct((self.size,), self.dtype), self.args.shapes

    def taking(self, more: Sequence[jax.ShapeDtypeStruct], at: At, over: Over | None = None) -> "Model":
        """The model of these functions, which take `more` arrays after those of `args`."""
        shapes = [*self.args.shapes, *more]
        args = Skeleton(jax.tree.structure(shapes), tuple(shapes))
        return dataclasses.replace(self, at=at, over=over or vectorised(at), args=args)


def vectorised(at: At) -> Over:
    """The `over` of a traced model, which evaluates all rows, whether they count or not."""
    return lambda x, arrays, _counted: jax.vmap(at, (0, None))(x, arrays)


def _unbound(*_: Any) -> Values:
    raise TypeError("a black box (traceable=False) can be evaluated by solve, but not traced by JAX")


def inspect(functions: Functions, dtype: np.dtype, args: Skeleton) -> Model:
    """Trace the user's functions once, so that their mistakes are plain Python errors.

    A black box is not called: its model only stands in until a solve has seen its constraints.
    """
    if not functions.traceable:
        return Model(_unbound, _unbound, functions.layout.size, dtype, args, (), (), traceable=False)
    names: list[tuple[str, ...]] = []

    @full_precision
    @jax.jit
    def model(x: Array, arrays: list[Any]) -> Values:
        values, *names[:] = flatten_outputs(functions(x, args.fill(arrays)), dtype)
        return values._replace(fun=-values.fun) if functions.maximize else values

    try:
        jax.eval_shape(model, jax.ShapeDtypeStruct((functions.layout.size,), dtype), args.shapes)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace the problem's functions: they call NumPy or math on x, branch on its value, or "
            "index a list or a NumPy array by it. Write them with jax.numpy and jnp.where, or pass "
            "traceable=False to Problem"
        ) from error
    ineq, eq = names
    return Model(model, vectorised(model), functions.layout.size, dtype, args, ineq, eq, traceable=True)
