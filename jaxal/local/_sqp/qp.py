"""The elastic quadratic programme inside SQP, by the dual active-set method of Goldfarb and Idnani (1983).

    minimise  g·y + y·y / 2 + Σ cap_i distance(a_i·y, [low_i, high_i]),   where each |a_i| = 1.

At the minimum g + y + Σ λ_i a_i = 0, and each row is of one of three kinds:

    inactive   λ_i = 0, and a_i·y is in its interval;
    active     |λ_i| <= cap_i, and a_i·y is at `high` if λ_i > 0, or at `low` if λ_i < 0;
    capped     |λ_i| = cap_i, and a_i·y is beyond that end.

The caps are the one addition to their method, and make inconsistent or dependent rows no special case. It
starts at y = -g with all rows inactive. It keeps the equation and the conditions on λ true, and repeats:

    1. Take the row a whose condition on a·y is most violated; stop if there is none.        `_choose_row`
       The violation of a `likely` row counts 10,000 times.
    2. Find how y and the active λ change as that row's λ moves, with the active rows held.  `_direction`
    3. Move until the first of three events:                                                 `_ratio_test`
         the row reaches its bound, and becomes active: go to 1;                             `_add_row`
         an active λ reaches 0 or its cap, and its row leaves the active set: go to 2;       `_drop_row`
         the row's own λ reaches its cap, or 0 if it came from there: go to 1.

Nothing is factorised. One n x n `basis` has a row b_j in each of n slots. The slot of an active row holds its
row of the active set's pseudo-inverse: b_j is in the span of the active rows, and its product with them is 1
for its owner and 0 for the others. The free slots hold an orthonormal basis of their null space.

Let the chosen λ move by ±t, and w = basis @ (±a). Then ±a = z + Σ_active w_j a_owner(j), where
z = Σ_free w_j b_j is its part in the null space. So the equation stays true if y moves by -t z and each
active λ_j by -t w_j. The active rows keep their values, and the chosen one nears its bound by t z·z.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import argmin, indices, take, unfused, with_row
from jaxal._base.pytree import select

_INACTIVE, _ACTIVE = 0, 2  # a capped row has the status ±1, which is the sign of its multiplier

_ROUNDINGS = 4  # a violation of so many rounding errors is none
_ZERO_ROUNDINGS = 300  # nor is a component of a row of length 1, after the basis has had many updates
_LIKELY_PRIORITY = 1e4  # a likely row goes first unless another is so many times more violated
_MOST_PIVOTS = 4  # for each row and variable. Rounding can make a degenerate programme cycle


class Programme(NamedTuple):
    """The data of the programme."""

    gradient: Array
    rows: Array
    low: Array
    high: Array
    cap: Array
    likely: Array  # the rows expected to be active. Taking them first spares most pivots that would be undone


class Solution(NamedTuple):
    """The minimiser, and what `correction` needs."""

    y: Array
    multipliers: Array  # positive at `high`, negative at `low`
    elastic: Array  # whether a row is capped, and so stays violated
    basis: Array
    owner: Array  # the active row of each slot, or -1


class _State(NamedTuple):
    y: Array
    basis: Array
    # For each slot:
    owner: Array  # its active row, or -1
    side: Array  # +1 if that row is at `high`, -1 at `low`; 0 for a free slot
    magnitude: Array  # that row's |λ|
    cap: Array  # and its cap
    # For each row:
    status: Array
    # For the chosen row:
    row: Array  # its index, or -1 at the optimum
    bound: Array  # ±1: the bound that it heads for
    gap: Array  # how far it still is from that bound
    moved: Array  # how far its λ has moved
    pivots: Array


class _Direction(NamedTuple):
    from_cap: Array  # whether the chosen row was capped, so that its λ moves towards 0
    sign: Array  # of the change of that λ
    w: Array
    w_free: Array  # w in the free slots, and 0 in the others
    z: Array
    zz: Array  # z·z
    independent: Array  # whether the row is independent of the active ones. If not, y stays
    rate: Array  # of each slot's |λ|


class _Event(NamedTuple):
    length: Array  # t
    adds: Array  # whether the chosen row becomes active
    drops: Array  # whether an active row leaves
    blocker: Array  # the slot of that row


class _Update(NamedTuple):
    """Row j of the basis becomes `scale[j] * b_j - of_z[j] * z - of_old[j] * old`, which vectorises."""

    slot: Array  # a mask of the slot that changes hands
    old: Array  # the row that it held
    scale: Array
    of_z: Array
    of_old: Array


def solve(programme: Programme) -> Solution:
    """Solve the programme. If the pivots run out, y may violate rows, and need not descend."""
    (m, n), dtype = programme.rows.shape, programme.rows.dtype
    noise = _ROUNDINGS * jnp.finfo(dtype).eps * jnp.sqrt(programme.gradient @ programme.gradient)
    priority = jnp.where(programme.likely, jnp.array(_LIKELY_PRIORITY, dtype), 1)

    def pivot(state: _State) -> _State:
        cap = take(programme.cap, state.row)
        direction = _direction(state, take(programme.rows, state.row))
        event = _ratio_test(state, direction, cap)
        state = _change_active_set(_move(state, direction, event.length), direction, event, cap)
        return select(event.drops, state, _choose_row(state, programme, priority, noise))

    def unfinished(state: _State) -> Array:
        return (state.row >= 0) & (state.pivots < _MOST_PIVOTS * (m + n))

    first = _choose_row(_unconstrained(programme), programme, priority, noise)
    return _solution(lax.while_loop(unfinished, pivot, first), programme)


def correction(solution: Solution, error: Array) -> Array:
    """The shortest change of `y` that lowers each active row's value by its entry of `error`."""
    return -jnp.where(solution.owner >= 0, take(error, jnp.maximum(solution.owner, 0)), 0) @ solution.basis


def _unconstrained(programme: Programme) -> _State:
    (m, n), dtype = programme.rows.shape, programme.rows.dtype
    zero, zeros = jnp.zeros((), dtype), jnp.zeros(n, dtype)
    return _State(
        y=-programme.gradient,
        basis=jnp.eye(n, dtype=dtype),
        owner=jnp.full(n, -1, jnp.int32),
        side=zeros,
        magnitude=zeros,
        cap=zeros,
        status=jnp.full(m, _INACTIVE, jnp.int32),
        row=jnp.int32(0),
        bound=zero,
        gap=zero,
        moved=zero,
        pivots=jnp.int32(0),
    )


def _choose_row(state: _State, programme: Programme, priority: Array, noise: Array) -> _State:
    """Choose among the inactive rows that are outside their interval, and the capped ones that are not."""
    value, low, high = programme.rows @ state.y, programme.low, programme.high
    gap = jnp.where(state.status > 0, high - value, value - low)
    gap = jnp.where(state.status == _INACTIVE, jnp.maximum(value - high, low - value), gap)
    rounding = noise + _ROUNDINGS * jnp.finfo(value.dtype).eps * jnp.abs(value)
    score = _scores(gap, priority, (state.status != _ACTIVE) & (gap > rounding))
    row = argmin(score)
    status, above = take(state.status, row), take(value, row) > take(high, row)
    return state._replace(
        row=jnp.where(take(score, row) < 0, row, -1),
        bound=jnp.where(status == _INACTIVE, jnp.where(above, 1, -1), status).astype(value.dtype),
        gap=take(gap, row),
        moved=jnp.zeros((), value.dtype),
    )


@unfused
def _scores(gap: Array, priority: Array, eligible: Array) -> Array:
    return jnp.where(eligible, -gap * priority, 0)


def _direction(state: _State, a: Array) -> _Direction:
    from_cap = take(state.status, state.row) != _INACTIVE
    sign = jnp.where(from_cap, -state.bound, state.bound)
    w = state.basis @ (sign * a)
    w_free = jnp.where(state.side == 0, w, 0)
    zz = w_free @ w_free
    return _Direction(
        from_cap=from_cap,
        sign=sign,
        w=w,
        w_free=w_free,
        zz=zz,
        independent=zz > (_ZERO_ROUNDINGS * jnp.finfo(w.dtype).eps) ** 2,
        z=w_free @ state.basis,
        rate=-state.side * w,
    )


def _ratio_test(state: _State, direction: _Direction, cap: Array) -> _Event:
    lengths = _lengths_to_block(state, direction.rate)
    blocker = argmin(lengths)
    to_drop, to_cap = take(lengths, blocker), cap - state.moved
    to_add = jnp.where(direction.independent, state.gap / direction.zz, jnp.inf)
    length = jnp.minimum(to_add, jnp.minimum(to_drop, to_cap))
    adds = to_add <= length
    return _Event(length=length, adds=adds, drops=~adds & (to_drop < to_cap), blocker=blocker)


@unfused
def _lengths_to_block(state: _State, rate: Array) -> Array:
    """For each slot, the t at which its |λ| reaches 0 or its cap."""
    moves = jnp.abs(rate) > _ZERO_ROUNDINGS * jnp.finfo(rate.dtype).eps
    room = jnp.maximum(jnp.where(rate < 0, state.magnitude, state.cap - state.magnitude), 0)
    return jnp.where(moves, room / jnp.abs(rate), jnp.inf)


def _move(state: _State, direction: _Direction, length: Array) -> _State:
    primal = jnp.where(direction.independent, length, 0)
    return state._replace(
        y=state.y - primal * direction.z,
        magnitude=state.magnitude + length * direction.rate,
        gap=state.gap - primal * direction.zz,
        moved=state.moved + length,
        pivots=state.pivots + 1,
    )


def _change_active_set(state: _State, direction: _Direction, event: _Event, cap: Array) -> _State:
    """Update the basis, the slot that changes hands, and the status of the row that the event concerns."""
    slot, old, scale, of_z, of_old = lax.cond(
        event.adds, lambda: _add_row(state, direction), lambda: _drop_row(state, event)
    )
    # A row that is not active after the event is inactive if its λ was falling, and otherwise capped.
    falling = take(direction.rate, event.blocker) < 0
    if_dropped = jnp.where(falling, _INACTIVE, take(state.side, event.blocker)).astype(jnp.int32)
    if_passed = jnp.where(direction.from_cap, _INACTIVE, state.bound).astype(jnp.int32)
    return state._replace(
        basis=scale[:, None] * state.basis - of_z[:, None] * direction.z[None] - of_old[:, None] * old[None],
        owner=jnp.where(slot, jnp.where(event.adds, state.row, -1), state.owner),
        side=jnp.where(slot, jnp.where(event.adds, state.bound, 0), state.side),
        magnitude=jnp.where(
            slot, jnp.where(direction.from_cap, cap - state.moved, state.moved), state.magnitude
        ),
        cap=jnp.where(slot, cap, state.cap),
        status=with_row(
            state.status,
            jnp.where(event.drops, take(state.owner, event.blocker), state.row),
            jnp.where(event.adds, _ACTIVE, jnp.where(event.drops, if_dropped, if_passed)),
        ),
    )


def _add_row(state: _State, direction: _Direction) -> _Update:
    """Give the chosen row the free slot p of the largest |w_p|.

        b_p = ±z / z·z                                whose product with the row is 1
        b_j -= w_j z / z·z                            in active slots, so that theirs is 0
        b_j -= w_j (z + norm b_p) / (z·z + norm w_p)  in the other free slots, with the old b_p

    The last is the Householder reflection that makes those orthogonal to z. In it `norm` is |z|, with the
    sign of w_p so that nothing cancels.
    """
    w, zz = direction.w, direction.zz
    p = argmin(-jnp.abs(direction.w_free))
    slot, w_p = indices(w.size) == p, take(w, p)
    norm = jnp.where(w_p < 0, -jnp.sqrt(zz), jnp.sqrt(zz))
    reflection = jnp.where(slot, 0, direction.w_free / (zz + norm * w_p))
    return _Update(
        slot=slot,
        of_z=jnp.where(slot, -direction.sign / zz, jnp.where(state.side == 0, reflection, w / zz)),
        old=take(state.basis, p),
        scale=(~slot).astype(w.dtype),
        of_old=reflection * norm,
    )


def _drop_row(state: _State, event: _Event) -> _Update:
    """Free the blocking slot p; or change nothing, if the event drops no row.

    b_p is orthogonal to the rows that stay active, so at length 1 it joins the basis of the null space. The
    other active slots lose their component along it: b_j -= (b_j·b_p / b_p·b_p) b_p.
    """
    slot, old = (indices(state.y.size) == event.blocker) & event.drops, take(state.basis, event.blocker)
    products = state.basis @ old
    square = take(products, event.blocker)
    return _Update(
        slot=slot,
        old=old,
        of_old=jnp.where((state.side == 0) | slot | ~event.drops, 0, products / square),
        scale=jnp.where(slot, lax.rsqrt(square), 1),
        of_z=jnp.zeros_like(old),
    )


def _solution(state: _State, programme: Programme) -> Solution:
    """Gather the multipliers by row, and refine `y`."""
    capped = (state.status != _INACTIVE) & (state.status != _ACTIVE)
    owns = state.owner[:, None] == indices(capped.size)[None]
    of_active = jnp.sum(jnp.where(owns, (state.side * jnp.maximum(state.magnitude, 0))[:, None], 0), axis=0)
    multipliers = of_active + jnp.where(capped, state.status.astype(state.y.dtype) * programme.cap, 0)
    solution = Solution(
        y=state.y, multipliers=multipliers, elastic=jnp.any(capped), basis=state.basis, owner=state.owner
    )
    # y is a difference of terms as large as the gradient, so it misses the active rows by their rounding.
    error = programme.rows @ state.y - jnp.where(multipliers > 0, programme.high, programme.low)
    return solution._replace(y=state.y + correction(solution, jnp.where(multipliers != 0, error, 0)))
