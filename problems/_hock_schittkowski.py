"""Twenty problems of Hock and Schittkowski, under the book's numbers.

The book writes inequalities as ">= 0"; here they are negated.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxal.problems._cec2006 import g06
from jaxal.problems._suite import Outputs, Suite

SUITE = Suite(
    "hock-schittkowski", source="Hock and Schittkowski (1981), Test Examples for Nonlinear Programming Codes"
)

# These stand in for the bounds that the book leaves infinite. One pair serves every problem, so that no box
# is fitted to an answer, and it is lopsided because some optima lie at or near 0.
LOW, HIGH = -10, 20

_ALL_OURS = "The book has no bounds; the box is ours."
_UPPER_OURS = "The upper bounds are ours."
_X2_FROM_BELOW = "The book bounds only x2, from below; the other bounds are ours."
_SQRT3 = math.sqrt(3)


def _rosenbrock(x1: Array, x2: Array) -> Array:
    return 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2


@SUITE.problem(lower=[LOW, -1.5], upper=[HIGH, HIGH], best_fun=0, best_x=[1, 1], note=_X2_FROM_BELOW)
def hs1(x: Array) -> Outputs:
    """Rosenbrock's valley."""
    return _rosenbrock(*x), None, None


@SUITE.problem(
    lower=[LOW, 1.5],
    upper=[HIGH, HIGH],
    best_fun=0.05042618789360708,
    best_x=[1.2243707487363524, 1.5],
    note=_X2_FROM_BELOW,
)
def hs2(x: Array) -> Outputs:
    """Rosenbrock's valley, cut in two by a bound."""
    return _rosenbrock(*x), None, None


@SUITE.problem(lower=[LOW, 0], upper=[HIGH, HIGH], best_fun=0, best_x=[0, 0], note=_X2_FROM_BELOW)
def hs3(x: Array) -> Outputs:
    """A quadratic that is nearly flat along a bound."""
    x1, x2 = x
    return x2 + 1e-5 * (x2 - x1) ** 2, None, None


@SUITE.problem(lower=[1, 0], upper=[HIGH, HIGH], best_fun=8 / 3, best_x=[1, 0], note=_UPPER_OURS)
def hs4(x: Array) -> Outputs:
    """A cubic that is least in a corner."""
    x1, x2 = x
    return (x1 + 1) ** 3 / 3 + x2, None, None


@SUITE.problem(
    lower=[-1.5, -3],
    upper=[4, 3],
    best_fun=-_SQRT3 / 2 - math.pi / 3,
    best_x=[0.5 - math.pi / 3, -0.5 - math.pi / 3],
)
def hs5(x: Array) -> Outputs:
    """McCormick's function."""
    x1, x2 = x
    return jnp.sin(x1 + x2) + (x1 - x2) ** 2 - 1.5 * x1 + 2.5 * x2 + 1, None, None


@SUITE.problem(
    lower=[LOW] * 2,
    upper=[HIGH] * 2,
    best_fun=-8.49846422315468,
    best_x=[1.234772825053297, 1.5246639294901],
    note=_ALL_OURS,
)
def hs11(x: Array) -> Outputs:
    """The point above a parabola nearest to (5, 0)."""
    x1, x2 = x
    return (x1 - 5) ** 2 + x2**2 - 25, x1**2 - x2, None


@SUITE.problem(lower=[LOW] * 2, upper=[HIGH] * 2, best_fun=-30, best_x=[2, 3], note=_ALL_OURS)
def hs12(x: Array) -> Outputs:
    """A convex quadratic in an ellipse."""
    x1, x2 = x
    return x1**2 / 2 + x2**2 - x1 * x2 - 7 * x1 - 7 * x2, 4 * x1**2 + x2**2 - 25, None


@SUITE.problem(
    lower=[0, 0],
    upper=[HIGH, HIGH],
    best_fun=1,
    best_x=[1, 0],
    note=(
        f"{_UPPER_OURS} The optimum has no KKT multipliers and no finite exact penalty: a violation of eps "
        "lowers the objective by about 2 eps^(1/3), which is 0.02 at 1e-6."
    ),
)
def hs13(x: Array) -> Outputs:
    """An optimum at the tip of a cusp."""
    x1, x2 = x
    return (x1 - 2) ** 2 + x2**2, x2 - (1 - x1) ** 3, None


@SUITE.problem(
    lower=[LOW, LOW],
    upper=[0.5, HIGH],
    best_fun=306.5,
    best_x=[0.5, 2],
    note="The book bounds only x1, from above; the other bounds are ours.",
)
def hs15(x: Array) -> Outputs:
    """Rosenbrock's valley on a feasible set in two pieces."""
    x1, x2 = x
    return _rosenbrock(x1, x2), [1 - x1 * x2, -x1 - x2**2], None


@SUITE.problem(
    lower=[13, 0],
    upper=[100, 100],
    best_fun=-6961.813875580138,
    best_x=[14.095, 0.8429607892154796],
    note="The same problem as g06.",
)
def hs19(x: Array) -> Outputs:
    """A cubic on the thin crescent between two circles."""
    return g06(x)


@SUITE.problem(lower=[2, -50], upper=[50, 50], best_fun=-99.96, best_x=[2, 0])
def hs21(x: Array) -> Outputs:
    """A convex quadratic under one linear inequality."""
    x1, x2 = x
    return 0.01 * x1**2 + x2**2 - 100, 10 - 10 * x1 + x2, None


@SUITE.problem(lower=[LOW] * 2, upper=[HIGH] * 2, best_fun=1, best_x=[1, 1], note=_ALL_OURS)
def hs22(x: Array) -> Outputs:
    """The point between a line and a parabola nearest to (2, 1)."""
    x1, x2 = x
    return (x1 - 2) ** 2 + (x2 - 1) ** 2, [x1 + x2 - 2, x1**2 - x2], None


@SUITE.problem(lower=[0, 0], upper=[HIGH, HIGH], best_fun=-1, best_x=[3, _SQRT3], note=_UPPER_OURS)
def hs24(x: Array) -> Outputs:
    """A polynomial of degree five in a triangle."""
    x1, x2 = x
    objective = ((x1 - 3) ** 2 - 9) * x2**3 / (27 * _SQRT3)
    return objective, [x2 - x1 / _SQRT3, -x1 - _SQRT3 * x2, x1 + _SQRT3 * x2 - 6], None


@SUITE.problem(
    lower=[LOW] * 3,
    upper=[HIGH] * 3,
    best_fun=-16 * math.sqrt(2),
    best_x=[4, 2 * math.sqrt(2), 2],
    note=f"{_ALL_OURS} Negating any two variables gives another optimum.",
)
def hs29(x: Array) -> Outputs:
    """The largest cuboid in an ellipsoid."""
    x1, x2, x3 = x
    return -x1 * x2 * x3, x1**2 + 2 * x2**2 + 4 * x3**2 - 48, None


# fmt: off
_HS57_TIMES = (
    8, 8, 10, 10, 10, 10, 12, 12, 12, 12, 14, 14, 14, 16, 16, 16, 18, 18, 20, 20, 20, 22,
    22, 22, 24, 24, 24, 26, 26, 26, 28, 28, 30, 30, 30, 32, 32, 34, 36, 36, 38, 38, 40, 42,
)
_HS57_OBSERVED = (
    0.49, 0.49, 0.48, 0.47, 0.48, 0.47, 0.46, 0.46, 0.45, 0.43, 0.45, 0.43, 0.43, 0.44, 0.43,
    0.43, 0.46, 0.45, 0.42, 0.42, 0.43, 0.41, 0.41, 0.40, 0.42, 0.40, 0.40, 0.41, 0.40, 0.41,
    0.41, 0.40, 0.40, 0.40, 0.38, 0.41, 0.40, 0.40, 0.41, 0.38, 0.40, 0.40, 0.39, 0.39,
)
# fmt: on


@SUITE.problem(
    lower=[0.4, -4],
    upper=[HIGH, HIGH],
    best_fun=0.028459669722986698,
    best_x=[0.41995265075780125, 1.2848451936248453],
    note=f"{_UPPER_OURS} In float32 the objective overflows where x2 is below about -1.3.",
)
def hs57(x: Array) -> Outputs:
    """A least-squares fit of an exponential decay to 44 observations."""
    x1, x2 = x
    times, observed = jnp.asarray(_HS57_TIMES, x.dtype), jnp.asarray(_HS57_OBSERVED, x.dtype)
    fitted = x1 + (0.49 - x1) * jnp.exp(-x2 * (times - 8))
    return jnp.sum((observed - fitted) ** 2), 0.09 - 0.49 * x2 + x1 * x2, None


@SUITE.problem(
    lower=[0, 0],
    upper=[75, 65],
    best_fun=-7.802789471538363,
    best_x=[13.550142323759127, 51.659973989542834],
    note="These coefficients do not attain the often quoted -7.8042.",
)
def hs59(x: Array) -> Outputs:
    """A fitted response surface with several minima."""
    x1, x2 = x
    objective = (
        -75.196 + 3.8112 * x1 - 0.12694 * x1**2 + 0.0020567 * x1**3 - 1.0345e-5 * x1**4
        + (6.8306 - 0.030234 * x1 + 1.28134e-3 * x1**2 - 3.5256e-5 * x1**3 + 2.266e-7 * x1**4) * x2
        + (-0.25645 - 3.405e-4 * x1 + 5.2375e-6 * x1**2 + 6.3e-8 * x1**3) * x2**2
        + (0.0034604 + 1.6638e-6 * x1 - 7e-10 * x1**3) * x2**3
        - 1.3514e-5 * x2**4 + 28.106 / (x2 + 1) + 2.8673 * jnp.exp(0.0005 * x1 * x2)
    )  # fmt: skip
    return objective, [700 - x1 * x2, x1**2 / 125 - x2, 5 * (x1 - 55) - (x2 - 50) ** 2], None


@SUITE.problem(
    lower=[0] * 3,
    upper=[1] * 3,
    best_fun=-26272.514487318258,
    best_x=[0.6178126908126925, 0.32820222311966907, 0.053985086067638466],
)
def hs62(x: Array) -> Outputs:
    """The division of mass among the three stages of a rocket."""
    x1, x2, x3 = x
    objective = -32.174 * (
        255 * jnp.log((x1 + x2 + x3 + 0.03) / (0.09 * x1 + x2 + x3 + 0.03))
        + 280 * jnp.log((x2 + x3 + 0.03) / (0.07 * x2 + x3 + 0.03))
        + 290 * jnp.log((x3 + 0.03) / (0.13 * x3 + 0.03))
    )
    return objective, None, x1 + x2 + x3 - 1


@SUITE.problem(
    lower=[1e-5] * 3,
    upper=[1000] * 3,
    best_fun=6299.8424279215205,
    best_x=[108.73470491089893, 85.1262127908938, 204.32459661260555],
    note=f"{_UPPER_OURS} They are wider than the suite's others, since feasibility needs x3 above 120.",
)
def hs64(x: Array) -> Outputs:
    """Three costs, each with a rising and a falling part, under a shared limit."""
    x1, x2, x3 = x
    objective = 5 * x1 + 50_000 / x1 + 20 * x2 + 72_000 / x2 + 10 * x3 + 144_000 / x3
    return objective, 4 / x1 + 32 / x2 + 120 / x3 - 1, None


@SUITE.problem(
    lower=[-4.5, -4.5, -5],
    upper=[4.5, 4.5, 5],
    best_fun=0.953528856804783,
    best_x=[3.6504617252130362, 3.6504617252130362, 4.620417555320008],
)
def hs65(x: Array) -> Outputs:
    """A convex quadratic in a ball."""
    x1, x2, x3 = x
    return (x1 - x2) ** 2 + (x1 + x2 - 10) ** 2 / 9 + (x3 - 5) ** 2, x1**2 + x2**2 + x3**2 - 48, None


@SUITE.problem(
    lower=[0] * 3,
    upper=[100, 100, 10],
    best_fun=0.518163274181541,
    best_x=[0.1841264879228477, 1.2021678731970429, 3.3273223225990955],
    note="In float32 a constraint overflows where x1 or x2 is above 88.7.",
)
def hs66(x: Array) -> Outputs:
    """A linear objective under a chain of two exponentials."""
    x1, x2, x3 = x
    return 0.2 * x3 - 0.8 * x1, [jnp.exp(x1) - x2, jnp.exp(x2) - x3], None
