"""A random search in a box that adapts to its successes.

A trial is x + r A z, in shares of each variable's range, with z uniform in [-1, 1]ⁿ. The radius r follows the
one-fifth success rule. The shape A is the identity unless it is learnt: a success along the unit vector u
then turns it into A (I + c u uᵀ), at the same volume. This is the rank-one update of the (1+1) evolution
strategy with covariance matrix adaptation, without its evolution path.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import unfused
from jaxal._base.fields import number, part, static, whole
from jaxal._run.evaluation import Ledger
from jaxal._run.local import Local, Start
from jaxal._run.search import Search
from jaxal.local._walking import MOST_VARIABLES, Walk, advance, begin, noise, probe, unit

# These were tuned on the CEC 2006 suite.
_TRIALS, _LEARNING_TRIALS = 10, 40  # of a search, for each variable
_LEARNING_RATE = 0.5  # c is this over n + 2


class _Shaped(NamedTuple):
    walk: Walk
    shape: Array  # A
    done: Array


@unfused
def _times(shape: Array, vector: Array) -> Array:
    return jnp.sum(shape * vector[None], axis=1)


@part
class RandomSearch(Local, stretch=_TRIALS):
    """Uniform trials around the best point, within a radius that each search hands on to the next.

    The default factors hold the radius steady when one trial in five succeeds.

    Args:
        max_iterations: The trials of a search; if None 10n, or 40n while it learns a shape.
        radius: The first radius, as a share of each variable's range.
        radius_growth: The factor on it after a success.
        radius_decay: The factor on it after a failure.
        learn_shape: Stretch the box of trials along each success, so that it comes to lie along a narrow
            valley. Both factors are then taken to the power 1/√n, which leaves the shape time to adapt. A
            trial costs n² operations, so above 100 variables this has no effect.
    """

    max_iterations: int | None = whole(default=None)
    radius: float = number(default=0.1, minimum=1e-30, maximum=1)
    radius_growth: float = number(default=2.0, minimum=1)
    radius_decay: float = number(default=0.84, maximum=1)
    learn_shape: bool = static(default=False, choices=(False, True))

    def start(
        self, previous: Walk | _Shaped | None, start: Start, key: Array, search: Search
    ) -> Walk | _Shaped:
        n, radius = search.space.size, jnp.full_like(start.merit, self.radius)
        if isinstance(previous, _Shaped):
            # The shape's size passes to the radius, so that the radius is the true length of a move.
            size = jnp.sqrt(jnp.sum(previous.shape**2) / n)
            last = previous.walk._replace(length=jnp.minimum(size * previous.walk.length, 1))
            walk = begin(last, start, search, radius, resume=True)
            shape = jnp.where(walk.length == radius, jnp.eye(n, dtype=radius.dtype), previous.shape / size)
            return _Shaped(walk=walk, shape=shape, done=walk.done)
        walk = begin(previous, start, search, radius, resume=True)
        if self.learn_shape and n <= MOST_VARIABLES:
            return _Shaped(walk=walk, shape=jnp.eye(n, dtype=radius.dtype), done=walk.done)
        return walk

    def step(
        self, state: Walk | _Shaped, ledger: Ledger, key: Array, search: Search
    ) -> tuple[Walk | _Shaped, Ledger]:
        space, n = search.space, search.space.size
        shares, dither = noise(key, space)

        def attempt(walk: Walk, move: Array, power: float, trials: int) -> tuple[Walk, Ledger]:
            probed, point = probe(walk, walk.length * move * space.width + dither, ledger, search)
            limit = trials * n if self.max_iterations is None else self.max_iterations
            grown = jnp.minimum(self.radius_growth**power * walk.length, 1)
            return advance(walk, point, grown, self.radius_decay**power * walk.length, limit), probed

        if not isinstance(state, _Shaped):
            return attempt(state, shares, 1, _TRIALS)
        direction, rate = unit(shares), _LEARNING_RATE / (n + 2)
        along = _times(state.shape, direction)
        walk, ledger = attempt(state.walk, jnp.linalg.norm(shares) * along, n**-0.5, _LEARNING_TRIALS)
        stretched = (state.shape + rate * along[:, None] * direction[None]) * (1 + rate) ** (-1 / n)
        shape = jnp.where(walk.merit < state.walk.merit, stretched, state.shape)
        return _Shaped(walk=walk, shape=shape, done=walk.done), ledger
