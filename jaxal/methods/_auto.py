"""The default method."""

from typing import Any

from jaxal._method import Method
from jaxal._pytree import part, static
from jaxal.local import SQP, HookeJeeves
from jaxal.methods._large import large
from jaxal.outer import Scaled
from jaxal.population import DifferentialEvolution


@part
class _Auto(Method):
    max_dense: int = static(default=150, minimum=0)

    def _for_size(self, variables: int) -> Method:
        if variables <= self.max_dense or not isinstance(self.local, SQP):
            return self
        size = getattr(self.population, "size", None)
        sizes = {} if size is None else {"population_size": size}
        return large(name=self.name, derivatives=self.local.derivatives, **sizes)


def auto(**parameters: Any) -> Method:
    """Differential evolution, and SQP from its best member, from fresh points and from near the best point.

    Beside the fields of its parts it takes `derivatives="none"`, for pattern search in place of SQP, and
    `max_dense`: above that many variables (150) it turns from SQP to L-BFGS in an augmented Lagrangian.

    Example:
        >>> auto(derivatives="finite", patience=10).outer.patience
        10
    """
    method = _Auto(outer=Scaled(), population=DifferentialEvolution(), local=SQP(), starts=5, name="auto")
    if parameters.get("derivatives") == "none":
        del parameters["derivatives"]
        method = method.replace(local=HookeJeeves(), starts=1, patience=20)
    return method.replace(**parameters)
