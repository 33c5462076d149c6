"""Variables with a grid, rounded a few at a time while a search goes on: fractional diving.

A tree would need a stack in every place, and all would wait for the deepest. So a search follows one branch,
and the many searches of a run stand in for the others. It relaxes the grids, and lowers μ only to a floor,
where the point is still far enough inside to recover from a rounding. Whenever it is nearly feasible there,

    it fixes the variable that is nearest to its grid, and with it those that are nearly as near;
    or, if all are on their grids, it fixes them all, and μ falls on as in any other search.

A search ends early if it stays infeasible, or if its relaxation cannot beat the cutoff. Each rounds with a
random lean of its own, so that they differ even where the relaxation has one optimum.

The constants were set by trial on ten of MINLPLib's instances of up to 50 variables.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import uniform
from jaxal._problem.space import Space
from jaxal._run import kkt
from jaxal.local._newton.barrier import Barrier
from jaxal.local._newton.iterate import ENDED, SEARCHING, Dive, Iterate
from jaxal.local._newton.problem import Problem
from jaxal.local._newton.rows import largest

_FLOOR = 0.01  # of the first μ
_DECAY = 0.1  # towards that, as in any search
_AS_GOOD_AS_ON_GRID = 0.03  # in grid steps: the barrier keeps a variable about so far from a bound
_NEAR_GRID = 0.15  # so near, variables are fixed together, unless at their lower bounds
_MOST_LEAN = 0.35  # in grid steps
_LOWER_BOUND_DELAY = 0.5  # rounding up from zero settles more than rounding down, as in a choice of one
_NEARLY_FEASIBLE = 1e-2  # in scaled variables
_MOST_INFEASIBLE = 3  # barrier problems in a row


def begin(iterate: Iterate, key: Array, space: Space) -> Iterate:
    """New searches, each with its leans."""
    draws = uniform(key, (space.size + 1, iterate.x.shape[1])).astype(space.dtype)
    leans = _MOST_LEAN * draws[:1] * (2 * draws[1:] - 1) * space.step[:, None]
    return iterate._replace(dive=Dive(leans, _FLOOR * iterate.mu, jnp.zeros_like(iterate.age)))


def advance(problem: Problem, old: Iterate, barrier: Barrier, new: Iterate, is_beaten: Array) -> Iterate:
    """The `new` iterate after any rounding. `is_beaten` says that the relaxation cannot reach the cutoff."""
    dive, space = old.dive, problem.task.space
    assert dive is not None
    is_open = (space.step > 0)[:, None] & (new.lower < new.upper)
    is_diving, is_due = largest(is_open), new.age == 0
    is_feasible = ~largest(problem.rows.is_elastic & (barrier.v > _NEARLY_FEASIBLE * barrier.norms))
    infeasible = jnp.where(is_due, jnp.where(is_feasible, 0, dive.infeasible + 1), dive.infeasible)

    floor = jnp.maximum(dive.floor * old.first_slope, kkt.accuracy(space.dtype) * barrier.size)
    is_ready = is_feasible & (old.mu <= 2 * floor)
    # While it dives, μ does not wait for the rows to be met exactly.
    mu = jnp.maximum(jnp.where(is_due & is_feasible, jnp.minimum(new.mu, _DECAY * old.mu), new.mu), floor)
    values, chosen = _roundings(space, new.x, dive.leans, is_open)
    fixed = chosen & is_ready & (is_due | (new.age > 1))
    stage = jnp.where(is_diving & (new.stage < ENDED), jnp.int32(SEARCHING), new.stage)
    return new._replace(
        x=jnp.where(fixed, values, new.x),
        lower=jnp.where(fixed, values, new.lower),
        upper=jnp.where(fixed, values, new.upper),
        mu=jnp.where(is_diving, mu, new.mu),
        stage=jnp.where((is_ready & is_beaten) | (infeasible >= _MOST_INFEASIBLE), jnp.int32(ENDED), stage),
        failures=jnp.where(largest(fixed), 0, new.failures),
        dive=dive._replace(infeasible=infeasible),
    )


def _roundings(space: Space, x: Array, leans: Array, is_open: Array) -> tuple[Array, Array]:
    """The grid value of each variable, and the mask of those that are to take it next."""
    step, project = jnp.where(space.step > 0, space.step, 1)[:, None], jax.vmap(space.project, 1, 1)
    values = project(x + leans)
    distances, is_raised = jnp.abs(x - values) / step, values > space._bounds[0][:, None]
    is_off = is_open & (distances > _AS_GOOD_AS_ON_GRID)
    order = distances + jnp.abs(leans) / step + jnp.where(is_raised, 0, _LOWER_BOUND_DELAY)
    first = jnp.min(jnp.where(is_off, order, jnp.inf), axis=0, keepdims=True)
    is_next = is_off & ((order <= first) | (is_raised & (distances < _NEAR_GRID)))
    return values, jnp.where(first < jnp.inf, is_next, is_open)
