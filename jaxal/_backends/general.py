"""A plan whose model takes the numbers that it had captured, and so shares its program with others.

The choices for a call, and the analyses behind them, are made on the model as it is. The general model
inherits the `findings` that a run reads, and they are part of the program's key. Any other analysis of it
knows none of the numbers, and so holds for all of them.

A derivative rule is Python, and may capture numbers of its own. Where the searches take only Jacobians in one
mode, the model's derivative in that mode is traced and lifted too. Otherwise all numbers inside a function
with such a rule stay in the program.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxal._base.arrays import full_precision
from jaxal._base.kernels import equations
from jaxal._derivatives.jacobians import IN_MODE, choose_mode
from jaxal._problem.analysis import trace
from jaxal._problem.lifting import Lifted, has_own_rule, lifted
from jaxal._problem.model import At, Model, Values
from jaxal._run.state import Plan
from jaxal.local import (
    SQP,
    Coordinate,
    Descent,
    HookeJeeves,
    InteriorPoint,
    NelderMead,
    Optax,
    RandomSearch,
    RandomWalk,
)
from jaxal.local._integers.cutting import BranchAndCut
from jaxal.local._integers.cutting.schema import schema
from jaxal.local._interior.structure import SMALL, structure

_ON_VALUES = (Coordinate, Descent, HookeJeeves, NelderMead, RandomSearch, RandomWalk)


class General(NamedTuple):
    """A plan whose model takes `prepare(numbers)` after the arrays of `args`.

    Attributes:
        modes: Those in which its searches take Jacobians; None if they may take any derivative.
        is_final: Whether the `parts` hold that derivative too, and the model no rule of the user's.
    """

    plan: Plan
    modes: frozenset[str] | None
    parts: tuple[Lifted, ...] = ()
    is_final: bool = False

    @property
    def numbers(self) -> list[np.ndarray]:
        """What the problem's own model had captured."""
        return [array for part in self.parts for array in part.numbers]

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Those of what `prepare` gives."""
        return [jax.ShapeDtypeStruct(a.shape, a.dtype) for part in self.parts for a in part.prepare.out_avals]

    def prepare(self, numbers: list[Any]) -> list[Any]:
        """The work on them that no point changes."""
        rest = iter(numbers)
        return [
            array
            for part in self.parts
            for array in jex.jaxpr_as_fun(part.prepare)(*itertools.islice(rest, len(part.numbers)))
        ]


@full_precision
def general(plan: Plan) -> General:
    """The general form of a plan; the plan itself if it has none."""
    model, (method, finisher) = plan.model, plan.parts.fill(plan.parts.shapes)
    searches = [method.local, finisher]
    # In logarithms a run makes its own analyses, and those of a large model need its zeros.
    if not model.traceable or trace(model).effects or (plan.log and model.size > SMALL):
        return General(plan, None)
    modes, findings = _modes(model, searches), dict(_findings(model, searches))
    is_final = modes is not None and len(modes) <= 1 and any(map(has_own_rule, equations(trace(model).jaxpr)))
    others = list({found.model: None for found in findings.values() if found.model is not model})  # smoothed
    traces = [trace(model), *map(trace, others)]
    if is_final and modes:
        traces.append(_derivative(model, *modes))
    parts = tuple(lifted(closed, is_final=is_final) for closed in traces)
    more = General(plan, modes, parts).shapes
    edges = np.cumsum([len(model.args.shapes), *(len(part.prepare.out_avals) for part in parts)])

    def call(index: int, x: Array, arrays: list[Any], *changes: Array) -> list[Array]:
        given = *arrays[edges[index] : edges[index + 1]], x, *arrays[: edges[0]], *arrays[edges[-1] :]
        return jex.jaxpr_as_fun(parts[index].call)(*given, *changes)

    def at(index: int) -> At:
        return jax.jit(lambda x, arrays: Values(*call(index, x, arrays)))

    if is_final and modes:
        new = model.taking(more, _with_rule(at(0), jax.jit(functools.partial(call, 1)), *modes))
    else:
        new = model.taking(more, at(0))
    if is_final:
        new.findings.update({("supports", mode): mode in (modes or ()) for mode in IN_MODE})
    models = {model: new}
    for index, other in enumerate(others, 1):
        models[other] = new.taking(other.args.shapes[edges[0] :], at(index))
    for name, found in findings.items():
        new.findings[name] = dataclasses.replace(found, model=models[found.model], claims=())
    return General(plan._replace(model=new), modes, parts, is_final)


def _modes(model: Model, searches: list[Any]) -> frozenset[str] | None:
    modes = set()
    for search in searches:
        if type(search) in (SQP, Optax):
            modes.add(choose_mode(model, search.derivatives, 1 if type(search) is Optax else None))
        elif search is not None and type(search) not in _ON_VALUES:
            return None
    return frozenset(modes - {"finite"})


def _findings(model: Model, searches: list[Any]) -> Iterator[tuple[Any, Any]]:
    for search in searches:
        if isinstance(search, InteriorPoint):
            options = search.derivatives, search.hessian
            yield ("structure", *options), structure(model, *options)
        elif isinstance(search, BranchAndCut):
            yield ("schema", search.inner.derivatives), schema(model, search.inner.derivatives)
            yield from _findings(model, [search.inner])


def _derivative(model: Model, mode: str) -> Any:
    """The trace of the Jacobian times a change of x, or of its transpose times changes of `Values`."""
    x, args = model.shapes

    def forward(x: Array, args: list[Any], change: Array) -> Values:
        return jax.jvp(lambda x: model.at(x, args), (x,), (change,))[1]

    def reverse(x: Array, args: list[Any], changes: list[Array]) -> tuple[Array]:
        return jax.vjp(lambda x: model.at(x, args), x)[1](Values(*changes))

    if mode == "forward":
        return jax.make_jaxpr(forward)(x, args, x)
    return jax.make_jaxpr(reverse)(x, args, trace(model).out_avals)


def _with_rule(at: At, derivative: Callable[..., list[Array]], mode: str) -> At:
    """`at` with that derivative in x. It has no other."""
    if mode == "reverse":
        pulled = jax.custom_vjp(at)
        pulled.defvjp(
            lambda *given: (at(*given), given), lambda given, changes: (*derivative(*given, *changes), None)
        )
        return jax.jit(pulled)

    def rule(given: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Values, Values]:
        assert all(isinstance(change, SymbolicZero) for change in changes[1])
        return at(*given), Values(*derivative(*given, changes[0]))

    pushed = jax.custom_jvp(at)
    pushed.defjvp(rule, symbolic_zeros=True)
    return jax.jit(pushed)
