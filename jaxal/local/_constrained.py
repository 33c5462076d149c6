"""The searches that treat the constraints themselves: each is a continuous solver inside branch and bound."""

from jaxal._base.fields import part, static, whole
from jaxal._derivatives.jacobians import MODES
from jaxal.local._integers.branching import BranchAndBound
from jaxal.local._interior import InteriorSolver
from jaxal.local._interior.structure import HESSIANS
from jaxal.local._sqp import SQPSolver


@part
class SQP(BranchAndBound):
    """Quasi-Newton SQP on the constraints themselves, with an elastic subproblem and an l1 line search.

    It optimises over the whole feasible set, tolerances included, and returns multipliers. Variables with a
    grid are relaxed, and settled by branch and bound; with finite differences they stay where they start. A
    search ends early once it is converging to a point that cannot beat the run's best.

    Args:
        max_iterations: For each continuous solve.
        max_backtracks: The most returns to an untried branch. Each search draws its own limit up to this.
        derivatives: "forward" or "reverse" mode, "finite" differences, or "auto" for the best that works.
    """

    max_iterations: int = whole(default=150)
    max_backtracks: int = whole(default=300, minimum=0)
    derivatives: str = static(default="auto", choices=MODES)

    def _solver(self) -> SQPSolver:
        return SQPSolver(self.max_iterations, self.derivatives)


@part
class InteriorPoint(BranchAndBound):
    """A primal-dual interior-point method on exact Hessians, which finds and uses the model's sparsity.

    It treats the constraints themselves, and returns multipliers. Kinks of `abs`, `max` and `min` are
    smoothed, less and less as it converges. Variables with a grid are relaxed, and settled by branch and
    bound; with finite differences they stay where they start.

    Args:
        max_iterations: For each continuous solve.
        max_backtracks: The most returns to an untried branch. Each search draws its own limit up to this.
        derivatives: "forward" or "reverse" mode, "finite" differences, or "auto" for the best that works.
        hessian: "exact", "lbfgs", or "auto" for the exact one unless it is too costly or does not exist.
    """

    max_iterations: int = whole(default=1000)
    max_backtracks: int = whole(default=300, minimum=0)
    derivatives: str = static(default="auto", choices=MODES)
    hessian: str = static(default="auto", choices=HESSIANS)

    def _solver(self) -> InteriorSolver:
        return InteriorSolver(self.max_iterations, self.derivatives, self.hessian)
