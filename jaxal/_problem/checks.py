"""Equinox's run-time checks, by which diffrax, optimistix and lineax report that a solver has failed.

A check that fails raises from a host callback, which would end all runs for one bad sample. Here it makes
the values of that point NaN instead. Derivatives are left unchecked: they are used only where the values
are good, and a check covers a whole batch, so one bad point would spoil the derivatives of its neighbours.
"""

import dataclasses
import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxal._base.jaxprs import Operation, evaluate, rewritten
from jaxal._problem.model import Model, Values, vectorised


def unchecked(equation: Any) -> Operation | None:
    """A rule for `rewritten`: a check passes on the arrays that it guards."""
    if not _raises(equation):
        return None
    return lambda _failed, *operands: jex.jaxpr_as_fun(equation.params["branches"][0])(*operands)


def _raises(equation: Any) -> bool:
    """Whether this is the branch of `equinox.error_if`, whose second side calls back to raise."""
    if equation.primitive.name != "cond":
        return False
    return any(map(_callback, equation.params["branches"][-1].jaxpr.eqns))


def _callback(equation: Any) -> Any:
    """The function of Equinox's checks that this equation calls on the host, or None."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return function if getattr(function, "__module__", "") == "equinox._errors" else None


def _as_nan(equation: Any) -> Operation | None:
    """The rule for a model's values, which replaces each call of `equinox.error_if`."""
    if equation.primitive.name == "nontraceable":  # Lineax marks its solution so, which forbids batching
        return lambda array: [array]
    if equation.primitive.name != "jit" or equation.params["name"] != "branched_error_if_impl":
        return None
    return jex.jaxpr_as_fun(rewritten(equation.params["jaxpr"], _for_this_point))


def _for_this_point(equation: Any) -> Operation | None:
    if equation.primitive.name == "unvmap_any":  # it would also look at the other points of a batch
        return lambda failed: [jnp.any(failed)]
    if (passed := unchecked(equation)) is None:
        return None
    return lambda failed, *operands: [_spoil(failed != 0, array) for array in passed(failed, *operands)]


def _spoil(failed: Array, array: Array) -> Array:
    """What Equinox itself gives under `EQX_ON_ERROR=nan`."""
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return jnp.where(failed, jnp.nan, array)
    if jnp.issubdtype(array.dtype, jnp.integer):
        return jnp.where(failed, jnp.iinfo(array.dtype).max, array)
    return failed | array if array.dtype == bool else array


def with_bad_points(model: Model) -> Model:
    """The model that is NaN where a check fails; `model` itself if it has none."""
    if not model.traceable:
        return model
    point = jax.ShapeDtypeStruct((model.size,), model.dtype)
    closed, shapes = jax.make_jaxpr(model.at, return_shape=True)(point, model.args.shapes)
    if (checked := rewritten(closed, _as_nan)) is closed:
        return model

    @jax.custom_jvp
    def values(x: Array, arrays: list[Any]) -> Values:
        return evaluate(checked, shapes, x, arrays)

    @functools.partial(values.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Values, Values]:
        leaves, changes = jax.tree.leaves(primals), jax.tree.leaves(tangents)
        moving = {i: change for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

        def original(moved: dict[int, Array]) -> Values:
            x, *arrays = (moved.get(i, leaf) for i, leaf in enumerate(leaves))
            return model.at(x, arrays)

        return values(*primals), jax.jvp(original, ({i: leaves[i] for i in moving},), (moving,))[1]

    at = jax.jit(values)
    return dataclasses.replace(model, at=at, over=vectorised(at), diagnose=_diagnosis(closed))


def _diagnosis(closed: Any) -> Callable[[Any, list[Any]], str]:
    """A function that gives the message of the first check to fail at a point. Its first call compiles."""
    said: list[str] = []
    alone = threading.Lock()

    def noted(equation: Any) -> Operation | None:
        if (function := _callback(equation)) is None:
            return None
        messages = inspect.getclosurevars(function).nonlocals.get("msgs")
        shapes = [jax.ShapeDtypeStruct(result.aval.shape, result.aval.dtype) for result in equation.outvars]

        def note(index: Array) -> list[Any]:
            said.extend([messages[index.item()]] if messages else [])
            return [
                np.full(each.shape, np.nan if each.dtype.kind in "fc" else 1, each.dtype) for each in shapes
            ]

        return lambda *operands: jax.pure_callback(note, shapes, operands[-1])

    evaluate = jax.jit(lambda *operands: jex.jaxpr_as_fun(rewritten(closed, noted))(*operands))

    def diagnose(x: Any, arrays: list[Any]) -> str:
        with alone:
            said.clear()
            jax.block_until_ready(evaluate(x, *arrays))
            return said[0] if said else ""

    return diagnose
