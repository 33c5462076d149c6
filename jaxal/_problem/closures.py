"""Traced values that the user's functions close over, turned into further `args`."""

import dataclasses
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax import Array

from jaxal._base.caches import recent
from jaxal._base.kernels import equations
from jaxal._base.pytree import Skeleton, split
from jaxal._problem.checks import with_bad_points
from jaxal._problem.model import Functions, Model, Values, inspect


class _Open(Exception):
    """Carries a model and its tracers past the cache, which must not keep them alive."""


def model_of(functions: Functions, dtype: np.dtype, args: Skeleton) -> tuple[Model, list[Any]]:
    """The model of these functions, and the tracers to append to the arrays of `args`."""
    context = jax.enable_x64.value, jax.sharding.get_abstract_mesh()  # a trace depends on these too
    try:
        return _closed(functions, dtype, args, context), []
    except _Open as found:
        return found.args[0], found.args[1]


@recent
def _closed(functions: Functions, dtype: np.dtype, args: Skeleton, _context: Any) -> Model:
    model, tracers = _hoist(inspect(functions, dtype, args))
    model = with_bad_points(model)
    if tracers:
        raise _Open(model, tracers)
    return model


def _hoist(model: Model) -> tuple[Model, list[Any]]:
    """A model that holds no tracer, and the tracers that it takes after the arrays of `args`."""
    if not model.traceable:
        return model, []
    point, shapes = model.shapes
    closed = jax.make_jaxpr(model.at)(point, shapes)
    model = dataclasses.replace(model, explicit=_captures_explicit(closed))
    tracers = [value for value in closed.consts if isinstance(value, jax.core.Tracer)]
    if not tracers:
        return model, []
    more, count = split(tracers, model.dtype)[1].shapes, len(shapes)

    def opened(x: Array, arrays: list[Any]) -> list[Any]:
        hoisted = iter(arrays[count:])
        filled = [next(hoisted) if isinstance(value, jax.core.Tracer) else value for value in closed.consts]
        return jax.core.eval_jaxpr(closed.jaxpr, filled, x, *arrays[:count])

    # A jaxpr may hold on to its constants, so the model is made of a second one, which never saw a tracer.
    clean = jex.jaxpr_as_fun(jax.make_jaxpr(opened)(point, [*shapes, *more]))

    @jax.jit
    def at(x: Array, arrays: list[Any]) -> Values:
        return Values(*clean(x, *arrays))

    return model.taking(more, at), tracers


def _captures_explicit(closed: Any) -> bool:
    inner = (value for equation in equations(closed.jaxpr) for value in equation.params.values())
    arrays = (array for holder in (closed, *inner) for array in getattr(holder, "consts", ()))
    return any(jax.typeof(a).sharding.mesh.explicit_axes for a in arrays if isinstance(a, jax.Array))
