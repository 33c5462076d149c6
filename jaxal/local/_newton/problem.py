"""What the searches solve: the model and its derivatives at every place's point."""

import dataclasses
import functools

import jax
from jax import Array

from jaxal._derivatives import budget
from jaxal._derivatives.jacobians import choose_mode, exact_jacobian, finite, values
from jaxal._derivatives.lagrangian import dense_hessian
from jaxal._run.evaluation import Task
from jaxal.local._newton.rows import Rows


@dataclasses.dataclass(frozen=True)
class Problem:
    """A task, with a column for each place."""

    task: Task

    @property
    def rows(self) -> Rows:
        model = self.task.model
        return Rows(ineq=len(model.ineq_names), eq=len(model.eq_names), variables=model.size)

    @property
    def derivative_evaluations(self) -> int:
        """What `derivatives` counts as in each place."""
        return budget.cost(self.task, budget.DENSE, budget.DENSE)

    def scales(self, x: Array) -> Array:
        """Each variable's."""
        return jax.vmap(self.task.space._scales, 1, 1)(x)

    def values(self, x: Array) -> Array:
        """The objective, and then the constraints."""
        return jax.vmap(functools.partial(values, self.task.model, args=self.task.args), 1, 1)(x)

    def derivatives(self, x: Array, upper: Array, multipliers: Array) -> tuple[Array, Array]:
        """The Jacobian of `values` and the Lagrangian's Hessian, with 0 for an entry that is not finite.

        The Jacobian is not a by-product of the Hessian, since that would pass over a model's own rules.
        """
        model = self.task.model
        jacobian = jax.vmap(exact_jacobian(model, choose_mode(model)), (1, None), -1)(x, self.task.args)
        hessian = jax.vmap(functools.partial(dense_hessian, self.task), -1, -1)(x, upper, multipliers)
        return finite(jacobian), finite(hessian)
