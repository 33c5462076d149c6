"""The runs of a solve under a JAX transformation, in the form that suits the platform it is compiled for.

A CPU makes them one after another, each as the single native function that a call from Python would use. An
accelerator makes them as one `vmap`, in the method's wide form.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._backends import batch, together
from jaxal._backends.philox import shardable_run
from jaxal._base.caches import make_room, recent
from jaxal._base.deferred import deferred
from jaxal._base.jaxprs import evaluate
from jaxal._base.kernels import as_one_kernel, equations, for_any_program, is_plain
from jaxal._problem.analysis import trace
from jaxal._run.outcome import blank_outcome
from jaxal._run.state import Inputs, Outcome, Plan, State
from jaxal._run.stretches import by_device

Runs = Callable[[Inputs, Array], Outcome]


def outcomes(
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
    if plan.accelerated is None:
        return batch.traced(
            plan, inputs, seeds, devices=devices, at_once=at_once, members=members, is_shared=is_shared
        )
    return _by_platform(plan, at_once, members, is_shared)(inputs, seeds)


@recent
def _by_platform(plan: Plan, at_once: int, members: int, is_shared: bool) -> Runs:
    make_room()
    batched = functools.partial(
        batch.traced, devices=(), at_once=at_once, members=members, is_shared=is_shared
    )
    narrow = functools.partial(batched, plan)

    def wide(inputs: Inputs, seeds: Array) -> Outcome:
        assert plan.accelerated is not None
        assert inputs.accelerated is not None
        return batched(plan.accelerated, inputs._replace(parts=inputs.accelerated), seeds)

    def on_cpu(inputs: Inputs, seeds: Array) -> Outcome:
        return (_one_after_another(plan, inputs, seeds, is_shared=is_shared) or narrow)(inputs, seeds)

    def runs(inputs: Inputs, seeds: Array) -> Outcome:
        # A deferred call could declare neither the model's effects nor its results' place on a mesh.
        if trace(plan.model).effects or not jax.sharding.get_abstract_mesh().empty:
            return by_device(cpu=lambda: narrow(inputs, seeds), accelerator=lambda: wide(inputs, seeds))

        def branch(form: Runs, *, is_likely: bool) -> Outcome:
            """A likely form is traced at once: a part or a derivative rule may close over a tracer."""
            if is_likely:
                return form(inputs, seeds)
            shapes = jax.eval_shape(jax.vmap(lambda _: blank_outcome(plan, inputs)), seeds)
            return deferred(form, shapes, inputs, seeds)

        is_cpu = jax.default_backend() == "cpu"
        return by_device(
            cpu=lambda: branch(on_cpu, is_likely=is_cpu),
            accelerator=lambda: branch(wide, is_likely=not is_cpu or _has_plugin()),
        )

    return jax.jit(runs)


def _one_after_another(plan: Plan, inputs: Inputs, seeds: Array, *, is_shared: bool) -> Runs | None:
    """Lone runs, if each can be one kernel. Operation by operation, a `vmap` is faster."""
    if not all(map(is_plain, equations(trace(plan.model).jaxpr))):
        return None

    def run(inputs: Inputs, seed: Array) -> Outcome:
        loop = shardable_run()(plan, inputs, native=True)
        return as_one_kernel(loop.outcome, loop.advance(as_one_kernel(loop.init, seed)))

    def step(inputs: Inputs, states: State, pauses: Array) -> tuple[State, Outcome]:
        def one(each: tuple[State, Array]) -> tuple[State, Outcome]:
            loop = shardable_run()(plan, inputs, native=True)
            return (state := loop.advance(*each)), as_one_kernel(loop.outcome, state)

        return lax.map(one, (states, pauses))

    def shared(inputs: Inputs, seeds: Array) -> Outcome:
        begin = shardable_run()(plan, inputs, native=True).init
        states = lax.map(functools.partial(as_one_kernel, begin), seeds)
        return together.outcomes(plan, inputs, states, step, len(seeds))

    function, given = (shared, seeds) if is_shared else (run, jnp.uint32(0))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(inputs, given)
    if (native := for_any_program(closed)) is None:
        return None
    whole = jax.custom_batching.sequential_vmap(functools.partial(evaluate, native, shapes))
    return whole if is_shared else jax.vmap(whole, (None, 0))


@functools.cache
def _has_plugin() -> bool:
    """Whether JAX can compile for an accelerator. Tools then find its program in the jaxpr."""
    return importlib.util.find_spec("jax_plugins") is not None
