"""What the searches solve: the model and its derivatives at every place's point, and the bands.

The Hessian is exact, or else from differences of exact gradients. That is so if JAX cannot differentiate the
model twice, or if it has a `while_loop`, as an ODE solver does, whose second derivative is slow to compile.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._base.kernels import equations
from jaxal._derivatives.jacobians import choose_mode, exact_jacobian, stacked
from jaxal._derivatives.lagrangian import hessian_product_work, lagrangian_gradient
from jaxal._problem.analysis import trace
from jaxal._run.evaluation import Task
from jaxal.local._newton.rows import Rows

_LEAST_SIZE = 0.1  # of its scale: the size that a variable near 0 has for a difference step


@dataclasses.dataclass(frozen=True)
class Problem:
    """A task, with a column for each place."""

    task: Task

    @property
    def rows(self) -> Rows:
        model = self.task.model
        return Rows(ineq=len(model.ineq_names), eq=len(model.eq_names), variables=model.size)

    @property
    def aims(self) -> Array:
        """The violation that each row of a constraint should keep to."""
        return jnp.where(self.rows.is_equality, self.task.eq_aim, self.task.ineq_aim)

    @property
    def tolerances(self) -> Array:
        """That which still counts as feasible."""
        return jnp.where(self.rows.is_equality, self.task.eq_tol, self.task.ineq_tol)

    @property
    def derivative_evaluations(self) -> int:
        """What `derivatives` counts as in each place: n for the Jacobian, and n for the Hessian."""
        return 2 * self.task.model.size

    def scales(self, x: Array) -> Array:
        """Each variable's."""
        return jax.vmap(self.task.space._scales, 1, 1)(x)

    def values(self, x: Array) -> Array:
        """The objective, and then the constraints."""
        return jax.vmap(self._values, 1, 1)(x)

    def derivatives(self, x: Array, upper: Array, multipliers: Array) -> tuple[Array, Array]:
        """The Jacobian of `values` and the Lagrangian's Hessian, with 0 for an entry that is not finite.

        The Jacobian is not a by-product of the Hessian, since that would pass over a model's own rules.
        """
        model = self.task.model
        jacobian = jax.vmap(exact_jacobian(model, choose_mode(model)), (1, None), -1)(x, self.task.args)
        has_loop = any(equation.primitive.name == "while" for equation in equations(trace(model).jaxpr))
        if not has_loop and hessian_product_work(model) is not None:
            hessian = jax.vmap(jax.jacfwd(self._gradient), -1, -1)(x, multipliers)
        else:
            hessian = jax.vmap(self._differences, -1, -1)(x, upper, multipliers)
        return jnp.where(jnp.isfinite(jacobian), jacobian, 0), jnp.where(jnp.isfinite(hessian), hessian, 0)

    def _values(self, x: Array) -> Array:
        return stacked(self.task.model.at(x, self.task.args))

    def _gradient(self, x: Array, multipliers: Array) -> Array:
        return lagrangian_gradient(self.task.model, x, (multipliers, self.task.args))[0]

    def _differences(self, x: Array, upper: Array, multipliers: Array) -> Array:
        space = self.task.space
        steps = jnp.finfo(x.dtype).eps ** 0.5 * jnp.maximum(_LEAST_SIZE * space._scales(x), jnp.abs(x))
        moved = space.clip(jnp.where(x + steps < upper, x + steps, x - steps))
        points = jnp.where(jnp.eye(x.size + 1, x.size, dtype=bool), moved[None], x[None])
        gradients = jax.vmap(self._gradient, (0, None))(points, multipliers)
        hessian = (gradients[:-1] - gradients[-1:]) / (moved - x)[:, None]
        return (hessian + hessian.T) / 2
