"""Problems that JAX cannot trace: the compiled run asks the host for the values of its counted points."""

import contextlib
import dataclasses
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxal._backends.packing import Packing
from jaxal._base.caches import recent
from jaxal._base.pytree import Skeleton, namespace, split
from jaxal._blackbox.calls import NO_NAMES, Call, Names, names_from
from jaxal._problem.model import Model, Values
from jaxal._result.job import Job
from jaxal._run.loop import Run
from jaxal._run.state import Inputs, Plan

T = TypeVar("T")

# From the points, the mask of those that count and the arrays of `args`, to a row of values for each point.
Host = Callable[[np.ndarray, np.ndarray, list[np.ndarray]], np.ndarray]
_Answerer = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the same for one run, which has its `args`

# A program names its run by a handle, so that all black boxes of one shape share a compilation.
_HANDLE = split([np.uint32(0)], np.float32)[1]
_handles = itertools.count()
_answerers: dict[int, _Answerer] = {}
_one_at_a_time = threading.RLock()


def host_device() -> Any:
    """The CPU device, on which JAX hands a callback its arguments."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        platforms = jax.config.values["jax_platforms"]
        raise ValueError(
            f"a black box needs JAX's CPU backend, which is not there; set JAX_PLATFORMS={platforms},cpu"
        ) from error


def _words(array: Array) -> Array:
    """JAX narrows a callback's numbers to 32 bits, unless float64 is on for the callback's own thread."""
    return lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array


def _from_words(words: Any, dtype: np.dtype) -> np.ndarray:
    return np.array(words).view(dtype)[..., 0] if dtype.itemsize == 8 else np.array(words)


def on_host(function: Callable[..., T], like: T, *given: Any) -> T:
    """`function(*given)` on NumPy's arrays of full width. It returns a pytree of arrays `like` these."""
    given = jax.tree.map(jnp.asarray, given)
    inward, outward = Packing.of(given), Packing.of(like)

    def callback(*buffers: Any) -> list[np.ndarray]:
        arrays = [
            _from_words(words, shape.dtype) for words, shape in zip(buffers, inward.shapes, strict=True)
        ]
        results = map(np.array, outward.pack(function(*inward.unpack(arrays)), np))
        return [each[..., None].view(np.uint32) if each.itemsize == 8 else each for each in results]

    shapes = [jax.eval_shape(_words, shape) for shape in outward.shapes]
    results = jax.pure_callback(callback, shapes, *map(_words, inward.pack(given)), vmap_method="sequential")
    pairs = zip(results, outward.shapes, strict=True)
    return outward.unpack(
        [lax.bitcast_convert_type(words, s.dtype) if s.dtype.itemsize == 8 else words for words, s in pairs]
    )


def _model(size: int, dtype: np.dtype, names: Names, args: Skeleton, host: Host) -> Model:
    split_at, width = 1 + len(names[0]), 1 + len(names[0]) + len(names[1])

    def callback(x: Any, counted: Any, arrays: list[Any]) -> np.ndarray:
        given = [_from_words(array, shape.dtype) for array, shape in zip(arrays, args.shapes, strict=True)]
        with np.errstate(over="ignore"):
            return host(_from_words(x, dtype), np.asarray(counted), given).astype(dtype).view(np.uint32)

    def over(x: Array, arrays: list[Any], counted: Array) -> Values:
        shape = jax.ShapeDtypeStruct((len(x), width * dtype.itemsize // 4), np.uint32)
        operands = _words(x), counted, [_words(jnp.asarray(array)) for array in arrays]
        words = jax.pure_callback(callback, shape, *operands, vmap_method="sequential")
        rows = lax.bitcast_convert_type(words.reshape(-1, width, 2) if dtype.itemsize == 8 else words, dtype)
        return Values(rows[:, 0], rows[:, 1:split_at], rows[:, split_at:])

    def at(x: Array, arrays: list[Any]) -> Values:
        return jax.tree.map(lambda rows: rows[0], over(x[None], arrays, jnp.ones(1, bool)))

    return Model(at, over, size, dtype, args, *names, traceable=False)


@recent
def _by_handle(size: int, dtype: np.dtype, names: Names) -> Model:
    return _model(
        size, dtype, names, _HANDLE, lambda x, counted, handle: _answerers[int(handle[0])](x, counted)
    )


@contextlib.contextmanager
def issued(answerers: Sequence[_Answerer]) -> Iterator[list[np.uint32]]:
    """A handle for each function, by which a program reaches it."""
    numbers = [next(_handles) % 2**32 for _ in answerers]
    _answerers.update(zip(numbers, answerers, strict=True))
    try:
        yield [np.uint32(number) for number in numbers]
    finally:
        for number in numbers:
            del _answerers[number]


def with_handle(job: Job, names: Names, handle: Any = 0) -> Job:
    """The job as it is compiled: for a black box with these constraints, and a handle for its `args`."""
    model = _by_handle(job.plan.model.size, job.plan.model.dtype, names)
    inputs = job.inputs._replace(args=[np.uint32(handle)])
    return job._replace(plan=job.plan._replace(model=model), inputs=inputs)


@recent
def _first_evaluated(plan: Plan) -> Callable[[Inputs, Any], Array]:
    def flat(x: Array, _arrays: list[Any], _counted: Array) -> Values:
        return Values(x[:, 0] * 0, x[:, :0], x[:, :0])

    def first(inputs: Inputs, seed: Array) -> Array:
        run = Run(plan._replace(model=dataclasses.replace(plan.model, over=flat)), inputs)
        return run.outcome(run._generation(run.init(seed))).best.x

    return jax.jit(first)


def first_point(job: Job, seed: Any) -> np.ndarray:
    """The point that a run evaluates first, which no value of the model affects."""
    job = with_handle(job, NO_NAMES)
    one: Any = np.int32(1)
    return np.asarray(_first_evaluated(job.plan)(job.inputs._replace(max_evals=one, multipliers=None), seed))


def traced(job: Job) -> tuple[Job, Host]:
    """The job for use under a transformation, and the function that XLA's thread calls for its values."""
    host_device()
    stand_in, space = job.plan.model, job.inputs.space
    call = Call.of(job)
    names = NO_NAMES
    if call.constrained:
        if namespace(space, job.inputs.args) is not np:
            raise ValueError(
                "a black box with constraints must be called to learn their shapes, which traced bounds or "
                "args do not allow; call solve outside jit, vmap and grad"
            )
        with jax.core.eval_context():
            space = job.problem._first_window()
            names = names_from(call, np.asarray(space.project((space.lower + space.upper) / 2)), space)

    def host(x: np.ndarray, counted: np.ndarray, arrays: list[np.ndarray]) -> np.ndarray:
        now = dataclasses.replace(call, args=stand_in.args.fill(arrays)) if arrays else call
        values = np.full((len(x), 1 + sum(map(len, names))), np.nan)
        with _one_at_a_time:
            for row in np.flatnonzero(counted):
                values[row] = now(x[row]).checked(names)
        return values

    model = _model(space.size, space.dtype, names, stand_in.args, host)
    return job._replace(plan=job.plan._replace(model=model)), host
