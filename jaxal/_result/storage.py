"""Open a saved result or front."""

import itertools
from typing import Any

import numpy as np

from jaxal._base.atomic import FilePath
from jaxal._result import archive, front, structure
from jaxal._result.remarks import Remarks
from jaxal._result.result import FILE_KIND, FILE_VERSION, Labels, Limits, Result, Runs
from jaxal._run.evaluation import History
from jaxal._run.protocols import Multipliers


def load(path: FilePath) -> Any:
    """The `Result` or the front that its `save` wrote. Opening a file imports and runs nothing.

    Its arrays are NumPy's, so float64 values stay whole whatever JAX's precision. In `x`, a node that was
    not a dict, list or tuple comes back as an `OrderedDict` of its children.

    Raises:
        ValueError: If the file is cut off, damaged, of another kind, or from a newer jaxal.
    """
    is_front = archive.kind_of(path) == front.FILE_KIND
    kind, newest = (front.FILE_KIND, front.FILE_VERSION) if is_front else (FILE_KIND, FILE_VERSION)
    _, header, arrays = archive.read(path, kind, newest=newest)
    try:
        return front.Front._from_file(header, arrays) if is_front else _result(header, arrays)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise archive.damaged(path, kind) from error


def _result(header: dict[str, Any], arrays: dict[str, Any]) -> Result:
    def variables(folder: str) -> Any:
        return structure.rebuild(header["x"], (arrays[f"{folder}/{i}"] for i in itertools.count()))

    def group(kind: Any, folder: str, **given: Any) -> Any:
        return kind(
            **{name: arrays[f"{folder}/{name}"] for name in kind._fields if name not in given}, **given
        )

    labels: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in header["labels"].items()
    }
    plain = ("fun", "ineq", "eq", "violation", "feasible", "nfev", "njev", "nit")
    result = Result(
        **{name: arrays[name] for name in plain},
        x=variables("x"),
        multipliers=group(Multipliers, "multipliers"),
        runs=group(Runs, "runs", x=variables("runs/x")),
        history=group(History, "history") if "history/nfev" in arrays else None,
        _status=arrays["status"],
        _limits=group(Limits, "limits"),
        _labels=Labels(**labels),
        _remarks=group(Remarks, "remarks") if "remarks/ran" in arrays else None,
    )
    sizes = [np.shape(array)[-1:] for array in (result._flat(result.x), result.ineq, result.eq)]
    if sizes != [(len(labels[kind]),) for kind in ("variables", "ineq", "eq")]:
        raise ValueError("the names do not match the arrays")
    return result
