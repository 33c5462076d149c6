"""What the searches that try one random move a step have in common."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import uniform
from jaxal._problem.space import Space
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.local import Start
from jaxal._run.search import Search

MOST_VARIABLES = 100  # for a search whose every trial costs n² operations


class Walk(NamedTuple):
    """The best point of a search, and the length of its next move."""

    x: Array
    merit: Array
    length: Array
    round: Array  # in which the search began
    iteration: Array
    done: Array


def begin(
    previous: Walk | None, start: Start, search: Search, length: Array, *, resume: Array | bool
) -> Walk:
    """A walk from `start`. With `resume` it has the last one's length, unless that is lost in rounding."""
    if previous is not None:
        # A new round moves the minimum, by more than the last steps towards the old one.
        last = jnp.where(previous.round == search.round, previous.length, jnp.sqrt(previous.length * length))
        length = jnp.where(jnp.logical_and(resume, last > jnp.finfo(last.dtype).eps * length), last, length)
    return Walk(
        x=start.x,
        merit=start.merit,
        length=length,
        round=search.round,
        iteration=jnp.int32(0),
        done=jnp.array(False),
    )


def noise(key: Array, space: Space) -> tuple[Array, Array]:
    """A uniform point of [-1, 1]ⁿ, but 0 in fixed variables, and a dither of up to half a grid step.

    With the dither, a move of a tenth of a grid step is a whole one a tenth of the time, instead of never.
    """
    draws = 2 * uniform(key, (1 + space.has_grid, space.size)).astype(space.dtype) - 1
    return jnp.where(space.width > 0, draws[0], 0), draws[-1] * space.step / 2


def unit(vector: Array) -> Array:
    """`vector` at length 1, or 0."""
    length = jnp.linalg.norm(vector)
    return vector / jnp.where(length > 0, length, 1)


def probe(walk: Walk, move: Array, ledger: Ledger, search: Search) -> tuple[Ledger, Point]:
    """Evaluate `walk.x + move` if that is another point; but first of all a start that has no merit."""
    unknown = (walk.iteration == 0) & (walk.merit == jnp.inf)
    x = search.space.project(jnp.where(unknown, walk.x, walk.x + move))
    return search.evaluate(ledger, x, unknown | jnp.any(x != walk.x))


def advance(walk: Walk, point: Point, on_success: Array, on_failure: Array, limit: Array | int) -> Walk:
    """Keep `point` if it is better, take the length that goes with that, and count the iteration."""
    better = point.merit < walk.merit
    return walk._replace(
        x=jnp.where(better, point.x, walk.x),
        merit=jnp.minimum(point.merit, walk.merit),
        length=jnp.where(better, on_success, on_failure),
        iteration=walk.iteration + 1,
        done=walk.iteration + 1 >= limit,
    )


def backtrack(walk: Walk, point: Point, space: Space, *, adaptive: Array | bool, limit: Array | int) -> Walk:
    """Halve the length on a failure. On a success return it to 1 or, if `adaptive`, multiply it by 8."""
    grown = jnp.minimum(8 * walk.length, jnp.max(space.width))
    return advance(walk, point, jnp.where(adaptive, grown, 1), walk.length / 2, limit)
