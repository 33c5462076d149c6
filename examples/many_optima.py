"""Townsend's function, whose local optima lie inside a heart and on its edge.

The default and the methods of the five papers each make 30 runs, in one call a method.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxal

METHODS = ("auto", "hgpsal", "em", "fish", "lude", "ied")
LEAST = -2.0239884  # the known minimum


def model(point):
    x, y = point["x"], point["y"]
    t = jnp.arctan2(x, y)
    across = 2 * jnp.cos(t) - jnp.cos(2 * t) / 2 - jnp.cos(3 * t) / 4 - jnp.cos(4 * t) / 8
    heart = x**2 + y**2 - across**2 - 4 * jnp.sin(t) ** 2
    return -(jnp.cos((x - 0.1) * y) ** 2) - x * jnp.sin(3 * x + y), {"heart": heart}, None


PROBLEM = jaxal.Problem.from_model(model, lower={"x": -2.25, "y": -2.5}, upper={"x": 2.25, "y": 1.75})


def main(picture="many_optima.png", methods=METHODS):
    results = {name: jaxal.solve(PROBLEM, name, seeds=30, max_evals=20_000, history=True) for name in methods}
    print(results["auto"])

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    jaxal.plot.landscape(PROBLEM, results["auto"], ax=left)
    jaxal.plot.convergence(results, optimum=LEAST, ax=right)
    right.set(ylim=(1e-6, 3), ylabel="gap to the minimum, in 30 runs")
    figure.savefig(picture)
    plt.close(figure)
    return results


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
