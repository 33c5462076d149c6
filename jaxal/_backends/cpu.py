"""The program for CPU cores: each core takes the next waiting seed and runs it alone.

A lone run branches where a `vmap` would compute both sides, waits for no other run, and gives the same
bits whatever the number of seeds.
"""

import contextlib
import dataclasses
import os
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxal._backends import program_key
from jaxal._backends.general import General, general
from jaxal._backends.packing import SMALL, Packing
from jaxal._backends.segment import CONTROL, Buffers, Program, Segment, per_precision, shaped
from jaxal._base import fingerprints, program_cache
from jaxal._base.caches import recent
from jaxal._base.compiling import compiled
from jaxal._problem.guard import guarded
from jaxal._problem.model import Model
from jaxal._run.state import Plan


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclasses.dataclass(frozen=True)
class _Order:
    """A program to be compiled. Orders are equal if they are for the same one, whatever their numbers."""

    form: General = dataclasses.field(compare=False)
    model: str | Model  # its hash, if it has one
    rest: tuple[Any, ...]  # of the plan
    inputs: Packing
    device: Any
    settings: str


@per_precision
def program(plan: Plan, inputs: Packing, device: Any) -> Program:
    """The program of one run, compiled on first use unless a model with other numbers has had it."""
    form, model = General(plan, None), None
    # A library's operation may refuse to be traced anew. That only costs a compilation.
    with contextlib.suppress(Exception):
        if model := program_key.of_model(found := general(plan)):
            form = found
    segment, call = _compiled(
        _Order(form, model or plan.model, plan[1:], inputs, device, fingerprints.of_settings())
    )

    def placed(buffers: Buffers) -> Buffers:
        # A call copies a small NumPy array sooner than device_put returns.
        return [
            b if isinstance(b, np.ndarray) and b.size <= SMALL else jax.device_put(b, device) for b in buffers
        ]

    numbers = placed(Packing.of(form.numbers).pack(form.numbers, np))
    return Program(segment, 1, call, lambda runs: [*placed(runs[0]), *numbers])


@recent
def _compiled(order: _Order) -> tuple[Segment, Any]:
    form, inputs, device = order.form, order.inputs, order.device
    numbers, sharding = Packing.of(form.numbers), jax.device_put(np.uint32(0), device).sharding
    segment, count = Segment(form.plan, inputs, more=form.shapes), len(inputs.shapes)

    def traced(name: str, *, native: bool) -> Any:
        def advance(given: Buffers, state: Buffers, control: Array) -> Any:
            more = form.prepare(numbers.unpack(given[count:])) if numbers.shapes else []
            return segment.advance([*given[:count], *more], state, control, native=native)

        def one_run(given: Buffers, state: Buffers, control: Array) -> Any:
            results = guarded(advance)(given, [rows[0] for rows in state], control[0])
            return jax.tree.map(lambda buffer: buffer[None], results)

        one_run.__name__ = name
        *state, control = shaped([*segment.state.shapes, CONTROL], (1,), sharding)
        return jax.jit(one_run).trace(shaped([*inputs.shapes, *numbers.shapes], (), sharding), state, control)

    def build(name: str) -> Any:
        try:
            return compiled(traced(name, native=True))
        except jax.errors.JaxRuntimeError:
            # Single kernels rest on a hint that XLA may refuse; the plain program is slower, but the same.
            return traced(name, native=False).lower().compile()

    def key() -> str | None:
        if not isinstance(order.model, str):
            return None
        return program_key.on_disk(form.plan, order.model, order.settings, inputs, device.id, cores())

    return segment, program_cache.kept(build, key, device)
