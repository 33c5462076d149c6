"""Jobs solved from Python: their options, their runs' share among hosts, and their results."""

import functools
import itertools
import numbers
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxal._backends import cpu
from jaxal._backends.placement import Site
from jaxal._base.caches import recent
from jaxal._blackbox import host_callback, worker_pool
from jaxal._blackbox.calls import NO_NAMES, Call
from jaxal._blackbox.server import BlackBox
from jaxal._driver import black_box, memory
from jaxal._driver.bar import Bar
from jaxal._driver.checkpoint import Checkpoint, allows_sharing
from jaxal._driver.compiled import Share
from jaxal._driver.progress import Progress
from jaxal._driver.run_table import RunTable
from jaxal._driver.shelf import Shelf, SolveFile
from jaxal._driver.watch import Clock, Watch
from jaxal._problem.guard import guarded
from jaxal._problem.model import Model, Values
from jaxal._problem.space import scattered
from jaxal._result.job import Job, assemble
from jaxal._run.state import Outcome

_WITNESSES = 16  # the points at which a checkpoint knows a traced problem


def run_jobs(
    jobs: Sequence[Job],
    *,
    progress: bool | None = None,
    callback: Callable[[Progress], Any] | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    workers: Any = None,
    read: Callable[[Job, Outcome], Any] = assemble,
    clock: Clock | None = None,
    shelf: Shelf | None = None,
) -> list[Any]:
    """Solve jobs that share one plan, with one compilation. The options are those of `solve`.

    `read` makes each job's answer, by default a `Result`, from its outcomes. A `checkpoint` holds one job,
    and a `shelf` in its place any number. The time limit is by the `clock`, which may have run before.
    """
    check_options(progress, callback, time_limit, checkpoint)
    problem, site = jobs[0].problem, site_of(jobs[0], devices, workers)
    owners = np.repeat(np.arange(len(jobs)), [len(job.seeds) for job in jobs])
    seeds = np.concatenate([job.seeds for job in jobs])
    own = site.share(seeds)
    share = Share(jobs, owners[own], seeds[own], site, memory.runs_at_once(jobs[0], devices))
    with site.together():
        if checkpoint is not None and len(share.seeds):
            (job,) = jobs
            shelf = SolveFile(own_path(checkpoint, site), job)
        if jobs[0].inputs.is_shared and not (share.can_confer and allows_sharing(shelf)):
            jobs = [job._replace(inputs=job.inputs.independent) for job in jobs]
            share = share._replace(jobs=jobs)
        file = Checkpoint(shelf, jobs[0]) if shelf is not None and len(share.seeds) else None
        with Bar(progress, problem.name, len(share.seeds)) as bar:
            watch = Watch(problem, bar, callback, time_limit, clock)
            if not problem.traceable:
                with BlackBox(jobs, owners, workers) as box:
                    outcomes = black_box.outcomes(share, box, watch, file)
                return list(map(read, map(box.job, range(len(jobs))), _by_job(outcomes, owners)))
            table = _traced(share, watch, file, workers)
    buffers = site.gather(table.report(watch.ending), len(seeds))
    return list(map(read, jobs, _by_job(table.program.segment.outcome.unpack(buffers), owners)))


def compile_job(job: Job) -> None:
    """Compile what a plain solve of the job would use, unless that takes a call of a black box."""
    site, at_once = site_of(job, None, None), memory.runs_at_once(job)
    if not job.problem.traceable:
        if job.opens or Call.of(job).constrained:
            return
        job = host_callback.with_handle(job, NO_NAMES)
    Share([job], np.zeros(len(job.seeds), int), job.seeds, site, at_once).program()


def _traced(share: Share, watch: Watch, file: Checkpoint | None, workers: Any) -> RunTable:
    """The runs of a problem that JAX traces, as far as the watch lets them go."""
    job = share.jobs[0]
    if file is not None:
        file.recognise(_evaluator(job), lambda: scattered(job.problem._first_window(), _WITNESSES))
    table = share.table(share.program(), watch)
    threads = (worker_pool.count(workers) or cpu.cores()) if share.site.by_core else 1
    result_of = functools.partial(assemble, job._replace(seeds=share.seeds)) if len(share.jobs) == 1 else None
    share.finish(table, watch, file, threads=threads, result_of=result_of)
    return table


def own_path(checkpoint: str | os.PathLike[str], site: Site) -> Path:
    """This host's file of a checkpoint."""
    return Path(checkpoint if site.hosts == 1 else f"{checkpoint}.{site.host}of{site.hosts}")


def _by_job(outcomes: Outcome, owners: np.ndarray) -> list[Outcome]:
    """The rows of each job, which lie together."""
    columns, tree = jax.tree.flatten(outcomes)
    edges = np.searchsorted(owners, np.arange(owners[-1] + 2)).tolist()
    return [
        jax.tree.unflatten(tree, [rows[a:b].copy() for rows in columns]) for a, b in itertools.pairwise(edges)
    ]


def check_options(progress: Any, callback: Any, time_limit: Any, checkpoint: Any) -> None:
    """Refuse options of the wrong kind."""
    if progress not in (None, True, False):
        raise TypeError(
            f"progress must be True, False or None, not {progress!r}; for a function use callback"
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}")
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and float(time_limit) >= 0):
        raise ValueError(f"time_limit must be a number of seconds, 0 or more, not {time_limit!r}")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {checkpoint!r}")


def site_of(job: Job, devices: Any, workers: Any) -> Site:
    """Where the job runs, if these options suit it."""
    worker_pool.count(workers)
    if not job.problem.traceable:
        if devices is not None:
            raise ValueError("devices does not apply to a black box, which runs on this host; use workers")
        return Site((host_callback.host_device(),), by_core=True)
    if job.plan.model.explicit:
        raise ValueError(
            "the problem's functions capture an array that lies on a mesh with explicit axes; pass it in "
            "args, convert it by np.asarray, or call solve under jax.jit"
        )
    if callable(workers):
        raise ValueError(
            "workers is a function, which only a black box can use; pass traceable=False to Problem"
        )
    return job.site(devices)


def _evaluator(job: Job) -> Callable[[Any], np.ndarray]:
    return lambda x: np.hstack(jax.device_get(_at_one_point(job.plan.model)(x, job.inputs.args)))


@recent
def _at_one_point(model: Model) -> Callable[..., Values]:
    return jax.jit(guarded(model.at))
