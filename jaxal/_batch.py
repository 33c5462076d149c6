"""Many runs as one `vmap`: under a JAX transformation, and on accelerators."""

import functools
from collections.abc import Callable

import jax
from jax import Array

from jaxal._loop import Inputs, Outcome, Plan, Run


@functools.lru_cache(maxsize=128)
def batched(plan: Plan) -> Callable[[Inputs, Array], Outcome]:
    """A pure function from the inputs and an array of seeds to their outcomes."""

    def run(inputs: Inputs, seed: Array) -> Outcome:
        loop = Run(plan, inputs)
        return loop.outcome(loop.advance(loop.init(seed)))

    return jax.jit(jax.vmap(run, (None, 0)))
