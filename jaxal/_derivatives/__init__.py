"""The derivatives of a model: their modes, the Lagrangian, sparsity and compression, and their cost."""
