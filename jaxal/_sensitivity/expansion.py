"""First and second derivatives of the model in its variables and its data together."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._base.caches import recent
from jaxal._derivatives.jacobians import choose_mode, stacked, supports
from jaxal._problem.model import Model, Values
from jaxal._problem.space import Space


@recent
def _joint(model: Model, moving: tuple[bool, ...]) -> Model:
    """The model over `x` followed by a shift of each number in the `moving` arrays of `args`."""
    sizes = [shape.size * moves for shape, moves in zip(model.args.shapes, moving, strict=True)]

    def at(z: Array, arrays: list[Any]) -> Values:
        shifted, begin = [], model.size
        for array, size in zip(arrays, sizes, strict=True):
            shift = z[begin : (begin := begin + size)]
            shifted.append(array + shift.reshape(array.shape).astype(array.dtype) if size else array)
        return model.at(z[: model.size], shifted)

    return dataclasses.replace(model, at=at, size=model.size + sum(sizes))


class Expansion:
    """Derivatives at points of the box: n entries for the variables, then one for each moving number."""

    def __init__(self, model: Model, moving: tuple[bool, ...], space: Space, args: list[Any]) -> None:
        self._model, self._space, self._args = _joint(model, moving), space, args
        if choose_mode(self._model) == "finite":
            raise TypeError(
                "a derivative of solve needs those of the problem's functions, which JAX cannot take; "
                "give them a jax.custom_jvp, or wrap args and the bounds in jax.lax.stop_gradient"
            )

    def _exactly(self, function: Any, x: Array, outputs: int | None) -> Array:
        differentiate = jax.jacfwd if choose_mode(self._model, outputs=outputs) == "forward" else jax.jacrev
        z = jnp.pad(x, (0, self._model.size - len(x)))
        return differentiate(lambda z: function(stacked(self._model.at(z, self._args))))(z)

    def jacobian(self, x: Array) -> Array:
        """A row for the objective, then one for each inequality and each equality."""
        return self._exactly(lambda values: values, self._space._inside(x), None)

    def _gradient(self, x: Array, multipliers: Array) -> Array:
        return self._exactly(lambda values: values[0] + multipliers @ values[1:], x, 1)

    def gradient(self, x: Array, multipliers: Array) -> Array:
        """The gradient of the Lagrangian."""
        return self._gradient(self._space._inside(x), multipliers)

    def hessian(self, x: Array, multipliers: Array, scale: Array) -> Array:
        """The derivative of `gradient` in each variable, one a row. `scale` is their size."""
        x, gradient = self._space._inside(x), functools.partial(self._gradient, multipliers=multipliers)
        if supports(self._model, "forward"):
            try:
                return jax.jacfwd(gradient)(x).T
            except Exception:  # a custom rule may itself have no derivative
                pass
        # Reverse rules seldom have derivatives of their own, so this takes differences of exact gradients.
        # The cube root of eps balances the truncation of a central difference against its rounding.
        length = jnp.finfo(x.dtype).eps ** (1 / 3) * scale
        ends = jnp.stack([x - length, x + length])
        ends = jnp.where((self._space.width > 0)[None], jax.vmap(self._space._inside)(ends), ends)
        points = jnp.where(jnp.eye(len(x), dtype=bool)[None], ends[:, None], x[None, None])
        below, above = jnp.split(jax.vmap(gradient)(points.reshape(-1, len(x))), 2)
        return (above - below) / (ends[1] - ends[0])[:, None]
