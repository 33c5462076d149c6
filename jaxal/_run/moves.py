"""Moves that are judged by the model's values alone, and try to better the best point before a local search.

A local search costs hundreds of evaluations, and a move one. So where few of many small changes help, and no
derivative shows which, they are tried in batches. The best of a batch is taken unless it is worse: by the sum
of its violations first, and then by its objective.

    orders   Variables with the same bounds and grid exchange their values: two are swapped, or a run of them
             is reversed or rotated (Lin, 1965; Or, 1976). A run is one of positions or of ranks, since x may
             list the towns of a tour, or each town's turn. A descent begins with a few forced moves, as in
             iterated local search (Lourenço, Martin and Stützle, 2003).
    blocks   Where the variables fall into nearly separate blocks, a search that ends worse than the best
             point may still have done better in some. Each block is tried with the values that the last
             search left, as in partition crossover (Tinós, Whitley and Chicano, 2015), and each variable with
             a random one.

A descent is part of one step of the run, which cannot pause in it. So the plan limits its evaluations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxal._base.arrays import argmin, index_below, indices, order, take, uniform
from jaxal._base.pytree import select
from jaxal._problem.space import Space
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.local import Solution
from jaxal._run.search import Search
from jaxal._run.starts import margin

_BATCH = 16  # moves: enough to hide the cost of a turn of the loop, and few beside those that a gain takes
_PATIENCE = 4  # times the square of the like variables: failures in a row that end a descent among orders
_PASSES = (
    4  # moves among blocks for each variable: only one of a batch is taken, so a block must come up again
)
# The shares of the moves among orders. The rest are rotations, half of them by one place.
_REDRAWS, _SWAPS, _REVERSALS = 0.1, 0.2, 0.35


class Moves(NamedTuple):
    """Those of a plan."""

    most: int  # evaluations in one descent
    blocks: bytes = b""  # each variable's block, as int32 from 0; empty for moves among orders


class _Descent(NamedTuple):
    ledger: Ledger
    x: Array
    violation: Array
    fun: Array
    turn: Array
    gained: Array  # the last turn that was forced, or brought a gain


def improve(moves: Moves, ledger: Ledger, last: Solution, key: Array, search: Search, due: Array) -> Ledger:
    """The ledger after a descent from its best point, if one is `due`. `last` is where a search has ended."""
    best, space = ledger.best, search.space
    due &= best.fun < jnp.inf
    if moves.blocks:
        # A problem that has shown one optimum spends nothing on this.
        due &= (last.fun < jnp.inf) & (last.fun > best.fun + margin(best.fun))
        propose, turns = _among_blocks(np.frombuffer(moves.blocks, np.int32), last.x, key, space)
        patience, forced = jnp.int32(turns), jnp.int32(0)
        turns = min(turns, moves.most // _BATCH)
    else:
        turns = moves.most // _BATCH
        propose, patience, forced = _among_orders(best, turns, key, space)

    def goes_on(at: _Descent) -> Array:
        return due & ~at.ledger.exhausted & (at.turn < turns) & (at.turn - at.gained <= patience)

    def advance(at: _Descent) -> _Descent:
        x, is_forced = propose(at.x, at.turn, jax.random.fold_in(key, at.turn)), at.turn < forced
        ledger, points = search.evaluate(at.ledger, x, ~is_forced | (indices(_BATCH) == 0))
        violations = _violation(points)
        row = argmin(jnp.where(violations == jnp.min(violations), points.fun, jnp.inf))
        x, violation, fun = (take(rows, row) for rows in (points.x, violations, points.fun))
        is_nearer, is_level = violation < at.violation, violation == at.violation
        is_taken = (fun < jnp.inf) & (is_forced | is_nearer | (is_level & (fun <= at.fun)))
        has_gained = is_forced | is_nearer | (is_level & (fun + margin(fun) < at.fun))
        taken = select(is_taken, (x, violation, fun), (at.x, at.violation, at.fun))
        return _Descent(ledger, *taken, at.turn + 1, jnp.where(has_gained, at.turn, at.gained))

    zero = jnp.int32(0)
    return lax.while_loop(
        goes_on, advance, _Descent(ledger, best.x, _violation(best), best.fun, zero, zero)
    ).ledger


def _violation(points: Point) -> Array:
    """The sum of the violations, which unlike the largest falls with each that is mended; 0 if feasible."""
    total = jnp.sum(jnp.maximum(points.ineq, 0), axis=-1) + jnp.sum(jnp.abs(points.eq), axis=-1)
    return jnp.where(points.feasible, 0, jnp.where(points.fun < jnp.inf, total, jnp.inf))


# From a point, the number of the turn and a key, a batch of points.
_Propose = Callable[[Array, Array, Array], Array]


def _among_blocks(blocks: np.ndarray, donor: Array, key: Array, space: Space) -> tuple[_Propose, int]:
    """The proposals, and the turns that they take."""
    count, size = int(blocks.max()) + 1, space.size
    first = index_below(uniform(key, ()), count)

    def propose(x: Array, turn: Array, key: Array) -> Array:
        number = turn * (_BATCH // 2) + indices(_BATCH // 2)
        in_block = blocks[None] == ((first + number) % count)[:, None]
        draws = uniform(key, (size + _BATCH // 2,))
        is_redrawn = indices(size)[None] == index_below(draws[size:], size)[:, None]
        grafted = jnp.where(in_block, donor[None], x[None])
        return jnp.vstack([grafted, jnp.where(is_redrawn, space.sample(draws[:size])[None], x[None])])

    return propose, _PASSES * size // _BATCH


def _among_orders(best: Point, turns: int, key: Array, space: Space) -> tuple[_Propose, Array, Array]:
    """The proposals among the variables like a random one, the turns of patience, and those to force."""
    size = space.size
    draws = uniform(key, (size + 2,))
    eligible = (space.width > space.step) & ((space.step > 0) | (not space.has_grid))
    chosen = argmin(jnp.where(eligible, draws[2:], 2))
    traits = jnp.stack([*space._bounds, space.step], axis=1)
    is_like = jnp.all(traits == take(traits, chosen)[None], axis=1)
    count = jnp.sum(is_like, dtype=jnp.int32)
    members, slots = order(~is_like * 1.0), indices(size)
    slot_of = order(members)
    lower, step, width = (take(each, chosen) for each in (space.lower, space.step, space.width))

    patience = _PATIENCE * count**2 // _BATCH + 1
    # A descent that has no time to recover from forced moves goes on from where the last one got to.
    forced = jnp.where(2 * patience < turns, (count ** draws[0] + 1).astype(jnp.int32), 0)
    spreads = ~best.feasible & (step > 0) & (draws[1] < 0.5)
    forced = jnp.maximum(forced, spreads)

    def propose(x: Array, turn: Array, key: Array) -> Array:
        values = jnp.where(slots < count, take(x, members), jnp.inf)
        by_rank = order(values)
        ranks = order(by_rank)
        # Few draws are all different, as an order must be, but ranks are.
        even = lower + jnp.floor(ranks * (width / step + 1) / count) * step
        values = jnp.where(spreads & (turn == 0), even, values)
        one, other, kind, shift, side = uniform(key, (5, _BATCH, 1))
        kind = jnp.where(turn < forced, jnp.maximum(kind, _REDRAWS), kind)
        one, other = index_below(one, count), index_below(other, count - 1)
        ends = jnp.minimum(one, other), jnp.maximum(one, other + (other >= one))
        of_positions = take(values, _rearranged(slots[None], *ends, kind, shift))
        of_ranks = take(take(values, by_rank), _rearranged(ranks[None], *ends, kind, shift))
        redrawn = jnp.where(slots[None] == one, lower - step / 2 + shift * (width + step), values[None])
        moved = jnp.where(kind < _REDRAWS, redrawn, jnp.where(side < 0.5, of_positions, of_ranks))
        return jnp.where(is_like[None], take(moved.T, slot_of).T, x[None]).astype(x.dtype)

    return propose, patience, forced


def _rearranged(index: Array, first: Array, last: Array, kind: Array, shift: Array) -> Array:
    """A permutation of the indices from `first` to `last`, for each row of those and of the draws."""
    index = jnp.broadcast_to(index, (len(first), index.shape[1]))
    length, mirrored = last - first + 1, first + last - index
    swapped = jnp.where((index == first) | (index == last), mirrored, index)
    places = jnp.clip(((2 * shift - 0.5) * length).astype(jnp.int32), 1, length - 1)
    rotated = jnp.where(index + places > last, index + places - length, index + places)
    is_swap, is_reversal = kind < _REDRAWS + _SWAPS, kind < _REDRAWS + _SWAPS + _REVERSALS
    moved = jnp.where(is_swap, swapped, jnp.where(is_reversal, mirrored, rotated))
    return jnp.where((first <= index) & (index <= last), moved, index)
