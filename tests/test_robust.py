"""Models that could hang, abort or end a solve. What would take the process with it runs in a child."""

import os
import re
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from jax import lax

import jaxal
from experiments.stress.__main__ import verdict
from experiments.stress._case import Case
from jaxal._backends import cpu
from jaxal._backends.packing import Packing
from jaxal._base import caches
from jaxal._prepare import prepare
from jaxal._problem.guard import guarded

POPULATION_ALONE = jaxal.methods.hgpsal(local=None)
PREAMBLE = """
import jax, jax.numpy as jnp, numpy as np, jaxal
from jaxal._base.kernels import ONE_KERNEL_OPTIONS
jax.config.update("jax_enable_x64", True)
ONE_KERNEL_OPTIONS["xla_backend_optimization_level"] = 0
"""


def child(source, **options):
    """What a new process prints. The time-out is for a hang, and far above the time that it takes."""
    command = [sys.executable, "-c", PREAMBLE + source]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.slow
def test_linear_solves_from_several_threads_leave_the_pool_free():
    source = """
from concurrent.futures import ThreadPoolExecutor
b = np.random.default_rng(0).normal(size=(40, 40))
base, load = b @ b.T / 40 + np.eye(40), np.ones(40)
work = lambda x: load @ jnp.linalg.solve(base + jnp.diag(jnp.repeat(x, 10)), load)
problem = jaxal.Problem(work, lower=[0] * 4, upper=1, ineq=lambda x: x.sum() - 2)
solve = lambda _: jaxal.solve(problem, seeds=4, max_evals=3000).fun
with ThreadPoolExecutor(3) as pool:
    print(solve(0), *pool.map(solve, range(3)))
"""
    np.testing.assert_allclose(np.array(child(source).split(), float), [16.73596] * 4, atol=1e-5)


@pytest.mark.slow
def test_a_captured_array_does_not_abort_reverse_mode():
    source = """
from scipy.optimize import lsq_linear
t = np.linspace(0, 1, 1251)
y, weight = np.sin(7 * t), 1 + t
problem = jaxal.Problem(lambda x: jnp.sum(weight * (jnp.polyval(x, t) - y) ** 2), lower=[-1] * 50, upper=1)
root = np.sqrt(weight)
exact = lsq_linear(root[:, None] * np.vander(t, 50), root * y, (-1, 1), method="bvls")
print(jaxal.solve(problem, seeds=2, max_evals=20_000).fun, 2 * exact.cost)
"""
    found, exact = map(float, child(source).split())
    assert found == pytest.approx(exact, rel=1e-6)


def test_an_infinite_matrix_has_no_svd_but_does_not_hang():
    source = """
from jaxal._problem.guard import guarded
for n in (3, 30):
    matrices = np.stack([np.ones((n, n)) + np.eye(n)] * 3)
    matrices[0, 0, 0] = matrices[1, 1, 2] = np.inf
    print(*jax.jit(guarded(jnp.linalg.svd))(matrices).S[:, 0])
"""
    found = np.array(child(source).split(), float)
    np.testing.assert_allclose(found, [np.nan, np.nan, 4, np.nan, np.nan, 31])


def lineax_solve(a):
    return lineax.linear_solve(lineax.MatrixLinearOperator(a), a[0]).value


ROUTINES = {
    "solve": lambda a: jnp.linalg.solve(a, a[0] ** 2),
    "gradient": jax.grad(lambda a: jnp.linalg.slogdet(a)[1] + jnp.linalg.inv(a).sum()),
    "cholesky": lambda a: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(a), a[0] ** 2),
    "qr": lambda a: jax.scipy.linalg.qr(a, pivoting=True),
    "svd": lambda a: jnp.linalg.lstsq(a[:, :-1], a[:, -1])[0],
    "eigh": jnp.linalg.eigvalsh,
    "eig": jnp.linalg.eigvals,
    "schur": lambda a: jax.scipy.linalg.schur(a)[0],
    "hessenberg": lambda a: jax.scipy.linalg.hessenberg(a, calc_q=True),
    "tridiagonal": lambda a: lax.linalg.tridiagonal(a)[1:3],
    "in loops": lambda a: lax.fori_loop(0, 2, lambda i, a: lax.cond(i > 0, jnp.linalg.inv, jnp.abs, a), a),
    "lineax": lineax_solve,
}


@pytest.mark.parametrize("name", ROUTINES)
def test_lapack_gets_one_large_matrix_a_call_and_gives_the_same_values(name):
    b = np.random.default_rng(0).normal(size=(2, 3, 40, 40))
    matrices = b @ b.swapaxes(-1, -2) / 40 + np.eye(40)[None, None]
    # The outer vmap is a caller's, and comes after the guard.
    lowered = jax.jit(jax.vmap(guarded(jax.vmap(ROUTINES[name])))).lower(matrices)
    # Six triangular solves of one vector each are too little work to be shared out.
    calls = re.sub(r"@lapack_.trsm.*x40x1xf64>", "", lowered.as_text())
    operands = re.findall(r"custom_call @lapack_.* : \(tensor<(\w+)x\w+>", calls)
    assert operands
    assert all(shape.count("x") == 1 for shape in operands)
    found = jax.tree.map(lambda rows: rows[1, 2], lowered.compile()(matrices))
    for a, b in zip(*map(jax.tree.leaves, (found, jax.jit(ROUTINES[name])(matrices[1, 2]))), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)


def test_small_matrices_stay_in_batches_and_an_accelerator_keeps_its_batch_whole():
    factorise, matrices = jax.jit(guarded(jnp.linalg.cholesky)), np.arange(1, 1001)[:, None, None] * np.eye(4)
    np.testing.assert_allclose(factorise(matrices), np.sqrt(matrices))
    assert "tensor<390x4x4xf64>" in factorise.lower(matrices).as_text()
    assert "while" not in factorise.trace(matrices).lower(lowering_platforms=("tpu",)).as_text()


@pytest.mark.slow
def test_old_programs_are_freed_when_memory_mappings_run_short(monkeypatch):
    def compiled(power):
        problem = jaxal.Problem(lambda x: jnp.sum(x**power), lower=[-1], upper=1)
        job = prepare(problem, POPULATION_ALONE)
        cpu.program(job.plan, Packing.of(job.inputs), jax.devices()[0])
        return len(jax.devices()[0].client.live_executables())

    compiled(2)
    before = compiled(4)
    monkeypatch.setattr(caches, "_mappings_used", lambda: 0.9)
    assert compiled(6) < before


def test_a_cache_entry_that_was_cut_off_is_replaced(tmp_path):
    source = "from jaxal._cli import jax_config; jax_config.configure(); print(jax.jit(jnp.cos)(0.0))"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "PYTHONWARNINGS": "error"}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "true"
    child(source, env=environment)
    (entry,) = tmp_path.glob("*cos*-cache")
    entry.write_bytes(cut := entry.read_bytes()[:100])
    assert child(source, env=environment) == "1.0\n"
    assert len(entry.read_bytes()) > len(cut)


def values_and_slopes(function, points):
    """What a search sees of a function of one variable at a batch of points."""
    model = prepare(jaxal.Problem(lambda x: function(x[0]), lower=[-9], upper=9)).plan.model

    def fun(x):
        return model.at(x[None], []).fun

    return jax.jit(guarded(jax.vmap(lambda x: (fun(x), jax.grad(fun)(x)))))(jnp.array(points))


def test_a_root_that_is_not_found_spoils_only_its_own_point():
    def root(x):
        return optimistix.root_find(lambda y, x: y**2 - x, optimistix.Newton(1e-12, 1e-12), 1.0, x).value

    values, slopes = values_and_slopes(root, [4.0, -1.0, -2.5, 0.25])
    np.testing.assert_allclose(values, [2, np.nan, np.nan, 0.5])
    np.testing.assert_allclose(slopes[::3], [0.25, 1])


def test_an_iterative_solve_that_does_not_converge_is_a_bad_point():
    def total(x):
        matrix = lineax.MatrixLinearOperator(
            jnp.diag(1 + x * jnp.arange(9)), lineax.positive_semidefinite_tag
        )
        return lineax.linear_solve(matrix, jnp.ones(9), lineax.CG(1e-9, 1e-9, max_steps=4)).value.sum()

    np.testing.assert_allclose(values_and_slopes(total, [0.0, 5.0])[0], [9, np.nan])


@pytest.mark.slow
def test_an_ode_that_reaches_max_steps_in_part_of_the_box_is_solved():
    def miss(x):
        term = diffrax.ODETerm(lambda _t, y, rate: -rate * y)
        path = diffrax.diffeqsolve(term, diffrax.Euler(), 0, x[0], 0.1, 1.0, args=1.0, max_steps=16)
        return (path.ys[-1] - 0.9**10) ** 2

    problem = jaxal.Problem(miss, lower=[0.1], upper=9)
    with pytest.raises(RuntimeError, match="maximum number of solver steps"):
        problem.evaluate([5])
    method = POPULATION_ALONE.replace(local=jaxal.local.Optax(), max_generations=3)
    runs = jaxal.solve(problem, method, seeds=2, max_evals=500).runs
    assert np.all((runs.fun < 1e-12) & (runs.njev > 0))


@pytest.mark.parametrize("seed", [12, 23])
@pytest.mark.slow
def test_a_generated_model_is_solved_from_python_and_under_jit(seed):
    assert verdict(Case.draw(seed), timeout=900, quick=True) == "ok"
