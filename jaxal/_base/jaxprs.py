"""Walks over traced functions: to replace some of their operations at any depth, or to interpret them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend.core as jex

T = TypeVar("T")

Operation = Callable[..., Sequence[Any]]  # from an equation's operands to its results
Rule = Callable[[Any], Operation | None]  # what takes an equation's place; None keeps it

# Lineax's solve, and Equinox's batched form of it, are JAX code that is traced only when they are lowered.
FOLDED = ("linear_solve", "vprim")
# The operations that only call a jaxpr. Releases of JAX name the second differently.
CALLS = ("jit", jex.primitives.closed_call_p.name)


def rewritten(closed: Any, rule: Rule) -> Any:
    """A closed jaxpr with each equation replaced as `rule` says; `closed` itself if none is.

    Custom derivative rules are not rewritten, so the result is for evaluating and batching only.
    """

    @functools.cache
    def of_jaxpr(jaxpr: Any) -> Any:
        new = [of_equation(equation) for equation in jaxpr.eqns]
        return jaxpr if _same(new, jaxpr.eqns) else jaxpr.replace(eqns=new)

    def of_parameter(value: Any) -> Any:
        if isinstance(value, jex.Jaxpr):
            return of_jaxpr(value)
        if isinstance(value, jex.ClosedJaxpr):
            return value if (jaxpr := of_jaxpr(value.jaxpr)) is value.jaxpr else value.replace(jaxpr=jaxpr)
        if isinstance(value, tuple) and not _same(new := [of_parameter(item) for item in value], value):
            return getattr(value, "_make", tuple)(new)
        return value

    def of_equation(equation: Any) -> Any:
        if (operation := rule(equation)) is not None:
            return _as_call(equation, _traced(equation, operation))
        if (inside := unfolded(equation)) is not None:
            return equation if (new := of_parameter(inside)) is inside else _as_call(equation, new)
        parameters = {name: of_parameter(value) for name, value in equation.params.items()}
        unchanged = _same(parameters.values(), equation.params.values())
        return equation if unchanged else equation.replace(params=parameters)

    return of_parameter(closed)


def unfolded(equation: Any) -> Any:
    """The closed jaxpr that one of the `FOLDED` operations stands for; None for any other."""
    if equation.primitive.name not in FOLDED:
        return None
    return _traced(equation, functools.partial(equation.primitive.impl, **equation.params))


def _same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))


def _traced(equation: Any, operation: Operation) -> Any:
    with equation.ctx.manager:
        return jax.make_jaxpr(operation)(*(operand.aval for operand in equation.invars))


def _as_call(equation: Any, closed: Any) -> Any:
    return equation.replace(primitive=jex.primitives.closed_call_p, params={"call_jaxpr": closed})


def interpret(
    jaxpr: Any,
    inputs: Sequence[T],
    apply: Callable[[Any, list[T]], Sequence[T]],
    literal: Callable[[Any], T],
) -> list[T]:
    """What is known of a jaxpr's results, from what is known of its constants and then its arguments.

    `apply` takes that from an equation's operands to its results, and `literal` finds it for a number.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> T:
        return literal(variable.val) if isinstance(variable, jex.Literal) else known[variable]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(operand) for operand in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(result) for result in jaxpr.outvars]


def evaluate(closed: Any, shapes: T, *arguments: Any) -> T:
    """Call what `jax.make_jaxpr(..., return_shape=True)` gave, on pytrees."""
    results = jex.jaxpr_as_fun(closed)(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
