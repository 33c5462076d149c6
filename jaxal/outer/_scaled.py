"""The outer rule of the default method: an augmented Lagrangian (Nocedal and Wright, 2006, chapter 17).

With a weight w = r F / C² for each constraint, the merit is

    f + Σ (m c + w c² / 2),   where c is h for an equality, and max(g, -m / w) for an inequality.

After each round:

    1. m becomes m + w c at the round's leader, and r grows if the violation fell too slowly.  `_first_order`
    2. If the local search has multipliers at a feasible best point, they replace all that.    `_seed`
    3. The values at which the round's searches ended are counted as local optima.             `_count_optima`
    4. The run stops after enough rounds without improvement for so many optima.               `_patience`
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import take
from jaxal._base.fields import number, part, whole
from jaxal._base.pytree import select
from jaxal._problem.model import Values
from jaxal._run.evaluation import Point
from jaxal._run.protocols import Multipliers, Outer, Report
from jaxal.outer._lagrangian import terms
from jaxal.outer._scaling import along, magnitudes

# These were tuned for "auto", on CEC 2006 and on MINLPLib's instances of up to 50 variables.
_REQUIRED_DECREASE = 0.5  # of the leader's violation in a round, or else the penalty grows
_PENALTY_GROWTH = 2
# A large problem has few rounds, and any feasible point is worth more than a well-shaped merit.
_INFEASIBLE_PENALTY_GROWTH = 10
_LARGEST_PENALTY = 1e12
# F / m is in a constraint's units. One that most of the box satisfies can afford a C of this share of that.
_STIFF = 0.01
_ACCURACY = 1e-9  # of F

_REMEMBERED = 32  # optima; a landscape with more is as rough as any
_PATIENCE_POWER = 2 / 3
_INFEASIBLE_END = 0.1  # of an optimum: a search that ends infeasible is weak evidence of a hard problem
# Two optima are the same if they differ by this share of |f|, or √eps if that is more.
_SAME_VALUE = 1e-5
_OBJECTIVE_FLOOR = 1e-2  # of F, or of 1 if that is less, is added to that |f|, which may be 0
# A search that cannot win stops early, so its end is known only to this share of its gap to the best.
_SAME_GAP = 0.02
_FINER = 10  # an improvement of the best value counts at a resolution so many times finer


class _Optima(NamedTuple):
    """What the local searches have shown of the landscape."""

    values: Array  # the objective at the latest distinct optima
    distinct: Array  # their count
    agreed: Array  # searches from fresh points that ended at the best value since it last improved
    reference: Array  # the best value at that time
    stalled: Array  # rounds since then


class _State(NamedTuple):
    sizes: Values  # F, and each C
    never_violated: Array  # the inequalities that the whole first population met, whose sizes are guesses
    multipliers: Multipliers  # m
    penalty: Array  # r
    violation: Array  # of the last round's leader
    optima: _Optima


@part
class Scaled(Outer):
    """An augmented Lagrangian in the units of the first population, seeded by the local search:

        f + Σ (m c + r F (c / C)² / 2),

    with F and C the typical sizes of objective and constraint, and each inequality cut off where its term is
    least. The multipliers m are the local search's at the best point, which makes that point a minimum of the
    merit at a mild r. Without those it updates m to first order and raises r until the violation falls. An
    inequality that the first population never violates has C = 1, and then at most F / 100 m.

    It stops after a number of rounds without improvement that grows with the number of local optima found.

    Args:
        penalty: The first r.
        patience: The rounds without improvement after which it stops if all searches agree.
        extra_patience: With k further optima (at most 32 count), this times k^(2/3) rounds are added.
        max_rounds: The most rounds.
        agreement: Only `patience` applies once this many searches from fresh points end at the best value.
        infeasible_patience: The rounds without less violation after which it gives up on a feasible point.
    """

    penalty: float = number(default=10.0, minimum=1e-30)
    patience: int = whole(default=3, minimum=0)
    extra_patience: float = number(default=7.0)
    max_rounds: int = whole(default=100_000)
    agreement: int = whole(default=16)
    infeasible_patience: int = whole(default=150)

    def init(self, sample: Point, eq_tol: Array, ineq_tol: Array) -> _State:
        sizes, zero = magnitudes(sample), jnp.zeros_like(eq_tol)
        return _State(
            sizes=sizes,
            never_violated=jnp.all(sample.ineq <= 0, axis=0),
            multipliers=Multipliers(ineq=jnp.zeros_like(sizes.ineq), eq=jnp.zeros_like(sizes.eq)),
            penalty=zero + self.penalty,
            violation=zero + jnp.inf,
            optima=_Optima(
                values=jnp.full(_REMEMBERED, jnp.inf, zero.dtype),
                distinct=zero,
                agreed=zero,
                reference=zero + jnp.inf,
                stalled=jnp.int32(0),
            ),
        )

    def merit(self, state: _State, values: Values) -> Array:
        weights = _weights(state)
        g = jnp.maximum(values.ineq, along(-state.multipliers.ineq / weights.ineq, values.ineq))
        return values.fun + sum(terms((g, values.eq), state.multipliers, [weight / 2 for weight in weights]))

    def update(self, state: _State, report: Report) -> tuple[_State, Array]:
        state, feasible = _first_order(state, report), report.leader.feasible
        if report.multipliers is not None:
            state, feasible = self._seed(state, report.multipliers, report.best), report.best.feasible
        optima = _count_optima(state.optima, report, state.sizes.fun)
        stop = jnp.where(
            feasible, optima.stalled >= self._patience(optima), report.stalled >= self.infeasible_patience
        )
        return state._replace(optima=optima), stop

    def accuracy(self, state: _State) -> Array:
        return _ACCURACY * state.sizes.fun

    def multipliers(self, state: _State) -> Multipliers:
        return state.multipliers

    def with_multipliers(self, state: _State, multipliers: Multipliers) -> _State:
        return state._replace(multipliers=multipliers)

    def _seed(self, state: _State, local: Multipliers, best: Point) -> _State:
        """Take the `local` search's multipliers if it has any. With those the first penalty is enough."""
        known = best.feasible & jnp.any(jnp.concatenate(local) != 0)
        multipliers, sizes = select(known, local, state.multipliers), state.sizes
        stiff = jnp.minimum(_STIFF * sizes.fun / multipliers.ineq, sizes.ineq)
        resized = known & state.never_violated & (multipliers.ineq > 0)
        return state._replace(
            sizes=sizes._replace(ineq=jnp.where(resized, stiff, sizes.ineq)),
            multipliers=multipliers,
            penalty=jnp.where(known, self.penalty, state.penalty),
        )

    def _patience(self, optima: _Optima) -> Array:
        """The rounds without improvement that end a feasible run."""
        others = jnp.clip(optima.distinct - 1, 0, _REMEMBERED)
        patience = self.patience + self.extra_patience * others**_PATIENCE_POWER
        return jnp.where(optima.agreed >= self.agreement, self.patience, patience)


def _weights(state: _State) -> Multipliers:
    """Each constraint's w."""
    fun, *constraints = state.sizes
    return Multipliers(*(state.penalty * (fun / size) / size for size in constraints))


def _first_order(state: _State, report: Report) -> _State:
    """The textbook's update of multipliers and penalty."""
    leader, weights = report.leader, _weights(state)
    slow = ~leader.feasible & (leader.violation > _REQUIRED_DECREASE * state.violation)
    raised = jnp.where(report.best.feasible, _PENALTY_GROWTH, _INFEASIBLE_PENALTY_GROWTH) * state.penalty
    return state._replace(
        multipliers=Multipliers(
            ineq=jnp.maximum(state.multipliers.ineq + weights.ineq * leader.ineq, 0),
            eq=state.multipliers.eq + weights.eq * leader.eq,
        ),
        penalty=jnp.where(slow, jnp.minimum(raised, _LARGEST_PENALTY), state.penalty),
        violation=leader.violation,
    )


def _count_optima(optima: _Optima, report: Report, size: Array) -> _Optima:
    """Add the ends of a round's local searches. `size` is F."""
    best = jnp.where(report.best.feasible, report.best.fun, jnp.inf)
    magnitude = jnp.abs(report.best.fun) + _OBJECTIVE_FLOOR * jnp.minimum(size, 1)
    resolution = jnp.maximum(_SAME_VALUE, jnp.finfo(best.dtype).eps ** 0.5) * magnitude

    def add(index: Array, optima: _Optima) -> _Optima:
        fun = take(report.outcomes, index)
        known = jnp.any(
            jnp.abs(optima.values - fun) <= _SAME_GAP * jnp.abs(fun - report.best.fun) + resolution
        )
        new, from_fresh_point = (fun < jnp.inf) & ~known, index & 1 == 1
        return optima._replace(
            values=jnp.where(new, jnp.concatenate([fun[None], optima.values[:-1]]), optima.values),
            distinct=optima.distinct + jnp.where(fun == jnp.inf, _INFEASIBLE_END, new.astype(fun.dtype)),
            agreed=optima.agreed + (from_fresh_point & (jnp.abs(fun - best) <= resolution)).astype(fun.dtype),
        )

    improved = best + resolution / _FINER < optima.reference
    optima = optima._replace(
        agreed=jnp.where(improved, 0, optima.agreed),
        reference=jnp.where(improved, best, optima.reference),
        stalled=jnp.where(improved | ~report.best.feasible, 0, optima.stalled + 1),
    )
    return lax.fori_loop(jnp.int32(0), jnp.int32(report.outcomes.size), add, optima)
