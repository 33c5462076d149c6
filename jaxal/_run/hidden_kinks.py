"""Whether a model that looks smooth has a kink at a point, so that no gradient there need pass the KKT test.

Some operations are smooth but for rare points, and optima are drawn to just those: a length of 0, or two
equal eigenvalues. A second difference f(x + d) - 2 f(x) + f(x - d) tells them apart. As d shrinks to a tenth,
it falls to a hundredth if f is smooth, but only to a tenth across a kink. That takes values alone, so a wrong
derivative cannot pass for a kink.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxal._base.kernels import equations
from jaxal._problem.analysis import trace
from jaxal._run.evaluation import Task

# Without one of these the probe is left out, since it compiles the model once more.
_MAY_KINK = frozenset(("sqrt", "cbrt", "pow", "eig", "eigh", "svd"))
_REACH = 1e-4  # of d, in scaled variables: far beyond where a search stops beside a kink
_SHARES = 0, 1, -1, 0.1, -0.1  # of d
_FALL = 30  # between a kink's 10 and a smooth function's 100
# A second difference may be rounding unless it is this share of the first ones, and so many errors of f.
_LEAST_BEND, _LEAST_ROUNDINGS = 0.01, 100


def is_on_kink(x: Array, task: Task, wanted: Array) -> Array:
    """Whether the objective or a binding constraint has one at `x`; False unless the answer is `wanted`."""
    if not any(equation.primitive.name in _MAY_KINK for equation in equations(trace(task.model).jaxpr)):
        return jnp.array(False)
    space, (lower, upper) = task.space, task.space._bounds
    d = _REACH * space._scales(x) * np.random.default_rng(0).uniform(-1, 1, x.size).astype(x.dtype)
    d = jnp.where((space.step == 0) & (x - abs(d) >= lower) & (x + abs(d) <= upper), d, 0)

    def probe() -> Array:
        near = task.preview(x[None] + np.array(_SHARES, x.dtype)[:, None] * d[None])
        values = jnp.concatenate([near.fun[:, None], near.ineq, near.eq], axis=1)
        changes = (values[1:] - values[:1]).reshape(2, 2, -1)
        wide, narrow = abs(changes.sum(axis=1))
        noise = _LEAST_BEND * abs(changes[1]).sum(axis=0)
        noise += _LEAST_ROUNDINGS * jnp.finfo(x.dtype).eps * abs(values[0])
        binds = jnp.pad(near.ineq.max(axis=0) >= -task.ineq_tol, (1, near.eq.shape[1]), constant_values=True)
        return jnp.all(near.fun < jnp.inf) & jnp.any(binds & (_FALL * narrow > wide) & (narrow > noise))

    return lax.cond(wanted, probe, lambda: jnp.array(False))
