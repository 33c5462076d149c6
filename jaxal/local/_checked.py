"""The check of all that some local searches have read from a model's trace."""

from collections.abc import Iterator
from typing import Any

import jax

from jaxal._derivatives.claims import Claim, first_refuted
from jaxal._problem.model import Model
from jaxal._problem.space import Space
from jaxal.local._integers.cutting import BranchAndCut
from jaxal.local._integers.cutting.layout import layout
from jaxal.local._interior import InteriorPoint
from jaxal.local._interior.structure import structure


def checked(model: Model, searches: Any, space: Space, x0: Any, args: list[Any]) -> Model:
    """`model`, if all stands that a pytree of `searches` relies on. Else one for which to choose anew."""
    return first_refuted(model, _claims(model, searches), space, x0, args)


def _claims(model: Model, searches: Any) -> Iterator[Claim]:
    for search in jax.tree.leaves(searches, lambda part: isinstance(part, InteriorPoint | BranchAndCut)):
        if isinstance(search, InteriorPoint):
            yield from structure(model, search.derivatives, search.hessian).claims
        elif isinstance(search, BranchAndCut) and (rows := layout(model, search.inner.derivatives)):
            yield from rows.claims
            yield from _claims(model, search.inner)
