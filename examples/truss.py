"""The lightest truss from stock bars, and how its weight changes with the load.

Three bars hang from a ceiling and meet at a loaded joint. Sections come in steps of 1 cm², and the depth
of the joint is free. Equilibrium alone does not fix three forces, so the stresses take a linear solve. The
check tries every choice of bars at a fine range of depths.
"""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxal

ANCHORS = np.array([-2.0, 0.5, 2.0])  # m along the ceiling
DIRECTION = np.array([0.6, -0.8])  # of the load
LOAD = 100.0  # kN
STRENGTH = 16.0  # kN/cm²
DENSITY = 0.785  # kg for 1 m of 1 cm²
SECTIONS, DEPTHS = (1, 8), (0.5, 3.0)


def analyse(design, load):
    """The weight, and the stress in each bar. Young's modulus cancels."""
    bars = jnp.stack([-ANCHORS, jnp.full(3, -design["depth"])])
    lengths = jnp.linalg.norm(bars, axis=0)
    cosines = bars / lengths[None]
    stiffness = (cosines * (design["section"] / lengths)[None]) @ cosines.T
    displacement = jnp.linalg.solve(stiffness, load * DIRECTION)
    return DENSITY * design["section"] @ lengths, displacement @ cosines / lengths


def model(design, load):
    weight, stress = analyse(design, load)
    return weight, {"tension": stress - STRENGTH, "compression": -stress - STRENGTH}, None


PROBLEM = jaxal.Problem.from_model(
    model,
    lower={"section": [SECTIONS[0]] * 3, "depth": DEPTHS[0]},
    upper={"section": [SECTIONS[1]] * 3, "depth": DEPTHS[1]},
    step={"section": 1.0},
)


def by_enumeration(loads):
    """The least weight for each load. Stress is proportional to load, so each design has a greatest one."""
    sections = np.array(list(itertools.product(np.arange(SECTIONS[0], SECTIONS[1] + 1.0), repeat=3)))
    each = jax.vmap(lambda section, depth: analyse({"section": section, "depth": depth}, 1.0), (None, 0))
    weights, stresses = jax.jit(jax.vmap(each, (0, None)))(sections, np.linspace(*DEPTHS, 1001))
    weights, capacities = np.asarray(weights), STRENGTH / np.abs(np.asarray(stresses)).max(axis=-1)
    return np.array([weights[capacities >= load].min() for load in loads])


def main(picture="truss.png", seeds=4):
    def lightest(load):
        result = jaxal.solve(PROBLEM, args=load, seeds=seeds)
        return result.fun, result

    (weight, result), slope = jax.jit(jax.value_and_grad(lightest, has_aux=True))(LOAD)
    print(f"{weight:.3f} kg with sections {result.x['section']} cm² and depth {result.x['depth']:.3f} m")
    print(f"each further kN adds {slope:.4f} kg, until other bars become better")

    loads, nearby = LOAD + np.linspace(-20, 20, 161), np.array([-4, 4])
    figure, (shape, curve) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    depth = float(result.x["depth"])
    shape.axhline(0, color="0.3")
    for anchor, section in zip(ANCHORS, np.asarray(result.x["section"]), strict=True):
        shape.plot([anchor, 0], [0, -depth], linewidth=1.5 * section, label=f"{section:.0f} cm²")
    shape.arrow(0, -depth, *(0.6 * DIRECTION), width=0.02, color="black", zorder=3)
    shape.set(aspect="equal", xlabel="m", ylabel="m", title=f"The lightest truss for {LOAD:.0f} kN")
    shape.legend()
    curve.plot(loads, by_enumeration(loads), color="0.6", label="every design tried")
    curve.plot(LOAD + nearby, weight + slope * nearby, label="jax.grad")
    curve.plot(LOAD, weight, "o", color="tab:blue")
    curve.set(xlabel="load (kN)", ylabel="least weight (kg)")
    curve.legend()
    figure.savefig(picture)
    plt.close(figure)
    return result, slope


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
