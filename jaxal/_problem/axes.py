"""The model's outputs along each axis through a point, from which `units` and `switches` are read."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxal._base.caches import recent
from jaxal._base.pytree import namespace
from jaxal._problem.model import Model
from jaxal._problem.reuse import reused


def along_axes(model: Model, base: Any, values: Any, args: list[Any]) -> Any:
    """Entry [k, i] has the objective and the constraints at `base`, with variable i at `values[k, i]`.

    These evaluations count against no budget. Unless something is traced the result is NumPy's, so that only
    the model is compiled.
    """
    given = base.astype(model.dtype), values.astype(model.dtype), args
    if namespace(given) is jnp:
        return _program(model)(*lax.stop_gradient(given))
    with jax.core.eval_context():  # the caller may be inside `jit`
        return np.asarray(_program(model)(*given))


@recent
def _program(model: Model) -> Callable[..., Array]:
    def outputs(base: Array, values: Array, args: list[Any]) -> Array:
        def of_row(row: Array) -> Array:
            x = jnp.where(jnp.eye(model.size, dtype=bool), row[None], base[None])
            fun, ineq, eq = model.over(x, args, jnp.ones(model.size, bool))
            return jnp.hstack([fun[:, None], ineq, eq])

        return lax.map(of_row, values)

    return reused(outputs)
