"""What a local search declares, and branching around a continuous solver that knows nothing of grids."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxal
from jaxal._run.local import stretch_of
from jaxal.local._integers.branching import BranchAndBound
from jaxal.local._solver import Solver, Standing
from jaxal.parts import Certificate, Local, Multipliers, Point, Solution, part, whole

TARGET = np.array([1.4, 2.7, 0.3])


def test_a_stretch_is_inherited_and_leaves_a_subclass_its_own_names():
    class Mine(jaxal.local.HookeJeeves):
        stretch = certificate = "mine"

    class Other(Mine, stretch=4):
        pass

    assert [stretch_of(kind()) for kind in (jaxal.local.SQP, Mine, Other)] == [1, 10, 4]
    assert Other.stretch == "mine"
    with pytest.raises(ValueError, match="stretch must be a whole number"):
        type("Bad", (Local,), {}, stretch=0)


class Box(NamedTuple):
    point: Point
    lower: jnp.ndarray
    upper: jnp.ndarray


class Clipper(Solver):
    """Finds the point of a box that is nearest to `TARGET`, in one step."""

    def mode(self, model):
        return "forward"

    def start(self, previous, start, draws, search, *, in_tree):
        box = (jnp.where(start.held, start.x, bound) for bound in (search.space.lower, search.space.upper))
        return Box(search._task.blank(start.x), *box)

    def restart(self, state, lower, upper, search):
        return Box(state.point, lower, upper)

    def step(self, state, ledger, search, request):
        ledger, point = search.evaluate(ledger, jnp.clip(TARGET, state.lower, state.upper), relaxed=True)
        return state._replace(point=point), ledger, Standing(point, jnp.array(True), point.feasible)

    def solution(self, state):
        point, yes = state.point, jnp.array(True)
        certificate = Certificate(point, jnp.abs(point.fun), optimal=yes, is_aimed=yes)
        return Solution(point.x, point.fun, Multipliers(point.ineq, point.eq), certificate=certificate)


@part
class Clipping(BranchAndBound):
    max_backtracks: int = whole(default=10)

    def _solver(self):
        return Clipper()


def test_branching_settles_the_grid_for_any_solver_and_its_certificate_is_read():
    problem = jaxal.Problem(
        lambda x: jnp.sum((x - TARGET) ** 2), lower=[0, 0, 0], upper=500, integer=[True, True, False]
    )
    result = jaxal.solve(problem, jaxal.methods.local(local=Clipping()))
    assert_array_equal(result.x, [1, 3, 0.3])
    assert result.status == jaxal.Status.CONVERGED
