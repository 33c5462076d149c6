"""Populations: each searches the whole box for low merit."""

from jaxal.population._genetic import Genetic

__all__ = ["Genetic"]
