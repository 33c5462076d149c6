"""Four mechanical designs. Each has several formulations in print, so the notes say which this is."""

import math

import jax.numpy as jnp
from jax import Array

from jaxal.problems._suite import Outputs, Suite

SUITE = Suite("engineering", source="Freire et al. (2018), doi:10.1155/2018/8750740, section 7.2")


@SUITE.problem(
    lower=[2, 0.25, 0.05],
    upper=[15, 1.3, 2],
    best_fun=0.012665232788319415,
    best_x=[11.288965751613352, 0.3567177397994406, 0.05168906108276344],
    note=(
        "The number of coils is continuous. The shear stress is singular where the two diameters are equal, "
        "which is inside the box."
    ),
)
def spring(x: Array) -> Outputs:
    """The volume of a coil spring, from its active coils and the diameters of its winding and wire."""
    coils, winding, wire = x
    shear = (4 * winding**2 - wire * winding) / (12566 * wire**3 * (winding - wire)) + 1 / (5108 * wire**2)
    ineq = {
        "deflection": 1 - winding**3 * coils / (71785 * wire**4),
        "shear_stress": shear - 1,
        "surge_frequency": 1 - 140.45 * wire / (winding**2 * coils),
        "outer_diameter": (winding + wire) / 1.5 - 1,
    }
    return (coils + 2) * winding * wire**2, ineq, None


@SUITE.problem(
    lower=[2.6, 0.7, 17, 7.3, 7.8, 2.9, 5.0],
    upper=[3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
    integer=[False, False, True, False, False, False, False],
    best_fun=2996.3481649685295,
    best_x=[3.5, 0.7, 17, 7.3, 7.8, 3.350214666096447, 5.286683229757916],
    note="The second shaft is at least 7.8 long. The variant that allows 7.3 gives 2994.471066.",
)
def speed_reducer(x: Array) -> Outputs:
    """The weight of a gearbox, from its pinion and the lengths and diameters of its two shafts."""
    width, module, teeth, length1, length2, diameter1, diameter2 = x
    pitch = module * teeth
    weight = (
        0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * width * (diameter1**2 + diameter2**2)
        + 7.4777 * (diameter1**3 + diameter2**3)
        + 0.7854 * (length1 * diameter1**2 + length2 * diameter2**2)
    )
    ineq = {
        "bending_stress": 27 / (width * module**2 * teeth) - 1,
        "surface_stress": 397.5 / (width * pitch**2) - 1,
        "shaft1_deflection": 1.93 * length1**3 / (pitch * diameter1**4) - 1,
        "shaft2_deflection": 1.93 * length2**3 / (pitch * diameter2**4) - 1,
        "shaft1_stress": jnp.sqrt((745 * length1 / pitch) ** 2 + 16.9e6) / (110 * diameter1**3) - 1,
        "shaft2_stress": jnp.sqrt((745 * length2 / pitch) ** 2 + 157.5e6) / (85 * diameter2**3) - 1,
        "pitch_diameter": pitch / 40 - 1,
        "least_width": 5 * module / width - 1,
        "greatest_width": width / (12 * module) - 1,
        "shaft1_length": (1.5 * diameter1 + 1.9) / length1 - 1,
        "shaft2_length": (1.1 * diameter2 + 1.9) / length2 - 1,
    }
    return weight, ineq, None


@SUITE.problem(
    lower=[0.125, 0.1, 0.1, 0.1],
    upper=[10] * 4,
    best_fun=2.3811341168917894,
    best_x=[0.24436895344838117, 6.218606918428795, 8.291471769712778, 0.24436895344838117],
    note=(
        "Deb's version. With 1/sqrt(2) for 0.707 in the polar moment the optimum is 2.3809565; the problem "
        "whose optimum is 1.7249 is a different formulation."
    ),
)
def welded_beam(x: Array) -> Outputs:
    """The cost of a cantilever, from the size and length of its weld and the height and width of its bar."""
    weld, length, height, width = x
    load, overhang = 6000, 14
    radius = jnp.sqrt((length**2 + (weld + height) ** 2) / 4)
    polar_moment = 2 * 0.707 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct = load / (math.sqrt(2) * weld * length)
    torsional = load * (overhang + length / 2) * radius / polar_moment
    shear = jnp.sqrt(direct**2 + torsional**2 + length * direct * torsional / radius)
    ineq = {
        "shear_stress": shear - 13_600,
        "bending_stress": 504_000 / (height**2 * width) - 30_000,
        "weld_size": weld - width,
        "buckling": load - 64746.022 * (1 - 0.0282346 * height) * height * width**3,
        "deflection": 2.1952 / (height**3 * width) - 0.25,
    }
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (overhang + length), ineq, None


@SUITE.problem(
    lower=[0.0625, 0.0625, 10, 10],
    upper=[5, 5, 200, 200],
    step=[0.0625, 0.0625, 0, 0],
    best_fun=6059.714335048436,
    best_x=[0.8125, 0.4375, 42.09844559585492, 176.63659584243945],
    note="The two thicknesses are multiples of 0.0625.",
)
def pressure_vessel(x: Array) -> Outputs:
    """The cost of a cylinder with two round heads, from their thicknesses, its radius and its length."""
    shell, head, radius, length = x
    cost = (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + 3.1661 * shell**2 * length
        + 19.84 * shell**2 * radius
    )
    ineq = {
        "shell_thickness": 0.0193 * radius - shell,
        "head_thickness": 0.00954 * radius - head,
        "volume": 1_296_000 - math.pi * radius**2 * length - 4 / 3 * math.pi * radius**3,
        "length": length - 240,
    }
    return cost, ineq, None
