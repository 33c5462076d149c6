"""A convex quadratic programme that is solved again and again, each time from its last active set:

    minimise  g·z + z·G z / 2   subject to  low <= (z, A z) <= high,   where G = Q + ε I and each |a_i| = 1.

It is the dual method of Goldfarb and Idnani (1983), as in `_sqp.qp`, which starts each solve anew. Here the
basis B lasts. Its column b_j is either *active*, and then a_i·b_j is 1 for its owner i and 0 for the other
active rows, or *free*. The free columns are orthonormal in G, and orthogonal in G to all the others. So

    `_settle`   finds z and the multipliers y for new bounds or a new g by three products with B;
    `_choose`   takes the most violated row a to enter, or asks for a *repair* while a y has the wrong sign;
    `_pivot`    lets the entering row's multiplier grow by t. With d = Bᵀ a, and p = B d over the free columns
                alone, z moves by ∓t p and the active y by ∓t d. It stops at the first of these:

        the row is met, and is added                                                     `_add`
        an active y reaches 0, or in a repair is the most wrong, and its row is dropped  `_drop`
        the same, but the entering row is dependent, and can take the column at once     `_exchange`

Each of those changes B by rank two at most. Most pivots of a linear programme are exchanges.

The objective only rises once the signs are right, so a solve stops as soon as it passes the cutoff. The term
in ε makes a linear programme strictly convex, which rules out cycling and leaves it a solution of the linear
one if ε is small enough (Mangasarian and Meyer, 1979). Rounding can still make it cycle, so the pivots are
limited, and so are the times that a solve whose active rows have drifted begins again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import argmin, in_memory, indices, take
from jaxal._base.pytree import select
from jaxal.local._integers.cutting.programme import PROXIMITY, Programme

RUNNING, SOLVED, CUT_OFF, BROKEN = range(4)  # an infeasible programme is cut off

_VIOLATED = 1e-9  # far enough below the default tolerances for rows of any usual norm
_WRONG_SIGN = 1e-4 * PROXIMITY  # multipliers that only break ties are of the order of ε
_LEAST_PIVOT = 1e-6  # a smaller one is mostly rounding, and would ruin B
_PIVOT_RANGE = 1e3  # beyond this, the least pivot grows with the largest
_NEGLIGIBLE = 1e-6  # a dependent row that is violated by less proves nothing
_DRIFTED = 1e-8  # an active row this far from its bound calls for another `_settle`
_MOST_SETTLES = 4
_PIVOTS_PER_VARIABLE = 30  # a solve from nothing takes about 5


class Basis(NamedTuple):
    """An active set, with its point. `owner`, `side` and `y` have an entry for each column."""

    matrix: Array
    owner: Array  # -1 for a free column
    side: Array  # 1 if the owner is at `high`, -1 at `low`
    y: Array
    z: Array


class _Entering(NamedTuple):
    """The row that is being added."""

    row: Array  # -1 while multipliers have the wrong sign
    side: Array
    force: Array  # the size of its multiplier so far
    violation: Array
    value: Array  # the objective when it was chosen


class _Solve(NamedTuple):
    basis: Basis
    is_signed: Array  # for each column, whether its multiplier has a wrong sign to avoid
    entering: _Entering
    tolerance: Array  # the violation that counts as none
    status: Array
    pivots: Array


class _Step(NamedTuple):
    """A pivot as far as its first event, which concerns one column."""

    d: Array
    square: Array  # a·p, the rate at which the entering row nears its bound; 0 if it is dependent
    y: Array
    z: Array
    entering: _Entering
    slot: Array  # the column's index j
    column: Array  # b_j


class _Change(NamedTuple):
    """The end of a pivot on column j: B gains b_j `of_column`ᵀ, and p `of_direction`ᵀ."""

    y: Array
    z: Array
    of_column: Array
    of_direction: Array
    is_added: Array


def empty(factor: Array) -> Basis:
    """No row is active. The `factor` times its transpose is G⁻¹."""
    zeros = jnp.zeros_like(factor[0])
    return Basis(matrix=factor, owner=jnp.full(zeros.size, -1, jnp.int32), side=zeros + 1, y=zeros, z=zeros)


def solve(programme: Programme, basis: Basis, wanted: Array) -> tuple[Basis, Array]:
    """The basis at the end, and the status. A solve that is not `wanted` is cut off at once."""
    zero, count = jnp.zeros_like(basis.y[0]), jnp.int32(0)

    def attempt(carry: tuple[_Solve, Array]) -> tuple[_Solve, Array]:
        state = carry[0]._replace(basis=_settle(programme, carry[0].basis), tolerance=zero + _VIOLATED)
        state = state._replace(entering=state.entering._replace(row=jnp.int32(-1)))
        state = lax.while_loop(
            lambda state: state.status == RUNNING,
            lambda state: _pivot(programme, state),
            _choose(programme, state),
        )
        size = jnp.maximum(jnp.max(jnp.abs(state.basis.z)), 1)
        is_sound = jnp.all(jnp.abs(_misses(programme, state.basis)) <= _DRIFTED * size)
        again = jnp.where((carry[1] + 1 < _MOST_SETTLES) & (state.status != BROKEN), RUNNING, BROKEN)
        return state._replace(status=jnp.where(is_sound, state.status, again.astype(jnp.int32))), carry[1] + 1

    low, high = _ends(programme, basis)
    first = _Solve(
        basis=basis,
        is_signed=(basis.owner >= 0) & (low < high),
        entering=_Entering(row=count, side=zero, force=zero, violation=zero, value=zero),
        tolerance=zero,
        status=jnp.where(wanted, RUNNING, CUT_OFF).astype(jnp.int32),
        pivots=count,
    )
    state, _ = lax.while_loop(lambda carry: carry[0].status == RUNNING, attempt, (first, count))
    return state.basis, state.status


def _ends(programme: Programme, basis: Basis) -> tuple[Array, Array]:
    """The bounds of each column's owner."""
    owner = jnp.maximum(basis.owner, 0)
    return take(programme.low, owner), take(programme.high, owner)


def _misses(programme: Programme, basis: Basis) -> Array:
    """How far each active row is from its bound."""
    low, high = _ends(programme, basis)
    found = take(programme.rows.at(basis.z), jnp.maximum(basis.owner, 0))
    return jnp.where(basis.owner >= 0, jnp.where(basis.side > 0, high, low) - found, 0)


def _settle(programme: Programme, basis: Basis) -> Basis:
    """The minimum with the active rows at their bounds. One that was fixed goes the way that it pulled."""
    low, high = _ends(programme, basis)
    flips = (basis.y * basis.side < -_WRONG_SIGN) & (high - low < jnp.inf)
    basis = basis._replace(side=jnp.where(flips, -basis.side, basis.side))

    def slopes(z: Array) -> Array:
        gradient = programme.curvature.times(z) + PROXIMITY * (z - programme.centre)
        return (programme.gradient + gradient) @ basis.matrix

    is_active = basis.owner >= 0
    z = basis.z + basis.matrix @ jnp.where(is_active, _misses(programme, basis), -slopes(basis.z))
    return basis._replace(z=z, y=jnp.where(is_active, -slopes(z), 0))


def _choose(programme: Programme, state: _Solve) -> _Solve:
    """Between two additions: take the most violated row, or end the solve."""
    basis, found = state.basis, programme.rows.at(state.basis.z)
    slack = in_memory(jnp.minimum(programme.high - found, found - programme.low))
    row, value = argmin(slack), programme.objective(basis.z)
    is_repair = jnp.any(state.is_signed & (basis.y * basis.side < -_WRONG_SIGN))
    entering = _Entering(
        row=jnp.where(is_repair, -1, row),
        side=jnp.where(take(found, row) > take(programme.high, row), 1, -1).astype(found.dtype),
        force=jnp.zeros_like(value),
        violation=-take(slack, row),
        value=value,
    )
    # An active row can be the most violated only by rounding.
    is_violated = (entering.violation > state.tolerance) & ~jnp.any(basis.owner == row)
    status = jnp.where(value >= programme.cutoff, CUT_OFF, jnp.where(is_violated, RUNNING, SOLVED))
    status = jnp.where(jnp.isfinite(value), jnp.where(is_repair, RUNNING, status), BROKEN)
    return state._replace(entering=entering, status=status.astype(jnp.int32))


def _pivot(programme: Programme, state: _Solve) -> _Solve:
    """Add the entering row, drop an active one, or both."""
    basis, entering, is_repair = state.basis, state.entering, state.entering.row < 0
    matrix, is_active, row = basis.matrix, basis.owner >= 0, jnp.maximum(entering.row, 0)
    d = in_memory(jnp.where(is_repair, 0, programme.rows.times(row, matrix)))
    direction, square = _direction(matrix, jnp.where(is_active, 0, d))
    leaving, partial = _ratio_test(state, d)
    full = jnp.where(square > 0, jnp.maximum(entering.violation, 0) / square, jnp.inf)
    adds, length = full < partial, jnp.minimum(full, partial)
    # A long step is often one on a tiny pivot. If it ends the solve, the basis is better left as it is.
    rise = length * (entering.violation - length * square / 2)
    is_dear = ~is_repair & (entering.force == 0) & (entering.value + rise >= programme.cutoff)
    is_stuck = is_dear | (length == jnp.inf)
    length = jnp.where(is_stuck, 0, length)

    slot = lax.cond(adds, lambda: argmin(jnp.where(is_active, 0, -jnp.abs(d))), lambda: leaving)
    step = _Step(
        d=d,
        square=square,
        y=jnp.where(is_active, basis.y - length * entering.side * d, 0),
        z=basis.z - length * entering.side * direction,
        entering=entering._replace(
            force=entering.force + length, violation=entering.violation - length * square
        ),
        slot=slot,
        column=in_memory(lax.dynamic_index_in_dim(matrix, slot, 1, False, allow_negative_indices=False)),
    )
    change = lax.switch(
        jnp.where(is_stuck, 2, jnp.where(adds, 0, 1)),
        [
            lambda: _add(step, is_active),
            lambda: _drop_or_exchange(programme, state, step),
            lambda: _Change(basis.y, basis.z, jnp.zeros_like(d), jnp.zeros_like(d), jnp.array(False)),
        ],
    )
    state = _after(programme, state, step, change, is_stuck)
    matrix += step.column[:, None] * change.of_column[None]
    matrix += direction[:, None] * change.of_direction[None]
    return state._replace(basis=state.basis._replace(matrix=matrix))


def _after(programme: Programme, state: _Solve, step: _Step, change: _Change, is_stuck: Array) -> _Solve:
    """The solve after a pivot, with the next row chosen if this one is done with.

    B is left out, since a branch would copy it.
    """
    basis, entering, is_repair = state.basis, step.entering, step.entering.row < 0
    here, row = (indices(step.d.size) == step.slot) & ~is_stuck, jnp.maximum(entering.row, 0)
    is_ranged = take(programme.low, row) < take(programme.high, row)
    is_noise = is_stuck & (entering.violation < _NEGLIGIBLE) & ~is_repair
    state = _Solve(
        basis=Basis(
            matrix=jnp.zeros((0, 0), step.d.dtype),
            owner=jnp.where(here, jnp.where(change.is_added, row, -1), basis.owner),
            side=jnp.where(here, entering.side, basis.side),
            y=change.y,
            z=change.z,
        ),
        is_signed=jnp.where(here, change.is_added & is_ranged, state.is_signed),
        entering=entering,
        tolerance=jnp.where(is_noise, 2 * entering.violation + state.tolerance, state.tolerance),
        status=jnp.where(is_stuck, CUT_OFF, RUNNING).astype(jnp.int32),
        pivots=state.pivots + 1,
    )
    state = lax.cond(change.is_added | is_repair | is_noise, lambda: _choose(programme, state), lambda: state)
    return state._replace(
        status=jnp.where(state.pivots > _PIVOTS_PER_VARIABLE * here.size, BROKEN, state.status)
    )


def _add(step: _Step, is_active: Array) -> _Change:
    """Give the entering row the free column j of the largest |d_j|.

        b_j = p / a·p                   whose product with the row is 1
        b_k -= d_k p / a·p              in active columns, so that theirs is 0

    A Householder reflection turns the other free columns until none of them moves the row.
    """
    d, square, here, own = step.d, step.square, indices(step.d.size) == step.slot, take(step.d, step.slot)
    norm = jnp.sqrt(square)
    reflected = d * (-1 / (norm * (norm + jnp.abs(own))))
    return _Change(
        y=jnp.where(here, step.entering.side * step.entering.force, step.y),
        z=step.z,
        of_column=jnp.where(here, -1, jnp.where(is_active, 0, jnp.sign(own) * norm * reflected)),
        of_direction=jnp.where(here, 1 / square, jnp.where(is_active, d * (-1 / square), reflected)),
        is_added=jnp.array(True),
    )


def _drop_or_exchange(programme: Programme, state: _Solve, step: _Step) -> _Change:
    """An exchange, if the next pivot would only add the entering row in the dropped one's column."""
    basis, is_active = state.basis, state.basis.owner >= 0
    products = (programme.curvature.times(step.column) + PROXIMITY * step.column) @ basis.matrix
    exchanged, others = _exchange(step, products, is_active), indices(step.d.size) != step.slot
    is_wrong = state.is_signed & others & (exchanged.y * basis.side < -_WRONG_SIGN)
    exchanges = (step.entering.row >= 0) & (step.square == 0) & ~jnp.any(is_wrong)
    return select(exchanges, exchanged, _drop(step, products, is_active))


def _drop(step: _Step, products: Array, is_active: Array) -> _Change:
    """Free column j, whose `products` in G with all the columns are given.

    It gets length 1 in G, and the active ones lose their part along it. In a repair its multiplier is not yet
    0, so z moves along it to the minimum.
    """
    here, weight = indices(step.d.size) == step.slot, take(products, step.slot)
    pull = jnp.where(step.entering.row < 0, take(step.y, step.slot), 0)
    of_column = jnp.where(here, lax.rsqrt(weight) - 1, jnp.where(is_active, products * (-1 / weight), 0))
    y, z = jnp.where(here, 0, step.y + pull * of_column), step.z + pull / weight * step.column
    return _Change(y, z, of_column, jnp.zeros_like(y), is_added=jnp.array(False))


def _exchange(step: _Step, products: Array, is_active: Array) -> _Change:
    """Hand column j to the entering row, as the simplex method does, and move along it until that is met.

    b_j /= d_j,      b_k -= d_k b_j / d_j  in the other active columns, with the old b_j.
    """
    here, own, entering = indices(step.d.size) == step.slot, take(step.d, step.slot), step.entering
    shift = -entering.side * entering.violation / own
    of_column = jnp.where(here, 1 / own - 1, jnp.where(is_active, step.d * (-1 / own), 0))
    y = jnp.where(here, entering.side * entering.force, step.y)
    y -= shift * jnp.where(is_active, products + take(products, step.slot) * of_column, 0)
    return _Change(y, step.z + shift * step.column, of_column, jnp.zeros_like(y), is_added=jnp.array(True))


def _direction(matrix: Array, d: Array) -> tuple[Array, Array]:
    """B `d` for the free columns' `d`, and how fast that moves the row; both 0 if the row is dependent."""
    square, zero = d @ d, (jnp.zeros_like(d), jnp.zeros_like(d[0]))

    def compute() -> tuple[Array, Array]:
        direction = matrix @ d
        return select(square > _LEAST_PIVOT * jnp.linalg.norm(direction), (direction, square), zero)

    return lax.cond(square > _LEAST_PIVOT**2, compute, lambda: zero)


def _ratio_test(state: _Solve, d: Array) -> tuple[Array, Array]:
    """The column that leaves, and the length of the step at which it does.

    Of the multipliers that reach 0 at about the same time, it is the fastest (Harris, 1973).
    """
    basis = state.basis
    room, rate = basis.y * basis.side, state.entering.side * basis.side * d

    def harris() -> tuple[Array, Array]:
        least = _LEAST_PIVOT * jnp.maximum(jnp.max(jnp.abs(d)) / _PIVOT_RANGE, 1)
        rates = in_memory(jnp.where(state.is_signed & (rate > least), rate, 0))
        limit = 1 / jnp.max(rates / (jnp.maximum(room, 0) + _WRONG_SIGN / 2))
        slot = argmin(jnp.where(room <= limit * rates, -rates, 0))
        length = jnp.maximum(take(room, slot), 0) / take(rates, slot)
        return slot, jnp.where(limit < jnp.inf, length, jnp.inf)

    def repair() -> tuple[Array, Array]:
        return argmin(jnp.where(state.is_signed, room, 0)), jnp.zeros_like(d[0])

    return lax.cond(state.entering.row < 0, repair, harris)
