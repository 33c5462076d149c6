"""The options with which a CPU's run is compiled. Like `kernels` this rests on XLA's habits, for speed alone.

From JAX 0.12 on, each fusion inside a marked call passes through MLIR by itself, which takes twice as long
as before. And XLA takes the loop over a run's phases for a small one, and makes it a single kernel, which
one core must compile.
"""

import contextlib
import importlib
import threading
from collections.abc import Iterator
from typing import Any

import jax

from jaxal._base.kernels import FIRST_UNTRIED, ONE_KERNEL_OPTIONS, equations, fits_one_kernel

_APART = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
_EXTRA = "xla_backend_extra_options"
# Fewer fusions, and less code for each. Large arrays gain from the tiles and the unrolling.
_FOR_SMALL_ARRAYS = (
    "xla_cpu_use_multi_output_fusion",
    "xla_cpu_disable_tiled_emitter",
    "xla_cpu_disable_loop_unrolling",
)
_SMALL_ARRAY = 10_000  # numbers, which stay in a core's cache
# The numbers of the fields that lead from XLA's `CompileOptionsProto` to the key of an extra option.
_PATH = (3, 3, 500, 1)
_one_at_a_time = threading.Lock()


def compiled(traced: Any) -> Any:
    """A traced program whose phases are marked as kernels where they can be, compiled."""
    lowered, operations = traced.lower(), list(equations(traced.jaxpr.jaxpr))
    if not ((0, 12) <= jax.__version_info__ < FIRST_UNTRIED and all(map(fits_one_kernel, operations))):
        return lowered.compile(ONE_KERNEL_OPTIONS)
    if all(array.aval.size <= _SMALL_ARRAY for each in operations for array in (*each.invars, *each.outvars)):
        with contextlib.suppress(Exception), _with_extra_options():
            return lowered.compile(ONE_KERNEL_OPTIONS | _APART | {_EXTRA: _FOR_SMALL_ARRAYS})
    return lowered.compile(ONE_KERNEL_OPTIONS | _APART)


@contextlib.contextmanager
def _with_extra_options() -> Iterator[None]:
    """Let a compilation name extra options, which JAX otherwise takes only for the whole process.

    Any other compilation in the meantime is as ever.
    """
    compiler: Any = importlib.import_module("jax._src.compiler")

    def get_compile_options(*given: Any, env_options_overrides: Any = None, **more: Any) -> Any:
        overrides = env_options_overrides and dict(env_options_overrides)
        names = overrides.pop(_EXTRA, ()) if overrides else ()
        options = usual(*given, env_options_overrides=overrides, **more)
        if not names:
            return options
        # Protocol buffers that are joined end to end are merged.
        return options.ParseFromString(options.SerializeAsString() + b"".join(map(_message, names)))

    with _one_at_a_time:
        usual, compiler.get_compile_options = compiler.get_compile_options, get_compile_options
        try:
            yield
        finally:
            compiler.get_compile_options = usual


def _message(name: str) -> bytes:
    data = name.encode()
    for field in reversed(_PATH):
        data = _varint(field << 3 | 2) + _varint(len(data)) + data  # wire type 2 has a length
    return data


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + _varint(number // 128)
