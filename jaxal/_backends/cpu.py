"""The program for CPU cores: each core takes the next waiting seed and runs it alone.

A lone run branches where a `vmap` would compute both sides, waits for no other run, and gives the same
bits whatever the number of seeds.
"""

import functools
import os
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxal._backends import program_cache, program_key
from jaxal._backends.packing import SMALL, Packing
from jaxal._backends.segment import CONTROL, Buffers, Program, Segment, per_precision, shaped
from jaxal._base.kernels import ONE_KERNEL_OPTIONS
from jaxal._problem.guard import guarded
from jaxal._run.state import Plan


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@per_precision
def program(plan: Plan, inputs: Packing, device: Any) -> Program:
    """The program of one run, compiled on first use."""
    segment, sharding = Segment(plan, inputs), jax.device_put(np.uint32(0), device).sharding

    def lower(name: str, advance: Any) -> Any:
        def one_run(given: Buffers, state: Buffers, control: Array) -> Any:
            results = guarded(advance)(given, [rows[0] for rows in state], control[0])
            return jax.tree.map(lambda buffer: buffer[None], results)

        one_run.__name__ = name
        *state, control = shaped([*segment.state.shapes, CONTROL], (1,), sharding)
        return jax.jit(one_run).lower(shaped(inputs.shapes, (), sharding), state, control)

    def place(runs: list[Buffers]) -> Buffers:
        # A call copies a small NumPy array sooner than device_put returns.
        return [
            b if isinstance(b, np.ndarray) and b.size <= SMALL else jax.device_put(b, sharding)
            for b in runs[0]
        ]

    def build(name: str) -> Any:
        try:
            return lower(name, functools.partial(segment.advance, native=True)).compile(ONE_KERNEL_OPTIONS)
        except jax.errors.JaxRuntimeError:
            # Single kernels rest on a hint that XLA may refuse; the plain program is slower, but the same.
            return lower(name, segment.advance).compile()

    key = functools.partial(program_key.key, plan, inputs, device.id, cores())
    return Program(segment, 1, program_cache.kept(build, key, device), place)
