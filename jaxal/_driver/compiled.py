"""A host's runs in their compiled form: the choice of program, and of the table that holds them."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxal._backends import batch, cpu
from jaxal._backends.packing import Packing
from jaxal._backends.placement import Site
from jaxal._backends.segment import Program
from jaxal._blackbox.server import BlackBox
from jaxal._driver import blas, memory
from jaxal._driver.checkpoint import Checkpoint
from jaxal._driver.core_table import CoreTable
from jaxal._driver.detours import Detours
from jaxal._driver.device_table import DeviceTable
from jaxal._driver.run_table import RunTable
from jaxal._driver.threads import Threads
from jaxal._driver.watch import Watch
from jaxal._result.job import Job
from jaxal._result.result import Result
from jaxal._run.agreement import first_tally
from jaxal._run.state import Inputs, Outcome
from jaxal.methods._rugged import affords_detour

# With this many runs and this much working memory, a device's kernels move megabytes each, which takes longer
# than their launch. A wider batch would be no faster a run, and more of it would wait for the slowest.
_FULL_RUNS, _FULL_BYTES = 1024, 2**28


class Share(NamedTuple):
    """The runs that this host makes, of jobs that have one plan.

    Attributes:
        owners, seeds: The job of each run, by its index, and its seed.
        at_once: The most runs whose states fit in memory together.
    """

    jobs: Sequence[Job]
    owners: np.ndarray
    seeds: np.ndarray
    site: Site
    at_once: int

    @property
    def _slots(self) -> int:
        """The most runs that a device makes at once."""
        return min(self.at_once, max(_FULL_RUNS, _FULL_BYTES // sum(memory.run_bytes(self.jobs[0]))))

    @property
    def can_confer(self) -> bool:
        """Whether the runs can stop together: those that wait for the others keep their room."""
        return len(self.seeds) <= (
            self.at_once if self.site.by_core else self._slots * len(self.site.devices)
        )

    @property
    def _inputs(self) -> list[Inputs]:
        return [job.inputs.complete(job.plan.model) for job in self.jobs]

    def program(self) -> Program:
        """The program, compiled on first use."""
        job = self.jobs[0]
        if self.site.by_core:
            return cpu.program(
                job.plan, Packing.of(job.inputs.complete(job.plan.model)), self.site.devices[0]
            )
        return self._batch(self._spread())

    def _spread(self) -> batch.Spread:
        members = self.jobs[0].method._members(self.jobs[0].inputs.space.size)
        return batch.Spread.of(self.site.devices, max(1, len(self.seeds)), self._slots, members)

    def _batch(self, spread: batch.Spread) -> Program:
        inputs = Packing.of_settings(self._inputs)
        return batch.program(self.jobs[0].plan, inputs, spread, len(self.jobs) if inputs.varying else 1)

    def _program_beside(self, jobs: list[Job]) -> tuple[Program, int] | None:
        """The program of other jobs for the same runs, and as wide, with how many calls of it have room."""
        other = self._replace(jobs=jobs)
        if self.site.by_core:
            return other.program(), memory.runs_at_once(jobs[0])
        spread = self._spread()
        room = memory.runs_at_once(jobs[0], self.site.devices) * len(spread.devices)
        return (other._batch(spread), 1) if room >= spread.width else None

    def table(self, program: Program, watch: Watch, box: BlackBox | None = None) -> RunTable:
        """The runs before they begin."""
        inputs = [program.segment.inputs.pack(each, np) for each in self._inputs]
        x0 = np.asarray(self.jobs[0].inputs.x0)
        if isinstance(program, batch.Batch):
            return DeviceTable(
                program, inputs, self.owners, self.seeds, x0, follow=watch.callback is not None
            )
        return CoreTable(program, [inputs[i] for i in self.owners.tolist()], self.seeds, x0, box)

    def finish(
        self,
        table: RunTable,
        watch: Watch,
        file: Checkpoint | None,
        *,
        threads: int,
        result_of: Callable[[Outcome], Result] | None,
        box: BlackBox | None = None,
    ) -> None:
        """Advance the table's runs, from where the file has them, until they end or the watch stops them."""
        if self.jobs[0].inputs.is_shared:
            jobs = [self.jobs[owner] for owner in self.owners[:: len(self.jobs[0].seeds)]]
            is_led = [job.inputs.has_x0 and job.plan.outline.passes_on_x0 for job in jobs]
            table.share_stop(first_tally(np.stack([job.inputs.x0 for job in jobs]), np.array(is_led)))
        if file is not None:
            file.restore(table)
        table.confer()
        job = self.jobs[0]
        if job.choice.detour is not None and affords_detour(job.inputs.max_evals, job.inputs.space.size):
            table.detours = Detours(self.jobs, self.owners, self._program_beside, watch, box).call
        mapped = sum(memory.run_bytes(self.jobs[0])) if self.site.by_core else 0
        is_alone = len(self.seeds) == 1 and self.jobs[0].plan.outline.single_search
        with (
            blas.one_thread() if self.site.by_core and not (box or is_alone) else contextlib.nullcontext(),
            watch.over(table, file.save if file else None, result_of),
            Threads(table, watch, box, count=threads, at_once=self.at_once, mapped=mapped) as team,
        ):
            watch.follow(team.lap)
