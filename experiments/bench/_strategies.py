"""One run of jaxal's CMA-ES and one of evosax's, on a model so cheap that their own work is the time."""

from collections.abc import Callable
from typing import Any

import numpy as np

VARIABLES, BOUND, STEP_SIZE = 30, 5.0, 0.3
Run = Callable[[Any], tuple[Any, Any]]  # from a key to the best value and the count of evaluations


def rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def ours(members: int, generations: int) -> Run:
    """With every member active from the start. The first generation is a uniform sample."""
    import jaxal

    problem = jaxal.Problem(rosenbrock, lower=-BOUND, upper=np.full(VARIABLES, BOUND))
    method = jaxal.methods.cmaes(population_size=members, first_share=1, step_size=STEP_SIZE)

    def run(key: Any) -> tuple[Any, Any]:
        result = jaxal.solve(problem, method, seeds=1, key=key, max_evals=members * generations)
        return result.fun, result.nfev

    return run


def theirs(members: int, generations: int) -> Run:
    """In one compiled `scan`, with points clipped to the box."""
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import CMA_ES

    algorithm = CMA_ES(members, np.zeros(VARIABLES))
    settings = algorithm.default_params.replace(std_init=STEP_SIZE * 2 * BOUND)

    def generation(state: Any, key: Any) -> tuple[Any, None]:
        x, state = algorithm.ask(key, state, settings)
        fitness = jax.vmap(rosenbrock)(jnp.clip(x, -BOUND, BOUND))
        return algorithm.tell(key, x, fitness, state, settings)[0], None

    @jax.jit
    def run(key: Any) -> tuple[Any, Any]:
        begin, rest = jax.random.split(key)
        state = algorithm.init(begin, jax.random.uniform(begin, VARIABLES, float, -BOUND, BOUND), settings)
        state, _ = jax.lax.scan(generation, state, jax.random.split(rest, generations))
        return state.best_fitness, members * generations

    return run
