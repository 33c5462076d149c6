"""The method "local" on control problems: beside Ipopt on a large sparse one, and SLSQP on many small ones.

Both are of a crane, whose state is its trolley's position and speed and its rope's angle and rate.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxal

GRAVITY, ROPE = 9.81, 2.0
GOAL = np.array([3.0, 0, 0, 0])
MOST_ACCELERATION, MOST_SWING = 4.0, 0.3
SECONDS = 3.0  # for the whole move
HORIZON, DT = 20, 0.1  # of predictive control


def _rates(state: Any, acceleration: Any, xp: Any) -> list[Any]:
    _, speed, angle, rate = state
    return [speed, acceleration, rate, -(GRAVITY * xp.sin(angle) + acceleration * xp.cos(angle)) / ROPE]


def _collocation(x: Any, knots: int, xp: Any) -> tuple[Any, list[Any]]:
    """The effort of a move from rest to rest, and its defects by the trapezoidal rule."""
    *states, push = (x[k * knots : (k + 1) * knots] for k in range(5))
    dt, defects = SECONDS / (knots - 1), []
    for state, rate, goal in zip(states, _rates(states, push, xp), GOAL, strict=True):
        defects += [state[1:] - state[:-1] - dt * (rate[1:] + rate[:-1]) / 2, state[:1], state[-1:] - goal]
    return dt * xp.dot(push, push), defects


def _least_time(call: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The least time of a call after the first, and its answer."""
    answer, times = call(), []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return min(times), answer


def sparse_control(knots: int) -> dict[str, float]:
    """Warm times and objectives of jaxal and Ipopt on one collocation, from the same first guess."""
    import casadi

    def model(x: jax.Array) -> tuple[jax.Array, None, list[jax.Array]]:
        effort, defects = _collocation(x, knots, jnp)
        return effort, None, defects

    upper = np.repeat([np.inf, np.inf, MOST_SWING, np.inf, MOST_ACCELERATION], knots)
    x0 = np.r_[np.linspace(0, GOAL[0], knots), np.zeros(4 * knots)]
    problem = jaxal.Problem.from_model(model, lower=-upper, upper=upper, x0=x0)
    began = time.perf_counter()
    jaxal.solve(problem, "local")
    first = time.perf_counter() - began
    ours, result = _least_time(lambda: jaxal.solve(problem, "local"))

    x = casadi.SX.sym("x", x0.size)
    effort, defects = _collocation(x, knots, casadi)
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    ipopt = casadi.nlpsol("crane", "ipopt", {"x": x, "f": effort, "g": casadi.vertcat(*defects)}, quiet)
    theirs, answer = _least_time(lambda: float(ipopt(x0=x0, lbx=-upper, ubx=upper, lbg=0, ubg=0)["f"]))
    fun = float(result.fun) if result.status == jaxal.Status.CONVERGED else np.nan
    return {"first": first, "ours": ours, "theirs": theirs, "fun": fun, "their_fun": answer}


def _prediction(plan: jax.Array, state: jax.Array) -> tuple[jax.Array, jax.Array, None]:
    def step(state: jax.Array, push: jax.Array) -> tuple[jax.Array, jax.Array]:
        state += DT * jnp.stack(_rates(state, push, jnp))
        return state, state

    path = jax.lax.scan(step, state, plan)[1]
    return jnp.sum((path - GOAL[None]) ** 2) + 0.1 * plan @ plan, path[1:, 2] ** 2 - MOST_SWING**2, None


def batched_control(count: int) -> dict[str, float]:
    """Warm times for so many states of the control loop: a sweep, one `vmap`, and SciPy's SLSQP in a loop."""
    from scipy.optimize import minimize

    states = np.random.default_rng(0).uniform(-1, 1, (count, 4)) * [2, 1, 0.15, 0.15]
    problem = jaxal.Problem.from_model(
        _prediction, x0=np.zeros(HORIZON), lower=-MOST_ACCELERATION, upper=MOST_ACCELERATION
    )
    batch = jax.jit(jax.vmap(lambda state: jaxal.solve(problem, "local", args=state).fun))
    mapped, mapped_funs = _least_time(lambda: batch(states))
    swept, results = _least_time(lambda: jaxal.sweep(problem, "local", {"args": states}).results)
    funs = np.array([mapped_funs, [result.fun for result in results]])

    cost = jax.jit(jax.value_and_grad(lambda plan, state: _prediction(plan, state)[0]))
    room = jax.jit(lambda plan, state: -_prediction(plan, state)[1])
    slopes, bounds = jax.jit(jax.jacfwd(room)), np.column_stack([problem.lower, problem.upper])

    def slsqp(state: np.ndarray) -> float:
        limits = {
            "type": "ineq",
            "fun": lambda x: np.asarray(room(x, state)),
            "jac": lambda x: np.asarray(slopes(x, state)),
        }
        return minimize(
            lambda x: tuple(map(np.asarray, cost(x, state))),
            problem.x0,
            jac=True,
            bounds=bounds,
            constraints=limits,
            tol=1e-7,
        ).fun

    theirs, their_funs = _least_time(lambda: np.array([slsqp(state) for state in states]), repeats=2)
    difference = float(np.max(np.abs(funs / their_funs - 1)))
    return {"sweep": swept, "vmap": mapped, "theirs": theirs, "difference": difference}
