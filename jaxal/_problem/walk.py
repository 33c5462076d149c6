"""The walk over a model's trace that its analyses share: into calls, branches and scans."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.extend.core as jex

from jaxal._base.jaxprs import CALLS, interpret
from jaxal._base.kernels import equations
from jaxal._problem.analysis import scan_counts

T = TypeVar("T")

# An equation's id, after those of the equations around it. JAX traces a function once for all its calls on
# one shape, so the id alone would not tell them apart.
Site = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Scan(Generic[T]):
    """A scan, with what is known of its operands."""

    body: Any
    length: int
    reverse: bool
    constants: list[T]
    carry: list[T]
    rows: list[T]


class Walk(Generic[T]):
    """Finds what is known of each array from what is known of the inputs. By default None is nothing."""

    site: Site = ()  # that of the equation at hand

    def call(self, closed: Any, operands: Sequence[T]) -> list[T]:
        """The results of a closed jaxpr."""
        inputs = [*map(self.constant, closed.consts), *operands]
        return interpret(closed.jaxpr, inputs, self._visit, self.constant)

    def turn(self, scan: Scan[T], carry: Sequence[T], row: Sequence[T]) -> tuple[list[T], list[T]]:
        """The next carry of a scan, and a row of its other results."""
        results = self.call(scan.body, [*scan.constants, *carry, *row])
        return results[: len(carry)], results[len(carry) :]

    def _visit(self, equation: Any, operands: list[T]) -> Sequence[T]:
        name, parameters = equation.primitive.name, equation.params
        self.site += (id(equation),)
        results: Sequence[T]
        if not self.concerns(equation, operands):
            results = self.skip(equation, operands)
        elif (closed := self.body(equation)) is not None:
            results = self.call(closed, operands)
        elif name == "cond":
            results = self.cond(equation, operands[0], operands[1:])
        elif name == "scan":
            constants, carried = scan_counts(equation)
            groups = operands[:constants], operands[constants:][:carried], operands[constants + carried :]
            scan = Scan(parameters["jaxpr"], parameters["length"], parameters["reverse"], *groups)
            results = self.scan(equation, scan)
        else:
            results = self.apply(equation, operands)
        self.site = self.site[:-1]
        return results

    def body(self, equation: Any) -> Any:
        """The closed jaxpr of a call that changes no derivative, or None for any other equation.

        A function with a derivative rule of its own is taken at its word, unless it is no more than one kink,
        as `jax.nn.relu` is.
        """
        name, parameters = equation.primitive.name, equation.params
        if (closed := with_own_rule(equation)) is not None:
            inside = [e.primitive.name for e in equations(closed.jaxpr) if e.primitive.name != "jit"]
            return closed if name == "custom_jvp_call" and inside == ["max"] else None
        if name in ("checkpoint", "remat2"):
            return jex.ClosedJaxpr(parameters["jaxpr"], ())
        return parameters.get("jaxpr", parameters.get("call_jaxpr")) if name in CALLS else None

    def constant(self, value: Any) -> Any:
        """What is known of a number, or of a captured array."""
        return None

    def concerns(self, equation: Any, operands: list[T]) -> bool:
        """Whether the equation is to be looked into, and not skipped."""
        return any(operand is not None for operand in operands)

    def skip(self, equation: Any, operands: list[T]) -> list[Any]:
        """The results of one that is skipped."""
        return [None] * len(equation.outvars)

    def cond(self, equation: Any, index: T, operands: list[T]) -> Sequence[T]:
        """The results of a choice between branches."""
        return self.apply(equation, [index, *operands])

    def scan(self, equation: Any, scan: Scan[T]) -> Sequence[T]:
        """The results of a scan."""
        raise NotImplementedError

    def apply(self, equation: Any, operands: list[T]) -> Sequence[T]:
        """The results of any other equation."""
        raise NotImplementedError


def with_own_rule(equation: Any) -> Any:
    """The closed jaxpr of a function with a custom derivative, or None for any other equation."""
    is_custom = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    return equation.params["call_jaxpr"] if is_custom else None


def within(equation: Any) -> list[Any]:
    """The equation, and all those of its loops, branches and calls."""
    return [equation, *(e for inner in jex.jaxprs_in_params(equation.params) for e in equations(inner))]


def can_follow(closed: Any) -> bool:
    """Whether values pass from results to operands alone, and none through a mutable array."""
    return not any(e.primitive.name in ("swap", "addupdate") for e in equations(closed.jaxpr))


def evaluate_alone(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of one equation."""
    given = {v: a for v, a in zip(equation.invars, operands, strict=True) if isinstance(v, jex.Var)}
    debug_info = jex.DebugInfo("jaxal", equation.primitive.name, None, None)
    alone = jex.Jaxpr([], list(given), equation.outvars, [equation], equation.effects, debug_info)
    return jax.core.eval_jaxpr(alone, [], *given.values())
