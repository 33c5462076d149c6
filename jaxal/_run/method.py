"""A method: an outer rule, a population and a local search."""

import dataclasses
from typing import Any, Self

from jaxal._base.fields import part, replaced, static
from jaxal._base.names import unknown
from jaxal._run.local import Local
from jaxal._run.protocols import Outer, Population


@part
class Method:
    """A combination of parts. Each round runs the population, then the local search, then the outer update.

    Args:
        outer: A rule from `jaxal.outer`, or your own.
        population: One from `jaxal.population`, your own, or None to begin at one random point.
        local: One from `jaxal.local`, your own, or None.
        starts: Local searches a round. The first begins at the point of least merit; the others at fresh
            points and near the best point so far.
        interleave: Run the local search after every generation, and let its result replace the best member.
        name: A name for reports.
    """

    outer: Outer
    population: Population | None = None
    local: Local | None = None
    starts: int = static(default=1, minimum=1)
    interleave: bool = static(default=False, choices=(False, True))
    name: str = static(default="custom")

    def __post_init__(self) -> None:
        for role, kind in (("outer", Outer), ("population", Population), ("local", Local)):
            given = getattr(self, role)
            if not isinstance(given, kind) and not (given is None and role != "outer"):
                raise TypeError(
                    f"{role} must be an instance of a class in jaxal.{role}, or of a subclass of "
                    f"jaxal.parts.{kind.__name__}, not {given!r}"
                )
        if self.population is None and self.local is None:
            raise ValueError("population and local are both None; a method needs at least one of them")

    def replace(self, **parameters: Any) -> Self:
        """A copy with new values for fields of the method or of its parts.

        The population's `size` goes by the name `population_size`.
        """
        own = {field.name for field in dataclasses.fields(self)}
        method = dataclasses.replace(self, **{name: parameters.pop(name) for name in own & parameters.keys()})
        owners = method._owners()
        changes: dict[str, dict[str, Any]] = {}
        for name, value in parameters.items():
            if name not in owners:
                raise TypeError(unknown(f"parameter of {method.name}", name, method._parameters()))
            (role, field_name), *others = owners[name]
            if others:
                raise TypeError(
                    f"{name} belongs to both {role} and {others[0][0]}; set it on the part itself"
                )
            changes.setdefault(role, {})[field_name] = value
        parts = {role: replaced(getattr(method, role), **new) for role, new in changes.items()}
        return dataclasses.replace(method, **parts)

    def _parameters(self) -> list[str]:
        """The names that `replace` takes."""
        own = (field.name for field in dataclasses.fields(self) if not field.name.startswith("_"))
        return sorted({*own, *self._owners()})

    def _owners(self) -> dict[str, list[tuple[str, str]]]:
        """For each name of a part's parameter, the roles and fields that go by it."""
        owners: dict[str, list[tuple[str, str]]] = {}
        for role in ("outer", "population", "local"):
            if dataclasses.is_dataclass(holder := getattr(self, role)):
                for field in dataclasses.fields(holder):
                    name = "population_size" if (role, field.name) == ("population", "size") else field.name
                    owners.setdefault(name, []).append((role, field.name))
        return owners

    def _members(self, variables: int) -> int:
        """The number of points that a generation holds."""
        return 1 if self.population is None else self.population.count(variables)
