"""One step of the search, which holds no loop. `Step.length` says what is due: a trial, or if it is 0 a plan.

    1. Evaluate the trial point.                                                       `_try`
       If it is rejected, shorten the step; after too many, ask for another.           `_backtrack`
       If it is accepted, move there, and take the derivatives.                        `_move`
    2. Unless a shorter trial is due, factorise and plan the next step.                `newton.plan`
       If the system is not definite, raise δ, and leave the plan to the next step.

So a backtrack or a second factorisation is a step of its own, and in a batch no search waits for another's.

A solve ends, since each step raises a count that `termination` limits. An accepted trial raises `iteration`,
a rejected one `trials` and in the end `failures`, and a failed factorisation δ. Only an accepted trial resets
`failures`, and δ falls only once a factorisation has succeeded.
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
from jaxal.local._interior import lbfgs, line_search, newton, safeguards, starting, termination
from jaxal.local._interior.derivatives import differentiate, transpose_times
from jaxal.local._interior.iterate import Iterate, Safeguards, residual, signed, violation
from jaxal.local._interior.structure import Structure

_BACKTRACK = 0.4  # the ratio of one trial's length to the last's
_MOST_TRIALS = 5  # then the step is planned anew with a larger δ, as in a trust region
_DUAL_RANGE = 1e10  # Ipopt's limit on how far s z may stray from μ
_SCALE_DECAY = 0.3  # the objective's scale follows a vanishing gradient no faster than this
_DOMAIN_SMOOTHING = 1e-3  # the factor on the kinks' width, if the smoothed model is not finite at the start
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
        failed = _plan_anew(iterate, safeguards.after_failed_factorisation(iterate.safeguards))
        return select(measures.is_solved, planned, failed), over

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
    is_finite = (point.fun < jnp.inf) & jnp.isfinite(jnp.sum(found))
    # The start has nothing to be tested against. If the true model fails there, `termination` ends the solve.
    is_first = progress.iteration == 0
    accepted = jnp.where(is_first, is_finite | (point.fun == jnp.inf), is_finite & accepted)
    guards = iterate.safeguards._replace(funnel=jnp.where(is_first, jnp.inf, funnel))

    moved = _move(iterate._replace(values=found, smoothing=smoothing, safeguards=guards), point, slacks)
    rejected, has_multipliers = _backtrack(iterate)
    return select(accepted, _open_bands(moved, search), rejected), ledger, accepted | has_multipliers


def _backtrack(iterate: Iterate) -> tuple[Iterate, Array]:
    """Shorten a step whose trial was rejected, or give it up. Also whether the multipliers have changed."""
    step, progress = iterate.step, iterate.progress
    # Smoothed kinks may lead out of the model's domain, where the true ones do not.
    iterate = iterate._replace(
        smoothing=jnp.where(progress.iteration == 0, _DOMAIN_SMOOTHING * iterate.smoothing, iterate.smoothing)
    )
    shortened = iterate._replace(
        step=step._replace(length=_BACKTRACK * step.length),
        progress=progress._replace(trials=progress.trials + 1),
    )
    is_failure = progress.trials + 1 == _MOST_TRIALS
    # The first Hessian lacks the equalities' curvature. If its step fails, take it anew with multipliers.
    learns = is_failure & (progress.iteration == 1) & (progress.failures == 0)
    failed = iterate._replace(
        multipliers=iterate.multipliers + jnp.where(learns & iterate.is_equality, step.multipliers, 0),
        progress=progress._replace(trials=jnp.int32(0), failures=progress.failures + 1),
    )
    failed = _plan_anew(failed, safeguards.after_failed_search(iterate.safeguards, _BACKTRACK**-_MOST_TRIALS))
    return select(is_failure, failed, shortened), learns


def _plan_anew(iterate: Iterate, guards: Safeguards) -> Iterate:
    """Ask for a new step from the same point, with these safeguards."""
    step = iterate.step._replace(length=jnp.zeros_like(iterate.step.length))
    return iterate._replace(safeguards=guards, step=step)


def _move(iterate: Iterate, point: Point, slacks: Array) -> Iterate:
    """Go to an accepted trial, take the step in the duals too, and ask for the next."""
    step, barrier, progress, n = iterate.step, iterate.barrier, iterate.progress, point.x.size
    theta = violation(iterate, residual(iterate, iterate.values, slacks, step.high))
    is_short = safeguards.is_short(step.length, progress.trials, theta)

    centred = barrier.mu / slacks
    duals = barrier.duals + step.dual_length * step.duals
    duals = jnp.where(barrier.present, jnp.clip(duals, centred / _DUAL_RANGE, centred * _DUAL_RANGE), 0)
    multipliers = jnp.where(is_short, 0, iterate.multipliers + step.dual_length * step.multipliers)
    moved = iterate._replace(
        point=point,
        # Where w has bounds, their duals are the multiplier.
        multipliers=jnp.where(barrier.present[1, n:], signed(duals)[n:], multipliers),
        barrier=barrier._replace(slacks=slacks, duals=duals),
        step=step._replace(x=point.x - iterate.point.x),  # as it was taken, for L-BFGS
        progress=progress._replace(
            iteration=progress.iteration + 1, trials=jnp.int32(0), failures=jnp.int32(0), was_short=is_short
        ),
    )
    return _plan_anew(
        moved, safeguards.after_step(iterate.safeguards, step.length, progress.trials, is_short)
    )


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
    y, old = iterate.multipliers, iterate.derivatives
    args = _args(structure, iterate, iterate.smoothing, search)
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
    iterate = lax.cond(is_first, lambda: starting.initialise(structure, iterate, search), lambda: iterate)
    return iterate, ledger


def _args(structure: Structure, iterate: Iterate, smoothing: Array, search: Search) -> list[Any]:
    """The data of `Structure.model`."""
    own = [iterate.safeguards.majorisation, smoothing] if structure.is_smoothed else []
    return [*search._task.args, *own]
