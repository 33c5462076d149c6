"""The runs of a black box: their openings on the host, then the compiled method for those that need it."""

import dataclasses
import operator
from collections.abc import Callable

import jax
import numpy as np

from jaxal._blackbox import host_callback
from jaxal._blackbox.calls import names_from
from jaxal._blackbox.opening.run import handed_over
from jaxal._blackbox.server import BlackBox
from jaxal._driver.checkpoint import Checkpoint
from jaxal._driver.compiled import Share
from jaxal._driver.openings import Openings
from jaxal._driver.watch import Watch
from jaxal._result.job import assemble
from jaxal._result.result import Result
from jaxal._run.state import Outcome
from jaxal._run.status import Status


def outcomes(share: Share, box: BlackBox, watch: Watch, file: Checkpoint | None) -> Outcome:
    """The outcome of each run. Only a single job can have an opening."""
    job, opened = share.jobs[0], None
    opens = job.opens and (file is None or file.is_new or file.has_opening)

    def first_point() -> np.ndarray:
        return host_callback.first_point(job, share.seeds[0])

    def result_of(so_far: Outcome) -> Result:
        return assemble(box.job(0), so_far)

    if file is not None and not (opens and file.is_new):  # a new opening's first call is its witness
        file.recognise(lambda x: box.probe(x).values, lambda: first_point()[None])
    if opens:
        openings = Openings(job, box, watch)
        if file is not None:
            file.restore_calls(openings)
        with watch.over(openings, file.save_calls if file else None, result_of):
            watch.follow(openings.lap)
        opened = openings.so_far(watch.ending)
        if Status.RUNNING not in opened.status:
            return opened
    if box.names is None:
        box.names = names_from(box.probe, first_point(), job.problem._first_window())
    return _compiled(share, box, watch, file, opened, result_of if len(share.jobs) == 1 else None)


def _compiled(
    share: Share,
    box: BlackBox,
    watch: Watch,
    file: Checkpoint | None,
    opened: Outcome | None,
    result_of: Callable[[Outcome], Result] | None,
) -> Outcome:
    assert box.names is not None
    with box.handles() as handles:
        # Each run has inputs of its own: its handle, and what its opening has found.
        jobs = []
        for run, (owner, seed) in enumerate(zip(share.owners, share.seeds, strict=True)):
            job = host_callback.with_handle(share.jobs[owner], box.names, handles[run])
            if opened is not None:
                job = job._replace(
                    inputs=handed_over(job, jax.tree.map(operator.itemgetter(run), opened), seed)
                )
            jobs.append(job)
        share = share._replace(jobs=jobs, owners=np.arange(len(jobs)))
        # Black boxes of one shape share a program, but not their speed.
        table = share.table(dataclasses.replace(share.program(), pace=1), watch, box)
        if opened is not None:
            table.begin_at(opened)
        share.finish(table, watch, file, threads=box.runs_at_once, result_of=result_of, box=box)
    return table.so_far(watch.ending)
