"""A model of the time that one round of a call takes, on accelerators and on the host's cores.

It needs no compiling, and it is no measurement. A round is a chain of steps. The cores share the runs, and
each pays for the arithmetic of its own. An accelerator makes a step of all its runs at once, and pays for the
launches of its kernels or for their arithmetic, whichever takes longer.

The counts of launches are rounded from `make gpu-check`, and the price of one is that of its model.
"""

import math
from typing import Any, NamedTuple

import jax.extend.core as jex

from jaxal._problem import analysis
from jaxal._problem.model import Model
from jaxal._run.local import Local
from jaxal._run.method import Method
from jaxal.local._newton import WideNewton

_LAUNCH = 2e-6  # seconds
_WAIT = 4  # launches, for the host to read a loop's predicate
_FUSED = 8  # operations of a model that share a kernel
_CORE_SPEED = 1e9  # elementwise operations a second
_DEVICE_SPEED = 4e11  # as an A100's memory feeds fused kernels

_GENERATIONS, _ITERATIONS, _PATTERN_STEPS = 100, 20, 100  # usual counts: of a round, and of each search
_WIDE_ITERATIONS = 10  # of a round
_GENERATION_LAUNCHES, _PATTERN_LAUNCHES, _WIDE_LAUNCHES = 15, 40, 100  # beside those of the model
_SOLVER_LAUNCHES = 500  # an iteration of SQP or the interior-point search, with its inner loops
_MEMBER_WORK = 10  # operations for each variable of a trial

_MOST_PLACES, _FEWEST_PLACES = 32, 8
_FREE_WORK = 1e7  # of a run's derivatives in all places: eight such runs take as long as the launches


class Load(NamedTuple):
    """A call's runs, and what could make them."""

    runs: int
    devices: int
    cores: int


class _Step(NamedTuple):
    repeats: float  # in a round
    launches: float
    work: float  # in each run


def places(model: Model) -> int:
    """The searches to make in step. They are free while launches are the cost, but not for a costly model."""
    work = (model.size + 1) * analysis.work(analysis.trace(model).jaxpr)
    return int(min(max(_FREE_WORK // max(work, 1), _FEWEST_PLACES), _MOST_PLACES))


def on_cores(method: Method, model: Model, load: Load) -> float:
    """The modelled seconds of a round."""
    work = sum(step.repeats * step.work for step in _steps(method, model))
    return math.ceil(load.runs / load.cores) * work / _CORE_SPEED


def on_devices(method: Method, model: Model, load: Load) -> float:
    """The same on accelerators."""
    steps, share = _steps(method, model), load.runs / load.devices
    return sum(
        step.repeats * max(step.launches * _LAUNCH, share * step.work / _DEVICE_SPEED) for step in steps
    )


def _steps(method: Method, model: Model) -> list[_Step]:
    jaxpr, n, search = analysis.trace(model).jaxpr, model.size, method.local
    call, point = _launches(jaxpr), analysis.work(jaxpr) + _MEMBER_WORK * n
    iteration = (n + 2) * point + 3 * n**2 * (n + model.count)
    limit = 1 if method.population is None else getattr(method.population, "max_generations", None)
    generations = min(1 + limit, _GENERATIONS) if isinstance(limit, int) else _GENERATIONS
    steps = [_Step(generations, _GENERATION_LAUNCHES + call, method._members(n) * point)]
    if isinstance(search, WideNewton):  # its values, Jacobian and Hessian take about eight calls
        steps.append(_Step(_WIDE_ITERATIONS, _WIDE_LAUNCHES + n + 8 * call, search.places * 3 * iteration))
    elif search is not None and type(search).solution is not Local.solution:
        steps.append(_Step(method.starts * _ITERATIONS, _SOLVER_LAUNCHES + 3 * call, iteration))
    elif search is not None:
        steps.append(_Step(method.starts * _PATTERN_STEPS, _PATTERN_LAUNCHES + call, n * point))
    return steps


def _launches(jaxpr: Any) -> float:
    """Those of one call of a model, with the host's waits."""
    total = 0.0
    for equation in jaxpr.eqns:
        inner = sum(map(_launches, jex.jaxprs_in_params(equation.params)))
        if equation.primitive.name == "while":
            total += analysis.LOOP_TURNS * (inner + _WAIT)
        elif equation.primitive.name == "scan":
            total += equation.params["length"] * (inner + 1)
        else:
            total += inner or 1 / _FUSED
    return total
