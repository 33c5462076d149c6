"""A solve under `grad` or `jvp` called from Python, whose numbers are known and so need no program of JAX's.

Its runs go as those of a plain call do, and share their compiled program.
"""

from typing import Any

import jax
import numpy as np

from jaxal._backends.placement import Site
from jaxal._base.pytree import concrete, namespace
from jaxal._driver.jobs import run_jobs
from jaxal._result.job import Job
from jaxal._run.state import Inputs, Outcome, Plan
from jaxal._run.status import Status


def is_eager(job: Job) -> bool:
    """Whether the job, which is under a transformation, can be solved at once on this host's cores."""
    if job.plan.accelerated is None or job.plan.model.explicit or not jax.sharding.get_abstract_mesh().empty:
        return False
    if namespace(job.inputs) is np:  # then a part may close over what is traced
        return False
    site = Site.of(None)
    # Under jit even a constant is traced.
    given = job.inputs, job.seeds, jax.device_put(np.int32(0))
    return site.by_core and site.hosts == 1 and namespace(concrete(given)) is np


def outcomes(job: Job, progress: bool | None, plan: Plan, inputs: Inputs, seeds: Any) -> Outcome:
    """The outcome of each seed."""
    with jax.core.eval_context():
        inputs, seeds = concrete((inputs._replace(accelerated=None), seeds))
        plain = job._replace(plan=plan._replace(accelerated=None), inputs=inputs, seeds=seeds)
        (found,) = run_jobs([plain], progress=progress, read=lambda _, outcomes: outcomes)
    if np.any(found.status == Status.INTERRUPTED):  # the caller's loop would go on with a derivative of NaN
        raise KeyboardInterrupt
    return found
