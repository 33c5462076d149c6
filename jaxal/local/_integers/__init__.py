"""Searches that settle the variables with a grid, around a continuous search.

branching  branch and bound, whose nodes any `Solver` solves
nodes      its tree
cutting    branch and cut, whose nodes are quadratic programmes
"""
