"""A convex quadratic programme that is solved again and again, each time from its last active set:

    minimise  g·z + z·G z / 2   subject to  low <= (z, A z) <= high,   where G = Q + ε I and each |a_i| = 1.

It is the dual method of Goldfarb and Idnani (1983), as in `_sqp.qp`, which starts each solve anew. Here the
basis B lasts. Its column b_j is either *active*, and then a_i·b_j is 1 for its owner i and 0 for the other
active rows, or *free*. The free columns are orthonormal in G, and orthogonal in G to all the others. So

    `_settle`   finds z and the multipliers y for new bounds or a new g by three products with B;
    `_pivot`    drops a row whose multiplier has the wrong sign, or else moves towards the most violated row,
                until that is added or another's multiplier reaches 0. Either changes B by rank two.

Most pivots of a linear programme would drop a row only to add another, and are made as one exchange.

The objective only rises once the signs are right, so a solve stops as soon as it passes the cutoff. The term
in ε makes a linear programme strictly convex, which rules out cycling and leaves it a solution of the linear
one if ε is small enough (Mangasarian and Meyer, 1979).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import argmin, in_memory, indices, take, unfused
from jaxal._base.pytree import select

PROXIMITY = 1e-7  # ε: its term must be negligible, and 1 / ε must leave digits for the rest
RUNNING, SOLVED, CUT_OFF, BROKEN = range(4)  # an infeasible programme is cut off

_VIOLATED = 1e-9  # far enough below the default tolerances for rows of any usual norm
_WRONG_SIGN = 1e-4 * PROXIMITY  # multipliers that only break ties are of the order of ε
_LEAST_PIVOT = 1e-6  # a smaller one is mostly rounding, and would ruin B
_PIVOT_RANGE = 1e3  # beyond this, the least pivot grows with the largest
_NEGLIGIBLE = 1e-6  # a dependent row that is violated by less proves nothing
_DRIFTED = 1e-8  # an active row this far from its bound calls for another `_settle`
_MOST_SETTLES = 4
_PIVOTS_PER_VARIABLE = 30  # a solve from nothing takes about 5


class Rows(NamedTuple):
    """A, as a `Layout` stores it."""

    columns: Array
    narrow: Array
    wide: Array

    @unfused
    def at(self, z: Array) -> Array:
        """(z, A z)."""
        return jnp.concatenate([z, jnp.sum(self.narrow * take(z, self.columns), axis=1), self.wide @ z])

    def times(self, index: Array, matrix: Array) -> Array:
        """The product of one row of (I, A) with a `matrix`."""
        size, narrow = len(matrix), len(self.narrow)

        def of_narrow() -> Array:
            rows = take(matrix, take(self.columns, index - size))
            return jnp.sum(take(self.narrow, index - size)[:, None] * rows, axis=0)

        kinds = [lambda: take(matrix, index)] + [of_narrow] * (narrow > 0)
        kinds += [lambda: take(self.wide, index - size - narrow) @ matrix] * (len(self.wide) > 0)
        return lax.switch((index >= size).astype(jnp.int32) + (narrow > 0) * (index >= size + narrow), kinds)


class Curvature(NamedTuple):
    """Q."""

    diagonal: Array
    rest: Array | None  # None for a linear objective
    has_rest: Array  # whether that is not 0

    def times(self, z: Array) -> Array:
        """Q z."""
        if (rest := self.rest) is None:
            return self.diagonal * z
        return self.diagonal * z + lax.cond(self.has_rest, lambda: rest @ z, lambda: jnp.zeros_like(z))


class Programme(NamedTuple):
    """The objective is gradient·z + z·Q z / 2 + ε |z - centre|² / 2."""

    curvature: Curvature
    gradient: Array
    centre: Array
    rows: Rows
    low: Array
    high: Array
    cutoff: Array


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
    tolerance: Array
    status: Array
    pivots: Array


class _Change(NamedTuple):
    """The end of a pivot on column j: B gains b_j `of_column`ᵀ, and z's direction times `of_direction`ᵀ."""

    y: Array
    z: Array
    of_column: Array
    of_direction: Array
    is_added: Array


def empty(factor: Array) -> Basis:
    """No row is active. The `factor` times its transpose is G⁻¹."""
    zeros = jnp.zeros_like(factor[0])
    return Basis(matrix=factor, owner=jnp.full(zeros.size, -1, jnp.int32), side=zeros + 1, y=zeros, z=zeros)


def objective(programme: Programme, z: Array) -> Array:
    """That of a programme, without the term in ε."""
    return z @ (programme.gradient + programme.curvature.times(z) / 2)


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
    row, value = argmin(slack), objective(programme, basis.z)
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
    y = jnp.where(is_active, basis.y - length * entering.side * d, 0)
    z = basis.z - length * entering.side * direction
    entering = entering._replace(
        force=entering.force + length, violation=entering.violation - length * square
    )

    slot = lax.cond(adds, lambda: argmin(jnp.where(is_active, 0, -jnp.abs(d))), lambda: leaving)
    here, own, zeros = indices(d.size) == slot, take(d, slot), jnp.zeros_like(d)
    column = in_memory(lax.dynamic_index_in_dim(matrix, slot, 1, False, allow_negative_indices=False))

    def add() -> _Change:
        # A reflection turns the free columns until only one of them moves the row.
        norm = jnp.sqrt(square)
        reflected = d * (-1 / (norm * (norm + jnp.abs(own))))
        return _Change(
            y=jnp.where(here, entering.side * entering.force, y),
            z=z,
            of_column=jnp.where(here, -1, jnp.where(is_active, 0, jnp.sign(own) * norm * reflected)),
            of_direction=jnp.where(here, 1 / square, jnp.where(is_active, d * (-1 / square), reflected)),
            is_added=jnp.array(True),
        )

    def drop() -> _Change:
        products = (programme.curvature.times(column) + PROXIMITY * column) @ matrix
        weight, pull = take(products, slot), jnp.where(is_repair, take(y, slot), 0)
        of_column = jnp.where(here, lax.rsqrt(weight) - 1, jnp.where(is_active, products * (-1 / weight), 0))
        dropped = _Change(
            y=jnp.where(here, 0, y + pull * of_column),
            z=z + pull / weight * column,
            of_column=of_column,
            of_direction=zeros,
            is_added=jnp.array(False),
        )
        # If the next pivot would only add the row in its place, the two are one of the simplex method.
        shift = -entering.side * entering.violation / own
        of_column = jnp.where(here, 1 / own - 1, jnp.where(is_active, d * (-1 / own), 0))
        pulls = jnp.where(here, entering.side * entering.force, y)
        pulls -= shift * jnp.where(is_active, products + weight * of_column, 0)
        exchanged = _Change(pulls, z + shift * column, of_column, zeros, is_added=jnp.array(True))
        is_wrong = state.is_signed & ~here & (pulls * basis.side < -_WRONG_SIGN)
        return select(~is_repair & (square == 0) & ~jnp.any(is_wrong), exchanged, dropped)

    def keep() -> _Change:
        return _Change(basis.y, basis.z, zeros, zeros, is_added=jnp.array(False))

    change = lax.switch(jnp.where(is_stuck, 2, jnp.where(adds, 0, 1)), [add, drop, keep])
    here &= ~is_stuck
    is_ranged = take(programme.low, row) < take(programme.high, row)
    is_noise = is_stuck & (entering.violation < _NEGLIGIBLE) & ~is_repair
    state = _Solve(
        basis=Basis(
            matrix=jnp.zeros((0, 0), d.dtype),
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
    matrix = (matrix + column[:, None] * change.of_column[None]) + direction[:, None] * change.of_direction[
        None
    ]
    return state._replace(
        basis=state.basis._replace(matrix=matrix),
        status=jnp.where(state.pivots > _PIVOTS_PER_VARIABLE * d.size, BROKEN, state.status),
    )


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
