"""How often each loop and branch of a traced program is entered.

`labelled` gives each one a name, which XLA keeps in the metadata of the instruction that it becomes. `count`
then runs the program on the CPU with a counter for each name. Where the program depends on the platform, the
CPU runs the GPU's side.
"""

import functools
import itertools
import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import lax

from jaxal._base.jaxprs import interpret
from jaxal._base.kernels import ONE_KERNEL_OPTIONS, equations, safe_lapack
from jaxal._problem.analysis import scan_counts

# The turns of a site's bodies, by its number: a loop has one body, and a branch one for each arm.
Turns = dict[int, list[int]]

_SITE = re.compile(r"site(\d+)\)*(?:/while|/cond)?$")  # under a transformation, as in "vmap(site3)/while"
_QUICKLY = ONE_KERNEL_OPTIONS | {"xla_backend_optimization_level": 0}  # the program runs only once
_CONTROL = ("while", "cond")
# Operations that only call a jaxpr on their operands, with the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def site(name: Any) -> int | None:
    """The number in the name of a labelled equation, or of the instruction that it has become."""
    return int(found[1]) if (found := _SITE.search(str(name))) else None


def labelled(closed: Any) -> Any:
    """The same program, with a numbered name on each loop and branch. A function called twice gets two."""
    numbers = itertools.count()

    def label(value: Any) -> Any:
        if isinstance(value, tuple) and value and isinstance(value[0], jex.ClosedJaxpr):
            return getattr(value, "_make", tuple)(map(label, value))
        if isinstance(value, jex.Jaxpr):
            return value.replace(eqns=[label_equation(e) if _has_control(e) else e for e in value.eqns])
        return value.replace(jaxpr=label(value.jaxpr)) if isinstance(value, jex.ClosedJaxpr) else value

    def label_equation(equation: Any) -> Any:
        source = equation.source_info
        if equation.primitive.name in _CONTROL:
            source = source.replace(name_stack=source.name_stack.extend(f"site{next(numbers)}"))
        parameters = {name: label(value) for name, value in equation.params.items()}
        return equation.replace(params=parameters, source_info=source)

    return label(closed)


def _has_control(equation: Any) -> bool:
    inner = (e for jaxpr in jex.jaxprs_in_params(equation.params) for e in equations(jaxpr))
    return any(e.primitive.name in _CONTROL for e in itertools.chain([equation], inner))


def count(closed: Any, *arguments: Any) -> tuple[list[Any], Turns]:
    """The results of a labelled program, and the turns that it made for them."""

    def program(*arguments: Any) -> tuple[list[Any], Any]:
        bodies = {
            site(equation.source_info.name_stack): len(equation.params.get("branches", [None]))
            for equation in equations(closed.jaxpr)
            if equation.primitive.name in _CONTROL
        }
        counter = _Counter({number: jax.new_ref(jnp.zeros(n, jnp.int32)) for number, n in bodies.items()})
        results = counter.call(closed, *arguments)
        return results, {number: counter.turns[number][...] for number in counter.seen}

    results, turns = jax.jit(program, compiler_options=_QUICKLY)(*arguments)
    return results, {number: made.tolist() for number, made in turns.items()}


class _Counter:
    """An interpreter of jaxprs that adds 1 to a mutable array whenever it enters a body.

    Attributes:
        seen: The sites that it has reached. One inside an operation that it cannot open is not among them.
    """

    def __init__(self, turns: dict[Any, Any]) -> None:
        self.turns, self.seen = turns, set()

    def call(self, program: Any, *arguments: Any) -> list[Any]:
        def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
            with equation.ctx.manager:
                return self._apply(equation, operands)

        inputs = [*getattr(program, "consts", ()), *arguments]
        return interpret(getattr(program, "jaxpr", program), inputs, apply, lambda value: value)

    def _apply(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        primitive, parameters = equation.primitive, equation.params
        if _has_control(equation):
            if primitive.name in _CALLS:
                return self.call(parameters[_CALLS[primitive.name]], *operands)
            if primitive.name == "scan":
                return self._scan(operands, *scan_counts(equation), **parameters)
            if opened := {"while": self._while, "cond": self._cond}.get(primitive.name):
                return opened(site(equation.source_info.name_stack), operands, **parameters)
        if lapack := safe_lapack(equation):  # the GPU's side lacks this guard
            return lapack(*operands)
        results = primitive.bind(*operands, **primitive.get_bind_params(parameters))
        return results if primitive.multiple_results else [results]

    def _enter(self, number: int, body: int, program: Any, *arguments: Any) -> list[Any]:
        self.seen.add(number)
        turns = self.turns[number]
        turns[...] += jnp.arange(turns.shape[0]) == body
        return self.call(program, *arguments)

    def _while(
        self, number: int, operands: list[Any], *, cond_nconsts: int, body_nconsts: int, **programs: Any
    ) -> list[Any]:
        of_test, of_body, first = _parted(operands, cond_nconsts, body_nconsts)

        def tested(carry: list[Any]) -> tuple[Any, list[Any]]:
            return self.call(programs["cond_jaxpr"], *of_test, *carry)[0], carry

        def turn(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            going, old = state
            new = self._enter(number, 0, programs["body_jaxpr"], *of_body, *old)
            # Under vmap the test has a value for each row, and a row that has ended stays as it is.
            keep = lax.select
            for _ in range(jnp.ndim(going)):
                keep = jax.vmap(keep)
            return tested([keep(going, *pair) for pair in zip(new, old, strict=True)])

        return lax.while_loop(lambda state: jnp.any(state[0]), turn, tested(first))[1]

    def _cond(
        self, number: int, operands: list[Any], *, branches: Any, branches_platforms: Any = None
    ) -> list[Any]:
        index, *operands = operands
        arms = [functools.partial(self._enter, number, *arm) for arm in enumerate(branches)]
        if branches_platforms is None:
            return lax.switch(index, arms, *operands)
        for_gpu = [names is None or "cuda" in names for names in branches_platforms]
        return self.call(branches[for_gpu.index(True)], *operands)

    def _scan(
        self, operands: list[Any], fixed: int, carried: int, *, jaxpr: Any, **options: Any
    ) -> list[Any]:
        constants, first, rows = _parted(operands, fixed, carried)

        def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.call(jaxpr, *constants, *carry, *row)
            return results[:carried], results[carried:]

        last, stacked = lax.scan(turn, first, rows, options["length"], options["reverse"])
        return [*last, *stacked]


def _parted(items: list[Any], first: int, second: int) -> tuple[list[Any], list[Any], list[Any]]:
    return items[:first], items[first : first + second], items[first + second :]
