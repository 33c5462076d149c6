"""A few points and data at which a model can be tried, before any solver is compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from jaxal._base.jaxprs import Operation, evaluate, rewritten
from jaxal._base.kernels import ONE_KERNEL_OPTIONS, equations
from jaxal._base.pytree import namespace
from jaxal._problem.analysis import trace
from jaxal._problem.checks import unchecked
from jaxal._problem.model import Model
from jaxal._problem.reuse import reused
from jaxal._problem.space import Space

# Of the points from the first guess, in units of its size. The model is most likely to be finite near it.
_REACHES = (0.01, 1, 10, np.inf)
_SHAKE = 0.1  # of the data, so that a zero in those of the first call hides nothing from the later ones
_MOST_TURNS = 1000  # of a while loop, which might never end on data that nobody gave it


class Probes:
    """Points in the box, each with the call's own `args` and with invented ones.

    Under a transformation the box or the data are not known, and there are only invented ones. Code that
    JAX calls back gets none of those.

    Attributes:
        cases: Rows of points, each with the arrays of `args` to try there.
    """

    def __init__(self, model: Model, space: Space, x0: Any, args: list[Any]) -> None:
        self.random = np.random.default_rng(0)
        points, is_real = self._points(space, x0), namespace(space, args) is np
        names = (e.primitive.name for e in equations(rewritten(trace(model), unchecked).jaxpr))
        calls_out = any(name in ("pure_callback", "io_callback", "ffi_call") for name in names)
        self.cases = [(points, args)] if is_real else []
        if not calls_out and (args or not is_real):
            self.cases.append((points, list(map(self._invented, args))))
        self.compiled = functools.cache(_compiled)

    def _points(self, space: Space, x0: Any) -> np.ndarray:
        def known(array: Any, otherwise: float) -> np.ndarray:
            return np.broadcast_to(array if namespace(array) is np else otherwise, space.size).astype(float)

        lower, upper, step = known(space.lower, -np.inf), known(space.upper, np.inf), known(space.step, 0)
        centre, points = np.clip(known(x0, 1), lower, upper), []
        for reach in _REACHES:
            radius = np.where(np.isinf(lower) | np.isinf(upper), min(reach, max(_REACHES[:-1])), reach)
            radius = radius * np.maximum(abs(centre), 1)
            low, high = np.maximum(lower, centre - radius), np.minimum(upper, centre + radius)
            share = self.random.random(space.size)
            points.append((1 - share) * low + share * high)
        # A model may treat the points of a grid in a way of their own.
        origin, spacing = np.where(np.isfinite(lower), lower, 0), np.where(step > 0, step, 1)
        points[-1] = np.where(step > 0, origin + np.round((points[-1] - origin) / spacing) * step, points[-1])
        return np.clip(points, lower, upper).astype(space.dtype)

    def _invented(self, array: Any) -> Any:
        is_known, shape, dtype = namespace(array) is np, array.shape, array.dtype
        if not jnp.issubdtype(dtype, jnp.inexact):
            return array if is_known else (np if isinstance(dtype, np.dtype) else jnp).ones(shape, dtype)
        base = np.asarray(array) if is_known else np.ones(shape)
        return np.asarray(base + _SHAKE * self.random.random(shape) * np.where(base == 0, 1, base), dtype)


def _compiled(function: Callable[..., Any], model: Model) -> Callable[..., np.ndarray]:
    """`function(model, ...)` for a few calls: quick to compile, and sure to end."""

    def bounded(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(functools.partial(function, model), return_shape=True)(*arguments)
        return evaluate(rewritten(closed, _bounded_loop), shapes, *arguments)

    program = reused(bounded, ONE_KERNEL_OPTIONS | {"xla_backend_optimization_level": 0})
    return lambda *arguments: np.asarray(program(*arguments))


def _bounded_loop(equation: Any) -> Operation | None:
    """A rule for `rewritten`: a while loop also counts its turns, in the shape of its test."""
    if equation.primitive.name != "while":
        return None
    test, body = (rewritten(equation.params[name], _bounded_loop) for name in ("cond_jaxpr", "body_jaxpr"))
    turns = jax.ShapeDtypeStruct(test.out_avals[0].shape, np.int32)
    counting = {
        "cond_jaxpr": jax.make_jaxpr(
            lambda given, turn: jex.jaxpr_as_fun(test)(*given)[0] & (turn < _MOST_TURNS)
        )(test.in_avals, turns),
        "body_jaxpr": jax.make_jaxpr(lambda given, turn: (jex.jaxpr_as_fun(body)(*given), turn + 1))(
            body.in_avals, turns
        ),
    }
    parameters = equation.params | counting
    return lambda *operands: equation.primitive.bind(*operands, jnp.zeros_like(turns), **parameters)[:-1]
