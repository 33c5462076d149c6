"""The catalogue's g problems in plain NumPy, and the one rule that judges every solver's points."""

import ast
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

EQ_TOL, INEQ_TOL, GAP = 1e-4, 1e-6, 1e-4
RULE = (
    "A run is solved if its point, recomputed in NumPy, is in the box, has |eq| <= 1e-4 and ineq <= 1e-6, "
    "and is at most 1e-4 above the best known value, which no solver is told."
)
# Solvers get each equality as two inequalities, since the best known values lie at the edge of the band.
# It is a little narrower than the rule's, so that a solver's own rounding does not fail it.
BAND = EQ_TOL - 5e-8


class Case(NamedTuple):
    """A problem whose `model` takes one point as a NumPy array."""

    name: str
    model: Callable[[np.ndarray], Any]
    lower: np.ndarray
    upper: np.ndarray
    best: float

    def values(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The objective and the flat constraints."""
        fun, ineq, eq = self.model(x)
        return fun, _flat(ineq), _flat(eq)

    def row(self, x: np.ndarray) -> np.ndarray:
        """The objective, then all the constraints as inequalities."""
        return banded(*self.values(x), np)

    def standing(self, x: np.ndarray) -> tuple[float, float]:
        """How far a point is beyond the tolerances, then its objective: the lesser pair is better."""
        with np.errstate(all="ignore"):
            fun, ineq, eq = self.values(x)
        excess = np.concatenate([ineq - INEQ_TOL, np.abs(eq) - EQ_TOL, self.lower - x, x - self.upper])
        finite = np.isfinite(fun) and np.isfinite(excess).all()
        return (float(excess.max(initial=0)), float(fun)) if finite else (np.inf, np.inf)

    def solved(self, x: Sequence[float]) -> bool:
        """The rule."""
        excess, fun = self.standing(np.asarray(x, float))
        return excess == 0 and fun - self.best <= GAP

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        """Points of the unit box in the problem's own."""
        return np.minimum(np.maximum(self.lower + u * (self.upper - self.lower), self.lower), self.upper)


def banded(fun: Any, ineq: Any, eq: Any, xp: Any) -> Any:
    """One point's objective and constraints as one array, each equality as two inequalities."""
    return xp.concatenate([xp.asarray(fun)[None], ineq, eq - BAND, -eq - BAND])


def _flat(constraints: Any) -> np.ndarray:
    if constraints is None:
        return np.empty(0)
    try:
        return np.asarray(constraints, float).ravel()
    except ValueError:  # a list of arrays and numbers
        return np.hstack(constraints)


@functools.cache
def cases() -> dict[str, Case]:
    """g01 to g24, from the catalogue's own source with NumPy in the place of `jax.numpy`.

    So the formulas are written once, and a peer that needs no JAX pays neither its import nor its dispatch.
    """
    found = {}

    def problem(*, lower: Any, upper: Any, best_fun: float, **_: Any) -> Callable[[Any], None]:
        def enter(model: Any) -> None:
            bounds = np.array([lower, upper], float)
            found[model.__name__] = Case(model.__name__, model, *bounds, best_fun)

        return enter

    path = Path(__file__).parents[2] / "problems" / "_cec2006.py"
    module = ast.parse(path.read_text(encoding="utf-8"))
    module.body = [
        node
        for node in module.body
        if not (isinstance(node, ast.Import | ast.ImportFrom) and "jax" in ast.unparse(node))
    ]
    names = {
        "jnp": np,
        "Array": Any,
        "Outputs": Any,
        "Suite": lambda *_, **__: SimpleNamespace(problem=problem),
    }
    exec(compile(module, path, "exec"), names)
    return found


def solvable() -> list[str]:
    """The 23 problems with a known feasible point."""
    return [name for name in cases() if name != "g20"]
