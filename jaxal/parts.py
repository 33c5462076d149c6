"""What it takes to write an outer rule, a population or a local search of your own."""

from jaxal._base._arrays import uniform
from jaxal._base._fields import number, part, static, whole
from jaxal._run._evaluation import Ledger, Point
from jaxal._run._protocols import Local, Members, Multipliers, Outer, Population, Report, Solution, Start
from jaxal._run._search import Search
from jaxal._statement._model import Values
from jaxal._statement._space import Space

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
