"""Many runs on CPU: each core takes the next waiting seed and runs it alone, in segments.

A lone run branches where a `vmap` would compute both sides, waits for no other run, and gives the same
bits whatever the number of seeds.
"""

import dataclasses
import functools
import os
import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxal._kernels import ONE_KERNEL_OPTIONS, as_one_kernel
from jaxal._loop import NEVER, Inputs, Outcome, Plan, Run, State
from jaxal._pytree import select
from jaxal._status import Status

_SEGMENT_SECONDS = 0.1


@dataclasses.dataclass
class Program:
    """A compiled segment of one run.

    Attributes:
        segment: From inputs, a state, and the array (seed, is new, pause) to the next state and its outcome.
        blank: A state of the right shapes, which a new run ignores.
        pace: The evaluations that a segment should make, learnt from those timed so far.
    """

    segment: Any
    blank: State
    pace: int = 1


@functools.lru_cache(maxsize=128)
def _compile(plan: Plan, treedef: Any, shapes: tuple[jax.ShapeDtypeStruct, ...], _x64: bool) -> Program:
    def segment(inputs: Inputs, state: State, control: Array, native: bool) -> tuple[State, Outcome]:
        run = Run(plan, inputs, native)
        state = select(control[1] != 0, run.init(control[0]), state)
        state = run.advance(state, control[2].astype(np.int32))
        return state, run.outcome(state)

    inputs, control = treedef.unflatten(shapes), jax.ShapeDtypeStruct((3,), np.uint32)
    state = jax.eval_shape(lambda inputs, control: Run(plan, inputs).init(control[0]), inputs, control)
    native = functools.partial(as_one_kernel, functools.partial(segment, native=True))
    try:
        compiled = jax.jit(native).lower(inputs, state, control).compile(ONE_KERNEL_OPTIONS)
    except jax.errors.JaxRuntimeError:
        # Single kernels rest on a hint that XLA may refuse; the plain program is slower, but the same.
        compiled = jax.jit(functools.partial(segment, native=False)).lower(inputs, state, control).compile()
    return Program(compiled, jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state)))


def compiled(plan: Plan, inputs: Inputs) -> Program:
    """The program for a plan, compiled on first use."""
    leaves, treedef = jax.tree.flatten(inputs)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _compile(plan, treedef, shapes, jax.config.jax_enable_x64)


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(plan: Plan, runs: Sequence[tuple[Inputs, int]]) -> Outcome:
    """Finish each (inputs, seed), and stack the outcomes as NumPy arrays."""
    program = compiled(plan, runs[0][0])
    waiting, outcomes, halt = deque(enumerate(runs)), {}, threading.Event()
    placed = {id(inputs): inputs for inputs, _ in runs}
    placed = {name: jax.device_put(inputs) for name, inputs in placed.items()}

    def lane() -> None:
        while not halt.is_set():
            try:
                index, (inputs, seed) = waiting.popleft()
            except IndexError:
                return
            state, used, new = program.blank, 0, True
            while not halt.is_set():
                began, pace = time.perf_counter(), program.pace
                control = np.array([seed, new, min(used + pace, NEVER)], np.uint32)
                state, outcome = program.segment(placed[id(inputs)], state, control)
                outcomes[index] = outcome = jax.tree.map(np.asarray, outcome)
                rate = (int(outcome.nfev) - used) / (time.perf_counter() - began)
                program.pace = max(1, min(int(rate * _SEGMENT_SECONDS), 16 * pace, NEVER))
                used, new = int(outcome.nfev), False
                if outcome.status != Status.RUNNING:
                    break

    count = min(cores(), len(runs))
    with ThreadPoolExecutor(count) as pool:
        try:
            for future in [pool.submit(lane) for _ in range(count)]:
                future.result()
        finally:
            halt.set()
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(outcomes[index] for index in range(len(runs))))
