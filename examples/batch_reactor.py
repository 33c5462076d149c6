"""The front of a simulation: the yield of a batch reactor against the time that a batch takes.

In Ray's reactor A turns into the product B, and B decays into waste. Heat speeds up both, and the decay more.
Which temperatures give the most product in a given time, with no more than 15% of waste, and what is a
further hour worth?
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxal

KNOTS = np.linspace(0, 1, 6) ** 2  # shares of the batch, between which the temperature is linear
STEPS = 50
MOST_WASTE = 0.15


def simulate(hours, kelvin):
    """The shares of A and B at the end of a batch, by the midpoint rule."""

    def rates(state, heat):
        made = 4000 * jnp.exp(-2500 / heat) * state[0] ** 2
        return hours * jnp.stack([-made, made - 620_000 * jnp.exp(-5000 / heat) * state[1]])

    def step(state, heat):
        return state + rates(state + rates(state, heat) / (2 * STEPS), heat) / STEPS, None

    heats = jnp.interp((np.arange(STEPS) + 0.5) / STEPS, KNOTS, kelvin)
    return jax.lax.scan(step, jnp.array([1.0, 0.0]), heats)[0]


def model(x):
    left, product = simulate(x["hours"], x["kelvin"])
    return {"hours": x["hours"], "yield": product}, {"waste": 1 - left - product - MOST_WASTE}, None


PROBLEM = jaxal.Problem.from_model(
    model,
    lower={"hours": 0.05, "kelvin": np.full(len(KNOTS), 298)},
    upper={"hours": 2, "kelvin": 398},
    maximize={"yield": True},
    name="batch reactor",
)


def main(picture="batch_reactor.png", points=40):
    front = jaxal.pareto(PROBLEM, points)
    print(front)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    jaxal.plot.front(front, ax=left).set_title("The front, and the trade-off at three points")
    hours, worth = front.fun["hours"], front.tradeoff("yield", per="hours")
    for number, point in enumerate(np.array([1, 3, 5]) * len(front) // 6, start=1):
        colour, span = f"C{number}", np.array([-0.05, 0.05]) * number**2 / 1.5
        label = f"{hours[point]:.2f} h: {worth[point]:.3f} more yield an hour"
        left.plot(hours[point] + span, front.fun["yield"][point] + worth[point] * span, colour, label=label)
        right.plot(hours[point] * KNOTS, front.x["kelvin"][point], ".-", color=colour)
    left.legend()
    right.set(xlabel="time (h)", ylabel="temperature (K)", title="How those three batches are heated")
    figure.savefig(picture)
    plt.close(figure)
    return front


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
