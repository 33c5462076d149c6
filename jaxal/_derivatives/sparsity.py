"""Which entries of a function's Jacobian can be other than zero, read from its trace.

The trace is that of the directional derivative, so only linear operations meet the direction, and custom
derivative rules have been applied. Each element of each array gets the set of variables whose direction
reaches it (Griewank and Walther, 2008, chapter 7). The pattern holds at every point and for all `args`.
Zeros of captured constants count, so a matrix that is stored densely may still be sparse.

Every rule errs towards too many entries: an operation without one joins all its inputs in all its outputs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxal._base.jaxprs import interpret
from jaxal._problem import analysis

# A set with more variables stands for all of them. That bounds the cost of a union, and such a row is
# cheaper to take by a reverse pass of its own than by as many forward ones.
MOST_IN_ROW = 100
# The analysis gives up after so many elements, at up to a microsecond each, and an equation counts as 50.
_BUDGET, _BUDGET_PER_VARIABLE, _PER_EQUATION = 2_000_000, 1000, 50

_NONE: frozenset[int] = frozenset()
_ALL = frozenset((-1,))

_ELEMENTWISE = frozenset(
    ("add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type", "copy", "copy_p")
) | {"real", "imag", "complex", "conj", "reduce_precision"}


class Pattern(NamedTuple):
    """The entries of the sparse rows, in order, and the rows that are dense."""

    rows: np.ndarray
    columns: np.ndarray
    dense: np.ndarray


class _Sets(NamedTuple):
    """An array that the direction reaches. Any other is a NumPy array if it is known, and else None."""

    of: np.ndarray


class _TooCostly(Exception):
    pass


def pattern(function: Callable[[Any, Any], Any], x: jax.ShapeDtypeStruct, data: Any) -> Pattern | None:
    """The pattern in x of the vector `function(x, data)`, from shapes; None if it is too costly to find."""

    def derivative(direction: Any, x: Any, data: Any) -> Any:
        return jax.jvp(lambda x: function(x, data), (x,), (direction,))[1]

    closed = jax.make_jaxpr(derivative)(x, x, data)
    direction = _filled((x.size,), _NONE)
    direction[:] = [frozenset((index,)) for index in range(x.size)]
    operands = [_Sets(direction), *[None] * (len(closed.jaxpr.invars) - 1)]
    try:
        with jax.core.eval_context():
            (result,) = _Propagation(_BUDGET + _BUDGET_PER_VARIABLE * x.size).call(closed, operands)
    except _TooCostly:
        return None
    sets = _sets(result, closed.out_avals[0].shape)
    entries = [(row, column) for row, each in enumerate(sets) if each is not _ALL for column in sorted(each)]
    rows, columns = np.array(entries, np.int32).reshape(-1, 2).T
    return Pattern(rows=rows, columns=columns, dense=np.flatnonzero([each is _ALL for each in sets]))


def _union_of_two(a: frozenset[int], b: frozenset[int]) -> frozenset[int]:
    if a is b or a is _ALL or not b:
        return a
    if b is _ALL or not a:
        return b
    return both if len(both := a | b) <= MOST_IN_ROW else _ALL


_union: Any = np.frompyfunc(_union_of_two, 2, 1, identity=_NONE)


def _filled(shape: tuple[int, ...], value: Any) -> np.ndarray:
    return np.full(shape, value, object)


def _sets(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(value.of, shape) if isinstance(value, _Sets) else _filled(shape, _NONE)


def _joined(values: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """What may be any of these values."""
    reached = [_sets(value, shape) for value in values if isinstance(value, _Sets)]
    return _Sets(np.asarray(functools.reduce(_union, reached), object)) if reached else None


def _constant(value: Any) -> np.ndarray | None:
    numeric = isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype)
    return np.asarray(value) if numeric and not isinstance(value, jax.core.Tracer) else None


class _Propagation:
    """The sets of a jaxpr's results from those of its operands, within a budget."""

    def __init__(self, budget: int) -> None:
        self._budget = budget

    def call(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        apply = functools.partial(self._apply, closed.jaxpr)
        return interpret(closed.jaxpr, [*map(_constant, closed.consts), *operands], apply, np.asarray)

    def _spend(self, elements: int) -> None:
        self._budget -= elements
        if self._budget < 0:
            raise _TooCostly

    def _apply(self, jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
        name, parameters = equation.primitive.name, equation.params
        shapes = [getattr(result.aval, "shape", ()) for result in equation.outvars]
        if (closed := analysis.body(equation)) is not None:
            return self.call(closed, operands)
        if not any(isinstance(operand, _Sets) for operand in operands):
            return self._fold(jaxpr, equation, operands)
        self._spend(_PER_EQUATION + sum(map(math.prod, shapes)))
        if name in _ELEMENTWISE:
            return [_elementwise(name, operands, shapes[0])]
        if name == "cond":
            results = zip(
                *(self.call(branch, operands[1:]) for branch in parameters["branches"]), strict=True
            )
            return list(map(_joined, results, shapes))
        if name == "scan":
            return self._scan(equation, operands)
        if name == "custom_linear_solve" and (solved := self._linear_solve(equation, operands)) is not None:
            return solved
        sets = [
            _sets(a, getattr(v.aval, "shape", ())) for a, v in zip(operands, equation.invars, strict=True)
        ]
        if name == "dot_general":
            return [_Sets(self._product(equation, operands, sets))]
        if name in _REARRANGEMENTS:
            moved = _REARRANGEMENTS[name](sets, parameters)
            moved = moved if isinstance(moved, list) else [moved]
            return [_Sets(np.asarray(a, object).reshape(s)) for a, s in zip(moved, shapes, strict=True)]
        if name in _INDEXINGS and all(isinstance(a, np.ndarray) for a in operands[_INDEXINGS[name]]):
            return [_Sets(_indexed(equation, operands, sets))]
        everything = _union.reduce(np.concatenate([array.ravel() for array in sets]))
        return [_Sets(_filled(shape, everything)) for shape in shapes]

    def _fold(self, jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
        """The results of an equation that the direction does not reach: known, if it is cheap to tell."""
        name = equation.primitive.name
        if any(a is None for a in operands) or equation.effects or name in ("while", "scan", "pure_callback"):
            return [None] * len(equation.outvars)
        self._spend(_PER_EQUATION)
        if name == "broadcast_in_dim":  # the usual case, for which JAX would compile a program
            return [_broadcast(operands, equation.params)]
        return list(map(_constant, analysis.evaluate_alone(jaxpr, equation, operands)))

    def _scan(self, equation: Any, operands: list[Any]) -> list[Any]:
        parameters, (constants, carried) = equation.params, analysis.scan_counts(equation)
        carry, stacked = operands[constants : constants + carried], operands[constants + carried :]
        outputs = [_filled(result.aval.shape, _NONE) for result in equation.outvars[carried:]]
        for turn in range(parameters["length"])[:: -1 if parameters["reverse"] else 1]:
            rows = [
                _Sets(a.of[turn, ...]) if isinstance(a, _Sets) else None if a is None else a[turn, ...]
                for a in stacked
            ]
            results = self.call(parameters["jaxpr"], [*operands[:constants], *carry, *rows])
            carry = results[:carried]
            for output, result in zip(outputs, results[carried:], strict=True):
                output[turn, ...] = _sets(result, output.shape[1:])
        floats = (jax.dtypes.issubdtype(v.aval.dtype, np.inexact) for v in equation.outvars[carried:])
        return [
            *carry,
            *(_Sets(a) if is_float else None for a, is_float in zip(outputs, floats, strict=True)),
        ]

    def _linear_solve(self, equation: Any, operands: list[Any]) -> list[Any] | None:
        """A⁻¹ is a polynomial in A, so it reaches what repeated products with A reach."""
        lengths, multiply = equation.params["const_lengths"], equation.params["jaxprs"].matvec
        constants, solution = operands[: sum(lengths)], operands[sum(lengths) :]
        if any(isinstance(a, _Sets) for a in constants) or len(solution) != len(equation.outvars):
            return None
        shapes = [result.aval.shape for result in equation.outvars]
        while True:
            product = self.call(multiply, [*constants[: lengths.matvec], *solution])
            wider = [_joined(pair, s) for *pair, s in zip(solution, product, shapes, strict=True)]
            if all(
                np.all(_sets(a, s) == _sets(b, s)) for a, b, s in zip(solution, wider, shapes, strict=True)
            ):
                return wider
            solution = wider

    def _product(self, equation: Any, operands: list[Any], sets: list[np.ndarray]) -> np.ndarray:
        """A contraction, in which the direction reaches one factor."""
        contracted, batch = equation.params["dimension_numbers"]

        def as_matrices(array: np.ndarray, side: int) -> np.ndarray:
            free = [axis for axis in range(array.ndim) if axis not in (*batch[side], *contracted[side])]
            groups = batch[side], free, contracted[side]
            sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
            return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

        side = int(isinstance(operands[1], _Sets))
        reached, other = as_matrices(sets[side], side), operands[1 - side]
        product = _filled((*reached.shape[:2], as_matrices(sets[1 - side], 1 - side).shape[1]), _NONE)
        if isinstance(other, np.ndarray) and not other.all():
            layer, row, inner = np.nonzero(as_matrices(other, 1 - side))
            self._spend(layer.size * reached.shape[1])
            _union.at(product, (layer, slice(None), row), reached[layer, :, inner])
        else:
            product[:] = _union.reduce(reached, axis=2)[..., None]
        return (product.swapaxes(1, 2) if side else product).reshape(equation.outvars[0].aval.shape)


def _elementwise(name: str, operands: list[Any], shape: tuple[int, ...]) -> _Sets:
    if name == "select_n" and isinstance(operands[0], np.ndarray):
        choices = np.stack([_sets(operand, shape) for operand in operands[1:]])
        return _Sets(
            np.take_along_axis(choices, np.broadcast_to(operands[0], shape)[None].astype(int), 0)[0, ...]
        )
    joined = _joined(operands, shape)
    if name == "mul" and (factors := [a for a in operands if isinstance(a, np.ndarray)]):
        return _Sets(np.where(factors[0] != 0, joined.of, _filled((), _NONE)))
    return joined


def _broadcast(arrays: list[np.ndarray], parameters: Any) -> np.ndarray:
    shape, sizes = (
        parameters["shape"],
        dict(zip(parameters["broadcast_dimensions"], arrays[0].shape, strict=True)),
    )
    return np.broadcast_to(arrays[0].reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(arrays: list[np.ndarray], parameters: Any) -> np.ndarray:
    starts, strides = parameters["start_indices"], parameters["strides"]
    return arrays[0][tuple(map(slice, starts, parameters["limit_indices"], strides or [1] * len(starts)))]


def _pad(arrays: list[np.ndarray], parameters: Any) -> np.ndarray:
    padded = arrays[0]
    for axis, (low, high, between) in enumerate(parameters["padding_config"]):
        rows, size = np.moveaxis(padded, axis, 0), padded.shape[axis]
        length = low + size + max(size - 1, 0) * between + high
        places = low + np.arange(size) * (between + 1)
        inside = (places >= 0) & (places < length)
        padded = _filled((length, *rows.shape[1:]), arrays[1])
        padded[places[inside]] = rows[inside]
        padded = np.moveaxis(padded, 0, axis)
    return padded


def _cumulative_sum(arrays: list[np.ndarray], parameters: Any) -> np.ndarray:
    axis, flipped = parameters["axis"], parameters["axis"] if parameters["reverse"] else ()
    return np.flip(_union.accumulate(np.flip(arrays[0], flipped), axis), flipped)


# Each gives the sets of its results in row-major order, from the operands' sets and the parameters.
_REARRANGEMENTS: dict[str, Callable[[list[np.ndarray], Any], Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda a, p: np.concatenate(a, p["dimension"]),
    "cumsum": _cumulative_sum,
    "pad": _pad,
    "reduce_sum": lambda a, p: _union.reduce(a[0], axis=tuple(p["axes"])),
    "reshape": lambda a, p: a[0] if p["dimensions"] is None else a[0].transpose(p["dimensions"]),
    "rev": lambda a, p: np.flip(a[0], p["dimensions"]),
    "slice": _slice,
    "split": lambda a, p: np.split(a[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda a, p: a[0],
    "stack": lambda a, p: np.stack(a, p["axis"]),
    "tile": lambda a, p: np.tile(a[0], p["reps"]),
    "transpose": lambda a, p: a[0].transpose(p["permutation"]),
    "unstack": lambda a, p: list(np.moveaxis(a[0], p["axis"], 0)),
}

# The operands of each that are indices.
_INDEXINGS = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), slice(1, 2)),
}


def _indexed(equation: Any, operands: list[Any], sets: list[np.ndarray]) -> np.ndarray:
    """An indexing at known places. JAX tells where each element goes, by moving its number. 0 is none."""
    name, parameters = equation.primitive.name, equation.params
    count = _INDEXINGS[name].start
    flat = np.concatenate([_filled((1,), _NONE), *(array.ravel() for array in sets[:count])])
    ends = np.cumsum([1, *(array.size for array in sets[:count])])
    numbers = [np.arange(*ends[i : i + 2], dtype=np.int32).reshape(sets[i].shape) for i in range(count)]
    if not name.startswith("scatter"):
        parameters = parameters | {"fill_value": 0} if name == "gather" else parameters
        moved = np.asarray(equation.primitive.bind(*numbers, *operands[count:], **parameters))
        return flat[moved.ravel()].reshape(moved.shape)
    # The transpose of a scatter is the gather of each update's place.
    zeros, updates = (np.zeros(sets[i].shape, np.float32) for i in (0, 2))
    if zeros.size >= 2 ** np.finfo(np.float32).nmant:
        raise _TooCostly

    def scatter(updates: Any) -> Any:
        return lax.scatter_add(
            zeros, operands[1], updates, parameters["dimension_numbers"], mode=parameters["mode"]
        )

    (places,) = jax.linear_transpose(scatter, updates)(numbers[0].astype(np.float32))
    _union.at(flat, np.asarray(places, np.int64).ravel(), sets[2].ravel())
    return flat[1:].reshape(zeros.shape)
