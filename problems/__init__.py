"""A catalogue of constrained test problems, each with its source and best known solution.

Example:
    >>> from jaxal import problems
    >>> problems.names("em")
    ['p2', 'p3', 'p4', 'tp10']
    >>> float(problems.get("p3").evaluate(problems.info("p3").best_x).fun)
    -11.0
"""

from jaxal.problems._catalogue import get, info, names, suites
from jaxal.problems._suite import Info

__all__ = ["Info", "get", "info", "names", "suites"]
