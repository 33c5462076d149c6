"""g01 to g24, with the variables and constraints in the order of the CEC 2006 report.

Tables become arrays inside the models, at the precision of `x`, so that float32 stays float32.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal.problems._suite import Outputs, Suite

SUITE = Suite("cec2006", source="Liang et al. (2006), the CEC 2006 benchmark report", eq_tol=1e-4)


@SUITE.problem(lower=[0] * 13, upper=[1] * 9 + [100] * 3 + [1], best_fun=-15, best_x=[1] * 9 + [3] * 3 + [1])
def g01(x: Array) -> Outputs:
    """A concave quadratic under nine linear inequalities."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    objective = 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:])
    ineq = [
        2 * x1 + 2 * x2 + x10 + x11 - 10,
        2 * x1 + 2 * x3 + x10 + x12 - 10,
        2 * x2 + 2 * x3 + x11 + x12 - 10,
        -8 * x1 + x10,
        -8 * x2 + x11,
        -8 * x3 + x12,
        -2 * x4 - x5 + x10,
        -2 * x6 - x7 + x11,
        -2 * x8 - x9 + x12,
    ]
    return objective, ineq, None


@SUITE.problem(
    lower=[0] * 20,
    upper=[10] * 20,
    best_fun=-0.8036191041255873,
    best_x=[
        3.16246061572185, 3.12833142812967, 3.09479212988791, 3.06145059523469, 3.02792915885555,
        2.9938260670173, 2.95866871765285, 2.9218422731245, 0.49482511456933, 0.4883571100549,
        0.48231642711865, 0.47664475092742, 0.47129550835493, 0.46623099264167, 0.46142004984199,
        0.45683664767217, 0.45245876903267, 0.44826762241853, 0.4442470095876, 0.44038285956317,
    ],
    note="The objective is not finite at the origin.",
)  # fmt: skip
def g02(x: Array) -> Outputs:
    """Keane's bump: a great many local minima."""
    cos2 = jnp.cos(x) ** 2
    index = jnp.asarray(np.arange(1, 21), x.dtype)
    objective = -jnp.abs(jnp.sum(cos2**2) - 2 * jnp.prod(cos2)) / jnp.sqrt(jnp.sum(index * x**2))
    return objective, [0.75 - jnp.prod(x), jnp.sum(x) - 7.5 * x.size], None


@SUITE.problem(
    lower=[0] * 10,
    upper=[1] * 10,
    best_fun=-1.0005001000100013,
    best_x=[math.sqrt(1.0001 / 10)] * 10,
    note="With the equality met exactly the optimum is -1.",
)
def g03(x: Array) -> Outputs:
    """The largest product on the unit sphere."""
    return -(x.size ** (x.size / 2)) * jnp.prod(x), None, jnp.sum(x**2) - 1


@SUITE.problem(
    lower=[78, 33, 27, 27, 27],
    upper=[102, 45, 45, 45, 45],
    best_fun=-30665.538671783317,
    best_x=[78, 33, 29.9952560256816, 45, 36.77581290578821],
)
def g04(x: Array) -> Outputs:
    """Himmelblau's problem: three quadratics, each held within a range."""
    x1, x2, x3, x4, x5 = x
    objective = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return objective, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w], None


@SUITE.problem(
    lower=[0, 0, -0.55, -0.55],
    upper=[1200, 1200, 0.55, 0.55],
    best_fun=5126.4967140071,
    best_x=[679.9451482970287, 1026.066976000047, 0.11887636909441043, -0.39623348521517826],
)
def g05(x: Array) -> Outputs:
    """A cubic cost under three trigonometric equalities."""
    x1, x2, x3, x4 = x
    objective = 3 * x1 + 1e-6 * x1**3 + 2 * x2 + (2e-6 / 3) * x2**3
    ineq = [x3 - x4 - 0.55, x4 - x3 - 0.55]
    eq = [
        1000 * jnp.sin(-x3 - 0.25) + 1000 * jnp.sin(-x4 - 0.25) + 894.8 - x1,
        1000 * jnp.sin(x3 - 0.25) + 1000 * jnp.sin(x3 - x4 - 0.25) + 894.8 - x2,
        1000 * jnp.sin(x4 - 0.25) + 1000 * jnp.sin(x4 - x3 - 0.25) + 1294.8,
    ]
    return objective, ineq, eq


@SUITE.problem(
    lower=[13, 0], upper=[100, 100], best_fun=-6961.813875580138, best_x=[14.095, 0.8429607892154796]
)
def g06(x: Array) -> Outputs:
    """A cubic on the thin crescent between two circles."""
    x1, x2 = x
    outside_one = 100 - (x1 - 5) ** 2 - (x2 - 5) ** 2
    inside_other = (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81
    return (x1 - 10) ** 3 + (x2 - 20) ** 3, [outside_one, inside_other], None


@SUITE.problem(
    lower=[-10] * 10,
    upper=[10] * 10,
    best_fun=24.30620906817991,
    best_x=[
        2.17199634142692, 2.3636830416034, 8.77392573913157, 5.09598443745173, 0.990654756560493,
        1.43057392853463, 1.32164415364306, 9.82872576524495, 8.2800915887356, 8.3759266477347,
    ],
)  # fmt: skip
def g07(x: Array) -> Outputs:
    """A convex quadratic under eight inequalities, six of them active."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    objective = (
        x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2 + (x5 - 3) ** 2
        + 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2 + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45
    )  # fmt: skip
    ineq = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return objective, ineq, None


@SUITE.problem(
    lower=[0, 0],
    upper=[10, 10],
    best_fun=-0.09582504141803586,
    best_x=[1.227971352607526, 4.245373366122749],
    note="The objective is not finite where x1 = 0.",
)
def g08(x: Array) -> Outputs:
    """Ripples whose deepest troughs are infeasible."""
    x1, x2 = x
    objective = -(jnp.sin(2 * math.pi * x1) ** 3) * jnp.sin(2 * math.pi * x2) / (x1**3 * (x1 + x2))
    return objective, [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2], None


@SUITE.problem(
    lower=[-10] * 7,
    upper=[10] * 7,
    best_fun=680.630057374402,
    best_x=[
        2.3304993514740517, 1.951372368471146, -0.4775413995106158, 4.365726249236259, -0.624486959100389,
        1.0381309941096217, 1.594226678067152,
    ],
)  # fmt: skip
def g09(x: Array) -> Outputs:
    """A polynomial of degree six under four polynomial inequalities."""
    x1, x2, x3, x4, x5, x6, x7 = x
    objective = (
        (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
        + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    )  # fmt: skip
    ineq = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return objective, ineq, None


@SUITE.problem(
    lower=[100, 1000, 1000] + [10] * 5,
    upper=[10_000] * 3 + [1000] * 5,
    best_fun=7049.248020528668,
    best_x=[
        579.3066850179796, 1359.970678079356, 5109.970657431333, 182.01769963061534, 295.6011737027468,
        217.98230036938463, 286.4165259278685, 395.60117370274673,
    ],
)  # fmt: skip
def g10(x: Array) -> Outputs:
    """A heat exchanger design, whose constraints differ in scale by a factor of a million."""
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    ineq = [
        0.0025 * (x4 + x6) - 1,
        0.0025 * (x5 + x7 - x4) - 1,
        0.01 * (x8 - x5) - 1,
        -x1 * x6 + 833.33252 * x4 + 100 * x1 - 83333.333,
        -x2 * x7 + 1250 * x5 + x2 * x4 - 1250 * x4,
        -x3 * x8 + 1_250_000 + x3 * x5 - 2500 * x5,
    ]
    return x1 + x2 + x3, ineq, None


@SUITE.problem(
    lower=[-1, -1],
    upper=[1, 1],
    best_fun=0.7499,
    best_x=[-math.sqrt(0.4999), 0.5],
    note="The constraint is an equality (pymoo has an inequality). Met exactly, it gives 0.75.",
)
def g11(x: Array) -> Outputs:
    """The point of a parabola nearest to (0, 1)."""
    x1, x2 = x
    return x1**2 + (x2 - 1) ** 2, None, x2 - x1**2


@SUITE.problem(lower=[0] * 3, upper=[10] * 3, best_fun=-1, best_x=[5, 5, 5])
def g12(x: Array) -> Outputs:
    """A feasible set of 729 disjoint balls, centred on the whole points of [1, 9]^3."""
    # The report takes the least of 729 distances; rounding finds the same centre at once.
    centre = jnp.clip(jnp.round(x), 1, 9)
    return -(100 - jnp.sum((x - 5) ** 2)) / 100, jnp.sum((x - centre) ** 2) - 0.0625, None


@SUITE.problem(
    lower=[-2.3, -2.3, -3.2, -3.2, -3.2],
    upper=[2.3, 2.3, 3.2, 3.2, 3.2],
    best_fun=0.05394151404189802,
    best_x=[-1.71714224003, 1.59572124049468, 1.8272502406271, -0.763659881912867, -0.76365986736498],
)
def g13(x: Array) -> Outputs:
    """An exponential under three polynomial equalities."""
    x1, x2, x3, x4, x5 = x
    eq = [jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]
    return jnp.exp(x1 * x2 * x3 * x4 * x5), None, eq


_G14_ENERGY = (-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179)


@SUITE.problem(
    lower=[0] * 10,
    upper=[10] * 10,
    best_fun=-47.764888459491466,
    best_x=[
        0.0406684113216282, 0.147721240492452, 0.783205732104114, 0.00141433931889084, 0.485293636780388,
        0.000693183051556082, 0.0274052040687766, 0.0179509660214818, 0.0373268186859717, 0.0968844604336845,
    ],
    note="The objective is not finite where any variable is 0.",
)  # fmt: skip
def g14(x: Array) -> Outputs:
    """Chemical equilibrium: the least free energy under three mass balances."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    objective = jnp.sum(x * (jnp.asarray(_G14_ENERGY, x.dtype) + jnp.log(x / jnp.sum(x))))
    eq = [
        x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]
    return objective, None, eq


@SUITE.problem(
    lower=[0] * 3,
    upper=[10] * 3,
    best_fun=961.7150222899609,
    best_x=[3.5121281261179513, 0.21698751042955614, 3.552178549291799],
)
def g15(x: Array) -> Outputs:
    """A concave quadratic on the circle where a plane cuts a sphere."""
    x1, x2, x3 = x
    objective = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3
    return objective, None, [x1**2 + x2**2 + x3**2 - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56]


@SUITE.problem(
    lower=[704.4148, 68.6, 0, 193, 25],
    upper=[906.3855, 288.88, 134.75, 287.0966, 84.1988],
    best_fun=-1.9051552585347862,
    best_x=[705.1745370700905, 68.6, 102.9, 282.3249315936603, 37.58411642580548],
)
def g16(x: Array) -> Outputs:
    """A process model: a chain of 17 quantities, each held within a range."""
    x1, x2, x3, x4, x5 = x
    y1 = x2 + x3 + 41.6
    c1 = 0.024 * x4 - 4.62
    y2 = 12.5 / c1 + 12
    c2 = 0.0003535 * x1**2 + 0.5311 * x1 + 0.08705 * y2 * x1
    c3 = 0.052 * x1 + 78 + 0.002377 * y2 * x1
    y3 = c2 / c3
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    c5 = 100 * x2
    c6 = x1 - y3 - y4
    c7 = 0.95 - c4 / c5
    y5 = c6 * c7
    y6 = x1 - y5 - y4 - y3
    c8 = 0.995 * (y5 + y4)
    y7 = c8 / y1
    y8 = c8 / 3798
    c9 = y7 - 0.0663 * y7 / y8 - 0.3153
    y9 = 96.82 / c9 + 0.321 * y1
    y10 = 1.29 * y5 + 1.258 * y4 + 2.29 * y3 + 1.71 * y6
    y11 = 1.71 * x1 - 0.452 * y4 + 0.58 * y3
    c10 = 12.3 / 752.3
    c11 = 1.75 * y2 * 0.995 * x1
    c12 = 0.995 * y10 + 1998
    y12 = c10 * x1 + c11 / c12
    y13 = c12 - 1.75 * y2
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146_312 / (y9 + x5)
    c13 = 0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095
    y15 = y13 / c13
    y16 = 148_000 - 331_000 * y15 + 40 * y13 - 61 * y15 * y13
    c14 = 2324 * y10 - 28_740_000 * y2
    y17 = 14_130_000 - 1328 * y10 - 531 * y11 + c14 / c12
    c15 = y13 / y15 - y13 / 0.52
    c16 = 1.104 - 0.72 * y15
    c17 = y9 + x5

    objective = (
        0.000117 * y14 + 0.1365 + 0.00002358 * y13 + 0.000001502 * y16 + 0.0321 * y12 + 0.004324 * y5
        + 0.0001 * c15 / c16 + 37.48 * y2 / c12 - 0.0000005843 * y17
    )  # fmt: skip
    ineq = [0.28 / 0.72 * y5 - y4, x3 - 1.5 * x2, 3496 * y2 / c12 - 21, 110.6 + y1 - 62_212 / c17]
    ranges = [
        (213.1, y1, 405.23),
        (17.505, y2, 1053.6667),
        (11.275, y3, 35.03),
        (214.228, y4, 665.585),
        (7.458, y5, 584.463),
        (0.961, y6, 265.916),
        (1.612, y7, 7.046),
        (0.146, y8, 0.222),
        (107.99, y9, 273.366),
        (922.693, y10, 1286.105),
        (926.832, y11, 1444.046),
        (18.766, y12, 537.141),
        (1072.163, y13, 3247.039),
        (8961.448, y14, 26844.086),
        (0.063, y15, 0.386),
        (71084.33, y16, 140_000),
        (2_802_713, y17, 12_146_108),
    ]
    for least, y, most in ranges:
        ineq += [least - y, y - most]
    return objective, ineq, None


@SUITE.problem(
    lower=[0, 0, 340, 340, -1000, 0],
    upper=[400, 1000, 420, 420, 1000, 0.5236],
    best_fun=8853.53387480648,
    best_x=[
        201.78446249355, 99.9999999999999, 383.07103485277327, 420, -10.907658451429265, 0.07314823120842871,
    ],
    note=(
        "The objective is the report's formula. The competition's code and pygmo price the x1 and x2 that "
        "the equalities imply, and so have 8853.5396748. The optimum lies just below a jump at x2 = 100."
    ),
)  # fmt: skip
def g17(x: Array) -> Outputs:
    """Power flow between two nodes, with prices that jump."""
    x1, x2, x3, x4, x5, x6 = x
    price1 = jnp.where(x1 < 300, 30.0, 31.0)
    price2 = jnp.where(x2 < 100, 28.0, jnp.where(x2 < 200, 29.0, 30.0))
    mutual = x3 * x4 / 131.078
    own3 = 0.90798 * x3**2 / 131.078
    own4 = 0.90798 * x4**2 / 131.078
    eq = [
        -x1 + 300 - mutual * jnp.cos(1.48477 - x6) + own3 * math.cos(1.47588),
        -x2 - mutual * jnp.cos(1.48477 + x6) + own4 * math.cos(1.47588),
        -x5 - mutual * jnp.sin(1.48477 + x6) + own4 * math.sin(1.47588),
        200 - mutual * jnp.sin(1.48477 - x6) + own3 * math.sin(1.47588),
    ]
    return price1 * x1 + price2 * x2, None, eq


@SUITE.problem(
    lower=[-10] * 8 + [0],
    upper=[10] * 8 + [20],
    best_fun=-math.sqrt(3) / 2,
    best_x=[
        -0.6577761924279432, -0.15341877348243854, 0.32341387167524094, -0.9462576116513044,
        -0.6577761943767989, -0.7532134346326914, 0.32341387412357697, -0.34646294796233174,
        0.5997946628521754,
    ],
)  # fmt: skip
def g18(x: Array) -> Outputs:
    """The area of a hexagon whose diagonals are bounded."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    objective = -0.5 * (x1 * x4 - x2 * x3 + x3 * x9 - x5 * x9 + x5 * x8 - x6 * x7)
    ineq = [
        x3**2 + x4**2 - 1,
        x9**2 - 1,
        x5**2 + x6**2 - 1,
        x1**2 + (x2 - x9) ** 2 - 1,
        (x1 - x5) ** 2 + (x2 - x6) ** 2 - 1,
        (x1 - x7) ** 2 + (x2 - x8) ** 2 - 1,
        (x3 - x5) ** 2 + (x4 - x6) ** 2 - 1,
        (x3 - x7) ** 2 + (x4 - x8) ** 2 - 1,
        x7**2 + (x8 - x9) ** 2 - 1,
        x2 * x3 - x1 * x4,
        -x3 * x9,
        x5 * x9,
        x6 * x7 - x5 * x8,
    ]
    return objective, ineq, None


_G19_A = (
    (-16, 2, 0, 1, 0),
    (0, -2, 0, 0.4, 2),
    (-3.5, 0, 2, 0, 0),
    (0, -2, 0, -4, -1),
    (0, -9, -2, 1, -2.8),
    (2, 0, -4, 0, 0),
    (-1, -1, -1, -1, -1),
    (-1, -2, -3, -2, -1),
    (1, 2, 3, 4, 5),
    (1, 1, 1, 1, 1),
)
_G19_B = (-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1)
_G19_C = (
    (30, -20, -10, 32, -10),
    (-20, 39, -6, -31, 32),
    (-10, -6, 10, -6, -10),
    (32, -31, -6, 39, -20),
    (-10, 32, -10, -20, 30),
)
_G19_D = (4, 8, 10, 6, 2)
_G19_E = (-15, -27, -36, -18, -12)


@SUITE.problem(
    lower=[0] * 15,
    upper=[10] * 15,
    best_fun=32.65559295024632,
    best_x=[
        0, 0, 3.945990451432338, 0, 3.283177345845416, 10, 0, 0, 0, 0, 0.370764847417014, 0.27845602494295557,
        0.5238384876722412, 0.3886201525103228, 0.2981567649746786,
    ],
)  # fmt: skip
def g19(x: Array) -> Outputs:
    """Colville's second problem: linear in ten variables and cubic in five."""
    a, b, c, d, e = (jnp.asarray(table, x.dtype) for table in (_G19_A, _G19_B, _G19_C, _G19_D, _G19_E))
    u, y = x[:10], x[10:]
    # Accelerators round the float32 operands of a matrix product to fewer bits, but not those of a sum.
    cy = jnp.sum(c * y[:, None], axis=0)
    au = jnp.sum(a * u[:, None], axis=0)
    objective = jnp.sum(y * cy + 2 * d * y**3) - jnp.sum(b * u)
    return objective, -2 * cy - 3 * d * y**2 - e + au, None


_G20_A = (0.0693, 0.0577, 0.05, 0.2, 0.26, 0.55, 0.06, 0.1, 0.12, 0.18, 0.1, 0.09)
_G20_B = (44.094, 58.12, 58.12, 137.4, 120.9, 170.9, 62.501, 84.94, 133.425, 82.507, 46.07, 60.097)
_G20_C = (123.7, 31.7, 45.7, 14.7, 84.7, 27.7, 49.7, 7.1, 2.1, 17.7, 0.85, 0.64)
_G20_D = (31.244, 36.12, 34.784, 92.7, 82.7, 91.6, 56.708, 82.7, 80.8, 64.517, 49.4, 49.1)
_G20_E = (0.1, 0.3, 0.4, 0.3, 0.6, 0.3)


@SUITE.problem(
    lower=[0] * 24,
    upper=[10] * 24,
    best_fun=0.204979400285636,
    best_x=[
        1.2858234349852809e-18, 4.834603025261307e-34, 0, 0, 6.3045992966078185e-18, 7.571925262011451e-34,
        5.033506983728404e-34, 9.28268079616618e-34, 0, 1.7672338452554736e-17, 3.556861018229657e-34,
        2.9941385008347135e-34, 0.15814337633758083, 2.2960177416169983e-19, 1.0610693861104295e-18,
        1.319683443195064e-18, 0.5309025250442095, 0, 2.8914831025777353e-18, 3.3489212618066616e-18, 0,
        0.3109999741515773, 5.4124466631783356e-05, 4.849931652469596e-16,
    ],
    note=(
        "No feasible point is known, so 'infeasible' is the right answer. The listed point, the report's, "
        "violates the first inequality by 0.144."
    ),
)  # fmt: skip
def g20(x: Array) -> Outputs:
    """A blend of twelve components in two phases at equilibrium."""
    a, b, c, d, e = (jnp.asarray(table, x.dtype) for table in (_G20_A, _G20_B, _G20_C, _G20_D, _G20_E))
    liquid, vapour = x[:12], x[12:]
    both, total = liquid + vapour, jnp.sum(x)
    liquid_moles, vapour_moles = jnp.sum(liquid / b), jnp.sum(vapour / b)
    ineq = jnp.concatenate([both[:3], both[6:9]]) / (total + e)
    eq = [
        vapour / (b * vapour_moles) - c * liquid / (40 * b * liquid_moles),
        total - 1,
        jnp.sum(liquid / d) + 0.7302 * 530 * (14.7 / 40) * vapour_moles - 1.671,
    ]
    return jnp.sum(a * both), ineq, eq


@SUITE.problem(
    lower=[0, 0, 0, 100, 6.3, 5.9, 4.5],
    upper=[1000, 40, 40, 300, 6.7, 6.4, 6.25],
    best_fun=193.72451007003497,
    best_x=[
        193.72451007003497, 0, 17.31918872940849, 100.04789780138684, 6.684451853623779, 5.991684284442648,
        6.2145164888607045,
    ],
    note="The inequality has an infinite slope where x2 or x3 is 0, as x2 is at the optimum.",
)  # fmt: skip
def g21(x: Array) -> Outputs:
    """A network of two heat exchangers, with a concave cost."""
    x1, x2, x3, x4, x5, x6, x7 = x
    eq = [
        -300 * x3 + 7500 * x5 - 7500 * x6 - 25 * x4 * x5 + 25 * x4 * x6 + x3 * x4,
        100 * x2 + 155.365 * x4 + 2500 * x7 - x2 * x4 - 25 * x4 * x7 - 15536.5,
        -x5 + jnp.log(900 - x4),
        -x6 + jnp.log(x4 + 300),
        -x7 + jnp.log(700 - 2 * x4),
    ]
    return x1, -x1 + 35 * x2**0.6 + 35 * x3**0.6, eq


@SUITE.problem(
    lower=[0] * 7 + [100, 100, 100.01, 100, 100, 0, 0, 0, 0.01, 0.01] + [-4.7] * 5,
    upper=[2e4, 1e6, 1e6, 1e6, 4e7, 4e7, 4e7, 299.99, 399.99, 300, 400, 600, 500, 500, 500, 300, 400]
    + [6.25] * 5,
    best_fun=236.3131327480454,
    best_x=[
        236.3131327480454, 135.26532368808998, 200.1773491776156, 6461.158097033507, 2999999.9999000602,
        3999999.999900082, 32999999.99990003, 130.0000000000003, 170.0000000000005, 300.0, 400.0,
        330.0000000019985, 184.82194339756867, 249.77850992090384, 127.6860877887797, 269.9999000000011,
        159.99990000199918, 5.298217366548048, 5.135898437050249, 5.598321588627952, 5.438179308923183,
        5.075073190246137,
    ],
    note="This point was found by the default method; the report lists the higher 236.430976.",
)  # fmt: skip
def g22(x: Array) -> Outputs:
    """A network of three heat exchangers: 19 equalities on 22 variables of very different scales."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x
    eq = [
        x5 - 1e5 * x8 + 1e7,
        x6 + 1e5 * x8 - 1e5 * x9,
        x7 + 1e5 * x9 - 5e7,
        x5 + 1e5 * x10 - 3.3e7,
        x6 + 1e5 * x11 - 4.4e7,
        x7 + 1e5 * x12 - 6.6e7,
        x5 - 120 * x2 * x13,
        x6 - 80 * x3 * x14,
        x7 - 40 * x4 * x15,
        x8 - x11 + x16,
        x9 - x12 + x17,
        -x18 + jnp.log(x10 - 100),
        -x19 + jnp.log(300 - x8),
        -x20 + jnp.log(x16),
        -x21 + jnp.log(400 - x9),
        -x22 + jnp.log(x17),
        -x8 - x10 + x13 * x18 - x13 * x19 + 400,
        x8 - x9 - x11 + x14 * x20 - x14 * x21 + 400,
        x9 - x12 - 4.60517 * x15 + x15 * x22 + 100,
    ]
    return x1, -x1 + x2**0.6 + x3**0.6 + x4**0.6, eq


@SUITE.problem(
    lower=[0] * 8 + [0.01],
    upper=[300, 300, 100, 200, 100, 300, 100, 200, 0.03],
    best_fun=-400.0551,
    best_x=[0.0051, 99.9947, 0, 99.9999, 0.0001, 0, 100, 200, 0.01000001000001],
)
def g23(x: Array) -> Outputs:
    """Haverly's pooling problem; x9 is the quality of the pool."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    objective = -9 * x5 - 15 * x8 + 6 * x1 + 16 * x2 + 10 * (x6 + x7)
    ineq = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    eq = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]
    return objective, ineq, eq


@SUITE.problem(
    lower=[0, 0], upper=[3, 4], best_fun=-5.50801327159536, best_x=[2.32952019747762, 3.17849307411774]
)
def g24(x: Array) -> Outputs:
    """A linear objective under two quartics, which pinch the feasible set in two."""
    x1, x2 = x
    ineq = [
        -2 * x1**4 + 8 * x1**3 - 8 * x1**2 + x2 - 2,
        -4 * x1**4 + 32 * x1**3 - 88 * x1**2 + 96 * x1 + x2 - 36,
    ]
    return -x1 - x2, ineq, None
