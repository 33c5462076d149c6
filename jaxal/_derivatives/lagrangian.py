"""The Lagrangian f + y·c of a model: its gradient, and the work of its Hessian."""

import functools
from typing import Any

import jax
from jax import Array

from jaxal._base.caches import recent
from jaxal._derivatives.jacobians import supports, values
from jaxal._problem import analysis
from jaxal._problem.model import Model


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
