"""Devices, hosts and export. JAX fixes its devices when it starts, so much runs in child processes."""

import functools
import json
import os
import re
import socket
import subprocess
import sys
from unittest.mock import Mock, patch

import jax
import numpy as np
import pytest
from sweeps import slow_but

import jaxal
from jaxal._backends import batch, philox
from jaxal._base import linear
from jaxal._driver import memory
from jaxal._prepare import prepare

# Few parts, since each arrangement of devices compiles anew.
METHOD = jaxal.methods.hgpsal(population_size=25, local=None)
BOX = {"lower": [-2.0, -2.0], "upper": [2.0, 2.0]}
PROBLEM = jaxal.Problem(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, ineq=lambda x: x[0] - 0.5, **BOX)


def funs(seeds, problem=PROBLEM, **options):
    return jaxal.solve(problem, METHOD, seeds=seeds, max_evals=200, **options).runs.fun


def start(devices, *arguments):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, __file__, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(*children, timeout=600):
    try:
        outputs = [child.communicate(timeout=timeout)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert [child.returncode for child in children] == [0] * len(children)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def on_three_devices(path):
    shares = []

    def objective(x):
        def note(device, x):
            shares.append(int(device))
            return np.zeros(x.shape[:-1], x.dtype)

        shape, device = jax.ShapeDtypeStruct((), x.dtype), jax.lax.axis_index("devices")
        return (
            (x[0] - 1) ** 2 + x[1] ** 2 + jax.pure_callback(note, shape, device, x, vmap_method="sequential")
        )

    def telling(x):
        try:
            return objective(x)
        except NameError:  # the first trace, which only inspects the model, is on no device
            return x[0]

    seen = []
    answers = {
        "segments": funs(7, devices=jax.devices(), callback=seen.append),
        "traced": jax.jit(lambda: funs(7, devices=3))(),
        "population": funs(1, jaxal.Problem(telling, ineq=lambda x: x[0] - 0.5, **BOX), devices=3),
    }
    with patch.object(memory, "runs_at_once", return_value=3):  # nine places, as above
        funs(18, devices=3, checkpoint=path, callback=lambda now: now.finished < 18 and now.nfev > 9 * 200)
        answers["resumed"] = funs(18, devices=3, checkpoint=path)
        answers["reversed"] = funs(np.arange(18)[::-1], devices=3)[::-1]
    with jax.set_mesh(jax.make_mesh((3,), ("rows",), (jax.sharding.AxisType.Explicit,))):
        answers["in a mesh"] = funs(7)
        budgets = jax.device_put(np.full(3, 200), jax.P("rows"))
        solve = functools.partial(jaxal.solve, PROBLEM, METHOD, seeds=7)
        answers["over a mesh"] = jax.vmap(lambda budget: solve(max_evals=budget).runs.fun)(budgets)
        with pytest.raises(ValueError, match="pass it in args"):
            funs(1, jaxal.Problem(lambda x: x[0] * budgets.sum(), **BOX))
    facts = {"shares": np.bincount(shares).tolist(), "first": seen[0].nfev}
    return {name: values.tolist() for name, values in answers.items()} | facts


def on_devices_that_round_differently():
    @jax.custom_jvp
    def rough(x):
        return jax.numpy.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def shuffled_sum(terms):
        return sum(np.random.default_rng().permutation(np.moveaxis(np.asarray(terms), -1, 0)))

    @rough.defjvp
    def _(primals, tangents):
        (x,), noise = primals, jax.numpy.array([1e9, -3e8, -7e8])
        terms = jax.numpy.hstack([jax.grad(rough.fun)(x)[:, None], jax.numpy.tile(noise, (x.size, 1))])
        words = jax.lax.bitcast_convert_type(terms, np.uint32)  # a callback would narrow float64
        gradient = jax.pure_callback(
            lambda words: shuffled_sum(np.array(words).view(float)[..., 0]).astype(np.float32),
            jax.ShapeDtypeStruct(x.shape, np.float32),
            words,
            vmap_method="expand_dims",
        )
        return rough(x), gradient @ tangents[0]

    problem = jaxal.Problem(rough, lower=[-2.0] * 4, upper=2)
    # The searches' lengths differ, and so do the generations that the budget leaves.
    method = jaxal.Method(
        outer=jaxal.outer.Scaled(patience=1000),
        population=jaxal.population.DifferentialEvolution(size=16, max_generations=10),
        local=jaxal.local.SQP(),
    )
    jax.config.update("jax_disable_most_optimizations", True)
    result = jaxal.solve(problem, method, seeds=1, devices=2, max_evals=6000)
    return [result.x.tolist(), float(result.fun - rough(result.x))]


def on_two_hosts(port, host):
    jax.distributed.initialize(
        f"127.0.0.1:{port}", 2, int(host), coordinator_bind_address=f"127.0.0.1:{port}"
    )
    seen = []
    answers = {
        "five": funs(5, devices=jax.devices(), callback=seen.append),
        "one": funs(1, devices=jax.devices()),
    }
    with pytest.raises((ZeroDivisionError, RuntimeError)) as caught:
        funs(5, devices=jax.devices(), callback=lambda _: 1 / int(host))
    facts = {"own": seen[-1].runs, "error": str(caught.value)}
    return {name: values.tolist() for name, values in answers.items()} | facts


@pytest.fixture(scope="module")
def expected():
    return np.asarray(funs(7))


@pytest.mark.slow
def test_seeds_or_one_population_spread_over_three_devices(expected, tmp_path):
    (found,) = finish(start(3, "on_three_devices", tmp_path / "run"))
    assert found["resumed"] == found["reversed"]
    assert found["resumed"][:7] == found["segments"]
    np.testing.assert_allclose(found["segments"], expected, rtol=1e-9)
    np.testing.assert_allclose(found["traced"], expected, rtol=1e-9)
    np.testing.assert_allclose(found["population"], expected[:1], rtol=1e-9)
    np.testing.assert_array_equal(found["in a mesh"], expected)
    np.testing.assert_allclose(found["over a mesh"], [expected] * 3, rtol=1e-9)
    assert found["first"] == 7 * 25
    first, *others = found["shares"]
    assert others == [first, first]
    # 9 of the 25 points, in 8 generations and in the sample that a batch computes anew in each segment.
    assert first in range(8 * 9, 16 * 9 + 1, 9)


@pytest.mark.slow
def test_one_run_ends_although_its_devices_round_differently():
    ((x, error),) = finish(start(2, "on_devices_that_round_differently"), timeout=300)
    np.testing.assert_allclose(x, 1, atol=1e-4)
    assert abs(error) < 1e-12


@pytest.mark.slow
def test_two_hosts_share_the_seeds_and_both_get_all_runs(expected):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    first, second = finish(*(start(1, "on_two_hosts", port, host) for host in range(2)))
    assert (first.pop("own"), second.pop("own")) == (3, 2)
    assert first.pop("error") == "division by zero"
    assert "exception on host 0" in second.pop("error")
    assert first == second == {"five": expected[:5].tolist(), "one": expected[:1].tolist()}


def test_memory_is_that_of_the_chosen_devices():
    devices = [Mock(jax.Device, platform="gpu", process_index=0) for _ in range(2)]
    for device, size in zip(devices, (1e9, 4e9), strict=True):
        device.memory_stats.return_value = {"bytes_limit": size}
    job = prepare(PROBLEM, METHOD)
    assert [memory.capacity(job, chosen) for chosen in (devices, devices[1:])] == [1e9, 4e9]


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/{}/memory.max"),
        ("4:memory:/slurm/job/step", "memory/slurm/{}/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, line, file):
    (tmp_path / "own").write_text(f"7:cpu,cpuacct:/other\n{line}\n")
    assert memory._group_limit(tmp_path / "own", tmp_path) == np.inf
    for group, limit in {"job/step": "max", "job": "2000", ".": "9000"}.items():
        path = tmp_path / file.format(group)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(limit + "\n")
    assert memory._group_limit(tmp_path / "own", tmp_path) == 2000


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_a_raw_key_is_as_good_as_a_typed_one_whatever_the_default(generator):
    key = jax.random.key(3, impl=generator)
    expected = funs(2, key=key)
    assert not np.array_equal(expected, funs(2))
    for default in ("threefry2x32", "rbg"):
        with jax.default_prng_impl(default):
            np.testing.assert_array_equal(funs(2, key=jax.random.key_data(key)), expected)


def test_traced_seeds_run_in_pieces_that_fit(expected, monkeypatch):
    monkeypatch.setattr(memory, "runs_at_once", lambda *_: 3)
    solve = jax.jit(lambda: funs(7))
    assert "tensor<7x25x2x" not in solve.lower().as_text()
    np.testing.assert_allclose(solve(), expected, rtol=1e-9)


@pytest.mark.parametrize("devices", [0, 1, 3, 8])
@pytest.mark.parametrize("at_once", [1, 4, 1000])
def test_pieces_fit_and_divide_evenly(devices, at_once):
    for runs in range(2, 70):
        spread = batch.Spread.of(tuple(range(devices)), runs, at_once, members=50)
        used = max(1, len(spread.devices))
        assert len(spread.devices) == min(devices, runs)
        assert spread.width % used == 0
        assert spread.width // used <= at_once
        assert -(-runs // spread.width) == -(-runs // (at_once * used))


@pytest.mark.skipif(not philox.NEEDED, reason="this JAX shards its own generator")
@pytest.mark.parametrize("x64", [True, False])
def test_the_shardable_generator_gives_the_bits_of_philox(x64):
    def draws(impl):
        key = jax.random.wrap_key_data(np.array([0xFFFFFFFE, 12345], np.uint32), impl=impl)
        keys = jax.random.split(key, 3), jax.random.fold_in(key, 7)
        return [jax.random.bits(key, (50, 3), dtype) for dtype in (np.uint32, np.uint64)[: 1 + x64]] + [
            jax.random.key_data(key) for key in keys
        ]

    with jax.enable_x64(x64):
        both = jax.jit(lambda: (draws(philox.SHARDABLE), draws("philox4x32")))()
    for ours, theirs in zip(*both, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("method", slow_but(jaxal.methods.__all__, "auto", "hgpsal"))
def test_every_method_exports_for_accelerators_with_no_host_callback(method):
    def best(limit):
        problem = jaxal.Problem(
            lambda x, _: x @ x, ineq=lambda x, limit: limit - x[0], eq=lambda x, _: x[1], **BOX
        )
        return jaxal.solve(problem, method, seeds=2, args=limit).x

    exported = jax.export.export(jax.jit(best), platforms=["cuda", "tpu"])(np.float64(1))
    assert exported.platforms == ("cuda", "tpu")
    assert "stablehlo.while" in (module := exported.mlir_module())
    assert not re.search(r"custom_call @\w*(callback|lapack)|xla_cpu_|stablehlo\.(send|outfeed)", module)
    assert "LuDecomposition" not in module
    assert precisions(module) == {"HIGHEST"}


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jaxal.methods.local(local=jaxal.local.InteriorPoint(hessian="lbfgs")), {}),
        (jaxal.methods.ied(local=None), {"multipliers": ([1.0], [])}),
    ],
)
def test_a_tpu_is_asked_for_no_lu_in_float64(method, options):
    best = jax.jit(lambda: jaxal.solve(PROBLEM, method, seeds=1, devices=1, **options).x)
    calls = set(re.findall(r"custom_call @(\w+)", jax.export.export(best, platforms=["tpu"])().mlir_module()))
    assert ("Qr" in calls, "LuDecomposition" in calls) == (True, False)


def test_a_tpus_linear_solve_keeps_rows_of_any_scale():
    rng = np.random.default_rng(0)
    matrix, x = rng.normal(size=(6, 6)) * np.logspace(-12, 12, 6)[:, None], rng.normal(size=(6, 2))
    np.testing.assert_allclose(jax.jit(linear._by_reflections)(matrix, matrix @ x), x, rtol=1e-11)


@pytest.mark.parametrize("size", [1, 7])
def test_plain_elimination_solves_a_definite_matrix_and_no_other(size):
    rng, solve = np.random.default_rng(0), jax.jit(linear.solve_by_elimination)
    root, x = rng.normal(size=(size, size)), rng.normal(size=(size, 2))
    matrix = root @ root.T + np.eye(size)
    np.testing.assert_allclose(solve(matrix, matrix @ x), x, rtol=1e-11)
    assert np.isnan(solve(matrix - 1.001 * np.linalg.eigvalsh(matrix)[0] * np.eye(size), x)).all()


def precisions(module):
    """Those of a program's matrix products. An accelerator's default keeps about three digits."""
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    return {
        found[1] if (found := re.search(r"precision = \[(\w+)", line)) else "DEFAULT" for line in products
    }


def test_derivatives_of_a_solve_multiply_at_full_precision():
    def best(limit):
        problem = jaxal.Problem(lambda x, _: x @ x, ineq=lambda x, limit: limit - x @ x[::-1], **BOX)
        result = jaxal.solve(problem, jaxal.methods.hgpsal(local=None), seeds=1, args=limit)
        return result.fun + result.x[0]

    assert precisions(jax.jit(jax.grad(best)).lower(1.0).as_text()) == {"HIGHEST"}


def test_a_model_may_ask_for_coarser_products():
    problem = jaxal.Problem(lambda x: jax.numpy.dot(x, x, precision="high"), **BOX)
    lowered = jax.jit(lambda: jaxal.solve(problem, jaxal.methods.hgpsal(local=None), seeds=1).x).lower()
    assert "HIGH" in precisions(lowered.as_text())


@pytest.mark.parametrize("devices", [0, 10_000, [], "gpu", True])
def test_bad_devices_are_named(devices):
    with pytest.raises((TypeError, ValueError), match=r"^devices"):
        funs(2, devices=devices)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
