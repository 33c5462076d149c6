"""Where a round's local searches begin.

    search 0          at the leader, the round's point of least merit
    searches 1, 3, …  at fresh points, as in multistart; the run's very first at `x0`
    searches 2, 4, …  at hops: the best point with a few variables changed, as in basin hopping
                      (Wales and Doye, 1997); where there are switches, mostly `flips`

Where a bound is missing, points are drawn in the window in one round, and in the problem's extent in the
next. The chances below were tuned on CEC 2006 and on MINLPLib's instances of up to 50 variables.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import argmin, index_below, indices, take, uniform
from jaxal._base.pytree import select
from jaxal._problem.extent import Extent
from jaxal._problem.space import Space
from jaxal._run import flips
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.local import Start
from jaxal._run.protocols import Members
from jaxal._run.search import Search

# A hop takes its new values from a fresh point, a corner of the box or, in the other cases, a member.
_FRESH_CHANCE = 0.5
_CORNER_CHANCE = 0.25
_MOST_CHANGED = 0.5  # a hop changes a random share of the variables, up to this
_NEIGHBOUR_CHANCE = 0.6  # that a hop goes to a neighbour on the grid instead, where there is a grid

_LEAST_SCALE = 0.01  # in place of 1, for a variable that lacks a bound: nothing says that 1 is small
# In the window's rounds a hop may put variables that lack a bound beside others, at a relative distance from
# this up to 1. That splits a cluster of a quantiser or a mixture (Linde, Buzo and Gray, 1980).
_BESIDE_CHANCE, _NEAREST = 0.5, 1e-3

_COMPARED = 4  # the leader's search is held against the fresh ones among the first so many
SAME_OPTIMUM = 1e-4  # of the objective: two searches may end so far apart at one optimum


def choose(
    index: Array,
    count: int,
    members: Members,
    ledger: Ledger,
    key: Array,
    search: Search,
    x0_first: Array,
    extent: Extent | None = None,
) -> Start:
    """The start of the round's `index`-th search out of `count`. With `x0_first`, 0 and 1 change places."""
    space, n = search.space, search.space.size
    none = jnp.zeros(n, bool)
    leader = Start(x=ledger.leader.x, merit=ledger.leader.merit, held=none)
    if count == 1:
        # A search may do better than the leader from an `x0` where the model is not finite, as on a bound.
        return leader._replace(x=jnp.where(x0_first, search.incumbent, leader.x))
    index = jnp.where(x0_first & (index < 2), 1 - index, index)
    draws = uniform(key, (4 * n + 6,)).astype(space.dtype)
    place, coins, sides, picks = draws[: 4 * n].reshape(4, n)
    zoom, share, source, member, freed, kind = draws[4 * n :]

    box, is_open = space, jnp.isinf(space._bounds[1] - space._bounds[0])
    is_far = is_open & (search.round & 1 == 1)
    if extent is not None:
        lower, upper = select(is_far, tuple(extent), (space.lower, space.upper))
        box = dataclasses.replace(space, lower=lower, upper=upper)
    # Half the points are drawn towards zero by a factor of up to the width. A bound such as 1e6 often stands
    # for "large", and uniform points would never try the scale of the answer.
    least = jnp.where(is_open, _LEAST_SCALE * space._sizes(jnp.zeros_like(place)), 1)
    shrink = jnp.maximum(box.width / least, 1) ** -jnp.maximum(2 * zoom - 1, 0)
    origin = jnp.clip(_origin(space), box.lower, box.upper)
    fresh = origin + shrink * (box.sample(place) - origin)
    corner = jnp.where(sides < 0.5, box.lower, box.upper)
    mate = take(members.x, index_below(member, members.x.shape[0]))
    donor = jnp.where(
        source < _FRESH_CHANCE, fresh, jnp.where(source < _FRESH_CHANCE + _CORNER_CHANCE, corner, mate)
    )
    if extent is not None:
        # A variable that lies on a plateau learns nothing there, but others may have found the scale.
        beside = take(ledger.best.x, index_below(picks, n)) * (1 + _NEAREST**zoom * (2 * place - 1))
        donor = jnp.where(is_open & ~is_far & (member < _BESIDE_CHANCE), beside, donor)
    changed = (coins < _MOST_CHANGED * share) | _one_of(space.width > 0, coins)
    hop, held = jnp.where(changed, donor, ledger.best.x), none
    if space.has_grid:
        neighbour = _neighbour(space, ledger.best.x, sides, picks, freed)
        hop, held = select(kind < _NEIGHBOUR_CHANCE, neighbour, (hop, held))

    if space._off is not None:
        flipped = flips.hop(space, ledger.best.x, fresh, jax.random.fold_in(key, 1))
        hop, held = select(flips.is_chosen(space, member), flipped, (hop, held))
        fresh = flips.turned_off(space, fresh, sides < share)

    hops = (index & 1 == 0) & (ledger.best.fun < jnp.inf)
    x = jnp.where(hops, hop, jnp.where((search.round == 0) & (index == 1), search.incumbent, fresh))
    other = Start(x=space.project(x), merit=jnp.full_like(leader.merit, jnp.inf), held=held & hops)
    start = select(index == 0, leader, other)
    return start if space._off is None else flips.holding(space, start)


def margin(fun: Array) -> Array:
    """Within which the end of another search is at the same optimum as this objective."""
    return SAME_OPTIMUM * jnp.abs(fun) + jnp.finfo(fun.dtype).eps ** 0.5


def are_fresh(count: int, *, x0_first: Array) -> Array:
    """The mask of a round's searches that begin at random points."""
    return (indices(count) & 1 == 1) & ~(x0_first & (indices(count) == 1))


def good_rounds(before: Array, outcomes: Array, space: Space) -> Array:
    """`State.good_rounds` after a round with these `outcomes`."""
    if space.has_grid:  # the outcomes of trees are bounds, and do not compare
        return before + 1
    fresh = outcomes[1:_COMPARED:2]
    is_beaten = jnp.any(fresh + SAME_OPTIMUM * jnp.abs(fresh) < outcomes[0])
    return jnp.where(is_beaten, jnp.maximum(before - 1, 0), before + 1)


def polish(best: Point, space: Space) -> Start:
    """The best point itself, with its grid variables held, and the switches that are off."""
    held = space.step > 0 if space._off is None else (space.step > 0) | (best.x == space._off)
    return Start(x=best.x, merit=jnp.full_like(best.merit, jnp.inf), held=held)


def _one_of(eligible: Array, draws: Array) -> Array:
    """A mask of one eligible variable: that of the least draw. Draws are below 1."""
    return eligible & (indices(draws.size) == argmin(jnp.where(eligible, draws, 2)))


def _origin(space: Space) -> Array:
    """Zero, or for a variable with no bound at all the first guess, if that is the only hint."""
    lower, upper = space._bounds
    has_no_unit = space._unit is None or space._unit == 1
    return jnp.where(jnp.isinf(lower) & jnp.isinf(upper) & has_no_unit, (space.lower + space.upper) / 2, 0)


def _neighbour(space: Space, x: Array, sides: Array, picks: Array, freed: Array) -> tuple[Array, Array]:
    """Move one variable by a grid step, and hold it and a random share of the other grid variables."""
    grid = (space.step > 0) & (space.width > 0)
    moved = _one_of(grid, picks)
    up = (x <= space.lower) | ((x < space.upper) & (sides < 0.5))
    return jnp.where(moved, x + jnp.where(up, space.step, -space.step), x), moved | (grid & (picks > freed))
