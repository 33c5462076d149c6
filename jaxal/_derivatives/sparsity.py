"""Which entries of a function's Jacobian can be other than zero, read from its trace.

The trace is that of the directional derivative, so only linear operations meet the direction, and custom
derivative rules have been applied. Each element of each array gets the set of variables whose direction
reaches it (Griewank and Walther, 2008, chapter 7). The pattern holds at every point and for all `args`.
Zeros of captured constants count, so a matrix that is stored densely may still be sparse.

Every rule errs towards too many entries: an operation without one joins all its inputs in all its outputs.

Derivatives say nothing of a jump, nor of a kink. `hidden_curvature` finds those by the same rules, on the
trace of the function itself.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxal._problem.kinks import hides_curvature
from jaxal._problem.walk import Scan, Walk, can_follow, evaluate_alone, with_own_rule

# A set with more variables stands for all of them. That bounds the cost of a union, and such a row is
# cheaper to take by a reverse pass of its own than by as many forward ones.
MOST_IN_ROW = 100
# The analysis gives up after so many elements, at up to a microsecond each, and an equation counts as 50.
_BUDGET, _BUDGET_PER_VARIABLE, _PER_EQUATION = 2_000_000, 1000, 50

_NONE: frozenset[int] = frozenset()
_ALL = frozenset((-1,))

_ELEMENTWISE_NAMES = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite
    le log log1p logistic lt max min mul ne neg not or pow real reduce_precision rem round rsqrt select_n
    sign sin sinh sqrt square stop_gradient sub tan tanh xor
"""
_ELEMENTWISE = frozenset(_ELEMENTWISE_NAMES.split())


class Pattern(NamedTuple):
    """The entries of the sparse rows, in order, and the rows that are dense."""

    rows: np.ndarray
    columns: np.ndarray
    dense: np.ndarray

    def mask(self, shape: tuple[int, int]) -> np.ndarray:
        """The same, as a matrix."""
        mask = np.zeros(shape, bool)
        mask[self.rows, self.columns] = mask[self.dense] = True
        return mask


NO_ENTRIES = Pattern(*np.zeros((3, 0), int))


class _Sets(NamedTuple):
    """An array that the direction reaches. Any other is a NumPy array if it is known, and else None."""

    of: np.ndarray


class _TooCostly(Exception):
    pass


def pattern(function: Callable[[Any, Any], Any], x: jax.ShapeDtypeStruct, data: Any) -> Pattern | None:
    """The pattern in x of the vector `function(x, data)`, from shapes; None if it is too costly to find."""

    def derivative(direction: Any, x: Any, data: Any) -> Any:
        return jax.jvp(lambda x: function(x, data), (x,), (direction,))[1]

    return _Propagation(x.size).pattern(jax.make_jaxpr(derivative)(x, x, data), _unit_sets(x.size))


def hidden_curvature(
    function: Callable[[Any, Any], Any], x: jax.ShapeDtypeStruct, data: Any
) -> Pattern | None:
    """The same for the variables that reach each row through a kink, a jump or a stopped gradient."""
    closed = jax.make_jaxpr(function)(x, data)
    if not any(map(hides_curvature, closed.jaxpr.eqns)):
        return NO_ENTRIES
    # The first pass notes the variables that reach each such equation, and the second follows them on.
    notes: dict[Any, Any] = {}
    if _Hidden(x.size, notes).pattern(closed, _unit_sets(x.size)) is None:
        return None
    return _Hidden(x.size, notes).pattern(closed, _filled((x.size,), _NONE))


def _unit_sets(size: int) -> np.ndarray:
    return np.fromiter((frozenset((index,)) for index in range(size)), object)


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


class _Propagation(Walk[Any]):
    """The sets of a jaxpr's results from those of its operands, within a budget."""

    def __init__(self, variables: int) -> None:
        self._budget = _BUDGET + _BUDGET_PER_VARIABLE * variables

    def pattern(self, closed: Any, first: np.ndarray) -> Pattern | None:
        """That of a jaxpr's one result, if its first argument has these sets."""
        if not can_follow(closed):
            return None
        try:
            with jax.core.eval_context():
                (result,) = self.call(closed, [_Sets(first), *[None] * (len(closed.in_avals) - 1)])
        except _TooCostly:
            return None
        sets = _sets(result, closed.out_avals[0].shape)
        entries = [
            (row, column) for row, each in enumerate(sets) if each is not _ALL for column in sorted(each)
        ]
        rows, columns = np.array(entries, np.int32).reshape(-1, 2).T
        return Pattern(rows=rows, columns=columns, dense=np.flatnonzero([each is _ALL for each in sets]))

    def _spend(self, elements: int) -> None:
        self._budget -= elements
        if self._budget < 0:
            raise _TooCostly

    def constant(self, value: Any) -> np.ndarray | None:
        numeric = isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype)
        return np.asarray(value) if numeric and not isinstance(value, jax.core.Tracer) else None

    def concerns(self, equation: Any, operands: list[Any]) -> bool:
        return any(isinstance(operand, _Sets) for operand in operands) or self.body(equation) is not None

    def skip(self, equation: Any, operands: list[Any]) -> list[Any]:
        """The results of an equation that the direction does not reach: known, if it is cheap to tell."""
        name, is_unknown = equation.primitive.name, any(operand is None for operand in operands)
        if is_unknown or equation.effects or name in ("while", "scan", "pure_callback"):
            return [None] * len(equation.outvars)
        self._spend(_PER_EQUATION)
        if name == "broadcast_in_dim":  # the usual case, for which JAX would compile a program
            return [_broadcast(operands, equation.params)]
        return list(map(self.constant, evaluate_alone(equation, operands)))

    def _charged(self, equation: Any) -> list[tuple[int, ...]]:
        """The shapes of the results, which are paid for."""
        shapes = [getattr(result.aval, "shape", ()) for result in equation.outvars]
        self._spend(_PER_EQUATION + sum(map(math.prod, shapes)))
        return shapes

    def cond(self, equation: Any, index: Any, operands: list[Any]) -> list[Any]:
        results = zip(*(self.call(branch, operands) for branch in equation.params["branches"]), strict=True)
        return [
            _joined([index, *r], shape) for r, shape in zip(results, self._charged(equation), strict=True)
        ]

    def scan(self, equation: Any, scan: Scan[Any]) -> list[Any]:
        carry, shapes = scan.carry, self._charged(equation)[len(scan.carry) :]
        outputs: list[_Sets | None] = [None] * len(shapes)
        for turn in range(scan.length)[:: -1 if scan.reverse else 1]:
            row = [
                _Sets(a.of[turn, ...]) if isinstance(a, _Sets) else None if a is None else a[turn, ...]
                for a in scan.rows
            ]
            carry, results = self.turn(scan, carry, row)
            for index, result in enumerate(results):
                if isinstance(result, _Sets):
                    output = outputs[index] = outputs[index] or _Sets(_filled(shapes[index], _NONE))
                    output.of[turn, ...] = result.of
        return [*carry, *outputs]

    def apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, parameters, shapes = equation.primitive.name, equation.params, self._charged(equation)
        if name in _ELEMENTWISE:
            return [_elementwise(name, operands, shapes[0])]
        if name == "custom_linear_solve":  # it runs its `solve`, which need not invert its `matvec`
            lengths = parameters["const_lengths"]
            constants = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.call(parameters["jaxprs"].solve, [*constants, *operands[sum(lengths) :]])
        sets = [
            _sets(a, getattr(v.aval, "shape", ())) for a, v in zip(operands, equation.invars, strict=True)
        ]
        if name == "dot_general":
            sides = [side for side in (0, 1) if isinstance(operands[side], _Sets)]
            return [_joined([self._product(equation, operands, sets, side) for side in sides], shapes[0])]
        if name == "triangular_solve" and not isinstance(operands[0], _Sets) and sets[0].ndim == sets[1].ndim:
            return [self._substitution(parameters, operands[0], sets[1])]
        if name in _REARRANGEMENTS:
            moved = _REARRANGEMENTS[name](sets, parameters)
            moved = moved if isinstance(moved, list) else [moved]
            return [_Sets(np.asarray(a, object).reshape(s)) for a, s in zip(moved, shapes, strict=True)]
        if name == "gather" and operands[1] is None:  # any index is as good as 0 once its axes are joined
            axes = tuple(parameters["dimension_numbers"].start_index_map)
            sets[0] = np.broadcast_to(_union.reduce(sets[0], axes, keepdims=True), sets[0].shape)
            operands = [operands[0], np.zeros(sets[1].shape, np.int32)]
        if name in _INDEXINGS and all(isinstance(a, np.ndarray) for a in operands[_INDEXINGS[name]]):
            return [_Sets(_indexed(equation, operands, sets))]
        everything = _union.reduce(np.concatenate([array.ravel() for array in sets]))
        return [_Sets(_filled(shape, everything)) for shape in shapes]

    def _substitution(self, parameters: Any, matrices: np.ndarray | None, right: np.ndarray) -> _Sets:
        """A triangular solve, posed as L y = b. Each unknown gets the sets of those that its row reads."""
        is_left = parameters["left_side"]
        is_transposed = parameters["transpose_a"] == is_left
        order = slice(None, None, 1 if parameters["lower"] != is_transposed else -1)
        result = right.copy()
        solved = (result if is_left else result.swapaxes(-1, -2))[..., order, :]
        if matrices is None:
            solved[...] = _union.accumulate(solved, -2)
            return _Sets(result)
        reads = np.tril(
            (matrices.swapaxes(-1, -2) if is_transposed else matrices)[..., order, order] != 0, -1
        )
        self._spend(reads.sum() * solved.shape[-1])
        for *layer, row in np.argwhere(reads.any(-1)):
            own = solved[(*layer,)]
            own[row] = _union(own[row], _union.reduce(own[reads[(*layer, row)]], 0))
        return _Sets(result)

    def _product(self, equation: Any, operands: list[Any], sets: list[np.ndarray], side: int) -> _Sets:
        """What a contraction gets from its factor on this `side`."""
        contracted, batch = equation.params["dimension_numbers"]

        def as_matrices(array: np.ndarray, side: int) -> np.ndarray:
            free = [axis for axis in range(array.ndim) if axis not in (*batch[side], *contracted[side])]
            groups = batch[side], free, contracted[side]
            sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
            return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

        reached, other = as_matrices(sets[side], side), operands[1 - side]
        product = _filled((*reached.shape[:2], as_matrices(sets[1 - side], 1 - side).shape[1]), _NONE)
        if isinstance(other, np.ndarray) and not other.all():
            layer, row, inner = np.nonzero(as_matrices(other, 1 - side))
            self._spend(layer.size * reached.shape[1])
            _union.at(product, (layer, slice(None), row), reached[layer, :, inner])
        else:
            product[:] = _union.reduce(reached, axis=2)[..., None]
        return _Sets((product.swapaxes(1, 2) if side else product).reshape(equation.outvars[0].aval.shape))


class _Hidden(_Propagation):
    """On a function's own trace, gives each result that hides curvature the sets of the first such pass."""

    def __init__(self, variables: int, notes: dict[int, list[Any]]) -> None:
        super().__init__(variables)
        self._notes, self._met = notes, itertools.count()

    def body(self, equation: Any) -> Any:
        return with_own_rule(equation) or super().body(equation)

    def apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        results = super().apply(equation, operands)
        is_noted = equation.primitive.name != "custom_linear_solve" and hides_curvature(equation)
        return self._notes.setdefault(next(self._met), results) if is_noted else results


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
    shape, axes = parameters["shape"], parameters["broadcast_dimensions"]
    new = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(arrays[0].transpose(np.argsort(axes)), new), shape)


def _slice(arrays: list[np.ndarray], parameters: Any) -> np.ndarray:
    starts, strides = parameters["start_indices"], parameters["strides"]
    return arrays[0][tuple(map(slice, starts, parameters["limit_indices"], strides or [1] * len(starts)))]


def _pad(arrays: list[np.ndarray], parameters: Any) -> np.ndarray:
    padded = arrays[0]
    for axis, (low, high, between) in enumerate(parameters["padding_config"]):
        rows, size = np.moveaxis(padded, axis, 0), padded.shape[axis]
        length = low + size + max(size - 1, 0) * between + high
        targets = low + np.arange(size) * (between + 1)
        inside = (targets >= 0) & (targets < length)
        padded = _filled((length, *rows.shape[1:]), arrays[1])
        padded[targets[inside]] = rows[inside]
        padded = np.moveaxis(padded, 0, axis)
    return padded


def _cumulative_sum(arrays: list[np.ndarray], parameters: Any) -> np.ndarray:
    axis, flipped = parameters["axis"], parameters["axis"] if parameters["reverse"] else ()
    return np.flip(_union.accumulate(np.flip(arrays[0], flipped), axis), flipped)


_REDUCTIONS = (*(f"reduce_{kind}" for kind in ("sum", "prod", "max", "min", "and", "or")), "argmax", "argmin")
# Each gives the sets of its results in row-major order, from the operands' sets and the parameters.
_REARRANGEMENTS: dict[str, Callable[[list[np.ndarray], Any], Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda a, p: np.concatenate(a, p["dimension"]),
    "cumsum": _cumulative_sum,
    "pad": _pad,
    **dict.fromkeys(_REDUCTIONS, lambda a, p: _union.reduce(a[0], axis=tuple(p["axes"]))),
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
    """An indexing at known positions. JAX tells where each element goes, by moving its number. 0 is none."""
    name, parameters = equation.primitive.name, equation.params
    count = _INDEXINGS[name].start
    flat = np.concatenate([_filled((1,), _NONE), *(array.ravel() for array in sets[:count])])
    ends = np.cumsum([1, *(array.size for array in sets[:count])])
    numbers = [np.arange(*ends[i : i + 2], dtype=np.int32).reshape(sets[i].shape) for i in range(count)]
    if not name.startswith("scatter"):
        parameters = parameters | {"fill_value": 0} if name == "gather" else parameters
        moved = np.asarray(equation.primitive.bind(*numbers, *operands[count:], **parameters))
        return flat[moved.ravel()].reshape(moved.shape)
    # The transpose of a scatter is the gather of each update's target.
    zeros, updates = (np.zeros(sets[i].shape, np.float32) for i in (0, 2))
    if zeros.size >= 2 ** np.finfo(np.float32).nmant:
        raise _TooCostly

    def scatter(updates: Any) -> Any:
        return lax.scatter_add(
            zeros, operands[1], updates, parameters["dimension_numbers"], mode=parameters["mode"]
        )

    (targets,) = jax.linear_transpose(scatter, updates)(numbers[0].astype(np.float32))
    _union.at(flat, np.asarray(targets, np.int64).ravel(), sets[2].ravel())
    return flat[1:].reshape(zeros.shape)
