"""Searches that settle the variables with a grid, around a continuous search.

branching  branch and bound, whose nodes any `Solver` solves
nodes      its tree
cutting    branch and cut, whose nodes are quadratic programmes

Their constants were set by trial, as "auto" was developed on MINLPLib and CEC 2020 (docs/performance.md).
"""
