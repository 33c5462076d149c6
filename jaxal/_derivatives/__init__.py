"""The derivatives of a model. The files, in order of reading:

jacobians    the modes, and dense Jacobians in each
lagrangian   its gradient and its dense Hessian
sparsity     which entries can be other than zero
compression  those entries from a few passes
claims       the tests of what is read from a trace, against the model itself
budget       what derivatives count as
"""
