"""Which analyses of a model's trace a plan may rely on.

A claim is tried at the first solve that relies on it, and again at the first whose data are not traced. The
analysis behind one that fails is left out of all later plans for that model.
"""

import contextlib
import dataclasses
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxal._base.caches import recent
from jaxal._base.pytree import namespace
from jaxal._derivatives.claims import Claim
from jaxal._problem.model import Analysis, Functions, Model
from jaxal._problem.probes import Probes
from jaxal._run.state import Inputs
from jaxal.local import InteriorPoint
from jaxal.local._integers.cutting import BranchAndCut
from jaxal.local._integers.cutting.schema import schema
from jaxal.local._interior.structure import structure
from jaxal.local._newton import WideNewton, kinks

# Functions that close over tracers have no lasting model, and must not be kept alive themselves.
_REFUTED: weakref.WeakKeyDictionary[Functions, dict[Any, list[Analysis]]] = weakref.WeakKeyDictionary()


def as_trusted(functions: Functions, model: Model) -> Model:
    """The model of these functions, with the analyses that have been refuted so far. It compiles nothing."""
    refuted = _refuted(functions, model)
    return _distrusting(model, tuple(refuted)) if refuted else model


def refutes(functions: Functions, model: Model, searches: Any, inputs: Inputs) -> bool:
    """Whether the model refutes anything that a pytree of `searches` relies on. The plan is then void."""
    probes = None
    for claim in claims_of(model, searches):
        if (is_real := namespace(inputs.space, inputs.args) is np) in claim.has_stood:
            continue
        # A model that raises refutes nothing. If it does so in the solve too, the user hears of it.
        with jax.core.eval_context(), np.errstate(all="ignore"), contextlib.suppress(Exception):
            if claim.is_refuted(probes := probes or Probes(model, inputs.space, inputs.x0, inputs.args)):
                _refuted(functions, model).append(claim.analysis)
                return True
        claim.has_stood.add(is_real)
    return False


def claims_of(model: Model, searches: Any) -> Iterator[Claim]:
    """All that a pytree of `searches` relies on."""
    for search in jax.tree.leaves(
        searches, lambda part: isinstance(part, InteriorPoint | BranchAndCut | WideNewton)
    ):
        if isinstance(search, InteriorPoint):
            yield from structure(model, search.derivatives, search.hessian).claims
        elif isinstance(search, WideNewton):
            yield from kinks.claims_of(model)
        elif isinstance(search, BranchAndCut) and (rows := schema(model, search.inner.derivatives)):
            yield from rows.claims
            yield from claims_of(model, search.inner)


def _refuted(functions: Functions, model: Model) -> list[Analysis]:
    return _REFUTED.setdefault(functions, {}).setdefault((model.dtype, model.args), [])


@recent
def _distrusting(model: Model, analyses: tuple[Analysis, ...]) -> Model:
    return dataclasses.replace(model, distrusted=analyses)
