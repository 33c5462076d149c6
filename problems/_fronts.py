"""Problems of several objectives, for `jaxal.pareto`."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal.problems._suite import Outputs, Suite

SUITE = Suite("fronts", source="Ma and Wang (2019), doi:10.1109/TEVC.2019.2896967, with 15 variables")

_SIZE = 15
_UNIT_BOX: dict[str, Any] = {"lower": [0] * _SIZE, "upper": [1] * _SIZE}


@SUITE.front(
    lower=[0, 0],
    upper=[math.pi, math.pi],
    ideal=[0.041664, 0.041664],
    nadir=[1.038450, 1.038450],
    source="Tanaka et al. (1995)",
    note="The front is three pieces of a wavy circle.",
)
def tnk(x: Array) -> Outputs:
    """The two coordinates themselves, outside a wavy circle and inside a plain one."""
    u, v = x
    outside = 1 + 0.1 * jnp.cos(16 * jnp.arctan2(u, v)) - u**2 - v**2
    return x, [outside, (u - 0.5) ** 2 + (v - 0.5) ** 2 - 0.5], None


@SUITE.front(
    lower=[0, 0, 1, 0, 1, 0],
    upper=[10, 10, 5, 6, 5, 10],
    ideal=[-274, 4],
    nadir=[-42, 76],
    source="Osyczka and Kundu (1995)",
    note="The front has five parts, which lie far apart in the variables.",
)
def osy(x: Array) -> Outputs:
    """The distance from one point, which is to be large, against that from the origin."""
    x1, x2, x3, x4, x5, x6 = x
    away = 25 * (x1 - 2) ** 2 + (x2 - 2) ** 2 + (x3 - 1) ** 2 + (x4 - 4) ** 2 + (x5 - 1) ** 2
    ineq = [
        2 - x1 - x2,
        x1 + x2 - 6,
        x2 - x1 - 2,
        x1 - 3 * x2 - 2,
        (x3 - 3) ** 2 + x4 - 4,
        4 - (x5 - 3) ** 2 - x6,
    ]
    return [-away, jnp.sum(x**2)], ineq, None


@SUITE.front(
    lower=[0, 0, 1],
    upper=[0.01, 0.01, 3],
    ideal=[0.004, 8000 * math.sqrt(10) / 3],
    nadir=[0.01625 * math.sqrt(10), 1e5],
    source="Deb (2001), Multi-Objective Optimization Using Evolutionary Algorithms",
    note="The objectives differ in size by a million, and the whole front lies on a kink.",
)
def two_bar_truss(x: Array) -> Outputs:
    """The volume and the stress of two bars, from their sections and the depth of their joint."""
    left, right, depth = x
    lengths = jnp.sqrt(16 + depth**2), jnp.sqrt(1 + depth**2)
    stress = jnp.maximum(20 * lengths[0] / (depth * left), 80 * lengths[1] / (depth * right))
    volume = left * lengths[0] + right * lengths[1]
    return {"volume": volume, "stress": stress}, {"strength": stress - 1e5}, None


def _flat_distance(x: Array, objectives: int) -> Array:
    """Ma and Wang's first distance from the front: 1 at best, and nearly level over most of the box."""
    best = (0.5 + np.arange(objectives - 1, _SIZE) / (2 * _SIZE)).astype(x.dtype)
    return 1 + jnp.sum(1 - jnp.exp(-10 * (x[objectives - 1 :] ** (_SIZE - objectives) - best) ** 2))


@SUITE.front(**_UNIT_BOX, ideal=[0, 0.15], nadir=[1, 1], note="The front is six pieces of a line.")
def mw1(x: Array) -> Outputs:
    """A straight front, cut by a wave."""
    first, second = x[0], _flat_distance(x, 2) - 0.85 * x[0]
    wave = jnp.sin(2 * math.pi * math.sqrt(2) * (second - first))
    return [first, second], first + second - 1 - 0.5 * wave**8, None


@SUITE.front(**_UNIT_BOX, ideal=[0, 0, 0], nadir=[1, 1, 1], note="The front is a triangle.")
def mw4(x: Array) -> Outputs:
    """Three objectives that sum to 1 at best, in a thin feasible layer."""
    fun = _flat_distance(x, 3) * jnp.stack([(1 - x[0]) * (1 - x[1]), (1 - x[0]) * x[1], x[0]])
    wave = jnp.sin(2.5 * math.pi * (fun[2] - fun[0] - fun[1]))
    return fun, jnp.sum(fun) - 1 - 0.4 * wave**8, None


@SUITE.front(
    **_UNIT_BOX,
    ideal=[0, 0],
    nadir=[1.15, 1.15],
    note="The front is three pieces, and the best value of each variable depends on the one before.",
)
def mw7(x: Array) -> Outputs:
    """A quarter of a circle, of which the feasible ring between two wavy ones leaves little."""
    radius = 1 + 2 * jnp.sum((x[1:] + (x[:-1] - 0.5) ** 2 - 1) ** 2)
    first, second = radius * x[0], radius * jnp.sqrt(1 - x[0] ** 2)
    wave = jnp.sin(4 * jnp.arctan2(second, first))
    ring = [radius**2 - (1.2 + 0.4 * wave**16) ** 2, (1.15 - 0.2 * wave**8) ** 2 - radius**2]
    return [first, second], ring, None
