"""How many runs fit in memory at once, by an estimate that needs no compiling."""

import functools
import math
import os
from pathlib import Path
from typing import Any

import jax

from jaxal._base.caches import recent
from jaxal._base.kernels import equations
from jaxal._derivatives.jacobians import choose_mode
from jaxal._problem.model import Model
from jaxal._result.job import Job
from jaxal._run.evaluation import HISTORY_LENGTH
from jaxal.local import SQP, InteriorPoint, Optax
from jaxal.local._integers.cutting import BranchAndCut
from jaxal.local._integers.cutting.schema import schema
from jaxal.local._interior.structure import structure
from jaxal.local._newton import WideNewton

_SHARE = 0.5  # of the memory, for the runs in flight: the rest is for the estimate's error and other programs
_MARKER = 10_007  # a number of rows that no axis of a model is likely to have


def runs_at_once(job: Job, devices: Any = None) -> int:
    """The most runs of a job that each of `devices`, as `solve` takes them, should hold; at least 1."""
    return max(1, int(_SHARE * capacity(job, devices) / sum(run_bytes(job))))


def require_room(job: Job, devices: Any) -> None:
    """Refuse a job of which not even one run, or the results alone, would fit."""
    population, local = run_bytes(job)
    model, room = job.plan.model, capacity(job, devices)
    if population + local > room:
        members = job.method._members(model.size)
        if local > population:
            name = type(job.method.local).__name__
            cure = f"{name} keeps dense matrices over {model.size:,} variables; choose another local search"
        elif members > (fitting := int(members * _SHARE * (room - local) / population)) >= 4:
            cure = f"lower population_size from {members:,} to {fitting:,} or less"
        else:
            cure = "shrink the model's arrays, or set population=None"
        raise MemoryError(f"one run needs about {_size(population + local)} of {_size(room)}; {cure}")
    numbers = model.size + 2 * _constraints(model) + 3 * HISTORY_LENGTH * job.plan.history
    # Each run's outcome waits as a dozen Python objects before all are stacked.
    results = len(job.seeds) * (2 * numbers * model.dtype.itemsize + 2000)
    if results > _host_bytes():
        raise MemoryError(
            f"the results of {len(job.seeds):,} runs need about {_size(results)} of {_size(_host_bytes())}; "
            "lower seeds, which is a count: a list names single seeds"
        )


def run_bytes(job: Job) -> tuple[int, int]:
    """The working memory of one run: for its population, and for its local search."""
    model = job.plan.model
    n, m, item = model.size, _constraints(model), model.dtype.itemsize
    # Members, trials, draws and their copies across a segment; then values and merits.
    member = item * (12 * n + 4 * m + 16) + _model_bytes(model)
    local, trees = job.method.local, 0
    if isinstance(local, BranchAndCut):
        rows = schema(model, local.inner.derivatives)
        local, trees = local.inner, item * 8 * (rows.numbers if rows else 0)
    # Without reverse mode even a gradient takes n points or tangents at once.
    forward = isinstance(local, Optax) and choose_mode(model, local.derivatives, outputs=1) != "reverse"
    dense = item * 8 * n * (n + m) if forward or isinstance(local, SQP) else 0
    if isinstance(local, InteriorPoint):
        chosen = structure(model, local.derivatives, local.hessian)
        dense = item * 8 * (chosen.numbers + n * n * (chosen.mode != "reverse"))
    if isinstance(local, WideNewton):  # a Hessian takes the model's arrays, forwards and back, n times over
        dense = local.places * n * (item * 8 * (n + m) + 2 * _model_bytes(model))
    return job.method._members(n) * member, dense + trees + 32 * item * (n + m)


def capacity(job: Job, devices: Any) -> float:
    """The bytes of the smallest device that the job uses on this host."""
    return min(map(_device_bytes, job.site(devices).devices)) if job.problem.traceable else _host_bytes()


@functools.cache
def _device_bytes(device: Any) -> float:
    return (device.memory_stats() or {}).get("bytes_limit") or _host_bytes()


@functools.cache
def _host_bytes() -> float:
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):  # Windows has no sysconf
        limits = [64 * 2**30]
    return min(*limits, _group_limit(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")))


def _group_limit(membership: Path, root: Path) -> float:
    """The least limit of the process's Linux control group and of those around it, as of a SLURM job."""
    files = []
    for line in _text(membership).splitlines():
        _, controllers, name = line.split(":", 2)
        groups = [group := Path(name.lstrip("/")), *group.parents]
        if not controllers:  # version 2
            files += [root / group / "memory.max" for group in groups]
        elif "memory" in controllers.split(","):
            files += [root / "memory" / group / "memory.limit_in_bytes" for group in groups]
    return min((int(text) for text in map(_text, files) if text.isdigit()), default=math.inf)


def _text(path: Path) -> str:
    return path.read_text().strip() if os.access(path, os.R_OK) else ""


@recent
def _model_bytes(model: Model) -> int:
    """Twice the largest array that the model makes for a point: an operation's input and its output."""
    if not model.traceable:
        return 0

    def arrays(function: Any, *rows: int) -> list[Any]:
        x = jax.ShapeDtypeStruct((*rows, model.size), model.dtype)
        made = equations(jax.make_jaxpr(function)(x, model.args.shapes).jaxpr)
        return [value.aval for equation in made for value in equation.outvars if hasattr(value.aval, "shape")]

    def largest(arrays: list[Any]) -> int:
        return max((math.prod(a.shape) * getattr(a.dtype, "itemsize", 0) for a in arrays), default=0)

    most = largest(arrays(model.at))
    if most > 4096:
        # Arrays that depend on the data alone are shared by all points. It takes a second trace to tell.
        batch = arrays(jax.vmap(model.at, (0, None)), _MARKER)
        most = largest([array for array in batch if _MARKER in array.shape]) // _MARKER
    return 2 * most


def _constraints(model: Model) -> int:
    return len(model.ineq_names) + len(model.eq_names)


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"
