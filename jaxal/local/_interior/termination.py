"""Whether a solve is over. It ends

converged    when nothing remains to be gained, the Lagrangian is stationary and the constraints are met;
stalled      when nothing remains for several iterations, but one of the other two still fails;
dominated    when it is converging to a value clearly worse than the run's best;
infeasible   when step after step has been blocked, and the violation has not fallen;
spent        after too many iterations or failed line searches; or
broken       when the model is not finite at the start, or no δ makes the system definite.
"""

import jax.numpy as jnp
from jax import Array

from jaxal._run import kkt
from jaxal._run.evaluation import Point
from jaxal.local._interior.iterate import Iterate
from jaxal.local._interior.newton import Measures

_MOST_STALLS = 4
_MOST_FAILURES = 8
_STRUGGLING, _MOST_BLOCKED = 10, 40  # blocked steps
_PROGRESS = 0.9  # the violation has fallen if it is below this share of its least
_NEARLY = 1e-4  # the scaled violation, and the share of the objective that remains, of a rough solution
_LANDING_CONVEXITY, _MOST_CONVEXITY = 1e3, 1e20


def check(iterate: Iterate, measures: Measures, best: Point, max_iterations: int) -> tuple[Iterate, Array]:
    """The iterate with its counts updated, and whether the solve is over."""
    progress, point, gap = iterate.progress, iterate.point, measures.gap
    remaining, size = gap.remaining, gap.size
    is_near = point.feasible | (gap.violation <= _NEARLY**2)
    behind = jnp.where(best.feasible, point.fun - best.fun, 0)
    is_exhausted = remaining <= 2 * gap.tolerance
    is_dominated = is_near & (behind > _NEARLY * size) & kkt.is_dominated(remaining, behind, 0)
    has_fallen = point.feasible | (gap.violation < _PROGRESS * progress.least_violation)
    least = jnp.where(has_fallen, gap.violation, progress.least_violation)
    # Across a narrow kink the gradient changes too fast to come to rest, but the step's promise still holds.
    is_stationary = measures.is_stationary | (gap.of_kinks > gap.noise)
    progress = progress._replace(
        least_violation=jnp.where(point.feasible, jnp.inf, least),
        blocked=jnp.where(has_fallen, 0, progress.blocked + measures.is_blocked),
        stalls=jnp.where(is_exhausted | is_dominated, progress.stalls + 1, 0),
        nearly_solved=is_near & (is_dominated | (remaining <= _NEARLY * size + gap.tolerance)),
        optimal=point.feasible & is_stationary & (remaining <= kkt.resolution(size) + 2 * gap.tolerance),
    )
    converged = is_exhausted & progress.optimal & measures.on_target
    over = (progress.stalls >= _MOST_STALLS) | (progress.blocked >= _MOST_BLOCKED)
    over |= converged | (progress.iteration > max_iterations)
    # Steps along flat directions keep missing curved constraints. With a large δ they only return to them.
    convexity = jnp.where(is_exhausted & progress.optimal, _LANDING_CONVEXITY, iterate.safeguards.convexity)
    safeguards = iterate.safeguards._replace(convexity=convexity)
    return iterate._replace(progress=progress, safeguards=safeguards), measures.is_solved & over


def is_struggling(iterate: Iterate) -> Array:
    """Whether the constraints are beginning to look inconsistent."""
    return iterate.progress.blocked >= _STRUGGLING


def is_broken(iterate: Iterate) -> Array:
    """Whether no further step can be made."""
    stuck = (iterate.progress.failures >= _MOST_FAILURES) | (iterate.safeguards.convexity > _MOST_CONVEXITY)
    return stuck | ((iterate.point.fun == jnp.inf) & (iterate.progress.iteration > 0))
