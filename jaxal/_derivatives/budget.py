"""What exact derivatives cost the budget of evaluations.

A Jacobian or a Hessian counts as n, as it would by differences. A compressed one counts as its passes through
the model, if those are fewer. All that is taken at one point counts as one in `njev`.
"""

import jax.numpy as jnp

from jaxal._run.evaluation import Ledger, Task

Passes = int | None
DENSE = None  # the passes of a matrix that is not compressed


def cost(task: Task, *matrices: Passes) -> int:
    """The evaluations that these matrices count as."""
    size = task.model.size
    return sum(size if passes is None else min(passes, size) for passes in matrices)


def charge(task: Task, ledger: Ledger, *matrices: Passes) -> Ledger:
    """Count them, or else mark the budget as exhausted."""
    evaluations = cost(task, *matrices)
    fits = evaluations <= task.max_evals - ledger.nfev
    return ledger._replace(
        nfev=jnp.where(fits, ledger.nfev + evaluations, ledger.nfev),
        njev=jnp.where(fits, ledger.njev + 1, ledger.njev),
        exhausted=ledger.exhausted | ~fits,
    )
