"""Searches that settle the variables with a grid, around a continuous search.

- `branching`: branch and bound, whose nodes that search solves.
- `cutting`: branch and cut, whose nodes are quadratic programs.
"""
