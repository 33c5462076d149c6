"""How many members a rugged landscape needs, in one sweep.

Rastrigin's function is a bowl under ripples, with a local minimum in every unit cell. Here it is rotated, so
that no variable can be searched alone, and a constraint passes through its optimum. A small population
settles in a ripple. A large one averages over them, and sees the bowl. Each run is a single round of CMA-ES,
and the active share of its members is a number, so the whole sweep compiles once.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxal

VARIABLES, SIZE = 20, 1024
MEMBERS = (32, 64, 128, 256, 512, 1024)
CENTRE = np.linspace(-3, 3, VARIABLES)  # the optimum, of value 0
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(VARIABLES, VARIABLES)))[0]
SOLVED = 0.01  # the next best minima are near 1


def model(x):
    z = ROTATION @ (x - CENTRE)
    return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z))) - z[0], z[0], None


PROBLEM = jaxal.Problem.from_model(model, lower=-5, upper=np.full(VARIABLES, 5.0))


def main(picture="large_population.png", seeds=20, members=MEMBERS):
    method = jaxal.methods.cmaes(population_size=SIZE, max_rounds=1)
    grid = {"first_share": [count / SIZE for count in members]}
    swept = jaxal.sweep(PROBLEM, method, grid, seeds=seeds, target=SOLVED)
    print(swept)

    ends = np.array([result.runs.fun for result in swept.results])
    success = np.mean(ends <= SOLVED, axis=1)
    figure, (rate, values) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    rate.plot(members, 100 * success, "o-")
    rate.set(ylabel="runs that find the optimum (%)", ylim=(-4, 104))
    values.plot(members, ends, "o", color="tab:blue", alpha=0.25)
    values.set(ylabel="where each run ends")
    for axes in (rate, values):
        axes.set(xscale="log", xlabel="members")
        axes.set_xticks(members, map(str, members))
        axes.minorticks_off()
    figure.savefig(picture)
    plt.close(figure)
    return swept, success


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
