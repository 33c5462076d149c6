"""Black boxes. All problems here have one shape, and so share one compilation."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxal
from jaxal import Status

METHOD = jaxal.methods.hgpsal(population_size=12, max_rounds=3)
LOWER, UPPER = np.array([-1.0, 0.1]), np.array([2.0, 3.0])


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2, {"sum": x[0] + x[1] - 2}, None


def solve(model, **options):
    problem = jaxal.Problem.from_model(model, lower=LOWER, upper=UPPER, traceable=False)
    return jaxal.solve(problem, METHOD, **{"seeds": 3, "max_evals": 200, **options})


def recording(points, act=lambda: None):
    def model(x):
        act()
        points.append(x.copy())
        return bowl(x)

    return model


def assert_same(one, other):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.fixture(scope="module")
def plain():
    return solve(bowl)


@pytest.mark.parametrize("options", [{}, {"x0": [5.0, 1.0]}, {"target": 0.6}, {"max_evals": 17}])
def test_one_call_for_each_counted_evaluation_inside_the_box(options):
    points, threads = [], set()
    result = solve(recording(points, lambda: threads.add(threading.get_ident())), **options)
    assert len(points) == result.runs.nfev.sum()
    assert np.all((np.array(points) >= LOWER) & (np.array(points) <= UPPER))
    assert threads == {threading.get_ident()}
    assert result.fun == bowl(np.asarray(result.x))[0]


def test_default_method_solves_it_by_differences():
    points = []
    problem = jaxal.Problem.from_model(recording(points), lower=LOWER, upper=UPPER, traceable=False)
    result = jaxal.solve(problem, seeds=1, target=0.5 + 1e-6)
    assert result.status == Status.TARGET_REACHED
    np.testing.assert_allclose(result.x, [0.5, 1.5], atol=2e-3)
    assert len(points) == result.nfev


def test_without_the_cpu_backend_the_error_names_the_cure(monkeypatch):
    def unknown(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", unknown)
    with pytest.raises(ValueError, match=r"JAX_PLATFORMS=\w+,cpu"):
        jaxal.solve(jaxal.Problem(np.sum, lower=[0], upper=1, traceable=False))


def test_a_run_does_not_depend_on_the_other_seeds(plain):
    np.testing.assert_array_equal(solve(bowl, seeds=[2]).runs.x[0], plain.runs.x[2])


def test_functions_may_write_into_x_and_get_args_as_given(plain):
    data = {"shift": 0.1, "log": [], 3: object()}

    def objective(x, given):
        assert given is data
        assert type(x) is np.ndarray
        value, x[:] = bowl(x)[0], 1e9
        return value

    def ineq(x, given):
        return bowl(x)[1]

    problem = jaxal.Problem(objective, ineq=ineq, lower=LOWER, upper=UPPER, traceable=False)
    assert_same(jaxal.solve(problem, METHOD, seeds=3, max_evals=200, args=data), plain)


def test_float64_may_be_on_for_the_calling_thread_alone(plain):
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = solve(bowl)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_same(result, plain)


def test_it_may_use_jax_inside(plain):
    assert_same(solve(lambda x: bowl(np.asarray(jnp.negative(-x)))), plain)


class SimulatorError(Exception):
    def __init__(self, code, *, stage):
        super().__init__(f"code {code} in {stage}")
        self.code = code


@pytest.mark.parametrize("workers", [None, 2])
def test_its_exception_arrives_as_itself_with_the_point(workers, capfd):
    def model(x):
        if x[0] > 1:
            raise SimulatorError(7, stage="mesh")
        return bowl(x)

    with pytest.raises(SimulatorError, match="code 7 in mesh") as caught:
        solve(model, workers=workers)
    assert caught.value.code == 7
    assert caught.value.x[0] > 1
    assert str(caught.value.x.tolist()) in caught.value.__notes__[-1]
    assert capfd.readouterr().err == ""


def test_constraints_may_change_between_solves_but_not_within_one():
    name = ["sum"]

    def model(x):
        return x[0], {name[0]: x[1] - 2}, None

    with pytest.raises(ValueError, match="same ones at every point"):
        solve(model, callback=lambda _: name.insert(0, "other"))
    name[0] = "sum"
    assert solve(model).feasible


@pytest.mark.slow
def test_worker_processes_take_closures_and_give_the_same_result(plain, tmp_path):
    log = tmp_path / "calls"

    def model(x):
        with log.open("a") as file:
            file.write(f"{os.getpid()}\n")
        return bowl(x)

    assert_same(solve(model, workers=2), plain)
    callers = log.read_text().split()
    assert len(callers) == plain.runs.nfev.sum()
    assert str(os.getpid()) not in callers


def test_workers_overlap_also_when_the_function_cannot_be_pickled(plain):
    lock, calls, meeting = threading.Lock(), [], threading.Barrier(2, timeout=60)

    def model(x):
        with lock:
            calls.append(x)
            number = len(calls)
        if number in (2, 3):
            meeting.wait()
        return bowl(x)

    assert_same(solve(model, workers=2), plain)


def test_workers_may_be_a_map(plain):
    with ThreadPoolExecutor(3) as pool:
        assert_same(solve(bowl, workers=pool.map), plain)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_within_a_generation_and_a_checkpoint_goes_on(plain, tmp_path):
    points = []
    model = recording(points, lambda: signal.raise_signal(signal.SIGINT) if len(points) == 250 else None)
    result = solve(model, checkpoint=tmp_path / "run")
    assert result.runs.nfev.tolist() == [200, 50, 0]
    assert result.runs.status.tolist() == [Status.MAX_EVALS, Status.INTERRUPTED, Status.INTERRUPTED]
    assert result.runs.fun[1] == min(bowl(x)[0] for x in points[200:] if x.sum() - 2 <= 1e-6)
    points = []
    assert_same(solve(recording(points), checkpoint=tmp_path / "run"), plain)
    assert len(points) <= 401


def test_time_limit_holds_between_two_calls():
    points = []
    result = solve(recording(points, lambda: time.sleep(0.02)), time_limit=0.01)
    assert 1 <= len(points) == result.runs.nfev.sum() <= 2
    assert result.status == Status.TIME_LIMIT
    assert result.fun == bowl(np.asarray(result.x))[0]


def test_a_checkpoint_knows_it_by_its_values(tmp_path):
    points, path = [], tmp_path / "run"
    first = solve(recording(points), checkpoint=path)
    assert len(points) == first.runs.nfev.sum()
    with pytest.raises(ValueError, match="what its functions compute"):
        solve(lambda x: bowl(x + 0.001), checkpoint=path)
    noise = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="noisy"):
        assert_same(solve(lambda x: bowl(x + noise.random()), checkpoint=path), first)


def test_under_vmap_a_finished_run_makes_no_call():
    points = []

    def objective(x, centre):
        points.append(x)
        return np.sum((x - centre) ** 2)

    problem = jaxal.Problem(objective, lower=LOWER, upper=UPPER, traceable=False)
    method = jaxal.methods.hgpsal(population_size=12, local=None)
    batched = jax.vmap(
        lambda centre: jaxal.solve(problem, method, seeds=2, args=centre, max_evals=150, target=0.01)
    )
    result = jax.block_until_ready(jax.jit(batched)(np.array([0.7, 5.0])))
    assert len(set(result.runs.nfev.ravel().tolist())) > 1
    assert len(points) == result.runs.nfev.sum()
    assert result.fun[0] == np.sum((np.asarray(result.x[0]) - 0.7) ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be"),
        ({"workers": 1.5}, "workers must be"),
        ({"devices": 1}, "use workers"),
    ],
)
def test_bad_options_are_refused_before_any_call(options, message):
    with pytest.raises(ValueError, match=message):
        solve(lambda x: pytest.fail("called"), **options)


def test_a_caught_exception_is_a_bad_point_even_at_first():
    def raising(x):
        if x[0] > 0.6:
            raise SimulatorError(7, stage="mesh")
        return bowl(x)

    def returning(x):
        return (np.nan, *bowl(x)[1:]) if x[0] > 0.6 else bowl(x)

    caught, given = solve(raising, catch=SimulatorError, x0=[1, 1], workers=2), solve(returning, x0=[1, 1])
    assert_same((caught.runs, caught.failures.count), (given.runs, given.failures.count))
    assert (caught.failures.message, given.failures.message) == ("SimulatorError: code 7 in mesh", "")


def test_one_that_raises_everywhere_ends_with_what_it_said():
    def raising(x):
        raise OSError(f"no licence at {x[0]}")

    result = solve(raising, catch=OSError, seeds=1)
    assert (result.status, result.failures.count) == (Status.NOT_FINITE, result.nfev)
    assert f"It said: OSError: no licence at {result.failures.x[0]}" in str(result)


def test_points_that_a_stop_has_skipped_are_no_failures():
    points = []

    def model(x):
        if len(points) == 5:
            raise KeyboardInterrupt
        points.append(x)
        return (np.nan, *bowl(x)[1:]) if len(points) == 3 else bowl(x)

    result = solve(model)
    assert (result.runs.nfev.sum(), result.failures.count) == (5, 1)
    np.testing.assert_array_equal(result.failures.x, points[2])
