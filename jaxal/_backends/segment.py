"""A part of one run as a function of flat buffers: the unit of work between two visits of the host."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxal._backends.packing import Packing
from jaxal._base import compilation_cache
from jaxal._base.caches import make_room, recent
from jaxal._base.kernels import as_one_kernel
from jaxal._run.loop import Run
from jaxal._run.outcome import blank_outcome
from jaxal._run.state import Inputs, Plan, State

Buffers = list[Any]
P = TypeVar("P", bound="Program")

# The seed, whether the run is new, and the count of evaluations at which it pauses.
CONTROL = jax.ShapeDtypeStruct((3,), np.uint32)


class Segment:
    """How a plan's inputs, state and outcome are packed, and the step from one state to the next.

    Args:
        more: The shapes of further arrays for the model, which follow the buffers of the inputs.
    """

    def __init__(self, plan: Plan, inputs: Packing, kind: type[Run] = Run, more: Sequence[Any] = ()) -> None:
        self._run = functools.partial(kind, plan)
        self.inputs = inputs
        # Under jit, the trace that finds the state's shapes is also the one that the program uses.
        self._init = jax.jit(lambda given, control: self._run(self._unpack(given)).init(control[0]))
        shapes = [*inputs.shapes, *more]
        state = self._init.eval_shape(shapes, CONTROL)
        outcome = jax.eval_shape(lambda given: blank_outcome(plan, self._unpack(given)), shapes)
        self.state, self.outcome = Packing.of(state), Packing.of(outcome)

    def _unpack(self, buffers: Buffers) -> Inputs:
        count = len(self.inputs.shapes)
        inputs = self.inputs.unpack(buffers[:count])
        return inputs._replace(args=[*inputs.args, *buffers[count:]])

    def advance(
        self, inputs: Buffers, state: Buffers, control: Array, *, native: bool = False
    ) -> tuple[Buffers, Buffers]:
        """The state at the pause, and its outcome. A new run ignores `state`."""

        def begin() -> tuple[Inputs, State, Array]:
            begun = lax.cond(
                control[1] != 0, lambda: self._init(inputs, control), lambda: self.state.unpack(state)
            )
            return self._unpack(inputs), begun, control[2].astype(np.int32)

        given, begun, pause = as_one_kernel(begin) if native else begin()
        run = self._run(given, native)
        paused = run.advance(begun, pause)

        def end() -> tuple[Buffers, Buffers]:
            return self.state.pack(paused), self.outcome.pack(run.outcome(paused))

        return as_one_kernel(end) if native else end()


@dataclasses.dataclass
class Program:
    """A compiled segment of `width` runs at once.

    Attributes:
        call: `Segment.advance`, with a leading axis on all but the inputs.
        place: From the packed inputs of each setting to the first argument of `call`.
        pace: The evaluations that a run makes in one segment's time, learnt from those timed so far.
    """

    segment: Segment
    width: int
    call: Callable[[Buffers, Buffers, np.ndarray], tuple[Buffers, ...]]
    place: Callable[[list[Buffers]], Buffers]
    pace: int = 1


def per_precision(build: Callable[..., P]) -> Callable[..., P]:
    """Cache programs by their arguments and by the float64 setting, which changes what a trace gives."""

    @recent
    def cached(_x64: bool, *arguments: Any) -> P:
        make_room()
        compilation_cache.drop_broken_entries()
        return build(*arguments)

    return functools.wraps(build)(lambda *arguments: cached(jax.enable_x64.value, *arguments))


def shaped(shapes: Buffers, rows: tuple[int, ...], sharding: Any) -> Buffers:
    """`shapes` with leading axes, on devices."""
    return [jax.ShapeDtypeStruct(rows + shape.shape, shape.dtype, sharding=sharding) for shape in shapes]
