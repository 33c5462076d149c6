"""A sequence of trees over one relaxation, each in a neighbourhood of the *centre*: the best point so far.

    BUILD    make the relaxation, in units that suit the centre                   `advance`
    PLANT    choose a neighbourhood, and begin its tree                           `_plant`
    TURN     solve the current node, and bring the cuts up to date there          `_turn`
               stay, if the cuts have moved enough to be worth another *pass*     `_decide`
               ask for a SOLVE, if they keep moving at a point on the grid
               branch, if the solution is off the grid; or else backtrack
             if the tree is finished or has had its turns, BUILD, PLANT or stop   `_end_tree`
    SOLVE    the caller makes a continuous solve from `x`                         `resume`

The first trees are over the whole box, and so is the long last one on a convex problem. To finish one of
those proves the centre optimal, if the problem is as convex as it has looked so far.

Where few grid points are feasible, as in a tight layout, such a dive ends deep in a subtree that has none.
So until there is a centre, the node with the fewest variables off their grids stands in for one. Most later
trees *repair* it: they free those variables and some others, and hold the rest.

Why it ends. Every turn lowers `turns`, and nothing but `_plant` raises it. A tree ends at its first branch or
backtrack with no turns left. A node's own turns could go on, since a SOLVE resets `passes` and wrong cuts can
lead from one grid point to another and back; so a tree also ends `_OVERTIME` turns later, wherever it is.
Every tree raises `stalls`, and `_MOST_STALLS` ends the exploration. Only a centre that beats the `cutoff`
resets that count, which a bounded objective allows a finite number of times, and each costs an evaluation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import index_below, take, uniform, with_row
from jaxal._base.pytree import select
from jaxal._problem.space import Space
from jaxal._run.evaluation import Ledger
from jaxal._run.search import Search
from jaxal.local._integers.cutting import neighbourhoods, qp, relaxation, tree
from jaxal.local._integers.cutting.relaxation import Relaxation
from jaxal.local._integers.cutting.schema import Schema
from jaxal.local._integers.cutting.tree import Pseudocosts, Tree

BUILD, PLANT, TURN, SOLVE, NOTHING = range(5)  # what an exploration needs next
_STAY, _ASK, _BRANCH, _BACKTRACK = range(4)

# Effort. More finds more, and takes longer.
_MOST_STALLS = 30  # trees in a row without a better centre
_TURNS, _MORE_TURNS = 50, 5  # of a tree, and for each stall
_DIVE_TURNS = 2  # more for each grid variable, while there is no centre
_NONCONVEX_TURNS = 3  # times as many, since there passes and continuous solves take most of them
_FIRST_DIVES = 2  # over the whole box, before any repair: as many as show a problem to be infeasible
_DIVE_CHANCE = 0.2  # that a later tree is another of those, in case the stand-in is beyond repair
_LAST_TURNS = 4000  # about as many as the stalled trees before it have had
_SOLVE_TURNS = 10  # that a continuous solve counts as
_OVERTIME = 200  # enough for five continuous solves at a leaf, with all the passes between them
_STEP_TURNS = 30  # in one `advance`, after which the run can pause
# The most further solves of a node: at a root, where cuts are in doubt, and elsewhere off the grid.
_ROOT_PASSES, _DOUBT_PASSES, _PASSES = 10, 2, 1
# At a leaf, convex cuts converge slowly but surely, and others soon or never.
_LEAF_PASSES, _NONCONVEX_LEAF_PASSES = 25, 8
_FOLLOWING_CHANCE = 0.5  # that a tree renews a nonconvex problem's cuts at every node, and not only at leaves

# Distances, in the relaxation's units.
_FAR = 0.03  # a move of the cuts that is worth a pass, and a miss of the soft ones that gives a node up
_NEAR = 1e-4  # a move that may undo a cutoff
_LENIENCE = 3.0  # with no centre, each tree allows so many times the miss of the last
_OUTGROWN = 30  # a centre so far out calls for new units

_DEAD_END = 0.1  # of the objective's size: the rise that an infeasible node counts as, if there is no cutoff
_RESOLUTION, _SIZE_RESOLUTION = 1e-6, 1e-7  # of the objective, and of its size: less is no improvement


class Exploration(NamedTuple):
    """All but the relaxation."""

    need: Array  # what comes next, in the outline above
    root: Array  # the solution of the continuous relaxation
    centre: Array  # until there is one, its stand-in
    value: Array  # its objective; infinite until then
    stalls: Array  # trees since that last fell
    is_proven: Array  # whether no point is better
    costs: Pseudocosts
    shares: Array  # of each kind of neighbourhood
    tree: Tree
    kind: Array  # of its neighbourhood
    is_whole: Array  # whether that is the whole box
    follows: Array  # whether it renews the cuts at every node
    turns: Array  # left to it
    passes: Array  # further solves of this node so far
    x: Array  # where cuts are due if `is_given`, or else where a continuous solve is to start
    is_given: Array  # whether the next turn takes `x` in place of a solve of its node
    asked: Array  # the start of the last such solve


class _Node(NamedTuple):
    """What a turn has found."""

    status: Array  # of `qp`
    x: Array
    is_on_grid: Array
    bound: Array  # the relaxation's objective
    miss: Array  # of the soft cuts
    is_doubtful: Array  # whether a cutoff may be the work of wrong cuts
    moved: Array  # how far the cuts then moved


def waiting(x: Array, previous: Exploration | None, space: Space) -> Exploration:
    """An exploration whose root is being solved from `x`. It keeps the `previous` one's pseudocosts."""
    count, no = jnp.int32(0), jnp.array(False)
    return Exploration(
        need=jnp.int32(NOTHING),
        root=x,
        centre=x,
        value=jnp.full_like(x[0], jnp.inf),
        stalls=count,
        is_proven=no,
        costs=tree.no_pseudocosts(space) if previous is None else previous.costs,
        shares=jnp.full(neighbourhoods.KINDS, neighbourhoods.FIRST_SHARE, space.dtype),
        tree=tree.root(*space._bounds, count, jnp.zeros_like(x)),
        kind=count,
        is_whole=no,
        follows=no,
        turns=count,
        passes=count,
        x=x,
        is_given=no,
        asked=jnp.full_like(x, jnp.inf),
    )


def begin(state: Exploration, root: Array) -> Exploration:
    """Set out from the solution of the continuous relaxation."""
    return state._replace(need=jnp.int32(BUILD), root=root, centre=root)


def resume(state: Exploration, x: Array, value: Array, size: Array) -> Exploration:
    """Go on after the continuous solve that was asked for, which ended at `x`."""
    state = state._replace(need=jnp.int32(TURN), x=x, is_given=jnp.array(True), passes=jnp.int32(0))
    return offer(state._replace(turns=state.turns - _SOLVE_TURNS), x, value, size)


def cutoff(value: Array, size: Array) -> Array:
    """The objective that beats this `value`. `size` is the relaxation's."""
    return jnp.where(value < jnp.inf, value - _RESOLUTION * jnp.abs(value) - _SIZE_RESOLUTION * size, jnp.inf)


def offer(state: Exploration, x: Array, value: Array, size: Array) -> Exploration:
    """Take a point on the grid as the centre if it is better. The first one soon ends its tree."""
    is_first = (value < jnp.inf) & (state.value == jnp.inf)
    return state._replace(
        centre=jnp.where(value < state.value, x, state.centre),
        value=jnp.minimum(value, state.value),
        stalls=jnp.where(value < cutoff(state.value, size), 0, state.stalls),
        turns=jnp.where(is_first, jnp.minimum(state.turns, _SOLVE_TURNS), state.turns),
    )


def advance(
    schema: Schema, state: Exploration, relaxed: Relaxation, ledger: Ledger, key: Array, search: Search
) -> tuple[Exploration, Relaxation, Ledger]:
    """Some turns, with the relaxation and the tree that they need."""

    def build(carry: tuple[Exploration, Relaxation, Ledger]) -> tuple[Exploration, Relaxation, Ledger]:
        state, relaxed, ledger = carry
        x = jnp.where(state.value < jnp.inf, state.centre, state.root)
        sizes = jnp.maximum(jnp.abs(state.root), jnp.abs(state.centre))
        relaxed, ledger = relaxation.build(schema, relaxed, x, sizes, ledger, search)
        return state._replace(need=jnp.int32(PLANT)), relaxed, ledger

    # These two loops go round once at most. Unlike a branch, that costs a batch nothing if no run needs it.
    state, relaxed, ledger = lax.while_loop(lambda c: c[0].need == BUILD, build, (state, relaxed, ledger))
    is_nonconvex = relaxation.is_nonconvex(schema, relaxed)
    state = lax.while_loop(
        lambda state: state.need == PLANT,
        lambda state: _plant(schema, state, is_nonconvex, key, search.space),
        state,
    )
    return lax.while_loop(
        lambda carry: (carry[0].need == TURN) & ~carry[2].exhausted & (carry[3] < _STEP_TURNS),
        lambda carry: (*_turn(schema, carry[0], carry[1], carry[2], search), carry[3] + 1),
        (state, relaxed, ledger, jnp.int32(0)),
    )[:3]


def _plant(schema: Schema, state: Exploration, is_nonconvex: Array, key: Array, space: Space) -> Exploration:
    """Begin the next tree, with cuts at the centre."""
    draws = uniform(key, (3 * space.size + 4,)).astype(space.dtype)
    each, (of_kind, of_rule, of_following, of_dive) = draws[4:].reshape(3, -1), draws[:4]
    kind, has_centre = index_below(of_kind, neighbourhoods.KINDS), state.value < jnp.inf
    is_last = (state.stalls + 1 == _MOST_STALLS) & ~is_nonconvex
    share = take(state.shares, kind)
    held = neighbourhoods.held(schema, kind, share, state.centre, state.root, each[:2], space)
    repairs = (state.stalls >= _FIRST_DIVES) & (of_dive > _DIVE_CHANCE)
    held &= (has_centre | repairs) & ~is_last
    lower, upper = (jnp.where(held, state.centre, bound) for bound in space._bounds)
    dive = jnp.where(has_centre, 0, _DIVE_TURNS * jnp.sum(space.step > 0, dtype=jnp.int32))
    turns = (_TURNS + _MORE_TURNS * state.stalls) * jnp.where(is_nonconvex, _NONCONVEX_TURNS, 1)
    return state._replace(
        need=jnp.int32(TURN),
        stalls=state.stalls + 1,
        tree=tree.root(lower, upper, index_below(of_rule, tree.RULES), each[2]),
        kind=kind,
        is_whole=~jnp.any(held),
        follows=~is_nonconvex | (of_following < _FOLLOWING_CHANCE),
        turns=dive + jnp.where(is_last, _LAST_TURNS, turns),
        passes=jnp.int32(0),
        x=jnp.where(has_centre, state.centre, state.root),
        is_given=jnp.array(True),
    )


def _turn(
    schema: Schema, state: Exploration, relaxed: Relaxation, ledger: Ledger, search: Search
) -> tuple[Exploration, Relaxation, Ledger]:
    """One solve of the current node, or else the cuts at a given point."""
    space, size = search.space, relaxed.size
    lower, upper = tree.box(state.tree, space)
    wanted = (state.need == TURN) & ~state.is_given
    ended, status = relaxation.solve(
        schema, relaxed, (lower, upper), state.centre, cutoff(state.value, size), wanted, search
    )
    x = jnp.where(state.is_given, state.x, jnp.clip(ended.x, lower, upper))
    is_suspect = relaxation.is_doubtful(schema, ended) | (state.tree.depth == 0)
    node = _Node(
        status=status,
        x=x,
        is_on_grid=~jnp.any(tree.is_fractional(x, space)),
        bound=ended.bound,
        miss=ended.miss,
        is_doubtful=(status == qp.CUT_OFF) & is_suspect & (state.passes < _DOUBT_PASSES) & state.follows,
        moved=jnp.zeros_like(size),
    )
    # A solve that is cut off has strayed, and leaves a worse start for the next than the one that it had.
    relaxed = select(status == qp.SOLVED, ended, relaxed)
    is_due = (status == qp.SOLVED) & (state.follows | node.is_on_grid | (node.miss > _allowed_miss(state)))

    def look() -> tuple[relaxation.Cuts, Ledger, Array, Array]:
        at = jnp.where(node.is_on_grid, space.project(x), x)
        counted, point = search.evaluate(ledger, at, relaxed=True)
        level = jnp.where(state.is_given, jnp.nan, ended.basis.z[-1])
        cuts, counted, moved = relaxation.cut(schema, relaxed, point, level, counted, search)
        return cuts, counted, moved, jnp.where(point.feasible & node.is_on_grid, point.fun, jnp.inf)

    cuts, ledger, moved, value = lax.cond(
        state.is_given | is_due | node.is_doubtful,
        look,
        lambda: (relaxed.cuts, ledger, node.moved, jnp.full_like(size, jnp.inf)),
    )
    relaxed, state = relaxed._replace(cuts=cuts), offer(state, space.project(x), value, size)
    off, fewest = (jnp.sum(tree.is_fractional(each, space)) for each in (x, state.centre))
    stands_in = (state.value == jnp.inf) & (status == qp.SOLVED) & (off <= fewest)
    state = state._replace(centre=jnp.where(stands_in, x, state.centre))
    return _move(schema, state, node._replace(moved=moved), relaxed, space), relaxed, ledger


def _allowed_miss(state: Exploration) -> Array:
    """By how much a node's solution may miss the soft cuts."""
    failed_trees = jnp.where(state.value < jnp.inf, 0, state.stalls - 1)
    return _FAR * _LENIENCE ** failed_trees.astype(state.value.dtype)


def _is_unsettled(state: Exploration, node: _Node, is_nonconvex: Array) -> Array:
    """Whether the cuts have moved enough for another pass at a node that is open, and one is left."""
    at_leaf = jnp.where(is_nonconvex, _NONCONVEX_LEAF_PASSES, _LEAF_PASSES)
    elsewhere = jnp.where(
        is_nonconvex,
        jnp.where(node.miss > _NEAR**2, _DOUBT_PASSES, 0),
        jnp.where(state.tree.depth == 0, _ROOT_PASSES, _PASSES),
    )
    has_moved = node.moved > jnp.where(node.is_on_grid, 0, _FAR)
    return has_moved & (state.passes < jnp.where(node.is_on_grid, at_leaf, elsewhere))


def _decide(state: Exploration, node: _Node, below: Array, is_nonconvex: Array, space: Space) -> Array:
    """What to do at a node whose bound must be `below` this."""
    is_open = (node.status == qp.SOLVED) & (node.bound < below)
    # On a nonconvex problem, a leaf may look open even after its continuous solve.
    is_open &= ~(node.is_on_grid & jnp.all((space.step == 0) | (space.project(node.x) == state.asked)))
    stays = state.is_given | (is_open & _is_unsettled(state, node, is_nonconvex))
    stays |= node.is_doubtful & (node.moved > _NEAR)
    goes_on = is_open & (node.miss < _allowed_miss(state))
    return jnp.select(
        [stays, goes_on & node.is_on_grid, goes_on & tree.can_branch(state.tree)],
        [_STAY, _ASK, _BRANCH],
        _BACKTRACK,
    )


def _move(schema: Schema, state: Exploration, node: _Node, relaxed: Relaxation, space: Space) -> Exploration:
    """Do what was decided at a node, and end the tree if it is finished or has had its turns."""
    below, is_nonconvex = cutoff(state.value, relaxed.size), relaxation.is_nonconvex(schema, relaxed)
    move = _decide(state, node, below, is_nonconvex, space)
    leaves, x = move >= _BRANCH, space.project(node.x)
    dead_end = jnp.where(below < jnp.inf, below, tree.last(state.tree).bound + _DEAD_END * relaxed.size)
    bound = jnp.where((node.status == qp.SOLVED) & (node.miss < _allowed_miss(state)), node.bound, dead_end)
    costs = select(leaves, tree.learn(state.costs, state.tree, bound, space), state.costs)
    moved = state._replace(
        need=jnp.where(move == _ASK, SOLVE, TURN).astype(jnp.int32),
        costs=costs,
        tree=lax.switch(
            jnp.maximum(move - _ASK, 0),
            [
                lambda: state.tree,
                lambda: tree.branch(state.tree, node.x, bound, relaxed.size, costs, state.centre, space),
                lambda: tree.backtrack(state.tree, below),
            ],
        ),
        turns=state.turns - 1,
        passes=jnp.where(leaves, 0, state.passes + ~state.is_given),
        x=x,
        is_given=jnp.array(False),
        asked=jnp.where(move == _ASK, x, state.asked),
    )
    is_broken = node.status == qp.BROKEN
    is_finished = (move == _BACKTRACK) & (moved.tree.depth == 0) & ~is_broken
    is_spent = state.turns <= jnp.where(leaves, 0, -_OVERTIME)
    ended = _end_tree(moved, relaxed, is_nonconvex, is_finished=is_finished, is_broken=is_broken)
    return select(is_finished | is_broken | is_spent, ended, moved)


def _end_tree(
    state: Exploration, relaxed: Relaxation, is_nonconvex: Array, *, is_finished: Array, is_broken: Array
) -> Exploration:
    """Learn from a tree how large its kind of neighbourhood should be, and say what comes next."""
    has_centre = state.value < jnp.inf
    share = neighbourhoods.adapted(take(state.shares, state.kind), finished=is_finished)
    # If the first tree finds nothing at all, the cuts may have yet to show that they are wrong.
    is_proven = is_finished & state.is_whole & ~is_nonconvex & (has_centre | (state.stalls > 1))
    is_outgrown = has_centre & jnp.any(jnp.abs(state.centre - relaxed.origin) > _OUTGROWN * relaxed.units)
    need = jnp.where(is_broken | is_outgrown, BUILD, PLANT)
    return state._replace(
        need=jnp.where(is_proven | (state.stalls >= _MOST_STALLS), NOTHING, need).astype(jnp.int32),
        is_proven=is_proven,
        shares=jnp.where(
            has_centre | ~state.is_whole, with_row(state.shares, state.kind, share), state.shares
        ),
    )
