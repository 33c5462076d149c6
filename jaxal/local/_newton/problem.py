"""What the searches solve: the model and its derivatives at every place's point."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._derivatives import budget
from jaxal._derivatives.jacobians import LEAST_SIZE, choose_mode, exact_jacobian, finite, supports, values
from jaxal._derivatives.lagrangian import hessian_product_work, lagrangian_gradient
from jaxal._problem.analysis import has_loop
from jaxal._run.evaluation import Task
from jaxal.local._newton import kinks
from jaxal.local._newton.rows import Rows


@dataclasses.dataclass(frozen=True)
class Problem:
    """A task, with a column for each place."""

    task: Task
    is_smoothed: bool = False  # whether its last variable is the width of its kinks

    @classmethod
    def of(cls, task: Task) -> Self:
        """The problem that stands for a run's task."""
        if (model := kinks.widened(task.model)) is None:
            return cls(task)
        args, space = [*task.args, jnp.ones((), model.dtype)], kinks.with_width(task.space)
        return cls(dataclasses.replace(task, model=model, args=args, space=space), is_smoothed=True)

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

    def derivatives(
        self, x: Array, upper: Array, multipliers: Array, majorisation: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """`values`, their Jacobian and the Lagrangian's Hessian. A derivative that is not finite is 0."""
        # A solver's second derivative is slow to compile, and so is each further call of it.
        is_exact = not has_loop(self.task.model) and hessian_product_work(self.task.model) is not None

        def at_place(x: Array, upper: Array, multipliers: Array, share: Array | None) -> tuple[Array, ...]:
            args = self.task.args if share is None else [*self.task.args[:-1], share[0]]
            return (
                self._exact(x, multipliers, args)
                if is_exact
                else self._by_differences(x, upper, multipliers, args)
            )

        found, jacobian, hessian = jax.vmap(at_place, -1, -1)(x, upper, multipliers, majorisation)
        return found, finite(jacobian), finite(hessian)

    def _exact(self, x: Array, multipliers: Array, args: list[Any]) -> tuple[Array, ...]:
        """The Jacobian is not a by-product of the Hessian, since that would pass over a model's own rules."""
        model = self.task.model
        hessian = jax.jacfwd(lambda x: lagrangian_gradient(model, x, (multipliers, args))[0])(x)
        return values(model, x, args), exact_jacobian(model, choose_mode(model))(x, args), hessian

    def _by_differences(
        self, x: Array, upper: Array, multipliers: Array, args: list[Any]
    ) -> tuple[Array, ...]:
        """From one batch of gradients: of each value at x, and of the Lagrangian nearby, below `upper`."""
        model, space = self.task.model, self.task.space

        def weighted(x: Array, weights: Array) -> tuple[Array, Array]:
            found = values(model, x, args)
            return weights @ found, found

        steps = jnp.finfo(x.dtype).eps ** 0.5 * jnp.maximum(LEAST_SIZE * space._scales(x), jnp.abs(x))
        moved = space.clip(jnp.where(x + steps < upper, x + steps, x - steps))
        lagrangian, count = jnp.pad(multipliers, (1, 0), constant_values=1), 1 + model.count
        points = jnp.where(np.eye(count + x.size, x.size, -count, dtype=bool), moved[None], x[None])
        weights = jnp.concatenate([jnp.eye(count, dtype=x.dtype), jnp.tile(lagrangian, (x.size, 1))])
        gradient = (jax.grad if supports(model, "reverse") else jax.jacfwd)(weighted, has_aux=True)
        gradients, found = jax.vmap(gradient)(points, weights)
        hessian = (gradients[count:] - (lagrangian @ gradients[:count])[None]) / (moved - x)[:, None]
        return found[0], gradients[:count], (hessian + hessian.T) / 2
