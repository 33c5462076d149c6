"""Programs on disk. A stale one would answer another problem, so each thing that shapes a run has a case."""

import importlib.metadata
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxal
from jaxal._backends import cpu, program_key
from jaxal._backends.general import general
from jaxal._backends.segment import Segment
from jaxal._base import fingerprints, program_cache
from jaxal._prepare import prepare

SMALL = jaxal.methods.hgpsal(local=None)
DATA = np.linspace(0, 1, 5000)


@pytest.fixture
def options(tmp_path, monkeypatch):
    """JAX's options with the cache on. Its own cache begins once a process, so only jaxal is told."""
    values = {**jax.config.values, "jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    monkeypatch.setattr(type(jax.config), "values", property(lambda _: values))
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(variable, str(tmp_path))
    return values


def entries(folder):
    return sorted(folder.glob("**/jaxal-programs*/*"))


def adds(number, key="key"):
    """What is added by the program that is kept under the key, or else by a new one that adds `number`."""

    def build(_):
        return jax.jit(lambda x: x + number).lower(np.zeros(())).compile()

    return program_cache.kept(build, lambda: key, jax.devices()[0])(np.zeros(()))


def plan(objective=lambda x: x @ x, method=SMALL, *, history=False, **more):
    return prepare(jaxal.Problem(objective, lower=[-1, -1], upper=2, **more), method, history=history).plan


def digest(plan):
    model = program_key.of_model(general(plan))
    return model and program_key.on_disk(plan, model)


def test_a_kept_program_is_not_traced_again_and_gives_the_same_bits(request, monkeypatch, tmp_path):
    def solve(limit=1.0):
        cpu._compiled.cache_clear()
        problem = jaxal.Problem(lambda x: x @ x, lower=[-1, -1], upper=2, ineq=lambda x: limit - x.sum())
        return jaxal.solve(problem, SMALL, seeds=2, max_evals=2000).runs.x

    request.getfixturevalue("options")
    first = solve()
    assert len(entries(tmp_path)) == 1
    monkeypatch.setattr(Segment, "advance", lambda *_, **__: pytest.fail("traced again"))
    np.testing.assert_array_equal(solve(), first)
    np.testing.assert_allclose(solve(3.0).sum(1), 3, atol=0.1)


def with_slope(first, second=0.0):
    """The same values, with a rule for the first derivative that has its own for the second."""

    @jax.custom_jvp
    def slope(x):
        return first * x

    @jax.custom_jvp
    def square(x):
        return x @ x

    slope.defjvps(lambda change, _, x: second * change)
    square.defjvps(lambda change, _, x: slope(x) @ change)
    return square


def test_equal_plans_have_one_key_and_others_each_their_own():
    assert digest(plan(with_slope(2.0), "auto")) == digest(plan(with_slope(3.0), "auto"))
    assert digest(plan(lambda x: x @ x)) == digest(plan(lambda y: y @ y, SMALL.replace(crossover_rate=0.5)))
    indices = np.arange(DATA.size) % 2
    other = np.where(np.arange(DATA.size) == 2500, 1, indices)
    plans = [
        plan(),
        plan(lambda x: x @ x + 1e-15),
        plan(lambda x: x @ jax.lax.stop_gradient(x)),
        plan(lambda x: jnp.sum(x[0] * DATA)),
        plan(lambda x: jnp.sum(x[0] * DATA[1:])),
        plan(lambda x: jnp.sum(x[0] * jnp.sin(DATA))),
        plan(lambda x: jnp.sum(x[0] * jnp.cos(DATA))),
        plan(lambda x: jnp.sum(x[indices])),
        plan(lambda x: jnp.sum(x[other])),
        plan(lambda x: jnp.sum(x**2.0)),
        plan(lambda x: jnp.sum(x**4.0)),
        plan(maximize=True),
        plan(ineq=lambda x: x[0]),
        plan(eq=lambda x: x[0]),
        plan(integer=True),
        plan(history=True),
        plan(method=SMALL.replace(selection="rank")),
        plan(method=SMALL.replace(population_size=21)),
        plan(method="auto"),
        plan(lambda x: jax.nn.relu(x).sum()),
        plan(lambda x: jnp.linalg.solve(jnp.eye(2), x)[0], "auto"),
        plan(with_slope(2.0), "auto"),
        plan(with_slope(np.inf), "auto"),
        plan(with_slope(2.0, 2.0), "local"),
        plan(with_slope(2.0, 3.0), "local"),
    ]
    assert len({digest(each) for each in plans} - {None}) == len(plans)


def test_code_that_a_hash_cannot_see_is_never_kept():
    @jaxal.parts.part
    class Mine(jaxal.population.Genetic):
        pass

    plans = [
        plan(lambda x: jax.pure_callback(np.sum, x[0], x, vmap_method="sequential")),
        plan(traceable=False),
        plan(method=SMALL.replace(population=Mine())),
        plan(method=SMALL.replace(local=jaxal.local.Optax(optimizer=optax.adam(0.1)))),
        plan(method=jaxal.methods.ied(norm=jnp.linalg.norm)),
    ]
    assert [digest(each) for each in plans] == [None] * len(plans)


def test_another_release_processor_or_flag_has_other_programs(monkeypatch):
    def key():
        return fingerprints.of_installation(), fingerprints.of_settings()

    keys, version = {key()}, importlib.metadata.version
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "9" if name == "optax" else version(name))
    keys.add(key())
    monkeypatch.setattr(fingerprints, "_processor", lambda: "another")
    keys.add(key())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert len(keys | {key()}) == 4


def name(key):
    return fingerprints.of(key, fingerprints.of_installation())


@pytest.mark.usefixtures("options")
def test_a_damaged_or_misnamed_entry_is_made_again_and_old_ones_go(tmp_path, monkeypatch):
    assert [adds(1), adds(2)] == [1, 1]
    (path,) = entries(tmp_path)
    path.with_name(name("other")).write_bytes(path.read_bytes())
    path.write_bytes(path.read_bytes()[:-9])
    assert [adds(3), adds(4), adds(5, "other")] == [3, 3, 5]
    os.utime(path, (0, 0))
    monkeypatch.setattr(program_cache, "_MOST_BYTES", 2.5 * path.stat().st_size)
    adds(6, "third")
    assert [each.name for each in entries(tmp_path)] == sorted(map(name, ["other", "third"]))


@pytest.mark.skipif(os.name != "posix", reason="modes and owners are POSIX's")
@pytest.mark.usefixtures("options")
def test_what_others_could_write_is_not_run(tmp_path, monkeypatch):
    adds(1)
    (path,) = entries(tmp_path)
    path.chmod(0o666)
    assert [adds(2), adds(3)] == [2, 2]
    path.parent.chmod(0o777)
    assert [adds(4), adds(5)] == [4, 5]
    monkeypatch.setattr(program_cache, "_USER", os.getuid() + 1)
    assert [adds(6), adds(7)] == [6, 7]


def test_the_users_folder_and_switch_are_honoured_and_a_bad_one_is_no_error(options, tmp_path):
    options["jax_compilation_cache_dir"] = str(tmp_path / "mine")
    adds(1)
    assert entries(tmp_path) == entries(tmp_path / "mine") != []
    options["jax_enable_compilation_cache"] = False
    assert adds(2) == 2
    options.update(jax_enable_compilation_cache=True, jax_compilation_cache_dir=str(entries(tmp_path)[0]))
    assert [adds(3), adds(4)] == [3, 4]


@pytest.mark.slow
def test_a_new_process_runs_lapack_from_the_disk_beside_jaxs_own_cache(tmp_path):
    code = """
import sys, jaxal
from jaxal._backends.segment import Segment
if sys.argv[1] == "kept":
    Segment.advance = None
print(jaxal.solve(jaxal.Problem(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, x0=[3.0, 2]), "local").x.round(3) + 0)
"""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}

    def answer(word):
        return subprocess.check_output([sys.executable, "-c", code, word], env=os.environ | cache, text=True)

    assert answer("new") == "[1. 0.]\n"
    entries(tmp_path)[0].unlink()
    assert answer("new") == answer("kept") == "[1. 0.]\n"
