"""A user's model, and the source of the stored results: the can of least surface that holds 330 ml."""

import jax.numpy as jnp

import jaxal


def can(v):
    radius, height = v["radius"], v["height"]
    constraints = {"volume": 330 - jnp.pi * radius**2 * height, "slim": height - 6 * radius}
    return 2 * jnp.pi * radius * (radius + height), constraints, None


problem = jaxal.Problem.from_model(can, lower={"radius": 1, "height": 1}, upper={"radius": 3.5, "height": 20})
