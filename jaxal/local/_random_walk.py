"""A random walk with backtracking."""

import jax.numpy as jnp
from jax import Array

from jaxal._base.fields import flag, part, whole
from jaxal._run.evaluation import Ledger
from jaxal._run.local import Local, Start
from jaxal._run.search import Search
from jaxal.local._walking import Walk, backtrack, begin, noise, probe, unit


@part
class RandomWalk(Local, stretch=11):  # a whole search by default
    """Steps in random directions, halved after each failure: Algorithm 3.4 of Rocha and Fernandes.

    Args:
        max_iterations: max_local. As in the paper, the count runs from 0, so there is one more trial.
        adaptive: A success multiplies the step by 8, and the next search goes on with it. If False, both
            return it to 1 as in the paper, so that no step is shorter than 2 ** -max_iterations.
    """

    max_iterations: int = whole(default=10)
    adaptive: bool = flag(default=True)

    def start(self, previous: Walk | None, start: Start, key: Array, search: Search) -> Walk:
        return begin(previous, start, search, jnp.ones_like(start.merit), resume=self.adaptive)

    def step(self, state: Walk, ledger: Ledger, key: Array, search: Search) -> tuple[Walk, Ledger]:
        direction, dither = noise(key, search.space)
        ledger, point = probe(state, state.length * unit(direction) + dither, ledger, search)
        limit = self.max_iterations + 1
        return backtrack(state, point, search.space, adaptive=self.adaptive, limit=limit), ledger
