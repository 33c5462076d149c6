"""One local search."""

from typing import Any, ClassVar

from jaxal._base.fields import part
from jaxal._problem.model import Model
from jaxal._problem.space import Space
from jaxal._run.local import Local
from jaxal._run.method import Method
from jaxal.local import SQP, InteriorPoint
from jaxal.methods._choice import MAX_DENSE, as_kind
from jaxal.outer import Scaled
from jaxal.outer._single import SingleRound


@part
class _Local(Method):
    _verifies: ClassVar[bool] = True
    _is_local: ClassVar[bool] = True

    def _for_problem(self, model: Model, space: Space) -> Method:
        local = self.local
        if type(local).solution is Local.solution and isinstance(self.outer, SingleRound):  # type: ignore[union-attr]
            return self.replace(outer=Scaled())  # a search on the merit needs rounds to meet the constraints
        if not isinstance(local, InteriorPoint) or local.hessian != "auto" or model.size > MAX_DENSE:
            return self
        # At this size SQP's dense BFGS beats L-BFGS, and its nodes start warm.
        prefers_sqp = space.has_grid or not local._structure(model).exact
        return self.replace(local=as_kind(SQP, local)) if prefers_sqp else self


def local(**parameters: Any) -> Method:
    """One local search from `x0`, with no population: for control loops, inner problems and polishing.

    It is `InteriorPoint`, or `SQP` for a small problem that has grids or no exact Hessian. It makes one run
    unless `seeds` asks for more, and those start at random points.

    Example:
        >>> local(max_iterations=20).local.max_iterations
        20
    """
    return _Local(outer=SingleRound(), local=InteriorPoint(), name="local").replace(**parameters)
