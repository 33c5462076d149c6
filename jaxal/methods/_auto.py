"""The default method."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from jaxal._base.fields import part, static
from jaxal._base.pytree import namespace
from jaxal._base.warn import warn
from jaxal._derivatives.jacobians import choose_mode
from jaxal._problem.kinks import convex_kinks
from jaxal._problem.model import Model
from jaxal._problem.space import Space
from jaxal._run.local import Local
from jaxal._run.method import Method
from jaxal.local import SQP, HookeJeeves, InteriorPoint
from jaxal.local._integers.cutting import BranchAndCut
from jaxal.local._integers.cutting.layout import layout
from jaxal.local._interior.structure import SMALL
from jaxal.local._newton import WideNewton
from jaxal.methods import _wide
from jaxal.methods._choice import MAX_DENSE, as_kind, changes
from jaxal.methods._large import large
from jaxal.outer import Scaled
from jaxal.population import DifferentialEvolution

_MOST_SOLVING_WORK = 3e9  # about a second for one Newton system: beyond it, gradients alone get further
_FEWEST_KINKS = 2  # SQP copes with one, and a second search takes seconds to compile
# The defaults above `max_dense`, where a search takes a hundred times as long and evolution finds little.
_THRIFT = {"max_generations": 20, "extra_patience": 2.0, "infeasible_patience": 15}
_TREES_AGREEMENT = 8  # half the usual: a tree that comes upon the best point has tried many others. Tuned
_FEW_BACKTRACKS = 10  # of an interior-point search beside branch and cut, whose nodes cost far less
# Fresh starts try every scale down to 1, and a local search gets some decades further. Positive bounds so far
# apart hold scales that only logarithms find, if they end so far below 1, or begin at so minute a number.
# Beside constraints a minute bound mostly means "above 0", and logarithms cost many times the evaluations.
_WIDE, _SMALL, _MINUTE = 1e6, 0.1, 1e-8
_MOST_LOGARITHMS = 50  # variables: a larger problem is seldom a fit, and may be convex as it stands


@part
class _Auto(Method):
    max_dense: int = static(default=MAX_DENSE, minimum=0)

    _verifies: ClassVar[bool] = True

    def replace(self, **parameters: Any) -> Self:
        if parameters.get("derivatives") == "none":
            del parameters["derivatives"]
            parameters = {"local": HookeJeeves(), "starts": 1, "patience": 20} | parameters
        return super().replace(**parameters)

    def _for_problem(self, model: Model, space: Space) -> Method:
        method = self._with_continuous_search(model, space)
        if type(self.local) is not SQP or not isinstance(method.local, SQP | InteriorPoint):
            return method
        inner = method.local
        if not space.has_grid or choose_mode(model, self.local.derivatives) == "finite":
            return method
        if isinstance(self.outer, Scaled) and "agreement" not in changes(self.outer):
            method = method.replace(agreement=_TREES_AGREEMENT)
        if model.size <= SMALL or layout(model, self.local.derivatives) is None:
            return method
        if isinstance(inner, InteriorPoint) and "max_backtracks" not in changes(inner):
            inner = dataclasses.replace(inner, max_backtracks=_FEW_BACKTRACKS)
        return method.replace(local=BranchAndCut(inner=inner))

    def _with_continuous_search(self, model: Model, space: Space) -> Method:
        if type(self.local) is not SQP or model.size <= min(SMALL, self.max_dense):
            return self
        is_large = model.size > self.max_dense
        if not is_large and (space.has_grid or not model.traceable):
            return self
        interior = as_kind(InteriorPoint, self.local)
        structure = interior._structure(model)
        if not is_large and not (structure.exact and structure.is_sparse):
            return self
        if structure.solving_work > _MOST_SOLVING_WORK:
            return self._without_matrices()
        made = changes(self.outer) | changes(self.population) if self.population else changes(self.outer)
        thrift = {name: value for name, value in _THRIFT.items() if name in self._owners().keys() - made}
        return self.replace(local=interior, **(thrift if is_large else {}))

    def _widened(self, model: Model, *, has_grid: bool) -> Method:
        return self if has_grid else _wide.widened(self, model)

    def _needs_logarithm(self, model: Model, space: Space) -> Any:
        if namespace(space) is not np or space.size > _MOST_LOGARITHMS:
            return False
        lower, upper = np.asarray(space.lower, float), np.asarray(space.upper, float)
        is_wide = (lower > 0) & (upper < np.inf) & (upper / _WIDE >= lower) & (space.step == 0)
        is_unconstrained = model.traceable and not (model.ineq_names or model.eq_names)
        return is_wide & ((upper < _SMALL) | (is_unconstrained & (lower < _MINUTE)))

    def _finisher(self, model: Model) -> Local | None:
        if isinstance(self.local, WideNewton):
            return _wide.finisher(self.local, model)
        local = self.local.inner if isinstance(self.local, BranchAndCut) else self.local
        if type(local) is not SQP or not model.traceable or local.derivatives == "finite":
            return None
        if convex_kinks(model) < _FEWEST_KINKS:
            return None
        finisher = InteriorPoint(derivatives=local.derivatives, max_backtracks=0)
        structure = finisher._structure(model)
        return finisher if structure.is_smoothed and structure.exact else None

    def _without_matrices(self) -> Method:
        assert isinstance(self.local, SQP)
        settings: dict[str, Any] = {"name": self.name, "derivatives": self.local.derivatives}
        if (size := getattr(self.population, "size", None)) is not None:
            settings["population_size"] = size
        if namespace(self) is np and self != auto(max_dense=self.max_dense, **settings):
            warn(
                "this problem is too large and too dense to factorise, so auto keeps only population_size "
                "and derivatives of its settings; pass local=jaxal.local.Optax() to keep them all"
            )
        return large(**settings)


def auto(**parameters: Any) -> Method:
    """Differential evolution, and local searches from `x0`, the best member, fresh points and the best point.

    The search is `SQP` for a small problem, and `InteriorPoint` for a large or a sparse one. With grids and
    more than 50 variables, branch and cut does most of the work.

    Beside the fields of its parts it takes `derivatives="none"`, for pattern search in place of those, and
    `max_dense`: the most variables (150) for which it uses SQP.

    Example:
        >>> auto(derivatives="finite", patience=10).outer.patience
        10
    """
    method = _Auto(outer=Scaled(), population=DifferentialEvolution(), local=SQP(), starts=5, name="auto")
    return method.replace(**parameters)
