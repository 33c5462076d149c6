"""What it takes to write an outer rule, a population or a local search of your own."""

from jaxal._arrays import uniform
from jaxal._evaluation import Ledger, Point
from jaxal._model import Values
from jaxal._protocols import Local, Members, Multipliers, Outer, Population, Report, Solution, Start
from jaxal._pytree import number, part, static, whole
from jaxal._search import Search
from jaxal._space import Space

__all__ = [
    "Ledger",
    "Local",
    "Members",
    "Multipliers",
    "Outer",
    "Point",
    "Population",
    "Report",
    "Search",
    "Solution",
    "Space",
    "Start",
    "Values",
    "number",
    "part",
    "static",
    "uniform",
    "whole",
]
