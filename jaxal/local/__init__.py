"""Local searches: each refines one point."""

from jaxal.local._constrained import SQP, InteriorPoint
from jaxal.local._coordinate import Coordinate
from jaxal.local._descent import Descent
from jaxal.local._hooke_jeeves import HookeJeeves
from jaxal.local._nelder_mead import NelderMead
from jaxal.local._optax import Optax
from jaxal.local._random_search import RandomSearch
from jaxal.local._random_walk import RandomWalk

__all__ = [
    "SQP",
    "Coordinate",
    "Descent",
    "HookeJeeves",
    "InteriorPoint",
    "NelderMead",
    "Optax",
    "RandomSearch",
    "RandomWalk",
]
