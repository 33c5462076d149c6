"""One step of the search, which holds no loop:

    1. Evaluate the trial point, if a step is planned.                       `_try`
    2. If it is rejected, shorten the step; that is all for now.
    3. If it is accepted, move there and take the derivatives.               `_move`, `_differentiate`
    4. Factorise, and plan the next step. If that fails, raise δ instead.    `newton.plan`

So a backtrack or a second factorisation is a step of its own, and in a batch no search waits for another's.

There is no restoration phase. After a short step the constraints are made softer and their multipliers are
forgotten, so that the next steps minimise a quadratic penalty, which needs no consistent linearisation.
Long steps make them stiff again.

The values of the constants were tuned.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.pytree import select
from jaxal._derivatives.jacobians import stacked, values
from jaxal._run import kkt
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.search import Search
from jaxal.local._interior import lbfgs, line_search, newton, starting, termination
from jaxal.local._interior.derivatives import differentiate, transpose_times
from jaxal.local._interior.iterate import Iterate, residual, signed, violation
from jaxal.local._interior.structure import Structure

_BACKTRACK = 0.4
_MOST_TRIALS = 5  # then the step is planned anew with a larger δ, as in a trust region
_SHORT, _LONG = 0.1, 0.5  # step lengths
_FAR = 1e-2  # below this violation, it is the Hessian and not the constraints that a backtrack blames
_SOFTENING, _MOST_SOFTNESS = 30, 1e-2
_CONVEXITY_GROWTH, _CONVEXITY_DECAY = 8, 4  # Ipopt has 8 and 3
_NEGLIGIBLE_CONVEXITY = 1e-2  # of the last δ that was needed: below it, 0 is tried
_DUAL_RANGE = 1e10  # Ipopt's limit on how far s z may stray from μ
_SCALE_DECAY = 0.3  # the objective's scale follows a vanishing gradient no faster than this
_CAUTION_GROWTH, _CAUTION_DECAY, _LEAST_CAUTION = 10, 0.7, 1e-2  # after a backtrack, and a full step
_DOMAIN_SMOOTHING = 1e-3
_BAND_OPENS = 10  # once μ is below this many times what an equality's band is likely worth


def advance(
    structure: Structure, iterate: Iterate, ledger: Ledger, max_iterations: int, search: Search
) -> tuple[Iterate, Ledger, Array]:
    """The next iterate and ledger, and whether the solve is over."""
    no = jnp.array(False)
    iterate, ledger, is_new = lax.cond(
        iterate.step.length > 0,
        lambda: _try(structure, iterate, ledger, search),
        lambda: (iterate, ledger, no),
    )
    iterate, ledger = lax.cond(
        is_new, lambda: _differentiate(structure, iterate, ledger, search), lambda: (iterate, ledger)
    )

    def plan() -> tuple[Iterate, Array]:
        planned, measures = newton.plan(structure, iterate, search)
        planned, over = termination.check(planned, measures, ledger.best, max_iterations)
        return select(measures.is_solved, planned, _convexify(iterate, _CONVEXITY_GROWTH)), over

    iterate, over = lax.cond(iterate.step.length == 0, plan, lambda: (iterate, no))
    return iterate, ledger, over | termination.is_broken(iterate)


def _try(
    structure: Structure, iterate: Iterate, ledger: Ledger, search: Search
) -> tuple[Iterate, Ledger, Array]:
    """Evaluate the trial, and move there or shorten the step. Also whether new derivatives are due."""
    step, progress = iterate.step, iterate.progress
    x = jnp.clip(iterate.point.x + step.length * step.x, iterate.lower, iterate.upper)
    ledger, point = search.evaluate(ledger, x, relaxed=structure.mode != "finite")
    smoothing, found = iterate.smoothing + step.length * step.smoothing, stacked(point.values)
    if structure.is_smoothed:
        found = values(structure.model, point.x, _args(structure, iterate, smoothing, search))
    slacks = line_search.trial_slacks(iterate, found)
    accepted, funnel = line_search.test(iterate, found, slacks)
    is_first = progress.iteration == 0
    is_finite = (point.fun < jnp.inf) & jnp.isfinite(jnp.sum(found))
    accepted = jnp.where(is_first, is_finite | (point.fun == jnp.inf), is_finite & accepted)

    moved = _move(
        iterate._replace(values=found, smoothing=smoothing),
        point,
        slacks,
        jnp.where(is_first, jnp.inf, funnel),
        search,
    )
    shortened = iterate._replace(
        # Rounded kinks may lead out of the model's domain, where the true ones do not.
        smoothing=jnp.where(is_first, _DOMAIN_SMOOTHING * iterate.smoothing, iterate.smoothing),
        step=step._replace(length=_BACKTRACK * step.length),
        progress=progress._replace(trials=progress.trials + 1),
    )
    is_failure = ~accepted & (progress.trials + 1 == _MOST_TRIALS)
    # The first Hessian lacks the equalities' curvature. If its step fails, take it anew with multipliers.
    is_anew = is_failure & (progress.iteration == 1) & (progress.failures == 0)
    rejected = select(is_failure, _give_up_step(shortened, is_anew), shortened)
    return select(accepted, moved, rejected), ledger, accepted | is_anew


def _give_up_step(iterate: Iterate, keeps_multipliers: Array) -> Iterate:
    """Ask for a shorter and softer step in place of one whose line search failed."""
    progress, safeguards = iterate.progress, iterate.safeguards
    change = jnp.where(keeps_multipliers & iterate.is_equality, iterate.step.multipliers, 0)
    iterate = iterate._replace(
        multipliers=iterate.multipliers + change,
        safeguards=safeguards._replace(
            softness=jnp.minimum(_SOFTENING * safeguards.softness, _MOST_SOFTNESS)
        ),
        progress=progress._replace(trials=jnp.int32(0), failures=progress.failures + 1),
    )
    return _convexify(iterate, _BACKTRACK**-_MOST_TRIALS)


def _move(iterate: Iterate, point: Point, slacks: Array, funnel: Array, search: Search) -> Iterate:
    """Take the accepted step in the duals too, and adapt the safeguards to how it went."""
    step, barrier, safeguards, progress = iterate.step, iterate.barrier, iterate.safeguards, iterate.progress
    theta = violation(iterate, residual(iterate, iterate.values, slacks, step.band))
    is_short = (step.length < _SHORT) & (
        theta > jnp.where(progress.trials == 0, starting.least_softness(theta.dtype), _FAR)
    )
    centred = barrier.mu / slacks
    duals = jnp.clip(
        barrier.duals + step.dual_length * step.duals, centred / _DUAL_RANGE, centred * _DUAL_RANGE
    )
    barrier = barrier._replace(slacks=slacks, duals=jnp.where(barrier.present, duals, 0))
    multipliers = jnp.where(is_short, 0, iterate.multipliers + step.dual_length * step.multipliers)
    multipliers = jnp.where(
        barrier.present[1, point.x.size :], signed(barrier.duals)[point.x.size :], multipliers
    )

    softness = safeguards.softness * jnp.where(
        is_short, _SOFTENING, jnp.where(step.length > _LONG, 1 / _SOFTENING, 1)
    )
    # δ falls after a full step, and rises after two backtracks.
    convexity = safeguards.convexity * jnp.where(progress.trials == 0, 1 / _CONVEXITY_DECAY, 1)
    convexity *= jnp.where(progress.trials > 1, _CONVEXITY_DECAY, 1)
    safeguards = safeguards._replace(
        softness=jnp.clip(softness, starting.least_softness(theta.dtype), _MOST_SOFTNESS),
        convexity=jnp.where(convexity < _NEGLIGIBLE_CONVEXITY * safeguards.last_convexity, 0, convexity),
        funnel=funnel,
        caution=jnp.clip(
            safeguards.caution * jnp.where(progress.trials > 0, _CAUTION_GROWTH, _CAUTION_DECAY),
            _LEAST_CAUTION,
            1,
        ),
    )
    moved = iterate._replace(
        point=point,
        multipliers=multipliers,
        barrier=barrier,
        safeguards=safeguards,
        step=step._replace(x=point.x - iterate.point.x, length=jnp.zeros_like(step.length)),
        progress=progress._replace(
            iteration=progress.iteration + 1, trials=jnp.int32(0), failures=jnp.int32(0), was_short=is_short
        ),
    )
    return _open_bands(moved, search)


def _open_bands(iterate: Iterate, search: Search) -> Iterate:
    """Let an equality's w move within its tolerance once that matters. Before, it would only jam."""
    barrier, scales, aim, n = iterate.barrier, iterate.scales, search._task.eq_aim, iterate.lower.size
    matters = barrier.mu <= _BAND_OPENS * aim * scales.objective / scales.constraints
    matters |= termination.is_struggling(iterate)  # the exact equalities may be inconsistent
    if iterate.retry is not None:
        matters &= ~iterate.retry.is_strict
    opens = iterate.is_equality & ~barrier.present[1, n:] & (aim > 0) & matters & (barrier.mu > 0)
    opens, y = jnp.pad(opens, (n, 0))[None], jnp.pad(iterate.multipliers, (n, 0))
    barrier = barrier._replace(
        present=barrier.present | opens,
        slacks=jnp.where(opens, aim, barrier.slacks),
        duals=jnp.where(opens, barrier.mu / aim + jnp.maximum(jnp.stack([-y, y]), 0), barrier.duals),
    )
    return iterate._replace(barrier=barrier)


def _differentiate(
    structure: Structure, iterate: Iterate, ledger: Ledger, search: Search
) -> tuple[Iterate, Ledger]:
    """Take the derivatives at a new point, and with them the scales."""
    args, y, old = (
        _args(structure, iterate, iterate.smoothing, search),
        iterate.multipliers,
        iterate.derivatives,
    )
    ledger, new = differentiate(structure, iterate.point, y, iterate.free, args, ledger, search)
    if not structure.exact:
        jacobian = jax.tree.map(jnp.subtract, new.jacobian, old.jacobian)
        change = new.gradient - old.gradient + transpose_times(structure, jacobian, y)
        new = new._replace(hessian=lbfgs.update(old.hessian, iterate.step.x, change, iterate.units))
    scales = iterate.scales
    objective = jnp.maximum(jnp.max(jnp.abs(new.gradient) * iterate.units), _SCALE_DECAY * scales.objective)
    objective = jnp.maximum(objective, kkt.objective_size(0, scales.first))
    iterate = iterate._replace(derivatives=new, scales=scales._replace(objective=objective))
    is_first = iterate.progress.iteration == 1
    return lax.cond(
        is_first, lambda: starting.initialise(structure, iterate, search), lambda: iterate
    ), ledger


def _convexify(iterate: Iterate, growth: float) -> Iterate:
    """Raise δ, and ask for a new step."""
    safeguards = iterate.safeguards
    convexity = jnp.maximum(growth * safeguards.convexity, safeguards.last_convexity / _CONVEXITY_DECAY)
    return iterate._replace(
        safeguards=safeguards._replace(convexity=convexity, last_convexity=convexity),
        step=iterate.step._replace(length=jnp.zeros_like(convexity)),
    )


def _args(structure: Structure, iterate: Iterate, smoothing: Array, search: Search) -> list[Any]:
    return (
        [*search._task.args, iterate.safeguards.caution, smoothing]
        if structure.is_smoothed
        else search._task.args
    )
