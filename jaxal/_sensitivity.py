"""Derivatives of a solve."""

from collections.abc import Callable

from jax import Array

from jaxal._job import Job
from jaxal._loop import Inputs, Outcome, Plan


def traced_outcomes(job: Job, run: Callable[[Plan, Inputs, Array], Outcome]) -> Outcome:
    """The outcomes of a job under a JAX transformation."""
    return run(job.plan, job.inputs, job.seeds)
