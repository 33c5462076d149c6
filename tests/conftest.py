"""Settings for all tests. Compiling is most of their time, so most of these make it cheaper."""

import gc
import os
import signal

import jax
import pytest

from jaxal._backends import cpu
from jaxal._base.kernels import ONE_KERNEL_OPTIONS

# These files run the optimised program that users get: their runs are long, or they hold its very bits.
OPTIMISED = "auto_hard devices examples long_runs storage"

# XLA's options that serve only LLVM's optimiser or more cores, each as tests set it and as users have it.
# Without them an unoptimised program compiles in two thirds of the time.
FOR_THE_OPTIMISER = {
    "xla_llvm_enable_alias_scope_metadata": (False, True),
    "xla_llvm_enable_noalias_metadata": (False, True),
    "xla_llvm_enable_invariant_load_metadata": (False, True),
    "xla_cpu_parallel_codegen_split_count": (1, 32),
}

flags = {name: quick for name, (quick, _) in FOR_THE_OPTIMISER.items()}
# Programs under the tests' own `jit` get the quicker compiler too, where JAX has it.
flags |= {name: value for name, value in ONE_KERNEL_OPTIONS.items() if name.endswith("emitters")}
os.environ["XLA_FLAGS"] = " ".join(
    [*(f"--{name}={value}".lower() for name, value in flags.items()), os.environ.get("XLA_FLAGS", "")]
)
# Each worker has one core, on which BLAS's idle threads would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Every test compiles what it runs, and leaves the user's cache alone. So do the processes that it starts.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)

# Tracing makes millions of objects that JAX's caches keep, and the collector would go through them often.
gc.set_threshold(200_000, 20, 100)

# A shell's background job ignores Ctrl-C, and the tests that press it would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module", autouse=True)
def compilation(request):
    """Turn LLVM's optimiser off, but for the files of `OPTIMISED`. XLA's own passes always run."""
    optimised = request.path.stem.removeprefix("test_") in OPTIMISED.split()
    usual = {name: value for name, (_, value) in FOR_THE_OPTIMISER.items()}
    jax.config.update("jax_disable_most_optimizations", not optimised)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (usual if optimised else {"xla_backend_optimization_level": 0}).items():
            patch.setitem(ONE_KERNEL_OPTIONS, name, value)
        yield


@pytest.fixture(autouse=True)
def own_programs(request):
    """Models that read alike share a program, but not with a test that patches what goes into one."""
    clear = cpu._compiled.cache_clear if "monkeypatch" in request.fixturenames else lambda: None
    clear()
    yield
    clear()


@pytest.fixture(scope="module", autouse=True)
def small_heap(request):
    """JAX's search for leaked tracers walks every object, so hide from it what earlier files have left."""
    if request.path.stem in ("test_compose", "test_minimize"):
        gc.freeze()
    yield
    gc.unfreeze()
