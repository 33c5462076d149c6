"""Problems that JAX cannot trace."""
