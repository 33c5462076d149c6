"""The section on the time to the answer: of one call in a new process, in the next process, and later."""

import importlib.util

from experiments._bars import bars
from experiments._study import table
from experiments.bench._lab import Lab

_CALLS = {
    "g07: 10 variables": {"problem": "g07"},
    "g13: many local optima": {"problem": "g13"},
    "pressure_vessel: stepped variables": {"problem": "pressure_vessel"},
    "optimal_control: a diffrax ODE": {"problem": "examples/optimal_control.py"},
    "g07, seeds=30": {"problem": "g07", "seeds": 30},
    "g07, seeds=30, under jit": {"problem": "g07", "seeds": 30, "jit": True},
}
_TIMES = ("First process s", "Second process s", "Later call s")


def calls(lab: Lab) -> None:
    """The default method, with nothing but the problem given unless the row says so."""
    rows, cells = {}, []
    for name, options in list(_CALLS.items())[: lab.pick(1, None)]:
        if "diffrax" in name and not importlib.util.find_spec("diffrax"):
            continue
        first, second = lab.twice(**options)
        rows[name] = first["done"] - first["began"], second["done"] - second["began"], second["warm"]
        times = (f"{seconds:.3g}" for seconds in rows[name])
        cells.append([name, *times, f"{first['nfev']:,}", first["fun"]])
    note = (
        "A process is timed from its start to the result, imports included. The first finds no program on "
        "disk, and the second finds the first one's. Evaluations are those of all the call's runs."
    )
    table("The time to the answer", ["Call", *_TIMES, "Evaluations", "Objective"], cells, note)
    series = dict(zip(_TIMES, zip(*rows.values(), strict=True), strict=True))
    bars(lab.picture("calls"), f"seconds, with JAX {lab.machine()['versions']['jax']}", list(rows), series)
