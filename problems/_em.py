"""The four problems beyond the g suite in Rocha and Fernandes's study of the electromagnetism-like method.

The paper gives only names and optimal values, so each is identified by its optimum.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxal.problems._suite import Outputs, Suite

SUITE = Suite("em", source="Rocha and Fernandes, on the electromagnetism-like method")

_SQRT7 = math.sqrt(7)


@SUITE.problem(
    lower=[78, 33, 27, 27, 27],
    upper=[102, 45, 45, 45, 45],
    best_fun=-31026.427716910723,
    best_x=[78, 33, 27.061093502958403, 45, 45],
    source="A variant of Himmelblau's problem (g04)",
    note=(
        "x2 is not unique at the optimum. The paper's listed -31026.44 is slightly infeasible, and the "
        "-31025.56 that it compares with belongs to a variant with x2 x5 for x2 x3 in the first constraint."
    ),
)
def p2(x: Array) -> Outputs:
    """g04 with two terms of its first range changed."""
    x1, x2, x3, x4, x5 = x
    objective = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    u = 85.334407 + 0.0056858 * x2 * x3 + 0.00026 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return objective, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w], None


@SUITE.problem(
    lower=[0] * 6,
    upper=[1, 8, 2, 1, 1, 2],
    best_fun=-11,
    best_x=[0, 6, 0, 1, 1, 0],
    source="Floudas and Pardalos; GLOBALLib ex2_1_4",
    note="The upper bounds of x2 and x3 are ours; the first constraint implies them.",
)
def p3(x: Array) -> Outputs:
    """A concave quadratic under five linear inequalities."""
    x1, x2, x3, x4, x5, x6 = x
    ineq = [
        x1 + 2 * x2 + 8 * x3 + x4 + 3 * x5 + 5 * x6 - 16,
        -8 * x1 - 4 * x2 - 2 * x3 + 2 * x4 + 4 * x5 - x6 + 1,
        2 * x1 + 0.5 * x2 + 0.2 * x3 - 3 * x4 - x5 - 4 * x6 - 24,
        0.2 * x1 + 2 * x2 + 0.1 * x3 - 4 * x4 + 2 * x5 + 2 * x6 - 12,
        -0.1 * x1 - 0.5 * x2 + 2 * x3 + 5 * x4 - 5 * x5 + 3 * x6 - 3,
    ]
    return 6.5 * x1 - 0.5 * x1**2 - x2 - 2 * x3 - 3 * x4 - 2 * x5 - x6, ineq, None


@SUITE.problem(
    lower=[0] * 6,
    upper=[1] * 5 + [20],
    best_fun=-213,
    best_x=[0, 1, 0, 1, 1, 20],
    source="Floudas and Pardalos; GLOBALLib ex2_1_2",
    note="The upper bound of x6 is ours; the second constraint implies it.",
)
def p4(x: Array) -> Outputs:
    """A concave quadratic under two linear inequalities."""
    x1, x2, x3, x4, x5, x6 = x
    linear = -10.5 * x1 - 7.5 * x2 - 3.5 * x3 - 2.5 * x4 - 1.5 * x5 - 10 * x6
    ineq = [6 * x1 + 3 * x2 + 3 * x3 + 2 * x4 + x5 - 6.5, 10 * x1 + 10 * x3 + x6 - 20]
    return linear - 0.5 * jnp.sum(x[:5] ** 2), ineq, None


@SUITE.problem(
    lower=[-5, -5],
    upper=[5, 5],
    best_fun=9 - 2.875 * _SQRT7,
    best_x=[(_SQRT7 - 1) / 2, (_SQRT7 + 1) / 4],
    source="Hock and Schittkowski (1981), problem 14",
    note="The original has no bounds; the box is ours.",
)
def tp10(x: Array) -> Outputs:
    """The point of an ellipse's chord nearest to (2, 1)."""
    x1, x2 = x
    return (x1 - 2) ** 2 + (x2 - 1) ** 2, x1**2 / 4 + x2**2 - 1, x1 - 2 * x2 + 1
