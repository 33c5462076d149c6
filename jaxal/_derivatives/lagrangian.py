"""The Lagrangian f + y·c of a model: its gradient, its dense Hessian, and the work of that."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._base.caches import recent
from jaxal._base.kernels import equations
from jaxal._derivatives.jacobians import LEAST_SIZE, supports, values
from jaxal._problem import analysis
from jaxal._problem.model import Model
from jaxal._run.evaluation import Task


def lagrangian_gradient(model: Model, x: Array, data: tuple[Array, list[Any]]) -> tuple[Array, Array]:
    """The gradient of f + y·c for `data` = (y, args), and `values` beside it."""

    def lagrangian(x: Array) -> tuple[Array, Array]:
        found = values(model, x, data[1])
        return found[0] + data[0] @ found[1:], found

    return (jax.grad if supports(model, "reverse") else jax.jacfwd)(lagrangian, has_aux=True)(x)


def argument_shapes(model: Model) -> tuple[Any, tuple[Any, list[Any]]]:
    """Those of x, and of the multipliers and `args`."""
    x, args = model.shapes
    return x, (x.update(shape=(model.count,)), args)


def dense_hessian(task: Task, x: Array, upper: Array, multipliers: Array) -> Array:
    """The Hessian: exact, or else from differences of exact gradients, which stay below `upper`.

    That is so if JAX cannot differentiate the model twice, or if it has a `while_loop`, as an ODE solver
    does, whose second derivative is slow to compile.
    """
    model, space = task.model, task.space

    def gradient(x: Array) -> Array:
        return lagrangian_gradient(model, x, (multipliers, task.args))[0]

    has_loop = any(equation.primitive.name == "while" for equation in equations(analysis.trace(model).jaxpr))
    if not has_loop and hessian_product_work(model) is not None:
        return jax.jacfwd(gradient)(x)
    steps = jnp.finfo(x.dtype).eps ** 0.5 * jnp.maximum(LEAST_SIZE * space._scales(x), jnp.abs(x))
    moved = space.clip(jnp.where(x + steps < upper, x + steps, x - steps))
    gradients = jax.vmap(gradient)(jnp.where(jnp.eye(x.size + 1, x.size, dtype=bool), moved[None], x[None]))
    hessian = (gradients[:-1] - gradients[-1:]) / (moved - x)[:, None]
    return (hessian + hessian.T) / 2


@recent
def hessian_product_work(model: Model) -> float | None:
    """The work of one more column of the Hessian; None if JAX cannot take it."""
    x, data = argument_shapes(model)

    def products(seeds: Array, x: Array, data: Any) -> Array:
        gradient = functools.partial(lagrangian_gradient, model, data=data)
        return jax.vmap(lambda seed: jax.jvp(gradient, (x,), (seed,))[1][0])(seeds)

    try:
        one, two = (jax.jit(products).trace(x.update(shape=(k, x.size)), x, data) for k in (1, 2))
        if not supports(model, "forward"):  # some refuse only when they are lowered
            one.lower()
    except Exception:  # each library refuses with an error of its own
        return None
    return analysis.work(two.jaxpr.jaxpr) - analysis.work(one.jaxpr.jaxpr)
