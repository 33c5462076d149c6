"""The floating numbers in a trace, turned into its inputs, so that one program serves all their values.

They are its literals and captured arrays, at any depth of calls, loops and branches. What cannot be reached
stays in the trace, as integers do, so two lifted traces that read alike are the same function.

XLA would have folded the work that depends on those numbers alone. That is parted off, to be done once.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxal._base.jaxprs import CALLS, FOLDED, unfolded
from jaxal._problem.analysis import elements, scan_counts
from jaxal._problem.walk import with_own_rule, within

_FEW = 16  # numbers: so small an array shares a vector with the literals, and work on it is not parted off
_ARITHMETIC = ("add", "sub", "mul")  # elsewhere a 0 mostly fills or bounds an array, which XLA makes use of
_VIEWS = ("broadcast_in_dim", "reshape", "slice", "squeeze")  # they cost nothing where they are read
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_linear_solve", "checkpoint", "remat2", *FOLDED)


class Lifted(NamedTuple):
    """A trace as `call(*prepare(*numbers), *operands)`, for two closed jaxprs."""

    numbers: list[np.ndarray]
    prepare: Any
    call: Any


def lifted(closed: Any, *, is_final: bool) -> Lifted:
    """A closed jaxpr without effects, lifted.

    One that `is_final` will only be evaluated and batched. So its functions with derivative rules of their
    own are looked into, and lose those rules.
    """
    table = _Table(closed, is_final=is_final)
    numbers = [*map(np.concatenate, table.small.values()), *table.large]
    whole = jax.make_jaxpr(lambda numbers, given: _Reader(table, numbers).call(closed, *given))
    return Lifted(numbers, *_parted(whole(numbers, closed.in_avals), len(numbers)))


def has_own_rule(equation: Any) -> bool:
    """Whether an equation holds a function that says more of its derivatives than its trace does."""
    return equation.primitive.name in _WITH_RULES


def _values_of(equation: Any) -> Any:
    """The closed jaxpr of such an equation's values."""
    name, parameters = equation.primitive.name, equation.params
    if name in ("checkpoint", "remat2"):
        return jex.ClosedJaxpr(parameters["jaxpr"], ())
    if name != "custom_linear_solve":
        return with_own_rule(equation) or unfolded(equation)
    counts, solve = parameters["const_lengths"], jex.jaxpr_as_fun(parameters["jaxprs"].solve)
    first = counts.matvec + counts.vecmat
    return jax.make_jaxpr(lambda *given: solve(*given[first:][: counts.solve], *given[sum(counts) :]))(
        *(operand.aval for operand in equation.invars)
    )


class _Slot(NamedTuple):
    """Where a number or an array lies: in the vector of its dtype, or else among the large arrays."""

    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


class _Table:
    """The numbers of a trace.

    Attributes:
        slots: By the id of a literal or of a constant's variable, and whether the slot has its reciprocal.
        inside: By the id of an equation that holds numbers, its closed jaxprs.
        calls: By the id of such a jaxpr, the number of equations that hold it.
    """

    def __init__(self, closed: Any, *, is_final: bool) -> None:
        self.small: dict[np.dtype, list[np.ndarray]] = {}
        self.large: list[np.ndarray] = []
        self.slots: dict[tuple[int, bool], _Slot] = {}
        self.inside: dict[int, Sequence[Any]] = {}
        self.calls: Counter[int] = Counter()
        self._is_final, self._ends = is_final, Counter[np.dtype]()
        self._holds: dict[Any, bool] = {}
        self._search(closed)

    def _search(self, closed: Any) -> bool:
        """Note the numbers of a closed jaxpr, and say whether it has any."""
        self.calls[id(closed)] += 1
        if closed in self._holds:
            return self._holds[closed]
        jaxpr, holds = closed.jaxpr, False
        constants, exponents = dict(zip(jaxpr.constvars, closed.consts, strict=True)), _exponents(jaxpr)
        reads = [(atom, "", False) for atom in jaxpr.outvars]
        for equation in jaxpr.eqns:
            name, inner = equation.primitive.name, self._jaxprs(equation)
            reads += [(atom, name, _divides(equation, i)) for i, atom in enumerate(equation.invars)]
            if sum(map(self._search, inner)):
                self.inside[id(equation)], holds = inner, True
        for atom, reader, divides in reads:
            value = atom.val if isinstance(atom, jex.Literal) else constants.get(atom)
            if value is not None and _is_data(value, atom.aval, reader, is_exponent=id(atom) in exponents):
                holds = True
                if (id(atom), divides) not in self.slots:
                    self.slots[id(atom), divides] = self._add(np.array(value, atom.aval.dtype), divides)
        self._holds[closed] = holds
        return holds

    def _jaxprs(self, equation: Any) -> Sequence[Any]:
        name, parameters = equation.primitive.name, equation.params
        if name in (*CALLS, "scan"):
            return [parameters.get("jaxpr", parameters.get("call_jaxpr"))]
        if name == "cond" and parameters.get("branches_platforms") is None:
            return parameters["branches"]
        if name == "while":
            return parameters["cond_jaxpr"], parameters["body_jaxpr"]
        return [_values_of(equation)] if self._is_final and has_own_rule(equation) else []

    def _add(self, array: np.ndarray, divides: bool) -> _Slot:
        if divides:  # as XLA does with a constant
            with np.errstate(all="ignore"):
                array = np.asarray(1 / array, array.dtype)
        if array.size > _FEW:
            self.large.append(array)
            return _Slot(len(self.large) - 1, array.shape, array.dtype)
        self.small.setdefault(array.dtype, []).append(array.ravel())
        self._ends[array.dtype] += array.size
        return _Slot(self._ends[array.dtype] - array.size, array.shape, array.dtype)


def _divides(equation: Any, position: int) -> bool:
    return equation.primitive.name == "div" and position == 1


def _is_data(value: Any, aval: Any, reader: str, *, is_exponent: bool) -> bool:
    """Whether a constant is to be lifted. XLA needs no `pow` for a whole exponent, or for half of one."""
    if isinstance(value, jax.core.Tracer) or not (jnp.issubdtype(aval.dtype, jnp.inexact) and aval.size):
        return False
    if aval.ndim:
        return not is_exponent
    number = np.asarray(value).item()
    if is_exponent and (2 * number.real).is_integer():
        return False
    return math.isfinite(abs(number)) and (number != 0 or reader in _ARITHMETIC)


def _exponents(jaxpr: Any) -> set[int]:
    """The ids of the literals and variables that constant exponents are made of."""
    moving = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if not moving.isdisjoint(map(id, equation.invars)):
            moving.update(map(id, equation.outvars))
    found: set[int] = set()
    for equation in reversed(jaxpr.eqns):
        if not found.isdisjoint(map(id, equation.outvars)):
            found.update(map(id, equation.invars))
        elif equation.primitive.name == "pow" and id(equation.invars[1]) not in moving:
            found.add(id(equation.invars[1]))
    return found


class _Reader:
    """Evaluates a table's trace on traced `numbers`, which its loops and calls close over."""

    def __init__(self, table: _Table, numbers: list[Any]) -> None:
        self._table, self._large = table, numbers[len(table.small) :]
        self._vectors = dict(zip(table.small, numbers, strict=False))
        self._jitted: dict[int, Callable[..., list[Any]]] = {}

    def call(self, closed: Any, *operands: Any) -> list[Any]:
        """The results of one of the table's closed jaxprs."""
        jaxpr, slots = closed.jaxpr, self._table.slots
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *operands], strict=True))

        def read(atom: Any) -> Any:
            if (id(atom), False) in slots:
                return self._number(slots[id(atom), False])
            return atom.val if isinstance(atom, jex.Literal) else known[atom]

        for equation in jaxpr.eqns:
            with equation.ctx.manager:
                if _divides(equation, 1) and (slot := slots.get((id(equation.invars[1]), True))):
                    results: Sequence[Any] = [lax.mul(read(equation.invars[0]), self._number(slot))]
                else:
                    results = self._apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _number(self, slot: _Slot) -> Any:
        if (size := math.prod(slot.shape)) > _FEW:
            return self._large[slot.start]
        entries = lax.slice(self._vectors[slot.dtype], (slot.start,), (slot.start + size,))
        return lax.reshape(entries, slot.shape)

    def _apply(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        primitive, parameters = equation.primitive, equation.params
        if primitive.name == "nontraceable":  # Lineax marks its solution so, which forbids batching
            return operands
        if (inner := self._table.inside.get(id(equation))) is None:
            results = primitive.bind(*operands, **primitive.get_bind_params(parameters))
            return results if primitive.multiple_results else [results]
        first, *rest = (functools.partial(self.call, closed) for closed in inner)
        if primitive.name == "cond":
            return lax.switch(operands[0], [first, *rest], *operands[1:])
        if primitive.name == "while":
            return _while(first, rest[0], operands, parameters)
        if primitive.name == "scan":
            return _scan(first, operands, equation)
        if self._table.calls[id(inner[0])] > 1:
            return self._jitted.setdefault(id(inner[0]), jax.jit(first))(*operands)
        return first(*operands)


def _while(test: Any, body: Any, operands: list[Any], parameters: Any) -> list[Any]:
    tested, given = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]

    def goes_on(carry: list[Any]) -> Any:
        return test(*operands[:tested], *carry)[0]

    def turn(carry: list[Any]) -> list[Any]:
        after = body(*operands[tested:given], *carry)
        if not (axes := range(parameters["cond_jaxpr"].out_avals[0].ndim)):
            return after
        going = goes_on(carry)  # under the model's own vmap, each row stops by itself
        return [
            lax.select(lax.broadcast_in_dim(going, new.shape, axes), new, old)
            for new, old in zip(after, carry, strict=True)
        ]

    return lax.while_loop(lambda carry: jnp.any(goes_on(carry)), turn, operands[given:])


def _scan(body: Any, operands: list[Any], equation: Any) -> list[Any]:
    constants, carried = scan_counts(equation)

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[:constants], *carry, *row)
        return results[:carried], results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, rows = lax.scan(turn, operands[constants:][:carried], operands[constants + carried :], **options)
    return [*last, *rows]


def _parted(closed: Any, count: int) -> tuple[Any, Any]:
    """The work on a closed jaxpr's first `count` inputs alone, and the rest, which takes what that gives."""
    jaxpr = closed.jaxpr
    numbers, operands = jaxpr.invars[:count], jaxpr.invars[count:]
    moving, derived = set(operands), set(numbers)
    fixed, rest, made = [], [], []
    for equation in jaxpr.eqns:
        reads = [atom for atom in equation.invars if isinstance(atom, jex.Var)]
        # A kept program is tried on zeros, on which a loop might never end.
        if not moving.isdisjoint(reads) or any(each.primitive.name == "while" for each in within(equation)):
            moving.update(equation.outvars)
            rest.append(equation)
            continue
        fixed.append(equation)
        if is_derived := not derived.isdisjoint(reads):
            derived.update(equation.outvars)
        is_work = is_derived and equation.primitive.name not in _VIEWS
        if is_work and max(map(elements, [*reads, *equation.outvars])) > _FEW:
            made += equation.outvars
        else:
            rest.append(equation)
    needed, used = set(map(id, jaxpr.outvars)), []
    for equation in reversed(rest):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            used.append(equation)
    ready = [variable for variable in (*numbers, *made) if id(variable) in needed]

    def part(inputs: list[Any], outputs: list[Any], equations: list[Any]) -> Any:
        names = jaxpr.debug_info.with_unknown_names()
        inner = jex.Jaxpr(jaxpr.constvars, inputs, outputs, equations, jaxpr.effects, names)
        return jex.ClosedJaxpr(inner, closed.consts)

    return part(numbers, ready, fixed), part([*ready, *operands], jaxpr.outvars, used[::-1])
