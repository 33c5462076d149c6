"""Many runs as one `vmap`, sharded over devices: under a JAX transformation, and on accelerators."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxal._backends import lockstep, together
from jaxal._backends.lockstep import AXIS
from jaxal._backends.packing import Packing
from jaxal._backends.philox import shardable_run
from jaxal._backends.segment import CONTROL, Buffers, Program, Segment, per_precision, shaped
from jaxal._base.caches import make_room, recent
from jaxal._base.jaxprs import evaluate
from jaxal._base.kernels import ONE_KERNEL_OPTIONS
from jaxal._base.pytree import select
from jaxal._problem.guard import guarded
from jaxal._run.state import Inputs, Outcome, Plan, State

_WHOLE = PartitionSpec()
_CONTROL = jax.ShapeDtypeStruct((CONTROL.size + 1,), CONTROL.dtype)


class Spread(NamedTuple):
    """How runs lie on devices.

    Attributes:
        width: The runs in one `vmap`. A single run on several devices spreads its evaluations instead.
    """

    devices: tuple[Any, ...]
    width: int

    @classmethod
    def of(cls, devices: tuple[Any, ...], runs: int, at_once: int, members: int) -> Self:
        """Equal pieces, of which each device takes an equal share of at most `at_once` runs."""
        if runs == 1:
            return cls(devices[: max(1, members // lockstep.FEWEST_POINTS)], 1)
        count = max(1, min(len(devices), runs))
        pieces = -(-runs // (at_once * count))
        return cls(devices[:count], -(-runs // (pieces * count)) * count)

    @property
    def rows(self) -> PartitionSpec:
        """The partition of an array with a row for each run."""
        return PartitionSpec(AXIS) if self.width > 1 else _WHOLE

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    @property
    def shares_points(self) -> bool:
        """Whether several devices make one run."""
        return self.width == 1 and len(self.devices) > 1

    def adapt(self, plan: Plan) -> Plan:
        """The plan that each device runs."""
        if not self.shares_points:
            return plan
        return plan._replace(model=lockstep.in_shares(plan.model, len(self.devices)))

    def shard(self, function: Callable[..., Any], *partitions: PartitionSpec) -> Callable[..., Any]:
        """Run `function`, guarded, on each device. With runs of their own, the devices' loops end apart.

        It is traced outside the mesh, as the model was: diffrax's adjoint refuses any other arrays.
        """
        function = guarded(lockstep.led_by_first(function) if self.shares_points else function)

        def share(whole: Any, partition: PartitionSpec) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(
                NamedSharding(self.mesh, partition).shard_shape(whole.shape), whole.dtype
            )

        def call(*arguments: Any) -> Any:
            shares = [
                jax.tree.map(functools.partial(share, partition=partition), argument)
                for argument, partition in zip(arguments, partitions, strict=True)
            ]
            closed, shapes = jax.make_jaxpr(
                function, axis_env=[(AXIS, len(self.devices))], return_shape=True
            )(*shares)
            own = functools.partial(evaluate, closed, shapes)
            return jax.shard_map(
                own, mesh=self.mesh, in_specs=partitions, out_specs=self.rows, check_vma=False
            )(*arguments)

        return call


def traced(
    plan: Plan,
    inputs: Inputs,
    seeds: Any,
    *,
    devices: tuple[Any, ...],
    at_once: int,
    members: int,
    is_shared: bool,
) -> Outcome:
    """The outcome of each seed, as a pure JAX function. With no devices, the caller's program places it."""
    spread = Spread.of(devices, len(seeds), at_once, members)
    if is_shared and (spread.width >= len(seeds) or not plan.model.traceable):
        return _shared_runs(plan, spread._replace(width=max(spread.width, len(seeds))))(inputs, seeds)
    return _whole_runs(plan, spread)(inputs.independent, seeds)


def _each(function: Callable[..., Any], plan: Plan, spread: Spread, arguments: int) -> Callable[..., Any]:
    """`function` of the inputs and of so many more arguments, which have a row for each run."""
    # Under vmap a finished run still takes every step, which must not reach a black box.
    function = function if plan.model.traceable else jax.custom_batching.sequential_vmap(function)
    each = jax.vmap(function, (None, *[0] * arguments))
    return spread.shard(each, _WHOLE, *[spread.rows] * arguments) if spread.devices else guarded(each)


@recent
def _whole_runs(plan: Plan, spread: Spread) -> Callable[[Inputs, Array], Outcome]:
    make_room()

    def run(inputs: Inputs, seed: Array) -> Outcome:
        loop = shardable_run()(spread.adapt(plan), inputs)
        return loop.outcome(loop.advance(loop.init(seed)))

    piece = _each(run, plan, spread, 1)

    def runs(inputs: Inputs, seeds: Array) -> Outcome:
        count = len(seeds)
        if count == spread.width or not plan.model.traceable:
            return piece(inputs, seeds)
        pieces = jnp.resize(seeds, (-(-count // spread.width), spread.width))
        outcomes = lax.map(functools.partial(piece, inputs), pieces)
        return jax.tree.map(lambda rows: rows.reshape(pieces.size, *rows.shape[2:])[:count], outcomes)

    return jax.jit(runs)


@recent
def _shared_runs(plan: Plan, spread: Spread) -> Callable[[Inputs, Array], Outcome]:
    """Runs that stop together. If the inputs have a ledger, it has a row for each."""
    make_room()

    def begin(inputs: Inputs, ledger: Any, seed: Array) -> State:
        return shardable_run()(plan, inputs._replace(ledger=ledger)).init(seed)

    def step(inputs: Inputs, state: State, pause: Array) -> tuple[State, Outcome]:
        loop = shardable_run()(plan, inputs)
        return (state := loop.advance(state, pause)), loop.outcome(state)

    def runs(inputs: Inputs, seeds: Array) -> Outcome:
        ledger, inputs = inputs.ledger, inputs._replace(ledger=None)
        states = _each(begin, plan, spread, 2)(inputs, ledger, jnp.resize(seeds, (spread.width,)))
        return together.outcomes(plan, inputs, states, _each(step, plan, spread, 2), len(seeds))

    return jax.jit(runs)


def standing(outcome: Outcome) -> tuple[Any, ...]:
    """All that the host needs of a run between segments: whether it has ended, and how well it does."""
    return outcome.status, outcome.nfev, outcome.best.fun, outcome.best.violation, outcome.best.feasible


@dataclasses.dataclass(kw_only=True)
class Batch(Program):
    """A program with a slot for each of `width` runs, whose states and outcomes stay on the devices.

    A row of its control has a fourth number, the setting whose inputs that slot reads, so a slot changes
    hands with no other transfer. `call` gives a third result, each slot's `standing`.

    Attributes:
        take: Some rows of buffers.
        put: From a mask of slots, states for them and the present states, to the states with those in.
    """

    take: Callable[[Buffers, np.ndarray], Buffers]
    put: Callable[[np.ndarray, Buffers, Buffers], Buffers]


@per_precision
def program(plan: Plan, inputs: Packing, spread: Spread, settings: int) -> Batch:
    """The program for runs of so many settings, which differ in the varying leaves of `inputs`."""
    segment, varies = Segment(spread.adapt(plan), inputs, shardable_run()), inputs.varies
    by_run, shared = (NamedSharding(spread.mesh, partition) for partition in (spread.rows, _WHOLE))
    given = [
        shaped([shape], (settings,) if varying else (), shared)[0]
        for shape, varying in zip(inputs.shapes, varies, strict=True)
    ]
    *state, control = shaped([*segment.state.shapes, _CONTROL], (spread.width,), by_run)

    def advance(given: Buffers, state: Buffers, control: Array) -> tuple[Any, ...]:
        own = [b[control[-1]] if varying else b for b, varying in zip(given, varies, strict=True)]
        state, outcome = segment.advance(own, state, control[:-1])
        return state, outcome, standing(segment.outcome.unpack(outcome))

    def place(packed: list[Buffers]) -> Buffers:
        columns = zip(zip(*packed, strict=True), varies, strict=True)
        return jax.device_put([np.stack(rows) if varying else rows[0] for rows, varying in columns], shared)

    def take(buffers: Buffers, slots: Array) -> Buffers:
        return [rows[slots] for rows in buffers]

    everywhere = spread.shard(jax.vmap(advance, (None, 0, 0)), _WHOLE, spread.rows, spread.rows)
    options = ONE_KERNEL_OPTIONS if spread.devices[0].platform == "cpu" else None  # they halve the compiling
    return Batch(
        segment=segment,
        width=spread.width,
        call=jax.jit(everywhere, out_shardings=by_run).lower(given, state, control).compile(options),
        place=place,
        take=jax.jit(take, out_shardings=shared),
        put=jax.jit(jax.vmap(select), out_shardings=by_run),
    )
