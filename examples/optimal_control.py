"""Optimal control of a diffrax ODE, with a path constraint and end constraints.

Bryson and Denham's problem: a mass leaves x = 0 at speed 1, must be back a second later at speed -1, and may
not pass a wall. Which force does that with the least ∫ u²/2 dt? For a wall nearer than 1/6 the answer is
known to cost 4 / (9 wall).
"""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxal

WALL = 1 / 9
KNOTS = np.linspace(0, 1, 10)  # the force is linear between these times
TIMES = np.linspace(0, 1, 37)


def simulate(force):
    """Position, speed and effort so far, at each of TIMES."""

    def field(t, state, _):
        u = jnp.interp(t, KNOTS, force)
        return jnp.stack([state[1], u, u**2 / 2])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Bosh3(),
        t0=0,
        t1=1,
        dt0=None,
        y0=jnp.array([0.0, 1.0, 0.0]),
        stepsize_controller=diffrax.StepTo(jnp.asarray(TIMES)),
        saveat=diffrax.SaveAt(t0=True, steps=True),
        max_steps=len(TIMES) - 1,
    ).ys.T


def model(force):
    position, speed, effort = simulate(force)
    return effort[-1], {"wall": position - WALL}, {"position": position[-1], "speed": speed[-1] + 1}


PROBLEM = jaxal.Problem.from_model(model, lower=np.full(len(KNOTS), -10), upper=np.full(len(KNOTS), 10))


def main(picture="optimal_control.png", seeds=4):
    result = jaxal.solve(PROBLEM, seeds=seeds)
    print(f"effort {result.fun:.5f}; in theory {4 / (9 * WALL):.5f}")

    # In theory the force fades to nothing over the time 3 wall, rests, and returns.
    fading = np.maximum(1 - np.minimum(TIMES, 1 - TIMES) / (3 * WALL), 0)
    figure, (upper, lower) = plt.subplots(2, sharex=True, layout="constrained")
    upper.axhline(WALL, color="tab:red", linestyle=":", label="wall")
    upper.plot(TIMES, WALL * (1 - fading**3), color="0.6", label="theory")
    upper.plot(TIMES, simulate(result.x)[0], ".", label="jaxal")
    upper.set(ylabel="position", title="Turning before a wall with the least effort")
    upper.legend()
    lower.plot(TIMES, -2 / (3 * WALL) * fading, color="0.6")
    lower.plot(KNOTS, result.x, "o")
    lower.set(xlabel="time (s)", ylabel="force")
    figure.savefig(picture)
    plt.close(figure)
    return result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
