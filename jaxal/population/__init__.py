"""Populations: each searches the whole box for low merit."""

from jaxal.population._cmaes import CMAES
from jaxal.population._differential import DifferentialEvolution
from jaxal.population._electromagnetism import Electromagnetism
from jaxal.population._fish import FishSwarm
from jaxal.population._genetic import Genetic
from jaxal.population._line_up import LineUp

__all__ = ["CMAES", "DifferentialEvolution", "Electromagnetism", "FishSwarm", "Genetic", "LineUp"]
