"""What runs in a fresh process: `python -m experiments.bench._measures NAME OPTIONS`, in JSON."""

import ctypes
import functools
import importlib.metadata
import importlib.util
import json
import math
import os
import platform
import re
import resource
import runpy
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.bench import _costly, _peers, _strategies
from experiments.bench._cases import cases

Record = dict[str, Any]


def _status_bytes(field: str) -> float:
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else math.nan


def _peak() -> float:
    """This process's most resident bytes, and its accelerator's."""
    # Linux's getrusage begins at the parent's peak. Elsewhere it is right, and in bytes.
    peak = _status_bytes("VmHWM")
    if math.isnan(peak):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if jax := sys.modules.get("jax"):
        peak += (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return peak


def _forget_peak() -> float:
    """Return freed pages and restart the peak, which is the compiler's; give the resident bytes."""
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (AttributeError, OSError):
        return math.nan
    return _status_bytes("VmRSS")


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def _typical(call: Callable[[], Any]) -> float:
    """The median time of as many calls as fit in 0.3 s, and at least one."""
    times = [_timed(call)[0]]
    while sum(times) < 0.3:
        times.append(_timed(call)[0])
    return statistics.median(times)


def machine() -> Record:
    """The hardware and the versions."""
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ("jaxal", "jax", "numpy", "scipy", "pygmo", "nlopt", "pymoo", "evosax")
    return {
        "processor": model[1] if model else platform.machine(),
        "backend": jax.default_backend(),
        "devices": [device.device_kind for device in jax.devices()],
        "versions": {"Python": platform.python_version()}
        | {p: importlib.metadata.version(p) for p in packages if importlib.util.find_spec(p)},
    }


def peer(name: str, problem: str, budget: int, seeds: list[int], **options: Any) -> Record:
    """A peer's points. `ready` is the time of day at which it could start, having imported and compiled."""
    if name == "evosax":
        import evosax.algorithms  # noqa: F401  (here, so that imports stay out of the time to compile)
        import jax

        import jaxal  # noqa: F401

        jax.devices()
        options["runs"] = len(seeds)
    # Peers warn of each point where a model is not finite, and of each step that leaves the box.
    warnings.simplefilter("ignore")
    compiling, runs = _timed(lambda: getattr(_peers, name)(cases()[problem], budget, **options))
    ready = time.time()
    seconds, points = _timed(lambda: runs(seeds))
    return {
        "compile": compiling,
        "ready": ready,
        "seconds": seconds,
        "x": np.array(points).tolist(),
        "peak": _peak(),
    }


def _problem(name: str | int) -> Any:
    """One of the catalogue, or an example by its file; for a size, Rastrigin's function outside a ball."""
    import jax.numpy as jnp

    import jaxal

    if isinstance(name, str):
        return runpy.run_path(name)["PROBLEM"] if name.endswith(".py") else jaxal.problems.get(name)
    return jaxal.Problem(
        lambda x: jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x)),
        lower=-5.0,
        upper=np.full(name, 5.0),
        ineq=lambda x: 0.5 - jnp.mean(x**2),
    )


def solve(
    problem: str | int,
    method: str,
    parameters: Record,
    seeds: int | None,
    more_seeds: int = 0,
    jit: bool = False,
    **options: Any,
) -> Record:
    """jaxal's first call and its later ones. `method` names a recipe, or a population to put in hgpsal's."""
    import jax

    import jaxal

    if hasattr(jaxal.population, method):
        population = getattr(jaxal.population, method)(**parameters)
        built = jaxal.methods.hgpsal(population=population, local=None)
    else:
        built = getattr(jaxal.methods, method)(**parameters)
    posed, compilations = _problem(problem), []

    def run(seeds: int | None) -> Any:
        return jaxal.solve(posed, built, seeds=seeds, progress=False, **options)

    program = jax.jit(run, static_argnums=0) if jit else run

    def call(seeds: int | None = seeds) -> Any:
        return jax.block_until_ready(program(seeds))

    jax.devices()
    first, result = _timed(call)
    record = {"first": first, "done": time.time(), "peak": _peak()}
    resident = _forget_peak()
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))
    record |= {"warm": _typical(call), "working": _status_bytes("VmHWM") - resident}
    if more_seeds:
        record["more"] = _typical(lambda: call(more_seeds))
    return record | {
        "fun": float(result.fun),
        "recompiled": sum("backend_compile" in event for event in compilations),
        "nfev": int(np.sum(np.asarray(result.runs.nfev), dtype=np.int64)),
        "x": np.asarray(result.runs.x).tolist(),
    }


def placed(problem: str, method: str, seeds: int, how: str, hardware: str, **options: Any) -> Record:
    """The first and the later times of a solver on all of JAX's devices, or on the CPU's cores.

    Args:
        method: A recipe of jaxal, or "evosax".
        how: "cores" or "devices" for a call from Python, or "jit".
        hardware: What the stored record is of.
    """
    import jax

    import jaxal

    posed, devices = _problem(problem), jax.local_devices()

    def solve(key: Any) -> Any:
        where = None if how == "cores" else devices
        return jaxal.solve(
            posed, method, seeds=seeds, key=key, devices=where, progress=False, **options
        ).runs.x

    if method == "evosax":
        import evosax.algorithms  # noqa: F401  (here, so that imports stay out of the first call)

        compiling, runs = _timed(lambda: _peers.evosax(cases()[problem], options["max_evals"], runs=seeds))
        call = functools.partial(runs, range(seeds))
    else:
        compiling, program, key = 0.0, jax.jit(solve) if how == "jit" else solve, jax.random.key(0)

        def call() -> Any:
            return np.asarray(program(key))

    first, x = _timed(call)
    return {"first": compiling + first, "warm": _typical(call), "x": x.tolist(), "hardware": hardware}


def answers(problem: str, seeds: int, **options: Any) -> Record:
    """The default method's points, untimed."""
    import jaxal

    runs = jaxal.solve(_problem(problem), seeds=seeds, progress=False, **options).runs
    return {"x": np.asarray(runs.x).tolist(), "feasible": np.asarray(runs.feasible).tolist()}


def costly(solver: str, problem: str, seeds: int, limited: bool) -> Record:
    """A solver's runs on a black box."""
    warnings.simplefilter("ignore")  # of each point where a model is not finite
    return _costly.measure(solver, problem, list(range(seeds)), limited=limited)


def bare(problem: str) -> Record:
    """The seconds that the model takes for a point, batched along the better axis in a compiled loop."""
    import jax

    posed, points, repeats = _problem(problem), 1024, 2000
    x = np.random.default_rng(0).uniform(posed.lower, posed.upper, (points, posed.lower.size))

    def cost(x: np.ndarray, axis: int) -> float:
        def total(point: Any, last: Any) -> Any:
            # Each pass depends on the last, or the compiler would make only one.
            fun, ineq, eq = posed.evaluate(point + 1e-300 * last)
            return fun + ineq.sum() + eq.sum()

        def repeat(x: Any) -> Any:
            step = jax.vmap(total, (axis, 0))
            return jax.lax.fori_loop(0, repeats, lambda _, last: step(x, last), np.zeros(points))

        program = jax.jit(repeat).lower(x).compile()
        return _typical(lambda: program(x).block_until_ready()) / (points * repeats)

    return {"seconds": min(cost(x, 0), cost(x.T.copy(), 1))}


def strategy(solver: str, members: int, generations: int, generator: str = "threefry2x32") -> Record:
    """The evaluations a second of one of the runs of `_strategies`, once compiled."""
    import jax

    run, key = getattr(_strategies, solver)(members, generations), jax.random.key(0, impl=generator)
    fun, nfev = jax.device_get(run(key))
    return {"fun": float(fun), "rate": int(nfev) / _typical(lambda: jax.device_get(run(key)))}


def fronts(**options: Any) -> Record:
    """One solver's fronts of one problem."""
    from experiments.bench import _fronts

    return _fronts.measure(**options)


def control(comparison: str, size: int) -> Record:
    """One of the comparisons of `_control`, and the process's peak."""
    from experiments.bench import _control

    return getattr(_control, comparison)(size) | {"peak": _peak()}


if __name__ == "__main__":
    given = json.loads(sys.argv[2])
    if (cores := given.pop("cores", None)) and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    print(json.dumps(globals()[sys.argv[1]](**given)))
