"""Branch and cut in neighbourhoods of a good point, for problems with grids and more than a few variables.

A continuous solve for each node of a tree costs too much at that size. So the trees are searched on a
relaxation that a few pivots solve again, and the continuous search is called only at the root and at some
leaves (Quesada and Grossmann, 1992). The files, in order of reading:

    exploration     a sequence of trees, and what is done at a node
    neighbourhoods  the variables that a tree may change
    tree            branching and backtracking
    relaxation      the linear constraints, and cuts of the nonlinear ones
    qp              the active-set method that solves it
    programme       its data
    schema          which rows it has, and how they are stored

Cuts can mislead on a nonconvex problem. Once one has proved to be so, half of the evaluations go to
searches that are left to the continuous search and its own branching.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import uniform
from jaxal._base.fields import part
from jaxal._base.kernels import as_one_kernel
from jaxal._base.pytree import select
from jaxal._run.evaluation import Ledger
from jaxal._run.local import Local, Solution, Start
from jaxal._run.search import Search
from jaxal.local._integers import branching
from jaxal.local._integers.cutting import exploration, relaxation
from jaxal.local._integers.cutting.exploration import NOTHING, SOLVE, Exploration
from jaxal.local._integers.cutting.relaxation import Relaxation
from jaxal.local._integers.cutting.schema import Schema, schema

# What the continuous search is doing: all of this search, its root, a leaf, or nothing.
_ALONE, _ROOT, _LEAF, _IDLE = range(4)

_STEPS = 20  # of the continuous search in one of this, whose large state is copied between steps
_ADOPTION_CHANCE = 0.3  # that a search takes the run's best point for its centre, and does not begin anew
_ASTRAY = 10  # a continuous solve that ends with this violation is a worse point for cuts than its start
_PROOFS = 2  # of one value end the searching. A single one may have missed that the problem is nonconvex


class _State(NamedTuple):
    inner: branching.State  # that of the continuous search
    role: Array
    exploration: Exploration
    relaxation: Relaxation
    adopts: Array
    surplus: Array  # the evaluations made with cuts, less those made alone
    proven: Array  # the last value that a search proved to be the least
    proofs: Array  # how many have
    done: Array


@part
class BranchAndCut(Local):
    """The search of "auto" for many variables, some with a grid. It needs a model that has a `schema`."""

    inner: branching.BranchAndBound

    def start(self, previous: _State | None, start: Start, key: Array, search: Search) -> _State:
        space, rows, (own, key) = search.space, self._schema(search), jax.random.split(key)
        relaxed = relaxation.blank(rows) if previous is None else previous.relaxation
        surplus = jnp.int32(0) if previous is None else previous.surplus
        is_alone = relaxation.is_nonconvex(rows, relaxed) & (surplus > 0)
        is_alone |= search._hint.is_polish
        start = start._replace(held=start.held & is_alone)
        return _State(
            inner=self.inner.start(None if previous is None else previous.inner, start, key, search),
            role=jnp.where(is_alone, _ALONE, _ROOT).astype(jnp.int32),
            exploration=exploration.waiting(
                space.clip(start.x), None if previous is None else previous.exploration, space
            ),
            relaxation=relaxed,
            adopts=uniform(own, ()) < _ADOPTION_CHANCE,
            surplus=surplus,
            proven=jnp.full_like(start.merit, jnp.inf) if previous is None else previous.proven,
            proofs=jnp.int32(0) if previous is None else previous.proofs,
            done=jnp.array(False),
        )

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        keys, size, before = jax.random.split(key, 3), state.relaxation.size, ledger.nfev
        is_settled = (state.role == _ROOT) & (state.proofs >= _PROOFS)
        is_settled &= ledger.best.fun >= exploration.cutoff(state.proven, size)
        state = state._replace(role=jnp.where(is_settled, _IDLE, state.role))
        inner, ledger = self._continue(state, ledger, keys[0], search)
        is_over = _is_over(inner, state.role)
        role = jnp.where(is_over & (state.role != _ALONE), _IDLE, state.role)
        explored = select(is_over, self._hand_over(state, inner, ledger, search), state.exploration)
        explored, relaxed, ledger = exploration.advance(
            self._schema(search), explored, state.relaxation, ledger, keys[1], search
        )

        asks = (explored.need == SOLVE) & (role == _IDLE)
        leaf = Start(x=explored.x, merit=jnp.full_like(size, jnp.inf), held=search.space.step > 0)
        is_same = explored.value >= exploration.cutoff(state.proven, size)
        is_same &= state.proven >= exploration.cutoff(explored.value, size)
        proves = explored.is_proven & (explored.value < jnp.inf)
        state = state._replace(
            inner=lax.cond(asks, lambda: self.inner.start(inner, leaf, keys[2], search), lambda: inner),
            role=jnp.where(asks, _LEAF, role),
            exploration=explored._replace(
                value=jnp.where(is_settled, state.proven, explored.value),
                is_proven=explored.is_proven | is_settled,
            ),
            relaxation=relaxed,
            surplus=state.surplus + jnp.where(role == _ALONE, before - ledger.nfev, ledger.nfev - before),
            proven=jnp.where(proves, explored.value, state.proven),
            proofs=jnp.where(proves, jnp.where(is_same, state.proofs, 0) + 1, state.proofs),
            done=jnp.where(role == _ALONE, is_over, (role == _IDLE) & (explored.need == NOTHING)),
        )
        return state, ledger

    def solution(self, state: _State) -> Solution:
        solution, explored = self.inner.solution(state.inner), state.exploration
        assert solution.least is not None
        # To end at a point that it was given is no sign of agreement.
        least = jnp.where(~state.adopts | explored.is_proven, explored.value, jnp.inf)
        return solution._replace(least=jnp.where(state.role == _ALONE, solution.least, least))

    def _continue(
        self, state: _State, ledger: Ledger, key: Array, search: Search
    ) -> tuple[branching.State, Ledger]:
        """Some steps of the continuous search, if it has work."""

        def goes_on(carry: tuple[branching.State, Ledger, Array]) -> Array:
            inner, ledger, count = carry
            return (state.role != _IDLE) & ~_is_over(inner, state.role) & ~ledger.exhausted & (count < _STEPS)

        def step(carry: tuple[branching.State, Ledger, Array]) -> tuple[branching.State, Ledger, Array]:
            inner, ledger, count = carry
            inner, ledger = self.inner.step(inner, ledger, jax.random.fold_in(key, count), search)
            return inner, ledger, count + 1

        steps, first = functools.partial(lax.while_loop, goes_on, step), (state.inner, ledger, jnp.int32(0))
        return (as_one_kernel(steps, first) if search._native else steps(first))[:2]

    def _hand_over(
        self, state: _State, inner: branching.State, ledger: Ledger, search: Search
    ) -> Exploration:
        """The exploration once it knows where the continuous search has ended."""
        solution = self.inner.solution(inner)
        assert solution.certificate is not None
        point, explored, best = solution.certificate.point, state.exploration, ledger.best
        value, size = jnp.where(point.feasible, point.fun, solution.fun), state.relaxation.size
        x = jnp.where((value < jnp.inf) | (point.violation < _ASTRAY), point.x, explored.x)
        begun = exploration.begin(explored, x)
        begun = exploration.offer(
            begun, best.x, jnp.where(state.adopts & best.feasible, best.fun, jnp.inf), size
        )
        resumed = exploration.resume(explored, x, value, size)
        return select(state.role == _ROOT, begun, select(state.role == _LEAF, resumed, explored))

    def _schema(self, search: Search) -> Schema:
        found = schema(search._task.model, self.inner.derivatives)
        assert found is not None
        return found


def _is_over(inner: branching.State, role: Array) -> Array:
    """Whether the continuous search has done its part. At the root that is before it branches."""
    return inner.done | ((role == _ROOT) & inner.is_between_nodes)
