"""What it takes to write an outer rule, a population or a local search of your own."""

from jaxal._base.arrays import uniform
from jaxal._base.fields import number, part, static, whole
from jaxal._problem.model import Values
from jaxal._problem.space import Space
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.local import Certificate, Local, Solution, Start
from jaxal._run.protocols import Members, Multipliers, Outer, Population, Report
from jaxal._run.search import Search

__all__ = [
    "Certificate",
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
