"""A method whose local search is chosen for the problem."""

from typing import Any, Self

from jaxal._base.fields import part, static
from jaxal._run.method import Method


@part
class Recipe(Method):
    """`choose` may exchange its local search, unless the user has given one."""

    _keeps_local: bool = static(default=False)

    def replace(self, **parameters: Any) -> Self:
        return super().replace(**parameters, _keeps_local=self._keeps_local or "local" in parameters)
