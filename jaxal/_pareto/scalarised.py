"""The one subproblem of a front, whose numbers say which of its points is meant.

With the objectives F as minimised, a *target* o and a direction d > 0, it is that of Pascoletti and Serafini
(1984), in x and one further variable t:

    minimise  1 + t + ε Σ (F_j - o_j) / d_j   subject to   (F_j - o_j) / d_j ≤ t,

and to the user's constraints. It slides the target along d until it meets the front, convex or not, and any
feasible x is feasible for it. The small ε keeps out points that are only weakly efficient. The 1 gives the
solver's relative tolerances a size where t is 0. With other numbers it minimises a plain sum of objectives,
for an *end* of the front.

With multipliers μ of the new constraints, its KKT conditions are those of the front, Σ w_j ∇F_j + m·∇c = 0,
for the weights w_j = (μ_j + ε) / d_j.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxal._problem import objectives
from jaxal._problem.layout import Layout
from jaxal._problem.model import Functions, Named, flatten_outputs

REACH = 2.0  # the largest |t|, where the front spans 1: a target is never farther from it


def augmentation(dtype: np.dtype) -> float:
    """ε, which is 1e-4 in float64: the least slope that the KKT test of a search can tell from none."""
    return float(np.finfo(dtype).eps) ** 0.25


class Goal(NamedTuple):
    """The numbers of a subproblem, or of many along a leading axis.

    Attributes:
        weights: Of F - o in the objective.
        slopes: Of F - o in the new constraints.
        slides: 1, or 0 for an end or a corner, where t and the new constraints play no part.
        binds: 1, or 0 to set the user's inequalities aside.
    """

    target: Any
    weights: Any
    slopes: Any
    slides: Any
    binds: Any

    @classmethod
    def plain(cls, count: int, dtype: np.dtype) -> Self:
        """That for which the new constraints at t = 0 are the objectives themselves."""
        zeros, one = np.zeros(count, dtype), np.ones((), dtype)
        return cls(target=zeros, weights=zeros, slopes=zeros + 1, slides=one, binds=one)


class Outputs(NamedTuple):
    """What the user's functions give at a point, flat."""

    fun: Any
    ineq: Named
    eq: Named
    layout: Layout  # of the objectives


def outputs(functions: Functions, x: Any, args: Any) -> Outputs:
    """Call the user's functions at a flat point."""
    objective, ineq, eq = functions(x, args)
    if (count := objectives.count(objective)) < 2:
        raise TypeError(
            f"pareto needs two or more objectives, but the objective returns {count}; "
            "return a vector or a dict of them, or call jaxal.solve"
        )
    fun, layout = objectives.flatten(objective, x.dtype)
    flat, *names = flatten_outputs((0.0, ineq, eq), x.dtype, jnp if functions.traceable else np)
    return Outputs(fun, Named(names[0], flat.ineq), Named(names[1], flat.eq), layout)


def scalarise(given: Outputs, t: Any, goal: Goal, xp: Any) -> tuple[Any, Named, Named]:
    """The subproblem's objective and constraints. They are linear in the user's, as analyses can see."""
    offset = given.fun - goal.target
    rows = goal.slopes * offset - goal.slides * t - (1 - goal.slides)
    ineq = xp.concatenate([rows, goal.binds * given.ineq.values - (1 - goal.binds)])
    names = (*(f"target of objective {j}" for j in range(len(rows))), *given.ineq.names)
    return goal.slides * (1 + t) + xp.sum(goal.weights * offset), Named(names, ineq), given.eq


@dataclasses.dataclass(frozen=True)
class Scalarised:
    """The subproblem of a traced problem. It is equal for equal functions, which so share a compilation."""

    functions: Functions

    def __call__(self, z: Any, data: tuple[Goal, Any]) -> tuple[Any, Named, Named]:
        goal, args = data
        return scalarise(outputs(self.functions, z[:-1], args), z[-1], goal, jnp)
