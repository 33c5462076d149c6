"""Results as strict JSON, one object a line."""

import json
import math
from typing import Any

import jax
import numpy as np

from jaxal._result import structure
from jaxal._result.front import Front
from jaxal._result.result import Result
from jaxal._run.status import Status


def line(value: Any) -> str:
    """`value` as JSON, with null for each number that is not finite."""
    return json.dumps(_plain(value), allow_nan=False)


def record(result: Result) -> dict[str, Any]:
    """The facts of one result."""
    result = jax.device_get(result)
    labels, runs = result._labels, [pick(result.runs, i) for i in range(len(result.runs.fun))]

    def by_name(values: Any) -> dict[str, dict[str, Any]]:
        return {k: dict(zip(getattr(labels, k), getattr(values, k), strict=True)) for k in ("ineq", "eq")}

    return {
        "problem": labels.problem,
        "method": labels.method,
        **{name: getattr(result, name) for name in ("x", "fun", "feasible", "success", "violation")},
        "status": result.status.name,
        "message": result.message,
        **by_name(result),
        "multipliers": by_name(result.multipliers),
        "summary": result.summary()._asdict(),
        "runs": [run._asdict() | {"status": Status(run.status).name} for run in runs],
    }


def front_record(front: Front) -> dict[str, Any]:
    """The facts of a front. Each of its arrays has the points along its first axis."""
    labels = front._labels

    def by_name(values: Any) -> dict[str, dict[str, Any]]:
        return {k: dict(zip(getattr(labels, k), getattr(values, k).T, strict=True)) for k in ("ineq", "eq")}

    return {
        "problem": labels.problem,
        **{name: getattr(front, name) for name in ("x", "fun", "feasible", "success", "violation", "nfev")},
        "status": front.status.name,
        "message": front.message,
        **by_name(front),
        "weights": dict(zip(labels.objectives, front.weights.T, strict=True)),
        "multipliers": by_name(front.multipliers),
    }


def pick(tree: Any, index: Any) -> Any:
    """One of a batch."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if type(value) in (list, tuple):
        return [_plain(item) for item in value]
    items = value.items() if isinstance(value, dict) else structure.children(value)
    return {str(key): _plain(item) for key, item in items}
